"""A field on the fast path's mesh, read at the nodes of the problem's."""

import math
from typing import Any

import numpy as np

from ..grid.dmda import partition
from ..grid.grid import Grid
from ..grid.patch import Patch
from ..grid.redistribution import Redistribution
from ..planning.axis import WINDOW
from ..planning.design import Design
from ..problem.boxes import extent
from ..problem.interpolation import along_axis

_NODES_AT_ONCE = 2**20


def read_onto(
    grid: Grid, out: np.ndarray, patch: Patch, design: Design, values: np.ndarray
) -> None:
    """Fill `out`, this rank's box of the grid, from the patch's `values`. Collective."""
    from scipy.sparse import csr_array

    windows = [
        axis.windows(x, design.window_shape)
        for axis, x in zip(design.axes, grid.mesh.nodes, strict=True)
    ]
    needed = [
        tuple(
            slice(int(nodes[part].min()), int(nodes[part].max()) + 1)
            for (nodes, _), part in zip(windows, box, strict=True)
        )
        for box in partition(grid.counts)
    ]
    own = needed[grid.comm.rank]
    if grid.comm.size > 1:
        sent, values = values.astype(float, order="F"), np.zeros(extent(own), order="F")
        Redistribution(grid.comm, patch.boxes, needed).forward(sent.ravel("F"), values.ravel("F"))
    else:
        values = values[own]

    def matrix(axis: int, part: slice, first: int, count: int) -> Any:
        nodes, weights = (some[part] for some in windows[axis])
        rows = WINDOW * np.arange(len(nodes) + 1)
        entries = weights.ravel().astype(patch.dtype), nodes.ravel() - first, rows
        return csr_array(entries, (len(nodes), count))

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
