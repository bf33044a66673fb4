"""B_h⁻¹ and B_h⁻¹A_h of the product scheme, by tridiagonal solves along the lines of the mesh."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ...parallel.grid import Grid, aligned_zeros, writing
from ...parallel.log import count_flops, logged
from ...parallel.runtime import PETSc
from ...problem.boxes import relative
from ..kernels import sweep, tridiagonal
from ..kernels.tridiagonal import WIDTH, Line
from ..kernels.updates import MODES
from ..schemes import formulas
from ..schemes.formulas import Formula
from .interface_sums import Piece, SplitLines, cut_line, exchange, line_table
from .stencils import Stretch, grid_bands

# A longer strip repeats less of the look-ahead, and a shorter one stays in the cache.
_STRIP = {1: 8, 2: 16, 3: 32}  # slabs, by the dimension
_WIDEST_PANEL = 1200


def _aligned_copy(values: np.ndarray) -> np.ndarray:
    copy = aligned_zeros(values.size)
    copy[:] = values
    return copy


def _row_scratch(length: int) -> np.ndarray:
    return aligned_zeros((length + WIDTH) * WIDTH)


def _average_bands(grid: Grid, axis: int, formula: Formula) -> np.ndarray:
    """The three bands of the average S."""
    average = grid_bands(grid, axis, formula)[0]
    return average[len(average) // 2 - 1 :][:3]


def _identity_bands(grid: Grid, axis: int) -> np.ndarray:
    bands = np.zeros((3, grid.sizes[axis]))
    bands[1, grid.free[axis]] = 1
    return bands


class LineInverse:
    """s̄_N⁻¹ = Π_k s_kN⁻¹, one axis after another."""

    description = "line solves"

    def __init__(self, grid: Grid, formula: Formula, transposed: bool = False) -> None:
        self._axes = []
        for axis in range(grid.mesh.dim):
            average = _average_bands(grid, axis, formula)
            average = formulas.transposed(average) if transposed else average
            self._axes.append(SplitLines(grid, axis, average, _identity_bands(grid, axis)))
        rows = [lines.shape[1] for lines in self._axes if lines.shape[2] == 1]
        self._scratch = _row_scratch(max(rows))

    def solve(self, vector: PETSc.Vec) -> None:
        """vector ← B_h⁻¹·vector at the interior nodes, and zero on the boundary."""
        values = writing(vector)
        for lines in self._axes:
            with logged("WaveCarries"):
                exchange([lines], values)
            with logged("WaveLineSolve"):
                tridiagonal.solve_in_place(lines.line, values, lines.shape, self._scratch)
                count_flops(5 * values.size)


class _Panel:
    """A range of a rank's columns in 2D, narrow enough for a strip of it to stay in the cache.

    Interface sums join it to its neighbours in the same rank, as they join ranks.
    """

    def __init__(self, start: int, piece: Piece, along_x: SplitLines, along_y: SplitLines) -> None:
        self.columns = slice(start, start + piece.s.shape[1])
        self.table = line_table(piece.s, piece.t)
        self.sums_x = np.zeros_like(along_x.sums)
        self.sums_y = np.zeros(len(piece.sums) * piece.s.shape[1])
        self._cuts, self._along_x, self._along_y = piece.sums, along_x, along_y

    def fill_sums(self, x: np.ndarray) -> None:
        planes = len(self._cuts), -1
        of_rank = self._along_x.sums.reshape(planes)
        for cut, plane, outer in zip(self._cuts, self.sums_x.reshape(planes), of_rank, strict=True):
            if cut.weights.size:
                tridiagonal.combine_planes(x, self._along_x.shape, cut.first, cut.weights, plane)
            else:
                plane[:] = outer
        self.sums_y.reshape(planes)[:] = self._along_y.sums.reshape(planes)[:, self.columns]


class LineLaplacian:
    """L = s̄_N⁻¹Ā_N = Σ_k s_kN⁻¹(−a_k²Λ_k), fused with the update that uses it."""

    @classmethod
    def of_scheme(
        cls, grid: Grid, scales: list[float], formula: Formula, stretch: Sequence[Stretch]
    ) -> LineLaplacian:
        pairs = (grid_bands(grid, k, formula, stretch=along) for k, along in enumerate(stretch))
        return cls(grid, formula, [s * pair[1] for s, pair in zip(scales, pairs, strict=True)])

    @classmethod
    def from_plain_differences(cls, grid: Grid, axis: int, formula: Formula) -> LineLaplacian:
        """The operator that turns plain second differences along an axis into the formula's."""
        factor = formulas.widened(_identity_bands(grid, axis), formula, grid.ends[axis])
        bands = [np.zeros((len(factor), count)) for count in grid.sizes]
        bands[axis] = factor
        return cls(grid, formula, bands)

    def __init__(self, grid: Grid, formula: Formula, differences: Sequence[np.ndarray]) -> None:
        """`differences` has the bands of the matrix that s_kN⁻¹ multiplies, for each axis."""
        self._axes = [
            SplitLines(grid, axis, _average_bands(grid, axis, formula), difference)
            for axis, difference in enumerate(differences)
        ]
        span, is_3d = len(self._axes[0].piece.t), grid.mesh.dim == 3
        self._sweeps = [sweep.sweep.variant(mode=m, radius=span // 2, is_3d=is_3d) for m in MODES]
        self._flops = ((2 * span + 4) * grid.mesh.dim + 4) * grid.size
        self._panels = self._cut_into_panels(grid)

        # The kernel's axes are (slab, row, x); those that the mesh lacks have one idle node.
        roles = {1: (None, None), 2: (1, None), 3: (2, 1)}[grid.mesh.dim]
        slabs, rows = (1 if k is None else grid.shape[k] for k in roles)
        inside = [(part.start, part.stop) for part in relative(grid.interior, grid.box)]
        outer_inside = [(0, 1) if k is None else inside[k] for k in roles]
        idle_table = line_table(np.array([[0.0], [1], [0]]), np.zeros((span, 1)))
        idle = Line(idle_table, np.zeros((span - 1) * grid.shape[0]))
        along_x, along_slabs, along_rows = (
            idle if k is None else self._axes[k].line for k in (0, *roles)
        )
        parts = [
            (p.columns, Line(p.table, p.sums_x), Line(along_slabs.table, p.sums_y))
            for p in self._panels
        ] or [(slice(0, grid.shape[0]), along_x, along_slabs)]

        length = max(columns.stop - columns.start for columns, *_ in parts)
        pitch = math.ceil(length / WIDTH) * WIDTH
        strip, reach = _STRIP[grid.mesh.dim], self._axes[-1].reach
        work = sweep.Work(
            ring=aligned_zeros(min(strip + reach, slabs) * rows * pitch),
            back=aligned_zeros(rows * pitch),
            plane=aligned_zeros((rows + 1) * pitch),
            scratch=_row_scratch(length),
        )
        inside_x = np.zeros(grid.shape[0] + pitch)
        inside_x[slice(*inside[0])] = 1.0
        self._plans = {}
        for columns, line_x, line_slab in parts:
            nodes = sweep.SweepNodes(
                shape=(slabs, rows, columns.stop - columns.start),
                stride=grid.shape[0],
                interior=np.ravel(outer_inside).astype(np.int64),
                inside_x=_aligned_copy(inside_x[columns.start :][:pitch]),
                strip=strip,
                reach=reach,
            )
            self._plans[columns.start] = sweep.SweepPlan(nodes, line_x, along_rows, line_slab, work)

    def _cut_into_panels(self, grid: Grid) -> list[_Panel]:
        along_x, count = self._axes[0], math.ceil(grid.shape[0] / _WIDEST_PANEL)
        # The rank's own interface sums must die out within its first and its last panel.
        if grid.mesh.dim != 2 or count == 1 or along_x.reach > _WIDEST_PANEL / 8:
            return []
        edges = [grid.shape[0] * number // count for number in range(count + 1)]
        pieces = cut_line(along_x.piece.s, along_x.piece.t, edges)
        return [
            _Panel(start, piece, *self._axes) for start, piece in zip(edges, pieces, strict=False)
        ]

    def update(
        self, mode: int, s: float, t: float, fields: tuple[np.ndarray, ...]
    ) -> tuple[float, float]:
        """Apply L with the update `mode` of `compact.kernels.updates`, and return its two sums.

        The `fields` are in the order of `updates.Fields`.
        """
        with logged("WaveCarries"):
            exchange(self._axes, fields[0])
        first = second = 0.0
        with logged("WaveLineSweep"):
            for panel in self._panels:
                panel.fill_sums(fields[0])
            for start, plan in self._plans.items():
                shifted = tuple(field[start:] for field in fields) if start else fields
                sums = self._sweeps[mode].compiled((plan, s, t, shifted))
                first, second = first + sums[0], second + sums[1]
            count_flops(self._flops)
        return first, second
