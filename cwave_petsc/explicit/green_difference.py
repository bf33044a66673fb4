"""The exact Green's function minus the discrete one, in a uniform medium.

That difference does not propagate, has no pole, and is close to a polynomial in ω². The polynomial
is fitted at complex frequencies, where both functions decay within a small periodic box.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np

from ..discretization.axis import as_matrix, sinc_weights, slope_weights, window_errors
from ..discretization.points import VALUE
from ..problem.interpolation import along_axis, product
from .discretization import Discretization
from .stencil import speed_error

# The correction's range and, by dimension, the periodic box's size, in cells of the coarsest axis.
NEAR_CELLS, _BOX = 18, {1: 256, 2: 96, 3: 64}
_MOST_NODES = 2**19  # in the part of the box that its symmetry leaves
_DECAY = 13.0  # nepers, from the nearest periodic image. More decay spoils the fit.
_FREQUENCIES, DEGREE = 24, 12  # of the fit
_SHORT_STEP = 1e-3  # of the distance, over which the exact function is differentiated
_LEAST_APART = 0.3  # cells, between the points of two patches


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


class Patch:
    """A piece of a surface, a few cells wide, with its quadrature's points in cells."""

    def __init__(self, points: np.ndarray, weights: np.ndarray, shape: float) -> None:
        """`shape` is Kaiser's β."""
        self.points, self.weights, self._shape = points, weights, shape
        low, high = points.min(axis=0), points.max(axis=0)
        self.centre, self.is_flat = (low + high) / 2, high - low < 1e-9
        self.on_nodes = functools.cache(self._on_nodes)

    def _on_nodes(self, axes: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
        """Along these axes: its first node, and its weights on the nodes from there on."""
        windows = [sinc_weights(self.points[:, k], self._shape) for k in axes]
        first, *others = (as_matrix(n - n.min(), w, np.ptp(n) + 1).toarray() for n, w in windows)
        rest = self.weights[:, None]
        for matrix in others:
            rest = (rest[:, :, None] * matrix[:, None]).reshape(len(rest), -1)
        block = product(first.T, rest).reshape([x.shape[1] for x in (first, *others)])
        return np.array([nodes.min() for nodes, _ in windows]), block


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
        powers = np.vander((self._wavenumbers / top) ** 2, DEGREE + 1, increasing=True)
        # Where a travelling wave has an error, the difference is no polynomial, and must not count.
        along = self._wavenumbers.real * sizes.max()
        errors = [np.abs(speed_error(np.array(c), along)) for c in discretization.weights]
        errors = np.sqrt(window_errors(self._shape)(along)) + 10 * np.max(errors, axis=0)
        trust = np.tile(1 / np.maximum.accumulate(errors + 1e-7), 2)
        rows = np.vstack([powers.real, powers.imag]) * trust[:, None]
        real, imaginary = np.hsplit(np.linalg.pinv(rows) * trust, 2)
        self._fit = (real - 1j * imaginary).T  # the real part of values @ this gives a polynomial
        # With d = λ − Re k², 1/(λ − k²) = (d + i·Im k²)/(d² + (Im k²)²).
        squares, eigenvalues = self._wavenumbers**2, functools.reduce(np.add.outer, symbols)
        apart = np.subtract.outer(eigenvalues.ravel(), squares.real)
        inverse = 1 / (apart * apart + squares.imag**2)
        fitted = product(apart * inverse, self._fit.real.copy())
        fitted -= product(inverse, squares.imag[:, None] * self._fit.imag)
        self._green = dctn(fitted.reshape(*eigenvalues.shape, -1), 1, axes=range(sizes.size))
        self._green /= np.prod(self._box * sizes)
        self._spectra = functools.lru_cache(2)(self._spectra_of)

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
        folds = [self._fold(k, source[[k]], x, slopes) for k, x in enumerate(receivers.T)]
        discrete = along_axis(folds[0], self._green, 0)
        for fold in folds[1:]:
            discrete = np.einsum("ri,ri...->r...", fold, discrete)
        return discrete

    def _fold(
        self, axis: int, source: np.ndarray, receivers: np.ndarray, slopes: tuple[int, int]
    ) -> np.ndarray:
        """The correlation of the two windows along an axis, as [receiver, distance in nodes]."""
        (nodes, weights), (theirs, factors) = (
            (slope_weights if slope == axis else sinc_weights)(x, self._shape)
            for x, slope in zip((source, receivers), slopes, strict=True)
        )
        span, half = np.arange(theirs.min(), theirs.max() + 1), self._box[axis] // 2
        apart = half - np.abs(half - np.abs(span[:, None] - nodes))
        spread = np.zeros((span.size, half + 1))
        np.add.at(spread, (np.arange(span.size)[:, None], apart), weights)
        windows = np.zeros((len(receivers), span.size))
        np.put_along_axis(windows, theirs - span[0], factors, axis=1)
        return windows @ spread

    def between(self, source: Patch, receivers: Sequence[Patch]) -> np.ndarray:
        """The sums of the `polynomials` over the points of two patches, as [power, receiver].

        The discrete field of the whole source is one convolution. Where all patches lie in one
        plane of the mesh, as an array's elements do, it has one dimension less.
        """
        from scipy.fft import irfftn, rfftn

        normal = int(source.is_flat.argmax())
        level = float(source.centre[normal])
        is_plane = all(
            x.is_flat[normal] and abs(x.centre[normal] - level) < 1e-9 for x in (source, *receivers)
        )
        axes = tuple(k for k in range(self._sizes.size) if not is_plane or k != normal)
        (first, block), box = source.on_nodes(axes), self._box[list(axes)]
        spectra = self._spectra(*((normal, round(level % 1, 9)) if is_plane else ()))
        fields = irfftn(spectra * rfftn(block, box), box)
        # They are periodic. This puts the source in the middle.
        shifts = (box - block.shape) // 2
        fields, first = np.roll(fields, shifts, tuple(range(1, fields.ndim))), first - shifts
        discrete = np.empty((DEGREE + 1, len(receivers)))
        for number, one in enumerate(receivers):
            start, weights = one.on_nodes(axes)
            discrete[:, number] = _read(fields, start - first, weights)
        points = np.vstack([one.points for one in receivers])
        weights = np.concatenate([one.weights for one in receivers])
        distances = np.linalg.norm((points[:, None] - source.points) * self._sizes, axis=2)
        exact = (source.weights @ self._by_distance(distances)) * weights[:, None]
        starts = np.cumsum([0, *(x.weights.size for x in receivers[:-1])])
        return np.add.reduceat(exact, starts).T - discrete

    def _spectra_of(self, normal: int | None = None, level: float = 0.0) -> np.ndarray:
        """The discrete polynomials' Fourier transforms, as [power, …] in `rfftn`'s layout. With a
        `normal`, they are between points at that level along that axis."""
        from scipy.fft import dctn

        green = np.moveaxis(self._green, -1, 0)
        if normal is not None:
            at = np.array([level])
            fold = self._fold(normal, at, at, (VALUE, VALUE))
            green = along_axis(fold, green, normal + 1).squeeze(normal + 1)
        spectra = dctn(green, 1, axes=range(1, green.ndim))
        for axis in range(1, green.ndim - 1):
            half = spectra.shape[axis] - 1
            spectra = spectra.take(half - np.abs(half - np.arange(2 * half)), axis)
        return spectra

    @functools.cached_property
    def _by_distance(self) -> Callable[[np.ndarray], np.ndarray]:
        """The exact polynomials as a spline in the distance, whose knots are dense near 0."""
        from scipy.interpolate import make_interp_spline

        cell, farthest = self._sizes.max(), np.linalg.norm(2 * self.reach * self._sizes)
        least = _LEAST_APART * np.min(cell_multiples(self._sizes) * self._sizes)
        distances = cell * np.logaddexp(0, np.arange(math.log(least / cell), farthest / cell, 0.1))
        exact = _exact_green(self._sizes.size, self._wavenumbers, distances[:, None])
        return make_interp_spline(distances, (exact @ self._fit).real, 5)


def _read(fields: np.ndarray, start: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Σ weights·fields for each of the periodic fields, from the node `start` on."""
    for axis, (first, count) in enumerate(zip(start.tolist(), weights.shape, strict=True), 1):
        if first >= 0 and first + count <= fields.shape[axis]:
            fields = fields[(*[slice(None)] * axis, slice(first, first + count))]
        else:
            fields = fields.take(range(first, first + count), axis, mode="wrap")
    return fields.reshape(len(fields), -1) @ weights.ravel()
