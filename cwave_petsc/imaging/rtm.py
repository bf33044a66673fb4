"""Reverse-time migration (RTM), and least-squares RTM (LSRTM)."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import one_of, warn
from ..grid.model_grid import ModelGrid
from ..problem.wavelets import SampledWavelet
from ..runtime import together
from ..surveys.observed import Data, Observed, Weights
from ..surveys.options import applied
from ..surveys.parameters import Given, Parameters, is_distributed
from ..surveys.preparation import Preparation
from ..surveys.survey import Progress
from .comparison import Comparison, Figures, warn_of_scale
from .derived_survey import derived_survey
from .internals import internals
from .least_squares import Rows, solve_least_squares, wants_iterations
from .matching import matching_for
from .misfits.l2 import least_squares
from .preconditioning import KINDS, checked_mask, diagonal
from .survey import Survey

_BACKSCATTER = 1 / 6  # wavelengths; such a Gaussian passes a tenth of a flat reflector's image
_UNEXPLAINED = 0.97  # of the data's norm


@dataclass(frozen=True, eq=False)
class Image:
    """What `migrate` and `reverse_time` return.

    Attributes:
        values: The image, of the mesh's shape; or a Vec, if the speed was one.
        residuals: The norm of the data's residual at the start and after each iteration of least
            squares; empty for a plain RTM.
        estimates: Each shot's wavelet, if they were estimated.
    """

    values: Any
    residuals: np.ndarray
    estimates: list[SampledWavelet] | None = None


def migrate(
    survey: Survey,
    data: Data,
    speed: Given = None,
    *,
    mask: Given = None,
    precondition: str = "illumination",
    subtract: bool = True,
    estimate_wavelet: bool | str = False,
    wavelet_length: float | None = None,
    weights: Weights | None = None,
    preparation: Preparation | None = None,
    remove_backscatter: bool = False,
    progress: Progress | None = None,
    options: str = "",
) -> Image:
    """Reverse-time migration (RTM) or, with `-ksp_type lsqr`, least-squares RTM.

    For the residual r and the survey's Jacobian J, RTM's image is the preconditioned Jᵀr: the
    change of the speed, up to a factor. Least squares gives the change δc that minimises |Jδc − r|.

    Args:
        survey: The shots, on the explicit path.
        data: An array [receiver, time] for each shot, at the survey's `times`.
        speed: The smooth speed to migrate in; by default the problem's. From a Vec of the survey's
            `dm`, no rank holds the whole model, and the image is a Vec, which the caller destroys.
        mask: True at the nodes where the image is to be 0, such as in the water.
        precondition: What evens out the image: "illumination", "depth" or "none".
        subtract: Whether r is the data less the speed's own traces, such as the direct wave, or
            the data as it is.
        estimate_wavelet: First fit each shot's wavelet or, with "shared", one for all. The speed
            must then give an arrival that the mutes keep, such as the direct wave.
        wavelet_length: As for `invert`.
        weights: Factors on the traces, as for `Survey.gradient`.
        preparation: The mutes and the filters for the data and for the modelled traces.
        remove_backscatter: Take out the image's long waves, which sharp contrasts and diving waves
            leave along their paths: subtract its mean under a Gaussian of a sixth of a wavelength.
        progress: Called with the count of shots that are done, in a plain RTM.
        options: A command line, such as "-ksp_type lsqr -ksp_max_it 10".

    Returns:
        The `Image`, on every rank.

    Raises:
        InputError: The data does not fit the survey, or the KSP is not lsqr or cgls.
    """
    given = internals(survey).parameters(speed)
    layout, kind = given.layout, one_of("precondition", precondition, KINDS)
    if is_distributed(mask) and not isinstance(layout, ModelGrid):
        mask = survey.nodal(mask)
    free = checked_mask(survey.problem, mask, layout)
    observed = survey.checked(data, preparation=preparation, weights=weights)
    observed, estimates = observed.for_imaging(min(survey.problem.mesh.spacing)), None
    matching = matching_for(survey, estimate_wavelet, wavelet_length)
    comparison, pads = Comparison(least_squares, matching), matching.pads if matching else (0, 0)
    with (
        applied(survey.options, survey.comm, ("",)),
        applied(options, survey.comm),
        derived_survey(survey, pads) as own,
    ):
        observed, norms = observed.padded(*pads), np.zeros(0)
        scales = free * diagonal(own, given, free, kind, observed.period)
        if matching:
            matching.warn_of_narrow_guess(observed)
            _warn_if_unexplained(comparison.measure(own, observed, given).residual)
            estimates, comparison.is_held = matching.wavelets(comparison.all_filters()), True
        if wants_iterations():
            values, norms = _iterated(own, observed, given, np.sqrt(scales), subtract, comparison)
        else:
            comparison.misfit = least_squares if subtract else _as_it_is
            comparison.start_figures(counts_skips=False)
            found = internals(own).gradient(observed, given, ["speed"], comparison, False, progress)
            values = -scales * found[1].pop("speed")
            figures = comparison.take_figures(survey.comm)
            if subtract and not matching:
                _warn_of_subtraction(figures, observed)
    if remove_backscatter:
        wavelength = observed.period * layout.median(given.nodal("speed"), free)
        cells = wavelength * np.divide(survey.problem.a, survey.problem.mesh.spacing)
        smooth, shares = (layout.smoothed(x, _BACKSCATTER * cells) for x in (values, 1.0 * free))
        values = free * (values - smooth / shares.clip(1e-9))
    return Image(layout.vec(values) if isinstance(layout, ModelGrid) else values, norms, estimates)


def _as_it_is(recorded: np.ndarray, observed: np.ndarray) -> tuple[float, np.ndarray]:
    return least_squares(0 * recorded, observed)


def _warn_of_subtraction(figures: Figures, observed: Observed) -> None:
    if figures.ratio < 1 or not observed.is_muted:
        warn_of_scale(figures, "so subtracting those cannot take out its direct wave")


def _warn_if_unexplained(residual: float) -> None:
    if residual > _UNEXPLAINED:
        warn(
            f"The estimated wavelet explains {1 - residual**2:.1%} of the data's energy, so it "
            "may be wrong. Estimate it from a window that the model can fit, with cwave fit, and "
            "give that as -wave_wavelet."
        )


def _iterated(
    survey: Survey,
    observed: Observed,
    given: Parameters,
    columns: np.ndarray,
    subtract: bool,
    comparison: Comparison,
) -> tuple[np.ndarray, np.ndarray]:
    jacobian, matching = survey.jacobian(given, layers=False), comparison.matching
    own_traces, numbers = survey.record(given) if subtract else None, jacobian.own_shots
    if own_traces and not matching:
        comparison.start_figures(counts_skips=False)
        with together(survey.comm):
            for number in numbers:
                comparison(observed, number, own_traces[number])
        _warn_of_subtraction(comparison.take_figures(survey.comm), observed)
    with together(survey.comm):
        preparations = {number: observed.preparing(number) for number in numbers}

    def forward(number: int, traces: np.ndarray) -> np.ndarray:
        traces = matching.convolved(traces, comparison.filters[number]) if matching else traces
        return preparations[number](traces)

    def backward(number: int, traces: np.ndarray) -> np.ndarray:
        traces = preparations[number].transposed(traces)
        return matching.convolved(traces, comparison.filters[number], -1) if matching else traces

    def by_shot(action: Callable[[int, np.ndarray], np.ndarray], rows: np.ndarray) -> np.ndarray:
        stops = np.cumsum([len(survey.shots[number].receivers) for number in numbers], dtype=int)
        parts = zip(numbers, np.split(rows.reshape(-1, survey.times.size), stops), strict=False)
        return np.concatenate([[], *(action(*one).ravel() for one in parts)])

    with together(survey.comm):
        data = [
            preparations[n](observed[n]) - (forward(n, own_traces[n]) if own_traces else 0)
            for n in numbers
        ]
    mat, rows = jacobian.mat, Rows(*(functools.partial(by_shot, x) for x in (forward, backward)))
    is_on_grid = isinstance(given.layout, ModelGrid)
    try:
        owned = slice(*mat.getOwnershipRangeColumn())
        own = columns.ravel("F") if is_on_grid else columns.ravel()[owned]
        part, norms = solve_least_squares(
            mat, np.concatenate([[], *map(np.ravel, data)]), rows, own
        )
    finally:
        mat.destroy()
    if is_on_grid:
        return part.reshape(columns.shape, order="F"), norms
    return np.concatenate(survey.comm.allgather(part)).reshape(columns.shape), norms
