"""The perfectly matched layer (PML) of the explicit path. It needs no first differences.

Stretch an axis by s = 1 + d/p, where p = ∂_t + α, and put u = √s·w. With G = 1/(p + d),

    (s⁻¹∂)²u = √s·(1 − dG)²·(∂²w + ½d″·Gw − ¾d′²·G²w).

So the stencil stays as it is, at its full accuracy, and each node keeps four memory variables.
This is not the paper's. Lengths here are in cells.
"""

import numpy as np

_POWER = 4  # of the depth, in d; lower powers reflect 10 to 100 times as much
# α, in units of the mean d. Frequencies under α are reflected; with less, a thin PML is unstable.
_SHIFT, _THIN = 0.06, 10
_PLAIN_NODES = 12


def profile(depth: np.ndarray, cells: int, total: float) -> tuple[np.ndarray, ...]:
    """The damping d, ½d″, −¾d′² and the frequency shift α at depths into a PML with ∫d = total."""
    share, greatest = np.maximum(depth, 0) / cells, total * (_POWER + 1) / cells
    slope = greatest * _POWER * share ** (_POWER - 1) / cells
    bend = greatest * _POWER * (_POWER - 1) * share ** (_POWER - 2) / cells**2
    shift = _SHIFT * min(1.0, _THIN / cells) ** 1.5 * total / cells
    return greatest * share**_POWER, bend / 2, -0.75 * slope**2, shift + 0 * share


def static_share(depth: np.ndarray, cells: int) -> np.ndarray:
    """1/s² at the frequency 0."""
    damping, _, _, shift = profile(depth, cells, 1.0)
    return (shift / (shift + damping)) ** 2


def recurrences(depth: np.ndarray, cells: int, total: float) -> np.ndarray:
    """The kernel's table, with time in steps: G's decay and gain by the trapezoidal rule, then
    d, ½d″ and −¾d′². That rule leaves the highest frequency, and so the CFL limit, alone."""
    damping, bend, slope, shift = profile(depth, cells, total)
    half_rate = (damping + shift) / 2
    table = [(1 - half_rate) / (1 + half_rate), 0.5 / (1 + half_rate), damping, bend, slope]
    return np.array(table) * (depth > 0)


def reflection(
    weights: np.ndarray, cells: int, total: float, theta: np.ndarray, frequency: np.ndarray
) -> np.ndarray:
    """The discrete PML's reflection coefficient |R|, by θ = kh across it and by frequency."""
    radius, theta = weights.size, theta[:, None]
    places = np.arange(-_PLAIN_NODES - radius, cells + 1)
    apart = np.abs(places[radius:, None] - places)
    stencil = np.pad(np.append(-2 * weights.sum(), weights), (0, places.size))[apart]
    damping, bend, slope, shift = profile(places[radius:], cells, total)
    response = 1 / (1j * frequency[:, None] + shift + damping)
    symbol = (2 - 2 * np.cos(theta * np.arange(1, radius + 1))) @ weights
    diagonal = (
        bend * response + slope * response**2 + symbol[:, None] / (1 - damping * response) ** 2
    )
    matrix = stencil + diagonal[:, :, None] * (apart == 0)
    # Up to the first unknown, the field is the incident wave and R times the reflected one.
    waves = np.exp(1j * theta * places[: radius + 1])[:, :, None]
    known = matrix[:, :, : radius + 1]
    system = np.concatenate([known @ waves, matrix[:, :, radius + 1 :]], axis=2)
    return np.abs(np.linalg.solve(system, -known @ waves.conj())[:, 0, 0])
