"""The benchmark's problems on the unit box, and their spectral solutions.

No wave reaches the boundary, so that every contender may treat it as it likes. Devito's
environment imports this file too, and has only NumPy and SciPy in common with ours.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.fft
from numpy import cos, exp, pi, sin, tanh


@dataclass(frozen=True)
class Task:
    dim: int
    end_time: float
    speed: Callable[..., Any]
    fastest: float
    reference_cells: int
    first_cells: int  # where the search for a mesh begins
    width: float | None = None  # of the initial pulse
    frequency: float | None = None  # of a Ricker source in the centre

    def u0(self, *x: np.ndarray) -> Any:
        if self.width is None:
            return 0.0
        square = sum((x_k - 0.5) ** 2 for x_k in x) / self.width**2
        return (1 - square) * exp(-square)

    def wavelet(self, t: Any) -> Any:
        assert self.frequency is not None
        square = (pi * (self.frequency * t - 1.5)) ** 2
        return (1 - 2 * square) * exp(-square)

    def coordinates(self, cells: int) -> tuple[np.ndarray, ...]:
        return np.ix_(*[np.linspace(0, 1, cells + 1)] * self.dim)


def _layers(x: Any, z: Any) -> Any:
    """Speeds 1, 1.5 and 2, with dipping interfaces a tenth of a peak wavelength thick."""
    depth = z + 0.1 * (x - 0.5)
    return 1.5 + 0.25 * tanh((depth - 0.56) / 0.004) + 0.25 * tanh((depth - 0.66) / 0.004)


TASKS = {
    "smooth 2D": Task(
        2, 0.28, lambda x, y: 1 + 0.25 * sin(2 * pi * x) * cos(4 * pi * y),
        1.25, 512, 512, width=0.012,
    ),
    "smooth 3D": Task(
        3, 0.2, lambda x, y, z: 1 + 0.25 * sin(2 * pi * x) * cos(4 * pi * y) * cos(2 * pi * z),
        1.25, 96, 80, width=0.05,
    ),
    "layered 2D": Task(2, 0.27, _layers, 2.0, 768, 384, frequency=25),
}  # fmt: skip


@functools.cache
def _spectral_solution(name: str) -> np.ndarray:
    """F(K) applied to the data, for K = −c²Δ in Fourier's basis and F in Chebyshev's."""
    task = TASKS[name]
    n, dim, end = task.reference_cells, task.dim, task.end_time
    x = np.ix_(*[np.arange(n) / n] * dim)
    c2 = task.speed(*x) ** 2
    waves = [np.fft.fftfreq(n, 1 / n)] * (dim - 1) + [np.fft.rfftfreq(n, 1 / n)]
    k2 = sum((2 * pi * k) ** 2 for k in np.ix_(*waves))
    top = float(np.max(c2) * np.max(k2))
    terms = int(0.55 * end * top**0.5) + 40
    omega = np.sqrt(top * (1 + cos(pi * (np.arange(terms) + 0.5) / terms)) / 2)
    if task.frequency is None:
        data, response = task.u0(*x), cos(omega * end)
    else:
        data = np.zeros((n,) * dim)
        data[(n // 2,) * dim] = n**dim
        data *= c2
        t = (np.arange(8000) + 0.5) * (end / 8000)
        response = sin(np.outer(omega, end - t)) @ task.wavelet(t) * (end / 8000) / omega

    def scaled(u: np.ndarray) -> np.ndarray:
        return 2 / top * c2 * scipy.fft.irfftn(k2 * scipy.fft.rfftn(u), u.shape) - u

    coefficients = scipy.fft.dct(response, 2) / terms
    older, newer = data, scaled(data)
    solution = coefficients[0] / 2 * older + coefficients[1] * newer
    for coefficient in coefficients[2:]:
        older, newer = newer, 2 * scaled(newer) - older
        solution += coefficient * newer
    return solution


def sampling(name: str, cells: int) -> tuple[slice, ...]:
    """The nodes at which errors are measured: all, or every few of a very fine mesh."""
    task = TASKS[name]
    return (slice(None, None, max(1, cells // task.reference_cells)),) * task.dim


def reference(name: str, cells: int) -> np.ndarray:
    """The solution at the sampled nodes of a mesh, by trigonometric interpolation."""
    values, n = _spectral_solution(name), TASKS[name].reference_cells
    nodes, waves = np.linspace(0, 1, cells + 1)[sampling(name, cells)[0]], np.fft.fftfreq(n, 1 / n)
    matrix = np.fft.fft(exp(2j * pi * np.outer(nodes, waves)), axis=1).real / n
    for _ in range(values.ndim):
        values = np.tensordot(values, matrix, axes=(0, 1))
    return values
