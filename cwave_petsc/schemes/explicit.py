"""The stencils of the explicit path, which -wave_accuracy takes. They are not the paper's.

−h²∂² ≈ Σ_j c_j(2 − E^j − E^−j), where E shifts by a node. The symbol is Σ_j c_j(2 − 2cos jθ), for θ
= h·(the wavenumber).
"""

import math

import numpy as np


def _relative_basis(radius: int, theta: np.ndarray) -> np.ndarray:
    """The symbols of the differences over j nodes, each relative to the exact j²θ²."""
    return np.sinc(np.multiply.outer(theta, np.arange(1, radius + 1)) / (2 * np.pi)) ** 2


def speed_error(weights: np.ndarray, theta: np.ndarray) -> np.ndarray:
    """The dispersion error: the relative error of the phase speed at each θ."""
    shares = weights * np.arange(1, weights.size + 1) ** 2
    return np.sqrt(np.abs(_relative_basis(weights.size, theta) @ shares)) - 1


def symbol_bound(weights: np.ndarray) -> float:
    """A bound of the symbol and of the stencil's absolute row sum; sharp if the signs alternate."""
    return float(2 * abs(weights.sum()) + 2 * np.abs(weights).sum())


def taylor_weights(radius: int) -> np.ndarray:
    """The weights c_j of the standard central difference of order 2·radius."""
    middle, offsets = math.comb(2 * radius, radius), range(1, radius + 1)
    return np.array(
        [-2 * (-1) ** j * math.comb(2 * radius, radius - j) / (j * j * middle) for j in offsets]
    )


def fitted_weights(radius: int, theta: np.ndarray, importance: np.ndarray) -> np.ndarray:
    """Weights that minimise Σ importance·(the symbol's relative error)², and are exact at θ = 0."""
    basis, root = _relative_basis(radius, theta), np.sqrt(importance / importance.max())
    squares = np.arange(1, radius + 1) ** 2
    shares = taylor_weights(radius) * squares
    # Solved for the change from Taylor's weights, so that what the fit leaves open stays sound.
    matrix = (basis[:, 1:] - basis[:, :1]) * root[:, None]
    change = np.linalg.lstsq(matrix, (1 - basis @ shares) * root, rcond=1e-9)[0]
    return (shares + np.append(-change.sum(), change)) / squares


def rounded_stencil(weights: np.ndarray, dtype: type) -> np.ndarray:
    """The centre's weight in h²∂², then c_1, c_2, …, in a floating type.

    The last two are small, and take up the rounding of the others. Otherwise float32 would miss
    the sum and the second moment by 1e-7, and slow waves their phase by 1e-3.
    """
    stencil: np.ndarray = np.append(-2 * weights.sum(), weights).astype(dtype)
    lost = np.append(-2 * weights.sum(), weights) - stencil
    numbers = np.arange(stencil.size)
    moments = np.array([np.minimum(numbers, 1) + 1, numbers**2])
    stencil[-2:] = stencil[-2:] + np.linalg.solve(moments[:, -2:], moments @ lost)
    return stencil
