"""A single run on the explicit path, from its initial data to results on the problem's mesh."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable

import numpy as np

from ..accuracy.active_region import box_times
from ..accuracy.analysis import ProblemAnalysis, analyse_problem, map_interval
from ..accuracy.measure import warn_if_faint
from ..compact.integrators.energy import Energy
from ..compact.run.workspace import Workspace
from ..discretization.bands import initial_values
from ..discretization.choices import Choices
from ..discretization.domain import Domain
from ..discretization.points import Footprints
from ..discretization.time_warp import (
    LEAPFROG,
    ODD_LEVELS,
    field_weights,
    first_level,
    last_level,
    u1_series,
    unwarp_traces,
)
from ..discretization.wavelets import count_early_steps, started_early
from ..errors import InputError, SolveError
from ..explicit.discretization import Discretization
from ..explicit.kernels.loop import STEPS_PER_BOX, Sum, WavefieldStorage
from ..explicit.near_field import NearField
from ..explicit.points import ExplicitSources, Receivers
from ..explicit.wavefield import Wavefield
from ..parallel.grid import Grid, reading, writing
from ..parallel.log import logged
from ..parallel.runtime import MPI, PETSc, collective_errors
from ..problem.boxes import Part, extent, intersect, relative
from ..results.resampling import Resampling
from ..results.state import Maps, Record, RunState, Summary, with_velocities
from .explicit_setup import Propagator

_ALLOWANCE = 100.0  # the factor by which the levels may exceed `RunWavefield.bounds`
_NO_STATE = (
    "The explicit path that -wave_accuracy takes has no {} to show. Add -wave_stepping corrected."
)


def explicit_summary(chosen: Discretization, choices: Choices) -> Summary:
    kind = "fitted" if choices.order is None else f"order {choices.order}"
    return Summary(
        scheme=f"{kind} explicit stencil of radius {chosen.radius}",
        sigma=0.0,
        stepping="time-warped leapfrog",
        solver=f"explicit, in {chosen.precision}",
        inverse="nothing (B_h = I)",
        nodes=chosen.shape,
        sampling=choices.sampling or "filtered",
    )


class ExplicitRun(RunState):
    """A run whose field and traces are free of time dispersion.

    u at a step is a weighted sum of leapfrog's levels around it (`discretization.time_warp`). So
    the wavefield waits at the first of those levels. When u or the traces are asked for, it is
    saved, stepped through them, and restored.
    """

    is_watched = True

    def __init__(
        self,
        analysis: ProblemAnalysis,
        chosen: Discretization,
        choices: Choices,
        workspace: Workspace,
    ) -> None:
        self._analysis, self._choices, self._caller_has_vec = analysis, choices, False
        self._propagator = Propagator(analysis, chosen, choices, workspace.comm)
        with contextlib.ExitStack() as on_failure:
            on_failure.callback(self._propagator.destroy)
            self.grid = workspace.bare_grid(analysis.problem.mesh)
            on_failure.callback(self.grid.destroy)
            self._begin()
            on_failure.pop_all()

    @functools.cached_property
    def _field(self) -> PETSc.Vec:
        """It is made late, when the set-up has freed its arrays."""
        (field := self.grid.vector()).setName("u")
        return field

    def _begin(self) -> None:
        analysis, propagator = self._propagator.analysis, self._propagator
        chosen = propagator.discretization
        self.plan = dataclasses.replace(propagator.plan, choices=self._choices)
        surface = propagator.operator.surface
        fired, read, as_given = propagator.footprints(analysis.problem)
        self._near_field = analysis.comm.each(
            lambda: NearField(analysis.problem, analysis.medium, chosen, *as_given, surface=surface)
        )
        self._near_field.warn(analysis.skips_own_pulse)
        self.wavefield, self.record = RunWavefield(propagator, fired, read), Record()
        self.domain = Domain(self.plan.problem, np.zeros_like(self.plan.pml_cells))
        self.steps_at_once = self.wavefield.steps_at_once
        self._top = chosen.top_frequency * propagator.step
        self._field_state: tuple[int, int] | None = None  # the step in `_field`, and its state
        self._to_mesh = ToMesh(propagator, self.grid)
        self._map_levels: dict[int, float] = {}  # the levels yet to be mapped, and their durations
        if self._choices.maps:
            self._plan_maps(map_interval(analysis))

    def _plan_maps(self, interval: float) -> None:
        schedule, grid = self.plan.schedule, self.grid
        stride = max(int(interval / schedule.largest_step), 1)
        steps = np.union1d(np.arange(0, schedule.steps, stride), schedule.steps)
        shares = np.convolve(np.diff(schedule.times[steps]), [0.5, 0.5])
        self._map_levels = dict(
            zip((self.wavefield.early_steps + steps).tolist(), shares.tolist(), strict=True)
        )
        self.maps = Maps(Part(grid.mesh.shape, grid.box, np.empty(0)))

    def _add_to_maps(self) -> None:
        wavefield, field = self.wavefield, np.empty(self.grid.shape)
        self._to_mesh.read(wavefield.as_field(), field)
        assert self.maps is not None
        self.maps.add(field * wavefield.scale, self._map_levels.pop(wavefield.level))

    @property
    def _level(self) -> int:
        """The level of the present step, counted from an early start."""
        return self.wavefield.early_steps + self.step_number

    def expected_seconds(self) -> float:
        return self.wavefield.expected_seconds()

    def adopt(self, discretization: Discretization, steps: int) -> None:
        """Start again with a checkpoint's discretization and steps, if they differ from ours."""
        if (discretization, steps) != (self.discretization(), self.plan.schedule.steps):
            choices = dataclasses.replace(self._choices, steps=steps, times=None)
            analysis = self._analysis
            if discretization.surface_wavenumber is None and analysis.given.mask is not None:
                # A staircase's medium is not continued into the air.
                analysis = analyse_problem(analysis.given, analysis.accuracy, analysis.comm, True)
            stored = Propagator(analysis, discretization, choices, self.grid.comm)
            self._propagator.destroy()
            self._propagator = stored
            self._begin()

    @property
    def steps_done(self) -> float:
        return max(self.wavefield.level - self.wavefield.early_steps, 0)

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
        held = self._field_state if self._caller_has_vec else None
        if held and self.grid.on_any_rank(held[1] != self._field.stateGet()):
            raise InputError(
                "With -wave_accuracy, the solution is a result and not the state, so a change to "
                "it would be lost. Give the initial data in the Problem."
            )
        self._go_to(first_level(self.wavefield.early_steps + first + count, self._top))
        record.times += schedule.times[first + 1 : first + count + 1].tolist()
        record.iterations += [0] * count
        record.last_size = schedule.largest_step
        if self._caller_has_vec or self.is_over:
            self.field()

    def _go_to(self, level: int, weighted: Sum | None = None) -> None:
        """Step to a level, and update the maps on the way unless these steps will be undone."""
        wavefield, maps = self.wavefield, weighted is None or self.is_over
        if wavefield.level > level:
            wavefield.take_initial_data()
        while wavefield.level < level:
            start = wavefield.level
            if maps and start in self._map_levels:
                self._add_to_maps()
            due = next(iter(self._map_levels), level) if maps else level
            wavefield.advance(min(level, due, start + self.steps_at_once), weighted)
            is_due = start // self.steps_at_once != wavefield.level // self.steps_at_once
            if is_due or (weighted and wavefield.level == level):
                self._check_growth()

    def _check_growth(self) -> None:
        level = self.wavefield.level
        if not self.wavefield.norm() <= _ALLOWANCE * self.wavefield.bounds[level] + 1e-20:
            raise SolveError(
                f"Near t = {level * self.plan.schedule.largest_step:g}, the run blows up. Take a "
                "smaller step, or give -wave_stepping corrected."
            )

    def field(self) -> PETSc.Vec:
        step, wavefield = self._level, self.wavefield
        if self._field_state and self._field_state[0] == step:
            return self._field
        self._go_to(first_level(step, self._top))
        saved = None if self.is_over else wavefield.save()
        weighted = wavefield.begin_sum(field_weights(step, self._top))
        self._go_to(last_level(step), weighted)
        if saved:
            wavefield.restore(saved)
        if self.plan.problem.u1 is not None and first_level(step, self._top) == 0:
            weighted.values[:] += wavefield.odd_part(LEAPFROG.odd_weights(step))[1]
        self._to_mesh.read(
            wavefield.as_field(weighted.values), self.grid.nodal(writing(self._field))
        )
        self._field.scale(wavefield.scale)
        self._field_state = step, self._field.stateGet()
        return self._field

    @property
    def solution_grid(self) -> Grid:
        return self.grid

    def solution(self) -> PETSc.Vec:
        """The field u. The caller may keep this Vec, so from now on each step updates it."""
        if not self._caller_has_vec:
            self._caller_has_vec, self._field = True, self.grid.with_dm(self.field())
            self._field.setName("u")
            self._field_state = self._level, self._field.stateGet()
        return self.field()

    def velocity(self) -> PETSc.Vec:
        raise InputError(_NO_STATE.format("velocity"))

    def energy(self) -> Energy:
        raise InputError(_NO_STATE.format("energy"))

    def traces(self) -> np.ndarray:
        self.field()
        wavefield, receivers, comm = self.wavefield, self.wavefield.receivers, self.grid.comm
        own = slice(comm.rank, None, comm.size)  # as all receivers may lie on one rank
        odd = None
        if self.plan.problem.u1 is not None and receivers.count:
            odd = receivers.gathered(wavefield.odd_part(np.empty(0))[0])[:, own]
        levels = receivers.gathered(receivers.shares[: last_level(self._level) + 1])[:, own]
        traces = np.zeros((receivers.count, self._level + 1))
        with logged("WaveWarp"):
            traces[own] = unwarp_traces(levels, self._level, odd) * wavefield.scale
        comm.Allreduce(MPI.IN_PLACE, traces)
        step = self._propagator.step
        with_velocities(traces, step * np.arange(traces.shape[1]), self.plan.problem)
        with collective_errors(comm):
            self._near_field.add_to(traces, step, wavefield.problem)
        traces = traces[:, wavefield.early_steps :]
        if self.is_over and self.accuracy_after is not None and not self._choices.verify:
            kept = np.array(self.record.times) >= self.accuracy_after
            warn_if_faint(traces, kept, self._analysis.loudness)
        return traces

    def summary(self) -> Summary:
        return explicit_summary(self.discretization(), self.plan.choices)

    def label(self) -> list[str]:
        choices = self.plan.choices
        asked: tuple = choices.accuracy, choices.order, choices.steps
        asked += () if choices.accuracy_after is None else (choices.accuracy_after,)
        # The first word is stored in checkpoints.
        return ["fast path", *map(str, asked), self.summary().sampling]

    def discretization(self) -> Discretization:
        return self._propagator.discretization

    def checkpoint_arrays(
        self, access: Callable[[PETSc.Vec], np.ndarray] = reading
    ) -> dict[str, Part]:
        return self.wavefield.checkpoint_arrays()

    def recorded(self) -> np.ndarray:
        """Leapfrog's raw traces for a checkpoint. Their length gives the wavefield's level."""
        receivers = self.wavefield.receivers
        return receivers.gathered(receivers.shares[: self.wavefield.level + 1]).T

    def resume(self, record: Record, recorded: np.ndarray) -> None:
        wavefield, self.record, self._field_state = self.wavefield, record, None
        wavefield.receivers.resume(recorded.T)
        wavefield.take_level(recorded.shape[1] - 1)
        self._map_levels = {k: v for k, v in self._map_levels.items() if k >= wavefield.level}
        if self._caller_has_vec:
            self.field()

    def destroy(self) -> None:
        self._propagator.destroy()
        self.grid.destroy()


class ToMesh(Resampling):
    """Resampling from the computed mesh to the problem's, which sets the air to zero."""

    def __init__(self, propagator: Propagator, grid: Grid) -> None:
        chosen, self._is_air = propagator.discretization, None
        super().__init__(chosen.axes, chosen.window_shape, propagator.subdomain.boxes, grid)
        if surface := propagator.operator.surface:
            nodes = [x[part] for x, part in zip(grid.mesh.nodes, grid.box, strict=True)]
            self._is_air = propagator.analysis.comm.each(lambda: surface.air(*np.ix_(*nodes)))

    def read(self, values: np.ndarray, out: np.ndarray) -> None:
        super().read(values, out)
        if self._is_air is not None:  # the sinc's ripples reach into the air
            out[self._is_air] = 0.0


class RunWavefield(Wavefield):
    """A single run's wavefield, which may start from initial data.

    Its levels are scaled to about 1; multiply them by `scale` for the true ones. Level 0 lies
    `early_steps` before t = 0, and the times of `problem` are shifted to match.
    """

    def __init__(
        self, propagator: Propagator, sources_at: Footprints, receivers_at: Footprints
    ) -> None:
        super().__init__(propagator.operator, propagator.loop)
        discretization, step = propagator.discretization, propagator.step
        self.early_steps = count_early_steps(discretization.early_start, step)
        self.problem = started_early(propagator.analysis.given, self.early_steps * step)
        self._last = max(last_level(self.early_steps + propagator.plan.schedule.steps), ODD_LEVELS)
        count = self._last + 1
        times = box_times(discretization, step, count // STEPS_PER_BOX + 1)
        boxes = self.subdomain.own_boxes(propagator.active_region.at(times))
        self.receivers = Receivers(self.operator, receivers_at, count)
        size = max(
            self.operator.greatest(np.abs(self._initial(name))) * time
            for name, time in (("u0", 1), ("u1", step))
        )
        sources, self.scale, supplied = ExplicitSources.of(
            self.operator, self.problem, sources_at, count, size
        )
        self.start(boxes, sources, self.receivers.weights)
        self.take_initial_data()
        first, second = self.operator.nodal(0), self.operator.nodal(1)
        # A stable run's levels stay within a modest factor of these bounds.
        self.bounds = self._size(first) + np.cumsum(self._size(first - second) + supplied.cumsum())

    def _initial(self, name: str) -> np.ndarray:
        """The initial data "u0" or "u1" in the kernel's variable w; zero in the PML."""
        box, axes = self.subdomain.box, self.subdomain.discretization.axes
        if getattr(self.problem, name) is None:
            return np.zeros([1] * len(box))
        values, unscale = np.zeros(extent(box)), self.operator.medium_terms.unscale
        inner = tuple(slice(x.pml_cells[0], x.pml_cells[0] + x.cells + 1) for x in axes)
        own = intersect(box, inner)
        xi = [axis.xi(part) for axis, part in zip(axes, own, strict=True)]
        with collective_errors(self.subdomain.comm):
            if all(extent(own)):
                places = [axis.position(some) for axis, some in zip(axes, xi, strict=True)]
                found = initial_values(self.problem, name, places)
                if surface := self.operator.surface:
                    found = surface.as_held(
                        found, own, functools.partial(initial_values, self.problem, name)
                    )
                values[relative(own, box)] = found / np.sqrt(axes[-1].size(xi[-1]))
        values *= self.operator.factors > 0
        return values if unscale is None else values / unscale

    def take_initial_data(self, sign: int = 1) -> None:
        """Go to level 0. Level −1 is u0 − sign·τ·√(1 − τ²K/4)·u1 − (τ²/2)K·u0, for K = ρ⁻¹L."""
        self.restore(None)
        operator, first = self.operator, self.operator.nodal(0)
        drift: np.ndarray | float = 0.0
        if self.problem.u1 is not None:
            first[...] = self._initial("u1") * (sign * operator.step / self.scale)
            for coefficient in u1_series():
                drift += coefficient * first
                np.multiply(operator.apply(), -0.25, out=first)
        if self.problem.u0 is not None or self.problem.u1 is not None:
            first[...] = self._initial("u0") / self.scale
            operator.nodal(1)[...] = first + operator.apply() / 2 - drift
        self.take_level(0)

    def advance(
        self, level: int, weighted: Sum | None = None, storage: WavefieldStorage | None = None
    ) -> None:
        memory = self.loop.medium_terms.memory
        if self.level == 0 < level and memory.size:
            super().advance(1, weighted)
            memory /= 2  # half of the first step's change lies before the start
        super().advance(level, weighted)

    def expected_seconds(self) -> float:
        own = self.nodes_in(range(1, self._last + 1))
        nodes = self.subdomain.comm.allreduce(own)
        return self.seconds_per_step() * nodes / math.prod(self.subdomain.discretization.shape)

    def begin_sum(self, weights: np.ndarray) -> Sum:
        """Start a weighted sum of the levels at the current one. `advance` adds the later ones."""
        values = self.subdomain.zeros()
        weighted = Sum(self.level, weights.astype(values.dtype), values)
        self.operator.advance(self.loop, range(self.level, self.level + 1), weighted, steps=False)
        return weighted

    def _current_level(self) -> np.ndarray:
        """The current level with its ghost nodes."""
        return self.loop.levels.reshape(2, -1)[self.level & 1]

    def as_field(self, values: np.ndarray | None = None) -> np.ndarray:
        """A sum of levels, or the current level, as nodal values, times √density."""
        nodal = self.subdomain.nodal(self._current_level() if values is None else values)
        unscale = self.operator.medium_terms.unscale
        return nodal if unscale is None else nodal * unscale

    def odd_part(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The part of the first levels that comes from u1, and is odd in time.

        Returns this rank's shares of its traces, and the sum of its levels with these `weights`.
        """
        present, values, traces = self.save(), self.subdomain.zeros(), []
        for sign in (-1, 1):
            self.take_initial_data(sign)
            self.advance(ODD_LEVELS, Sum(0, (sign * weights / 2).astype(values.dtype), values))
            traces.append(self.receivers.shares[: ODD_LEVELS + 1].copy())
        self.restore(present)
        return (traces[1] - traces[0]) / 2, values

    def _size(self, values: np.ndarray) -> float:
        size = max(float(values.max()), -float(values.min())) if values.size else 0.0
        return self.operator.greatest(np.array(size if np.isfinite(size) else np.inf))

    def norm(self) -> float:
        """The maximum norm of the present level."""
        return self._size(self._current_level())
