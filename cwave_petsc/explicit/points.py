"""Sources and receivers on a subdomain, as the kernel's interpolation weights."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..discretization.points import VALUE, Footprints, NodeWeights, by_owner, spread
from ..discretization.wavelets import distinct_wavelets, warped_wavelets
from ..parallel.grid import aligned_zeros
from ..parallel.log import logged
from ..parallel.runtime import MPI
from ..problem.problem import Problem
from ..problem.sides import PERIODIC
from .kernels.loop import POINT_WIDTH, InterpolationWeights
from .operator import ExplicitOperator
from .subdomain import Subdomain, kernel_order


def power_of_two(size: float) -> float:
    """The power of two nearest to `size`. Scaling a field by it causes no rounding, and keeps the
    field within float32's range in any units."""
    return 2.0 ** round(math.log2(size or 1.0))


class ExplicitSources(NamedTuple):
    """The kernel's sources. Multiply the resulting wavefield by `scale` to get the true one."""

    weights: InterpolationWeights
    scale: float
    supplied: np.ndarray  # a rough bound of what each step adds to the levels

    @classmethod
    def at(
        cls,
        operator: ExplicitOperator,
        footprints: Footprints,
        columns: np.ndarray,
        values: np.ndarray,
        least_scale: float = 0.0,
    ) -> ExplicitSources:
        """Sources for the time series `values`, [level, column]. Source n injects `columns[n]`."""
        subdomain = operator.subdomain
        sizes = footprints.sizes(subdomain.discretization.least_cell)
        unit = power_of_two(sizes.max())  # moved from the weights to the values
        values, footprints = values * unit, footprints._replace(weights=footprints.weights / unit)
        scale = power_of_two(max(least_scale, np.abs(values).max()))
        places, weights = _point_weights(operator, footprints, operator.volumes)
        places[:, 3] = columns[places[:, 3]]
        # The values include the cell's volume, so that the weights are near 1 in any units.
        spacings = [axis.spacing for axis in subdomain.discretization.axes]
        weights *= np.array(kernel_order(spacings, 1.0))[:, None]
        values = values / scale
        arrays = (np.ascontiguousarray(some, subdomain.dtype) for some in (weights, values))
        supplied = np.abs(values) @ np.bincount(
            columns[footprints.owners], sizes / unit, values.shape[1]
        )
        unscale = operator.medium_terms.arrays.unscale
        weights, values = arrays
        return cls(InterpolationWeights(places, weights, values, unscale), scale, supplied)

    @classmethod
    def of(
        cls,
        operator: ExplicitOperator,
        problem: Problem,
        footprints: Footprints,
        levels: int,
        least_scale: float = 0.0,
    ) -> ExplicitSources:
        """A problem's sources, with their wavelets time-warped for leapfrog."""
        if not problem.sources:
            return cls(operator.stencil_only.sources, power_of_two(least_scale), np.zeros(levels))
        with logged("WaveWarp"):
            cutoff = operator.subdomain.discretization.cutoff
            values = warped_wavelets(problem, operator.step, levels, operator.ranks, cutoff=cutoff)
        values *= operator.source_factor
        columns = distinct_wavelets(problem)[1]
        return cls.at(operator, footprints, columns, values, least_scale)


class Receivers:
    """The kernel's receivers. Each rank records the part of each trace that its nodes give."""

    def __init__(self, operator: ExplicitOperator, footprints: Footprints, levels: int) -> None:
        subdomain = operator.subdomain
        self._subdomain, self.count = subdomain, footprints.count
        places, weights = _point_weights(operator, footprints)
        order = np.argsort(places[:, 3], kind="stable")  # the kernel sums consecutive places
        places, weights = places[order], np.ascontiguousarray(weights[order], subdomain.dtype)
        # The receiver of each column of the shares.
        self._owners, places[:, 3] = np.unique(places[:, 3], return_inverse=True)
        shape = levels, self._owners.size
        self.shares = aligned_zeros(math.prod(shape), subdomain.dtype).reshape(shape)
        unscale = operator.medium_terms.arrays.unscale
        self.weights = InterpolationWeights(places, weights, self.shares, unscale)

    def gathered(self, shares: np.ndarray | None = None) -> np.ndarray:
        """The sum of all ranks' shares, by default the recorded ones, as [level, receiver]."""
        shares = self.shares if shares is None else shares
        traces = np.zeros((len(shares), self.count))
        traces[:, self._owners] = shares
        self._subdomain.comm.Allreduce(MPI.IN_PLACE, traces)
        return traces

    def resume(self, traces: np.ndarray) -> None:
        """Restore the first levels from `gathered` traces. One rank takes the whole of each."""
        comm, owners = self._subdomain.comm, self._owners
        first_ranks = np.full(self.count, comm.size, dtype=np.int64)
        first_ranks[owners] = comm.rank
        comm.Allreduce(MPI.IN_PLACE, first_ranks, op=MPI.MIN)
        self.shares[: len(traces)] = traces[:, owners] * (first_ranks[owners] == comm.rank)


def _point_weights(
    operator: ExplicitOperator, footprints: Footprints, volumes: list[np.ndarray] | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """The kernel's `places` and `weights` for footprints. A place's column is its owner."""
    subdomain, surface, far = operator.subdomain, operator.surface, footprints
    on_nodes: dict[int, list[NodeWeights]] = {}
    if surface is not None:
        is_near = surface.is_near(footprints.points)
        far, near = footprints.taken(~is_near), footprints.taken(is_near)
        # Keep the points whose sinc window, which covers their fitted weights, meets this rank.
        numbered = near._replace(owners=np.arange(near.owners.size))
        near = near.taken(np.unique(_interpolation_weights(subdomain, numbered, None)[0][:, 3]))
        for owner, factor, (nodes, weights) in zip(
            near.owners, near.weights, surface.weights_at(near.points, near.slopes), strict=True
        ):
            on_nodes.setdefault(owner, []).append(NodeWeights(nodes, factor * weights))

    found = [_interpolation_weights(subdomain, far.taken(~far.is_spread), volumes)]
    for owner, entries in by_owner(far.taken(far.is_spread)):
        is_flat = (
            ~np.ptp(entries.points[:, 1:], axis=0).astype(bool) & (entries.slopes == VALUE).all()
        )
        if is_flat.any():
            found += _flat_weights(subdomain, entries, 1 + int(is_flat.argmax()), volumes)
        else:
            on_nodes.setdefault(owner, []).append(_spread(subdomain, entries))
    for owner, parts in on_nodes.items():
        joined = NodeWeights(*map(np.concatenate, zip(*parts, strict=True)))
        found.append(_in_rows(subdomain, joined, owner, volumes))
    places, weights = zip(*found, strict=True)
    return np.concatenate(places), np.concatenate(weights)


def _spread(subdomain: Subdomain, entries: Footprints, normal: int | None = None) -> NodeWeights:
    """A surface's weights on this rank's nodes. Along a `normal`, all is put on the first node."""
    chosen = subdomain.discretization

    def windows(k: int, some: Footprints) -> tuple[np.ndarray, np.ndarray]:
        x = some.points[:, k]
        if k == normal:
            return np.full((x.size, 1), subdomain.box[k].start), np.ones((x.size, 1))
        return chosen.axes[k].interpolation_weights(x, chosen.window_shape, True, some.slopes == k)

    return spread(entries, windows, subdomain.box)


def _flat_weights(
    subdomain: Subdomain, entries: Footprints, normal: int, volumes: list[np.ndarray] | None
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The `places` and `weights` of a surface that lies in a plane of the mesh. Its weights are a
    product of those in that plane and those along the normal, so it needs far fewer places."""
    in_plane = volumes and [np.ones(x.size) if k == normal else x for k, x in enumerate(volumes)]
    rows = _in_rows(subdomain, _spread(subdomain, entries, normal), entries.owners[0], in_plane)
    own = kernel_order(range(len(subdomain.box)), -1).index(normal)
    for (start,), (count,), weights in _along(subdomain, entries.taken(slice(1)), normal, volumes):
        if count > 0:
            places, table = (values.copy() for values in rows)
            places[:, 0] += start * subdomain.frame.strides[own]
            places[:, 1 + own], table[:, own] = count, weights
            yield places, table


def _in_rows(
    subdomain: Subdomain, point: NodeWeights, column: int, volumes: list[np.ndarray] | None
) -> tuple[np.ndarray, np.ndarray]:
    """Weights that are not a product over the axes, as one place for each piece of a row."""
    starts, stops = np.array([(part.start, part.stop) for part in subdomain.box]).T
    is_own = np.all((point.nodes >= starts) & (point.nodes < stops), axis=1)
    nodes, weights, frame = point.nodes[is_own], point.weights[is_own], subdomain.frame
    for k, along in enumerate(volumes or ()):
        weights = weights / along[nodes[:, k]]
    own = list((nodes - starts).T)
    lanes = (own[0] - own[0].min(initial=stops[0])) % POINT_WIDTH
    offsets = np.dot(frame.strides, kernel_order(own, 0 * lanes)) - lanes
    firsts, rows = np.unique(frame.first + offsets, return_inverse=True)
    table = np.zeros((firsts.size, 3, POINT_WIDTH))
    table[:, :2, 0] = 1
    sums = np.bincount(rows * POINT_WIDTH + lanes, weights, firsts.size * POINT_WIDTH)
    table[:, 2] = sums.reshape(-1, POINT_WIDTH)
    return np.column_stack([firsts, np.tile([1, 1, column], (firsts.size, 1))]), table


def _interpolation_weights(
    subdomain: Subdomain,
    entries: Footprints,
    volumes: list[np.ndarray] | None,
) -> tuple[np.ndarray, np.ndarray]:
    """The `places` and `weights` of the points that meet a subdomain. Those that cross the end of
    a periodic axis are cut in two.

    A source's weights are a receiver's over the cells' `volumes`, which makes the two reciprocal.
    """
    frame, numbers, ones = subdomain.frame, entries.owners, np.ones(entries.owners.size, np.int64)
    pieces = [_along(subdomain, entries, k, volumes) for k in range(len(subdomain.box))]
    places, tables = [], []
    for piece in itertools.product(*pieces):
        starts, counts, rows = zip(*piece, strict=True)
        is_own = np.all(np.array(counts) > 0, axis=0)
        first = frame.first + np.dot(frame.strides, kernel_order(starts, 0 * ones))
        places.append(np.stack([first, *kernel_order(counts, ones)[:2], numbers], axis=1)[is_own])
        kept = [some[is_own] for some in rows]
        tables.append(np.stack(kernel_order(kept, np.ones_like(kept[0])), axis=1))
    return np.concatenate(places), np.concatenate(tables)


def _along(
    subdomain: Subdomain, entries: Footprints, k: int, volumes: list[np.ndarray] | None
) -> list[tuple[np.ndarray, ...]]:
    """What is `_inside` this rank of the entries' windows along axis k, and of their periodic
    images."""
    axis, shape = subdomain.discretization.axes[k], subdomain.discretization.window_shape
    nodes, weights = axis.interpolation_weights(
        entries.points[:, k], shape, False, entries.slopes == k
    )
    if k == 0:
        weights = weights * entries.weights[:, None]
    if volumes is not None:
        weights = weights / volumes[k][nodes % axis.count]
    turns = (-1, 0, 1) if PERIODIC in axis.ends else (0,)
    return [_inside(nodes + turn * axis.cells, weights, subdomain.box[k]) for turn in turns]


def _inside(nodes: np.ndarray, weights: np.ndarray, own: slice) -> tuple[np.ndarray, ...]:
    """Along one axis, each point's first node on this rank, the number of such nodes, and their
    weights."""
    count, start = len(nodes), nodes.min(axis=1).clip(own.start)
    weights = weights * ((nodes >= own.start) & (nodes < own.stop))
    slots = np.arange(count)[:, None] * POINT_WIDTH + (nodes - start[:, None]).clip(0)
    table = np.bincount(slots.ravel(), weights.ravel(), count * POINT_WIDTH).astype(float)
    counts = np.minimum(nodes.max(axis=1) + 1, own.stop) - start
    return start - own.start, counts, table.reshape(count, POINT_WIDTH)
