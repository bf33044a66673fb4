"""B_h⁻¹ and B_h⁻¹A_h of the product scheme, by tridiagonal solves along the lines of the mesh."""

from __future__ import annotations

import functools
import itertools
import math
import queue
from collections.abc import Callable, Sequence

import numpy as np

from ...parallel.grid import Grid, aligned_zeros, writing
from ...parallel.log import count_flops, logged
from ...parallel.runtime import PETSc
from ...parallel.threads import share_out
from ...problem.boxes import relative
from ..kernels import sweep, tridiagonal
from ..kernels.tridiagonal import WIDTH, Line
from ..kernels.updates import MODES
from ..schemes import formulas
from ..schemes.formulas import Formula
from .interface_sums import SplitLines, cut_line, exchange, line_table
from .stencils import Stretch, grid_bands

# A longer strip repeats less of the look-ahead, and a shorter one stays in the cache.
_STRIP = {1: 8, 2: 16, 3: 32}  # slabs, by the dimension
_WIDEST_PANEL = 1200
_LEAST_BLOCK = 500_000  # nodes, which take far longer than it takes to hand them to a thread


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


class _Cuts:
    """A rank's lines along one axis, in pieces. Interface sums join them, as they join ranks."""

    def __init__(self, lines: SplitLines, count: int) -> None:
        self._lines, nodes = lines, lines.shape[1]
        edges = [nodes * number // count for number in range(count + 1)]
        self.parts, self.lines = list(map(slice, edges, edges[1:])), [lines.line]
        self.sums: list[Callable[[np.ndarray], None]] = []  # each fills one plane, given x
        if count > 1:
            pieces = cut_line(lines.piece.s, lines.piece.t, edges)
            self.lines = [Line(line_table(x.s, x.t), np.zeros_like(lines.sums)) for x in pieces]
            for piece, line in zip(pieces, self.lines, strict=True):
                planes = (x.reshape(len(piece.sums), -1) for x in (line.interface_sums, lines.sums))
                for given in zip(piece.sums, *planes, strict=True):
                    self.sums.append(functools.partial(self._fill, *given))

    def _fill(
        self, cut: tuple[int, np.ndarray], plane: np.ndarray, of_rank: np.ndarray, x: np.ndarray
    ) -> None:
        if cut[1].size:
            tridiagonal.combine_planes(x, self._lines.shape, *cut, plane)
        else:
            plane[:] = of_rank


class LineLaplacian:
    """L = s̄_N⁻¹Ā_N = Σ_k s_kN⁻¹(−a_k²Λ_k), fused with the update that uses it."""

    @classmethod
    def of_scheme(
        cls,
        grid: Grid,
        scales: list[float],
        formula: Formula,
        stretch: Sequence[Stretch],
        threads: int,
    ) -> LineLaplacian:
        pairs = (grid_bands(grid, k, formula, stretch=along) for k, along in enumerate(stretch))
        return cls(
            grid, formula, [s * pair[1] for s, pair in zip(scales, pairs, strict=True)], threads
        )

    @classmethod
    def from_plain_differences(cls, grid: Grid, axis: int, formula: Formula) -> LineLaplacian:
        """The operator that turns plain second differences along an axis into the formula's."""
        factor = formulas.widened(_identity_bands(grid, axis), formula, grid.ends[axis])
        bands = [np.zeros((len(factor), count)) for count in grid.sizes]
        bands[axis] = factor
        return cls(grid, formula, bands)

    def __init__(
        self, grid: Grid, formula: Formula, differences: Sequence[np.ndarray], threads: int = 1
    ) -> None:
        """`differences` has the bands of the matrix that s_kN⁻¹ multiplies, for each axis."""
        self._axes = [
            SplitLines(grid, axis, _average_bands(grid, axis, formula), difference)
            for axis, difference in enumerate(differences)
        ]
        span, is_3d = len(self._axes[0].piece.t), grid.mesh.dim == 3
        self._sweeps = [sweep.sweep.variant(mode=m, radius=span // 2, is_3d=is_3d) for m in MODES]
        self._flops = ((2 * span + 4) * grid.mesh.dim + 4) * grid.size

        # The kernel's axes are (slab, row, x); those that the mesh lacks have one idle node.
        roles = {1: (None, None), 2: (1, None), 3: (2, 1)}[grid.mesh.dim]
        rows = grid.shape[1] if is_3d else 1
        inside = [(part.start, part.stop) for part in relative(grid.interior, grid.box)]
        outer_inside = [(0, 1) if k is None else inside[k] for k in roles]
        idle_table = line_table(np.array([[0.0], [1], [0]]), np.zeros((span, 1)))
        idle = Line(idle_table, np.zeros((span - 1) * grid.shape[0]))
        along_rows = self._axes[1].line if is_3d else idle
        in_x, in_slabs = self._cut(grid)
        self._sums = in_x.sums + (in_slabs.sums if in_slabs else [])
        self._threads, self._shares_sums = threads, is_3d

        length = max(columns.stop - columns.start for columns in in_x.parts)
        pitch = math.ceil(length / WIDTH) * WIDTH
        strip, reach = _STRIP[grid.mesh.dim], self._axes[-1].reach
        inside_x = np.zeros(grid.shape[0] + pitch)
        inside_x[slice(*inside[0])] = 1.0
        self._blocks: list[tuple[slice, sweep.SweepPlan]] = []
        layers = (
            zip(in_slabs.parts, in_slabs.lines, strict=True) if in_slabs else [(slice(0, 1), idle)]
        )
        for (part, along_slabs), (columns, along_x) in itertools.product(
            layers, zip(in_x.parts, in_x.lines, strict=True)
        ):
            thickness = part.stop - part.start
            nodes = sweep.SweepNodes(
                shape=(thickness, rows, columns.stop - columns.start),
                first=part.start,
                stride=grid.shape[0],
                interior=np.ravel(outer_inside).astype(np.int64),
                inside_x=_aligned_copy(inside_x[columns.start :][:pitch]),
                strip=thickness if thickness <= strip + reach else strip,
                reach=reach,
            )
            self._blocks.append((columns, sweep.SweepPlan(nodes, along_x, along_rows, along_slabs)))
        ring = min(strip + reach, max(plan.nodes.shape[0] for _, plan in self._blocks))
        sizes = ring * rows * pitch, rows * pitch, (rows + 1) * pitch, (length + WIDTH) * WIDTH
        self._new_work = lambda: sweep.Work(*map(aligned_zeros, sizes))
        self._idle_work: queue.SimpleQueue[sweep.Work] = queue.SimpleQueue()

    def _cut(self, grid: Grid) -> tuple[_Cuts, _Cuts | None]:
        """The cuts along x into panels, whose strips stay in the cache in 2D; and those across the
        slabs, for the threads. They do not depend on the threads' count, nor then does the result.

        The rank's own interface sums must die out within its first and its last piece.
        """
        along_x, along_slabs = self._axes[0], self._axes[-1]
        has_panels = grid.mesh.dim == 2 and along_x.reach <= _WIDEST_PANEL / 8
        in_x = _Cuts(along_x, math.ceil(grid.shape[0] / _WIDEST_PANEL) if has_panels else 1)
        if grid.mesh.dim == 1:
            return in_x, None
        most = min(
            grid.size / len(in_x.parts) / _LEAST_BLOCK, grid.shape[-1] / (2 * along_slabs.reach)
        )
        return in_x, _Cuts(along_slabs, 2 ** int(math.log2(max(most, 1))))

    def update(
        self, mode: int, s: float, t: float, fields: tuple[np.ndarray, ...]
    ) -> tuple[float, float]:
        """Apply L with the update `mode` of `compact.kernels.updates`, and return its two sums.

        The `fields` are in the order of `updates.Fields`.
        """
        with logged("WaveCarries"):
            exchange(self._axes, fields[0])
        found = [(0.0, 0.0)] * len(self._blocks)

        def sweep_block(number: int) -> None:
            columns, plan = self._blocks[number]
            own = tuple(field[columns.start :] for field in fields) if columns.start else fields
            if plan.nodes.shape[2] < plan.nodes.stride:  # a panel reads its part of the sums
                sums = plan.slab.interface_sums.reshape(-1, plan.nodes.stride)[:, columns]
                plan = plan._replace(slab=Line(plan.slab.table, sums.ravel()))
            try:
                work = self._idle_work.get_nowait()
            except queue.Empty:
                work = self._new_work()
            found[number] = self._sweeps[mode].compiled((plan, work, s, t, own))
            self._idle_work.put(work)

        with logged("WaveLineSweep"):
            share_out(
                lambda fill: fill(fields[0]), self._sums, self._threads if self._shares_sums else 1
            )
            share_out(sweep_block, range(len(found)), self._threads)
            count_flops(self._flops)
        first, second = map(sum, zip(*found, strict=True))
        return first, second
