"""An axis of the mesh that is computed on: evenly spaced in ξ, and perhaps stretched in x."""

import functools
import math
from dataclasses import dataclass

import numpy as np

from ...problem.sides import BOTH_FIXED, FIXED, PERIODIC, RIGID, Ends, node_count
from .domain import Domain
from .sinc import sinc_weights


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
    """`cells` cells span the problem's box, from ξ = 0. Beyond each end lie `pml_cells` more; an
    end without any is a wall, or periodic. Nodes are numbered from the first of all.

    With x = φ(ξ) and u = √φ′·w, u_xx = φ′^(−3/2)·(w_ξξ + ½S·w), for φ's Schwarzian derivative S.
    """

    origin: float
    length: float
    cells: int
    pml_cells: tuple[int, int] = (0, 0)
    stretch: Stretch = Stretch()
    ends: Ends = BOTH_FIXED
    undamped: tuple[int, int] = (0, 0)  # the first of each layer's cells

    @property
    def count(self) -> int:
        return node_count(self.cells, self.ends) + sum(self.pml_cells)

    @property
    def parities(self) -> tuple[int, ...]:
        """Of the field across each end that is a wall, and 0 for any other."""
        signs = {FIXED: -1, RIGID: 1, PERIODIC: 0}
        return tuple(
            signs[end] * (not layer) for end, layer in zip(self.ends, self.pml_cells, strict=True)
        )

    @property
    def spacing(self) -> float:
        """Where the relative size is 1."""
        return self.length / self.cells / self.stretch.mean

    def xi(self, nodes: slice) -> np.ndarray:
        return np.arange(nodes.start, nodes.stop, dtype=float) - self.pml_cells[0]

    def depths(self, xi: np.ndarray) -> list[tuple[np.ndarray, int]]:
        """For each end: how far the nodes lie in the damped cells, and how many those are."""
        return [
            (depth - plain, cells - plain)
            for depth, cells, plain in zip(
                (-xi, xi - self.cells), self.pml_cells, self.undamped, strict=True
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

        They are `sinc_weights` of the given shape β, and mirrored in a wall. Unless it `wraps`,
        they reach past the ends of a periodic axis.
        """
        xi, sizes = self._located(x)
        nodes, weights = sinc_weights(xi, shape)
        weights *= np.sqrt(sizes)[:, None]
        if PERIODIC in self.ends:
            return nodes % self.cells if wraps else nodes, weights
        for wall, outward, parity in zip((0, self.cells), (-1, 1), self.parities, strict=True):
            if parity:
                beyond = outward * (nodes - wall)
                nodes = np.where(beyond > 0, 2 * wall - nodes, nodes)
                weights = -np.sign(beyond) * weights if parity < 0 else weights
        nodes += self.pml_cells[0]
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
        for k, (low, high) in enumerate(domain.pml_cells)
    ]
