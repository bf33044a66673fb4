"""Compact formulas for −h²∂² along one axis, and the two banded matrices of each.

Every operator is made from these two: the average S and the difference D. The paper's formula has
order 4, with S = s_kN and D = −h²Λ_k/12 for the axis's mean step h; on a uniform axis, S + D = I.
The "wide" formulas, of orders 6 and 8 or with fitted weights, are not the paper's.

A matrix is held as three bands, [M[j, j−1], M[j, j], M[j, j+1]], over all nodes j, or as seven for
a wide formula. Its rows on Dirichlet ends are zero. At a rigid end it acts on the node's value
times √(its share of a cell), and so stays symmetric.
"""

import functools
import math
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
import scipy

from ...problem import sides
from ...problem.sides import BOTH_FIXED, FIXED, PERIODIC, RIGID, Ends, free_nodes, volume_shares

Step = TypeVar("Step", float, np.ndarray)
MOST_DENSE_NODES = 1500

WIDEST_RADIUS = 3
# Under this range a fit is lost in round-off, and over it B_h tends to a singular operator.
FIT_RANGE = (0.3, 3.0)
_FIT_POINTS, _FIT_ITERATIONS = 48, 30


@dataclass(frozen=True)
class Formula:
    """−h²∂² ≈ 12·S⁻¹D, with the symbol Σ_j w_j(2 − 2cos jθ)/j² / (1 + 2α cos θ).

    S = (α, 1, α)/(1 + 2α) is the average, and the difference D has one node of radius for each w_j.
    """

    order: int  # of a fitted formula, that of its form
    alpha: float
    weights: tuple[float, ...]
    fit: float | None = None  # the θ up to which it is fitted

    @property
    def radius(self) -> int:
        return len(self.weights)

    @property
    def is_wide(self) -> bool:
        """True if D reaches past a Dirichlet side, where it reads the field's odd reflection."""
        return self.radius > 1

    @property
    def suffix(self) -> str:
        """What the formula adds to a scheme's name."""
        if self.fit is not None:
            return f" (fitted to θ = {self.fit!r})"
        return f" (order {self.order})" if self.is_wide else ""

    def symbols(self, xi: np.ndarray) -> np.ndarray:
        """The eigenvalues of S and of D at ξ = sin²(θ/2)/3."""
        if not self.is_wide:
            return np.array([1 - xi, xi])
        total = 1 + 2 * self.alpha
        difference = _differences(12 * xi)[..., : self.radius] @ self.weights
        return np.array([1 - 12 * self.alpha / total * xi, difference / (12 * total)])

    def phase_error(self, theta: np.ndarray) -> np.ndarray:
        """The relative error of the speed of a wave with θ = kh along an axis."""
        average, difference = self.symbols(np.sin(theta / 2) ** 2 / 3)
        return np.sqrt(12 * difference / average) / theta - 1


PAPER = Formula(4, 1 / 10, (6 / 5,))
BY_ORDER = {
    4: PAPER,
    6: Formula(6, 2 / 11, (12 / 11, 3 / 11)),
    8: Formula(8, 9 / 38, (147 / 152, 51 / 95, -23 / 760)),
}


def _differences(y: np.ndarray) -> np.ndarray:
    """(2 − 2cos jθ)/j² for j = 1, 2, 3, along a last axis, from y = 2 − 2cos θ."""
    return np.stack([y, y * (1 - y / 4), y * (1 - y / 3) ** 2], axis=-1)


@functools.cache
def fitted(limit: float) -> Formula:
    """The order-8 form that minimises ∫(symbol/θ² − 1)²dθ over 0 < θ < limit.

    w_1 = 1 + 2α − w_2 − w_3 makes it exact at θ = 0. Gauss–Newton finds the others, from order 8's.
    """
    points, shares = np.polynomial.legendre.leggauss(_FIT_POINTS)
    theta, roots = limit * (points + 1) / 2, np.sqrt(shares)
    first, second, third = _differences(4 * np.sin(theta / 2) ** 2).T / theta**2
    alpha, (_, w2, w3) = BY_ORDER[8].alpha, BY_ORDER[8].weights
    for _ in range(_FIT_ITERATIONS):
        average = 1 + 2 * alpha * np.cos(theta)
        ratio = ((1 + 2 * alpha - w2 - w3) * first + w2 * second + w3 * third) / average
        slopes = np.array([2 * (first - ratio * np.cos(theta)), second - first, third - first])
        step = np.linalg.lstsq((slopes * roots / average).T, (1 - ratio) * roots, rcond=None)[0]
        # At α = 1/2 the average is singular, so no step goes over half of the way there.
        step *= min(1.0, (0.5 - alpha) / 2 / max(step[0], 1e-300))
        alpha, w2, w3 = map(float, step + np.array([alpha, w2, w3]))
    return Formula(8, alpha, (1 + 2 * alpha - w2 - w3, w2, w3), limit)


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
    """The bands of a wide formula's S and D, as [2, 7, nodes]. Past an end they read the field's
    reflection, and on a Dirichlet end they read nothing."""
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
    """The bands on the paper's space H_h, where no value on a Dirichlet end is read."""
    bands = bands.copy()
    bands[..., 0, 1] *= ends[0] != FIXED
    bands[..., 2, -2] *= ends[1] != FIXED
    return bands


def transposed(bands: np.ndarray) -> np.ndarray:
    offsets = np.arange(bands.shape[-2]) - bands.shape[-2] // 2
    return np.stack([np.roll(bands[..., offsets[-1] - d, :], -d, -1) for d in offsets], axis=-2)


def stretched(difference: np.ndarray, stretch: np.ndarray) -> np.ndarray:
    """The three bands of κ∂(κ∂) from those of ∂², for κ before, after and at each node."""
    lower, upper = difference[::2] * (stretch[:2] * stretch[2] - 1)
    return difference + np.array([lower, -lower - upper, upper])


def widened(bands: np.ndarray, formula: Formula, ends: Ends) -> np.ndarray:
    """M times three bands, for the M that turns the paper's D into a formula's own."""
    if not formula.is_wide:
        return bands
    y = 12 * without_boundary(axis_bands(np.ones(bands.shape[1] - 1), ends), ends)[1]
    powers = [np.pad(bands, [(WIDEST_RADIUS - 1,) * 2, (0, 0)])]
    for _ in range(2):
        terms = [y[d + 1] * np.roll(powers[-1], (d, -d), (0, 1)) for d in (-1, 0, 1)]
        powers.append(np.sum(terms, axis=0))
    series = np.array([[1, 0, 0], [1, -1 / 4, 0], [1, -2 / 3, 1 / 9]])  # of `_differences` over y
    factors = np.dot(formula.weights, series[: formula.radius]) / (1 + 2 * formula.alpha)
    return np.tensordot(factors, powers, axes=1)


@dataclass(frozen=True)
class AxisSpectrum:
    largest: float  # |λ|, or a bound of it if `imaginary` is None
    imaginary: float | None  # the largest |Im λ|/|λ|; None if the axis is too long to tell


def axis_spectrum(steps: np.ndarray) -> AxisSpectrum:
    """Solve De = λSe on a non-uniform axis with these cell sizes, where no symbol gives λ."""
    average, difference = axis_bands(steps)[:, :, 1:-1]
    margin = average[1] - np.abs(average[0]) - np.abs(average[2])
    bound = float((np.abs(difference).sum(axis=0) / margin).max())  # by diagonal dominance
    if ((difference - bound * average)[[0, 2]] < 0).all():
        return AxisSpectrum(_largest_real(average, difference, bound), 0.0)
    if steps.size > MOST_DENSE_NODES:
        return AxisSpectrum(bound, None)
    values = np.linalg.eigvals(np.linalg.solve(_dense(average), _dense(difference)))
    sizes = np.abs(values)
    imaginary = float((np.abs(values.imag) / sizes).max())
    return AxisSpectrum(float(sizes.max()), imaginary if imaginary > 1e-9 else 0.0)


def _largest_real(average: np.ndarray, difference: np.ndarray, bound: float) -> float:
    """The largest λ, by bisection. Up to the bound, λS − D is similar to a symmetric matrix, so
    every λ is real."""
    if average.shape[1] == 1:
        return float(difference[1, 0] / average[1, 0])
    low, high = 0.0, bound
    while high - low > 1e-14 * high:
        middle = (low + high) / 2
        lower, diagonal, upper = middle * average - difference
        is_indefinite = scipy.linalg.lapack.dpttrf(diagonal, np.sqrt(lower[1:] * upper[:-1]))[2]
        low, high = (middle, high) if is_indefinite else (low, middle)
    return high


def _dense(bands: np.ndarray) -> np.ndarray:
    return np.diag(bands[0, 1:], -1) + np.diag(bands[1]) + np.diag(bands[2, :-1], 1)
