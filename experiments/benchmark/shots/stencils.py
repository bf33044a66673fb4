"""Explicit stencils of h²∂², as weights from the centre outwards, and the steps that they allow."""

import math

import numpy as np
from scipy.linalg import eigvalsh_tridiagonal
from scipy.ndimage import correlate1d

_LANCZOS_STEPS = 25
_FAST_SHARE = 0.8


def _with_centre(outer: np.ndarray) -> np.ndarray:
    return np.r_[-2 * outer.sum(), outer]


def single_laplacian(weights: np.ndarray, dim: int) -> np.ndarray:
    """The weights of h²Δ in float32. They still sum to 0, or long waves would drift in phase."""
    single = np.r_[dim * weights[0], weights[1:]].astype(np.float32)
    for j in range(1, len(single)):  # each smaller weight takes up what the last one could not
        single[j] = float(single[j]) - float(single[0]) / (2 * dim) - single[1:].sum(dtype=float)
    return single


def taylor(radius: int) -> np.ndarray:
    middle = math.comb(2 * radius, radius)
    outer = [
        -2 * (-1) ** j * math.comb(2 * radius, radius - j) / (j * j * middle)
        for j in range(1, radius + 1)
    ]
    return _with_centre(np.array(outer))


def fitted(radius: int, band: float) -> np.ndarray:
    """Least squares in the symbol's relative error on θ < band."""
    offsets = np.arange(1, radius + 1)
    shapes = np.sinc(np.outer(np.linspace(0, band, 400), offsets) / (2 * np.pi)) ** 2
    rest = np.linalg.lstsq(shapes[:, 1:] - shapes[:, :1], 1 - shapes[:, 0], rcond=None)[0]
    return _with_centre(np.r_[1 - rest.sum(), rest] / offsets**2)


def eigenvalue_bound(fastest: float, dim: int, weights: np.ndarray) -> float:
    """Of −c²h²Δ, from the fastest speed alone."""
    return float(dim * fastest**2 * (2 * np.abs(weights).sum() - abs(weights[0])))


def largest_eigenvalue(speeds: np.ndarray, weights: np.ndarray) -> float:
    """Of −c²h²Δ, by Lanczos on the box around the fastest nodes, where its mode lives."""
    slow = _FAST_SHARE * speeds.max()
    box = tuple(slice(max(i.min() - 4, 0), i.max() + 5) for i in np.nonzero(speeds > slow))
    speeds = speeds[box]
    stencil = -np.r_[weights[:0:-1], weights]
    vector = (-1.0) ** np.indices(speeds.shape).sum(0) * (speeds / speeds.max()) ** 16
    vector /= np.linalg.norm(vector)
    previous, diagonal, beside = np.zeros_like(vector), [], [0.0]
    for _ in range(_LANCZOS_STEPS):
        scaled = speeds * vector
        parts = (correlate1d(scaled, stencil, axis, mode="constant") for axis in range(scaled.ndim))
        image = speeds * sum(parts) - beside[-1] * previous
        diagonal.append(np.vdot(vector, image))
        image -= diagonal[-1] * vector
        beside.append(np.linalg.norm(image))
        previous, vector = vector, image / beside[-1]
    largest = eigvalsh_tridiagonal(diagonal, beside[1:-1])[-1]
    return max(float(largest), eigenvalue_bound(slow, speeds.ndim, weights))
