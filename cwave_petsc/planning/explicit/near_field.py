"""The near-field correction of traces that are recorded within a few cells of a source.

Where the interpolation windows of a source and a receiver overlap, the trace is off by up to 20%,
since the mesh cannot represent the source's singular field. The missing part is the exact Green's
function minus the discrete one. It does not propagate, has no pole, and is close to a polynomial in
ω². Both functions are known in a uniform medium. The polynomial is fitted at complex frequencies,
where both decay within a small periodic box.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ...errors import warn
from ...problem.problem import Problem, source_positions
from ...problem.sides import PERIODIC
from ...schemes.explicit import speed_error
from ..accuracy.analysis import ProblemAnalysis
from ..mesh.axis import Axis
from ..mesh.sinc import sinc_weights, window_errors
from ..signals.wavelets import tapered_wavelet
from ..surface.surface import FreeSurface
from .discretization import Discretization

# The correction's range, and the box's period by the dimension, in cells of the coarsest axis.
_NEAR_CELLS, _BOX = 18, {1: 256, 2: 96, 3: 64}
_MOST_NODES = 2**19  # in the part of the box that its symmetry leaves
_DECAY = 13.0  # in nepers, on the way from an image in the next box. More spoils the fit.
_FREQUENCIES, _DEGREE = 24, 12  # of the fit
_MOST_THETA = 2.7  # up to which it goes
_COINCIDENT = 1e-6  # cells


def _exact_green(dim: int, wavenumber: np.ndarray, distance: np.ndarray) -> np.ndarray:
    from scipy.special import hankel2

    if dim == 2:
        return -0.25j * hankel2(0, wavenumber * distance)
    spreading = 2j * wavenumber if dim == 1 else 4 * np.pi * distance
    return np.exp(-1j * wavenumber * distance) / spreading


def _multiples(sizes: np.ndarray) -> np.ndarray:
    """About how many cells of each axis make one of the coarsest, as far as a box can hold them."""
    multiples = np.round(sizes.max() / sizes).astype(int)
    while np.prod(multiples * _BOX[sizes.size] // 2) > _MOST_NODES:
        multiples[multiples.argmax()] -= 1
    return multiples


class _GreenDifference:
    """The exact minus the discrete Green's function, for wavenumbers up to `top`. The mesh is
    uniform, with the cell `sizes` along its axes, and the first of those is the unit of length."""

    def __init__(self, discretization: Discretization, sizes: np.ndarray, top: float) -> None:
        from scipy.fft import dctn

        self._sizes, self._shape, self.top = sizes, discretization.window_shape, top
        angles = np.pi * (np.arange(_FREQUENCIES) + 0.5) / (2 * _FREQUENCIES)
        multiples = _multiples(sizes)
        self._box, self.reach = _BOX[sizes.size] * multiples, _NEAR_CELLS * multiples
        decay = _DECAY / np.min((self._box - self.reach) * sizes)
        self._wavenumbers, symbols = top * np.sin(angles) - 1j * decay, []
        for weights, size, period in zip(discretization.weights, sizes, self._box, strict=True):
            thetas = np.linspace(0, np.pi, period // 2 + 1)
            symbols.append((thetas * (1 + speed_error(np.array(weights), thetas)) / size) ** 2)
        responses = 1 / np.subtract.outer(sum(np.ix_(*symbols)), self._wavenumbers**2)
        powers = np.vander((self._wavenumbers / top) ** 2, _DEGREE + 1, increasing=True)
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

    def polynomials(self, source: np.ndarray, receivers: np.ndarray) -> np.ndarray:
        """The coefficients of (wavenumber/top)², as [power, receiver]. Positions are in cells."""
        pieces = np.array_split(receivers, len(receivers) * self._green[0].size // 2**21 + 1)
        discrete = np.vstack([self._discrete(source, some) for some in pieces])
        distances = np.linalg.norm((receivers - source) * self._sizes, axis=1)[:, None]
        exact = _exact_green(source.size, self._wavenumbers, distances) @ self._fit
        return (exact.real - discrete).T

    def _discrete(self, source: np.ndarray, receivers: np.ndarray) -> np.ndarray:
        """The discrete Green's function, interpolated at both points. It depends only on the
        distances between nodes, so each axis's two windows are first correlated."""
        folds = []
        for own, others, half in zip(source, receivers.T, self._box // 2, strict=True):
            (nodes, weights), (theirs, factors) = (
                sinc_weights(x, self._shape) for x in (own[None], others)
            )
            span = np.arange(theirs.min(), theirs.max() + 1)
            apart = half - np.abs(half - np.abs(span[:, None] - nodes))
            spread = np.zeros((span.size, half + 1))
            np.add.at(spread, (np.arange(span.size)[:, None], apart), weights)
            windows = np.zeros((len(others), span.size))
            np.put_along_axis(windows, theirs - span[0], factors, axis=1)
            folds.append(windows @ spread)
        discrete = np.tensordot(folds[0], self._green, 1)
        for fold in folds[1:]:
            discrete = np.einsum("ri,ri...->r...", fold, discrete)
        return discrete


def _images(axes: Sequence[Axis], xi: np.ndarray) -> Iterator[tuple[float, np.ndarray]]:
    """A source and its images in the walls, with their signs."""
    choices = [
        [(1.0, x)]
        + [
            (sign, 2 * wall - x)
            for wall, sign in zip((0, axis.cells), axis.parities, strict=True)
            if sign
        ]
        + [(1.0, x + turn * axis.cells) for turn in (-2, -1, 1, 2) if PERIODIC in axis.ends]
        for axis, x in zip(axes, xi, strict=True)
    ]
    for image in itertools.product(*choices):
        signs, place = np.array(image).T
        yield signs.prod(), place


def _levelled(x: np.ndarray) -> np.ndarray:
    """x up to 0.75, and then smoothly on to 0.93. A kink would make the correction ring."""
    from scipy.special import ndtr

    y = (x - 0.93) / 0.05
    return x - 0.05 * (y * ndtr(y) + np.exp(-y * y / 2) / math.sqrt(2 * math.pi))


class NearTerm(NamedTuple):
    """One source's correction: polynomials.T @ series is added to the traces of `receivers`. Row j
    of the polynomials goes as 1/speed^(2j), and that of the series is the wavelet times
    (ω/top)^(2j)."""

    source: int
    speed: float  # at the source
    receivers: np.ndarray
    polynomials: np.ndarray  # [power, receiver]
    series: np.ndarray  # [power, time]


class NearField:
    """The corrections for all pairs of a source and a nearby receiver."""

    def __init__(
        self,
        analysis: ProblemAnalysis,
        discretization: Discretization,
        warns: bool = True,
        surface: FreeSurface | None = None,
    ) -> None:
        """Points near a `surface` have other weights than a sinc's, and get no correction."""
        problem = analysis.problem
        self._a, self._discretization = problem.a, discretization
        self._law = analysis.medium.law
        # For each source: the first four fields of its NearTerm, the highest ω, and the loss there.
        self._parts: list[tuple[int, float, np.ndarray, np.ndarray, float, float]] = []
        self._differences: dict[tuple[float, ...], _GreenDifference] = {}
        if not (problem.sources and len(problem.receivers)):
            return
        positions, axes = source_positions(problem), discretization.axes
        sources, receivers = (
            np.array([axis.locate(x) for axis, x in zip(axes, points.T, strict=True)]).T
            for points in (positions, problem.receivers)
        )
        periods = np.array([axis.cells * (PERIODIC in axis.ends) for axis in axes])
        for number, xi in enumerate(sources):
            apart = np.abs(receivers - xi)
            apart = np.minimum(apart, np.abs(periods - apart))
            apart = np.max(apart / _multiples(self._cells(xi)), axis=1)
            if warns and problem.mesh.dim > 1 and apart.min() < _COINCIDENT:
                warn(
                    f"Receiver {apart.argmin() + 1} lies on a source, where the field is infinite. "
                    "Its trace depends on the mesh, and has no accuracy."
                )
            near = np.flatnonzero((apart < _NEAR_CELLS) & ((apart >= _COINCIDENT) | (xi.size == 1)))
            if surface and near.size:
                is_shallow = surface.is_near(
                    np.vstack([problem.receivers[near], positions[number]])
                )
                near = near[~(is_shallow[:-1] | is_shallow[-1])]
            if near.size:
                rho, density, _ = analysis.medium.values(place := list(positions[number, :, None]))
                loss = np.asarray(analysis.medium.loss(place)).item() if self._law else 0.0
                top, speed = 1.25 * discretization.top_frequency, rho.item() ** -0.5
                top, polynomials = self._fit(xi, receivers[near], speed, top)
                factor = problem.uniform_density if density is None else density.item()
                self._parts.append((number, speed, near, polynomials * factor, top, loss))

    def _cells(self, xi: np.ndarray) -> np.ndarray:
        """The cell's sizes at a place, in the coordinates in which the waves are isotropic."""
        along = zip(self._discretization.axes, xi, strict=True)
        return np.array([axis.spacing * axis.size(x[None])[0] for axis, x in along]) / self._a

    def _fit(
        self, xi: np.ndarray, receivers: np.ndarray, speed: float, top: float
    ) -> tuple[float, np.ndarray]:
        """The ω that scales the polynomials, and their sum over the source and its images."""
        a, discretization, cells = self._a, self._discretization, self._cells(xi)
        sizes, top = cells / cells[0], min(top, _MOST_THETA * speed / cells.max())
        key = (*np.round(np.log(sizes), 2), round(math.log(top * cells[0] / speed), 1))
        if key not in self._differences:
            self._differences[key] = _GreenDifference(discretization, sizes, top * cells[0] / speed)
        difference, total = self._differences[key], np.zeros((_DEGREE + 1, len(receivers)))
        for sign, image in _images(discretization.axes, xi):
            is_near = np.all(np.abs(receivers - image) < difference.reach, axis=1)
            if is_near.any():
                total[:, is_near] += sign * difference.polynomials(image, receivers[is_near])
        return difference.top * speed / cells[0], total * cells[0] ** (2 - xi.size) / math.prod(a)

    def terms(self, step: float, samples: int, problem: Problem) -> Iterator[NearTerm]:
        """The corrections at `samples` time levels, for the wavelets of `problem`."""
        from scipy.fft import irfft, next_fast_len, rfft

        count = next_fast_len(math.ceil(1.5 * problem.end_time / step), real=True)
        omega = 2 * np.pi * np.fft.rfftfreq(count, step)
        for number, speed, receivers, polynomials, top, loss in self._parts:
            spectrum = rfft(tapered_wavelet(problem, number, step * np.arange(count)))
            squares = _levelled(omega / top) ** 2
            if self._law:
                squares = squares * self._law.rho_factor(omega.clip(omega[1], top), loss)
            powers = np.vander(squares, _DEGREE + 1, increasing=True)
            series = irfft(powers.T * spectrum, count)[:, :samples]
            yield NearTerm(number, speed, receivers, polynomials, series)

    def add_to(self, traces: np.ndarray, step: float, problem: Problem) -> None:
        """Correct traces [receiver, time level] in place."""
        for term in self.terms(step, traces.shape[1], problem):
            traces[term.receivers] += term.polynomials.T @ term.series
