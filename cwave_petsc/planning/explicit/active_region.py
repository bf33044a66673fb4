"""The box that waves can have reached, outside which nothing need be computed."""

from dataclasses import dataclass

import numpy as np

from ...problem.sides import PERIODIC
from ..accuracy.analysis import ProblemAnalysis
from .discretization import Discretization

MARGIN = 12  # cells: a source's window, and the stencil's forerunners
_STAGES = 128


@dataclass(frozen=True)
class ActiveRegion:
    times: np.ndarray
    boxes: np.ndarray  # [time, axis, end]: the nodes from one end to before the other

    def at(self, times: np.ndarray) -> np.ndarray:
        return self.boxes[np.searchsorted(self.times, times).clip(0, self.times.size - 1)]


def plan_active_region(analysis: ProblemAnalysis, discretization: Discretization) -> ActiveRegion:
    corners = np.array([corner for one in analysis.excitations for corner in (one.low, one.high)])
    onset = min(one.onset for one in analysis.excitations)
    return region_around(
        corners, (onset, 1.25 * analysis.problem.end_time), analysis, discretization
    )


def region_around(
    points: np.ndarray,
    span: tuple[float, float],
    analysis: ProblemAnalysis,
    discretization: Discretization,
) -> ActiveRegion:
    """In a span of time. Each face of the box moves at the greatest speed just ahead of it."""
    problem, speeds, dim = analysis.problem, analysis.speeds, len(discretization.axes)
    low, high = points.min(axis=0).tolist(), points.max(axis=0).tolist()
    for k in (k for k, ends in enumerate(problem.ends) if PERIODIC in ends):
        low[k], high[k] = problem.mesh.nodes[k][[0, -1]].tolist()
    times, interval = np.linspace(*span, _STAGES, retstep=True)
    corners = [(low, high)]
    farthest = [a * speeds.range[1] * interval for a in problem.a]
    for _ in times[1:]:
        outer = np.subtract(low, farthest).tolist(), np.add(high, farthest).tolist()
        around, inside = speeds.bins(*outer), speeds.bins(low, high)
        low, high = list(low), list(high)
        for k in range(dim):
            before = slice(around[k].start, inside[k].start + 1)
            after = slice(inside[k].stop - 1, around[k].stop)
            for corner, sign, ahead in ((low, -1, before), (high, 1, after)):
                speed = speeds.fastest[(*around[:k], ahead, *around[k + 1 :])].max()
                corner[k] += sign * problem.a[k] * speed * interval
        corners.append((low, high))

    boxes = np.empty((_STAGES, dim, 2), dtype=np.int64)
    for k, axis in enumerate(discretization.axes):
        nodes = axis.position(axis.xi(slice(0, axis.count)))
        ends = np.searchsorted(nodes, np.array(corners)[:, :, k])
        boxes[:, k] = (ends + np.array([-MARGIN, MARGIN + 1])).clip(0, axis.count)
    boxes[-1] = [(0, count) for count in discretization.shape]  # for any later time
    return ActiveRegion(times, boxes)
