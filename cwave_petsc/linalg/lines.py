"""B_h⁻¹ and B_h⁻¹A_h of the product scheme, by line solves."""

from __future__ import annotations

import math

import numpy as np

from ..kernels import tridiagonal
from ..kernels.lanes import WIDTH
from ..kernels.sweep import sweep
from ..problem.domain import relative
from ..runtime import PETSc
from ..schemes import bands
from .carries import SplitLines, exchange, line_table
from .grid import Grid, reading, writing
from .log import count_flops, logged

# A longer strip repeats less of the look-ahead, and a shorter one stays in the cache.
_STRIP_BYTES, _SHORTEST_STRIP, _LONGEST_STRIP = 2**18, 16, 64


def _aligned(size: int) -> np.ndarray:
    """Zeros that begin on a cache line."""
    padded = np.zeros(size + WIDTH)
    start = -padded.ctypes.data // 8 % WIDTH
    return padded[start : start + size]


def _row_scratch(length: int) -> np.ndarray:
    return _aligned((length + 3 * WIDTH) * WIDTH)


def _interior_bands(grid: Grid, axis: int) -> np.ndarray:
    return bands.without_boundary(bands.axis_bands(grid.mesh.steps(axis)))


class LineInverse:
    """s̄_N⁻¹ = Π_k s_kN⁻¹, one axis after another."""

    description = "line solves"

    def __init__(self, grid: Grid, transposed: bool = False) -> None:
        self._axes = []
        for axis in range(grid.mesh.dim):
            average = _interior_bands(grid, axis)[0]
            identity = np.zeros_like(average)
            identity[1, 1:-1] = 1
            average = bands.transposed(average) if transposed else average
            self._axes.append(SplitLines(grid, axis, average, identity))
        rows = [lines.shape[1] for lines in self._axes if lines.shape[2] == 1]
        self._scratch = _row_scratch(max(rows))

    def solve(self, vector: PETSc.Vec) -> None:
        """In place. The boundary entries become zero."""
        values = writing(vector)
        for lines in self._axes:
            with logged("WaveCarries"):
                exchange([lines], values)
            with logged("WaveLineSolve"):
                tridiagonal.solve_in_place(
                    lines.table, values, lines.shape, lines.carries, self._scratch
                )
                count_flops(5 * values.size)


class LineLaplacian:
    """L = s̄_N⁻¹Ā_N = Σ_k s_kN⁻¹(−a_k²Λ_k), fused with the update that uses it."""

    def __init__(self, grid: Grid, scales: list[float]) -> None:
        self.axes = []
        for axis, scale in enumerate(scales):
            average, difference = _interior_bands(grid, axis)
            self.axes.append(SplitLines(grid, axis, average, scale * difference))
        self._flops = (10 * grid.mesh.dim + 4) * grid.size

        # The kernel's axes are (slab, row, x); those that the mesh lacks have one idle node.
        roles = {1: (None, None, 0), 2: (1, None, 0), 3: (2, 1, 0)}[grid.mesh.dim]
        slabs, rows, length = shape = tuple(1 if k is None else grid.shape[k] for k in roles)
        inside = relative(grid.interior, grid.box)
        interior = [(0, 1) if k is None else (inside[k].start, inside[k].stop) for k in roles]
        idle = line_table(np.array([[0.0], [1], [0]]), np.zeros((3, 1)))
        tables = [idle if k is None else self.axes[k].table for k in roles[::-1]]
        carries = [np.zeros(2 * length) if k is None else self.axes[k].carries for k in roles[::-1]]

        pitch = math.ceil(length / WIDTH) * WIDTH
        strip = _STRIP_BYTES // (8 * rows * pitch) // WIDTH * WIDTH
        strip = min(max(strip, _SHORTEST_STRIP), _LONGEST_STRIP)
        reach = self.axes[-1].reach
        work_rows = (min(strip + reach, slabs) * rows, rows, rows + 1, min(WIDTH, slabs * rows))
        self._plan = (
            shape, grid.mesh.dim == 3, np.array(interior, dtype=np.int64).ravel(), strip, reach,
            *tables, *carries, *(_aligned(n * pitch) for n in work_rows), _row_scratch(length),
        )  # fmt: skip

    def update(
        self, mode: int, s: float, t: float,
        x: PETSc.Vec, weight: PETSc.Vec, other: PETSc.Vec, out: PETSc.Vec,
    ) -> tuple[float, float]:  # fmt: skip
        """See `kernels.updates`. The sums are this rank's."""
        values = reading(x)
        with logged("WaveCarries"):
            exchange(self.axes, values)
        with logged("WaveLineSweep"):
            count_flops(self._flops)
            return sweep(
                *self._plan, mode, s, t, values, reading(weight), reading(other), writing(out)
            )
