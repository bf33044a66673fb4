"""The thickness and the damping of the fast path's layers, side by side."""

import math

import numpy as np

from ...errors import InputError, warn
from ...problem.problem import absorbing_sides
from ...schemes.pml import reflection
from ..accuracy.analysis import ProblemAnalysis
from ..compact.pml import is_guided
from ..mesh.axis import Axis

_PML_SHARE = 0.1  # of the accuracy, for each layer
_THINNEST, _THICKEST = 8, 400


def plan_pml_side(
    analysis: ProblemAnalysis, k: int, end: int, axis: Axis, weights: np.ndarray
) -> tuple[int, float]:
    """The cells and the damping of one side's layer, for the most grazing wave that matters."""
    problem, speeds = analysis.problem, analysis.speeds
    if (k, end) not in absorbing_sides(problem):
        return 0, 0.0
    spacing = axis.spacing * axis.size(np.array([end * axis.cells]))[0]
    slowest, fastest = (
        problem.a[k] / spacing * value  # in cells for a unit of time
        for value in (speeds.slowest.take(-end, k).min(), speeds.fastest.take(-end, k).max())
    )
    starts = np.array([corner for one in analysis.excitations for corner in (one.low, one.high)])
    ends = (
        problem.receivers
        if len(problem.receivers)
        else np.array([x[[0, -1]] for x in problem.mesh.nodes]).T
    )
    ends = ends[:: len(ends) // 500 + 1]
    side, apart = problem.mesh.nodes[k][-end], (starts[:, None] - ends) / problem.a
    along = np.linalg.norm(np.delete(apart, k, axis=2), axis=2) * problem.a[k] / spacing
    along = np.minimum(along, fastest * problem.end_time)
    if is_guided(problem, k):
        along = np.full(along.shape, fastest * problem.end_time)
    across = (np.abs(starts[:, None, k] - side) + np.abs(ends[:, k] - side)) / spacing

    strength = analysis.strength(k)
    band, most_theta = analysis.bands[k].coarse(10), 2.2
    if strength < 0.5:  # then the echoes of even the shortest waves show
        band, most_theta = analysis.bands[k].tilted(1).coarse(20), 2.6
    # Rays turn at a side that is faster than all before it, and run along it.
    by_depth = np.moveaxis(speeds.fastest, k, 0)[:: 2 * end - 1]
    if (by_depth[-1] >= 1.05 * by_depth[0]).any():
        runs = np.maximum(along - across, 0) * (by_depth[-1] >= 0.97 * by_depth.max(axis=0)).mean()
        along, across = np.append(along, runs), np.append(across, 0 * runs)

    cells = problem.absorb_cells or _THINNEST
    if cells < _THINNEST:
        raise InputError(
            f"With -wave_accuracy, a layer of under {_THINNEST} cells would grow. Give more "
            "with -wave_absorb_cells, or leave that to us."
        )
    while True:
        cosine = float(np.min((across + 2 * cells) / np.hypot(along, across + 2 * cells)))
        cosine = min(cosine, 0.5 if problem.mesh.dim > 1 else 1.0)
        # Along a side, what arrives may be much weaker than what set out.
        tolerance = _PML_SHARE * analysis.accuracy * strength * min(1.0, 3 * cosine) ** 2
        total = fastest * math.log(2 / tolerance) / (2 * cosine)
        thetas = np.outer(
            [1 / slowest, 1 / fastest, cosine / slowest, cosine / fastest], band.omega
        )
        echoes = reflection(
            weights, cells, total, thetas.ravel().clip(0, most_theta), np.tile(band.omega, 4)
        )
        echo = math.sqrt((echoes.reshape(4, -1) ** 2 @ band.power).max())
        if echo <= tolerance:
            return cells, float(total)
        if problem.absorb_cells or cells > _THICKEST:
            if echo > analysis.accuracy:
                warn(
                    f"A layer of {cells} cells may send back {echo:.1g} of a wave, which is more "
                    "than the accuracy allows. Give more with -wave_absorb_cells, or leave that "
                    "to us."
                )
            return cells, float(total)
        cells += max(1, round(cells / 8), round(math.log(echo / tolerance)))
