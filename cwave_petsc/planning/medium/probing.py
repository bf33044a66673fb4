"""Summaries of the medium for planning, made without holding all of it in memory.

A `SpeedMap` bounds the speed in coarse bins. `Probes` are finely sampled profiles, like well logs.
"""

import bisect
import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ...problem.boxes import Box
from ...problem.medium import Medium, Values
from ..communicator import Communicator
from .jumps import bisect_jumps

_MOST_BINS = {1: (256,), 2: (64, 128), 3: (24, 24, 64)}
_MOST_SCANNED, _SCANNED_AT_ONCE = 2**25, 2**21
_LINES = {1: 1, 2: 12, 3: 5}  # profiles side by side along each other axis, by the dimension
_MOST_LINE_SAMPLES = 2**16
_NEAR_SAMPLES, _MOST_JUMPS, _BISECTIONS = 48, 4096, 24
_LEAST_JUMP = 1e-4  # in the logarithm of the speed


@dataclass(frozen=True)
class SpeedMap:
    """The least and the greatest speed in each bin of a coarse grid with these `edges`."""

    edges: list[np.ndarray]
    slowest: np.ndarray
    fastest: np.ndarray

    @property
    def range(self) -> tuple[float, float]:
        return float(self.slowest.min()), float(self.fastest.max())

    def bins(self, low: Sequence[float], high: Sequence[float]) -> Box:
        """The bins that meet the box between two corners."""
        return tuple(
            slice(bisect.bisect_left(inner, start), bisect.bisect_right(inner, stop) + 1)
            for inner, start, stop in zip(self._inner_edges, low, high, strict=True)
        )

    @functools.cached_property
    def _inner_edges(self) -> list[list[float]]:
        return [edges[1:-1].tolist() for edges in self.edges]


def map_speeds(
    medium: Medium,
    comm: Communicator,
    spacing: float = math.inf,
    read: Callable[[list[np.ndarray]], np.ndarray] | None = None,
) -> SpeedMap:
    """Bound the speed, or what `read` gives in its place, in each bin. A function is sampled on the
    problem's mesh, or at `spacing` if that is finer."""
    mesh, read = medium.mesh, read or medium.speed
    if medium.is_uniform:
        places = [x[[0, -1]] for x in mesh.nodes]
    else:
        spacing = max(spacing, (math.prod(mesh.lengths) / _MOST_SCANNED) ** (1 / mesh.dim))
        places = medium.kinks or [
            x
            if size / spacing < x.size
            else np.linspace(x[0], x[-1], math.ceil(size / spacing) + 1)
            for x, size in zip(mesh.nodes, mesh.lengths, strict=True)
        ]
    cuts = [
        np.unique(np.linspace(0, x.size - 1, bins + 1).round().astype(int))
        for x, bins in zip(places, _MOST_BINS[mesh.dim], strict=True)
    ]

    def scan() -> np.ndarray:
        extremes = np.full([2, *(cut.size - 1 for cut in cuts)], -np.inf)
        own, across = comm.share(cuts[0].size - 1), math.prod(x.size for x in places[1:])
        group = max(_SCANNED_AT_ONCE // (across * int(np.diff(cuts[0]).max())), 1)
        for start in own[::group]:
            slab_cuts = cuts[0][start : min(start + group, own.stop) + 1]
            speeds = read([places[0][slab_cuts[0] : slab_cuts[-1] + 1], *places[1:]])
            for found, values in zip(extremes, (-speeds, speeds), strict=True):
                for axis, cut in enumerate([slab_cuts - slab_cuts[0], *cuts[1:]]):
                    inside = np.maximum.reduceat(values, cut[:-1], axis)
                    values = np.maximum(inside, values.take(cut[1:], axis))
                found[start : start + slab_cuts.size - 1] = values
        return extremes

    extremes = comm.greatest(scan)
    return SpeedMap(
        [x[cut] for x, cut in zip(places, cuts, strict=True)], -extremes[0], extremes[1]
    )


@dataclass(frozen=True)
class Probes:
    """Profiles of the speed and the density along a few lines parallel to one axis."""

    positions: np.ndarray
    speeds: np.ndarray  # [line, position]
    densities: np.ndarray | None
    jumps: np.ndarray  # the positions of a function's flat interfaces, normal to this axis
    oblique_jumps: float  # Σ|Δ ln speed| over all other jumps, per line and unit of length


def probe(medium: Medium, axis: int, spacing: float) -> Probes:
    """Sample the profiles along an axis at about `spacing`, and find where a function jumps."""
    mesh = medium.mesh
    shares = (np.arange(_LINES[mesh.dim]) + 0.5) / _LINES[mesh.dim]
    across = [start + size * shares for start, size in zip(mesh.origin, mesh.lengths, strict=True)]

    def as_lines(values: np.ndarray) -> np.ndarray:
        return np.moveaxis(values, axis, -1).reshape(-1, values.shape[axis])

    def values_at(positions: np.ndarray) -> Values:
        rho, *others = medium.values([*across[:axis], positions, *across[axis + 1 :]])
        return Values(as_lines(rho), *(x if x is None else as_lines(x) for x in others))

    count = int(np.clip(mesh.lengths[axis] / spacing, 64, _MOST_LINE_SAMPLES))
    positions = np.linspace(
        mesh.nodes[axis][0], mesh.nodes[axis][-1], 3 if medium.is_uniform else count + 1
    )
    values = values_at(positions)
    on_lines, speeds = (
        (positions, values.rho**-0.5, values.density),
        values.jump_indicator() ** -0.5,
    )
    if medium.kinks:
        return Probes(*on_lines, np.empty(0), 0.0)
    changes = np.abs(np.diff(np.log(speeds)))
    beside = np.pad(changes, [(0, 0), (1, 1)], mode="reflect")
    is_jump = changes > np.maximum(4 * np.minimum(beside[:, :-2], beside[:, 2:]), _LEAST_JUMP)
    lines, cells = np.nonzero(is_jump)
    if cells.size > _MOST_JUMPS:
        largest = np.argsort(-changes[lines, cells], kind="stable")[:_MOST_JUMPS]
        lines, cells = lines[largest], cells[largest]
    low, high = bisect_jumps(
        lambda x: (values_at(x).jump_indicator() ** -0.5)[lines, np.arange(cells.size)],
        (positions[cells], positions[cells + 1]),
        (speeds[lines, cells], speeds[lines, cells + 1]),
        _BISECTIONS,
    )
    places, slots = np.unique((low + high) / 2, return_inverse=True)
    # An interface is flat if several lines along each other axis meet it at the same position.
    is_flat = np.ones(places.size, bool)
    for index in np.unravel_index(lines, [shares.size] * (mesh.dim - 1)) if mesh.dim > 1 else ():
        is_flat &= np.bincount(np.unique(slots * shares.size + index) // shares.size) > 1
    is_jump[lines, cells] = ~is_flat[slots]
    others = np.sum(changes * is_jump) / len(speeds) / mesh.lengths[axis]
    return Probes(*on_lines, places[is_flat], float(others))


def probe_around(medium: Medium, points: np.ndarray, axis: int, spacing: float) -> np.ndarray:
    """Short profiles centred on each point, as [ρ or density, point, position]."""
    offsets = spacing * np.arange(-_NEAR_SAMPLES, _NEAR_SAMPLES)
    ends = medium.mesh.nodes[axis][[0, -1]]
    lines = []
    for point in () if medium.is_uniform else points:
        coordinates = list(point[:, None])
        coordinates[axis] = (point[axis] + offsets).clip(*ends)
        rho, density, _ = medium.values(coordinates)
        lines.append([rho.ravel(), np.ones(rho.size) if density is None else density.ravel()])
    return np.reshape(lines, (len(lines), 2, offsets.size)).swapaxes(0, 1)
