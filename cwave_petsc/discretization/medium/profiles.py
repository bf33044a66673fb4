"""Finely sampled profiles of the medium, like well logs, along the lines where it is roughest.

A scan of the whole medium chooses those lines, so that no body can lie between them unseen.
"""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...errors import warn
from ...parallel.communicator import Communicator
from ...problem.labels import Labels
from ...problem.medium import Medium, Values
from .filtering import Quadrature, bisect_jumps
from .probing import SCANNED_AT_ONCE, scanned_places

_LINES = {1: 1, 2: 12, 3: 5}  # profiles side by side along each other axis, by the dimension
_MOST_LINE_SAMPLES = 2**16
_NEAR_SAMPLES, _MOST_JUMPS, _BISECTIONS = 400, 4096, 24
_LEAST_JUMP = 1e-4  # in the logarithm of the speed
_MUCH_ROUGHER = 3  # than the middle line of its strip; such a line takes that one's place
_MOST_PIECES = {1: 1, 2: 24, 3: 8}  # of a cell, by the dimension
_BEST_WITH_OBLIQUE_JUMPS = {2: 3e-5, 3: 3e-4}  # the error that may remain, by the dimension


class JumpSizes(NamedTuple):
    """The jumps in the medium along some profiles. Both arrays are [line, position]."""

    sizes: np.ndarray  # in ln(speed) or ln(density)
    is_central: np.ndarray  # whether the jump lies within a quarter of a wavelength


@dataclass(frozen=True)
class Profiles:
    """The speed and the density along a few lines that are parallel to one axis."""

    across: np.ndarray  # [line, other axis]: where the lines lie
    positions: np.ndarray
    speeds: np.ndarray  # [line, position]
    densities: np.ndarray | None
    jumps: np.ndarray  # the positions of a function's flat interfaces, normal to this axis
    oblique_jumps: float  # Σ|Δ ln speed| over all other jumps, per line and unit of length

    @property
    def side_by_side(self) -> int:
        return _LINES[self.across.shape[1] + 1]

    def between(self, low: float, high: float) -> "Profiles":
        """The part of the profiles between two positions."""
        some = slice(*np.searchsorted(self.positions, [low, high]))
        return dataclasses.replace(
            self,
            positions=self.positions[some],
            speeds=self.speeds[:, some],
            densities=None if self.densities is None else self.densities[:, some],
        )

    def jumps_at(self, wavelength: float) -> JumpSizes:
        """The jumps that reflect this wavelength, from fourth differences over a quarter of it,
        which ignore smooth trends. A jump shows in full for a quarter of a wavelength, and as a
        third for one more."""
        lag = max(round(wavelength / 4 / (self.positions[1] - self.positions[0])), 1)
        values = np.log([self.speeds] + ([] if self.densities is None else [self.densities]))
        values = np.pad(values, [(0, 0), (0, 0), (2 * lag, 2 * lag)], "reflect", reflect_type="odd")
        for _ in range(4):
            values = values[..., lag:] - values[..., :-lag]
        sizes = np.abs(values).max(axis=0) / 3
        around = np.pad(sizes, [(0, 0), (lag, lag)])
        return JumpSizes(
            sizes, 2 * sizes >= np.maximum(around[:, : -2 * lag], around[:, 2 * lag :])
        )


def take_profiles(medium: Medium, spacing: float, comm: Communicator) -> list[Profiles]:
    """The profiles along each axis, sampled at about `spacing`. This is collective."""
    mesh, places = medium.mesh, scanned_places(medium, 3 * spacing)
    shares = (np.arange(_LINES[mesh.dim]) + 0.5) / _LINES[mesh.dim]
    middles = [start + size * shares for start, size in zip(mesh.origin, mesh.lengths, strict=True)]
    is_scanned = mesh.dim > 1 and not medium.is_uniform
    roughness, jumps = _scan(medium, places, comm) if is_scanned else ([], [])

    def along(axis: int) -> Profiles:
        others = [k for k in range(mesh.dim) if k != axis]
        across = [middles[k] for k in others]
        if is_scanned:
            scores = roughness[axis]
            for n, k in enumerate(others):
                marginal = scores.max(axis=1 - n) if scores.ndim > 1 else scores
                across[n] = _roughest(places[k], marginal, middles[k])
        cells = np.flatnonzero(jumps[axis]) if is_scanned else np.zeros(0, int)
        return _profiles(medium, axis, across, spacing, places[axis][[cells, cells + 1]])

    return comm.each(lambda: list(map(along, range(mesh.dim))))


def _scan(
    medium: Medium, places: Sequence[np.ndarray], comm: Communicator
) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """For each axis: the greatest second difference of ln ρ on each of its lines, and for a
    function the greatest jump in each of its cells."""
    shape, axes = [x.size for x in places], range(len(places))
    sizes = [math.prod(shape) // n for n in shape] + [n - 1 for n in shape]

    def split(found: np.ndarray) -> tuple[list[np.ndarray], list[np.ndarray]]:
        parts = np.split(found, np.cumsum(sizes)[:-1])
        return [parts[k].reshape(np.delete(shape, k)) for k in axes], parts[len(shape) :]

    def scan() -> np.ndarray:
        roughness, jumps = split(found := np.zeros(sum(sizes)))
        own, thickness = comm.share(shape[0]), max(SCANNED_AT_ONCE // sizes[0], 4)
        for start in own[::thickness]:
            slabs = slice(max(start - 1, 0), min(start + thickness, own.stop) + 2)
            values = medium.values([places[0][slabs], *places[1:]]).jump_indicator()
            logs = np.log(values / values.flat[0] if values.size else values)
            for k in axes:
                changes = np.diff(np.moveaxis(logs, k, 0), axis=0)
                lines = roughness[k] if k == 0 else roughness[k][slabs]
                np.maximum(lines, np.abs(np.diff(changes, axis=0)).max(0, initial=0), out=lines)
                if not medium.kinks and len(changes) > 2:
                    changes = np.abs(changes).reshape(len(changes), -1)
                    beside = 4 * np.maximum(changes[:-2], changes[2:]) + 2 * _LEAST_JUMP
                    cells = (jumps[k][slabs.start :] if k == 0 else jumps[k])[1 : len(changes) - 1]
                    np.maximum(cells, (changes[1:-1] * (changes[1:-1] > beside)).max(1), out=cells)
        return found

    def scan_labels(labels: Labels) -> np.ndarray:
        """Between labels, a second difference is as large as the jump."""
        roughness, _ = split(found := np.zeros(sum(sizes)))
        logs, cells = np.log(medium.values_by_label().jump_indicator()), labels.mixed_cells
        corners = labels.at_corners(list(cells))
        for k in axes:
            changes = np.abs(logs[corners[2 ** (len(shape) - 1 - k)]] - logs[corners[0]])
            rising = np.flatnonzero(changes)
            rising = rising[np.argsort(changes[rising], kind="stable")]  # the last one is kept
            roughness[k][tuple(np.delete(cells[:, rising], k, 0))] = changes[rising]
        return found

    # Rounding keeps the choice among equal lines from depending on the ranks.
    return split((scan_labels(medium.labels) if medium.labels else comm.greatest(scan)).round(9))


def _roughest(places: np.ndarray, roughness: np.ndarray, middles: np.ndarray) -> np.ndarray:
    """The position of one line in each strip: the middle, unless another is much rougher."""
    chosen, strips = middles.copy(), np.searchsorted((middles[1:] + middles[:-1]) / 2, places)
    for strip, middle in enumerate(middles):
        own = np.flatnonzero(strips == strip)
        around = np.searchsorted(places, middle).clip(1, places.size - 1) - np.arange(2)
        if own.size and roughness[own].max() > _MUCH_ROUGHER * roughness[around].min():
            rough = own[roughness[own] >= 0.9 * roughness[own].max()]
            chosen[strip] = places[rough[rough.size // 2]]
    return chosen


def _profiles(
    medium: Medium, axis: int, across: list[np.ndarray], spacing: float, scanned: np.ndarray
) -> Profiles:
    """Sample the profiles along an axis, and locate their jumps. `scanned` has the two ends of each
    cell in which the scan has met a jump."""
    mesh = medium.mesh

    def as_lines(values: np.ndarray) -> np.ndarray:
        return np.moveaxis(values, axis, -1).reshape(-1, values.shape[axis])

    def values_at(positions: np.ndarray, lines: list[np.ndarray] = across) -> Values:
        rho, *others = medium.values([*lines[:axis], positions, *lines[axis:]])
        return Values(as_lines(rho), *(x if x is None else as_lines(x) for x in others))

    count = int(np.clip(mesh.lengths[axis] / spacing, 64, _MOST_LINE_SAMPLES))
    positions = np.linspace(
        mesh.nodes[axis][0], mesh.nodes[axis][-1], 3 if medium.is_uniform else count + 1
    )
    values = values_at(positions)
    grid = np.reshape(np.meshgrid(*across, indexing="ij"), (len(across), len(values.rho))).T
    on_lines = grid, positions, values.rho**-0.5, values.density
    if medium.kinks or medium.is_uniform:
        return Profiles(*on_lines, np.empty(0), 0.0)
    speeds = values.jump_indicator() ** -0.5
    changes = np.abs(np.diff(np.log(speeds)))
    beside = np.pad(changes, [(0, 0), (1, 1)], mode="reflect")
    is_jump = changes > np.maximum(4 * np.minimum(beside[:, :-2], beside[:, 2:]), _LEAST_JUMP)
    lines, cells = np.nonzero(is_jump)
    if cells.size > _MOST_JUMPS:
        largest = np.argsort(-changes[lines, cells], kind="stable")[:_MOST_JUMPS]
        lines, cells = lines[largest], cells[largest]

    def read(x: np.ndarray, shifted: list[np.ndarray] = across) -> np.ndarray:
        return (values_at(x, shifted).jump_indicator() ** -0.5)[lines, np.arange(x.size)]

    brackets = positions[cells], positions[cells + 1]
    sides = speeds[lines, cells], speeds[lines, cells + 1]
    low, high = bisect_jumps(read, brackets, sides, _BISECTIONS)
    # An interface is flat if it has the same position on a line just beside this one.
    is_flat = np.full(cells.size, mesh.dim == 1)
    for sign in (1, -1) if cells.size and mesh.dim > 1 else ():
        ends = [x[[0, -1]] for k, x in enumerate(mesh.nodes) if k != axis]
        steps = sign * spacing * np.array([0.37, 0.23])
        shifted = [(x + step).clip(*end) for x, step, end in zip(across, steps, ends, strict=False)]
        change = np.abs(np.log(read(high, shifted) / read(low, shifted)))
        is_flat |= change > 0.5 * changes[lines, cells]
    flat = np.unique((low + high)[is_flat] / 2)
    is_jump[lines, cells] = ~is_flat
    others = np.sum(changes * is_jump) / len(speeds)
    slack = 1e-6 * spacing
    if (
        np.searchsorted(flat, scanned[0] - slack) == np.searchsorted(flat, scanned[1] + slack)
    ).any():
        others = max(others, changes.max() / len(speeds), _LEAST_JUMP)  # a body between the lines
    return Profiles(*on_lines, flat, float(others / mesh.lengths[axis]))


class ProfilesAround(NamedTuple):
    """Short profiles that are centred on some points, and are sampled ever finer toward them."""

    offsets: np.ndarray
    rho: np.ndarray  # [point, offset]
    density: np.ndarray


def profiles_around(medium: Medium, points: np.ndarray, axis: int, reach: float) -> ProfilesAround:
    offsets = reach * np.sinh(np.linspace(-9, 9, _NEAR_SAMPLES)) / math.sinh(9)
    ends, lines = medium.mesh.nodes[axis][[0, -1]], np.ones((2, len(points), offsets.size))
    for number, point in enumerate(points):
        coordinates = list(point[:, None])
        coordinates[axis] = (point[axis] + offsets).clip(*ends)
        rho, density, _ = medium.values(coordinates)
        lines[:, number] = rho.ravel(), lines[1, number] if density is None else density.ravel()
    return ProfilesAround(offsets, *lines)


def quadratures(medium: Medium, profiles: Sequence[Profiles], accuracy: float) -> list[Quadrature]:
    """A rule for each axis, whose pieces end at an array's nodes or at a function's flat
    interfaces.

    An oblique interface falls anywhere in a piece. So the axis that crosses such interfaces most
    gets many pieces, and the jumps are located within them. If all axes cross them, the errors
    average out along the interface, and fewer pieces suffice.
    """
    if medium.kinks:
        points = {1: 6, 2: 3, 3: 2}[medium.mesh.dim] + (accuracy < 5e-3) + (accuracy < 5e-4)
        return [Quadrature(kinks, 1, points) for kinks in medium.kinks]
    crossings = np.array([lines.oblique_jumps for lines in profiles])
    pieces = np.ones(len(profiles))
    if crossings.any():
        most = min(0.4 / math.sqrt(accuracy), _MOST_PIECES[medium.mesh.dim])
        pieces = np.maximum(most * crossings / crossings.max(), 1)
        pieces /= max(pieces.prod() / (4 * most), 1) ** (1 / pieces.size)
    points = 2 if medium.mesh.dim == 3 and crossings.any() else 3
    located = int(crossings.argmax()) if crossings.any() else None
    return [
        Quadrature(np.union1d(lines.jumps, medium.breaks[k]), math.ceil(n), points, k == located)
        for k, (lines, n) in enumerate(zip(profiles, pieces, strict=True))
    ]


def warn_of_oblique_jumps(profiles: Sequence[Profiles], accuracy: float) -> None:
    """Warn if the quadrature's limited pieces cannot place an oblique interface well enough."""
    best = _BEST_WITH_OBLIQUE_JUMPS.get(len(profiles), 0)
    if accuracy < best and any(lines.oblique_jumps for lines in profiles):
        warn(
            "The speed jumps across a surface that follows no axis, so the error may stay near "
            f"{best:g}. Ask for no less, or give the medium as an array, or as a smooth function."
        )
