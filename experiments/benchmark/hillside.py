"""The Marmousi shot under hills, beside the same shot under the model's flat top."""

import functools
from collections.abc import Callable
from pathlib import Path

import numpy as np

import cwave_petsc as cw

from ..markdown import table
from .contenders import set_up
from .shots.tasks import MARMOUSI_MODEL
from .surveys.marmousi import fine_model
from .timing import best_seconds

_OPTIONS = "-wave_accuracy 0.01"
_SURFACES: dict[str, Callable[[np.ndarray], np.ndarray] | None] = {
    "flat": None,
    "a slope of 3%": lambda x: 20 + 0.03 * x,
    "hills of 300 m": lambda x: 200 + 150 * np.sin(x / 600),
}


def _shot(speed: np.ndarray, surface: Callable[[np.ndarray], np.ndarray] | None) -> cw.Problem:
    x = np.append(3010, np.linspace(3300, 8300, 51))
    points = np.column_stack([x, np.where(x > 3010, 53, 47) + (surface(x) if surface else 0)])
    return cw.Problem(
        cw.Mesh((9980, 3460), (499, 173)), 4.0, speed=speed, absorb="left,right,bottom",
        sources=[cw.PointSource(points[0], cw.Ricker(8))], receivers=points[1:], topography=surface,
    )  # fmt: skip


def hillside(data: Path | None) -> str:
    if data is None or not (data / MARMOUSI_MODEL).exists():
        return "Skipped: give --data, the folder of the Marmousi files.\n"
    problems = {name: _shot(fine_model(data), surface) for name, surface in _SURFACES.items()}
    seconds = best_seconds(
        {name: functools.partial(cw.solve, one, options=_OPTIONS) for name, one in problems.items()}
    )
    rows = []
    for name, problem in problems.items():
        with set_up(problem, _OPTIONS) as solver:
            state = solver.getState()
            work = np.prod(state.summary().nodes) * state.plan.schedule.steps
        rows.append(
            [name, f"{work:.3g}", f"{seconds[name]:.3f}", f"{seconds[name] / seconds['flat']:.2f}"]
        )
    return table(["surface", "nodes × steps", "seconds, with planning", "over the flat one"], rows)
