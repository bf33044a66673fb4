"""Free surfaces between the nodes against exact solutions: the error over what was asked.

python -m experiments.surfaces          the table of docs/methods/surface.md
python -m experiments.surfaces 40       and that many random hillsides and discs, in 2D
"""

import sys
import warnings

import numpy as np

import cwave_petsc as cw

from .markdown import table
from .soft_bodies import Case, hillside, soft_ball

ACCURACIES = (1e-2, 1e-3)
_SHALLOW = np.array([0.02, 0.04, 0.07, 0.1, 0.17, 0.27])  # 3 to 40 m, at 10 Hz and 1500 m/s
CASES = {
    "a hillside of 6°, points 0.02 to 0.27 under it": lambda: hillside((0.1,), 0.05, _SHALLOW),
    "a hillside of 22°, likewise": lambda: hillside((0.4,), 0.02, _SHALLOW),
    "a hillside of 45°, likewise": lambda: hillside((1.0,), 0.1, _SHALLOW),
    "a hillside of 20° in 3D, likewise": lambda: hillside(
        (0.3, -0.2), 0.05, _SHALLOW, 5, np.linspace(2, 3.5, 6)
    ),
    "a soft disc of radius 1.5, points 1.5 from it": lambda: soft_ball(
        2, 1.5, 1.5, np.full(6, 1.5)
    ),
    "the same, receivers 0.02 to 0.27 from it": lambda: soft_ball(2, 1.5, 1.5, _SHALLOW),
    "a soft disc of radius 0.3, likewise": lambda: soft_ball(2, 0.3, 1.5, _SHALLOW),
    "a soft sphere of radius 0.8, points 0.8 from it": lambda: soft_ball(
        3, 0.8, 0.8, np.full(4, 0.8)
    ),
    "the same, receivers 0.02 to 0.27 from it ": lambda: soft_ball(3, 0.8, 0.8, _SHALLOW),
}


def error_ratio(case: Case, accuracy: float) -> float:
    """The root mean square of the traces' relative errors, over the accuracy."""
    result = cw.solve(case.problem, options=f"-wave_accuracy {accuracy}")
    return float(np.sqrt(np.mean(case.errors(result.times, result.traces) ** 2)) / accuracy)


def drawn(seed: int) -> tuple[Case, float]:
    rng = np.random.default_rng(seed)
    source, *depths = np.exp(rng.uniform(np.log(0.01), np.log(1.5), rng.integers(3, 8)))
    accuracy = float(np.exp(rng.uniform(np.log(3e-4), np.log(3e-2))))
    wavelet = cw.Ricker(rng.uniform(0.8, 1.2), 1.9)
    if seed % 2:
        radius, angle = np.exp(rng.uniform(np.log(0.3), np.log(4))), rng.uniform(1.5, np.pi)
        return soft_ball(2, radius, 0.3 + source, np.array(depths), angle, wavelet), accuracy
    slope, offsets = np.tan(rng.uniform(-0.85, 0.85)), rng.uniform(1, 7, len(depths))
    return hillside((slope,), source, np.array(depths), 9, offsets, wavelet), accuracy


def draws(count: int) -> str:
    ratios, warned = [], 0
    for seed in range(count):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", cw.WaveWarning)
            ratio = error_ratio(*drawn(seed))
        warned += bool(caught)
        ratios += [] if caught else [ratio]
    figures = [count, warned, f"{np.median(ratios):.2f}", f"{max(ratios):.2f}"]
    return table(["draws", "warned", "median of the others", "greatest"], [figures])


if __name__ == "__main__":
    rows = (
        [name.strip(), *(f"{error_ratio(make(), accuracy):.2f}" for accuracy in ACCURACIES)]
        for name, make in CASES.items()
    )
    print(table(["error ÷ asked", *(f"at {accuracy:g}" for accuracy in ACCURACIES)], rows))
    for count in sys.argv[1:]:
        print(draws(int(count)))
