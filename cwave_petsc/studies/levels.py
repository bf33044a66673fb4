"""The levels of a convergence study: runs of a problem, each with half the h and τ of the last."""

from __future__ import annotations

import contextlib
import functools
import math
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ..compact.plan.plan import BYTES_PER_NODE
from ..discretization.time_steps import MOST_STEPS, Plan, plan_schedule, without_rounding
from ..errors import InputError, WaveError
from ..io.encoding import storable
from ..parallel.progress import working
from ..parallel.resources import check_nodes_fit, require_memory
from ..parallel.runtime import MPI, collective_errors
from ..problem import checks, fields
from ..problem.boxes import whole
from ..problem.mesh import Mesh, graded
from ..problem.problem import Problem
from ..results.resampling import gather_field
from ..settings.database import temporary_options
from ..settings.files import Options
from ..settings.table import StudySettings
from ..solver.solver import WaveSolver
from .norms import LastStep, error_norms

MOST_LEVELS = 20
_WHOLE_ARRAYS = 12  # that a rank holds while it measures an error


@storable
class Level(NamedTuple):
    """The figures of one run."""

    cells: tuple[int, ...]
    h: float  # the largest cell
    steps: int
    step: float  # the longest
    iterations: int  # the most in a step
    seconds: float
    errors: dict[str, float]


class _Run(NamedTuple):
    level: Level
    problem: Problem
    times: np.ndarray  # the last three time levels
    fields: list[np.ndarray]  # at those times


def halved(points: np.ndarray) -> np.ndarray:
    """Cut each step in two, in the ratio that carries on the steps' growth.

    Cuts in the middle would keep the jumps between the coarsest steps, which cost accuracy. These
    keep a smooth grading smooth, and a geometric one exactly so.
    """
    if checks.evenly_spaced(points):
        return np.linspace(points[0], points[-1], 2 * points.size - 1)
    steps = np.diff(points)
    ratios = np.exp(np.gradient(np.log(steps)) / 2)
    return np.insert(points, np.arange(1, points.size), points[:-1] + steps / (1 + ratios))


def nested_meshes(mesh: Mesh, count: int, comm: MPI.Comm) -> list[Mesh]:
    """The mesh and its refinements, if the finest fits in memory. Collective."""
    if count > MOST_LEVELS:
        raise InputError(f"{count} levels are past the limit of {MOST_LEVELS}. Take fewer.")
    shape = [n * 2 ** (count - 1) + 1 for n in mesh.cells]
    what = f"The finest of {count} levels, with {checks.format_shape(shape)} nodes,"
    size = math.prod(shape) * (8 * _WHOLE_ARRAYS + BYTES_PER_NODE / comm.size)
    require_memory(comm, size, what, "Take fewer levels, or start from a coarser mesh.")
    check_nodes_fit(comm, shape, BYTES_PER_NODE)
    meshes = [mesh]
    while len(meshes) < count:
        meshes.append(Mesh.from_nodes(*map(halved, meshes[-1].nodes)))
    return meshes


@dataclass
class Ladder:
    """One variant's runs on all levels. Its methods are collective, and read PETSc's options."""

    name: str
    problems: list[Problem]  # from the coarsest level to the finest
    comm: MPI.Comm
    _times: list[np.ndarray] = field(default_factory=list)  # of each level, once it is planned

    @contextlib.contextmanager
    def _solver(self, problem: Problem, times: np.ndarray | None = None) -> Iterator[WaveSolver]:
        """A solver that is set up. Its errors say which run they come from."""
        # The options give these for the coarsest level, and would overrule the arguments.
        own: Options = {"wave_end_time": repr(problem.end_time)}
        if problem.absorb_cells:
            own["wave_absorb_cells"] = str(problem.absorb_cells)
        if times is not None:
            own["wave_steps"] = str(times.size - 1)
        try:
            with (
                temporary_options(own),
                WaveSolver(problem, times=times, comm=self.comm) as solver,
            ):
                solver.setFromOptions()
                solver.setUp()
                yield solver
        except WaveError as error:
            cells = checks.format_shape(problem.mesh.cells)
            variant = f" of {self.name}" if self.name else ""
            raise type(error)(f"The run{variant} on {cells} cells: {error}") from None

    def plan(self, settings: StudySettings, times: np.ndarray | None) -> None:
        """Fix each level's time levels and PML, and refuse now what would fail on the last."""
        end, steps, ratio = self.problems[0].end_time, settings.steps, settings.time_grading
        factor = 2 ** (len(self.problems) - 1)
        if times is None and steps is None:
            # A coarse mesh has a milder CFL limit than its h suggests, so the finest has a say.
            chosen = [self._planned(self.problems[k]).schedule.steps for k in (0, -1)]
            stretch = np.diff(graded(0, 1000, 1000, ratio)).max() if ratio else 1
            steps = math.ceil(stretch * max(chosen[0], chosen[1] / factor))
        if times is not None:
            times = np.asarray(without_rounding(times, end, bool(self.problems[0].absorb)))
            steps = None if steps == times.size - 1 else steps
        times = plan_schedule(end, steps, times, math.inf).times
        if (times.size - 1) * factor > MOST_STEPS:
            raise InputError(
                f"The finest level would take over {MOST_STEPS:,} steps. Take fewer levels."
            )
        self._times = [graded(0, end, times.size - 1, ratio) if ratio else times]
        while len(self._times) < len(self.problems):
            self._times.append(halved(self._times[-1]))
        with self._solver(self.problems[0], self._times[0]) as solver:
            cells = int(solver.getState().plan.pml_cells.max())
            solver.solve(min(2, times.size - 2))  # to load the kernels off the clock
        if cells:  # a PML of a fixed number of cells would reflect as much on every level
            self.problems = [
                one.replace(absorb_cells=cells * 2**k) for k, one in enumerate(self.problems)
            ]
        self._planned(self.problems[-1], self._times[-1])

    def _planned(self, problem: Problem, times: np.ndarray | None = None) -> Plan:
        with self._solver(problem, times) as solver:
            return solver.getState().plan

    def levels(self) -> Iterator[Level]:
        """Run the levels in turn. Without an exact solution, the last is only a reference."""
        coarser = None
        for number, (problem, times) in enumerate(zip(self.problems, self._times, strict=True), 1):
            with working(f"level {number} of {len(self.problems)}"):
                run = self._run(problem, times)
            if problem.exact is not None:
                yield self._measured(run, functools.partial(_exact_step, run, problem.exact))
            elif coarser is not None:
                yield self._measured(coarser, functools.partial(_coarse_step, run))
            coarser = run if problem.exact is None else None

    def _run(self, problem: Problem, times: np.ndarray) -> _Run:
        steps, seconds, found = times.size - 1, 0.0, []
        kept = [max(steps - 2, 0), steps - 1, steps]
        with self._solver(problem, times) as solver:
            state = solver.getState()
            state.snapshot_steps = kept
            for level in kept:
                start = time.perf_counter()
                solver.solve(level - state.step_number)
                seconds += time.perf_counter() - start
                found.append(gather_field(state))
            h = max(float(problem.mesh.steps(axis).max()) for axis in range(problem.mesh.dim))
            figures = Level(
                problem.mesh.cells, h, steps, float(np.diff(times).max()),
                int(solver.getIterations().max()), self.comm.allreduce(seconds, op=MPI.MAX), {},
            )  # fmt: skip
            return _Run(figures, state.plan.problem, times[kept], found)

    def _measured(self, run: _Run, reference: Callable[[], LastStep]) -> Level:
        with collective_errors(self.comm):
            error = LastStep(*map(np.subtract, run.fields[1:], reference()))
            errors = error_norms(run.problem, error, run.times[2] - run.times[1])
        return run.level._replace(errors=errors)


def _exact_step(run: _Run, exact: Callable[..., np.ndarray]) -> LastStep:
    mesh = run.problem.mesh
    sample = functools.partial(fields.sample, "The exact solution", exact, mesh, whole(mesh.shape))
    return LastStep(*map(sample, run.times[1:]))


def _coarse_step(finer: _Run) -> LastStep:
    """A run's field at the nodes and the last two time levels of the level before it."""
    shared = (slice(None, None, 2),) * finer.problem.mesh.dim
    return LastStep(finer.fields[0][shared], finer.fields[2][shared])
