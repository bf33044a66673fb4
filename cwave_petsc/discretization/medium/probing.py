"""The speed map: bounds of the speed in coarse bins, found without holding all of the medium."""

import bisect
import functools
import itertools
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from ...parallel.communicator import Communicator
from ...problem.boxes import Box
from ...problem.medium import Medium

_MOST_BINS = {1: (256,), 2: (64, 128), 3: (24, 24, 64)}
_LEAST_SCANNED, _MOST_SCANNED, SCANNED_AT_ONCE = 2**16, 2**25, 2**21  # samples of a function


@dataclass(frozen=True)
class SpeedMap:
    """The least and the greatest speed in each bin of a coarse grid with these `edges`."""

    edges: list[np.ndarray]
    slowest: np.ndarray
    fastest: np.ndarray

    @property
    def range(self) -> tuple[float, float]:
        return float(self.slowest.min()), float(self.fastest.max())

    def bins(self, low: Iterable[float], high: Iterable[float]) -> Box:
        """The bins that meet the box between two corners."""
        return tuple(
            slice(bisect.bisect_left(inner, start), bisect.bisect_right(inner, stop) + 1)
            for inner, start, stop in zip(self._inner_edges, low, high, strict=True)
        )

    @functools.cached_property
    def _inner_edges(self) -> list[list[float]]:
        return [edges[1:-1].tolist() for edges in self.edges]


def scanned_places(medium: Medium, spacing: float) -> list[np.ndarray]:
    """The tensor grid that shows all of a medium: an array's nodes or, for a function, the
    problem's mesh where that is finer than the `spacing`."""
    mesh = medium.mesh
    if medium.is_uniform or medium.kinks:
        return medium.kinks or [x[[0, -1]] for x in mesh.nodes]
    if math.isfinite(spacing):
        finest, coarsest = (
            (math.prod(mesh.lengths) / n) ** (1 / mesh.dim) for n in (_MOST_SCANNED, _LEAST_SCANNED)
        )
        spacing = min(max(spacing, finest), coarsest)
    return [
        x if size / spacing < x.size else np.linspace(x[0], x[-1], math.ceil(size / spacing) + 1)
        for x, size in zip(mesh.nodes, mesh.lengths, strict=True)
    ]


def _greatest_between(values: np.ndarray, cuts: np.ndarray, axis: int) -> np.ndarray:
    """The maximum along an axis from each of the `cuts` to the next, both included."""
    if axis == values.ndim - 1:
        return np.maximum(np.maximum.reduceat(values, cuts[:-1], axis), values.take(cuts[1:], axis))
    lines = np.moveaxis(values, axis, 0)  # `reduceat` is slow across the contiguous axis
    return np.stack([lines[a : b + 1].max(axis=0) for a, b in itertools.pairwise(cuts)], axis)


def map_speeds(medium: Medium, comm: Communicator, spacing: float = math.inf) -> SpeedMap:
    """Bound the speed in each bin."""
    return map_field(medium, comm, medium.speed, spacing, medium.speed_by_label)


def map_losses(medium: Medium, comm: Communicator) -> SpeedMap:
    return map_field(medium, comm, medium.loss, math.inf, medium.loss_by_label)


def map_field(
    medium: Medium,
    comm: Communicator,
    read: Callable[[list[np.ndarray]], np.ndarray],
    spacing: float = math.inf,
    by_label: Callable[[], np.ndarray] | None = None,
) -> SpeedMap:
    """Bound what `read` gives in each bin. For a volume of labels, `by_label` is far quicker."""
    mesh, places = medium.mesh, scanned_places(medium, spacing)
    cuts = [
        np.unique(np.linspace(0, x.size - 1, bins + 1).round().astype(int))
        for x, bins in zip(places, _MOST_BINS[mesh.dim], strict=True)
    ]

    edges = [x[cut] for x, cut in zip(places, cuts, strict=True)]
    if by_label and (labels := medium.labels):
        bins, numbers = labels.in_bins(cuts)
        values = np.broadcast_to(by_label(), labels.count)[numbers]
        firsts, shape = np.flatnonzero(np.diff(bins, prepend=-1)), [x.size - 1 for x in cuts]
        return SpeedMap(
            edges, *(x.reduceat(values, firsts).reshape(shape) for x in (np.minimum, np.maximum))
        )

    def scan() -> np.ndarray:
        extremes = np.full([2, *(cut.size - 1 for cut in cuts)], -np.inf)
        own, across = comm.share(cuts[0].size - 1), math.prod(x.size for x in places[1:])
        group = max(SCANNED_AT_ONCE // (across * int(np.diff(cuts[0]).max())), 1)
        for start in own[::group]:
            slab_cuts = cuts[0][start : min(start + group, own.stop) + 1]
            speeds = read([places[0][slab_cuts[0] : slab_cuts[-1] + 1], *places[1:]])
            for found, values in zip(extremes, (-speeds, speeds), strict=True):
                for axis, cut in enumerate([slab_cuts - slab_cuts[0], *cuts[1:]]):
                    values = _greatest_between(values, cut, axis)
                found[start : start + slab_cuts.size - 1] = values
        return extremes

    extremes = comm.greatest(scan)
    return SpeedMap(edges, -extremes[0], extremes[1])
