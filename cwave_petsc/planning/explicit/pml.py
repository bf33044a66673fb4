"""The PML thickness and damping on the explicit path, for each side's perfectly matched layer.

The PML is thickened until its computed reflection coefficient fits the accuracy, unless
`absorb_cells` (-wave_absorb_cells) fixes it. The compact schemes choose their thickness in
`planning/compact/pml.py` and, with an accuracy, in `planning/compact/refining.py`.
"""

import math

import numpy as np

from ...errors import InputError, warn
from ...problem.problem import absorbing_sides
from ...problem.receivers import receiver_points
from ...schemes.pml import reflection
from ..accuracy.analysis import ProblemAnalysis
from ..accuracy.constants import PML_SHARE
from ..accuracy.stand_in import Walls
from ..compact.pml import least_cosine
from ..mesh.axis import Axis
from ..signals.bands import corners

_FREQUENCIES, _MOST_THETA = 20, 2.4  # at which the reflection is computed
_THINNEST, _THICKEST = 8, 400  # cells


def plan_pml_side(
    analysis: ProblemAnalysis,
    k: int,
    end: int,
    axis: Axis,
    weights: np.ndarray,
    dimming: float = 1.0,
) -> tuple[int, float]:
    """The PML thickness in cells at one end of axis k, and its integrated damping ∫d in cells per
    unit of time. Both are chosen for the most grazing wave that matters; `weights` is the stencil.
    `dimming` is the factor by which a free surface between the nodes weakens the traces.
    """
    problem, speeds = analysis.problem, analysis.speeds
    if (k, end) not in absorbing_sides(problem):
        return 0, 0.0
    spacing = axis.spacing * axis.size(np.array([end * axis.cells]))[0]
    slowest, fastest = (
        problem.a[k] / spacing * value  # in cells per unit of time
        for value in (speeds.slowest.take(-end, k).min(), speeds.fastest.take(-end, k).max())
    )
    along, across = _grazing_paths(analysis, k, end, spacing, fastest * problem.end_time)
    sent_back = analysis.sent_back_by((k, end))
    band, gain = sent_back.coarse(_FREQUENCIES), math.sqrt(sent_back.power.sum())
    gain = max(gain, 1 / dimming) if dimming < 1 else gain
    is_bent = speeds.range[0] < speeds.range[1]

    cells = problem.absorb_cells or _THINNEST
    if cells < _THINNEST:
        raise InputError(
            f"With -wave_accuracy, waves in a PML of under {_THINNEST} cells would grow. Give a "
            "greater thickness with -wave_absorb_cells, or omit it to have one chosen."
        )
    while True:
        cosine = min(least_cosine(along, across, cells), 0.5 if problem.mesh.dim > 1 else 1.0)
        tolerance = analysis.accuracy * PML_SHARE / gain
        if is_bent:  # a direct wave that dives away may arrive much weaker than a grazing echo
            tolerance *= min(1.0, 3 * cosine) ** 2
        damping = fastest * math.log(2 / tolerance) / (2 * cosine)
        thetas = np.outer(
            [1 / slowest, 1 / fastest, cosine / slowest, cosine / fastest], band.omega
        )
        coefficients = reflection(
            weights, cells, damping, thetas.ravel().clip(0, _MOST_THETA), np.tile(band.omega, 4)
        )
        reflected = math.sqrt((coefficients.reshape(4, -1) ** 2 @ band.power).max())
        if reflected <= tolerance:
            return cells, float(damping)
        if problem.absorb_cells or cells > _THICKEST:
            if (reflected := reflected * gain) > analysis.accuracy:
                warn(
                    f"A PML of {cells} cells may send back {reflected:.1g} of a wave, which is "
                    "more than the accuracy allows. Give a greater thickness with "
                    "-wave_absorb_cells, or omit it to have one chosen."
                )
            return cells, float(damping)
        cells += max(1, round(cells / 8), round(math.log(reflected / tolerance)))


def _grazing_paths(
    analysis: ProblemAnalysis, k: int, end: int, spacing: float, longest: float
) -> tuple[np.ndarray, np.ndarray]:
    """For paths from the sources by way of a side to the receivers: their lengths along the side,
    and to it and back. Both are in cells, as is the `longest` way that a wave can travel."""
    problem, starts = analysis.problem, corners(analysis.excitations)
    ends = receiver_points(problem.receivers)
    if not len(ends):
        ends = np.array([x[[0, -1]] for x in problem.mesh.nodes]).T
    ends = ends[:: len(ends) // 500 + 1]
    side, offsets = problem.mesh.nodes[k][-end], (starts[:, None] - ends) / problem.a
    along = np.linalg.norm(np.delete(offsets, k, axis=2), axis=2) * problem.a[k] / spacing
    is_guided = any(walls.is_closed for walls in Walls.of(problem))
    along = np.full(along.shape, longest) if is_guided else np.minimum(along, longest)
    across = (np.abs(starts[:, None, k] - side) + np.abs(ends[:, k] - side)) / spacing
    # Diving waves turn at a side that is faster than the medium before it, and run along it.
    by_depth = np.moveaxis(analysis.speeds.fastest, k, 0)[:: 2 * end - 1]
    if (by_depth[-1] >= 1.05 * by_depth[0]).any():
        runs = np.maximum(along - across, 0) * (by_depth[-1] >= 0.97 * by_depth.max(axis=0)).mean()
        along, across = np.append(along, runs), np.append(across, 0 * runs)
    return along, across
