"""Grid stretching along the depth axis: cells grow where the wavelength does."""

import itertools
import math

import numpy as np

from ...problem.sides import RIGID, Ends
from ..medium.probing import SpeedMap
from .axis import Stretch

# The cell size goes as this power of the speed. It is under 1 as deep interfaces need nodes too.
_EXPONENT = 0.75
_MOST_SIZE, _MOST_GROWTH = 3.0, 1.06  # a cell's relative size, and its ratio to its neighbour's
_WIDTH = 3.0  # of each smooth step in the size, in cells
_LEAST_SAVING = 1.08  # the factor in the count of cells that makes stretching worthwhile


def plan_stretch(speeds: SpeedMap, spacing: float, ends: Ends) -> Stretch:
    """The stretch for cells of about `spacing` at the least speed, or none if it saves little."""
    edges, margin = speeds.edges[-1], round(3 * _WIDTH)
    slowest = speeds.slowest.reshape(-1, edges.size - 1).min(axis=0)
    fine = np.linspace(edges[0], edges[-1], math.ceil(np.ptp(edges) / spacing) + 1)
    if slowest.size == 1 or fine.size < 4 * margin:
        return Stretch()
    bins = np.searchsorted(edges[1:-1], fine)
    allowed = np.minimum((slowest / slowest.min()) ** _EXPONENT, _MOST_SIZE)
    sizes = np.array([allowed[a : b + 1].min() for a, b in itertools.pairwise(bins)])
    # The sizes are constant near the ends, where a wall mirrors them or a PML continues them.
    for end in (sizes, sizes[::-1]):
        reach = round(margin * end[: 3 * margin].min())
        end[:reach] = end[:reach].min()
    for ordered in (sizes, sizes[::-1]):
        slope = (_MOST_GROWTH - 1) * np.arange(ordered.size)
        ordered[:] = np.minimum.accumulate(ordered - slope) + slope
    xi = np.append(0, np.cumsum(1 / sizes))
    if xi[-1] * _LEAST_SAVING > sizes.size or xi[-1] < 3 * margin:
        return Stretch()
    centres = np.linspace(margin, xi[-1] - margin, min(round(xi[-1] / _WIDTH), 100))
    width = max(_WIDTH, centres[1] - centres[0])
    cells = np.searchsorted(xi, [0, *centres, xi[-1]]).clip(0, sizes.size - 1)
    levels = np.array([sizes[a : b + 1].min() for a, b in itertools.pairwise(cells)])
    # A rigid wall mirrors the slope of the sizes too, so there it must have died away entirely.
    before, after = (width * (5.5 if end == RIGID else 3) for end in ends)
    if before + after > xi[-1]:
        return Stretch()
    centres = centres.clip(before, xi[-1] - after)
    rises = np.diff(levels) / levels[0]
    return Stretch(tuple((centres / xi[-1]).tolist()), tuple(rises.tolist()), float(width / xi[-1]))
