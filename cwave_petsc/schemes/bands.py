"""The two tridiagonal matrices along an axis from which every compact operator is made.

They are the average S = s_kN and the difference D = −h²Λ_k/12, where h is the axis's mean step; on
a uniform axis, S + D = I. A matrix is held as three bands, [M[j, j−1], M[j, j], M[j, j+1]], over
all nodes j, or as seven for a wide formula. Its rows on Dirichlet ends are zero. At a rigid end it
acts on the node's value times √(its share of a cell), and so stays symmetric.
"""

import math
from typing import TypeVar

import numpy as np

from ..problem import sides
from ..problem.sides import BOTH_FIXED, FIXED, PERIODIC, RIGID, Ends, free_nodes, volume_shares
from .formulas import WIDEST_RADIUS, Formula

Step = TypeVar("Step", float, np.ndarray)


def numerov_weights(before: Step, after: Step) -> tuple[Step, Step, Step]:
    """(α, 10γ, β)/12 of section 5, at a node between two steps: (1, 10, 1)/12 if they are equal."""
    mean = (before + after) / 2
    alpha = 2 - after * after / (before * mean)
    beta = 2 - before * before / (after * mean)
    return alpha / 12, (12 - alpha - beta) / 12, beta / 12


def axis_bands(steps: np.ndarray, ends: Ends = BOTH_FIXED) -> np.ndarray:
    """The bands of S and of D, as an array [2, 3, nodes]."""
    unit = steps[0] if np.ptp(steps) == 0 else steps.mean()
    before, after = steps[:-1] / unit, steps[1:] / unit
    lower, upper = -1 / (6 * before * (before + after)), -1 / (6 * after * (before + after))
    interior = np.array([numerov_weights(before, after), (lower, -lower - upper, upper)])
    if PERIODIC in ends:
        return np.pad(interior, [(0, 0), (0, 0), (1, 0)], "edge")
    bands = np.pad(interior, [(0, 0), (0, 0), (1, 1)])
    for end, from_wall in zip(ends, (bands, bands[:, ::-1, ::-1]), strict=True):
        if end == RIGID:
            from_wall[:, 0, 1] *= math.sqrt(2)
            from_wall[:, 1:, 0] = from_wall[:, 1::-1, 1]
    return bands


def wide_bands(cells: int, formula: Formula, ends: Ends = BOTH_FIXED) -> np.ndarray:
    """The bands of S and of D on H_h, as [2, 7, nodes], with the reflections folded in."""
    centre, total = WIDEST_RADIUS, 1 + 2 * formula.alpha
    stencils = np.zeros((2, 2 * centre + 1))
    stencils[0, centre - 1 : centre + 2] = formula.alpha, 1, formula.alpha
    for j, weight in enumerate(formula.weights, 1):
        stencils[1, [centre - j, centre, centre + j]] += (
            np.array([-1, 2, -1]) * weight / (12 * j * j)
        )
    if PERIODIC in ends:
        return np.repeat(stencils[:, :, None] / total, cells, axis=2)
    free = free_nodes(cells, ends)
    bands, rows = np.zeros((*stencils.shape, cells + 1)), np.arange(free.start, free.stop)
    for offset, entries in enumerate(stencils.T / total, -centre):
        columns, signs = sides.fold(rows + offset, cells, ends)
        signs *= (columns >= free.start) & (columns < free.stop)
        signs *= np.sqrt(volume_shares(rows, cells, ends) / volume_shares(columns, cells, ends))
        bands[:, centre + columns - rows, rows] += np.outer(entries, signs)
    return bands


def without_boundary(bands: np.ndarray, ends: Ends = BOTH_FIXED) -> np.ndarray:
    """The operator on H_h, which reads no value on a Dirichlet end."""
    bands = bands.copy()
    bands[..., 0, 1] *= ends[0] != FIXED
    bands[..., 2, -2] *= ends[1] != FIXED
    return bands


def transposed(bands: np.ndarray) -> np.ndarray:
    flipped = bands.copy()
    flipped[..., 0, :] = np.roll(bands[..., 2, :], 1, axis=-1)
    flipped[..., 2, :] = np.roll(bands[..., 0, :], -1, axis=-1)
    return flipped
