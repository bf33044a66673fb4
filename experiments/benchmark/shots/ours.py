"""Our side: the problem as a user would state it, and -wave_accuracy with nothing else."""

import time

import numpy as np

import cwave_petsc as cw
from cwave_petsc.problem.checks import format_shape
from cwave_petsc.runtime import PETSc

from ..contenders import set_up
from .tasks import Task


def our_problem(task: Task) -> cw.Problem:
    return cw.Problem(
        cw.Mesh(task.extents, np.array(task.speeds.shape) - 1),
        task.end_time,
        speed=task.speeds,
        sources=[cw.PointSource(task.source, cw.Ricker(task.frequency))],
        receivers=task.receivers,
        absorb=["left", "right", "bottom"] + ["front", "back"] * (task.dim == 3),
    )


def logged_seconds(event: str, stage: str) -> float:
    """So far, in PETSc's log."""
    PETSc.Log.begin()
    return PETSc.Log.Event(event).getPerfInfo(PETSc.Log.Stage(stage).id)["time"]


def stepping(task: Task, target: float) -> tuple[np.ndarray, float, str]:
    """The steps, both time warps, and the last field on the model's mesh."""
    problem = our_problem(task)
    cw.solve(cw.Problem(cw.Mesh(1, 4), 0.1, speed=1))  # which registers our stages
    before = logged_seconds("WaveWarp", "Wave set-up")
    with set_up(problem, f"-wave_accuracy {target}") as solver:
        start = time.perf_counter() - (logged_seconds("WaveWarp", "Wave set-up") - before)
        solver.solve()
        traces = solver.getTraces()
        seconds, design = time.perf_counter() - start, solver.getState().design()
        description = f"{format_shape(design.shape)} nodes, radius {design.radius}"
        return cw.resample(solver.getTimes(), traces, task.sample_interval)[1], seconds, description


def whole_solve(task: Task, target: float) -> tuple[np.ndarray, float, str]:
    problem, start = our_problem(task), time.perf_counter()
    result = cw.solve(problem, options=f"-wave_accuracy {target}")
    seconds = time.perf_counter() - start
    return cw.resample(result.times, result.traces, task.sample_interval)[1], seconds, ""
