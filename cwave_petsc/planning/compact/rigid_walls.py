"""What keeps the 4th order at a rigid wall where ρ or f slopes.

Mirroring the field takes ∂³u across the wall for zero, but it is ∂(ρu_tt − f). That leaves h/6 of
it on the wall's row, so ρ and f each get s_N⁻¹ of h/6 times their slope.
"""

import math
from collections.abc import Callable

import numpy as np

from ...problem.boxes import Box, extent
from ...problem.sides import RIGID
from ..mesh.domain import Domain

_RATIO = math.sqrt(24) - 5  # from node to node, in a column of s_N⁻¹
_DEPTH, _SLOPE_NODES = 16, 9


def _slope(values: np.ndarray) -> np.ndarray:
    """At the first node, by Newton's series. Its start bounds it, as a jump is no slope. One that
    is within the series' own error is that of an even function, which needs no correction."""
    terms = [(-1) ** (k + 1) / k * np.diff(values, k, axis=0)[0] for k in range(1, len(values))]
    slope, bound = sum(terms), 1.25 * np.abs(terms[0]) + 2.5 * np.abs(terms[1])
    is_real = np.abs(slope) > np.abs(terms[-1]) + np.abs(terms[-2])
    return np.clip(slope * is_real, -bound, bound)


def correct_at_rigid_walls(
    domain: Domain, fill: Callable[[Box, np.ndarray], None], box: Box, out: np.ndarray,
    is_positive: bool = False,
) -> None:  # fmt: skip
    """`out` holds the values on the box, and `fill` gives those on any other."""
    for axis, (cells, ends) in enumerate(zip(domain.mesh.cells, domain.problem.ends, strict=True)):
        for end in (0, 1):
            depths = np.abs(np.arange(box[axis].start, box[axis].stop) - end * cells)
            if ends[end] != RIGID or depths.min() >= _DEPTH:
                continue
            count = min(_SLOPE_NODES, cells + 1)
            along = slice(cells + 1 - count, cells + 1) if end else slice(0, count)
            planes = (*box[:axis], along, *box[axis + 1 :])
            fill(planes, values := np.empty(extent(planes)))
            inward = np.moveaxis(values, axis, 0)[:: 1 - 2 * end]
            slope = _slope(inward)
            if is_positive:
                most = inward[:3].min(axis=0)
                slope = slope.clip(-most, most)
            near = np.flatnonzero(depths < _DEPTH)
            shares = 2 / (10 + 2 * _RATIO) * _RATIO ** depths[near]
            np.moveaxis(out, axis, 0)[near] += np.multiply.outer(shares, slope)
