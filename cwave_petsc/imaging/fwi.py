"""Full-waveform inversion (FWI) for the speed."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError, one_of
from ..grid.communicator import MPICommunicator
from ..io.fingerprint import digest
from ..io.iterations import Iteration, read_iterations, write_iteration
from ..planning.accuracy.survey_analysis import require_within
from ..problem import checks
from ..problem.fields import Field
from ..problem.wavelets import SampledWavelet
from ..runtime import on_first_rank, together
from ..surveys.identity import identity, require_same
from ..surveys.observed import Data, Observed, Weights
from ..surveys.options import applied
from ..surveys.preparation import Preparation
from .comparison import Compared, Comparison, Figures, warn_of_scale
from .derived_survey import derived_survey
from .frequency_bands import band_of_data, checked_bands
from .matching import as_fired, matching_for
from .misfits.misfit import Misfit
from .misfits.table import misfit_named
from .optimizer import Optimizer, limits
from .preconditioning import KINDS, checked_mask, diagonal
from .survey import Survey
from .update import Update

_USUAL_BOUNDS = (0.8, 1.25)  # of the start's least and greatest speed
Monitor = Callable[[Iteration, np.ndarray], object]


@dataclass(frozen=True, eq=False)
class Inversion:
    """What `invert` returns.

    Attributes:
        speed: The speed that was found, of the mesh's shape.
        misfits: The misfit at the start of each band, and after each of its iterations.
        bands: For each of the `misfits`, the number of its band, from 0.
        evaluations: How many gradients were computed.
        wavelets: Each shot's wavelet as [shot, time], if they were estimated.
        estimates: The same as wavelets for a `PointSource`, with any part before t = 0.
        skipped: How many traces are over half a period off at the end, in the last band. Many tell
            of cycle skipping.
        skipped_at_start: The same where this call began, in that band; None if it had nothing
            left to do.
        traces: How many traces those are counted among.
        reasons: Why TAO stopped, in each band that this call ran.
        middle_shot: That shot's prepared traces at the end: `ours`, and the observed `theirs`.
    """

    speed: np.ndarray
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


class _History:
    """The iterations so far, which a folder keeps."""

    def __init__(
        self,
        survey: Survey,
        start: np.ndarray,
        folder: Path | None,
        inputs: Callable[[], dict[str, list]],
        monitor: Monitor | None,
    ) -> None:
        self._comm, self._folder, self._monitor = survey.comm, folder, monitor
        self.iterations: list[Iteration] = []
        self.speed = start
        if folder is not None:
            self._inputs = inputs()
            self.iterations, speed, stored = on_first_rank(self._comm, lambda: _opened(folder))
            if speed is not None:
                # The first files of format version 1 do not record these.
                unknown = {part: self._inputs[part] for part in ("misfit", "bounds", "smoothing")}
                require_same(unknown | stored, self._inputs, folder)
                self.speed = speed

    def add(self, iteration: Iteration, speed: np.ndarray) -> None:
        if (folder := self._folder) is not None:
            stored = folder, len(self.iterations), iteration, speed, self._inputs
            on_first_rank(self._comm, lambda: write_iteration(*stored))
        self.iterations.append(iteration)
        self.speed = speed
        with together(self._comm):
            if self._monitor:
                self._monitor(iteration, speed.copy())


def _opened(folder: Path) -> tuple[list[Iteration], np.ndarray | None, dict[str, list]]:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"Cannot make the folder {folder}: {error.strerror}. Choose another."
        ) from None
    return read_iterations(folder)


def invert(
    survey: Survey,
    data: Data,
    speed: Field = None,
    *,
    bands: float | Sequence[float] = (),
    mask: Field = None,
    precondition: str = "illumination",
    smoothing: float = 0.0,
    estimate_wavelet: bool | str = False,
    wavelet_length: float | None = None,
    misfit: Misfit | str | None = None,
    weights: Weights | None = None,
    preparation: Preparation | None = None,
    folder: str | Path | None = None,
    monitor: Monitor | None = None,
    options: str = "",
) -> Inversion:
    """Full-waveform inversion (FWI) for the speed, by TAO's bounded L-BFGS or another of its types.

    The speed stays within the survey's `speed_bounds`, or else within 0.8 times the start's least
    and 1.25 times its greatest.

    Args:
        survey: The shots, on the explicit path.
        data: An array [receiver, time] for each shot, at the survey's `times`.
        speed: The speed to start from; by default the problem's.
        bands: Rising frequencies. The data under each is inverted in turn (multiscale FWI). By
            default there is one band, with all of the data.
        mask: True at the nodes whose speed must stay as it is, such as the water's.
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
            The iteration has `band`, `step`, `evaluations` and `misfit`.
        options: A command line, such as "-tao_max_it 10". Limits hold for each band, and the
            default is 20 iterations.

    Returns:
        The `Inversion`, on every rank.

    Raises:
        InputError: The data does not fit, the start is outside the bounds, or the folder is of
            another inversion.
    """
    mesh, start = survey.problem.mesh, survey.nodal(speed)
    free, kind = checked_mask(survey, mask), one_of("precondition", precondition, KINDS)
    frequencies = checked_bands(survey, bands)
    bounds = survey.speed_bounds or usual_bounds(start.min(), start.max())
    require_within((start.min(), start.max()), bounds)
    if not 0 <= checks.finite("The smoothing", smoothing) < max(mesh.lengths):
        raise InputError(
            f"The smoothing {smoothing:g} must be a length within the model. Check its unit."
        )
    matching = matching_for(survey, estimate_wavelet, wavelet_length)
    comparison = Comparison(chosen := misfit_named(misfit), matching)
    observed = survey.checked(data, preparation=preparation, weights=weights)
    observed, pads = observed.for_imaging(min(mesh.spacing)), matching.pads if matching else (0, 0)
    if matching and not frequencies[-1]:
        matching.warn_of_narrow_guess(observed)
    name = "" if misfit in (None, "l2") else getattr(chosen, "__name__", type(chosen).__name__)

    def inputs() -> dict[str, list]:
        with together(survey.comm):
            sums = [digest(observed[n]) for n in MPICommunicator(survey.comm).share(len(observed))]
        return identity(survey) | {
            "data": [digest(survey.comm.allreduce(sums)).tolist()],
            "start": [digest(start).tolist()],
            "mask": [digest(free).tolist()],
            "bands": [str(frequencies)],
            "wavelet's estimate": [
                str(estimate_wavelet),
                *[str(wavelet_length)] * bool(wavelet_length),
            ],
            "misfit": [name],
            **observed.preparation_digests(),
            "bounds": [digest(bounds).tolist()],
            "smoothing": [digest([smoothing]).tolist()],
        }

    def descend(band: int, own: Survey, traces: Observed) -> None:
        last = history.iterations[-1] if history.iterations else None
        before = (last.step, last.evaluations) if last and last.band == band else None
        steps, evaluations = before or (0, 0)
        if before and (steps >= most[0] or evaluations + 1 >= most[1]):
            return
        scales = diagonal(own, history.speed, free, kind, observed.period)
        update = Update(history.speed, free, scales, smoothing / np.array(mesh.spacing), bounds)

        def objective(x: np.ndarray) -> tuple[float, np.ndarray]:
            if not at_start:
                comparison.start_figures()
            value, gradient = own.gradient(traces, update.speed(x), misfit=comparison)
            if not at_start:
                at_start.append(comparison.take_figures(survey.comm))
                warn_of_scale(at_start[0], "which no speed can mend")
            return value, update.transposed(x, gradient)

        def note(step: int, value: float, x: np.ndarray) -> None:
            if step or not before:
                iteration = Iteration(
                    band, steps + step, evaluations + optimizer.evaluations, value
                )
                history.add(iteration, update.speed(x))

        optimizer = Optimizer(objective, survey.comm)
        left = most[0] - steps, most[1] - evaluations
        reasons.append(optimizer.run(update.lower, update.upper, left, note))
        counts[band] = evaluations + optimizer.evaluations

    def keep_middle(number: int, found: Compared) -> None:
        middle.extend([found] * (number == len(observed) // 2))

    middle = list[Compared]()
    history = _History(
        survey, start, None if folder is None else Path(folder).expanduser(), inputs, monitor
    )
    _require_resumed_within(history.speed, start, bounds, folder)
    counts = {one.band: one.evaluations for one in history.iterations}
    at_start, reasons = list[Figures](), list[str]()
    changes = {} if survey.speed_bounds else {"speed": start}
    with applied(survey.options, survey.comm, ("",)), applied(options, survey.comm):
        most = limits()
        for band, frequency in list(enumerate(frequencies))[max(counts, default=0) :]:
            shots, traces = band_of_data(survey, observed, frequency, bounds[1])
            with derived_survey(survey, pads, shots, bounds, **changes) as own:
                if matching:
                    matching.restart()
                descend(band, own, traces := traces.padded(*pads))
                if band == len(frequencies) - 1:
                    at_end = comparison.measure(own, traces, history.speed, keep_middle)
    misfits, numbers = np.transpose([(one.misfit, one.band) for one in history.iterations])
    estimates = matching.wavelets(comparison.all_filters()) if matching else None
    return Inversion(
        history.speed,
        misfits,
        numbers.astype(int),
        sum(counts.values()),
        wavelets=as_fired(survey, estimates) if estimates else None,
        estimates=estimates,
        skipped=int(at_end.skipped),
        skipped_at_start=int(at_start[0].skipped) if at_start else None,
        traces=int(at_end.traces),
        reasons=tuple(reasons),
        middle_shot=survey.comm.allreduce(middle)[0],
    )


def _require_resumed_within(
    speed: np.ndarray, start: np.ndarray, bounds: tuple[float, float], folder: object
) -> None:
    """The first folders do not record their bounds, but their speed can tell."""
    if speed.min() < min(bounds[0], start.min()) or speed.max() > max(bounds[1], start.max()):
        raise InputError(
            f"What {folder} holds was begun with other bounds: its speed runs from {speed.min():g} "
            f"to {speed.max():g}. Give the same ones again, or choose another folder."
        )


def usual_bounds(least: float, greatest: float) -> tuple[float, float]:
    return _USUAL_BOUNDS[0] * least, _USUAL_BOUNDS[1] * greatest
