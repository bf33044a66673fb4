"""The footprints of all sources or receivers as one table, and their weights on the mesh's nodes.

A footprint is a weighted sum of the field's values or derivatives at points. A source adds to f the
transpose of what the same receiver would read.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..problem.boxes import Box
from ..problem.elements import Element, Footprint, Rule
from ..problem.interpolation import product
from ..problem.medium import Medium
from ..problem.problem import Problem, source_positions
from ..problem.receivers import sensors_of

VALUE = -1  # in place of a derivative's axis, for an entry that reads the value
QUADRATURE_CELLS = 0.7  # between a surface's points; their own pattern is then past the mesh's band
_TILE, _POINTS_AT_ONCE = 8, 2**15  # the cells of a tile along an axis, whose points go together
# For an axis and some entries: their nodes and their weights along it, each as [entry, window].
Windows = Callable[[int, "Footprints"], tuple[np.ndarray, np.ndarray]]


class Footprints(NamedTuple):
    """The footprints of `count` sources or receivers. An entry is one point of one `owner`."""

    count: int  # type: ignore[assignment]
    owners: np.ndarray
    points: np.ndarray  # [entry, axis]
    weights: np.ndarray
    slopes: np.ndarray  # the axis along which an entry is differentiated, or VALUE
    is_spread: np.ndarray  # whether an entry is one of a surface's many

    @classmethod
    def at(cls, positions: np.ndarray) -> Footprints:
        """The footprints of plain points, each with one entry of weight 1."""
        count = len(positions)
        plain = np.ones(count), np.full(count, VALUE), np.zeros(count, bool)
        return cls(count, np.arange(count), np.asarray(positions), *plain)

    def taken(self, which: np.ndarray | slice) -> Footprints:
        """A selection of the entries. The owners keep their numbers."""
        return Footprints(self.count, *(values[which] for values in self[1:]))

    def sizes(self, cell: float) -> np.ndarray:
        """Each entry's weight on the nodes, roughly."""
        return np.abs(self.weights) / np.where(self.slopes == VALUE, 1.0, cell)


def joined(parts: Sequence[Footprints]) -> Footprints:
    """The entries of all parts, sorted by owner. The count of owners is the first part's."""
    columns = zip(*(one[1:] for one in parts), strict=True)
    whole = Footprints(parts[0].count, *map(np.concatenate, columns))
    return whole.taken(np.argsort(whole.owners, kind="stable"))


def on_mesh_of(cell: float) -> Rule:
    """The quadrature rule for shapes on a mesh whose smallest cell has this size."""
    return lambda shape: shape.quadrature(QUADRATURE_CELLS * cell)


def source_footprints(problem: Problem, medium: Medium, rule: Rule) -> Footprints:
    """The sources' entries. Each adds weight·δ, or −weight·∂δ, times its owner's `signal` to f."""
    sources = dict(enumerate(problem.sources))
    own = {n: found for n, one in sources.items() if (found := one.footprint(rule, problem.a))}
    return _collected(source_positions(problem), sources, own, medium)


def receiver_footprints(receivers: np.ndarray, medium: Medium, rule: Rule) -> Footprints:
    """The receivers' entries. Each adds weight·u, or weight·∂u, to what its owner reads."""
    sensors = sensors_of(receivers)
    own = {number: one.footprint(rule) for number, one in sensors.items()}
    return _collected(receivers, sensors, own, medium)


def _collected(
    positions: np.ndarray, owners: Mapping[int, Element], own: dict[int, Footprint], medium: Medium
) -> Footprints:
    """One plain entry at each position, but for the owners that have their `own` footprint."""
    plain = Footprints.at(positions)
    if not own:
        return plain
    # The medium is read for all owners at once, which is far quicker than for each.
    scaled = [own[n].points for n in own if owners[n].divisors]
    local, start = medium.at(np.vstack(scaled)) if scaled else None, 0
    parts = [plain.taken(~np.isin(plain.owners, list(own)))]
    for number, (points, weights, slopes) in own.items():
        count, is_spread = len(points), slopes is None and points.shape[1] > 1
        if names := owners[number].divisors:
            weights = weights / math.prod(getattr(local, x)[start : start + count] for x in names)
            start += count
        kinds = np.full(count, VALUE) if slopes is None else slopes, np.full(count, is_spread)
        parts.append(Footprints(0, np.full(count, number), points, weights, *kinds))
    return joined(parts)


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
        along = [windows(k, some) for k in range(len(box))]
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


def directions(dim: int, count: int) -> np.ndarray:
    """So many unit vectors, which cover the sphere evenly, as [direction, axis]."""
    numbers = np.arange(count) + 0.5
    if dim == 1:
        return np.array([[-1.0], [1.0]])
    if dim == 2:
        angles = 2 * np.pi * (numbers - 0.25) / numbers.size
        return np.column_stack([np.cos(angles), np.sin(angles)])
    heights, angles = 2 * numbers / numbers.size - 1, np.pi * (3 - math.sqrt(5)) * numbers
    radii = np.sqrt(1 - heights**2)
    return np.column_stack([radii * np.cos(angles), radii * np.sin(angles), heights])
