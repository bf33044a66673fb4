"""What a plan needs to know of the medium, found without holding it whole."""

import bisect
import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...problem.boxes import Box
from ...problem.medium import Medium, Values
from ..communicator import Communicator

_MOST_BINS = {1: (256,), 2: (64, 128), 3: (24, 24, 64)}
_MOST_SCANNED, _SCANNED_AT_ONCE = 2**25, 2**21
_LINES = {1: 1, 2: 12, 3: 5}  # across each other axis
_MOST_LINE_SAMPLES = 2**16
_NEAR_SAMPLES, _MOST_JUMPS = 48, 4096
_LEAST_JUMP = 1e-4  # in the logarithm of the speed


@dataclass(frozen=True)
class SpeedMap:
    """The least and the greatest speed in each of a few boxes, between `edges` along each axis."""

    edges: list[np.ndarray]
    slowest: np.ndarray
    fastest: np.ndarray

    @property
    def range(self) -> tuple[float, float]:
        return float(self.slowest.min()), float(self.fastest.max())

    def bins(self, low: Sequence[float], high: Sequence[float]) -> Box:
        """The boxes that meet the one between two corners."""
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
    """Or what else is `read`. A function is looked at on the problem's mesh, or at this spacing if
    that is finer."""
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
            some = cuts[0][start : min(start + group, own.stop) + 1]
            speeds = read([places[0][some[0] : some[-1] + 1], *places[1:]])
            for found, values in zip(extremes, (-speeds, speeds), strict=True):
                for axis, cut in enumerate([some - some[0], *cuts[1:]]):
                    inside = np.maximum.reduceat(values, cut[:-1], axis)
                    values = np.maximum(inside, values.take(cut[1:], axis))
                found[start : start + some.size - 1] = values
        return extremes

    extremes = comm.greatest(scan)
    return SpeedMap(
        [x[cut] for x, cut in zip(places, cuts, strict=True)], -extremes[0], extremes[1]
    )


@dataclass(frozen=True)
class Probes:
    """The speed along a few lines in the direction of one axis."""

    positions: np.ndarray
    speeds: np.ndarray  # [line, position]
    densities: np.ndarray | None
    jumps: np.ndarray  # where a function jumps across a surface that follows the other axes
    other_jumps: float  # the sum of the others, in the logarithm of the speed, for each length


def probe(medium: Medium, axis: int, spacing: float) -> Probes:
    mesh = medium.mesh
    shares = (np.arange(_LINES[mesh.dim]) + 0.5) / _LINES[mesh.dim]
    across = [start + size * shares for start, size in zip(mesh.origin, mesh.lengths, strict=True)]

    def values_at(positions: np.ndarray) -> Values:
        def as_lines(x: Any) -> Any:
            return x if x is None else np.moveaxis(x, axis, -1).reshape(-1, positions.size)

        return Values(
            *map(as_lines, medium.values([*across[:axis], positions, *across[axis + 1 :]]))
        )

    def speeds_at(positions: np.ndarray) -> np.ndarray:
        """Or something that jumps with the density and the loss too."""
        return values_at(positions).blend() ** -0.5

    count = int(np.clip(mesh.lengths[axis] / spacing, 64, _MOST_LINE_SAMPLES))
    positions = np.linspace(
        mesh.nodes[axis][0], mesh.nodes[axis][-1], 3 if medium.is_uniform else count + 1
    )
    values = values_at(positions)
    on_lines, speeds = (positions, values.rho**-0.5, values.density), values.blend() ** -0.5
    if medium.kinks:
        return Probes(*on_lines, np.empty(0), 0.0)
    changes = np.abs(np.diff(np.log(speeds)))
    beside = np.pad(changes, [(0, 0), (1, 1)], mode="reflect")
    is_jump = changes > np.maximum(4 * np.minimum(beside[:, :-2], beside[:, 2:]), _LEAST_JUMP)
    lines, cells = np.nonzero(is_jump)
    if cells.size > _MOST_JUMPS:
        largest = np.argsort(-changes[lines, cells], kind="stable")[:_MOST_JUMPS]
        lines, cells = lines[largest], cells[largest]
    low, high = positions[cells], positions[cells + 1]
    before, after = speeds[lines, cells], speeds[lines, cells + 1]
    for _ in range(24 * bool(cells.size)):
        middle = (low + high) / 2
        found = speeds_at(middle)[lines, np.arange(cells.size)]
        is_before = abs(found - before) < abs(found - after)
        low, high = np.where(is_before, middle, low), np.where(is_before, high, middle)
    places, slots = np.unique((low + high) / 2, return_inverse=True)
    is_flat = np.ones(places.size, bool)
    for index in np.unravel_index(lines, [shares.size] * (mesh.dim - 1)) if mesh.dim > 1 else ():
        is_flat &= np.bincount(np.unique(slots * shares.size + index) // shares.size) > 1
    is_jump[lines, cells] = ~is_flat[slots]
    others = np.sum(changes * is_jump) / len(speeds) / mesh.lengths[axis]
    return Probes(*on_lines, places[is_flat], float(others))


def probe_around(medium: Medium, points: np.ndarray, axis: int, spacing: float) -> np.ndarray:
    """ρ and the density on a short line through each point, as [either, point, position]."""
    offsets = spacing * np.arange(-_NEAR_SAMPLES, _NEAR_SAMPLES)
    ends = medium.mesh.nodes[axis][[0, -1]]
    lines = []
    for point in () if medium.is_uniform else points:
        coordinates = list(point[:, None])
        coordinates[axis] = (point[axis] + offsets).clip(*ends)
        rho, density, _ = medium.values(coordinates)
        lines.append([rho.ravel(), np.ones(rho.size) if density is None else density.ravel()])
    return np.reshape(lines, (len(lines), 2, offsets.size)).swapaxes(0, 1)
