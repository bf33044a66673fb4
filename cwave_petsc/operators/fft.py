"""B_h⁻¹ of any scheme on a uniform mesh, by sine transforms.

A DST-I along all axes but the last leaves one tridiagonal system along it for each mode. Each of
these stages works on pencils that hold whole lines along its axis.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ..grid.dmda import partition
from ..grid.grid import Grid
from ..grid.log import count_flops, logged
from ..grid.redistribution import Redistribution
from ..grid.vectors import writing
from ..kernels.modes import solve_modes
from ..problem.boxes import Box, extent
from ..runtime import PETSc
from ..schemes.formulas import PAPER, Formula
from ..schemes.terms import LIMITS, mode_values, symbol
from .carries import ROUND_OFF


def transform_cells(cells: int, average: np.ndarray, axis: int, formula: Formula = PAPER) -> int:
    """The cells to transform along an axis: more than it has if its own number is slow.

    B_h⁻¹ decays geometrically, so a line that is continued by odd reflection may end anywhere
    past its reach, and the result on the line itself is the same to round-off.
    """
    from scipy.fft import next_fast_len

    ends = np.moveaxis(symbol(average, [LIMITS] * average.ndim, formula), axis, 0)
    if next_fast_len(cells) == cells or ends.min() <= 1e-9:
        return cells
    roots = np.sqrt(ends[0] / ends[1])
    decay = max(float((np.abs(roots - 1) / (roots + 1)).max()), ROUND_OFF)
    padded = next_fast_len(cells + math.ceil(math.log(ROUND_OFF) / math.log(decay)), real=True)
    return padded if padded <= 1.5 * cells else cells


def with_whole_lines(counts: list[list[int]], shape: list[int], axis: int) -> list[list[int]]:
    """Hand the ranks along an axis to the other axis that has the most nodes for each."""
    ranks = [len(along) for along in counts]
    taker = max((k for k in range(len(shape)) if k != axis), key=lambda k: shape[k] / ranks[k])
    ranks[taker], ranks[axis] = ranks[taker] * ranks[axis], 1
    return [
        along if (len(along), sum(along)) == (p, n) else [(n + p - 1 - r) // p for r in range(p)]
        for along, n, p in zip(counts, shape, ranks, strict=True)
    ]


@dataclass
class _Pencils:
    box: Box
    move: Redistribution | None  # from the stage before; None if it shares that stage's array
    values: np.ndarray


class FFTInverse:
    description = "FFT (DST-I)"

    def __init__(self, grid: Grid, average: np.ndarray, formula: Formula) -> None:
        from scipy.fft import dst

        self._grid, self._dst = grid, dst
        cells = grid.mesh.cells
        self._cells = [
            transform_cells(n, average, axis, formula) for axis, n in enumerate(cells[:-1])
        ]
        shape = [n + 1 for n in (*self._cells, cells[-1])]

        self._stages: list[_Pencils] = []
        counts = grid.counts
        for axis in range(len(shape)):
            previous, counts = counts, with_whole_lines(counts, shape, axis)
            boxes = partition(counts)
            box, stays = boxes[grid.comm.rank], counts == previous
            move = None if stays else Redistribution(grid.comm, partition(previous), boxes)
            self._stages.append(
                _Pencils(box, move, np.zeros(0 if stays else math.prod(extent(box))))
            )
        self._factorise(average, formula, self._stages[-1].box)

    def _factorise(self, average: np.ndarray, formula: Formula, box: Box) -> None:
        modes = [
            mode_values(n, np.arange(part.start, part.stop))
            for n, part in zip(self._cells, box, strict=False)
        ]
        ends = symbol(average, [*modes, LIMITS], formula).reshape(-1, 2, order="F")
        diagonal, self._coupling = ends.mean(axis=1), (ends[:, 0] - ends[:, 1]) / 4
        pivots = [diagonal]
        while len(pivots) < self._grid.mesh.cells[-1] - 1:
            following = diagonal - self._coupling**2 / pivots[-1]
            if np.allclose(following, pivots[-1], rtol=ROUND_OFF, atol=0):
                break
            pivots.append(following)
        self._inverse_pivots = 1 / np.array(pivots)

    def solve(self, vector: PETSc.Vec) -> None:
        """In place. The boundary entries become zero."""
        values = writing(vector)
        values[self._grid.boundary] = 0.0
        self._solve_from(0, values)
        values[self._grid.boundary] = 0.0

    def _solve_from(self, axis: int, given: np.ndarray) -> None:
        stage = self._stages[axis]
        values = given if stage.move is None else stage.values
        if stage.move:
            stage.move.forward(given, values)
        if axis < len(self._cells):
            lines = np.moveaxis(values.reshape(extent(stage.box), order="F"), axis, 0)
            last, padding = (
                self._grid.mesh.cells[axis],
                self._cells[axis] - self._grid.mesh.cells[axis],
            )
            if padding:
                lines[last] = lines[-1] = 0.0
                np.negative(lines[last - 1 : last - padding : -1], out=lines[last + 1 : -1])
            self._transform(lines)
            self._solve_from(axis + 1, values)
            self._transform(lines)
        elif values.size:
            with logged("WaveModeSolve"):
                solve_modes(values, self._coupling, self._inverse_pivots)
                count_flops(6 * values.size)
        if stage.move:
            stage.move.backward(values, given)

    def _transform(self, lines: np.ndarray) -> None:
        """The orthonormal DST-I, which is its own inverse, along the first axis."""
        if not lines.size:
            return
        with logged("WaveDST"):
            # SciPy takes neighbouring lines together if the array is in C order.
            order = np.argsort(lines.strides, kind="stable")[::-1]
            inside = lines[1:-1].transpose(order)
            axis = int(np.argmin(order))
            result = self._dst(inside, type=1, axis=axis, norm="ortho", overwrite_x=True)
            if not np.may_share_memory(result, inside):
                inside[...] = result
            count_flops(5 * lines.size * math.log2(2 * len(lines)))
