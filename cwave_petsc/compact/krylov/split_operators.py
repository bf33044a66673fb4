"""The stiffness, the averaging and the mass of a problem as stencils, and their entries.

`compact.terms.medium` writes the equation for the scaled field w = s·u, with s = b·r, where b is
density^(−1/2) and r is the root of a node's share of a cell:

    B_h(ρw_tt) + (A_h − B_h q)w = B_h(f·r/b).

The operators here act on u itself, and each row is multiplied by s, which keeps their symmetry.
"""

from __future__ import annotations

import functools
import itertools
import operator
from typing import NamedTuple

import numpy as np
import scipy

from ...discretization.domain import Domain
from ...parallel.grid import Grid, Halo, reading, writing
from ...parallel.log import logged
from ...parallel.resources import check_nodes_fit
from ...parallel.runtime import MPI, PETSc
from ...problem.boxes import extent, relative
from ...problem.sides import FIXED
from ..operators.operators import System
from ..operators.stencils import Stencils, grid_bands
from ..schemes.formulas import WIDEST_RADIUS, Formula
from ..terms.medium import CompactMedium
from .assembly import BYTES_PER_ENTRY

_ROUND_OFF = 1e-13


class Combination(NamedTuple):
    """The matrix R(stiffness·A_h C + B_h·diag(averaged)) + diag(diagonal), on this rank's nodes.

    R and C are the diagonal matrices `SplitOperators.rows` and `columns`. Sums, multiples and
    shifts of such matrices have the same form. Their arrays are shared, and never written to.
    """

    stiffness: float
    averaged: np.ndarray
    diagonal: np.ndarray

    def times(self, factor: float) -> Combination:
        return Combination(factor * self.stiffness, factor * self.averaged, factor * self.diagonal)

    def plus(self, other: Combination) -> Combination:
        return Combination(*map(operator.add, self, other))


def _bands(grid: Grid, axis: int, formula: Formula) -> np.ndarray:
    """The bands of S and of D along an axis, with the columns of its Dirichlet ends.

    A wide D takes u(−x) for −u(x), which leaves out x²u″(0). The equation gives u″(0) = −f(0), so
    that term goes into the column of S, and a forcing that does not vanish there keeps order 4.
    """
    bands = grid_bands(grid, axis, formula, reads_boundary=True)
    for end, from_wall in zip(grid.ends[axis], (bands, bands[:, ::-1, ::-1]), strict=True):
        if end == FIXED and formula.is_wide:
            for row in range(1, min(formula.radius, grid.mesh.cells[axis])):
                beyond = enumerate(formula.weights[row:], row + 1)
                entry = formula.alpha * (row == 1) - sum(w * (1 - row / j) ** 2 for j, w in beyond)
                from_wall[0, WIDEST_RADIUS - row, row] = entry / (1 + 2 * formula.alpha)
    return bands


class SplitOperators:
    """What the matrices of one problem share. It is freed when its last holder releases it.

    A node is held if it is masked or on a Dirichlet side. Its row is the identity's in the
    stiffness, and zero in the other two.
    """

    def __init__(self, system: System, medium: CompactMedium, domain: Domain) -> None:
        self.grid = grid = Grid(system.grid.dm, system.grid.mesh, system.grid.ends)
        self.domain, self.scheme, self._holders = domain, system.scheme, 1
        self._work = grid.vector(), grid.vector()

        is_masked = np.zeros(grid.size, bool) if medium.scale is None else medium.scale == 0
        is_held = is_masked.copy()
        is_held[grid.boundary] = True
        self.free = np.flatnonzero(~is_held)
        self.free_count = grid.comm.allreduce(self.free.size)
        self.greatest_rho = grid.greatest(medium.rho[self.free].max(initial=0))

        scale = system.constant_field()
        self.rows = scale * ~is_held
        # Without g, the columns of the sides would add nothing but take away the symmetry.
        self.columns = self.rows if domain.problem.g is None else scale * ~is_masked
        potential, zero = 0.0 if medium.potential is None else medium.potential, np.zeros(grid.size)
        self.stiffness = Combination(1.0, -potential * self.columns, is_held.astype(float))
        self.averaging = Combination(0.0, grid.root_shares() / system.buoyancy, zero)
        self.mass = Combination(0.0, medium.rho * self.columns, zero)
        self.weights = medium.rho * self.rows**2 * system.volumes()  # of the modes' inner product

    def hold(self) -> None:
        self._holders += 1

    def release(self) -> None:
        self._holders -= 1
        if not self._holders:
            self.grid.destroy()

    def _make_stencils(self, transposed: bool) -> Stencils:
        grid, formula = self.grid, self.scheme.basis.formula
        bands = [_bands(grid, axis, formula) for axis in range(grid.mesh.dim)]
        return Stencils(grid, formula, (), transposed=transposed, bands=bands)

    @functools.cached_property
    def _stencils(self) -> Stencils:
        return self._make_stencils(transposed=False)

    @functools.cached_property
    def _transposed_stencils(self) -> Stencils:
        return self._make_stencils(transposed=True)

    def _apply_stencil(self, stencils: Stencils, weights: np.ndarray, x: np.ndarray) -> np.ndarray:
        """The product, which is valid until the next call."""
        given, image = self._work
        writing(given)[:] = x
        stencils.apply(weights, given, image)
        return reading(image)

    def apply(self, matrix: Combination, x: np.ndarray) -> np.ndarray:
        apply = functools.partial(self._apply_stencil, self._stencils)
        y = apply(self.scheme.average, matrix.averaged * x).copy()
        if matrix.stiffness:
            y += apply(matrix.stiffness * self.scheme.stiffness, self.columns * x)
        return self.rows * y + matrix.diagonal * x

    def apply_transpose(self, matrix: Combination, x: np.ndarray) -> np.ndarray:
        apply = functools.partial(self._apply_stencil, self._transposed_stencils)
        y = matrix.diagonal * x + matrix.averaged * apply(self.scheme.average, self.rows * x)
        if matrix.stiffness:
            y += self.columns * apply(matrix.stiffness * self.scheme.stiffness, self.rows * x)
        return y

    def _offsets(self) -> list[tuple[int, ...]]:
        radius = self.scheme.basis.formula.radius
        return list(itertools.product(range(-radius, radius + 1), repeat=self.grid.mesh.dim))

    def diagonal(self, matrix: Combination) -> np.ndarray:
        entries, total = self._stencils.entries, np.zeros(self.grid.size)
        for offsets in self._offsets():
            if not np.remainder(offsets, self.grid.sizes).any():  # a short periodic axis wraps
                total += entries(self.scheme.average, offsets) * matrix.averaged
                total += entries(self.scheme.stiffness, offsets) * matrix.stiffness * self.columns
        return self.rows * total + matrix.diagonal

    def is_symmetric(self, matrix: Combination, is_interior: bool) -> bool:
        """Whether the matrix, or its part on the free nodes, is symmetric. Collective."""
        grid, is_held = self.grid, self.rows == 0
        read = (matrix.averaged != 0) | (matrix.stiffness * self.columns != 0)
        if self.scheme.has_no_average:
            read = matrix.stiffness * self.columns != 0
        if not is_interior and grid.on_any_rank(bool(read[is_held].any())):
            return False
        ratios = matrix.averaged[self.free] / self.rows[self.free]
        most = grid.comm.allreduce(ratios.max(initial=-np.inf), op=MPI.MAX)
        least = grid.comm.allreduce(ratios.min(initial=np.inf), op=MPI.MIN)
        if not grid.mesh.is_uniform:
            return bool(matrix.stiffness == least == most == 0)
        return self.scheme.has_no_average or bool(most - least <= _ROUND_OFF * abs(most))

    def assemble(self, *matrices: Combination) -> list[PETSc.Mat]:
        """AIJ matrices that all have one pattern of entries, with a full diagonal. Collective."""
        grid, dim, radius = self.grid, self.grid.mesh.dim, self.scheme.basis.formula.radius
        row_length = 3**dim + 2 * (radius - 1) * dim * 3 ** (dim - 1)
        check_nodes_fit(grid.comm, grid.mesh.shape, BYTES_PER_ENTRY * row_length * len(matrices))
        halo, first = Halo(grid, radius), self._work[0].getOwnershipRange()[0]

        def around(values: np.ndarray) -> np.ndarray:
            return halo.around(values).copy()

        with logged("WaveAssemble"):
            rows, places, average, stiffness = self._links(halo)
            own, count = np.arange(grid.size), grid.comm.allreduce(grid.size)
            columns = around(first + own.astype(float))[places].astype(int)
            where = np.append(rows, own), np.append(columns, first + own)
            stiffness *= self.rows[rows] * around(self.columns)[places]
            made = []
            for matrix in matrices:
                values = average * (self.rows[rows] * around(matrix.averaged)[places])
                values = np.append(values + matrix.stiffness * stiffness, matrix.diagonal)
                part = scipy.sparse.csr_matrix((values, where), (grid.size, count))
                indices = (x.astype(PETSc.IntType) for x in (part.indptr, part.indices))
                sizes, csr = (grid.size, count), (*indices, part.data)
                made.append(PETSc.Mat().createAIJ((sizes, sizes), csr=csr, comm=grid.comm))
            return made

    def _links(self, halo: Halo) -> list[np.ndarray]:
        """For each entry of the free rows: its local row, its column's place in the halo's box, and
        its values in B_h and in A_h."""
        shape, own, found = extent(halo.box), relative(self.grid.box, halo.box), []
        numbers = np.arange(np.prod(shape)).reshape(shape, order="F")
        places, strides = numbers[own].ravel("F"), np.cumprod([1, *shape[:-1]])
        for offsets in self._offsets():
            average = self._stencils.entries(self.scheme.average, offsets)
            stiffness = self._stencils.entries(self.scheme.stiffness, offsets)
            rows = np.flatnonzero(((average != 0) | (stiffness != 0)) & (self.rows != 0))
            found.append((rows, places[rows] + strides @ offsets, average[rows], stiffness[rows]))
        return [np.concatenate(pieces) for pieces in zip(*found, strict=True)]
