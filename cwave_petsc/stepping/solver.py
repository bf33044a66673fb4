"""The solver as a PETSc user expects it."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from ..errors import InputError
from ..linalg.krylov import Krylov
from ..linalg.log import logged
from ..problem import checks
from ..problem.domain import Domain
from ..problem.mesh import Mesh
from ..problem.problem import Problem
from ..runtime import MPI, PETSc, keep_communicator, mpi_comm, together
from ..settings.database import Database
from ..settings.reference import EQUATION, help_text
from ..settings.table import SOLVER_GROUPS, SOLVER_OPTIONS
from . import viewing
from .discretisation import Discretisation
from .energy import Energy
from .gathering import view_field
from .run import Run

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
        self._settings = {name: option.default for name, option in SOLVER_OPTIONS.items()}
        self._monitors: list[Monitor] = []
        self._run: Run | None = None
        self._reads_options = False
        self.setProblem(problem, steps=steps, times=times)
        self._discretisation = Discretisation(self._comm)
        self._live_krylov: Krylov | None = Krylov(self._comm)
        self.setOptionsPrefix(prefix)

    def __enter__(self) -> WaveSolver:
        return self

    def __exit__(self, kind: object, *details: object) -> None:
        if kind is not None and self._live_krylov is not None:
            keep_communicator(self._comm)
        self.destroy()

    @property
    def _krylov(self) -> Krylov:
        if self._live_krylov is None:
            raise InputError("This WaveSolver has been destroyed. Make a new one.")
        return self._live_krylov

    @property
    def _ready(self) -> Run:
        """The run, which the package's own files and reports read too."""
        if self._run is None:
            self.setUp()
        assert self._run is not None
        return self._run

    def setOptionsPrefix(self, prefix: str | None) -> None:
        self._prefix = prefix or ""
        self._krylov.ksp.setOptionsPrefix(prefix or None)

    def getOptionsPrefix(self) -> str:
        return self._prefix

    def setFromOptions(self) -> None:
        """Read the -wave_, -ksp_, -pc_ and -da_ options, and go back to t = 0."""
        database = Database(self._prefix)
        if Database().has("help") and self._comm.rank == 0:
            print(EQUATION + "\n" + help_text(SOLVER_GROUPS, self._prefix), flush=True)
        database.refuse_misspelt()
        self._settings |= database.read(SOLVER_OPTIONS)
        self._reads_options = True
        self._krylov.set_from_options()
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
        if self._run is not None:
            return
        settings, krylov = self._settings, self._krylov
        with logged("Wave set-up"):
            viewing.check_viewers(self._comm, settings)
            with together(self._comm):
                domain = Domain(self.getProblem())
            dm_prefix = self._prefix if self._reads_options else None
            system, state = self._discretisation.fit(domain, settings, krylov, dm_prefix)
            steps, times = self._steps, self._times
            if settings["steps"] is not None and (
                times is None or np.size(times) - 1 != settings["steps"]
            ):
                steps = settings["steps"]
            run = Run(system, krylov, domain, state, settings, steps, times)
            try:
                run.bind_solver()
                if settings["energy_monitor"]:
                    run.track_energy()
            except Exception:
                run.destroy()
                raise
        self._run = run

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
            if not run.history.iterations:
                self._monitor()
            run.step(size)
            viewing.print_monitors(run, self._prefix)
            self._monitor()

    def _monitor(self) -> None:
        for monitor in self._monitors:
            with together(self._comm):
                monitor(self)

    def solve(self) -> None:
        """Step from the present time to the end time."""
        while not self._ready.schedule.is_over(self.getTime()):
            self.step()
        if self._settings["view"] is not None:
            viewing.view_as_told(self._ready, self._prefix, self._settings["view"])
        if self._settings["view_solution"] is not None:
            self.viewSolution()

    def view(self, viewer: PETSc.Viewer | None = None) -> None:
        viewing.view_run(self._ready, self._prefix, viewer)

    def viewSolution(self, viewer: PETSc.Viewer | None = None) -> None:
        """Show the field on the problem's mesh, with coordinates and without absorbing layers."""
        run = self._ready
        if viewer is None and self._settings["view_solution"] is None:
            viewer = PETSc.Viewer.STDOUT(self._comm)
        view_field(run.system.grid, run.domain, self.getSolution(), viewer, self._prefix)

    def destroy(self) -> None:
        self.reset()
        if self._live_krylov is not None:
            self._live_krylov.destroy()
            self._discretisation.destroy()
        self._live_krylov = None

    def getComm(self) -> PETSc.Comm:
        return PETSc.Comm(self._comm)

    def getProblem(self) -> Problem:
        """The problem as the options have changed it."""
        if self._run is not None:
            return self._run.domain.problem
        changes = {name: self._settings[name] for name in ("end_time", "absorb", "absorb_cells")}
        changes = {name: value for name, value in changes.items() if value is not None}
        return self._problem.replace(**changes) if changes else self._problem

    def getKSP(self) -> PETSc.KSP:
        return self._krylov.ksp

    def getDM(self) -> PETSc.DMDA:
        """The DMDA over all nodes of `getMesh`."""
        return self._ready.system.grid.dm

    def getMesh(self) -> Mesh:
        """The mesh that is computed on: the problem's, with its absorbing layers."""
        return self._ready.domain.mesh

    def getSolution(self) -> PETSc.Vec:
        """v at the present time. It is the state itself, so a change to it changes the run."""
        return self._ready.stepper.state.field

    def getVelocity(self) -> PETSc.Vec:
        """The rest of the state: (v − the previous v)/τ, or u1 at t = 0."""
        return self._ready.stepper.state.velocity

    def getTime(self) -> float:
        return self._ready.history.times[-1]

    def getStepNumber(self) -> int:
        return len(self._ready.history.iterations)

    def getTimeStep(self) -> float:
        """The size of the next planned step."""
        run = self._ready
        return run.schedule.next_step(self.getStepNumber(), self.getTime(), run.history.last_size)[
            0
        ]

    def getStabilityLimit(self) -> float:
        return self._ready.limit

    def getTimes(self) -> np.ndarray:
        """The time levels so far."""
        return np.array(self._ready.history.times)

    def getIterations(self) -> np.ndarray:
        """The KSP's count in each step so far."""
        return np.array(self._ready.history.iterations, dtype=int)

    def getTraces(self) -> np.ndarray:
        """The field at the receivers so far, as [receiver, time level], on every rank."""
        traces = np.ascontiguousarray(np.array(self._ready.history.traces).T)
        self._comm.Allreduce(MPI.IN_PLACE, traces)
        return traces

    def getEnergy(self) -> Energy:
        """The energy after the last step. Its balance is kept from the first call on."""
        return self._ready.energy()
