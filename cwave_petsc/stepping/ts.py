"""Our schemes as a Python-type TS."""

from __future__ import annotations

import ctypes

from ..errors import InputError
from ..linalg.context import Context, describe
from ..runtime import PETSc, call_petsc
from .solver import WaveSolver


class WaveTS(Context):
    """Each TS step is one step of a WaveSolver, of the size that the TS asks for.

    The solver is the constructor's argument or, for `-ts_python_type cwave_petsc.WaveTS`, the
    TS's application context. The TS's solution is u: it is the initial field, and a hook may
    change it.
    """

    def __init__(self, solver: WaveSolver | None = None) -> None:
        self._solver = solver

    def _solver_of(self, ts: PETSc.TS) -> WaveSolver:
        solver = self._solver or ts.getAppCtx()
        if not isinstance(solver, WaveSolver):
            raise InputError("WaveTS needs a solver: use create_ts, or call ts.setAppCtx(solver).")
        return solver

    def step(self, ts: PETSc.TS) -> None:
        solver, time, size = self._solver_of(ts), ts.getTime(), ts.getTimeStep()
        if abs(time - solver.getTime()) > 1e-6 * size:
            raise InputError(
                f"The TS is at t = {time:g} and its solver at t = {solver.getTime():g}. A "
                "three-level scheme cannot jump: call the solver's reset, and start the TS at 0."
            )
        end, rule = ts.getMaxTime(), ctypes.c_int(0)
        call_petsc("TSGetExactFinalTime", ts, ctypes.byref(rule))
        if rule.value == PETSc.TS.ExactFinalTime.MATCHSTEP and end - time < size * (1 - 1e-9):
            size = end - time  # no TSAdapt does this for a Python type
        solution, field = ts.getSolution(), solver.getSolution()
        is_shared = solution.handle == field.handle
        if not is_shared:
            solution.copy(field)
        solver.step(size)
        if not is_shared:
            field.copy(solution)
        # Rounding must not leave a sliver of time for one more step.
        ts.setTime(end if abs(time + size - end) < 1e-6 * size else time + size)

    def view(self, ts: PETSc.TS, viewer: PETSc.Viewer) -> None:
        describe(viewer, "a three-level scheme for the wave equation")
        if viewer.getType() == "ascii":
            self._solver_of(ts).view(viewer)


def create_ts(solver: WaveSolver) -> PETSc.TS:
    """A TS with the solver's prefix, state, time step and end time. The caller destroys it."""
    ts = PETSc.TS().create(solver.getComm())
    ts.setOptionsPrefix(solver.getOptionsPrefix() or None)
    ts.setAppCtx(solver)
    ts.setType("python")
    ts.setPythonContext(WaveTS())
    ts.setDM(solver.getDM())
    ts.setSolution(solver.getSolution())
    ts.setTime(solver.getTime())
    ts.setStepNumber(solver.getStepNumber())
    ts.setTimeStep(solver.getTimeStep())
    ts.setMaxTime(solver.getProblem().end_time)
    ts.setMaxSteps(2**31 - 1)
    ts.setExactFinalTime(PETSc.TS.ExactFinalTime.MATCHSTEP)
    return ts
