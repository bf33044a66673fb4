"""A surface's many points, added up on the nodes once, so that a time step does not see them."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ...problem.boxes import Box
from ...problem.products import product
from .footprints import Footprints

_TILE, _POINTS_AT_ONCE = 8, 2**15  # the cells of a tile along an axis, whose points go together
# For an axis and coordinates along it: the nodes and the weights, each as [point, window].
Windows = Callable[[int, np.ndarray], tuple[np.ndarray, np.ndarray]]


class NodeWeights(NamedTuple):
    """A sum Σ weights·w at the nodes, which are [node, axis] and may repeat."""

    nodes: np.ndarray
    weights: np.ndarray


def _as_matrix(nodes: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct nodes of some windows, and the weights as [point, those nodes]."""
    distinct, slots = np.unique(nodes, return_inverse=True)
    places = slots.reshape(nodes.shape) + distinct.size * np.arange(len(nodes))[:, None]
    matrix = np.bincount(places.ravel(), weights.ravel(), len(nodes) * distinct.size)
    return distinct, matrix.reshape(len(nodes), -1)


def _blocks(
    windows: Sequence[tuple[np.ndarray, np.ndarray]], amounts: np.ndarray, box: Box
) -> Iterator[tuple[list[np.ndarray], np.ndarray]]:
    """For each tile that meets the box: its nodes along each axis, and their sums."""
    is_met = [
        ((nodes >= part.start) & (nodes < part.stop)).any(axis=1)
        for (nodes, _), part in zip(windows, box, strict=True)
    ]
    own = np.flatnonzero(np.all(is_met, axis=0))
    if not own.size:
        return
    tiles = np.array([nodes[own, nodes.shape[1] // 2] // _TILE for nodes, _ in windows])
    keys = np.ravel_multi_index(tuple(tiles), tiles.max(axis=1) + 1)
    order = np.argsort(keys, kind="stable")
    for some in np.split(own[order], np.flatnonzero(np.diff(keys[order])) + 1):
        places, matrices = zip(*(_as_matrix(n[some], w[some]) for n, w in windows), strict=True)
        rest = amounts[some, None]
        for matrix in matrices[1:]:
            rest = (rest[:, :, None] * matrix[:, None]).reshape(some.size, -1)
        yield list(places), product(matrices[0].T, rest).reshape([x.size for x in places])


def spread(entries: Footprints, windows: Windows, box: Box) -> NodeWeights:
    """The sum of the entries' weights on the nodes of a box."""
    found = [NodeWeights(np.zeros((0, len(box)), int), np.zeros(0))]
    for start in range(0, entries.owners.size, _POINTS_AT_ONCE):
        some = entries.taken(slice(start, start + _POINTS_AT_ONCE))
        along = [windows(k, x) for k, x in enumerate(some.points.T)]
        used = [np.unique(nodes) for nodes, _ in along]
        used = [x[(x >= p.start) & (x < p.stop)] for x, p in zip(used, box, strict=True)]
        sums = np.zeros([x.size + 1 for x in used])  # the last place takes other ranks' nodes
        for places, block in _blocks(along, some.weights, box):
            slots = (
                np.where((x >= part.start) & (x < part.stop), np.searchsorted(own, x), own.size)
                for x, own, part in zip(places, used, box, strict=True)
            )
            sums[np.ix_(*slots)] += block
        filled = np.nonzero(sums[(slice(-1),) * len(box)])
        nodes = np.column_stack([own[slot] for own, slot in zip(used, filled, strict=True)])
        found.append(NodeWeights(nodes, sums[filled]))
    return NodeWeights(*map(np.concatenate, zip(*found, strict=True)))


def by_owner(entries: Footprints) -> Iterator[tuple[int, Footprints]]:
    owners, starts = np.unique(entries.owners, return_index=True)
    for owner, start, stop in zip(owners.tolist(), starts, [*starts[1:], None], strict=False):
        yield owner, entries.taken(slice(start, stop))
