"""Full-waveform inversion (FWI) for the speed."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError, one_of
from ..grid.communicator import MPICommunicator
from ..io.fingerprint import digest
from ..io.iterations import Iteration, read_iterations, write_iteration
from ..planning.accuracy.survey_analysis import require_within, with_all_shots
from ..problem import checks
from ..problem.fields import Field
from ..problem.losses import law_of
from ..runtime import on_first_rank, together
from ..surveys.identity import identity, require_same
from ..surveys.observed import Data, Observed
from ..surveys.options import applied
from .frequency_bands import checked_bands, filtered_shots, low_pass
from .misfits.l2 import least_squares
from .misfits.matched_wavelet import estimated_wavelets, matched_misfit
from .misfits.misfit import Misfit
from .optimizer import Optimizer, limits
from .preconditioning import KINDS, checked_mask, weights
from .survey import Survey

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
    """

    speed: np.ndarray
    misfits: np.ndarray
    bands: np.ndarray
    evaluations: int
    wavelets: np.ndarray | None = None


class _Update:
    """speed = start + free·smoothed(scales·x), cut off at the bounds.

    TAO keeps the bounds by itself, so the cut matters only with smoothing.
    """

    def __init__(
        self,
        start: np.ndarray,
        free: np.ndarray,
        weights: np.ndarray,
        widths: np.ndarray,
        bounds: tuple[float, float],
    ) -> None:
        self._start, self._free, self._widths = start, free, widths
        # A dark node's large scale must not be smeared over a bright neighbour.
        curvature = np.where(free, self._smoothed(free / weights), 1)
        scales = (bounds[1] - bounds[0]) / np.sqrt(curvature)
        self._scales = scales * free
        self._bounds = np.minimum(bounds[0], start), np.maximum(bounds[1], start)
        self.lower, self.upper = ((bound - start) / scales for bound in self._bounds)

    def _smoothed(self, values: np.ndarray) -> np.ndarray:
        from scipy.ndimage import gaussian_filter

        return gaussian_filter(values, self._widths)  # which is symmetric

    def _uncut(self, x: np.ndarray) -> np.ndarray:
        return self._start + self._free * self._smoothed(self._scales * x.reshape(self._free.shape))

    def speed(self, x: np.ndarray) -> np.ndarray:
        return self._uncut(x).clip(*self._bounds)

    def transposed(self, x: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        is_uncut = np.isclose(self._uncut(x), self.speed(x), 1e-12, 0)
        return self._scales * self._smoothed(gradient * self._free * is_uncut)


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
    estimate_wavelet: bool = False,
    misfit: Misfit | None = None,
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
        estimate_wavelet: Fit each shot's wavelet to its data at every evaluation.
        misfit: Your own, as for `Survey.gradient`; by default ½Σ(recorded − observed)².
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
    if misfit and estimate_wavelet:
        raise InputError("The wavelet's estimate is a misfit of its own. Give one of the two.")
    chosen = misfit or (matched_misfit if estimate_wavelet else least_squares)
    observed = survey.checked(data).for_imaging(min(mesh.spacing))

    def inputs() -> dict[str, list]:
        with together(survey.comm):
            sums = [digest(observed[n]) for n in MPICommunicator(survey.comm).share(len(observed))]
        return identity(survey) | {
            "data": [digest(survey.comm.allreduce(sums)).tolist()],
            "start": [digest(start).tolist()],
            "mask": [digest(free).tolist()],
            "bands": [str(frequencies)],
            "wavelet's estimate": [str(estimate_wavelet)],
            "misfit": [getattr(misfit, "__name__", type(misfit).__name__) if misfit else ""],
            "bounds": [digest(bounds).tolist()],
            "smoothing": [digest([smoothing]).tolist()],
        }

    def descend(band: int, own: Survey, traces: Observed) -> None:
        last = history.iterations[-1] if history.iterations else None
        before = (last.step, last.evaluations) if last and last.band == band else None
        steps, evaluations = before or (0, 0)
        if before and (steps >= most[0] or evaluations + 1 >= most[1]):
            return
        diagonal = weights(own, history.speed, free, kind)
        update = _Update(history.speed, free, diagonal, smoothing / np.array(mesh.spacing), bounds)

        def objective(x: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = own.gradient(traces, update.speed(x), misfit=chosen)
            return value, update.transposed(x, gradient)

        def note(step: int, value: float, x: np.ndarray) -> None:
            if step or not before:
                iteration = Iteration(
                    band, steps + step, evaluations + optimizer.evaluations, value
                )
                history.add(iteration, update.speed(x))

        optimizer = Optimizer(objective, survey.comm)
        optimizer.run(update.lower, update.upper, (most[0] - steps, most[1] - evaluations), note)
        counts[band] = evaluations + optimizer.evaluations

    history = _History(
        survey, start, None if folder is None else Path(folder).expanduser(), inputs, monitor
    )
    counts, wavelets = {one.band: one.evaluations for one in history.iterations}, None
    with applied(survey.options, survey.comm, ("",)), applied(options, survey.comm):
        most = limits()
        for band, frequency in list(enumerate(frequencies))[max(counts, default=0) :]:
            with _band_survey(survey, start, bounds, frequency) as own:
                action = np.asarray if frequency is None else low_pass(frequency, survey.interval)
                descend(band, own, observed.through(action))
                if estimate_wavelet and band == len(frequencies) - 1:
                    wavelets = estimated_wavelets(own, observed.through(action), history.speed)
    misfits, numbers = np.transpose([(one.misfit, one.band) for one in history.iterations])
    return Inversion(history.speed, misfits, numbers.astype(int), sum(counts.values()), wavelets)


def usual_bounds(least: float, greatest: float) -> tuple[float, float]:
    return _USUAL_BOUNDS[0] * least, _USUAL_BOUNDS[1] * greatest


def _band_survey(
    survey: Survey, start: np.ndarray, bounds: tuple[float, float], frequency: float | None
) -> contextlib.AbstractContextManager[Survey]:
    if frequency is None and survey.speed_bounds:
        return contextlib.nullcontext(survey)
    with together(survey.comm):
        shots = survey.shots if frequency is None else filtered_shots(survey, frequency)
    changes: dict[str, Any] = {} if survey.speed_bounds else {"speed": start}
    if law := law_of(with_all_shots(survey.problem, survey.shots)):  # or it would follow the band
        changes["reference_frequency"] = law.reference / (2 * np.pi)
    problem = survey.problem.replace(sources=(), receivers=(), **changes)
    return Survey(
        problem,
        shots,
        interval=survey.interval,
        speed_bounds=bounds,
        options=survey.options,
        comm=survey.comm,
    )
