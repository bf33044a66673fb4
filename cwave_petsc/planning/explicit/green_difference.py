"""The exact Green's function of a uniform medium, minus the mesh's.

The difference does not propagate, has no pole, and is close to a polynomial in ω². That is fitted
at complex frequencies, where both functions decay within a small periodic box.
"""

import numpy as np

from ...problem.interpolation import along_axis
from ...schemes.explicit import speed_error
from ..mesh.sinc import sinc_weights, slope_weights, window_errors
from ..points.footprints import VALUE
from .discretization import Discretization

# The correction's range, and the box's period by the dimension, in cells of the coarsest axis.
NEAR_CELLS, _BOX = 18, {1: 256, 2: 96, 3: 64}
_MOST_NODES = 2**19  # in the part of the box that its symmetry leaves
_DECAY = 13.0  # in nepers, on the way from an image in the next box. More spoils the fit.
_FREQUENCIES, DEGREE = 24, 12  # of the fit
MOST_THETA = 2.7  # up to which it goes
_SHORT_STEP = 1e-3  # of the distance, over which the exact function is differentiated


def _exact_green(dim: int, wavenumber: np.ndarray, distance: np.ndarray) -> np.ndarray:
    from scipy.special import hankel2

    if dim == 2:
        return -0.25j * hankel2(0, wavenumber * distance)
    spreading = 2j * wavenumber if dim == 1 else 4 * np.pi * distance
    return np.exp(-1j * wavenumber * distance) / spreading


def cell_multiples(sizes: np.ndarray) -> np.ndarray:
    """About how many cells of each axis make one of the coarsest, as far as a box can hold them."""
    multiples = np.round(sizes.max() / sizes).astype(int)
    while np.prod(multiples * _BOX[sizes.size] // 2) > _MOST_NODES:
        multiples[multiples.argmax()] -= 1
    return multiples


class GreenDifference:
    """The exact minus the discrete Green's function, for wavenumbers up to `top`. The mesh is
    uniform, with the cell `sizes` along its axes, and the first of those is the unit of length."""

    def __init__(self, discretization: Discretization, sizes: np.ndarray, top: float) -> None:
        from scipy.fft import dctn

        self._sizes, self._shape, self.top = sizes, discretization.window_shape, top
        angles = np.pi * (np.arange(_FREQUENCIES) + 0.5) / (2 * _FREQUENCIES)
        multiples = cell_multiples(sizes)
        self._box, self.reach = _BOX[sizes.size] * multiples, NEAR_CELLS * multiples
        decay = _DECAY / np.min((self._box - self.reach) * sizes)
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
        """The coefficients of (wavenumber/top)², as [power, receiver]. Positions are in cells, and
        so are the derivatives along the axes `slopes` at the source and at the receivers."""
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
