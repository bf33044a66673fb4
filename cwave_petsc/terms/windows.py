"""Sources and receivers on the fast path's mesh."""

import numpy as np

from ..grid.patch import Patch, kernel_order
from ..kernels.leap import POINT_WIDTH
from ..planning.design import Design


def make_windows(
    patch: Patch, design: Design, positions: np.ndarray, columns: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """The `places` and the `weights` of the kernel's windows that meet a patch.

    With `columns`, they are sources: δ functions that are fed from those columns. Their weights
    are the receivers' over the cells' volumes in w's equation, which makes the two reciprocal.
    """
    count, starts, counts, tables = len(positions), [], [], []
    for axis, own, x in zip(design.axes, patch.box, positions.T, strict=True):
        nodes, weights = axis.windows(x, design.window_shape)
        if columns is not None:
            sizes = axis.size(axis.xi(slice(0, axis.count)))
            weights = weights / (axis.spacing * sizes[nodes] ** 2)
        start = nodes.min(axis=1).clip(own.start)
        weights = weights * ((nodes >= own.start) & (nodes < own.stop))
        slots = np.arange(count)[:, None] * POINT_WIDTH + (nodes - start[:, None]).clip(0)
        table = np.bincount(slots.ravel(), weights.ravel(), count * POINT_WIDTH)
        tables.append(table.reshape(count, POINT_WIDTH))
        starts.append(start - own.start)
        counts.append(np.minimum(nodes.max(axis=1) + 1, own.stop) - start)
    is_own = np.all(np.array(counts) > 0, axis=0)
    ones = np.ones(count, dtype=np.int64)
    first = patch.frame.first + np.dot(patch.frame.strides, kernel_order(starts, 0 * ones))
    columns = np.arange(count) if columns is None else columns
    places = np.stack([first, *kernel_order(counts, ones)[:2], columns], axis=1)
    return places[is_own], np.stack(kernel_order(tables, np.ones_like(tables[0])), axis=1)[is_own]
