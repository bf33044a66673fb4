"""The active region: the box that waves can have reached, outside which nothing is computed."""

import math
from dataclasses import dataclass

import numpy as np

from ..discretization.bands import corners
from ..explicit.discretization import Discretization
from ..explicit.kernels.loop import STEPS_PER_BOX
from ..problem.receivers import receiver_corners, receiver_points
from ..problem.shots import Shot, points_of
from ..problem.sides import PERIODIC
from .analysis import ProblemAnalysis
from .timeline import Timeline

MARGIN = 12  # cells: a source's interpolation weights, and the stencil's precursors
_STAGES = 128
_TOP_COURANT = 0.65  # (cτk/2)² at the stencil's shortest good wave, times the dimension
_X_PENALTY = 4  # a cut across the contiguous axis shortens every row and scatters its messages
_PML_COST = 0.6  # what a node costs more, for each axis along which it is in the PML


@dataclass(frozen=True)
class ActiveRegion:
    times: np.ndarray
    boxes: np.ndarray  # [time, axis, end]: the nodes from one end to before the other

    def at(self, times: np.ndarray) -> np.ndarray:
        return self.boxes[np.searchsorted(self.times, times).clip(0, self.times.size - 1)]


def plan_active_region(analysis: ProblemAnalysis, discretization: Discretization) -> ActiveRegion:
    span = min(one.onset for one in analysis.excitations), 1.25 * analysis.problem.end_time
    return region_around(corners(analysis.excitations), span, analysis, discretization)


def region_around(
    points: np.ndarray,
    span: tuple[float, float],
    analysis: ProblemAnalysis,
    discretization: Discretization,
) -> ActiveRegion:
    """The region of waves that leave the points in a span of time. Each face of the box moves at
    the greatest speed just ahead of it."""
    problem, speeds, dim = analysis.problem, analysis.speeds, len(discretization.axes)
    low, high = points.min(axis=0).tolist(), points.max(axis=0).tolist()
    for k in (k for k, ends in enumerate(problem.ends) if PERIODIC in ends):
        low[k], high[k] = problem.mesh.nodes[k][[0, -1]].tolist()
    times, interval = np.linspace(*span, _STAGES, retstep=True)
    stages = [(low, high)]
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
        stages.append((low, high))

    boxes, margin = np.empty((_STAGES, dim, 2), dtype=np.int64), MARGIN + discretization.line_cells
    for k, axis in enumerate(discretization.axes):
        nodes = axis.position(axis.xi(slice(0, axis.count)))
        ends = np.searchsorted(nodes, np.array(stages)[:, :, k])
        boxes[:, k] = (ends + np.array([-margin, margin + 1])).clip(0, axis.count)
    boxes[-1] = [(0, count) for count in discretization.shape]  # for any later time
    return ActiveRegion(times, boxes)


def box_times(
    discretization: Discretization, step: float, count: int, least_square: float = 0.0
) -> np.ndarray:
    """The times at which to read the region, for each of the kernel's boxes of steps.

    They run ahead of the clock, as leapfrog's waves outrun the true ones by 1/√(1 − (ωτ/2)²), and
    with attenuation so do the shortest waves.
    """
    square = max(min(discretization.top_frequency * step / 2, 0.95) ** 2, least_square)
    mass = discretization.relaxation.least_mass if discretization.relaxation else 1
    return 1 / math.sqrt((1 - square) * mass) * step * STEPS_PER_BOX * np.arange(1, count + 1)


def meeting_boxes(
    shot: Shot, analysis: ProblemAnalysis, discretization: Discretization, times: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For equally spaced times, the boxes that a shot's waves have reached and from which they can
    still reach a receiver; and the numbers of the receivers that they reach."""

    def around(points: np.ndarray) -> np.ndarray:
        return region_around(points, (0, 1.02 * times[-1]), analysis, discretization).at(times)

    # From the start, as a shot may be given other wavelets than the planned ones.
    axes, reached = discretization.axes, around(np.vstack([x.outline for x in shot.sources]))
    lowest, highest = (
        np.array([x.locate(at) + x.pml_cells[0] for x, at in zip(axes, ends.T, strict=True)]).T
        for ends in receiver_corners(shot.receivers)
    )
    is_reached = (highest >= reached[-1, :, 0]) & (lowest <= reached[-1, :, 1])
    if not (live := np.flatnonzero(is_reached.all(axis=1))).size:
        return 0 * reached, live
    heard = around(receiver_points(shot.receivers[live]))
    low = np.maximum(reached[:, :, 0], heard[::-1, :, 0])
    high = np.minimum(reached[:, :, 1], heard[::-1, :, 1]).clip(low)
    return np.stack([low, high], axis=2), live


def shot_boxes(
    shot: Shot,
    analysis: ProblemAnalysis,
    discretization: Discretization,
    timeline: Timeline,
    is_fixed: bool,
) -> tuple[np.ndarray, np.ndarray]:
    """The `meeting_boxes` at the kernel's times. With `is_fixed`, one box holds them all, as only
    then is a step symmetric to the last digit."""
    axes = discretization.axes
    # A box that shrinks sheds the shortest waves, whose speed must then count too.
    times = box_times(discretization, timeline.step, timeline.box_count, _TOP_COURANT / len(axes))
    boxes, live = meeting_boxes(shot, analysis, discretization, times)
    if is_fixed and live.size:
        points = points_of(Shot(shot.sources, shot.receivers[live]))
        around = region_around(points, (0, times[0]), analysis, discretization).boxes[:1]
        some = np.vstack([boxes[(np.diff(boxes) > 0).all(axis=(1, 2))], around])
        boxes[:, :, 0], boxes[:, :, 1] = some[:, :, 0].min(axis=0), some[:, :, 1].max(axis=0)
    return boxes.astype(np.int32), live


def _prime_factors(number: int) -> list[int]:
    factor = next((k for k in range(2, math.isqrt(number) + 1) if number % k == 0), number)
    return [*_prime_factors(number // factor), factor] if number > 1 else []


def share_nodes(
    discretization: Discretization, region: ActiveRegion, end_time: float, ranks: int
) -> list[list[int]]:
    """For each axis, the node counts of the ranks' parts, chosen to balance the active region's
    work. Ranks for which the mesh is too small get none."""
    shape, least = discretization.shape, discretization.radius + 1
    parts = [1] * len(shape)
    for factor in _prime_factors(ranks):
        fitting = [k for k, n in enumerate(shape) if n >= least * parts[k] * factor]
        if fitting:
            longest = max(fitting, key=lambda k: shape[k] / parts[k] / (1 if k else _X_PENALTY))
            parts[longest] *= factor
    boxes, counts = region.at(np.linspace(0, end_time, 64)), []
    sizes = boxes[:, :, 1] - boxes[:, :, 0]
    for k, (axis, count) in enumerate(zip(discretization.axes, parts, strict=True)):
        nodes, xi = np.arange(axis.count), axis.xi(slice(0, axis.count))
        is_reached = (boxes[:, k, :1] <= nodes) & (nodes < boxes[:, k, 1:])
        work = np.cumsum(is_reached * (1 + _PML_COST * ((xi < 0) | (xi > axis.cells))), axis=1)
        # Ranks wait for each other at every step, so the best cut is the median of each time's.
        fair = [np.searchsorted(row, row[-1] * np.arange(1, count) / count) + 1 for row in work]
        weights = np.ceil(16 * sizes.prod(axis=1) / sizes[-1].prod()).astype(int)
        cuts = np.median(np.repeat(fair, weights, axis=0), axis=0).astype(int)
        spare = (cuts - least * np.arange(1, count)).clip(0, axis.count - least * count)
        cuts = np.maximum.accumulate(spare) + least * np.arange(1, count)
        counts.append(np.diff([0, *cuts, axis.count]).tolist())
    return counts
