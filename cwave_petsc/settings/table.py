"""Every -wave_ option, as a field of typed, frozen settings.

The parser, -help and docs/options.md all read this table.
"""

import dataclasses
from dataclasses import dataclass
from typing import Any

from ..planning.compact.space import INVERSES
from ..planning.compact.step_coefficients import START_FORCING
from ..problem.examples import EXAMPLES
from ..schemes.table import SCHEMES
from ..units import FREQUENCY, LENGTH, SPEED, TIME
from . import values as v


@dataclass(frozen=True)
class Option:
    name: str  # without -wave_
    kind: v.Kind
    text: str
    default: Any


def _option(kind: v.Kind, text: str, default: Any = None) -> Any:
    return dataclasses.field(default=default, metadata={"kind": kind, "text": text})


# fmt: off
@dataclass(frozen=True)
class _Accuracy:
    title = "Accuracy"

    accuracy: float | None = _option(v.POSITIVE, "The relative error of the traces to aim for, such as 0.01. The mesh to compute on, the stencil, the step and the layers are then chosen for it.")
    verify: bool = _option(v.FLAG, "Measure the error by a second, finer run.", False)
    sampling: str | None = _option(v.choice("point", "filtered"), "The medium at the nodes: its values there, or ρ without what the mesh cannot carry. Point by default, and filtered with -wave_accuracy.")


@dataclass(frozen=True)
class _Scheme:
    title = "Scheme"

    scheme: str = _option(v.choice(*SCHEMES), "The finite-difference scheme.", "product")
    stepping: str | None = _option(v.choice("implicit", "corrected", "leapfrog"), "How a step is taken: by solving the scheme's system; by one correction in place of the solve, as with fast.opts; or with σ = 0, whose time error is taken out where there is neither f nor g. Implicit by default.")
    order: str | None = _option(v.choice("4", "6", "8"), "The order in space; 4, the paper's, by default.")
    fit: float | None = _option(v.POSITIVE, "Fit the weights of order 8 to the waves with kh under this θ, from 0.3 to 3: 2π over the nodes in the shortest wavelength.")
    sigma: float | None = _option(v.NUMBER, "The weight σ. The default, 1/12, alone is 4th order; from 1/4 on, every step is stable.")
    beta: float | None = _option(v.NUMBER, "β of the family; 1 by default.")
    gamma: float | None = _option(v.NUMBER, "γ of the 3D family; 1 by default.")
    theta: float | None = _option(v.NUMBER, "θ of the 3D family; 1 by default.")
    kappa: float | None = _option(v.NUMBER, "κ, for the member β = 2, γ = 12(1 − κ), θ = 4(κ − 1) of the 3D family.")
    start_forcing: str = _option(v.choice(*START_FORCING), "f_N⁰ from f at 0 and τ/2; at 0, τ and 2τ; or at −τ, 0 and τ.", "midpoint")


@dataclass(frozen=True)
class _Time:
    title = "Time and sides"

    end_time: float | None = _option(v.measure(v.POSITIVE, TIME), "The time to stop at.")
    steps: int | None = _option(v.COUNT, "The number of equal steps; by default, as many as stay within 0.9 of the stability limit.")
    check_stability: bool = _option(v.FLAG, "Refuse a step past the stability limit.", True)
    absorb: tuple[str, ...] | None = _option(v.WORDS, "The sides that absorb: all, or some of left, right, top, bottom, front, back, xmin … zmax. A side that no option names is a Dirichlet (free) surface.")
    rigid: tuple[str, ...] | None = _option(v.WORDS, "The sides on which the normal derivative vanishes. For these options, all means all that are not named otherwise.")
    periodic: tuple[str, ...] | None = _option(v.WORDS, "The axes that repeat: some of x, y and z.")
    absorb_cells: int | None = _option(v.COUNT, "The thickness of the absorbing layers; by default, each side's follows from the wavelength and from how flatly waves graze it.")


@dataclass(frozen=True)
class _Solve:
    title = "Upper-level solve"

    inverse: str | None = _option(v.choice(*INVERSES), "How B_h⁻¹ is applied; by default, the fastest way that is exact for the scheme.")
    guess: str = _option(v.choice("sigma0", "previous", "extrapolated", "previous_w"), "The initial guess: the σ = 0 scheme; v^m; 2v^m − v^(m−1); or the last step's w = Λ_t v.", "sigma0")
    assemble: bool = _option(v.FLAG, "Assemble the operator as an AIJ matrix. A -pc_type that needs the entries implies it.", False)


@dataclass(frozen=True)
class _Watching:
    title = "Watching"

    monitor: bool = _option(v.FLAG, "Print the time and the iterations of each step.", False)
    energy_monitor: bool = _option(v.FLAG, "Print the discrete energy and the defect of its balance at each step.", False)
    maps: bool = _option(v.FLAG, "Make maps of the peak and of the root mean square of the field over the run.", False)
    view: str | None = _option(v.VIEWER, "Describe the solver after the run.")
    view_solution: str | None = _option(v.VIEWER, "Send the last field to a PETSc viewer: binary:u.bin, vtk:u.vts, hdf5:u.h5.")


@dataclass(frozen=True)
class _Sharing:
    title = "Ranks and memory of a survey, which cw.Survey reads too"

    shot_ranks: int | None = _option(v.COUNT, "The ranks that compute one shot together; by default 1, or more if there are too few shots.")
    storage: str = _option(v.choice("sampled", "exact"), "How often an adjoint keeps the forward field: as the band needs, or at every step and in float64.", "sampled")
    memory: float | None = _option(v.BYTES, "The budget of each rank. What does not fit is recomputed from checkpoints. By default, half of the rank's share of the free memory.")


@dataclass(frozen=True)
class _BuiltIn:
    title = "Built-in problems"

    problem: str | None = _option(v.choice(*EXAMPLES), "A built-in problem.")
    layer_speeds: tuple[float, ...] | None = _option(v.POSITIVES, "The three speeds of three_layer in km/s, from left to right.")


@dataclass(frozen=True)
class _Medium:
    title = "Medium"

    model: str | None = _option(v.PATH, "A file of speeds: raw floats, NumPy, HDF5, NetCDF, MATLAB, SEG-Y, SU, RSF, Fortran records, PETSc binary or text.")
    model_shape: tuple[int, ...] | None = _option(v.COUNTS, "Its nodes along x, (y,) and depth. A raw or PETSc file needs it.")
    model_spacing: tuple[float, ...] | None = _option(v.measure(v.POSITIVES, LENGTH), "The distance between its nodes: one number, or one for each axis. By default, what the file states.")
    model_origin: tuple[float, ...] | None = _option(v.measure(v.NUMBERS, LENGTH), "The position of its first node; by default what the file states, or 0.")
    model_axes: str | None = _option(v.WORD, "The order of its axes in the file, slowest first. By default what the file states, or xz or xyz, depth fastest; in a PETSc file, zx or zyx.")
    model_format: str | None = _option(v.choice("raw", "npy", "npz", "hdf5", "netcdf", "matlab", "segy", "su", "rsf", "fortran", "petsc", "text"), "Its format, if neither its content nor its name tells.")
    model_dtype: str | None = _option(v.choice("float32", "float64"), "A raw or Fortran file's numbers; by default, whichever fits its size.")
    model_byte_order: str | None = _option(v.choice("little", "big"), "A raw file's byte order; little by default.")
    model_key: str | None = _option(v.WORD, "The array or the column to take from a file that has several.")
    speed: float | None = _option(v.measure(v.POSITIVE, SPEED), "A uniform medium of this speed, in place of a file.")
    lengths: tuple[float, ...] | None = _option(v.measure(v.POSITIVES, LENGTH), "The sides of the uniform medium's box.")


@dataclass(frozen=True)
class _DensityAndLosses:
    title = "Density, losses and initial pressure"
    density: float | str | None = _option(v.NUMBER_OR_PATH, "The density. A file is laid out as it states, or else as the model is; FILE:NAME picks an array.")
    quality: float | str | None = _option(v.NUMBER_OR_PATH, "Q, which is constant over the band.")
    attenuation: float | str | None = _option(v.NUMBER_OR_PATH, "In place of Q, the attenuation in dB/(cm·MHzʸ).")
    attenuation_power: float | None = _option(v.POSITIVE, "Its power y, up to 2.")
    reference_frequency: float | None = _option(v.measure(v.POSITIVE, FREQUENCY), "With losses, the frequency at which the speed holds; by default the wavelet's peak.")
    air: float | None = _option(v.measure(v.POSITIVE, SPEED), "Hold the field at zero where the model is slower than this.")
    initial: str | None = _option(v.PATH, "A model file of the pressure at t = 0.")
    initial_smoothing: float | None = _option(v.measure(v.POSITIVE, LENGTH), "Smooth it by a Gaussian of this width.")


@dataclass(frozen=True)
class _Units:
    title = "Units"
    length_unit: str | None = _option(v.unit(LENGTH, "m", "km", "ft", "mm", "um"), "The unit of the spacing, the origin and all positions, such as m, km, ft, mm or um.")
    time_unit: str | None = _option(v.unit(TIME, "s", "ms", "us", "ns"), "The unit of all times: s, ms, us or ns. Frequencies are then in Hz, kHz, MHz or GHz.")
    speed_unit: str | None = _option(v.unit(SPEED, "m/s", "km/s", "ft/s", "mm/us", "m/ns"), "The unit of the medium's speeds, such as km/s or mm/us, if it is not the length unit per time unit.")


@dataclass(frozen=True)
class _Survey:
    title = "Sources and receivers"

    source: tuple[tuple[float, ...], ...] | None = _option(v.measure(v.POINTS, LENGTH), "The position of a source, or of several that fire together.")
    sources: str | None = _option(v.PATH, "A table of sources: their positions and perhaps their delays, amplitudes and shots.")
    source_line: tuple[tuple[float, ...], ...] | None = _option(v.measure(v.POINTS, LENGTH), "A line of sources, as FIRST:LAST:COUNT.")
    source_delays: tuple[float, ...] | None = _option(v.measure(v.NUMBERS, TIME), "By how much each source fires later.")
    source_amplitudes: tuple[float, ...] | None = _option(v.NUMBERS, "The factor of each source's wavelet.")
    focus: tuple[float, ...] | None = _option(v.measure(v.NUMBERS, LENGTH), "Delay the sources so that their pulses meet at this point, along straight rays.")
    shot: str | None = _option(v.WORD, "The shot to take from tables that hold several.")
    frequency: float | None = _option(v.measure(v.POSITIVE, FREQUENCY), "The peak frequency of their Ricker wavelet.")
    delay: float | None = _option(v.measure(v.NUMBER, TIME), "The time of its peak; 1.5 periods by default.")
    wavelet: str | None = _option(v.PATH, "A text file of times and amplitudes, in place of the Ricker.")
    wavelet_interval: float | None = _option(v.measure(v.POSITIVE, TIME), "The time between its samples, if it holds amplitudes alone.")
    receivers: str | None = _option(v.PATH, "A table of receiver positions.")
    receiver_line: tuple[tuple[float, ...], ...] | None = _option(v.measure(v.POINTS, LENGTH), "FIRST:LAST:COUNT, as in 100,40:900,40:81. More lines may follow, after a colon.")


@dataclass(frozen=True)
class _Shots:
    title = "Many shots"

    shots: str | None = _option(v.PATH, "A survey's geometry: a SEG-Y file, a table of traces, or a table of sources that share the receivers of the other options.")
    streamer: bool = _option(v.FLAG, "Those receivers move with the source: their horizontal positions are offsets from it.", False)
    source_depth: float | None = _option(v.measure(v.NUMBER, LENGTH), "The depth of all sources, in place of the one in SEG-Y headers.")
    receiver_depth: float | None = _option(v.measure(v.NUMBER, LENGTH), "The same for the receivers.")


@dataclass(frozen=True)
class _Imaging:
    title = "cwave migrate and cwave invert"

    data: str | None = _option(v.PATH, "The observed traces: SEG-Y, whose headers give the geometry unless -wave_shots does, or .npy as [trace, time].")
    precondition: str = _option(v.choice("illumination", "depth", "none"), "What evens out the strength of the image or of the update.", "illumination")
    water_depth: float | None = _option(v.measure(v.NUMBER, LENGTH), "Leave the model as it is down to this depth.")
    water_speed: float | None = _option(v.measure(v.POSITIVE, SPEED), "Leave it as it is, from the top down, while it is no faster than this.")


@dataclass(frozen=True)
class _Migration:
    title = "cwave migrate"

    subtract: bool = _option(v.FLAG, "Take the model's own traces, such as the direct wave, from the data first.", True)
    time_reversal: bool = _option(v.FLAG, "Find the initial pressure that the traces came from. There are no sources.", False)


@dataclass(frozen=True)
class _Inversion:
    title = "cwave invert"

    speed_bounds: tuple[float, ...] | None = _option(v.measure(v.POSITIVES, SPEED), "The least and the greatest speed; by default 0.8 and 1.25 times those of the start.")
    bands: tuple[float, ...] | None = _option(v.measure(v.POSITIVES, FREQUENCY), "Invert the data under each of these frequencies in turn. One above the wavelet's band takes all of it, as is the default.")
    smoothing: float | None = _option(v.measure(v.POSITIVE, LENGTH), "Smooth the change of the model by a Gaussian of this width.")
    estimate_wavelet: bool = _option(v.FLAG, "Fit each shot's wavelet to its data, at every evaluation.", False)


@dataclass(frozen=True)
class _Mesh:
    title = "Mesh"

    cells: tuple[int, ...] | None = _option(v.COUNTS, "The cells along each axis. One number is for x, and the other axes keep their proportion.")
    refine: int | None = _option(v.COUNT, "Cut each cell into this many along each axis.")
    nodes_per_wavelength: float | None = _option(v.POSITIVE, "Choose the mesh that has this many nodes in the shortest wavelength.")
    grading: tuple[float, ...] | None = _option(v.POSITIVES, "A non-uniform mesh: the factor by which the steps grow along each axis.")
    nodes: tuple[str, ...] | None = _option(v.PATHS, "A non-uniform mesh: a file of coordinates for each axis.")
    time_grading: float | None = _option(v.POSITIVE, "Non-uniform time levels: the factor by which the -wave_steps steps grow.")
    times: str | None = _option(v.PATH, "Non-uniform time levels: a file of them, from 0 to the end.")


@dataclass(frozen=True)
class _Output:
    title = "Output"

    output: str | None = _option(v.PATH, "The folder for the results. By default the first free one of cwave-output, cwave-output-2, …; none if the solution is known.")
    overwrite: bool = _option(v.FLAG, "Replace earlier results in that folder.", False)
    trace_formats: tuple[str, ...] | None = _option(v.choices("npy", "csv", "segy", "hdf5"), "The files of traces to write; by default npy, csv and, if it can hold them, segy. hdf5 means -wave_hdf5.")
    hdf5: bool = _option(v.FLAG, "Write results.h5, with the traces, the last field and the snapshots, and their axes and units.", False)
    trace_interval: float | None = _option(v.measure(v.POSITIVE, TIME), "Resample the traces to this interval.")
    snapshots: int | None = _option(v.COUNT, "Write the field at this many evenly spread times, for ParaView.")
    animation: bool = _option(v.FLAG, "Make a GIF of the snapshots, 40 unless they are given.", False)
    pictures: bool = _option(v.FLAG, "Draw the model, the wavefield and the gather.", True)
    checkpoint_seconds: float = _option(v.POSITIVE, "The time on the clock between checkpoints.", 600)
    checkpoint_steps: int | None = _option(v.COUNT, "Also write a checkpoint after every so many steps.")
    restart: str | None = _option(v.OPTIONAL_PATH, "Go on from the output folder's checkpoint, or from the given one.")


@dataclass(frozen=True)
class _Compare:
    title = "cwave compare"

    compare: tuple[str, ...] | None = _option(v.WORDS, "What to compare: options files or KSP types, with + between those that go together, as in cg,cg+fft,lu.")
# fmt: on


@dataclass(frozen=True)
class SolverSettings(_Accuracy, _Scheme, _Time, _Solve, _Watching):
    """What every solver reads."""


@dataclass(frozen=True)
class SurveySettings(SolverSettings, _Sharing):
    """What a Survey reads."""


@dataclass(frozen=True)
class Settings(
    SolverSettings, _BuiltIn, _Medium, _DensityAndLosses, _Units, _Survey, _Mesh, _Output, _Compare,
    _Shots, _Sharing, _Imaging, _Migration, _Inversion,
):  # fmt: skip
    """What the command reads."""

    def has(self, name: str) -> bool:
        """Whether an option differs from its default."""
        return getattr(self, name) != OPTIONS[name].default


def _title(group: type) -> str:
    return vars(group)["title"]


def _options(group: type) -> list[Option]:
    return [
        Option(field.name, field.metadata["kind"], field.metadata["text"], field.default)
        for field in dataclasses.fields(group)
    ]


SOLVER_GROUPS = {_title(group): _options(group) for group in SolverSettings.__bases__}
COMMAND_GROUPS = {_title(group): _options(group) for group in Settings.__bases__[1:]}
SOLVER_OPTIONS = {option.name: option for option in _options(SolverSettings)}
OPTIONS = {option.name: option for option in _options(Settings)}
_OF_SURVEYS = _options(_Shots) + _options(_Sharing)
# Those that only some commands take; None stands for plain `cwave`.
OWN_OPTIONS = {
    None: _OF_SURVEYS,
    "compare": _options(_Compare),
    "migrate": _OF_SURVEYS + _options(_Imaging) + _options(_Migration),
    "invert": _OF_SURVEYS + _options(_Imaging) + _options(_Inversion),
    "check": _OF_SURVEYS + _options(_Imaging) + _options(_Migration) + _options(_Inversion),
}
