"""Sources and receivers on the fast path's mesh."""

import itertools

import numpy as np

from ..grid.subdomain import Subdomain, kernel_order
from ..kernels.loop import POINT_WIDTH
from ..planning.explicit.discretization import Discretization
from ..problem.sides import PERIODIC, volume_shares


def interpolation_weights(
    subdomain: Subdomain, discretization: Discretization, positions: np.ndarray,
    columns: np.ndarray | None = None, softness: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray]:  # fmt: skip
    """The `places` and the `weights` of the kernel's windows that meet a patch. One that crosses
    the end of a periodic axis is cut in two.

    With `columns`, they are sources: δ functions that are fed from those columns. Their weights
    are the receivers' over the cells' volumes in w's equation, which makes the two reciprocal.
    """
    pieces: list[list[tuple[np.ndarray, ...]]] = []
    ones = np.ones(len(positions), np.int64)
    for axis, own, x in zip(discretization.axes, subdomain.box, positions.T, strict=True):
        nodes, weights = axis.windows(x, discretization.window_shape, wraps=False)
        if columns is not None:
            weights = weights / volumes(discretization, softness)[len(pieces)][nodes % axis.count]
        turns = (-1, 0, 1) if PERIODIC in axis.ends else (0,)
        pieces.append([_inside(nodes + turn * axis.cells, weights, own) for turn in turns])
    numbers, places, tables = np.arange(len(positions)) if columns is None else columns, [], []
    for windows in itertools.product(*pieces):
        starts, counts, rows = zip(*windows, strict=True)
        is_own = np.all(np.array(counts) > 0, axis=0)
        first = subdomain.frame.first + np.dot(
            subdomain.frame.strides, kernel_order(starts, 0 * ones)
        )
        places.append(np.stack([first, *kernel_order(counts, ones)[:2], numbers], axis=1)[is_own])
        kept = [some[is_own] for some in rows]
        tables.append(np.stack(kernel_order(kept, np.ones_like(kept[0])), axis=1))
    return np.concatenate(places), np.concatenate(tables)


def volumes(discretization: Discretization, softness: np.ndarray | None) -> list[np.ndarray]:
    """Along each axis, the weights under which w's equation is symmetric."""
    found = []
    for axis in discretization.axes:
        xi = axis.xi(slice(0, axis.count))
        found.append(axis.spacing * axis.size(xi) ** 2 * volume_shares(xi, axis.cells, axis.ends))
    return found if softness is None else [*found[:-1], found[-1] * softness]


def _inside(nodes: np.ndarray, weights: np.ndarray, own: slice) -> tuple[np.ndarray, ...]:
    """Each window's first node, its count and its weights."""
    count, start = len(nodes), nodes.min(axis=1).clip(own.start)
    weights = weights * ((nodes >= own.start) & (nodes < own.stop))
    slots = np.arange(count)[:, None] * POINT_WIDTH + (nodes - start[:, None]).clip(0)
    table = np.bincount(slots.ravel(), weights.ravel(), count * POINT_WIDTH)
    counts = np.minimum(nodes.max(axis=1) + 1, own.stop) - start
    return start - own.start, counts, table.reshape(count, POINT_WIDTH)
