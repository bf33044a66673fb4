"""The near-field correction of traces that are recorded within a few cells of a source.

Where the interpolation windows of a source and a receiver overlap, the trace is off by up to 20%,
since the mesh cannot represent the source's singular field. The missing part is the exact Green's
function minus the discrete one, which `GreenDifference` computes for a uniform medium.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..discretization.axis import Axis
from ..discretization.points import VALUE, Footprints, by_owner
from ..discretization.wavelets import tapered_wavelet
from ..errors import warn
from ..problem.medium import Medium
from ..problem.problem import Problem
from ..problem.receivers import geophones_of
from ..problem.shapes import merged
from ..problem.sides import PERIODIC
from .discretization import Discretization
from .green_difference import DEGREE, NEAR_CELLS, GreenDifference, Patch, cell_multiples
from .surface.free_surface import FreeSurface

MOST_THETA = 2.7  # the greatest θ = kh of the fit
_COINCIDENT = 1e-6  # cells
_TOUCHING = 0.75  # cells; any nearer, a transducer's points do not integrate the singular field
_MERGED_CELLS = 0.25
_SPREAD_REACH = 14  # cells, past which a transducer's near field is negligible
_MOST_PAIRS = {
    1: math.inf,
    2: 2e6,
    3: 4e5,
}  # of a transducer's points and others: ten seconds' work
_PATCH = 1 / 3  # of the reach: the size of a surface's pieces, which are near within 8/9 of it
_ON_A_SOURCE = (
    "lies on a source, where the field is infinite. Its trace depends on the mesh, and has no "
    "accuracy."
)
_TOUCH = (
    "and a source touch, and the mesh cannot carry the near field between them. Its trace is off "
    "by up to a third while the sources near it fire. If only the echoes matter, give a time "
    "after their pulse with -wave_accuracy_after."
)
_TOO_MANY = (
    "and others lie within a few cells of a transducer, too many to be corrected for its near "
    "field. Their traces may be off by some percent while it fires. Use fewer of them there."
)


def _images(axes: Sequence[Axis], xi: np.ndarray, slope: int) -> Iterator[tuple[float, np.ndarray]]:
    """Points [..., axis] and their mirror and periodic images, with the images' signs. A mirror
    negates a slope."""
    choices = [
        [(1.0, 1, 0)]
        + [
            (-sign if slope == k else sign, -1, 2 * wall)
            for wall, sign in zip((0, axis.cells), axis.parities, strict=True)
            if sign
        ]
        + [(1.0, 1, turn * axis.cells) for turn in (-2, -1, 1, 2) if PERIODIC in axis.ends]
        for k, axis in enumerate(axes)
    ]
    for image in itertools.product(*choices):
        signs, directions, shifts = np.array(image).T
        yield signs.prod(), directions * xi + shifts


def _pieces(surface: Footprints, sizes: np.ndarray) -> list[Footprints]:
    """A surface in equal pieces that are no larger than the `sizes`, in cells."""
    low, widths = surface.points.min(axis=0), np.ptp(surface.points, axis=0) + 1e-6
    counts = np.ceil(widths / sizes).astype(int)
    places = ((surface.points - low) / widths * counts).astype(int)
    numbers = np.ravel_multi_index(tuple(places.T), counts)
    return [surface.taken(numbers == number) for number in np.unique(numbers)]


def _merged(surface: Footprints) -> Footprints:
    """A surface with few points in a cell, so that the work does not grow with their count."""
    points, weights, _ = merged(surface.points, surface.weights, _MERGED_CELLS)
    return surface.taken(slice(len(points)))._replace(points=points, weights=weights)


def _soft_clip(x: np.ndarray) -> np.ndarray:
    """x up to 0.75, then levelling off smoothly at 0.93. A kink would make the correction ring."""
    from scipy.special import ndtr

    y = (x - 0.93) / 0.05
    return x - 0.05 * (y * ndtr(y) + np.exp(-y * y / 2) / math.sqrt(2 * math.pi))


class NearTerm(NamedTuple):
    """One source's correction: polynomials.T @ series is added to the traces of `receivers`.

    Row j of `polynomials` scales as 1/speed^(2j). Row j of `series` is the wavelet filtered by
    (ω/top)^(2j).
    """

    source: int
    speed: float  # at the source
    receivers: np.ndarray
    polynomials: np.ndarray  # [power, receiver]
    series: np.ndarray  # [power, time]


class _Correction(NamedTuple):
    """A source's `NearTerm` before its wavelet is known: polynomials in (ω/top)², and its loss."""

    source: int
    speed: float
    receivers: np.ndarray
    polynomials: np.ndarray
    top: float
    loss: float


class _Neighbours(NamedTuple):
    """A source, and the receivers around it."""

    number: int
    entries: Footprints  # its own
    cells: np.ndarray  # the sizes of the cell there
    near: np.ndarray  # the numbers of the receivers' entries that may lie within reach
    at_source: np.ndarray  # the receivers that cannot be corrected, as they are too near
    touched: np.ndarray  # those among them that are or touch a surface


def green_fits(
    discretization: Discretization,
) -> Callable[[tuple[float, ...], float], GreenDifference]:
    """A function from relative cell sizes and a wavenumber to a cached `GreenDifference`."""
    return functools.lru_cache(4)(
        lambda sizes, wavenumber: GreenDifference(discretization, np.array(sizes), wavenumber)
    )


class NearField:
    """The corrections for all pairs of a source and a nearby receiver."""

    def __init__(
        self,
        problem: Problem,
        medium: Medium,
        discretization: Discretization,
        sources: Footprints,
        receivers: Footprints,
        surface: FreeSurface | None = None,
        fit: Callable[[tuple[float, ...], float], GreenDifference] | None = None,
    ) -> None:
        """Points near a free `surface` do not use sinc weights, and get no correction. Shots on one
        mesh may share a `fit` from `green_fits`."""
        self._fit = fit or green_fits(discretization)
        self._problem, self._medium = problem, medium
        self._discretization, self._surface = discretization, surface
        self._law, self._geophones = medium.law, geophones_of(problem.receivers)
        self._corrections: list[_Correction] = []
        self._differences: dict[tuple[float, ...], GreenDifference] = {}
        self._pairs_left, self._warnings = _MOST_PAIRS[len(discretization.axes)], dict[str, int]()
        if sources.count and receivers.count:
            self._periods = np.array([x.cells * (PERIODIC in x.ends) for x in discretization.axes])
            self._receivers = self._in_cells(receivers)
            self._patches: dict[tuple[float, ...], list[Patch]] = {}
            found = [
                self._neighbours(number, _merged(entries) if entries.is_spread[0] else entries)
                for number, entries in by_owner(self._in_cells(sources))
            ]
            # Elements that send and receive do not correct each other. Their traces are off while
            # they fire in any case, which is said, and is left out of the accuracy.
            sending = np.concatenate([one.touched for one in found])
            for one in found:
                self._add_source(one, np.append(one.at_source, sending if one.touched.size else []))

    def warn(self, skips_own_pulse: bool = False) -> None:
        """Warn of the traces that cannot be corrected, unless only their echoes count."""
        for text, receiver in self._warnings.items():
            if not skips_own_pulse or text == _ON_A_SOURCE:
                warn(f"Receiver {receiver + 1} {text}")

    def _in_cells(self, entries: Footprints) -> Footprints:
        """The footprints with positions in mesh coordinates ξ, and derivatives taken by ξ."""
        axes, weights = self._discretization.axes, entries.weights.copy()
        xi = np.array([axis.locate(x) for axis, x in zip(axes, entries.points.T, strict=True)]).T
        for k, axis in enumerate(axes):
            if (some := entries.slopes == k).any():
                weights[some] /= axis.spacing * axis.size(xi[some, k])
        return entries._replace(points=xi, weights=weights)

    def _cells(self, xi: np.ndarray) -> np.ndarray:
        """The cell's sizes at ξ, in the coordinates in which the waves are isotropic."""
        along = zip(self._discretization.axes, xi, strict=True)
        sizes = [axis.spacing * axis.size(x[None])[0] for axis, x in along]
        return np.array(sizes) / self._problem.a

    def _is_shallow(self, xi: np.ndarray) -> np.ndarray:
        if not (self._surface and len(xi)):
            return np.zeros(len(xi), bool)
        along = zip(self._discretization.axes, xi.T, strict=True)
        return self._surface.is_near(np.column_stack([axis.position(x) for axis, x in along]))

    def _apart(
        self, source: Footprints, points: np.ndarray, multiples: np.ndarray, most: float
    ) -> np.ndarray:
        """The distances from a source in the coarsest axis's cells; inf for those over `most`."""
        from scipy.spatial import KDTree

        periods = self._periods / multiples
        places = source.points / multiples % np.where(periods, periods, np.inf)
        return KDTree(places, boxsize=periods).query(points / multiples, 1, 0, np.inf, most)[0]

    def _neighbours(self, number: int, source: Footprints) -> _Neighbours:
        receivers, cells = self._receivers, self._cells(source.points[len(source.points) // 2])
        low, high, multiples = source.points.min(0), source.points.max(0), cell_multiples(cells)
        apart = np.abs(receivers.points - (low + high) / 2)
        apart = np.minimum(apart, np.abs(self._periods - apart)) - (high - low) / 2
        apart = np.max(apart / multiples, axis=1)  # from the box around the source
        near = np.flatnonzero(apart < (_SPREAD_REACH if source.is_spread[0] else NEAR_CELLS))
        close = receivers.taken(is_close := apart < _TOUCHING)
        apart = apart[is_close]
        if source.is_spread[0] and apart.size:
            apart = self._apart(source, close.points, multiples, _TOUCHING)
        is_spread = close.is_spread | source.is_spread[0]
        is_singular = multiples.size > 1 or (close.slopes != VALUE) | (source.slopes[0] != VALUE)
        is_on = is_singular & (apart < np.where(is_spread, _TOUCHING, _COINCIDENT))
        for which, text in ((is_on & ~is_spread, _ON_A_SOURCE), (is_on & is_spread, _TOUCH)):
            if which.any():
                self._warnings.setdefault(text, close.owners[which.argmax()])
        owners = (np.unique(close.owners[x]) for x in (is_on, is_on & is_spread))
        return _Neighbours(number, source, cells, near, *owners)

    def _add_source(self, found: _Neighbours, left_out: np.ndarray) -> None:
        problem, medium, (number, source, cells, *_) = self._problem, self._medium, found
        near = self._receivers.taken(found.near)
        near = near.taken(~np.isin(near.owners, left_out))
        if source.is_spread[0] and near.owners.size:
            apart = self._apart(source, near.points, cell_multiples(cells), _SPREAD_REACH)
            near = near.taken(np.isfinite(apart))
        if not (near := near.taken(~self._is_shallow(near.points))).owners.size:
            return
        if not (source := source.taken(~self._is_shallow(source.points))).owners.size:
            return
        rho, density, _ = medium.values(
            place := [np.array([x]) for x in problem.sources[number].position]
        )
        loss = np.asarray(medium.loss(place)).item() if self._law else 0.0
        speed, (owners, slots) = rho.item() ** -0.5, np.unique(near.owners, return_inverse=True)
        total, top = np.zeros((DEGREE + 1, owners.size)), self._difference(cells, speed)[0]
        # By reciprocity either may be the source, and the one with fewer entries is quicker.
        if source.is_spread[0]:
            for entry in np.flatnonzero(~near.is_spread):
                if self._pairs_left < 0:
                    self._warnings.setdefault(_TOO_MANY, near.owners[entry])
                    total[:, slots[entry] :] = 0.0
                    break
                each = self._from_entry(near, entry, source, speed, top)
                total[:, slots[entry]] += each.sum(axis=1)
                self._pairs_left -= np.count_nonzero(each[0])
            if (surfaces := np.unique(slots[near.is_spread])).size:
                total[:, surfaces] = self._between_surfaces(source, owners[surfaces], speed, top)
        else:
            for entry in range(source.owners.size):
                np.add.at(total.T, slots, self._from_entry(source, entry, near, speed, top).T)
        total *= problem.uniform_density if density is None else density.item()
        self._corrections.append(_Correction(number, speed, owners, total, top, loss))

    def _difference(self, cells: np.ndarray, speed: float) -> tuple[float, GreenDifference]:
        """The ω that scales the polynomials, and the `GreenDifference` for these cell sizes."""
        top = min(1.25 * self._discretization.top_frequency, MOST_THETA * speed / cells.max())
        sizes, wavenumber = cells / cells[0], top * cells[0] / speed
        key = (*np.round(np.log(sizes), 2), round(math.log(wavenumber), 1))
        if key not in self._differences:
            self._differences[key] = self._fit(tuple(sizes.tolist()), float(wavenumber))
        return self._differences[key].top * speed / cells[0], self._differences[key]

    def _from_entry(
        self, own: Footprints, entry: int, others: Footprints, speed: float, top: float
    ) -> np.ndarray:
        """The polynomials in (ω/top)² from one entry and its images, as [power, other entry]."""
        xi, slope, cells = own.points[entry], own.slopes[entry], self._cells(own.points[entry])
        own_top, difference = self._difference(cells, speed)
        total = np.zeros((DEGREE + 1, others.owners.size))
        for sign, image in _images(self._discretization.axes, xi, slope):
            is_near = np.all(np.abs(others.points - image) < difference.reach, axis=1)
            for kind in np.unique(others.slopes[is_near]).tolist():
                some = is_near & (others.slopes == kind)
                total[:, some] += sign * difference.polynomials(
                    image, others.points[some], (int(slope), kind)
                )
        return total * self._scales(cells, top / own_top) * others.weights * own.weights[entry]

    def _scales(self, cells: np.ndarray, tops: float) -> np.ndarray:
        """The factors on a `GreenDifference`'s polynomials, for this ratio of our ω to its own."""
        factor = cells[0] ** (2 - cells.size) / math.prod(self._problem.a)
        return factor * tops ** (2 * np.arange(DEGREE + 1)[:, None])

    def _patches_of(self, receiver: int, sizes: np.ndarray) -> list[Patch]:
        if (key := (receiver, *sizes.tolist())) not in self._patches:
            own = self._receivers.taken(self._receivers.owners == receiver)
            own, shape = own.taken(~self._is_shallow(own.points)), self._discretization.window_shape
            pieces = _pieces(_merged(own), sizes)
            self._patches[key] = [Patch(x.points, x.weights, shape) for x in pieces]
        return self._patches[key]

    def _between_surfaces(
        self, source: Footprints, receivers: np.ndarray, speed: float, top: float
    ) -> np.ndarray:
        """The polynomials from a surface and its images to those of some receivers, as [power,
        receiver]."""
        cells, axes = self._cells(source.points[len(source.points) // 2]), self._discretization.axes
        total = np.zeros((receivers.size, DEGREE + 1))
        for piece in _pieces(source, _PATCH * self._difference(cells, speed)[1].reach):
            cells = self._cells(piece.points.mean(axis=0))
            own_top, difference = self._difference(cells, speed)
            patches = [self._patches_of(x, _PATCH * difference.reach) for x in receivers.tolist()]
            slots = np.repeat(np.arange(receivers.size), list(map(len, patches)))
            others = list(itertools.chain(*patches))
            centres = np.array([one.centre for one in others])
            for sign, points in _images(axes, piece.points, VALUE):
                image = Patch(points, sign * piece.weights, self._discretization.window_shape)
                is_near = np.abs(centres - image.centre) < (1 - _PATCH / 3) * difference.reach
                if (near := np.flatnonzero(is_near.all(axis=1))).size:
                    found = difference.between(image, [others[n] for n in near])
                    np.add.at(total, slots[near], (found * self._scales(cells, top / own_top)).T)
        return total.T

    def _powers(self, part: _Correction, omega: np.ndarray, least: float) -> np.ndarray:
        """The powers of (ω/top)², with the attenuation's dispersion, as [frequency, power]."""
        squares = _soft_clip(omega / part.top) ** 2
        if self._law:
            squares = squares * self._law.rho_factor(omega.clip(least, part.top), part.loss)
        return np.vander(squares, DEGREE + 1, increasing=True)

    def terms(
        self,
        step: float,
        samples: int,
        problem: Problem,
        spectrum_of: Callable[[int, np.ndarray], np.ndarray] | None = None,
    ) -> Iterator[NearTerm]:
        """The corrections over `samples` time levels, for the wavelets of `problem`, or for signals
        whose discrete spectrum is spectrum_of(source, ω)."""
        from scipy.fft import irfft, next_fast_len, rfft

        count = next_fast_len(math.ceil(1.5 * problem.end_time / step), real=True)
        times, omega = step * np.arange(count), 2 * np.pi * np.fft.rfftfreq(count, step)
        for part in self._corrections:
            spectrum = (
                spectrum_of(part.source, omega)
                if spectrum_of
                else rfft(tapered_wavelet(problem, part.source, times))
            )
            spectra = self._powers(part, omega, omega[1]).T * spectrum
            is_geophone = np.isin(part.receivers, self._geophones)
            for some in (x for x in (~is_geophone, is_geophone) if x.any()):
                if some is is_geophone:  # integrate in time; the mean separately
                    series = irfft(spectra / (1j * omega.clip(omega[1])), count)
                    series += np.outer(spectra[:, 0].real / count, times) - series[:, :1]
                else:
                    series = irfft(spectra, count)
                own = part.receivers[some], part.polynomials[:, some]
                yield NearTerm(part.source, part.speed, *own, series[:, :samples])

    def add_to(self, traces: np.ndarray, step: float, problem: Problem) -> None:
        """Correct traces [receiver, time level] in place."""
        for term in self.terms(step, traces.shape[1], problem):
            traces[term.receivers] += term.polynomials.T @ term.series

    def add_harmonic(self, values: np.ndarray, omega: float, signals: np.ndarray) -> None:
        """Correct a steady state's receiver `values` in place, for these complex source signals."""
        for part in self._corrections:
            powers = self._powers(part, np.array([omega]), 0.0)[0]
            values[part.receivers] += signals[part.source] * (powers @ part.polynomials)
