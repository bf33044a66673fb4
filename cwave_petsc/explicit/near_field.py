"""The near-field correction of traces that are recorded within a few cells of a source.

Where the interpolation windows of a source and a receiver overlap, the trace is off by up to 20%,
since the mesh cannot represent the source's singular field. The missing part is the exact Green's
function minus the discrete one, which `GreenDifference` computes for a uniform medium.

That difference does not propagate, has no pole, and is close to a polynomial in ω². The polynomial
is fitted at complex frequencies, where both functions decay within a small periodic box.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..discretization.axis import Axis, sinc_weights, slope_weights, window_errors
from ..discretization.points import VALUE, Footprints, by_owner
from ..discretization.wavelets import tapered_wavelet
from ..errors import warn
from ..problem.interpolation import along_axis
from ..problem.medium import Medium
from ..problem.problem import Problem
from ..problem.receivers import geophones_of
from ..problem.shapes import merged
from ..problem.sides import PERIODIC
from .discretization import Discretization
from .stencil import speed_error
from .surface.free_surface import FreeSurface

# The correction's range and, by dimension, the periodic box's size, in cells of the coarsest axis.
NEAR_CELLS, _BOX = 18, {1: 256, 2: 96, 3: 64}
_MOST_NODES = 2**19  # in the part of the box that its symmetry leaves
_DECAY = 13.0  # nepers, from the nearest periodic image. More decay spoils the fit.
_FREQUENCIES, DEGREE = 24, 12  # of the fit
MOST_THETA = 2.7  # the greatest θ = kh of the fit
_SHORT_STEP = 1e-3  # of the distance, over which the exact function is differentiated
_COINCIDENT = 1e-6  # cells
_TOUCHING = 0.75  # cells; any nearer, a transducer's points do not integrate the singular field
_MERGED_CELLS = 0.25
_SPREAD_REACH = 14  # cells, past which a transducer's near field is negligible
_MOST_PAIRS = {1: math.inf, 2: 2e6, 3: 4e5}  # of transducers' points: about ten seconds' work
_ON_A_SOURCE = (
    "lies on a source, where the field is infinite. Its trace depends on the mesh, and has no "
    "accuracy."
)
_TOUCH = (
    "and a source touch, and the mesh cannot carry the near field between them. Its trace is off "
    "by up to a third while that source fires. If only the echoes matter, give a time after that "
    "pulse with -wave_accuracy_after."
)
_TOO_MANY = (
    "and others lie within a few cells of a transducer, too many to be corrected for its near "
    "field. Their traces may be off by some percent while it fires. Use fewer of them there."
)


def _exact_green(dim: int, wavenumber: np.ndarray, distance: np.ndarray) -> np.ndarray:
    from scipy.special import hankel2

    if dim == 2:
        return -0.25j * hankel2(0, wavenumber * distance)
    spreading = 2j * wavenumber if dim == 1 else 4 * np.pi * distance
    return np.exp(-1j * wavenumber * distance) / spreading


def cell_multiples(sizes: np.ndarray) -> np.ndarray:
    """The coarsest axis's cell size over each axis's, rounded, and capped to keep the box small."""
    multiples = np.round(sizes.max() / sizes).astype(int)
    while np.prod(multiples * _BOX[sizes.size] // 2) > _MOST_NODES:
        multiples[multiples.argmax()] -= 1
    return multiples


def reach_of(sizes: np.ndarray, shape: float) -> np.ndarray:
    """Along each axis, the cells within which the mesh lacks a part of the field.

    Along a fine axis, what a coarse one lacks decays to the ripple of Kaiser's β = `shape` within
    β/2 coarse cells. A correction past that would only add the ripple, which may be large beside a
    trace that the medium shields.
    """
    return np.maximum(NEAR_CELLS, min(shape / 2, NEAR_CELLS) * cell_multiples(sizes))


class GreenDifference:
    """The exact minus the discrete Green's function, for wavenumbers up to `top`.

    The mesh is uniform, with the cell `sizes` along its axes. The first size is the unit of length.
    """

    def __init__(self, discretization: Discretization, sizes: np.ndarray, top: float) -> None:
        from scipy.fft import dctn

        self._sizes, self._shape, self.top = sizes, discretization.window_shape, top
        angles = np.pi * (np.arange(_FREQUENCIES) + 0.5) / (2 * _FREQUENCIES)
        multiples = cell_multiples(sizes)
        self._box, self.reach = _BOX[sizes.size] * multiples, reach_of(sizes, self._shape)
        decay = _DECAY / np.min((self._box - NEAR_CELLS * multiples) * sizes)
        self._wavenumbers, symbols = top * np.sin(angles) - 1j * decay, []
        for weights, size, period in zip(discretization.weights, sizes, self._box, strict=True):
            thetas = np.linspace(0, np.pi, period // 2 + 1)
            symbols.append((thetas * (1 + speed_error(np.array(weights), thetas)) / size) ** 2)
        responses = 1 / np.subtract.outer(sum(np.ix_(*symbols)), self._wavenumbers**2)
        powers = np.vander((self._wavenumbers / top) ** 2, DEGREE + 1, increasing=True)
        # Where a travelling wave has an error, the difference is no polynomial, and must not count.
        along = self._wavenumbers.real * sizes.max()
        errors = [np.abs(speed_error(np.array(c), along)) for c in discretization.weights]
        errors = np.sqrt(window_errors(self._shape)(along)) + 10 * np.max(errors, axis=0)
        trust = np.tile(1 / np.maximum.accumulate(errors + 1e-7), 2)
        rows = np.vstack([powers.real, powers.imag]) * trust[:, None]
        real, imaginary = np.hsplit(np.linalg.pinv(rows) * trust, 2)
        self._fit = (real - 1j * imaginary).T  # the real part of values @ this gives a polynomial
        self._green = dctn((responses @ self._fit).real, 1, axes=range(sizes.size))
        self._green /= np.prod(self._box * sizes)

    def polynomials(
        self, source: np.ndarray, receivers: np.ndarray, slopes: tuple[int, int]
    ) -> np.ndarray:
        """The difference as polynomials in (wavenumber/top)², with coefficients [power, receiver].

        Positions are in cells. `slopes` names the axis of a derivative at the source and at the
        receivers, or is VALUE for none. Those derivatives are per cell too.
        """
        pieces = np.array_split(receivers, len(receivers) * self._green[0].size // 2**21 + 1)
        discrete = np.vstack([self._discrete(source, some, slopes) for some in pieces])
        return ((self._exact(receivers - source, slopes) @ self._fit).real - discrete).T

    def _exact(self, offsets: np.ndarray, slopes: tuple[int, int]) -> np.ndarray:
        distances = np.linalg.norm(offsets * self._sizes, axis=1)[:, None]
        if slopes == (VALUE, VALUE):
            return _exact_green(offsets.shape[1], self._wavenumbers, distances)
        is_at_source = slopes[0] != VALUE
        axis, rest = slopes[not is_at_source], (VALUE, slopes[1] if is_at_source else VALUE)
        half = _SHORT_STEP * np.minimum(distances, 1) / self._sizes[axis]
        step = half * np.eye(offsets.shape[1])[axis]
        change = self._exact(offsets + step, rest) - self._exact(offsets - step, rest)
        return change / (-2 * half if is_at_source else 2 * half)

    def _discrete(
        self, source: np.ndarray, receivers: np.ndarray, slopes: tuple[int, int]
    ) -> np.ndarray:
        """The discrete Green's function, interpolated at both points. It depends only on the
        distances between nodes, so each axis's two windows are first correlated."""
        folds = []
        for k, half in enumerate(self._box // 2):
            (nodes, weights), (theirs, factors) = (
                (slope_weights if slope == k else sinc_weights)(x, self._shape)
                for x, slope in zip((source[[k]], receivers[:, k]), slopes, strict=True)
            )
            span = np.arange(theirs.min(), theirs.max() + 1)
            apart = half - np.abs(half - np.abs(span[:, None] - nodes))
            spread = np.zeros((span.size, half + 1))
            np.add.at(spread, (np.arange(span.size)[:, None], apart), weights)
            windows = np.zeros((len(receivers), span.size))
            np.put_along_axis(windows, theirs - span[0], factors, axis=1)
            folds.append(windows @ spread)
        discrete = along_axis(folds[0], self._green, 0)
        for fold in folds[1:]:
            discrete = np.einsum("ri,ri...->r...", fold, discrete)
        return discrete


def _images(axes: Sequence[Axis], xi: np.ndarray, slope: int) -> Iterator[tuple[float, np.ndarray]]:
    """A point and its mirror and periodic images, with their signs. A mirror negates a slope."""
    choices = [
        [(1.0, x)]
        + [
            (-sign if slope == k else sign, 2 * wall - x)
            for wall, sign in zip((0, axis.cells), axis.parities, strict=True)
            if sign
        ]
        + [(1.0, x + turn * axis.cells) for turn in (-2, -1, 1, 2) if PERIODIC in axis.ends]
        for k, (axis, x) in enumerate(zip(axes, xi, strict=True))
    ]
    for image in itertools.product(*choices):
        signs, place = np.array(image).T
        yield signs.prod(), place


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
            receivers = self._in_cells(receivers)
            for number, entries in by_owner(self._in_cells(sources)):
                self._add_source(number, entries, receivers)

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

    def _near(self, source: Footprints, receivers: Footprints, multiples: np.ndarray) -> Footprints:
        """The entries of the receivers that lie near a source, and can be corrected."""
        if source.is_spread.any():
            from scipy.spatial import KDTree

            periods = self._periods / multiples
            places = source.points / multiples % np.where(periods, periods, np.inf)
            tree = KDTree(places, boxsize=periods)
            apart = tree.query(receivers.points / multiples, 1, 0, np.inf, _SPREAD_REACH)[0]
        else:
            apart = np.abs(receivers.points - source.points[0])
            apart = np.max(np.minimum(apart, np.abs(self._periods - apart)) / multiples, axis=1)
        is_spread, owners = receivers.is_spread | source.is_spread[0], receivers.owners
        is_singular = multiples.size > 1 or (receivers.slopes != VALUE) | (
            source.slopes[0] != VALUE
        )
        is_on = is_singular & (apart < np.where(is_spread, _TOUCHING, _COINCIDENT))
        for which, text in (
            (is_on & ~is_spread, _ON_A_SOURCE),
            (is_on & is_spread, _TOUCH),
        ):
            if which.any():
                self._warnings.setdefault(text, owners[which.argmax()])
        near = receivers.taken((apart < NEAR_CELLS) & ~np.isin(owners, owners[is_on]))
        return near.taken(~self._is_shallow(near.points)) if self._surface else near

    def _add_source(self, number: int, source: Footprints, receivers: Footprints) -> None:
        problem, medium = self._problem, self._medium
        if source.is_spread[0]:  # so that the work does not grow with the count of its points
            points, weights, _ = merged(source.points, source.weights, _MERGED_CELLS)
            source = source.taken(slice(len(points)))._replace(points=points, weights=weights)
        cells = self._cells(source.points[len(source.points) // 2])
        near = self._near(source, receivers, cell_multiples(cells))
        if not (
            near.owners.size
            and (source := source.taken(~self._is_shallow(source.points))).owners.size
        ):
            return
        rho, density, _ = medium.values(
            place := [np.array([x]) for x in problem.sources[number].position]
        )
        loss = np.asarray(medium.loss(place)).item() if self._law else 0.0
        speed, (owners, slots) = rho.item() ** -0.5, np.unique(near.owners, return_inverse=True)
        total, top = np.zeros((DEGREE + 1, owners.size)), self._difference(cells, speed)[0]
        # By reciprocity either may be the source, and the one with fewer entries is quicker.
        if source.is_spread[0]:
            for entry in range(near.owners.size):
                if self._pairs_left < 0:
                    self._warnings.setdefault(_TOO_MANY, near.owners[entry])
                    total[:, slots[entry] :] = 0.0
                    break
                found = self._from_entry(near, entry, source, speed, top)
                total[:, slots[entry]] += found.sum(axis=1)
                self._pairs_left -= np.count_nonzero(found[0])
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
        total *= ((top / own_top) ** (2 * np.arange(DEGREE + 1)))[:, None] * others.weights
        return total * own.weights[entry] * cells[0] ** (2 - xi.size) / math.prod(self._problem.a)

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
