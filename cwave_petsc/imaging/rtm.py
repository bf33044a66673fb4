"""Images: reverse-time migration, and its least-squares form."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import one_of
from ..runtime import together
from ..surveys.observed import Observed
from ..surveys.options import applied
from ..surveys.survey import Progress, Survey, least_squares
from .least_squares import solve_least_squares, wants_iterations
from .preconditioning import KINDS, checked_mask, weights


@dataclass(frozen=True, eq=False)
class Image:
    values: np.ndarray  # at the problem's nodes
    residuals: np.ndarray  # their norms before and after each iteration, if there were any


def migrate(
    survey: Survey, data: Any, speed: Any = None, *, mask: Any = None,
    precondition: str = "illumination", subtract: bool = True, progress: Progress | None = None,
    options: str = "",
) -> Image:  # fmt: skip
    """The weighted Jᵀr, which is the change of the speed up to a factor; or with `-ksp_type lsqr`,
    the change that explains r best.

    r is the data, less the speed's own traces if we `subtract` them. The image is 0 in the `mask`.
    """
    free, kind = checked_mask(survey, mask), one_of("precondition", precondition, KINDS)
    observed = survey.checked(data).for_imaging(min(survey.problem.mesh.spacing))
    with applied(survey.options, survey.comm, ("",)), applied(options, survey.comm):
        scales = free * weights(survey, speed, free, kind)
        if wants_iterations():
            return _iterated(survey, observed, speed, np.sqrt(scales), subtract)

    def misfit(recorded: np.ndarray, traces: np.ndarray) -> tuple[float, np.ndarray]:
        return least_squares(subtract * recorded, traces)

    gradient = survey.gradient(observed, speed, misfit=misfit, layers=False, progress=progress)[1]
    return Image(-scales * gradient, np.zeros(0))


def _iterated(
    survey: Survey, observed: Observed, speed: Any, columns: np.ndarray, subtract: bool
) -> Image:
    jacobian = survey.jacobian(speed, layers=False)
    own_traces = survey.record(speed) if subtract else None
    data, rows = [np.zeros(0)], [np.zeros(0, bool)]
    with together(survey.comm):
        for number in jacobian.own_shots:
            data.append((observed[number] - (own_traces[number] if own_traces else 0)).ravel())
            is_live = np.ones(len(survey.shots[number].receivers), bool)
            is_live[observed.left_out(number)] = False
            rows.append(is_live.repeat(survey.times.size))
    mat = jacobian.mat
    try:
        own = columns.ravel()[slice(*mat.getOwnershipRangeColumn())]
        part, norms = solve_least_squares(mat, np.concatenate(data), np.concatenate(rows), own)
    finally:
        mat.destroy()
    return Image(np.concatenate(survey.comm.allgather(part)).reshape(columns.shape), norms)
