"""Marmousi-II from a smoothed start: 12 shots, 21 evaluations at 2.5 Hz and 21 at 4 Hz.

The data comes from the 20 m model at an accuracy of 1e-3. The inversion has a 40 m mesh.
"""

from pathlib import Path
from typing import Any

import numpy as np
from scipy.ndimage import convolve, gaussian_filter

SPACING, END_TIME, INTERVAL, BOUNDS = 40.0, 4.2, 0.008, (1400.0, 5000.0)
FREQUENCIES, EVALUATIONS = (2.5, 4.0), 21
SOURCES = np.linspace((400, 40), (9520, 40), 12)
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


def survey_of(speed: np.ndarray, spacing: float, frequency: float, **more: Any) -> Any:
    import cwave_petsc as cw

    cells = np.array(speed.shape) - 1
    problem = cw.Problem(
        cw.Mesh(spacing * cells, cells), END_TIME, speed=speed, absorb="left,right,bottom"
    )
    shots = [cw.Shot(cw.PointSource(x, cw.Ricker(frequency)), RECEIVERS) for x in SOURCES]
    return cw.Survey(problem, shots, interval=INTERVAL, **more)


def observed(fine: np.ndarray) -> list[list[np.ndarray]]:
    found = []
    for frequency in FREQUENCIES:
        with survey_of(fine, 20.0, frequency, options="-wave_accuracy 0.001") as survey:
            found.append(survey.record())
    return found


def invert(fine: np.ndarray, data: Any, options: str = "", **more: Any) -> tuple[np.ndarray, int]:
    """The speed, and the evaluations."""
    import cwave_petsc as cw

    _, speed, water = models(fine)
    evaluations = 0
    for frequency, traces in zip(FREQUENCIES, data, strict=True):
        with survey_of(speed, SPACING, frequency, speed_bounds=BOUNDS) as survey:
            found = cw.invert(
                survey,
                traces,
                mask=water,
                options=f"-tao_max_funcs {EVALUATIONS} {options}",
                **more,
            )
        speed, evaluations = found.speed, evaluations + found.evaluations
    return speed, evaluations
