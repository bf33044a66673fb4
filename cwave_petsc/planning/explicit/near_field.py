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
from ..mesh.sinc import sinc_weights
from ..signals.wavelets import tapered_wavelet
from ..surface.surface import FreeSurface
from .discretization import Discretization

_NEAR_CELLS, _BOX = 18, 64  # the range of the correction and the period of the box, in cells
_DECAY = 0.3  # in nepers per cell, at the complex frequencies
_FREQUENCIES, _DEGREE = 8, 4  # of the fit
_COINCIDENT = 1e-6  # cells


def _exact_green(dim: int, wavenumber: np.ndarray, distance: np.ndarray) -> np.ndarray:
    from scipy.special import hankel2

    if dim == 2:
        return -0.25j * hankel2(0, wavenumber * distance)
    spreading = 2j * wavenumber if dim == 1 else 4 * np.pi * distance
    return np.exp(-1j * wavenumber * distance) / spreading


class _GreenDifference:
    """The exact minus the discrete Green's function, for wavenumbers up to `top`. The mesh is
    uniform, with the cell `sizes` along its axes, and the first of those is the unit of length."""

    def __init__(self, discretization: Discretization, sizes: np.ndarray, top: float) -> None:
        from scipy.fft import dctn

        self._sizes, self._shape, self.top = sizes, discretization.window_shape, top
        angles = np.pi * (np.arange(_FREQUENCIES) + 0.5) / (2 * _FREQUENCIES)
        self._wavenumbers = top * np.sin(angles) - 1j * _DECAY / sizes.min()
        thetas = np.linspace(0, np.pi, _BOX // 2 + 1)
        symbols = [
            (thetas * (1 + speed_error(np.array(weights), thetas)) / size) ** 2
            for weights, size in zip(discretization.weights, sizes, strict=True)
        ]
        responses = 1 / np.subtract.outer(sum(np.ix_(*symbols)), self._wavenumbers**2)
        powers = np.vander((self._wavenumbers / top) ** 2, _DEGREE + 1, increasing=True)
        real, imaginary = np.hsplit(np.linalg.pinv(np.vstack([powers.real, powers.imag])), 2)
        self._fit = (real - 1j * imaginary).T  # the real part of values @ this gives a polynomial
        self._green = dctn((responses @ self._fit).real, 1, axes=range(sizes.size))
        self._green /= np.prod(_BOX * sizes)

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
        for own, others in zip(source, receivers.T, strict=True):
            (nodes, weights), (theirs, factors) = (
                sinc_weights(x, self._shape) for x in (own[None], others)
            )
            span = np.arange(theirs.min(), theirs.max() + 1)
            apart = _BOX // 2 - np.abs(_BOX // 2 - np.abs(span[:, None] - nodes))
            spread = np.zeros((span.size, _BOX // 2 + 1))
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
        # For each source: the first four fields of its NearTerm, and the band's highest ω.
        self._parts: list[tuple[int, float, np.ndarray, np.ndarray, float]] = []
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
            apart = np.minimum(apart, np.abs(periods - apart)).max(axis=1)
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
                rho, density, _ = analysis.medium.values(list(positions[number, :, None]))
                top, speed = analysis.bands[0].top(analysis.accuracy), rho.item() ** -0.5
                top, polynomials = self._fit(xi, receivers[near], speed, top)
                factor = problem.uniform_density if density is None else density.item()
                self._parts.append((number, speed, near, polynomials * factor, top))

    def _fit(
        self, xi: np.ndarray, receivers: np.ndarray, speed: float, top: float
    ) -> tuple[float, np.ndarray]:
        """The ω that scales the polynomials, and their sum over the source and its images."""
        a, discretization = self._a, self._discretization
        along = zip(discretization.axes, xi, strict=True)
        cells = np.array([axis.spacing * axis.size(x[None])[0] for axis, x in along]) / a
        sizes = cells / cells[0]
        key = (*np.round(np.log(sizes), 2), round(math.log(top * cells[0] / speed), 1))
        if key not in self._differences:
            self._differences[key] = _GreenDifference(discretization, sizes, top * cells[0] / speed)
        difference, total = self._differences[key], np.zeros((_DEGREE + 1, len(receivers)))
        for sign, image in _images(discretization.axes, xi):
            is_near = np.abs(receivers - image).max(axis=1) < _NEAR_CELLS
            if is_near.any():
                total[:, is_near] += sign * difference.polynomials(image, receivers[is_near])
        return difference.top * speed / cells[0], total * cells[0] ** (2 - xi.size) / math.prod(a)

    def terms(self, step: float, samples: int, problem: Problem) -> Iterator[NearTerm]:
        """The corrections at `samples` time levels, for the wavelets of `problem`."""
        from scipy.fft import irfft, next_fast_len, rfft

        count = next_fast_len(math.ceil(1.5 * problem.end_time / step), real=True)
        omega = 2 * np.pi * np.fft.rfftfreq(count, step)
        for number, speed, receivers, polynomials, top in self._parts:
            spectrum = rfft(tapered_wavelet(problem, number, step * np.arange(count)))
            powers = np.vander(np.minimum(omega / top, 1) ** 2, _DEGREE + 1, increasing=True)
            series = irfft(powers.T * spectrum, count)[:, :samples]
            yield NearTerm(number, speed, receivers, polynomials, series)

    def add_to(self, traces: np.ndarray, step: float, problem: Problem) -> None:
        """Correct traces [receiver, time level] in place."""
        for term in self.terms(step, traces.shape[1], problem):
            traces[term.receivers] += term.polynomials.T @ term.series
