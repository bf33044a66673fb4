"""The 1D eigenproblem De = λSe on a non-uniform axis, where no symbol gives the answer."""

from dataclasses import dataclass

import numpy as np
import scipy

from .bands import axis_bands

MOST_DENSE_NODES = 1500


@dataclass(frozen=True)
class AxisSpectrum:
    largest: float  # |λ|, or a bound of it if `imaginary` is None
    imaginary: float | None  # the largest |Im λ|/|λ|; None if the axis is too long to tell


def axis_spectrum(steps: np.ndarray) -> AxisSpectrum:
    average, difference = axis_bands(steps)[:, :, 1:-1]
    margin = average[1] - np.abs(average[0]) - np.abs(average[2])
    bound = float((np.abs(difference).sum(axis=0) / margin).max())  # by diagonal dominance
    if ((difference - bound * average)[[0, 2]] < 0).all():
        return AxisSpectrum(_largest_real(average, difference, bound), 0.0)
    if steps.size > MOST_DENSE_NODES:
        return AxisSpectrum(bound, None)
    values = np.linalg.eigvals(np.linalg.solve(_dense(average), _dense(difference)))
    sizes = np.abs(values)
    imaginary = float((np.abs(values.imag) / sizes).max())
    return AxisSpectrum(float(sizes.max()), imaginary if imaginary > 1e-9 else 0.0)


def _largest_real(average: np.ndarray, difference: np.ndarray, bound: float) -> float:
    """Bisection. Up to the bound, λS − D is similar to a symmetric matrix, so every λ is real."""
    if average.shape[1] == 1:
        return float(difference[1, 0] / average[1, 0])
    low, high = 0.0, bound
    while high - low > 1e-14 * high:
        middle = (low + high) / 2
        lower, diagonal, upper = middle * average - difference
        is_indefinite = scipy.linalg.lapack.dpttrf(diagonal, np.sqrt(lower[1:] * upper[:-1]))[2]
        low, high = (middle, high) if is_indefinite else (low, middle)
    return high


def _dense(bands: np.ndarray) -> np.ndarray:
    return np.diag(bands[0, 1:], -1) + np.diag(bands[1]) + np.diag(bands[2, :-1], 1)
