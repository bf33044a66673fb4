"""The compact operators as stencils on any mesh: sums of tensor products of banded matrices."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...jit.native import In, Integer, Kernel, Out, Table, Triple
from ...jit.tracing import INTEGER, Array, Value, Variable, changed_when, span, vector_span, when
from ...parallel.grid import Grid, Halo, reading, triple, writing
from ...parallel.log import count_flops, logged
from ...parallel.runtime import PETSc
from ...problem.boxes import extent, relative
from ..kernels.tridiagonal import WIDTH
from ..schemes import formulas
from ..schemes.formulas import WIDEST_RADIUS, Formula

# The factor κ by which an implicit PML multiplies ∂ along an axis: half a node before each node,
# half a node after it, and at it. It is None on an axis that has no such layer.
Stretch = np.ndarray | None


class Stencil(NamedTuple):
    """The arguments of `apply_stencil` that depend on the grid alone.

    Row (2·radius + 1)·e + d of an axis's bands is the diagonal at the offset d − radius of its
    matrix M[e], for the nodes of the result. The operand fills a box of the shape `ghosted`, in
    which the result's nodes start at `corner`.
    """

    bands_z: Table
    bands_y: Table
    bands_x: Table
    ghosted: Triple
    corner: Triple
    scratch: Out


def scratch_size(row_length: int) -> int:
    return 2 * row_length + 5 * WIDTH


def _rows_around(
    stencil: Stencil, weights: Array, k: Value, j: Value, radius: int
) -> tuple[Value, Array, Array]:
    """The rows of the operand that enter the result's row (k, j): their count, where each begins,
    and its two factors, for M_x[0] and for M_x[1]."""
    bands, ghosted, corner = 2 * radius + 1, stencil.ghosted, stencil.corner
    count, starts = Variable(0), Array.on_stack(INTEGER, bands**2)
    factors = weights.scratch(bands**2, 2)
    for dz in span(0, bands):
        for dy in span(0, bands):
            z, y = corner[0] + k + dz - radius, corner[1] + j + dy - radius
            products = [
                (stencil.bands_z[bands * e_z + dz, k] * stencil.bands_y[bands * e_y + dy, j])
                for e_z, e_y in itertools.product(range(2), repeat=2)
            ]
            first, second = (
                sum(weights[2 * e + e_x] * product for e, product in enumerate(products))
                for e_x in range(2)
            )
            exists = (z >= 0) & (z < ghosted[0]) & (y >= 0) & (y < ghosted[1])
            with when(exists & ((first != 0) | (second != 0))):
                starts[count.value] = (z * ghosted[1] + y) * ghosted[2]
                factors[count.value, 0], factors[count.value, 1] = first, second
                count.value += 1
    return count.value, starts, factors


@Kernel
def apply_stencil(
    stencil: Stencil, weights: In, x: In, adds: Integer, out: Out, *, radius: int
) -> None:
    """out (+)= Σ_e weights[4e_z + 2e_y + e_x] · (M_z[e_z] ⊗ M_y[e_y] ⊗ M_x[e_x]) x."""
    nz, ny, nx = (bands.shape[1] for bands in stencil[:3])
    length, bands = stencil.ghosted[2], 2 * radius + 1
    # Each weighted sum of rows has zeros around it, which the bands read past a row's ends.
    sums = stencil.scratch.flat(WIDTH), stencil.scratch.flat(length + 3 * WIDTH)

    def along_x(at: Value, i: Value, count: Value | None) -> None:
        total = changed_when(adds != 0, out.zero(), lambda _: out.get(at + i, count))
        for d, e in itertools.product(range(bands), range(2)):
            near = sums[e].get(stencil.corner[2] + i + d - radius, count)
            total += stencil.bands_x[bands * e + d].get(i, count) * near
        out.put(at + i, total, count)

    for k in span(0, nz):
        for j in span(0, ny):
            rows, starts, factors = _rows_around(stencil, weights, k, j, radius)
            for i, count in vector_span(0, length, WIDTH):
                totals = Variable(x.zero()), Variable(x.zero())
                for n in span(0, rows):
                    values = x.get(starts[n] + i, count)
                    for e, total in enumerate(totals):
                        total.value += factors[n, e] * values
                for row, total in zip(sums, totals, strict=True):
                    row.put(i, total.value)
            for i, count in vector_span(0, nx, WIDTH):
                along_x((k * ny + j) * nx, i, count)


def grid_bands(
    grid: Grid, axis: int, formula: Formula, reads_boundary: bool = False, stretch: Stretch = None
) -> np.ndarray:
    """The bands of S and of D along a whole axis. A wide formula never reads the boundary."""
    ends = grid.ends[axis]
    if formula.is_wide:
        pair = formulas.wide_bands(grid.mesh.cells[axis], formula, ends)
        if stretch is not None:
            narrow = grid_bands(grid, axis, formulas.PAPER, stretch=stretch)[1]
            pair[1] = formulas.widened(narrow, formula, ends)
        return pair
    pair = formulas.axis_bands(grid.mesh.steps(axis), ends)
    if stretch is not None:
        pair[1] = formulas.stretched(pair[1], stretch)
    return pair if reads_boundary else formulas.without_boundary(pair, ends)


class Stencils:
    """Applies any operator of a scheme, given its weights. Its rows on the boundary are zero.

    With `bands`, it takes those along each whole axis, in place of `grid_bands`.
    """

    def __init__(
        self,
        grid: Grid,
        formula: Formula,
        stretch: Sequence[Stretch],
        reads_boundary: bool = False,
        transposed: bool = False,
        bands: Sequence[np.ndarray] = (),
    ) -> None:
        self._grid = grid
        self._radius = radius = WIDEST_RADIUS if formula.is_wide else 1
        self.halo = Halo(grid, radius) if formula.is_wide else None
        self.bands = []
        bands = bands or [
            grid_bands(grid, axis, formula, reads_boundary, along)
            for axis, along in enumerate(stretch)
        ]
        for pair, part in zip(bands, grid.box, strict=True):
            pair = formulas.transposed(pair) if transposed else pair
            self.bands.append(np.ascontiguousarray(pair[:, :, part]))
        span = 2 * radius + 1
        no_axis = np.eye(2 * span, 1, -radius)
        tables = [pair.reshape(2 * span, -1) for pair in self.bands] + [no_axis] * 2
        ghost_box = self.halo.box if self.halo else grid.ghost_box
        ghosted = triple(extent(ghost_box), 1)
        corner = triple(tuple(p.start for p in relative(grid.box, ghost_box)), 0)
        scratch = np.zeros(scratch_size(ghosted[2]))
        self._stencil = Stencil(tables[2], tables[1], tables[0], ghosted, corner, scratch)
        self._kernel = apply_stencil.variant(radius=radius)

    def apply(self, weights: np.ndarray, x: PETSc.Vec, out: PETSc.Vec, add: bool = False) -> None:
        padded = np.zeros(8)
        padded[: weights.size] = weights.ravel(order="F")
        with logged("WaveStencil"):
            values = self.halo.around(reading(x)) if self.halo else self._grid.with_ghosts(x)
            self._kernel(self._stencil, padded, values, add, writing(out))
            span = 2 * self._radius + 1
            count_flops(4 * (span ** (weights.ndim - 1) + span) * self._grid.size)

    def entries(self, weights: np.ndarray, offsets: tuple[int, ...]) -> np.ndarray:
        """The matrix entry that links each local node to its neighbour at the offsets."""
        for pair, offset in zip(self.bands, offsets, strict=True):
            weights = np.tensordot(weights, pair[:, offset + self._radius], axes=(0, 0))
        return weights.ravel(order="F")
