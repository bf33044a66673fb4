"""What density and Q add to the time of a shot."""

import functools
import time
from pathlib import Path

import numpy as np

import cwave_petsc as cw
from cwave_petsc.problem.checks import format_shape

from ..markdown import table
from .contenders import set_up
from .shots.ours import our_problem
from .shots.tasks import gather_error, load

_ASKED, _ROUNDS = 0.01, 7


def rock(speeds: np.ndarray) -> dict[str, dict[str, np.ndarray]]:
    """Gardner's density and Li's Q, under water."""
    is_water = speeds <= 1500
    return {
        "plain": {},
        "density": {"density": np.where(is_water, 1000, 310 * speeds**0.25)},
        "Q": {"quality": np.where(is_water, 1000, 14 * (speeds / 1000) ** 2.2)},
    }


def _seconds(problem: cw.Problem) -> tuple[float, float, str]:
    """Of the steps, and of all."""
    start = time.perf_counter()
    with set_up(problem, f"-wave_accuracy {_ASKED}") as solver:
        ready = time.perf_counter()
        solver.solve()
        solver.getTraces()
        end, chosen = time.perf_counter(), solver.getState().discretization()
        words = f"{format_shape(chosen.shape)} nodes, {solver.getStepNumber()} steps"
    return end - ready, end - start, words


def _traces(problem: cw.Problem, accuracy: float) -> np.ndarray:
    result = cw.solve(problem, options=f"-wave_accuracy {accuracy}")
    return cw.resample(result.times, result.traces, 0.004)[1]


def media(data: Path | None) -> str:
    if (task := load("marmousi-8", data)) is None:
        return "This needs the Marmousi files: give their folder as --data.\n"
    problems = {name: our_problem(task).replace(**more) for name, more in rock(task.speeds).items()}
    rounds = [[_seconds(problem) for problem in problems.values()] for _ in range(_ROUNDS)]
    best, rows = np.min([[found[:2] for found in one] for one in rounds], axis=0), []
    for (name, problem), ratios, found in zip(
        problems.items(), best / best[0], rounds[0], strict=True
    ):
        error = gather_error(*map(functools.partial(_traces, problem), (_ASKED, _ASKED / 20)))
        rows.append([name, found[2], f"{error:.1e}", *(f"{ratio:.2f}" for ratio in ratios)])
    header = ["medium", "computed on", "error", "stepping ÷ plain", "whole solve ÷ plain"]
    return f"{table(header, rows)}\nThe plain shot steps in {best[0, 0]:.3f} s.\n"
