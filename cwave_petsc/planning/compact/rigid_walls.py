"""The correction that keeps 4th order at a rigid (Neumann) wall where ρ or f has a normal slope.

Mirroring the field assumes that the normal derivative ∂³u is zero, but it is ∂(ρu_tt − f). That
leaves h/6 times it in the wall's row. So ρ and f each get s_N⁻¹ applied to h/6 times their slope,
where s_N is the Numerov average (1, 10, 1)/12.
"""

import math
from collections.abc import Callable

import numpy as np

from ...problem.boxes import Box, extent
from ...problem.sides import RIGID
from ..mesh.domain import Domain

_RATIO = math.sqrt(24) - 5  # between neighbouring entries in a column of s_N⁻¹
_DEPTH, _SLOPE_NODES = 16, 9  # the nodes that are corrected, and those that give the slope


def _slope(values: np.ndarray) -> np.ndarray:
    """The slope per cell at the first node, by Newton's forward differences. The first two terms
    limit it, so that a jump is not taken for a slope. A slope within the series' own error is set
    to zero, since an even function needs no correction."""
    terms = [(-1) ** (k + 1) / k * np.diff(values, k, axis=0)[0] for k in range(1, len(values))]
    slope, bound = sum(terms), 1.25 * np.abs(terms[0]) + 2.5 * np.abs(terms[1])
    is_real = np.abs(slope) > np.abs(terms[-1]) + np.abs(terms[-2])
    return np.clip(slope * is_real, -bound, bound)


def correct_at_rigid_walls(
    domain: Domain, fill: Callable[[Box, np.ndarray], None], box: Box, out: np.ndarray,
    is_positive: bool = False,
) -> None:  # fmt: skip
    """Correct in place `out`, a field's values on `box`. `fill` samples the field on any box."""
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
