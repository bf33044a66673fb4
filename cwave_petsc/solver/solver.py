"""`WaveSolver`, the solver as an object with PETSc's conventions."""

from __future__ import annotations

import contextlib
import dataclasses
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..compact.integrators.corrected import Corrected
from ..compact.integrators.energy import Energy
from ..compact.integrators.newton import Newton
from ..compact.run.time_loop import CompactRun
from ..compact.run.workspace import Workspace
from ..discretization.choices import Pinned, Refinement
from ..discretization.time_steps import without_rounding
from ..errors import InputError, warn
from ..parallel.log import logged
from ..parallel.progress import cleared, counting, watched, working
from ..parallel.runtime import (
    PETSC_LOCK,
    AnyComm,
    PETSc,
    collective_errors,
    keep_communicator,
    mpi_comm,
)
from ..problem import checks
from ..problem.mesh import Mesh
from ..problem.problem import Problem
from ..results.state import RunState
from ..settings.database import (
    Database,
    parsed_options,
    temporary_options,
    unused,
    unused_message,
    wants_progress,
    warn_of_lost_command_line,
)
from ..settings.keywords import GivenOptions, with_keywords
from ..settings.table import EQUATION, SOLVER_GROUPS, SOLVER_OPTIONS, SolverSettings, help_text
from . import viewing
from .explicit_run import ExplicitRun
from .setup import changed_problem, make_choices, start_run, with_pinned
from .verifying import measure_error, next_refinement

Monitor = Callable[["WaveSolver"], object]
_STEPS_UNWATCHED = 100  # a call for so few is one of many, and must cost no thread


@with_keywords(SOLVER_OPTIONS)
class WaveSolver:
    """Steps a Problem in time on a communicator, and keeps its fields distributed.

    It reads PETSc's options database only if `setFromOptions` is called, which it does itself if
    it is given `options` or keywords. The set-up, the steps, the views, `getTraces`, `getEnergy`
    and `destroy` are collective, and a getter sets up if need be. Call `destroy`, or use a `with`
    block. `gather(solver)` gives the whole Result.

    Args:
        problem: The equation's medium, data, sources and receivers.
        steps: The number of equal time steps. By default the step is chosen under the CFL limit.
        times: In place of `steps`, an increasing 1D array of time levels, from 0 to the end time.
        comm: PETSc's or mpi4py's communicator; by default PETSc's world.
        prefix: The prefix of its options: "a_" reads -a_wave_scheme, -a_ksp_type and so on.
        options: A command line or a dict, without the prefix. It overrides the database.

    Raises:
        InputError: From any method, for bad input or options, or after `destroy`.
        SolveError: From `step` and `solve`, if a linear solve fails or the run blows up.
    """

    def __init__(
        self, problem: Problem, *, steps: int | None = None, times: ArrayLike | None = None,
        comm: AnyComm = None, prefix: str | None = None, options: GivenOptions = "",
        **keywords: Any,
    ) -> None:  # fmt: skip
        self._comm = mpi_comm(comm)
        if self._comm == mpi_comm():  # any other is the caller's to free
            keep_communicator(self._comm)
        self._settings = SolverSettings()
        self._monitors: list[Monitor] = []
        self._run: CompactRun | ExplicitRun | None = None
        self._reads_options = False
        self._named: frozenset[str] = frozenset()  # the -wave_ options that were given
        self._given = parsed_options(options, keywords, self._comm) if options or keywords else {}
        self._unread = set(self._given)
        self.setProblem(problem, steps=steps, times=times)
        self._live_workspace: Workspace | None = Workspace(self._comm)
        self.setOptionsPrefix(prefix)
        if self._given:
            with contextlib.ExitStack() as on_error:
                on_error.push(self)
                self.setFromOptions()
                on_error.pop_all()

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
    def _ready_run(self) -> CompactRun | ExplicitRun:
        if self._run is None:
            self.setUp()
        assert self._run is not None
        return self._run

    @contextlib.contextmanager
    def _own_options(self) -> Iterator[None]:
        """Put the constructor's options into the database, wherever PETSc's objects may read it."""
        if not self._given:
            yield
            return
        with temporary_options({self._prefix + name: x for name, x in self._given.items()}):
            yield
            self._unread = {name for name in self._unread if unused([self._prefix + name])}

    def _watched(self) -> contextlib.AbstractContextManager[None]:
        settings = self._settings
        prints = settings.monitor or settings.energy_monitor or self._monitors
        return watched(settings.progress and not prints and wants_progress(self._prefix))

    def setOptionsPrefix(self, prefix: str | None) -> None:
        """Set the options `prefix` of the solver and its KSP, such as "a_", or None."""
        self._prefix = prefix or ""
        self._workspace.krylov.ksp.setOptionsPrefix(prefix or None)

    def getOptionsPrefix(self) -> str:
        """Return the options prefix, which is "" if there is none."""
        return self._prefix

    def setFromOptions(self) -> None:
        """Read the -wave_, -ksp_, -pc_ and -da_ options, and go back to t = 0."""
        database = Database(self._prefix)
        if Database().has("help") and self._comm.rank == 0:
            print(EQUATION + "\n" + help_text(SOLVER_GROUPS, self._prefix), flush=True)
        with PETSC_LOCK, self._own_options():
            database.refuse_misspelt()
            warn_of_lost_command_line()
            self._settings = database.read(self._settings)
            self._named |= {name.removeprefix("wave_") for name in database.peek("wave_")}
            self._reads_options = True
            self._workspace.krylov.set_from_options(self._settings.stepping == Corrected.name)
        self.reset()

    def setProblem(
        self, problem: Problem, *, steps: int | None = None, times: ArrayLike | None = None
    ) -> None:
        """Go back to t = 0 with another `problem`. `steps` and `times` are as in the constructor.

        On the same mesh, the DMDA, the vectors and the operators are kept.
        """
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
        """Check the problem, choose the step and build the operators, unless that is done."""
        if self._run is None:
            self._start_with(None)

    def _start_with(self, pinned: Pinned | None, refinement: Refinement | None = None) -> RunState:
        self.reset()
        settings, workspace = self._settings, self._workspace
        workspace.dm_prefix = self._prefix if self._reads_options else None
        with (
            PETSC_LOCK, self._own_options(), self._watched(), working("set-up"),
            logged("Wave set-up"),
        ):  # fmt: skip
            viewing.check_viewers(self._comm, settings)
            with collective_errors(self._comm):
                problem = self.getProblem()
            times, wants_equal_steps = self._times, bool(problem.absorb or settings.accuracy)
            if times is not None:
                times = without_rounding(times, problem.end_time, wants_equal_steps)
            choices = make_choices(settings, self._named, workspace.krylov, self._steps, times)
            choices = dataclasses.replace(choices, refinement=refinement or choices.refinement)
            self._run = start_run(problem, with_pinned(choices, pinned), workspace)
        self._run.start_with = self._start_with
        return self._run

    def setMonitor(self, monitor: Monitor) -> None:
        """Add `monitor(solver)`, which every rank calls at t = 0 and after each step."""
        self._monitors.append(monitor)

    def cancelMonitor(self) -> None:
        """Remove all monitors."""
        self._monitors.clear()

    def step(self, size: float | None = None) -> None:
        """Take the next planned step, or one of the given `size` in the problem's unit of time.

        Raises:
            InputError: If the size is over the CFL limit, or the method needs equal steps.
        """
        run = self._ready_run
        size = None if size is None else checks.positive("A step's size", size)
        with logged("Wave steps"):
            if run.step_number:
                run.step(size)
            else:
                self._monitor()
                with self._own_options():  # a preconditioner's parts read theirs at its first use
                    run.step(size)
            viewing.print_monitors(run, self._settings, self._prefix)
            self._monitor()

    def _monitor(self) -> None:
        for monitor in self._monitors:
            with collective_errors(self._comm):
                monitor(self)

    def solve(self, steps: int | None = None) -> None:
        """Step on to the end time, or take at most `steps` steps toward it.

        At the end time, it acts on -wave_verify, -wave_view and -wave_view_solution. An error that
        is too large makes -wave_refine_until_met send the solver back to t = 0, with a finer mesh
        and new Vecs. From there it goes on to the end, unless `steps` is given.
        """
        left = math.inf if steps is None else checks.count("The number of steps", steps, 0)
        with self._watched() if left > _STEPS_UNWATCHED else contextlib.nullcontext():
            run = self._take_steps(left)
            if run.is_over and self._refines(run):
                return self.solve() if steps is None else None
        if not run.is_over:
            return
        with self._own_options(), cleared():
            if self._settings.view is not None:
                viewing.view_by_option(run, self._prefix, self._settings.view)
            if self._settings.view_solution is not None:
                self.viewSolution()
        if names := sorted(self._unread):
            self._unread.clear()
            warn(unused_message(names))

    def _take_steps(self, left: float) -> RunState:
        run = self._ready_run
        with counting("step", run.plan.schedule.steps, lambda: run.steps_done):
            while left and not run.is_over:
                count = 1
                if self._monitors or self._settings.monitor or run.steps_at_once == 1:
                    self.step()
                else:
                    count = int(min(left, run.plan.schedule.steps - run.step_number))
                    with logged("Wave steps"):
                        run.advance(count)
                run, left = self._ready_run, left - count  # a monitor may have reset the solver
        return run

    def _refines(self, run: RunState) -> bool:
        """Measure a finished run's error if that is asked for, and start again if it must."""
        settings = self._settings
        if not (settings.verify or settings.refine_until_met) or run.measured_error is not None:
            return False
        error = run.measured_error = measure_error(run)
        if refinement := next_refinement(run.plan, error, settings.refine_until_met):
            self._start_with(None, refinement)
        return refinement is not None

    def view(self, viewer: PETSc.Viewer | None = None) -> None:
        """Describe the scheme, the mesh, the steps and the KSP on `viewer`; by default stdout."""
        viewing.view_run(self._ready_run, self._prefix, viewer)

    def viewSolution(self, viewer: PETSc.Viewer | None = None) -> None:
        """Send the field on the problem's mesh, with coordinates and without the PML, to `viewer`.

        The default is the viewer of -wave_view_solution, or else stdout.
        """
        if viewer is None and self._settings.view_solution is None:
            viewer = PETSc.Viewer.STDOUT(self._comm)
        viewing.view_field(self._ready_run, viewer, self._prefix)

    def destroy(self) -> None:
        """Free the solver's PETSc objects. A second call does nothing."""
        self.reset()
        if self._live_workspace is not None:
            self._live_workspace.destroy()
        self._live_workspace = None

    def getComm(self) -> PETSc.Comm:
        """Return the solver's communicator, as PETSc's."""
        return PETSc.Comm(self._comm)

    def getProblem(self) -> Problem:
        """Return the problem, as the options have changed it."""
        plan = self._run and self._run.plan
        if plan and plan.problem.mask is None and not plan.choices.coupled:
            return plan.problem
        return changed_problem(self._problem, self._settings)

    def getState(self) -> RunState:
        """Return the state that checkpoints and reports read. Its fields may yet change."""
        return self._ready_run

    def getKSP(self) -> PETSc.KSP:
        """Return the solver's own KSP, whose settings may be changed between any two steps."""
        return self._workspace.krylov.ksp

    def getSNES(self) -> PETSc.SNES:
        """Return the SNES of the present run, which solves each step of a nonlinear problem.

        Raises:
            InputError: If the problem is linear.
        """
        run = self._ready_run
        if not (isinstance(run, CompactRun) and isinstance(run.integrator, Newton)):
            raise InputError("A linear problem has no SNES. Its steps are solved by getKSP().")
        return run.integrator.snes

    def getDM(self) -> PETSc.DMDA:
        """Return the DMDA of `getSolution`: the nodes of `getMesh`, less a periodic axis's last."""
        return self._ready_run.solution_grid.dm

    def getMesh(self) -> Mesh:
        """Return the mesh of `getSolution`, with its perfectly matched layers (PML).

        On the explicit path of -wave_accuracy, this is the problem's own mesh.
        """
        return self._ready_run.solution_grid.mesh

    def getSolution(self) -> PETSc.Vec:
        """Return the field v at the present time, as the solver's own Vec on `getDM`.

        With a compact scheme it is the state, so a change to it changes the run. On the explicit
        path it is a result, and must not be changed.
        """
        return self._ready_run.solution()

    def getVelocity(self) -> PETSc.Vec:
        """Return the rest of the state as a Vec: (v − the previous v)/τ, or u1 at t = 0.

        Raises:
            InputError: On the explicit path, which has none.
        """
        return self._ready_run.velocity()

    def getTime(self) -> float:
        """Return the present time, in the problem's unit."""
        return self._ready_run.time

    def getStepNumber(self) -> int:
        """Return the number of steps taken since t = 0."""
        return self._ready_run.step_number

    def getTimeStep(self) -> float:
        """Return the size of the next planned step."""
        return self._ready_run.next_step()[0]

    def getStabilityLimit(self) -> float:
        """Return the CFL limit: the longest stable time step, or inf if every step is stable."""
        return self._ready_run.plan.limit

    def getTimes(self) -> np.ndarray:
        """Return the time levels so far, from 0, of shape (steps + 1,)."""
        return np.array(self._ready_run.record.times)

    def getIterations(self) -> np.ndarray:
        """Return the KSP's iteration count in each step so far, of shape (steps,)."""
        return np.array(self._ready_run.record.iterations, dtype=int)

    def getTraces(self) -> np.ndarray:
        """Return the field at the receivers, of shape (receivers, steps + 1), on every rank."""
        return self._ready_run.traces()

    def getEnergy(self) -> Energy:
        """Return the Energy after the last step. Its balance is kept from the first call on.

        Raises:
            InputError: Before the first step, on the explicit path, or with uneven meshes or steps.
        """
        return self._ready_run.energy()
