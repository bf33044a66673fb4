"""The standard 2nd-order operator K ≈ −Σa_k²∂_k², as a sum over the edges of the mesh.

K ≤ L ≤ 1.5·K for the paper's L = B_h⁻¹A_h. So K can stand for L in a preconditioner, and unlike L,
it can be kept on some edges and dropped on the others. An edge is stiff if the CFL number across it
is large: where the medium is fast, or the cells are thin.
"""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ...parallel.grid import Halo
from ...problem.boxes import extent, relative
from ..operators.operators import System
from ..operators.stencils import grid_bands
from ..schemes.formulas import PAPER
from .assembly import Rows

_PAPER_RATIO = 1.5  # the greatest eigenvalue of s_kN⁻¹


class Region(NamedTuple):
    """The nodes that have a stiff edge, in figures that tell what it costs to solve on them."""

    nodes: float
    separator: float  # the stiff edges that a plane must cut to halve the region
    condition: float  # a bound for the whole system, if it is solved exactly on the region


def _along(values: np.ndarray, axis: int, part: slice) -> np.ndarray:
    return values[(slice(None),) * axis + (part,)]


class SecondOrder:
    """K on the edges that touch this rank's nodes. All methods are collective.

    `shift` is the factor on L in the system. An edge's stiffness is its share of the greatest
    eigenvalue of shift·ρ⁻¹L, which for the paper's scheme is 6σ·(its CFL number)².
    """

    def __init__(self, system: System, shift: float) -> None:
        self._system, self._grid, grid = system, system.grid, system.grid
        self._halo, scheme = Halo(grid, 1), system.scheme
        self._mass, self.shift, self.ratio = system.mass(), shift, _PAPER_RATIO
        if grid.mesh.is_uniform:
            self.ratio = max(3 * scheme.largest_ratio(0, 1) / sum(scheme.basis.scales), self.ratio)
        self._is_free = np.zeros(grid.shape, bool, order="F")
        self._is_free[relative(grid.interior, grid.box)] = True
        self._constant = self._padded(system.constant_field())
        # Dirichlet nodes have no equation, so their own ρ makes no edge stiff.
        mass = self._padded(np.where(self._is_free.ravel("F"), self._mass, np.inf))
        self._stiffness = []
        for axis in range(grid.mesh.dim):
            (forward, backward), growth = self._weights(axis), self._growth(axis)
            before, after = self._ends(mass, axis)
            rates = np.maximum(forward * growth / before, backward / growth / after)
            self._stiffness.append(4 * self.ratio * shift * rates)

    def _padded(self, values: np.ndarray) -> np.ndarray:
        """Local values with a halo of one node, which past the mesh repeats the last."""
        box, own = self._halo.box, self._grid.box
        around = self._halo.around(values).reshape(extent(box), order="F")
        widths = [
            (b.start - p.start + 1, p.stop - b.stop + 1) for p, b in zip(own, box, strict=True)
        ]
        return np.pad(around, widths, "edge")

    @staticmethod
    def _ends(padded: np.ndarray, axis: int) -> tuple[np.ndarray, np.ndarray]:
        """The values at the first and at the second node of each edge along an axis."""
        lines = padded[
            tuple(slice(None) if k == axis else slice(1, -1) for k in range(padded.ndim))
        ]
        return _along(lines, axis, slice(-1)), _along(lines, axis, slice(1, None))

    def _weights(self, axis: int) -> np.ndarray:
        """For each edge along an axis, −K's entry from its first node to its second, and back."""
        grid, system = self._grid, self._system
        bands = grid_bands(grid, axis, PAPER, True, system.operators.stretch[axis])[1]
        bands = np.pad(bands, [(0, 0), (1, 1)], "wrap" if grid.is_periodic[axis] else "constant")
        lower, _, upper = bands[:, grid.box[axis].start : grid.box[axis].stop + 2]
        shape = [-1 if k == axis else 1 for k in range(grid.mesh.dim)]
        return -system.scheme.basis.scales[axis] * np.reshape([upper[:-1], lower[1:]], (2, *shape))

    def _growth(self, axis: int) -> np.ndarray:
        """The factor by which a constant u, in the scaled field, grows along each edge."""
        before, after = self._ends(self._constant, axis)
        return after / before

    def _touched(self, edges: list[np.ndarray]) -> np.ndarray:
        sides = slice(-1), slice(1, None)
        ends = (_along(some, axis, side) for axis, some in enumerate(edges) for side in sides)
        return functools.reduce(np.logical_or, ends) & self._is_free

    def _over(self, threshold: ArrayLike) -> list[np.ndarray]:
        bounds = np.broadcast_to(threshold, len(self._stiffness))
        return [stiffness > bound for stiffness, bound in zip(self._stiffness, bounds, strict=True)]

    def least_stiffness(self, rho: float) -> float:
        """The sum over the axes of the stiffness in the coarsest cell, if it had this ρ."""
        rates = sum(sizes.max() ** -2 for sizes in self._system.cell_sizes())
        return 4 * self.ratio * self.shift * float(rates) / rho

    def region(self, threshold: ArrayLike) -> Region:
        """The region of the edges whose stiffness is over the threshold, or over their axis's."""
        grid, cuts, condition = self._grid, [], 1.0
        edges = self._over(threshold)
        for axis, (is_stiff, stiffness) in enumerate(zip(edges, self._stiffness, strict=True)):
            across = tuple(k for k in range(grid.mesh.dim) if k != axis)
            cut = np.zeros(grid.sizes[axis])
            cut[grid.box[axis]] = np.count_nonzero(is_stiff, axis=across)[1:]
            cuts.append(grid.comm.allreduce(cut).max())
            condition += grid.greatest(np.where(is_stiff, 0, stiffness).max())
        # Where the edges along an axis are not stiff, the region falls apart into layers or lines.
        pieces = np.prod([n for n, cut in zip(grid.sizes, cuts, strict=True) if not cut])
        separator = min((cut for cut in cuts if cut), default=0) / pieces
        (nodes,) = grid.add_up(float(np.count_nonzero(self._touched(edges))))
        return Region(nodes, float(separator), max(condition, self.ratio))

    def rows(
        self, threshold: ArrayLike | None, is_excess: bool = False
    ) -> tuple[np.ndarray | slice, Rows]:
        """The local nodes of a region, and its rows of ρ and of K on its stiff edges.

        Without a threshold, that is all of K on all nodes, with ρ alone on the boundary. If
        `is_excess`, an edge has only the share of K by which it is over the threshold.
        """
        grid = self._grid
        bounds = np.broadcast_to(0.0 if threshold is None else threshold, grid.mesh.dim)
        edges = self._over(bounds)
        nodes = (
            slice(None) if threshold is None else np.flatnonzero(self._touched(edges).ravel("F"))
        )
        mass, is_free = self._mass[nodes], self._is_free.ravel("F")
        own = (grid.comm.exscan(mass.size) or 0) + np.arange(mass.size)
        numbers = np.full(grid.size, -1.0)
        numbers[nodes] = np.where(is_free[nodes], own, -1)
        numbers = self._padded(numbers)
        columns, entries = [own], [np.zeros(mass.size)]
        for axis, share in enumerate(edges):
            if is_excess:
                share = 1 - bounds[axis] / np.maximum(self._stiffness[axis], bounds[axis])
            (forward, backward), growth = self._weights(axis), self._growth(axis)
            before, after = self._ends(numbers, axis)
            for side, weight, factor, neighbours in (
                (slice(1, None), forward, growth, after),
                (slice(-1), backward, 1 / growth, before),
            ):
                at_nodes = [_along(x, axis, side) for x in (weight * share, factor, neighbours)]
                weight, factor, neighbours = (x.ravel("F")[nodes] for x in at_nodes)
                weight = weight * is_free[nodes]
                entries[0] += weight * factor
                columns.append(np.where(weight != 0, neighbours, -1).astype(own.dtype))
                entries.append(-weight)
        masses = np.zeros((mass.size, len(columns)))
        masses[:, 0] = mass
        return nodes, Rows(np.stack(columns, axis=1), masses, np.stack(entries, axis=1))
