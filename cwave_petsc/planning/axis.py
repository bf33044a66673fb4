"""An axis of the mesh that is computed on: evenly spaced in ξ, and perhaps stretched in x."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..problem.interpolation import kaiser_sinc
from ..problem.sides import BOTH_FIXED, FIXED, PERIODIC, RIGID, Ends, node_count
from .domain import Domain

_DEGREE = 16
WINDOW = 16  # the nodes along an axis that a point reads


@dataclass(frozen=True)
class Stretch:
    """The cells' relative size 1 + Σ_j rises[j]·Φ((η − centres[j])/width), for η from 0 to 1.

    Φ is the normal distribution, so that all derivatives are smooth and known.
    """

    centres: tuple[float, ...] = ()
    rises: tuple[float, ...] = ()
    width: float = 1.0

    def derivatives(self, eta: np.ndarray) -> np.ndarray:
        """The size's integral from 0, the size, and its first two derivatives."""
        if not self.rises:
            return np.array([eta, 1 + 0 * eta, 0 * eta, 0 * eta])
        from scipy.special import ndtr

        y = np.subtract.outer(np.append(eta, 0.0), self.centres) / self.width
        is_near, step, bell = np.abs(y) < 8.5, (y > 0).astype(float), np.zeros(y.shape)
        near = y[is_near]
        step[is_near], bell[is_near] = ndtr(near), np.exp(-near * near / 2) / math.sqrt(2 * math.pi)
        scales = np.array([[self.width], [1], [1 / self.width], [-1 / self.width**2]])
        sums = scales * [term @ self.rises for term in (y * step + bell, step, bell, y * bell)]
        return np.array([eta + sums[0, :-1] - sums[0, -1], 1 + sums[1, :-1], *sums[2:, :-1]])

    @functools.cached_property
    def mean(self) -> float:
        return float(self.derivatives(np.ones(1))[0, 0])


@dataclass(frozen=True)
class Axis:
    """`cells` cells span the problem's box, from ξ = 0. Beyond each end lie `layers` more; an end
    without any is a wall, or periodic. Nodes are numbered from the first of all.

    With x = φ(ξ) and u = √φ′·w, u_xx = φ′^(−3/2)·(w_ξξ + ½S·w), for φ's Schwarzian derivative S.
    """

    origin: float
    length: float
    cells: int
    layers: tuple[int, int] = (0, 0)
    stretch: Stretch = Stretch()
    ends: Ends = BOTH_FIXED
    undamped: tuple[int, int] = (0, 0)  # the first of each layer's cells

    @property
    def count(self) -> int:
        return node_count(self.cells, self.ends) + sum(self.layers)

    @property
    def parities(self) -> tuple[int, ...]:
        """Of the field across each end that is a wall, and 0 for any other."""
        signs = {FIXED: -1, RIGID: 1, PERIODIC: 0}
        return tuple(
            signs[end] * (not layer) for end, layer in zip(self.ends, self.layers, strict=True)
        )

    @property
    def spacing(self) -> float:
        """Where the relative size is 1."""
        return self.length / self.cells / self.stretch.mean

    def xi(self, nodes: slice) -> np.ndarray:
        return np.arange(nodes.start, nodes.stop, dtype=float) - self.layers[0]

    def depths(self, xi: np.ndarray) -> list[tuple[np.ndarray, int]]:
        """For each end: how far the nodes lie in the damped cells, and how many those are."""
        return [
            (depth - plain, cells - plain)
            for depth, cells, plain in zip(
                (-xi, xi - self.cells), self.layers, self.undamped, strict=True
            )
        ]

    def size(self, xi: np.ndarray) -> np.ndarray:
        return self.stretch.derivatives(xi / self.cells)[1]

    def half_schwarzian(self, xi: np.ndarray) -> np.ndarray:
        _, size, slope, bend = self.stretch.derivatives(xi / self.cells)
        return (bend / size - 1.5 * (slope / size) ** 2) / (2 * self.cells**2)

    def position(self, xi: np.ndarray) -> np.ndarray:
        integral = self.stretch.derivatives(xi / self.cells)[0]
        return self.origin + self.spacing * self.cells * integral

    def locate(self, x: np.ndarray) -> np.ndarray:
        """The ξ of positions in the problem's box."""
        return self._located(x)[0]

    def _located(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """And the sizes there. Interpolation leaves 1e-2 cell, and the inverse series far less."""
        integrals = (np.asarray(x, dtype=float) - self.origin) / (self.spacing * self.cells)
        if not self.stretch.rises:
            return self.cells * integrals.clip(0, 1), np.ones(integrals.shape)
        distinct, slots = np.unique(integrals, return_inverse=True)
        nodes = np.linspace(0, 1, self.cells + 1)
        eta = np.interp(distinct, self.stretch.derivatives(nodes)[0], nodes)
        integral, size, slope, bend = self.stretch.derivatives(eta)
        first, b, c = (distinct - integral) / size, slope / (2 * size), bend / (6 * size)
        change = first * (1 + first * (first * (2 * b * b - c) - b))
        size = size + change * (slope + change * bend / 2)
        return self.cells * (eta + change)[slots], size[slots]

    def windows(
        self, x: np.ndarray, shape: float, wraps: bool = True
    ) -> tuple[np.ndarray, np.ndarray]:
        """The nodes and the weights, as [position, WINDOW], that read u from w.

        They are `sinc_windows` of the given shape β, and mirrored in a wall. Unless it `wraps`,
        they reach past the ends of a periodic axis.
        """
        xi, sizes = self._located(x)
        nodes, weights = sinc_windows(xi, shape)
        weights *= np.sqrt(sizes)[:, None]
        if PERIODIC in self.ends:
            return nodes % self.cells if wraps else nodes, weights
        for wall, outward, parity in zip((0, self.cells), (-1, 1), self.parities, strict=True):
            if parity:
                beyond = outward * (nodes - wall)
                nodes = np.where(beyond > 0, 2 * wall - nodes, nodes)
                weights = -np.sign(beyond) * weights if parity < 0 else weights
        nodes += self.layers[0]
        return nodes.clip(0, self.count - 1), weights * ((nodes >= 0) & (nodes < self.count))


def plain_axes(domain: Domain) -> list[Axis]:
    """Those of a uniform mesh."""
    mesh = domain.problem.mesh
    return [
        Axis(
            mesh.origin[k],
            mesh.lengths[k],
            mesh.cells[k],
            (int(low), int(high)),
            ends=domain.problem.ends[k],
        )
        for k, (low, high) in enumerate(domain.layers)
    ]


def window_shape(accuracy: float) -> float:
    """The β whose ripple is a small share of the accuracy."""
    return 1.5 - math.log(accuracy)


@functools.cache
def window_errors(shape: float) -> Callable[[np.ndarray], np.ndarray]:
    """The mean square error with which a window reads a wave, as a function of θ."""
    thetas, places = np.linspace(0, np.pi, 129), (np.arange(8) + 0.5) / 8
    nodes, weights = sinc_windows(places, shape)
    waves = np.exp(1j * np.multiply.outer(thetas, nodes - places[:, None]))
    squares = np.mean(np.abs(np.sum(waves * weights, axis=2) - 1) ** 2, axis=1)
    return functools.partial(np.interp, xp=thetas, fp=squares)


def sinc_windows(xi: np.ndarray, shape: float) -> tuple[np.ndarray, np.ndarray]:
    """The whole numbers around each ξ, and their weights: a sinc under Kaiser's window."""
    below, offsets = np.floor(xi), np.arange(1 - WINDOW // 2, WINDOW // 2 + 1)
    basis = np.polynomial.chebyshev.chebvander(2 * (xi - below) - 1, _DEGREE)
    return below.astype(int)[:, None] + offsets, basis @ _window_series(shape)


@functools.cache
def _window_series(shape: float) -> np.ndarray:
    """The weights as polynomials in the place within a cell: as exact, and far quicker."""
    places = np.polynomial.chebyshev.chebpts1(_DEGREE + 1)
    apart = (places[:, None] + 1) / 2 - np.arange(1 - WINDOW // 2, WINDOW // 2 + 1)
    return np.polynomial.chebyshev.chebfit(places, kaiser_sinc(apart, shape), _DEGREE)
