"""Where a shot can matter: what its waves have reached, and can still reach a receiver from."""

import math

import numpy as np

from ..kernels.loop import STEPS_PER_BOX
from ..planning.accuracy.analysis import ProblemAnalysis
from ..planning.explicit.active_region import region_around
from ..planning.explicit.discretization import Discretization
from ..planning.explicit.timeline import Timeline
from ..problem.shots import Shot

_TOP_COURANT = 0.65  # (cτk/2)² at the stencil's shortest good wave, times the dimension


def shot_boxes(
    shot: Shot,
    analysis: ProblemAnalysis,
    discretization: Discretization,
    timeline: Timeline,
    is_fixed: bool,
) -> tuple[np.ndarray, np.ndarray]:
    """The boxes of the steps, and the receivers that hear anything.

    A step is symmetric to the last digit only in a box that `is_fixed`.
    """
    step, axes = timeline.step, discretization.axes
    # Leapfrog's waves outrun the true ones, and a box that shrinks sheds the shortest.
    square = max(min(discretization.top_frequency * step / 2, 0.95) ** 2, _TOP_COURANT / len(axes))
    haste = 1 / math.sqrt(
        (1 - square) * (discretization.relaxation.least_mass if discretization.relaxation else 1)
    )
    times = haste * step * STEPS_PER_BOX * np.arange(1, timeline.box_count + 1)
    onset, sources = min(x.onset for x in analysis.excitations), [x.position for x in shot.sources]
    lit = region_around(np.array(sources), (onset, 1.02 * times[-1]), analysis, discretization).at(
        times
    )
    nodes = np.array(
        [x.locate(at) + x.pml_cells[0] for x, at in zip(axes, shot.receivers.T, strict=True)]
    ).T
    audible = np.flatnonzero(((nodes >= lit[-1, :, 0]) & (nodes <= lit[-1, :, 1])).all(axis=1))
    if not audible.size:
        return 0 * lit, audible
    heard = region_around(
        shot.receivers[audible], (0, 1.02 * times[-1]), analysis, discretization
    ).at(times)
    low = np.maximum(lit[:, :, 0], heard[::-1, :, 0])
    boxes = np.stack([low, np.minimum(lit[:, :, 1], heard[::-1, :, 1]).clip(low)], axis=2)
    if is_fixed:
        some = np.concatenate([boxes[(np.diff(boxes) > 0).all(axis=(1, 2))], lit[:1], heard[:1]])
        boxes[:, :, 0], boxes[:, :, 1] = some[:, :, 0].min(axis=0), some[:, :, 1].max(axis=0)
    return boxes.astype(np.int32), audible
