"""The solver as a PETSc user expects it."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ..errors import InputError
from ..grid.log import logged
from ..integrators.corrected import Corrected
from ..integrators.energy import Energy
from ..planning.choices import Pinned
from ..planning.schedule import without_rounding
from ..problem import checks
from ..problem.mesh import Mesh
from ..problem.problem import Problem
from ..runtime import PETSc, keep_communicator, mpi_comm, together
from ..settings.database import Database, warn_of_lost_command_line
from ..settings.reference import EQUATION, help_text
from ..settings.table import SOLVER_GROUPS, SolverSettings
from .compact.run import CompactRun
from .compact.workspace import Workspace
from .explicit.run import ExplicitRun
from .results import viewing
from .results.gathering import view_field
from .results.state import RunState
from .setup import changed_problem, make_choices, start_run, with_pinned
from .verifying import verify

Monitor = Callable[["WaveSolver"], object]


class WaveSolver:
    """Steps a Problem on a communicator, and gathers nothing.

    It reads the options database only if `setFromOptions` is called. Its methods are collective,
    but for those that return a number or an object once it is set up. Call `destroy`, or use it
    in a `with` block.
    """

    def __init__(
        self, problem: Problem, *, steps: int | None = None, times: Any = None,
        comm: Any = None, prefix: str | None = None,
    ) -> None:  # fmt: skip
        self._comm = mpi_comm(comm)
        if self._comm == mpi_comm():  # any other is the caller's to free
            keep_communicator(self._comm)
        self._settings = SolverSettings()
        self._monitors: list[Monitor] = []
        self._run: CompactRun | ExplicitRun | None = None
        self._reads_options = False
        self._named: frozenset[str] = frozenset()  # the -wave_ options that were given
        self.setProblem(problem, steps=steps, times=times)
        self._live_workspace: Workspace | None = Workspace(self._comm)
        self.setOptionsPrefix(prefix)

    def __enter__(self) -> WaveSolver:
        return self

    def __exit__(self, kind: object, *details: object) -> None:
        if kind is not None and self._live_workspace is not None:
            keep_communicator(self._comm)
        self.destroy()

    @property
    def _workspace(self) -> Workspace:
        if self._live_workspace is None:
            raise InputError("This WaveSolver has been destroyed. Make a new one.")
        return self._live_workspace

    @property
    def _ready(self) -> CompactRun | ExplicitRun:
        if self._run is None:
            self.setUp()
        assert self._run is not None
        return self._run

    def setOptionsPrefix(self, prefix: str | None) -> None:
        self._prefix = prefix or ""
        self._workspace.krylov.ksp.setOptionsPrefix(prefix or None)

    def getOptionsPrefix(self) -> str:
        return self._prefix

    def setFromOptions(self) -> None:
        """Read the -wave_, -ksp_, -pc_ and -da_ options, and go back to t = 0."""
        database = Database(self._prefix)
        if Database().has("help") and self._comm.rank == 0:
            print(EQUATION + "\n" + help_text(SOLVER_GROUPS, self._prefix), flush=True)
        database.refuse_misspelt()
        warn_of_lost_command_line()
        self._settings = database.read(self._settings)
        self._named |= {name.removeprefix("wave_") for name in database.peek("wave_")}
        self._reads_options = True
        self._workspace.krylov.set_from_options(self._settings.stepping == Corrected.name)
        self.reset()

    def setProblem(self, problem: Problem, *, steps: int | None = None, times: Any = None) -> None:
        """Start anew with another problem, keeping all that its changes leave good."""
        if not isinstance(problem, Problem):
            raise InputError(f"The solver takes a Problem, not {type(problem).__name__}.")
        self._problem, self._steps, self._times = problem, steps, times
        self.reset()

    def reset(self) -> None:
        """Go back to t = 0."""
        if self._run is not None:
            self._run.destroy()
        self._run = None

    def setUp(self) -> None:
        if self._run is None:
            self._start_with(None)

    def _start_with(self, pinned: Pinned | None) -> RunState:
        self.reset()
        settings, workspace = self._settings, self._workspace
        workspace.dm_prefix = self._prefix if self._reads_options else None
        with logged("Wave set-up"):
            viewing.check_viewers(self._comm, settings)
            with together(self._comm):
                problem = self.getProblem()
            times, wants_equal_steps = self._times, bool(problem.absorb or settings.accuracy)
            if times is not None:
                times = without_rounding(times, problem.end_time, wants_equal_steps)
            choices = make_choices(settings, self._named, workspace.krylov, self._steps, times)
            self._run = start_run(problem, with_pinned(choices, pinned), workspace)
        self._run.shown.start_with = self._start_with
        return self._run.shown

    def setMonitor(self, monitor: Monitor) -> None:
        """Add a function that gets the solver at t = 0 and after each step, on every rank."""
        self._monitors.append(monitor)

    def cancelMonitor(self) -> None:
        self._monitors.clear()

    def step(self, size: float | None = None) -> None:
        """Take the next planned step, or one of the given size."""
        run = self._ready
        size = None if size is None else checks.positive("A step's size", size)
        with logged("Wave steps"):
            if not run.shown.step_number:
                self._monitor()
            run.step(size)
            viewing.print_monitors(run, self._settings, self._prefix)
            self._monitor()

    def _monitor(self) -> None:
        for monitor in self._monitors:
            with together(self._comm):
                monitor(self)

    def solve(self, steps: int | None = None) -> None:
        """Step from the present time to the end time, or take at most so many steps toward it."""
        run, settings = self._ready, self._settings
        left = math.inf if steps is None else checks.count("The number of steps", steps, 0)
        while left and not self.getState().is_over:
            count, state = 1, self.getState()
            if self._monitors or settings.monitor or state.steps_at_once == 1:
                self.step()
            else:
                count = int(min(left, state.plan.schedule.steps - state.step_number))
                with logged("Wave steps"):
                    run.advance(count)
            left -= count
        if not self.getState().is_over:
            return
        if settings.verify and self.getState().measured_error is None:
            verify(self.getState(), self._workspace)
        if settings.view is not None:
            viewing.view_as_told(self.getState(), self._prefix, settings.view)
        if settings.view_solution is not None:
            self.viewSolution()

    def view(self, viewer: PETSc.Viewer | None = None) -> None:
        viewing.view_run(self.getState(), self._prefix, viewer)

    def viewSolution(self, viewer: PETSc.Viewer | None = None) -> None:
        """Show the field on the problem's mesh, with coordinates and without absorbing layers."""
        if viewer is None and self._settings.view_solution is None:
            viewer = PETSc.Viewer.STDOUT(self._comm)
        view_field(self.getState(), viewer, self._prefix)

    def destroy(self) -> None:
        self.reset()
        if self._live_workspace is not None:
            self._live_workspace.destroy()
        self._live_workspace = None

    def getComm(self) -> PETSc.Comm:
        return PETSc.Comm(self._comm)

    def getProblem(self) -> Problem:
        """The problem as the options have changed it."""
        if self._run is not None and self._problem.mask is None:
            return self._run.shown.plan.problem
        return changed_problem(self._problem, self._settings)

    def getState(self) -> RunState:
        """What our checkpoints, snapshots and reports read. Its fields may change in a release."""
        return self._ready.shown

    def getKSP(self) -> PETSc.KSP:
        return self._workspace.krylov.ksp

    def getDM(self) -> PETSc.DMDA:
        """The DMDA over all nodes of `getMesh`, but for the last of a periodic axis."""
        return self._ready.solution_grid.dm

    def getMesh(self) -> Mesh:
        """The mesh that is computed on: the problem's, with its absorbing layers."""
        return self._ready.solution_grid.mesh

    def getSolution(self) -> PETSc.Vec:
        """v at the present time. It is the state itself, so a change to it changes the run."""
        return self._ready.solution()

    def getVelocity(self) -> PETSc.Vec:
        """The rest of the state: (v − the previous v)/τ, or u1 at t = 0."""
        return self._ready.velocity()

    def getTime(self) -> float:
        return self.getState().time

    def getStepNumber(self) -> int:
        return self.getState().step_number

    def getTimeStep(self) -> float:
        """The size of the next planned step."""
        return self.getState().next_step()[0]

    def getStabilityLimit(self) -> float:
        return self.getState().plan.limit

    def getTimes(self) -> np.ndarray:
        """The time levels so far."""
        return np.array(self.getState().record.times)

    def getIterations(self) -> np.ndarray:
        """The KSP's count in each step so far."""
        return np.array(self.getState().record.iterations, dtype=int)

    def getTraces(self) -> np.ndarray:
        """The field at the receivers so far, as [receiver, time level], on every rank."""
        return self.getState().traces()

    def getEnergy(self) -> Energy:
        """The energy after the last step. Its balance is kept from the first call on."""
        return self._ready.energy()
