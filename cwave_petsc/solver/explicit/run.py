"""A run on the fast path, whose results come on the problem's mesh and free of time error."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from ...errors import InputError, SolveError
from ...grid.grid import Grid
from ...grid.log import logged
from ...grid.vectors import reading, writing
from ...integrators.energy import Energy
from ...kernels.loop import Sum
from ...planning.explicit.discretization import Discretization
from ...planning.mesh.domain import Domain
from ...planning.plan import Plan
from ...problem.boxes import Part
from ...runtime import MPI, PETSc, together
from ...schemes.warp import field_weights, first_level, last_level, odd_weights, unwarp_traces
from ..results.maps import Maps
from ..results.resampling import Resampling
from ..results.state import Record, RunState, Summary
from .levels import FastLeapfrog

_NODES_AT_ONCE = 10**8  # in the steps between two returns to Python: about a tenth of a second
Build = Callable[[Discretization, int | None], tuple[Discretization, Plan, FastLeapfrog]]
_ALLOWANCE = 100.0
_NO_STATE = (
    "The fast path that -wave_accuracy takes has no {} to show. Add -wave_stepping corrected."
)


class ExplicitRun(RunState):
    """It is its own state.

    u at a step is a sum of the integrator's levels around it (`schemes.warp`). So the integrator
    stays at the first of those, and when the field or the traces are asked for, it goes through
    them and is put back.
    """

    is_watched = True

    def __init__(
        self, build: Build, grid: Grid, discretization: Discretization, map_interval: float | None
    ) -> None:
        self._build, self.grid, self._map_interval = build, grid, map_interval
        self._field = grid.vector()
        self._field.setName("u")
        self._is_held = False
        self._begin(*build(discretization, None))

    def _begin(self, discretization: Discretization, plan: Plan, integrator: FastLeapfrog) -> None:
        self._discretization, self.plan, self.integrator, self.record = (
            discretization,
            plan,
            integrator,
            Record(),
        )
        self.domain = Domain(plan.problem, np.zeros_like(plan.pml_cells))
        self.steps_at_once = max(
            _NODES_AT_ONCE * self.grid.comm.size // math.prod(discretization.shape), 2
        )
        self._top = discretization.top_frequency * plan.schedule.largest_step
        self._shown: tuple[int, int] | None = None  # the step in `_field`, and that Vec's version
        self._resampling = Resampling(
            discretization.axes, discretization.window_shape, integrator.subdomain.boxes, self.grid
        )
        self._unmapped: dict[int, float] = {}  # the levels that the maps lack, and their durations
        if self._map_interval:
            self._plan_maps(self._map_interval)
        size, slope = integrator.initial_norm
        self._bounds = size + np.cumsum(slope + np.cumsum(integrator.supplied))

    def _plan_maps(self, interval: float) -> None:
        schedule, grid = self.plan.schedule, self.grid
        stride = max(int(interval / schedule.largest_step), 1)
        steps = np.union1d(np.arange(0, schedule.steps, stride), schedule.steps)
        shares = np.convolve(np.diff(schedule.times[steps]), [0.5, 0.5])
        self._unmapped = dict(
            zip((self.integrator.early_steps + steps).tolist(), shares.tolist(), strict=True)
        )
        self.maps = Maps(Part(grid.mesh.shape, grid.box, np.empty(0)))

    def _add_to_maps(self) -> None:
        integrator, field = self.integrator, np.empty(self.grid.shape)
        self._resampling.read(integrator.as_field(), field)
        assert self.maps is not None
        self.maps.add(field * integrator.scale, self._unmapped.pop(integrator.level))

    @property
    def shown(self) -> RunState:
        return self

    @property
    def _level(self) -> int:
        """The present step's, counted from an early start."""
        return self.integrator.early_steps + self.step_number

    def expected_seconds(self) -> float:
        return self.integrator.expected_seconds()

    def adopt(self, discretization: Discretization, steps: int) -> None:
        """Start anew with a checkpoint's choices, if they are not ours."""
        if (discretization, steps) != (self._discretization, self.plan.schedule.steps):
            built = self._build(discretization, steps)
            self.integrator.subdomain.destroy()
            self._begin(*built)

    def step(self, size: float | None = None) -> None:
        if size is not None and not math.isclose(size, self.next_step()[0], rel_tol=1e-9):
            raise InputError(
                "With -wave_accuracy, all steps are planned. Take them as they are, or give "
                "-wave_stepping corrected."
            )
        self.advance(1)

    def advance(self, count: int) -> None:
        schedule, record, first = self.plan.schedule, self.record, self.step_number
        if first + count > schedule.steps:
            raise InputError("A run with -wave_accuracy ends at its end time. Give a later one.")
        if self._is_held and self._was_changed():
            raise InputError(
                "With -wave_accuracy, the solution is a result and not the state, so a change to "
                "it would be lost. Give the initial data in the Problem."
            )
        self._go_to(first_level(self.integrator.early_steps + first + count, self._top))
        record.times += schedule.times[first + 1 : first + count + 1].tolist()
        record.iterations += [0] * count
        record.last_size = schedule.largest_step
        if self._is_held or self.is_over:
            self.field()

    def _was_changed(self) -> bool:
        if self._shown is None:
            return False
        return bool(self.grid.add_up(self._shown[1] != self._field.stateGet())[0])

    def _go_to(self, level: int, weighted: Sum | None = None) -> None:
        """On the way, the maps take the levels that are due, unless we will come back."""
        integrator, maps = self.integrator, weighted is None or self.is_over
        if integrator.level > level:
            integrator.restart()
        while integrator.level < level:
            start = integrator.level
            if maps and start in self._unmapped:
                self._add_to_maps()
            due = next(iter(self._unmapped), level) if maps else level
            integrator.advance(min(level, due, start + self.steps_at_once), weighted)
            is_due = start // self.steps_at_once != integrator.level // self.steps_at_once
            if is_due or (weighted and integrator.level == level):
                self._check_growth()

    def _check_growth(self) -> None:
        level = self.integrator.level
        if not self.integrator.norm(level) <= _ALLOWANCE * self._bounds[level] + 1e-20:
            raise SolveError(
                f"Near t = {level * self.plan.schedule.largest_step:g}, the run blows up. Take a "
                "smaller step, or give -wave_stepping corrected."
            )

    def field(self) -> PETSc.Vec:
        step, integrator = self._level, self.integrator
        if self._shown and self._shown[0] == step:
            return self._field
        self._go_to(first_level(step, self._top))
        saved = None if self.is_over else integrator.save()
        weighted = integrator.begin_sum(field_weights(step, self._top))
        self._go_to(last_level(step), weighted)
        if saved:
            integrator.restore(saved)
        if self.plan.problem.u1 is not None and first_level(step, self._top) == 0:
            weighted.values[:] += integrator.odd_part(odd_weights(step))[1]
        self._resampling.read(
            integrator.as_field(weighted.values), self.grid.nodal(writing(self._field))
        )
        self._field.scale(integrator.scale)
        self._shown = step, self._field.stateGet()
        return self._field

    @property
    def solution_grid(self) -> Grid:
        return self.grid

    def solution(self) -> PETSc.Vec:
        """Whoever holds it must find it current, so from now on it is made after every call."""
        self._is_held = True
        return self.field()

    def velocity(self) -> PETSc.Vec:
        raise InputError(_NO_STATE.format("velocity"))

    def energy(self) -> Energy:
        raise InputError(_NO_STATE.format("energy"))

    def traces(self) -> np.ndarray:
        self.field()
        integrator, comm, odd = self.integrator, self.grid.comm, None
        count = len(self.plan.problem.receivers)
        own = slice(comm.rank, count, comm.size)  # as one rank may hear them all
        if self.plan.problem.u1 is not None and count:
            odd = self._gathered(integrator.odd_part(np.empty(0))[0].T)[own].T
        levels = self._gathered(integrator.traces[: last_level(self._level) + 1].T)[own].T
        traces = np.zeros((count, self._level + 1))
        with logged("WaveWarp"):
            traces[own] = unwarp_traces(levels, self._level, odd) * integrator.scale
        comm.Allreduce(MPI.IN_PLACE, traces)
        with together(self.grid.comm):
            integrator.near_field.add_to(
                traces, self.plan.schedule.largest_step, integrator.problem
            )
        return traces[:, integrator.early_steps :]

    def _gathered(self, shares: np.ndarray) -> np.ndarray:
        traces = np.zeros((len(self.plan.problem.receivers), shares.shape[1]))
        if self.plan.problem.periodic:  # a window may be in pieces
            np.add.at(traces, self.integrator.heard, shares)
        else:
            traces[self.integrator.heard] = shares
        self.grid.comm.Allreduce(MPI.IN_PLACE, traces)
        return traces

    def summary(self) -> Summary:
        choices = self.plan.choices
        kind = "fitted" if choices.order is None else f"order {choices.order}"
        return Summary(
            scheme=f"{kind} explicit stencil of radius {self._discretization.radius}",
            sigma=0.0,
            stepping="time-warped leapfrog",
            solver=f"explicit, in {self._discretization.precision}",
            inverse="nothing (B_h = I)",
            nodes=self._discretization.shape,
            sampling=choices.sampling or "filtered",
        )

    def label(self) -> list[str]:
        choices = self.plan.choices
        asked = choices.accuracy, choices.order, choices.steps
        return ["fast path", *map(str, asked), self.summary().sampling]

    def discretization(self) -> Discretization:
        return self._discretization

    def kept(self, access: Callable[[PETSc.Vec], np.ndarray] = reading) -> dict[str, Part]:
        return self.integrator.kept()

    def recorded(self) -> np.ndarray:
        """The integrator's own traces, whose length tells its level."""
        return self._gathered(self.integrator.traces[: self.integrator.level + 1].T)

    def resume(self, record: Record, recorded: np.ndarray) -> None:
        integrator, self.record, self._shown = self.integrator, record, None
        # A rank's windows give its share of a trace, so earlier ones go to the first that hears.
        firsts = np.full(len(recorded), self.grid.comm.size, dtype=np.int64)
        firsts[integrator.heard] = self.grid.comm.rank
        self.grid.comm.Allreduce(MPI.IN_PLACE, firsts, op=MPI.MIN)
        is_first = firsts[integrator.heard] == self.grid.comm.rank
        is_first &= np.isin(
            np.arange(is_first.size), np.unique(integrator.heard, return_index=True)[1]
        )
        integrator.traces[: recorded.shape[1]] = recorded[integrator.heard].T * is_first
        integrator.settle(recorded.shape[1] - 1)
        self._unmapped = {k: v for k, v in self._unmapped.items() if k >= integrator.level}
        if self._is_held:
            self.field()

    def destroy(self) -> None:
        self.integrator.subdomain.destroy()
        self.grid.destroy()
