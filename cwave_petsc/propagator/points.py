"""Point sources and receivers on a subdomain, as the kernel's interpolation weights."""

from __future__ import annotations

import itertools
import math
from typing import NamedTuple

import numpy as np

from ..grid.log import logged
from ..grid.subdomain import Subdomain, kernel_order
from ..kernels.loop import POINT_WIDTH, InterpolationWeights
from ..planning.signals.wavelets import distinct_wavelets, warped_wavelets
from ..problem.problem import Problem, source_positions
from ..problem.sides import PERIODIC
from ..runtime import MPI
from .operator import ExplicitOperator


def power_of_two(size: float) -> float:
    """The nearest one. Fields are divided by such a scale, which rounds nothing, so that float32
    holds them in any units."""
    return 2.0 ** round(math.log2(size or 1.0))


class Sources(NamedTuple):
    """What drives a wavefield, whose levels must be multiplied by `scale` to be the true ones."""

    weights: InterpolationWeights
    scale: float
    supplied: np.ndarray  # a rough bound of what each step adds to the levels

    @classmethod
    def at(
        cls,
        operator: ExplicitOperator,
        positions: np.ndarray,
        columns: np.ndarray,
        values: np.ndarray,
        least_scale: float = 0.0,
    ) -> Sources:
        """Each position injects its column of the `values`, which are [level, column]."""
        subdomain = operator.subdomain
        scale = power_of_two(max(least_scale, np.abs(values).max()))
        places, weights = _interpolation_weights(subdomain, positions, columns, operator.volumes)
        # The cell's volume is left to the values, so that the weights are near 1 in any units.
        spacings = [axis.spacing for axis in subdomain.discretization.axes]
        weights *= np.array(kernel_order(spacings, 1.0))[:, None]
        values = values / scale
        arrays = (np.ascontiguousarray(some, subdomain.dtype) for some in (weights, values))
        supplied = np.abs(values) @ np.bincount(columns)
        return cls(InterpolationWeights(places, *arrays), scale, supplied)

    @classmethod
    def of(
        cls, operator: ExplicitOperator, problem: Problem, levels: int, least_scale: float = 0.0
    ) -> Sources:
        """A problem's own, with their wavelets warped for leapfrog."""
        if not problem.sources:
            return cls(operator.bare.sources, power_of_two(least_scale), np.zeros(levels))
        with logged("WaveWarp"):
            values = warped_wavelets(problem, operator.step, levels, operator.ranks)
        values *= operator.source_factor
        columns = distinct_wavelets(problem)[1]
        return cls.at(operator, source_positions(problem), columns, values, least_scale)


class Receivers:
    """Each rank records its share of the traces whose interpolation weights meet its subdomain."""

    def __init__(self, subdomain: Subdomain, positions: np.ndarray, levels: int) -> None:
        self._subdomain, self.count = subdomain, len(positions)
        places, weights = _interpolation_weights(subdomain, positions)
        self._owners = places[:, 3].copy()  # the receiver of each column of the shares
        places[:, 3] = np.arange(len(places))
        self.shares = np.zeros((levels, len(places)), subdomain.dtype)
        weights = np.ascontiguousarray(weights, subdomain.dtype)
        self.weights = InterpolationWeights(places, weights, self.shares)

    def gathered(self, shares: np.ndarray | None = None) -> np.ndarray:
        """The sum of all ranks' shares, by default the recorded ones, as [level, receiver]."""
        shares = self.shares if shares is None else shares
        traces = np.zeros((len(shares), self.count))
        if any(self._subdomain.is_periodic):  # a receiver may then have several columns
            np.add.at(traces.T, self._owners, shares.T)
        else:
            traces[:, self._owners] = shares
        self._subdomain.comm.Allreduce(MPI.IN_PLACE, traces)
        return traces

    def resume(self, traces: np.ndarray) -> None:
        """Take `gathered` traces as the first levels. Each goes whole to one of its columns."""
        comm, owners = self._subdomain.comm, self._owners
        first_ranks = np.full(self.count, comm.size, dtype=np.int64)
        first_ranks[owners] = comm.rank
        comm.Allreduce(MPI.IN_PLACE, first_ranks, op=MPI.MIN)
        is_first = first_ranks[owners] == comm.rank
        is_first &= np.isin(np.arange(owners.size), np.unique(owners, return_index=True)[1])
        self.shares[: len(traces)] = traces[:, owners] * is_first


def _interpolation_weights(
    subdomain: Subdomain,
    positions: np.ndarray,
    columns: np.ndarray | None = None,
    volumes: list[np.ndarray] | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """The `places` and `weights` of the points that meet a subdomain. Those that cross the end of
    a periodic axis are cut in two.

    A source's weights are a receiver's over the cells' `volumes`, which makes the two reciprocal.
    """
    discretization, frame = subdomain.discretization, subdomain.frame
    pieces: list[list[tuple[np.ndarray, ...]]] = []
    ones = np.ones(len(positions), np.int64)
    for k, (axis, own) in enumerate(zip(discretization.axes, subdomain.box, strict=True)):
        nodes, weights = axis.interpolation_weights(
            positions[:, k], discretization.window_shape, wraps=False
        )
        if volumes is not None:
            weights = weights / volumes[k][nodes % axis.count]
        turns = (-1, 0, 1) if PERIODIC in axis.ends else (0,)
        pieces.append([_inside(nodes + turn * axis.cells, weights, own) for turn in turns])
    numbers, places, tables = np.arange(len(positions)) if columns is None else columns, [], []
    for piece in itertools.product(*pieces):
        starts, counts, rows = zip(*piece, strict=True)
        is_own = np.all(np.array(counts) > 0, axis=0)
        first = frame.first + np.dot(frame.strides, kernel_order(starts, 0 * ones))
        places.append(np.stack([first, *kernel_order(counts, ones)[:2], numbers], axis=1)[is_own])
        kept = [some[is_own] for some in rows]
        tables.append(np.stack(kernel_order(kept, np.ones_like(kept[0])), axis=1))
    return np.concatenate(places), np.concatenate(tables)


def _inside(nodes: np.ndarray, weights: np.ndarray, own: slice) -> tuple[np.ndarray, ...]:
    """Along one axis, each point's first own node, its count of own nodes, and their weights."""
    count, start = len(nodes), nodes.min(axis=1).clip(own.start)
    weights = weights * ((nodes >= own.start) & (nodes < own.stop))
    slots = np.arange(count)[:, None] * POINT_WIDTH + (nodes - start[:, None]).clip(0)
    table = np.bincount(slots.ravel(), weights.ravel(), count * POINT_WIDTH)
    counts = np.minimum(nodes.max(axis=1) + 1, own.stop) - start
    return start - own.start, counts, table.reshape(count, POINT_WIDTH)
