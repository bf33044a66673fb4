"""Every -wave_ option. The parser, -help and docs/options.md all read this table."""

from dataclasses import dataclass
from typing import Any

from ..problem.examples import EXAMPLES
from ..schemes.table import SCHEMES
from . import values as v


@dataclass(frozen=True)
class Option:
    name: str  # without -wave_
    kind: v.Kind
    text: str
    default: Any = None


SOLVER_GROUPS = {
    "Scheme": [
        Option("scheme", v.choice(*SCHEMES), "The finite-difference scheme.", "product"),
        Option("sigma", v.NUMBER, "The weight σ. The default, 1/12, alone is 4th order; from 1/4 on, every step is stable."),
        Option("beta", v.NUMBER, "β of the family; 1 by default."),
        Option("gamma", v.NUMBER, "γ of the 3D family; 1 by default."),
        Option("theta", v.NUMBER, "θ of the 3D family; 1 by default."),
        Option("kappa", v.NUMBER, "κ, for the member β = 2, γ = 12(1 − κ), θ = 4(κ − 1) of the 3D family."),
        Option("start_forcing", v.choice("midpoint", "forward", "centered"), "f_N⁰ from f at 0 and τ/2; at 0, τ and 2τ; or at −τ, 0 and τ.", "midpoint"),
    ],
    "Time and sides": [
        Option("end_time", v.POSITIVE, "The time to stop at."),
        Option("steps", v.COUNT, "The number of equal steps; by default, as many as stay within 0.9 of the stability limit."),
        Option("check_stability", v.FLAG, "Refuse a step past the stability limit.", True),
        Option("absorb", v.WORDS, "The sides that absorb: all, or some of left, right, top, bottom, front, back, xmin … zmax. The others are Dirichlet (free) surfaces."),
        Option("absorb_cells", v.COUNT, "The thickness of the absorbing layers; by default 20 to 80, by the wavelength."),
    ],
    "Upper-level solve": [
        Option("inverse", v.choice("lines", "fft"), "How B_h⁻¹ is applied; by default, the fastest way that is exact for the scheme."),
        Option("guess", v.choice("sigma0", "previous", "extrapolated", "previous_w"), "The initial guess: the σ = 0 scheme; v^m; 2v^m − v^(m−1); or the last step's w = Λ_t v.", "sigma0"),
        Option("assemble", v.FLAG, "Assemble the operator as an AIJ matrix. A -pc_type that needs the entries implies it.", False),
    ],
    "Watching": [
        Option("monitor", v.FLAG, "Print the time and the iterations of each step.", False),
        Option("energy_monitor", v.FLAG, "Print the discrete energy and the defect of its balance at each step.", False),
        Option("view", v.VIEWER, "Describe the solver after the run."),
        Option("view_solution", v.VIEWER, "Send the last field to a PETSc viewer: binary:u.bin, vtk:u.vts, hdf5:u.h5."),
    ],
}  # fmt: skip

COMMAND_GROUPS = {
    "Built-in problems": [
        Option("problem", v.choice(*EXAMPLES), "A built-in problem."),
        Option("layer_speeds", v.POSITIVES, "The three speeds of three_layer in km/s, from left to right."),
    ],
    "Medium": [
        Option("model", v.PATH, "A file of speeds: raw floats, .npy, .npz, SEG-Y, PETSc binary or text."),
        Option("model_shape", v.COUNTS, "Its nodes along x, (y,) and depth. A raw or PETSc file needs it."),
        Option("model_spacing", v.POSITIVES, "The distance between its nodes: one number, or one for each axis."),
        Option("model_origin", v.NUMBERS, "The position of its first node; 0 by default."),
        Option("model_axes", v.WORD, "The order of its axes in the file, slowest first. By default xz or xyz, depth fastest; in a PETSc file, zx or zyx."),
        Option("model_format", v.choice("raw", "npy", "npz", "segy", "petsc", "text"), "Its format, if neither its content nor its name tells."),
        Option("model_dtype", v.choice("float32", "float64"), "A raw file's numbers; by default, whichever fits its size."),
        Option("model_byte_order", v.choice("little", "big"), "A raw file's byte order; little by default."),
        Option("model_key", v.WORD, "The array to take from an .npz file that has several."),
        Option("length_unit", v.choice("m", "km", "ft"), "The unit of the spacing, the origin and all positions."),
        Option("speed_unit", v.choice("m/s", "km/s", "ft/s"), "The unit of the model's speeds, if it is not the length unit per second. Lengths are then in m unless stated."),
        Option("speed", v.POSITIVE, "A uniform medium of this speed, in place of a file."),
        Option("lengths", v.POSITIVES, "The sides of the uniform medium's box."),
    ],
    "Survey": [
        Option("source", v.POINTS, "The position of a source, or of several that fire together."),
        Option("sources", v.PATH, "A text file of source positions, one in each row."),
        Option("frequency", v.POSITIVE, "The peak frequency of their Ricker wavelet."),
        Option("delay", v.NUMBER, "The time of its peak; 1.5 periods by default."),
        Option("wavelet", v.PATH, "A text file of times and amplitudes, in place of the Ricker."),
        Option("wavelet_interval", v.POSITIVE, "The time between its samples, if it holds amplitudes alone."),
        Option("receivers", v.PATH, "A text file of receiver positions, one in each row."),
        Option("receiver_line", v.POINTS, "FIRST:LAST:COUNT, as in 100,40:900,40:81. More lines may follow, after a colon."),
    ],
    "Mesh": [
        Option("cells", v.COUNTS, "The cells along each axis. One number is for x, and the other axes keep their proportion."),
        Option("refine", v.COUNT, "Cut each cell into this many along each axis."),
        Option("nodes_per_wavelength", v.POSITIVE, "Choose the mesh that has this many nodes in the shortest wavelength."),
        Option("grading", v.POSITIVES, "A non-uniform mesh: the factor by which the steps grow along each axis."),
        Option("nodes", v.PATHS, "A non-uniform mesh: a file of coordinates for each axis."),
        Option("time_grading", v.POSITIVE, "Non-uniform time levels: the factor by which the -wave_steps steps grow."),
        Option("times", v.PATH, "Non-uniform time levels: a file of them, from 0 to the end."),
    ],
    "Output": [
        Option("output", v.PATH, "The folder for the results. By default the first free one of cwave-output, cwave-output-2, …; none if the solution is known."),
        Option("overwrite", v.FLAG, "Replace earlier results in that folder.", False),
        Option("trace_formats", v.choices("npy", "csv", "segy"), "The files of traces to write; by default all that can hold them."),
        Option("trace_interval", v.POSITIVE, "Resample the traces to this interval."),
        Option("snapshots", v.COUNT, "Write the field at this many evenly spread times, for ParaView."),
        Option("animation", v.FLAG, "Make a GIF of the snapshots, 40 unless they are given.", False),
        Option("pictures", v.FLAG, "Draw the model, the wavefield and the gather.", True),
        Option("checkpoint_seconds", v.POSITIVE, "The time on the clock between checkpoints.", 600),
        Option("checkpoint_steps", v.COUNT, "Also write a checkpoint after every so many steps."),
        Option("restart", v.OPTIONAL_PATH, "Go on from the output folder's checkpoint, or from the given one."),
    ],
    "cwave compare": [
        Option("compare", v.WORDS, "What to compare: options files or KSP types, with + between those that go together, as in cg,cg+fft,lu."),
    ],
}  # fmt: skip

SOLVER_OPTIONS = {option.name: option for group in SOLVER_GROUPS.values() for option in group}
OPTIONS = SOLVER_OPTIONS | {option.name: option for g in COMMAND_GROUPS.values() for option in g}
