"""Sources and receivers beside a jump in the medium, where the field has a kink.

A mesh holds only the field's long waves, so a point that is interpolated there errs to first order
in the spacing. For a force or a geophone the error does not fall at all. But the kink follows from
the long waves. At the distance n along the jump's normal, with the density d and the mass m,

    u ≈ p + q·R + p_tt·∫d∫m + q_tt·∫d∫mR − Δp·∫d∫(1/d) − Δq·∫d∫(R/d),   R = ∫d dn,

where p is the field at the jump, q is its flux, and Δ is the Laplacian along the jump. So the point
is replaced by a line of points along the normal. They low-pass the field, and add what that filter
takes from each of those terms. This method is not the paper's.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..errors import warn
from ..problem.checks import format_point
from ..problem.medium import Medium
from ..problem.sides import PERIODIC
from .axis import Axis
from .medium.air import Region
from .medium.filtering import RADIUS, WIDTH, bisect_jumps, kernel
from .points import VALUE, Footprints, joined

_RADIUS, _FARTHEST = 12, 8  # in cells: of the low-pass filter, and of a jump that counts
LINE_CELLS = _RADIUS + _FARTHEST  # to each side of the point
# The θ = kh from which the filter passes nothing, as the mesh errs there. The second is for a jump
# in the mass by over _STRONG, where the correction that keeps it positive has changed longer waves.
_STOPS, _STRONG = (2.5, 2.0), 8.0
_COARSE, _FINE = 8, 32  # samples in a cell: to find the jump, and to integrate across it
_CLEAR = 13  # cells between a line and the other end of a path, whose near field it cannot read
_JUMPS, _BISECTIONS = 3, 20  # the jumps on a line that are located between its samples
_RIPPLE = 0.15  # the error of a point, per unit of the medium's content at Nyquist's wavenumber
_NEGLIGIBLE = 1e-3  # a weight, as a share of the tolerance
_ENTRIES_AT_ONCE = 512
_USUAL_TOLERANCE = 0.01


def _transition(shape: float) -> float:
    """Half the width in θ over which a filter with Kaiser's β = `shape` goes from 1 to 0."""
    return math.hypot(shape, math.pi) / _RADIUS


@functools.cache
def _filters(shape: float, stop: float) -> np.ndarray:
    """The low-pass filter, and three that read the derivatives, as [order, fine sample]. They have
    a margin of zeros by which they may be shifted."""
    from scipy.special import i0

    count = _FINE * (LINE_CELLS + _FARTHEST)
    xi = np.arange(-count, count + 1) / _FINE
    window = i0(shape * np.sqrt((1 - (xi / _RADIUS) ** 2).clip(0))) - 1
    low_pass = np.sinc((stop - _transition(shape)) / np.pi * xi) * window
    low_pass *= _FINE / low_pass.sum()
    # It must keep a cubic exactly, or the series would carry its ripple from the jump to the point.
    powers = np.array([xi**0, xi**2])
    lacking = [_FINE, 0] - powers @ low_pass
    low_pass += np.linalg.solve(powers * window @ powers.T, lacking) @ powers * window
    x = xi * stop / 3
    bell = np.exp(-x * x / 2) * (window > 0)
    slope = -np.gradient(low_pass, xi)
    return np.array([low_pass, slope, (x**2 - 1) * bell, (x**3 - 3 * x) * bell])


def _integral(means: np.ndarray, centres: np.ndarray) -> np.ndarray:
    """The integral from each line's centre to the fine samples, from the means between them."""
    sums = np.pad(means.cumsum(axis=1), [(0, 0), (1, 0)]) / _FINE
    return sums - np.take_along_axis(sums, centres[:, None], axis=1)


def _between(values: np.ndarray) -> np.ndarray:
    return (values[..., 1:] + values[..., :-1]) / 2


class Lines(NamedTuple):
    """Lines along the jumps' normals, through the entries that need them. Directions are those of
    the coordinates x_k/a_k, in which the medium is isotropic."""

    numbers: np.ndarray  # of the entries
    normals: np.ndarray  # [line, axis]
    cells: np.ndarray  # the step along each normal
    jumps: np.ndarray  # the distance to each jump, in those steps
    kinds: np.ndarray  # the number of each one's filter among the _STOPS
    errors: np.ndarray  # the entries' likely errors without them, for the shortest waves

    def passed_thetas(self, shape: float) -> np.ndarray:
        """The θ up to which each reads a wave along it right, for Kaiser's β = `shape`."""
        return np.take(_STOPS, self.kinds) - 1.7 * _transition(shape)

    def taken(self, which: np.ndarray) -> Lines:
        return Lines(*(values[which] for values in self))


class JumpFinder:
    """Finds and replaces the entries of footprints that lie beside a jump, on one mesh."""

    def __init__(
        self, medium: Medium, axes: Sequence[Axis], a: Sequence[float], tolerance: float
    ) -> None:
        """A point whose error would stay under the `tolerance` is left as it is."""
        self._medium, self._axes, self._a, self._tolerance = medium, axes, np.array(a), tolerance

    def cells(self, points: np.ndarray) -> np.ndarray:
        along = zip(self._axes, points.T, strict=True)
        return np.column_stack([x.spacing * x.size(x.locate(at)) for x, at in along])

    def _folded(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Points [..., axis] past a wall or a periodic end, as their images in the box. The second
        array has the parity of each wall that has mirrored them, and else 0."""
        points, parities = points.copy(), np.zeros(points.shape)
        for k, axis in enumerate(self._axes):
            x = points[..., k] - axis.origin
            if PERIODIC in axis.ends:
                x %= axis.length
            for wall, outward, parity in zip((0, axis.length), (-1, 1), axis.parities, strict=True):
                is_past = (outward * (x - wall) > 0) & bool(parity)
                x[is_past], parities[is_past, k] = 2 * wall - x[is_past], parity
            points[..., k] = axis.origin + x
        return points, parities

    def _sample(self, points: np.ndarray) -> np.ndarray:
        """The speed and the density at points [..., axis], along a new first axis."""
        local = self._medium.at(self._folded(points)[0].reshape(-1, points.shape[-1]))
        return np.reshape(local, (2, *points.shape[:-1]))

    def _indicator(self, points: np.ndarray, is_slope: np.ndarray) -> np.ndarray:
        """What makes a kink, at points [entry, ..., axis]: the density and, for a slope, the speed.
        The odd factor makes it unlikely that the two jumps cancel."""
        speed, density = np.log(self._sample(points))
        return density + 1.63 * speed * is_slope.reshape(-1, *[1] * (speed.ndim - 1))

    def _scan(self, points: np.ndarray, is_slope: np.ndarray) -> tuple[np.ndarray, ...]:
        """Each point's likely error, the axis that causes most of it, and the distance along that
        axis to the steepest change."""
        xi = np.arange(-_COARSE * (_FARTHEST + 2), _COARSE * (_FARTHEST + 2) + 1) / _COARSE
        steps = self.cells(points)[:, :, None] * np.eye(points.shape[1])
        lines = points[:, None, None] + xi[:, None] * steps[:, :, None]
        middles = _between(xi)
        changes = np.diff(self._indicator(lines, is_slope))
        changes *= np.exp(-0.5 * (middles / WIDTH) ** 2) / np.hypot(1, middles)
        errors = _RIPPLE * np.abs(changes @ np.exp(1j * np.pi * middles))
        steepest = np.abs(changes).reshape(len(points), -1).argmax(axis=1)
        return errors.max(axis=1), steepest // middles.size, middles[steepest % middles.size]

    def _scanned(self, entries: Footprints) -> list[np.ndarray]:
        numbers = np.arange(entries.owners.size)
        batches = np.array_split(numbers, numbers.size // _ENTRIES_AT_ONCE + 1)
        found = (self._scan(entries.points[x], entries.slopes[x] != VALUE) for x in batches)
        return list(map(np.concatenate, zip(*found, strict=True)))

    def lines(self, footprints: Footprints) -> Lines:
        """The lines of the entries that lie so near a jump as to exceed the tolerance."""
        medium, dim = self._medium, len(self._axes)
        has_kink = medium.has_density | (footprints.slopes != VALUE) & (not medium.is_uniform)
        numbers = np.flatnonzero(has_kink)
        if footprints.is_spread[numbers].any():  # one of each few cells of a surface is tried first
            tiles = np.floor(footprints.points[numbers] / [2 * x.least_cell for x in self._axes])
            tiles = np.column_stack([tiles, footprints.slopes[numbers]])
            _, firsts, slots = np.unique(tiles, axis=0, return_index=True, return_inverse=True)
            errors = self._scanned(footprints.taken(numbers[firsts]))[0]
            numbers = numbers[errors[slots.ravel()] > self._tolerance / 10]
        if numbers.size:
            errors, *nearest = self._scanned(footprints.taken(numbers))
            is_over = errors > self._tolerance
            numbers, errors, axes, xi = (x[is_over] for x in (numbers, errors, *nearest))
        if not numbers.size:
            return Lines(
                numbers, np.zeros((0, dim)), np.zeros(0), np.zeros(0), numbers, np.zeros(0)
            )
        points, is_slope = footprints.points[numbers], footprints.slopes[numbers] != VALUE
        cells, is_own = self.cells(points), np.eye(dim)[axes]
        # The normal follows from where that jump crosses the axis, and parallel lines beside it.
        starts = points[:, None] + np.eye(dim) * (cells * (1 - is_own))[:, None] / _FINE
        step = (cells * is_own)[:, None]

        def read(places: np.ndarray) -> np.ndarray:
            return self._indicator(starts + places[..., None] * step, is_slope)

        low, high = (np.repeat(xi[:, None] + x / _COARSE, dim, axis=1) for x in (-1.5, 1.5))
        sides = [np.sum(read(x) * is_own, axis=1, keepdims=True) for x in (low, high)]
        crossings = bisect_jumps(read, (low, high), (sides[0], sides[1]), _BISECTIONS)[0]
        own = np.sum(crossings * is_own, axis=1, keepdims=True)
        slopes = is_own - (crossings - own) * _FINE  # of the jump's level function, per cell
        normals = slopes * self._a / cells
        normals /= np.linalg.norm(normals, axis=1, keepdims=True)
        shares = normals * cells / self._a
        steps = np.abs(shares).max(axis=1)
        jumps = (np.sum(own * is_own * shares, axis=1) / steps).clip(-_FARTHEST, _FARTHEST)
        lines = Lines(numbers, normals, steps, jumps, 0 * numbers, errors)
        speed, density = self._sample(self.along(footprints, lines))
        is_strong = np.ptp(np.log(density * speed**2), axis=1) > math.log(_STRONG)
        return lines._replace(kinds=is_strong.astype(int))

    def along(self, footprints: Footprints, lines: Lines, with_tails: bool = False) -> np.ndarray:
        """Points along the lines, as [line, point, axis]. The tails have only tiny weights."""
        xi = lines.jumps[:, None]
        low, high = np.minimum(xi, 0) - _RADIUS, np.maximum(xi, 0) + _RADIUS
        if with_tails:
            low, high = np.minimum(low, -LINE_CELLS), np.maximum(high, LINE_CELLS)
        xi = np.linspace(low, high, 65, axis=1)
        steps = lines.normals * lines.cells[:, None] * self._a
        return self._folded(footprints.points[lines.numbers, None] + xi * steps[:, None])[0]

    def _profiles(self, points: np.ndarray, steps: np.ndarray) -> tuple[np.ndarray, ...]:
        """The means of d, 1/d and m between the lines' fine samples, over those at the points."""
        xi = np.arange(-_FINE * LINE_CELLS, _FINE * LINE_CELLS + 1) / _FINE

        def read(places: np.ndarray) -> np.ndarray:
            return self._sample(points[:, None] + places[..., None] * steps[:, None])

        def mixed(values: np.ndarray) -> np.ndarray:
            return values[0] ** 1.63 * values[1]

        samples, rows = read(xi[None]), np.arange(len(points))[:, None]
        mix, shares = mixed(samples), np.full((len(points), xi.size - 1), 0.5)
        changes = np.abs(np.diff(np.log(mix))) * np.exp(-0.5 * (_between(xi) / WIDTH) ** 2)
        first = np.argpartition(changes, -_JUMPS, axis=1)[:, -_JUMPS:]
        sides = mix[rows, first], mix[rows, first + 1]
        places = bisect_jumps(lambda x: mixed(read(x)), (xi[first], xi[first + 1]), sides, 12)[0]
        shares[rows, first] = (places - xi[first]) * _FINE
        speed, density = samples / samples[:, :, xi.size // 2, None]
        fields = density, 1 / density, 1 / (density * speed**2)
        return tuple(shares * x[:, :-1] + (1 - shares) * x[:, 1:] for x in fields)

    def _weights(self, points: np.ndarray, lines: Lines, shape: float) -> np.ndarray:
        """The weights on the lines' points, as [u or its slope per step, line, part, point]. The
        second part is that of the field's Laplacian along the jump, in units of the step."""
        density, inverse, mass = self._profiles(
            points, lines.normals * lines.cells[:, None] * self._a
        )
        middle, shifts = _FINE * LINE_CELLS, np.rint(_FINE * lines.jumps).astype(int)
        integral = functools.partial(_integral, centres=middle + shifts)
        steady = integral(density)
        fluxes = [integral(x * y) for x in (mass, inverse) for y in (1, _between(steady))]
        # The six terms of the series, and their slopes over the density.
        terms = [1 + 0 * steady, steady, *(integral(density * _between(x)) for x in fluxes)]
        slopes = [0 * steady, 1 + 0 * steady, *fluxes]
        exact = np.array([[x[:, middle] for x in some] for some in (terms, slopes)])
        series = np.stack(terms, axis=-1) / _FINE  # [line, fine sample, term]
        filters = np.array([_filters(shape, stop) for stop in _STOPS])[lines.kinds]
        places = np.arange(2 * middle + 1) + _FINE * _FARTHEST
        at_point = filters[:, :2, places]
        at_jump = np.take_along_axis(filters, (places - shifts[:, None])[:, None], axis=2)
        seen = at_jump @ series  # [line, filter, term]
        readers = np.linalg.solve(seen[..., :4], at_jump)  # of p, q, p_tt and q_tt
        missed = exact.transpose(2, 0, 1) - at_point @ series  # [line, u or its slope, term]
        along = at_point + missed[..., :4] @ readers
        across = (along @ series - exact.transpose(2, 0, 1))[..., 4:] @ readers[:, :2]
        # A sum over the line's points differs from the integral by the filter's ripple.
        along += ([1, 0] - along[..., ::_FINE].sum(axis=-1))[..., None] * at_point[:, :1]
        return np.stack([along, across], axis=2).swapaxes(0, 1)[..., ::_FINE]

    def _entries(self, given: Footprints, lines: Lines, shape: float) -> Footprints:
        """The entries that replace the `given` ones, which are those of the lines."""
        dim, cells = len(self._axes), self.cells(given.points)
        of_value, of_slope = (
            self._weights(given.points, lines, shape) * given.weights[:, None, None]
        )
        # A slope has a part along the normal, and parts along the axes that follow the jump.
        directions = (given.slopes[:, None] == np.arange(dim)) / self._a
        normal = np.sum(directions * lines.normals, axis=1)
        tangential = (directions - normal[:, None] * lines.normals) * self._a
        plain = of_value * (given.slopes == VALUE)[:, None, None]
        plain += of_slope * (normal / lines.cells)[:, None, None]
        parts = np.array([plain, *(of_value * x[:, None, None] for x in tangential.T)])
        # The Laplacian along the jump is a second difference over a cell, between parallel lines.
        tangents = np.linalg.svd(lines.normals[:, None])[2][:, 1:]
        width = (cells / self._a).max(axis=1)
        sideways = np.concatenate([0 * lines.normals[:, None], tangents, -tangents], axis=1)
        differences = np.outer((lines.cells / width) ** 2, [2 - 2 * dim, *[1] * (2 * dim - 2)])
        weights = differences[..., None] * parts[:, :, 1:]  # [part, line, parallel, point]
        weights[:, :, 0] += parts[:, :, 0]
        sizes = np.abs(weights) / np.vstack([1 + 0 * width, cells.T])[..., None, None]
        is_kept = sizes > _NEGLIGIBLE * self._tolerance * sizes.max(axis=(0, 2, 3), keepdims=True)
        part, line, parallel, place = np.nonzero(is_kept)
        offsets = ((place - LINE_CELLS) * lines.cells[line])[:, None] * lines.normals[line]
        offsets += width[line, None] * sideways[line, parallel]
        points, parities = self._folded(given.points[line] + offsets * self._a)
        slopes = part + VALUE
        parities[slopes[:, None] == np.arange(dim)] *= -1  # a mirror negates a slope
        signs, is_spread = np.where(parities, parities, 1).prod(axis=1), np.full(line.size, dim > 1)
        owners = given.owners[line]
        return Footprints(given.count, owners, points, signs * weights[is_kept], slopes, is_spread)

    def are_clear(
        self, footprints: Footprints, lines: Lines, others: Footprints, is_air: Region | None
    ) -> np.ndarray:
        """Whether each line keeps clear of the air, and of the entries at its paths' other ends."""
        from scipy.spatial import KDTree

        points, found = footprints.points[lines.numbers], np.ones(lines.numbers.size, bool)
        if is_air and found.size:
            along = self.along(footprints, lines)
            found &= ~is_air(np.concatenate(along)).reshape(along.shape[:2]).any(axis=1)
        if others.owners.size and found.size:
            periods = np.array([x.cells * (PERIODIC in x.ends) for x in self._axes])

            def in_cells(places: np.ndarray) -> np.ndarray:
                pairs = zip(self._axes, self._folded(places)[0].T, strict=True)
                xi = np.column_stack([axis.locate(x) + axis.undamped[0] for axis, x in pairs])
                return xi.clip(0) % np.where(periods, periods, np.inf)

            tree = KDTree(in_cells(others.points), boxsize=periods)
            to_jumps = lines.normals * (lines.cells * lines.jumps)[:, None] * self._a
            for places in (points, points + to_jumps):
                found &= tree.query(in_cells(places), p=np.inf)[0] >= _CLEAR
        return found

    def corrected(
        self, footprints: Footprints, others: Footprints, shape: float, is_air: Region | None
    ) -> Footprints:
        """The footprints with lines in place of the entries beside a jump. `shape` is Kaiser's β.

        An entry stays if its line is not clear of the air, the `others` or the PML's damping.
        """
        if not (lines := self.lines(footprints)).numbers.size:
            return footprints
        along = self.along(footprints, lines)
        low, high = np.array([axis.undamped_span for axis in self._axes]).T
        fits = ((along >= low) & (along <= high)).all(axis=(1, 2))
        fits &= self.are_clear(footprints, lines, others, is_air)
        nodes = [x.position(np.arange(x.cells + 1.0)) for x in self._axes]
        parts = [
            footprints.taken(np.setdiff1d(np.arange(footprints.owners.size), lines.numbers)),
            with_filtered_density(footprints.taken(lines.numbers[~fits]), self._medium, nodes, 1.0),
        ]
        for start in range(0, fits.sum(), _ENTRIES_AT_ONCE):
            some = lines.taken(np.flatnonzero(fits)[start : start + _ENTRIES_AT_ONCE])
            parts.append(self._entries(footprints.taken(some.numbers), some, shape))
        return joined(parts)


def _filtered_density(medium: Medium, entries: Footprints, cells: np.ndarray) -> np.ndarray:
    """For each entry, the density as filtered along its axis, and the likely error left."""
    xi = (np.arange(2 * RADIUS * _FINE) + 0.5) / _FINE - RADIUS
    steps = cells[:, None] * np.eye(entries.points.shape[1])[entries.slopes]
    lines = entries.points[:, None] + xi[:, None] * steps[:, None]
    densities = medium.density_at(np.vstack(lines)).reshape(len(lines), -1)
    weights = kernel(xi) / kernel(xi).sum()
    nyquist = np.exp(1j * np.pi * xi - 0.5 * (xi / WIDTH) ** 2) / _FINE
    logs = np.log(densities / densities[:, :1])
    filtered = np.maximum(densities @ weights, densities.min(axis=1) / 2)
    return np.array([filtered, _RIPPLE * np.abs(logs @ nyquist)])


def with_filtered_density(
    footprints: Footprints, medium: Medium, nodes: Sequence[np.ndarray], accuracy: float | None
) -> Footprints:
    """A rough correction of the forces and geophones beside a jump in the density, without lines.

    Across a jump such as a sea floor, ∂u/density is continuous, so ∂u jumps with the density. A
    mesh holds that slope only as its anti-aliasing filter leaves it. So a slope is divided by the
    density as filtered along its own axis. What is left is a ripple at Nyquist's wavenumber, which
    no finer mesh takes away from a point right at the jump. If it exceeds the accuracy, this warns.
    """
    places = np.flatnonzero(footprints.slopes != VALUE)
    if not (places.size and medium.has_density):
        return footprints
    entries = footprints.taken(places)
    along = zip(entries.points.T, nodes, strict=True)
    cells = np.choose(entries.slopes, [np.interp(x, own, np.gradient(own)) for x, own in along])
    batches = np.array_split(np.arange(places.size), places.size // _ENTRIES_AT_ONCE + 1)
    filtered, errors = np.hstack(
        [_filtered_density(medium, entries.taken(x), cells[x]) for x in batches]
    )
    own = medium.density_at(entries.points)
    errors *= np.abs(entries.weights) * own
    if (error := np.sqrt(errors @ errors / footprints.count)) > (accuracy or _USUAL_TOLERANCE):
        warn(
            f"The force or geophone at {format_point(entries.points[errors.argmax()])} lies at a "
            f"jump in the density, which may leave an error of {error:.1%}. Move it "
            f"{8 * cells[errors.argmax()]:.2g} away, or smooth the density over that distance."
        )
    weights = footprints.weights.copy()
    weights[places] *= own / filtered
    return footprints._replace(weights=weights)
