"""Full-waveform inversion (FWI) for the speed, the density and Q, band by band.

A band is the data under a frequency, for which a coarser mesh serves. The filter is Butterworth's.
As it is causal, it commutes with the run even though that ends. But it would spread samples that
are muted or missing. Then both sets of traces are filtered after their preparation, and the shots
keep their whole band.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ...accuracy.survey_analysis import with_all_shots
from ...discretization.wavelets import distinct_wavelets, early_start
from ...errors import InputError, one_of
from ...io.blocks import make_folder
from ...io.fingerprint import digest
from ...io.hdf5 import Variable, Variables, axis_variables, space_dims
from ...io.restart_files import Iteration, read_field, read_iterations, write_iteration
from ...io.results import BaseResult, Pictures, picture
from ...parallel.progress import counting, working
from ...parallel.runtime import collective_errors, on_first_rank
from ...problem import checks
from ...problem.boxes import Part
from ...problem.printing import Rows, counted, mesh_words, value_range
from ...problem.shots import Shot
from ...problem.wavelets import DelayedWavelet, SampledWavelet, sample_wavelet, start_of
from ...settings.database import applied_options, temporary_options
from ...settings.keywords import GivenOptions, with_keywords
from ...units import LENGTH, NO_UNITS, unit_labels
from ..comparison import Compared, Comparison, as_fired
from ..engine import Engine
from ..identity import identity, require_same
from ..misfits import Misfit, least_squares
from ..model_grid import ModelGrid
from ..observed import Data, Observed, Weights
from ..parameters import FIELDS, Given
from ..preparation import Preparation, low_pass
from ..survey import Survey, engine_of
from .objective import (
    USUAL_WEIGHT,
    Fields,
    FieldUpdate,
    Objective,
    Start,
    parameters_of,
)
from .optimizer import Optimizer, checked_type, limits
from .preconditioning import KINDS, checked_mask, diagonal

_SAMPLES_PER_PERIOD = 16  # of a filtered wavelet, at twice its band's frequency

Monitor = Callable[[Iteration, Any], object]


class History:
    """An inversion's iterations, which a folder may keep. `fields` has the last one's model, on the
    grid's box. The methods are collective."""

    def __init__(
        self,
        grid: ModelGrid,
        start: Fields,
        folder: Path | None,
        inputs: Callable[[], dict[str, list]],
    ) -> None:
        self._grid, self._folder, self.fields = grid, folder, start
        self.iterations: list[Iteration] = []
        if folder is None:
            return
        self._inputs = inputs()
        self.iterations, stored = on_first_rank(grid.comm, lambda: _opened(folder))
        if self.iterations:
            # The first files of format version 1 do not record these.
            unknown = {part: self._inputs[part] for part in ("misfit", "bounds", "smoothing")}
            require_same(unknown | stored, self._inputs, folder)
            last = len(self.iterations) - 1
            with collective_errors(grid.comm):
                self.fields = {name: read_field(folder, last, name, grid.box) for name in start}

    def add(self, iteration: Iteration, fields: Fields) -> None:
        if (folder := self._folder) is not None:
            grid, number = self._grid, len(self.iterations)
            parts = {name: Part(grid.shape, grid.box, values) for name, values in fields.items()}
            write_iteration(grid.comm, folder, number, iteration, parts, self._inputs)
        self.iterations.append(iteration)
        self.fields = fields


def _opened(folder: Path) -> tuple[list[Iteration], dict[str, list]]:
    make_folder(folder)
    return read_iterations(folder)


@dataclass(frozen=True, eq=False, repr=False)
class Inversion(BaseResult):
    """What `invert` returns. `plot` draws the "speed", any "density" or "quality", or the "misfit".

    Attributes:
        speed: The speed that was found, of the mesh's shape; or a Vec, if the start had one.
        misfits: The misfit at the start of each band, and after each of its iterations, with any
            regularisation.
        bands: For each of the `misfits`, the number of its band, from 0.
        evaluations: How many gradients were computed.
        wavelets: Each shot's wavelet as [shot, time], if they were estimated.
        estimates: The same as wavelets for a `PointSource`, with any part before t = 0.
        skipped: How many traces are over half a period off at the end, in the last band. Many tell
            of cycle skipping.
        skipped_at_start: The same for the start, in the first band; None if the inversion went on
            from a folder that does not record it.
        traces: How many traces those are counted among.
        reasons: Why TAO stopped, in each band that this call ran.
        middle_shot: That shot's prepared traces at the end: `ours`, and the observed `theirs`.
        density: As the speed, if it was an unknown or follows a law.
        quality: Likewise Q.
        solves: For each of the `misfits`, the wave solves for each shot up to there.
    """

    speed: Any
    misfits: np.ndarray
    bands: np.ndarray
    evaluations: int
    wavelets: np.ndarray | None = None
    estimates: list[SampledWavelet] | None = None
    skipped: int = 0
    skipped_at_start: int | None = None
    traces: int = 0
    reasons: tuple[str, ...] = ()
    middle_shot: Any = None
    density: Any = None
    quality: Any = None
    solves: np.ndarray | None = None

    @property
    def _fields(self) -> dict[str, Any]:
        return {name: x for name in FIELDS if (x := getattr(self, name)) is not None}

    def _rows(self) -> Rows:
        units = unit_labels(self.problem.units if self.problem else NO_UNITS)
        first, last = self.misfits[self.bands == self.bands[-1]][[0, -1]]
        return {
            "mesh": self.problem and mesh_words(self.problem.mesh, units[LENGTH]),
            **{name: value_range(x, units.get(name, "")) for name, x in self._fields.items()},
            "misfit": f"{last / (first or 1):.3g} of that at the start of the last band",
            "evaluations": f"{self.evaluations}, in {counted(self.bands[-1] + 1, 'band')}",
            "cycle skipping": self.traces and f"{self.skipped:,} of {self.traces:,} traces",
        }

    def variables(self) -> Variables:
        problem = self._problem_on(None)
        found, units = axis_variables(problem), unit_labels(problem.units)
        for name, values in self._fields.items():
            found[name] = Variable(space_dims(problem), values, units.get(name, ""))
        for name in ("misfits", "bands", "solves"):
            if (values := getattr(self, name)) is not None:
                found[name] = Variable(("iteration",), values)
        if self.wavelets is not None:
            found["wavelets"] = Variable(("shot", "sample"), self.wavelets)
        return found

    def pictures(self) -> Pictures:
        """The functions that draw this result, by the names that `plot` takes."""
        found = {
            name: picture("imaging.plot_fields", self._problem_on(None), {"Inverted": values}, name)
            for name, values in self._fields.items()
        }
        return found | {"misfit": picture("imaging.plot_misfits", self.misfits, self.bands)}


@with_keywords(["progress"])
def invert(
    survey: Survey | Engine,
    data: Data,
    speed: Given = None,
    *,
    density: Given = None,
    quality: Given = None,
    of: str | Sequence[str] = "speed",
    scales: Mapping[str, float] | None = None,
    regularization: str | None = None,
    regularization_weight: float | None = None,
    prior: Given | Mapping[str, Given] = None,
    bands: float | Sequence[float] = (),
    mask: Given = None,
    precondition: str = "illumination",
    smoothing: float = 0.0,
    estimate_wavelet: bool | str = False,
    wavelet_length: float | None = None,
    misfit: Misfit | str | None = None,
    weights: Weights | None = None,
    preparation: Preparation | None = None,
    folder: str | Path | None = None,
    monitor: Monitor | None = None,
    options: GivenOptions = "",
    **keywords: Any,
) -> Inversion:
    """Full-waveform inversion (FWI), by TAO's bounded L-BFGS or another of its types.

    Each unknown stays within the survey's bounds for it. Without those, the speed stays within 0.8
    times the start's least and 1.25 times its greatest; the density within 0.7 and 1.4 times; and Q
    within 0.25 and 4 times. TAO's Newton types get Gauss–Newton's Hessian.

    Args:
        survey: The shots, on the explicit path.
        data: An array [receiver, time] for each shot, at the survey's `times`.
        speed: The speed to start from; by default the problem's. From a Vec of the survey's `dm`,
            no rank holds the whole model, and the results are Vecs, which the caller destroys.
        density, quality: Likewise. They are held unless they are unknowns.
        of: The unknowns: "speed", "density", "quality" or a tuple of them. For Q, it is 1/Q that
            changes. "wavelets" among them is the same as `estimate_wavelet`.
        scales: For some unknowns, a factor on their steps. By default a step scatters about as
            much in each.
        regularization: "smoothness", or "tv" for total variation. It adds the mean over the model
            of g²/2, or of g, for the relative change g of each unknown in one wavelength.
        regularization_weight: The factor on that, in units of the band's first misfit; by default
            0.2.
        prior: The model whose own changes in space are not penalised; by default the start. With
            several unknowns it is the speed, or a mapping from their names.
        bands: Rising frequencies. The data under each is inverted in turn (multiscale FWI). By
            default there is one band, with all of the data.
        mask: True at the nodes that must stay as they are, such as the water's.
        precondition: What evens out the update: "illumination", "depth" or "none".
        smoothing: The standard deviation, a length, of a Gaussian that smooths the update.
        estimate_wavelet: Fit each shot's wavelet to its data at every evaluation or, with "shared",
            one wavelet to all shots.
        wavelet_length: The time by which that estimate may last longer than the given wavelet; by
            default four of its periods.
        misfit: A name or a function, as for `Survey.gradient`; by default "l2".
        weights: Factors on the traces, as for `Survey.gradient`.
        preparation: The mutes and the filters for the observed and the modelled traces.
        folder: Where each iteration is saved. An inversion that finds its own there goes on.
            Misfits are told apart by their names alone.
        monitor: Called as monitor(iteration, speed) at each band's start and after each iteration.
            The iteration has `band`, `step`, `evaluations`, `solves` and `misfit`.
        options: A command line, such as "-tao_max_it 10", or a dict. Limits hold for each band,
            and the default is 20 iterations. The -wave_ options are the survey's.

    Returns:
        The `Inversion`, on every rank.

    Raises:
        InputError: The data does not fit, the start is outside the bounds, or the folder is of
            another inversion.
    """
    if monitor and not callable(monitor):
        raise InputError("The monitor is a function. For TAO's own, give tao_monitor=True.")
    engine = engine_of(survey)
    mesh = engine.problem.mesh
    start = Start(engine, {"speed": speed, "density": density, "quality": quality}, of)
    grid, kind = start.grid, one_of("precondition", precondition, KINDS)
    free, frequencies = checked_mask(engine.problem, mask, grid), _checked_bands(engine, bands)
    if not 0 <= checks.finite("The smoothing", smoothing) < max(mesh.lengths):
        raise InputError(
            f"The smoothing {smoothing:g} must be a length within the model. Check its unit."
        )
    weight = _checked_weight(regularization, regularization_weight)
    estimate_wavelet = estimate_wavelet or start.has_wavelets
    comparison = Comparison.of(engine, misfit, estimate_wavelet, wavelet_length)
    chosen, matching = comparison.misfit, comparison.matching
    observed = engine.observed(data, preparation, weights)
    observed, pads = observed.for_imaging(min(mesh.spacing)), comparison.pads
    unknowns = start.unknowns(scales, regularization, prior, observed.period)
    if matching and not frequencies[-1]:
        matching.warn_of_narrow_guess(observed)
    name = "" if misfit in (None, "l2") else getattr(chosen, "__name__", type(chosen).__name__)

    def inputs() -> dict[str, list]:
        with collective_errors(engine.comm):
            sums = [digest(observed[number]) for number in grid.ranks.share(len(observed))]
        priors = [start.digest(x.regularization.prior) for x in unknowns if x.regularization]
        return identity(engine) | {
            "data": [digest(engine.comm.allreduce(sums)).tolist()],
            **start.digests(),
            "mask": [start.digest(free)],
            "bands": [str(frequencies)],
            "wavelet's estimate": [
                str(estimate_wavelet),
                *[str(wavelet_length)] * bool(wavelet_length),
            ],
            "misfit": [name],
            **observed.preparation_digests(),
            "smoothing": [digest([smoothing]).tolist()],
            **({"regularization": [f"{regularization} {weight}", *priors]} if priors else {}),
        }

    def result(values: np.ndarray) -> Any:
        return grid.vec(values) if start.is_distributed else grid.thinned(values, 1)

    def tell(iteration: Iteration, fields: Fields) -> None:
        history.add(iteration, fields)
        if monitor:
            shown = result(fields["speed"])
            with collective_errors(engine.comm):
                monitor(iteration, shown)
            if start.is_distributed:
                shown.destroy()

    def descend(band: int, own: Engine, traces: Observed) -> None:
        """Run the optimizer in one band, for the iterations that the history leaves to do."""
        last = history.iterations[-1] if history.iterations else None
        is_resumed = bool(last and last.band == band)
        before = last if last and is_resumed else Iteration(band, 0, 0, 0.0)
        if is_resumed and (before.step >= most[0] or before.evaluations + 1 >= most[1]):
            return
        fields, solves = history.fields, _solves(own)
        evened = diagonal(own, parameters_of(own, fields), free, kind, observed.period)
        widths = smoothing / np.array(mesh.spacing)
        updates = [FieldUpdate(x, grid, fields[x.name], free, evened, widths) for x in unknowns]
        del evened
        objective = Objective(own, traces, comparison, fields, updates, weight, before.first_misfit)

        def note(step: int, value: float, x: np.ndarray) -> None:
            if step or not is_resumed:
                counts = before.step + step, before.evaluations + optimizer.evaluations
                spent = before.solves + _solves(own) - solves
                skipped = None if step else int(objective.at_start[0].skipped)
                tell(
                    Iteration(band, *counts, value, spent, objective.first_misfit, skipped),
                    objective.fields(x),
                )

        optimizer = Optimizer(objective, grid)
        left = most[0] - before.step, most[1] - before.evaluations
        first = len(history.iterations) + (not is_resumed) - before.step
        with (
            working(f"band {band + 1} of {len(frequencies)}"),
            counting("iteration", most[0], lambda: max(len(history.iterations) - first, 0)),
        ):
            reasons.append(optimizer.run(method, left, note))
        evaluations[band] = before.evaluations + optimizer.evaluations

    def keep_middle(number: int, found: Compared) -> None:
        middle.extend([found] * (number == len(observed) // 2))

    middle, reasons = list[Compared](), list[str]()
    with temporary_options(engine.options.given), applied_options(options, keywords, engine.comm):
        most, method = limits(), checked_type(chosen is least_squares)
        path = None if folder is None else Path(folder).expanduser()
        history = History(grid, start.fields, path, inputs)
        _require_resumed_within(grid.extremes(history.fields["speed"]), start, folder)
        evaluations = {one.band: one.evaluations for one in history.iterations}
        for band, frequency in list(enumerate(frequencies))[max(evaluations, default=0) :]:
            shots, traces = _band_of_data(engine, observed, frequency, start.bounds["speed"][1])
            with engine.derived(pads, shots, start.bounds, **start.changes) as own:
                if matching:
                    matching.restart()
                descend(band, own, traces := traces.padded(*pads))
                if band == len(frequencies) - 1:
                    found = parameters_of(own, history.fields)
                    at_end = comparison.measure(own, traces, found, keep_middle)
    done = history.iterations
    spent = {one.band: one.solves for one in done}
    estimates = comparison.estimates()
    return Inversion(
        **{name: result(values) for name, values in found.fields.items()},
        misfits=np.array([one.misfit for one in done]),
        bands=np.array([one.band for one in done]),
        evaluations=sum(evaluations.values()),
        wavelets=as_fired(engine, estimates) if estimates else None,
        estimates=estimates,
        skipped=int(at_end.skipped),
        skipped_at_start=done[0].skipped,
        traces=int(at_end.traces),
        reasons=tuple(reasons),
        problem=engine.problem,
        middle_shot=engine.comm.allreduce(middle)[0],
        solves=np.array([x.solves + sum(n for b, n in spent.items() if b < x.band) for x in done]),
    )


def _checked_weight(regularization: str | None, weight: float | None) -> float:
    if weight is not None and not regularization:
        raise InputError("The weight is that of a regularisation. Name one, or drop it.")
    return checks.positive(
        "The regularisation's weight", USUAL_WEIGHT if weight is None else weight
    )


def _solves(engine: Engine) -> float:
    """The runs of each shot that a survey has made so far, by its steps."""
    plan = engine.description()
    steps = engine.comm.allreduce(plan["steps_taken"]) / plan["ranks_per_shot"]
    return steps / (plan["steps"] * len(engine.shots))


def _require_resumed_within(speeds: tuple[float, float], start: Start, folder: object) -> None:
    """Refuse a folder whose speed is out of bounds. Early folders do not record their bounds."""
    (low, high), (least, greatest) = (
        start.bounds["speed"],
        start.grid.extremes(start.fields["speed"]),
    )
    if speeds[0] < min(low, least) or speeds[1] > max(high, greatest):
        raise InputError(
            f"What {folder} holds was begun with other bounds: its speed runs from {speeds[0]:g} "
            f"to {speeds[1]:g}. Give the same ones again, or choose another folder."
        )


def _checked_bands(engine: Engine, bands: float | Sequence[float]) -> list[float | None]:
    """The bands' frequencies. None stands for a band that holds all of the wavelets."""
    given = [checks.positive("A band's frequency", x) for x in checks.as_tuple(bands)]
    if (np.diff(given) <= 0).any():
        raise InputError("The bands' frequencies must rise. Sort them, and drop the repeats.")
    if given and given[0] * engine.problem.end_time < 2:
        raise InputError(
            f"The band under {given[0]:g} has not two periods in the run. Raise it, or check its "
            "unit."
        )
    own = with_all_shots(engine.problem, engine.shots).highest_frequency
    top = min(own or math.inf, 0.45 / engine.interval)
    return [x if x < top else None for x in given] or [None]


def filtered_shots(engine: Engine, frequency: float) -> list[Shot]:
    """The shots with filtered wavelets. These are sampled more finely than the data, as
    interleaved series that each go through the data's own filter."""
    problem = with_all_shots(engine.problem, engine.shots)
    action = low_pass(frequency, engine.interval)
    fine = math.ceil(_SAMPLES_PER_PERIOD * 2 * frequency * engine.interval)
    numbers, places = distinct_wavelets(problem)
    wavelets = []
    for number in numbers:
        source = problem.sources[number]  # whose `signal` may be its wavelet's derivative
        signal = DelayedWavelet(source.wavelet, source.delay, source.amplitude)
        first = math.floor(min(start_of(signal) or 0, 0) / engine.interval)
        times = engine.interval / fine * np.arange(first * fine, 2 * engine.times.size * fine)
        samples = action(sample_wavelet(signal, times, number + 1).reshape(-1, fine).T).T.ravel()
        wavelets.append(SampledWavelet(times, samples) if samples.any() else signal)
    own = (wavelets[place] for place in places)
    return [
        Shot(
            [dataclasses.replace(x, wavelet=next(own), delay=0, amplitude=1) for x in shot.sources],
            shot.receivers,
        )
        for shot in engine.shots
    ]


def _band_of_data(
    engine: Engine, observed: Observed, frequency: float | None, fastest: float
) -> tuple[list[Shot] | None, Observed]:
    """The shots to model, if they are not the survey's, and the data to compare them with."""
    if frequency is None:
        return None, observed
    with collective_errors(engine.comm):
        problem = with_all_shots(engine.problem, engine.shots)
        early = early_start(problem, engine.description()["accuracy"])
        shots = filtered_shots(engine, frequency)
    nearest = min(observed.offsets(number).min() for number in range(len(observed)))
    if observed.has_gaps() or early * fastest * max(problem.a) > nearest:
        return None, observed.under(frequency)
    return shots, observed.through(low_pass(frequency, engine.interval))
