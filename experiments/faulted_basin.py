"""The inversion tutorial's models: a faulted fold with a pocket of gas, and a smooth start."""

import sys

import numpy as np
from scipy.ndimage import gaussian_filter

WATER_DEPTH = 200.0


def arrays() -> dict[str, np.ndarray]:
    """In m and m/s."""
    x, z = np.linspace(0, 5000, 251), np.linspace(0, 1600, 81)
    across, down = np.ix_(x, z)
    fold = 260 * np.exp(-(((across - 2000) / 750) ** 2)) * down / 1000
    throw = 55 * (1 + np.tanh((across - 3200 - 0.5 * down) / 10)) * (down > 380)
    level = down + fold - throw
    tops = [340, 470, 580, 720, 900, 1030, 1200, 1380]
    layers = np.array([1700, 1900, 1800, 2150, 2400, 2250, 2700, 2550, 3000.0])
    true = layers[np.searchsorted(tops, level)]
    true[(level > 720) & (down < 680)] = 1750
    is_water = np.broadcast_to(down <= WATER_DEPTH, true.shape)
    true[is_water] = 1500
    start = np.where(is_water, true, 1 / gaussian_filter(1 / true, (30, 8), mode="nearest"))
    return {"x": x, "z": z, "true": true, "start": start}


if __name__ == "__main__":
    with open(sys.argv[1], "xb") as file:
        np.savez(file, **arrays())
