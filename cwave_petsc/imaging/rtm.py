"""Reverse-time migration (RTM), and least-squares RTM (LSRTM)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..errors import one_of
from ..problem.fields import Field
from ..runtime import together
from ..surveys.observed import Data, Observed
from ..surveys.options import applied
from ..surveys.survey import Progress
from .least_squares import solve_least_squares, wants_iterations
from .misfits.l2 import least_squares
from .preconditioning import KINDS, checked_mask, weights
from .survey import Survey


@dataclass(frozen=True, eq=False)
class Image:
    """What `migrate` and `reverse_time` return.

    Attributes:
        values: The image, of the mesh's shape.
        residuals: The norm of the data's residual at the start and after each iteration of least
            squares; empty for a plain RTM.
    """

    values: np.ndarray
    residuals: np.ndarray


def migrate(
    survey: Survey,
    data: Data,
    speed: Field = None,
    *,
    mask: Field = None,
    precondition: str = "illumination",
    subtract: bool = True,
    progress: Progress | None = None,
    options: str = "",
) -> Image:
    """Reverse-time migration (RTM) or, with `-ksp_type lsqr`, least-squares RTM.

    For the residual r and the survey's Jacobian J, RTM's image is the preconditioned Jᵀr: the
    change of the speed, up to a factor. Least squares gives the change δc that minimises |Jδc − r|.

    Args:
        survey: The shots, on the explicit path.
        data: An array [receiver, time] for each shot, at the survey's `times`.
        speed: The smooth speed to migrate in; by default the problem's.
        mask: True at the nodes where the image is to be 0, such as in the water.
        precondition: What evens out the image: "illumination", "depth" or "none".
        subtract: Whether r is the data less the speed's own traces, such as the direct wave, or
            the data as it is.
        progress: Called with the count of shots that are done, in a plain RTM.
        options: A command line, such as "-ksp_type lsqr -ksp_max_it 10".

    Returns:
        The `Image`, on every rank.

    Raises:
        InputError: The data does not fit the survey, or the KSP is not lsqr or cgls.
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
    survey: Survey, observed: Observed, speed: Field, columns: np.ndarray, subtract: bool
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
