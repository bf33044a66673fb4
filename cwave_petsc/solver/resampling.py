"""A field on the mesh that was computed on, read at the nodes of the problem's."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..grid.dmda import partition
from ..grid.grid import Grid
from ..grid.log import logged
from ..grid.redistribution import Redistribution
from ..grid.vectors import writing
from ..planning.axis import WINDOW, Axis
from ..problem.boxes import Box, extent
from ..problem.interpolation import along_axis
from ..runtime import PETSc

_NODES_AT_ONCE = 2**20
_MOST_DENSE = 12 * WINDOW  # columns, up to which BLAS beats a sparse product


class Source(NamedTuple):
    """A field on the axes that it was computed on, whose nodes the ranks hold in `boxes`."""

    axes: Sequence[Axis]
    window_shape: float
    boxes: list[Box]
    values: np.ndarray  # this rank's


def read_onto(grid: Grid, field: PETSc.Vec, source: Source) -> None:
    """Fill a vector of the grid. Collective."""
    with logged("WaveResample"):
        _read_onto(grid, grid.nodal(writing(field)), source)


def _read_onto(grid: Grid, out: np.ndarray, source: Source) -> None:
    from scipy.sparse import csr_array

    windows = [
        axis.windows(x, source.window_shape)
        for axis, x in zip(source.axes, grid.mesh.nodes, strict=True)
    ]
    needed = [
        tuple(
            slice(int(nodes[part].min()), int(nodes[part].max()) + 1)
            for (nodes, _), part in zip(windows, box, strict=True)
        )
        for box in partition(grid.counts)
    ]
    own, values = needed[grid.comm.rank], source.values
    if grid.comm.size > 1:
        sent, values = values.astype(float, order="F"), np.zeros(extent(own), order="F")
        Redistribution(grid.comm, source.boxes, needed).forward(sent.ravel("F"), values.ravel("F"))
    else:
        values = values[own]

    def matrix(axis: int, part: slice, first: int, count: int) -> Any:
        nodes, weights = (some[part] for some in windows[axis])
        rows = WINDOW * np.arange(len(nodes) + 1)
        entries = weights.ravel().astype(source.values.dtype), nodes.ravel() - first, rows
        sparse = csr_array(entries, (len(nodes), count))
        return sparse.toarray() if count <= _MOST_DENSE else sparse

    *across, down = range(out.ndim)
    matrices = [matrix(k, grid.box[k], own[k].start, values.shape[k]) for k in across]
    thickness = max(_NODES_AT_ONCE // math.prod(out.shape[:-1]), WINDOW)
    for start in range(0, out.shape[-1], thickness):
        piece = out[..., start : start + thickness]
        part = slice(grid.box[down].start + start, grid.box[down].start + start + piece.shape[-1])
        first, last = windows[down][0][part].min(), windows[down][0][part].max()
        slabs = values[..., first - own[down].start : last + 1 - own[down].start]
        slabs = along_axis(matrix(down, part, first, slabs.shape[-1]), slabs, down)
        for k in across:
            slabs = along_axis(matrices[k], slabs, k)
        piece[...] = slabs
