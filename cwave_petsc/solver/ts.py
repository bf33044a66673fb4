"""The solver as a Python-type TS, PETSc's time stepper."""

from __future__ import annotations

import ctypes
import functools
import math

import numpy as np

from ..compact.krylov.context import Context, describe
from ..discretization.time_steps import Schedule
from ..errors import InputError, warn
from ..parallel.runtime import PETSc, call_petsc
from ..problem.problem import is_nonlinear
from ..settings.database import Database
from .solver import WaveSolver

_ROUNDING = 1e-6  # of a step
_NEED_ADAPTIVITY = ("ts_adapt_", "ts_rtol", "ts_atol")


def _is_near(first: float, second: float, step: float) -> bool:
    return abs(first - second) < _ROUNDING * step


def _final_time_rule(ts: PETSc.TS) -> int:
    rule = ctypes.c_int(0)
    call_petsc("TSGetExactFinalTime", ts, ctypes.byref(rule))
    return rule.value


def _has_own_equation(ts: PETSc.TS) -> bool:
    return any(map(ts.getAttr, ("__rhsfunction__", "__ifunction__", "__i2function__")))


def _refuse_unsupported(ts: PETSc.TS) -> None:
    if _final_time_rule(ts) == PETSc.TS.ExactFinalTime.INTERPOLATE:
        raise InputError("WaveTS cannot interpolate. Use -ts_exact_final_time matchstep.")
    if _has_own_equation(ts):
        raise InputError("WaveTS takes its equation from the Problem. Give the forcing as its f.")
    if ts.getAttr("__indicator__"):
        raise InputError("WaveTS cannot step back to an event. Look for it in ts.setPostStep.")


def _stops(ts: PETSc.TS) -> list[float]:
    """The times at which the TS keeps its solution. No TSAdapt meets them for a Python type."""
    getter = getattr(ts, "getEvaluationTimes", None) or ts.getTimeSpan
    times = getter()
    return [] if times is None else list(map(float, times))


def _tell_adaptor(ts: PETSc.TS, size: float) -> None:
    """Show a step to the TSAdapt, without which a newer PETSc keeps no solution at a stop."""
    adapt, planned = ctypes.c_void_p(), ts.getTimeStep()
    call_petsc("TSGetAdapt", ts, ctypes.byref(adapt))
    call_petsc("TSAdaptSetType", adapt, b"none")
    ts.setTimeStep(size)
    unread = [ctypes.byref(ctypes.c_double()) for _ in range(2)]
    call_petsc("TSAdaptChoose", adapt, ts, float(size), None, *unread)
    ts.setTimeStep(planned)


def _next_size(ts: PETSc.TS, stops: list[float], schedule: Schedule) -> float:
    time, size, end = ts.getTime(), ts.getTimeStep(), ts.getMaxTime()
    stop = next((stop for stop in stops if stop > time + _ROUNDING * size), None)
    if stop is not None and schedule.is_uniform:
        # Equal steps, as a short one followed by a long one would cost accuracy.
        return (stop - time) / math.ceil((stop - time) / size - _ROUNDING)
    if stop is not None and not _is_near(np.abs(schedule.times - stop).min(), 0, size):
        raise InputError(f"The TS is to stop at t = {stop:g}. Add that to the solver's times.")
    is_matched = _final_time_rule(ts) == PETSc.TS.ExactFinalTime.MATCHSTEP
    return end - time if is_matched and end - time < size * (1 - 1e-9) else size


class WaveTS(Context):
    """The context of a Python-type TS, whose every step is one step of a WaveSolver.

    The TS's solution is u on the solver's DMDA: it is the initial field, and a hook may change it.
    The equation and u1 come from the solver's Problem. `create_ts` makes such a TS.

    Args:
        solver: The WaveSolver. By default it is the TS's application context (`ts.setAppCtx`).

    Options:
        -ts_type python -ts_python_type cwave_petsc.WaveTS: Selects it.
        -ts_dt, -ts_max_time, -ts_max_steps, -ts_monitor: As in PETSc, within the CFL limit.
        -ts_exact_final_time: matchstep or stepover.

    Raises:
        InputError: From a step, if the TS has no solver, is at another time than the solver, or
            has interpolation, events or a right-hand side of its own.
    """

    def __init__(self, solver: WaveSolver | None = None) -> None:
        self._solver = solver

    def _solver_of(self, ts: PETSc.TS) -> WaveSolver:
        solver = self._solver or ts.getAppCtx()
        if not isinstance(solver, WaveSolver):
            raise InputError("WaveTS needs a solver: use create_ts, or call ts.setAppCtx(solver).")
        return solver

    def setFromOptions(self, ts: PETSc.TS) -> None:
        """Warn of -ts_adapt_ options, tolerances and -snes_ options, which have no effect."""
        solver = self._solver or ts.getAppCtx()
        has_snes = isinstance(solver, WaveSolver) and is_nonlinear(solver.getProblem())
        given = Database(ts.getOptionsPrefix()).peek(*_NEED_ADAPTIVITY, *["snes_"] * (not has_snes))
        for name, value in given.items():
            if (name, value) != ("ts_adapt_type", "none"):
                warn(f"-{name} has no effect: WaveTS adapts no step and has no SNES. Drop it.")

    def step(self, ts: PETSc.TS) -> None:
        """Take one step of the size that the TS asks for. TSStep calls this."""
        solver, time = self._solver_of(ts), ts.getTime()
        if abs(time - solver.getTime()) > _ROUNDING * ts.getTimeStep():
            raise InputError(
                f"The TS is at t = {time:g} and its solver at t = {solver.getTime():g}. A "
                "three-level scheme cannot jump: call the solver's reset, and start the TS at 0."
            )
        _refuse_unsupported(ts)
        stops, schedule = _stops(ts), solver.getState().plan.schedule
        size = _next_size(ts, stops, schedule)
        if solver.getState().plan.choices.coupled and not _is_near(size, ts.getTimeStep(), size):
            raise InputError(
                f"The TS would shorten its step at t = {time:g}, and the Vecs have been filled for "
                "the whole step. Take a step that divides the end time and the times to stop at."
            )
        solution, field = ts.getSolution(), solver.getSolution()
        is_shared = solution.handle == field.handle
        if not is_shared:
            solution.copy(field)
        is_level = not schedule.is_uniform and _is_near(size, solver.getTimeStep(), size)
        if not (is_level or schedule.is_uniform or _is_near(time + size, ts.getMaxTime(), size)):
            warn(
                "The TS has a step of its own, so the solver's time levels have no effect. "
                "Drop -ts_dt, or the solver's times."
            )
        solver.step(None if is_level else size)
        if stops:
            _tell_adaptor(ts, size)
        if not is_shared:
            field.copy(solution)
        # Rounding must not leave a sliver of time for one more step.
        time, stops = solver.getTime() if is_level else time + size, [*stops, ts.getMaxTime()]
        ts.setTime(next((stop for stop in stops if _is_near(time, stop, size)), time))
        if is_level:
            ts.setTimeStep(solver.getTimeStep())
        if schedule.is_over(solver.getTime()) and ts.getTime() >= ts.getMaxTime():
            solver.solve()  # no step is left, but -wave_view and the like are

    def view(self, ts: PETSc.TS, viewer: PETSc.Viewer) -> None:
        """Describe the solver, for -ts_view."""
        describe(viewer, "a three-level scheme for the wave equation")
        if viewer.getType() == "ascii":
            self._solver_of(ts).view(viewer)


def _refuse_other_type(ts: PETSc.TS) -> None:
    if ts.getType() != "python" and not _has_own_equation(ts):
        raise InputError(
            f"The TS type {ts.getType()} needs the equation as a function, and create_ts supplies "
            "whole steps instead. Drop -ts_type or setType, and choose the method by "
            "-wave_scheme and -wave_stepping."
        )


@functools.cache
def _checked_ts_class() -> type[PETSc.TS]:
    """A subclass of TS that refuses any type but ours, with which PETSc would crash.

    A change of type drops our context, so only the TS itself can check.
    """

    class TS(PETSc.TS):  # type: ignore[name-defined]
        def setUp(self) -> None:
            _refuse_other_type(self)
            super().setUp()

        def step(self) -> None:
            _refuse_other_type(self)
            super().step()

        def solve(self, u: PETSc.Vec | None = None) -> None:
            _refuse_other_type(self)
            super().solve(u)

    return TS


def create_ts(solver: WaveSolver) -> PETSc.TS:
    """Create a PETSc TS that steps a WaveSolver, for TS's monitors and hooks. Collective.

    Args:
        solver: The WaveSolver, which is set up if need be.

    Returns:
        A TS of the type WaveTS, with the solver's prefix, DMDA, solution, time, step and end time.
        Run it by `ts.solve(solver.getSolution())`. The caller destroys it.
        If it is given another type, such as rk, its `solve` raises an InputError.
    """
    ts = _checked_ts_class()().create(solver.getComm())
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
