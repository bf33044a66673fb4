"""The explicit path's subdomains, with equal work rather than equal nodes."""

import math

import numpy as np

from .active_region import ActiveRegion
from .discretization import Discretization

_X_PENALTY = 4  # a cut across the contiguous axis shortens every row and scatters its messages
_PML_COST = 0.6  # what a node costs more, for each axis along which it is in the PML


def _prime_factors(number: int) -> list[int]:
    factor = next((k for k in range(2, math.isqrt(number) + 1) if number % k == 0), number)
    return [*_prime_factors(number // factor), factor] if number > 1 else []


def share_nodes(
    discretization: Discretization, region: ActiveRegion, end_time: float, ranks: int
) -> list[list[int]]:
    """The nodes of each part along each axis. Ranks for which the mesh is too small get none."""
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
