"""Compact operators applied to vectors."""

from __future__ import annotations

import numpy as np

from ..grid.grid import Grid, triple
from ..grid.log import count_flops, logged
from ..grid.vectors import writing
from ..kernels.lanes import WIDTH
from ..kernels.stencil import apply_stencil
from ..problem.boxes import extent, relative
from ..runtime import PETSc
from ..schemes import bands

_NO_AXIS = np.array([[0.0], [1], [0], [0], [0], [0]])


class Stencils:
    """Applies any operator of `schemes.terms`, given its weights. Boundary rows are zero."""

    def __init__(self, grid: Grid, *, reads_boundary: bool = False, transposed: bool = False):
        self._grid = grid
        self.bands = []
        for axis, part in enumerate(grid.box):
            pair = bands.axis_bands(grid.mesh.steps(axis))
            pair = pair if reads_boundary else bands.without_boundary(pair)
            pair = bands.transposed(pair) if transposed else pair
            self.bands.append(np.ascontiguousarray(pair[:, :, part]))
        tables = [pair.reshape(6, -1) for pair in self.bands] + [_NO_AXIS] * 2
        self._tables = tables[2::-1]
        self._ghosted = triple(extent(grid.ghost_box), 1)
        self._corner = triple(tuple(p.start for p in relative(grid.box, grid.ghost_box)), 0)
        self._scratch = np.zeros(2 * self._ghosted[2] + 8 * WIDTH)
        self._neighbours = np.zeros(9, dtype=np.int64)

    def apply(self, weights: np.ndarray, x: PETSc.Vec, out: PETSc.Vec, add: bool = False) -> None:
        padded = np.zeros(8)
        padded[: weights.size] = weights.ravel(order="F")
        with logged("WaveStencil"):
            apply_stencil(
                padded, *self._tables, self._grid.with_ghosts(x), self._ghosted, self._corner,
                add, writing(out), self._scratch, self._neighbours,
            )  # fmt: skip
            count_flops((4 * 3 ** (weights.ndim - 1) + 12) * self._grid.size)

    def entries(self, weights: np.ndarray, offsets: tuple[int, ...]) -> np.ndarray:
        """The matrix entry that links each local node to its neighbour at the offsets."""
        for pair, offset in zip(self.bands, offsets, strict=True):
            weights = np.tensordot(weights, pair[:, offset + 1], axes=(0, 0))
        return weights.ravel(order="F")
