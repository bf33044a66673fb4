"""Marmousi-II from a smoothed start: 12 shots, 21 evaluations at 2.5 Hz and 21 at 4 Hz.

The data comes from the 20 m model at an accuracy of 1e-3. The inversion has a 40 m mesh.
This needs only NumPy and SciPy, so every environment imports it.
"""

from pathlib import Path

import numpy as np
from scipy.ndimage import convolve, gaussian_filter

SPACING, END_TIME, INTERVAL, BOUNDS = 40.0, 4.2, 0.008, (1400.0, 5000.0)
FREQUENCIES, EVALUATIONS = (2.5, 4.0), 21
SOURCES = np.linspace((560, 40), (9360, 40), 12)
RECEIVERS = np.linspace((120, 40), (9880, 40), 123)


def fine_model(data: Path) -> np.ndarray:
    return np.fromfile(data / "marmousi_II_marine.vp", "<f4").reshape(500, 174).astype(float)


def models(fine: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """At 40 m: the mean around each node, the start, and the water."""
    true = convolve(fine, np.outer(*[[0.25, 0.5, 0.25]] * 2), mode="nearest")[::2, ::2]
    water = true <= 1500.5
    return true, np.where(water, true, 1 / gaussian_filter(1 / true, 300 / SPACING)), water


def error_share(found: np.ndarray, fine: np.ndarray) -> float:
    """Of the start's, for 1 < x < 9 km and from the sea floor to 2 km."""
    true, start, water = models(fine)
    x, z = np.ix_(*(SPACING * np.arange(n) for n in true.shape))
    counted = (x > 1000) & (x < 9000) & (z <= 2000) & ~water
    return float(np.linalg.norm((found - true)[counted]) / np.linalg.norm((start - true)[counted]))
