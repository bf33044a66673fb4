"""The time loop of the compact schemes, and the choice of its integrator."""

from __future__ import annotations

import dataclasses
import math

import numpy as np

from ...discretization.choices import Choices
from ...discretization.wavelets import count_early_steps, warn_of_lost_start
from ...errors import InputError, SolveError, warn
from ...parallel.grid import reading, writing
from ...parallel.runtime import PETSc, collective_errors
from ...problem.boxes import extent
from ...problem.problem import Problem, is_nonlinear, require_linear
from ...problem.receivers import geophones_of
from ...results.state import Record, Summary, with_velocities
from ..integrators.corrected import NOT_CORRECTIONS, Corrected
from ..integrators.energy import Energy, EnergyBalance
from ..integrators.implicit import Implicit
from ..integrators.integrator import Integrator
from ..integrators.leapfrog import Leapfrog
from ..integrators.local import LocallyImplicit
from ..integrators.newton import Newton
from ..integrators.unconditional import Unconditional
from ..krylov.settings import IterationSettings
from ..krylov.step_solver import StepSolver
from ..operators.operators import System
from ..operators.points import Points
from ..plan.features import Feature
from ..plan.step_coefficients import StepTimes
from ..schemes.catalog import UNCONDITIONAL
from ..terms.boundary import boundary_values
from ..terms.term import RunSetup
from .growth import GrowthWatch, ResonanceWatch, StartWatch
from .state import CompactState
from .unwarping import Unwarping

INTEGRATORS: list[type[Integrator]] = [
    Implicit,
    Corrected,
    Leapfrog,
    LocallyImplicit,
    Unconditional,
]
_MOST_CORRECTIONS = 20  # up to this count, we can compute the CFL limit

# No theorem covers the stability of a run that has one of these.
_UNPROVEN = {
    Feature.DENSITY,
    Feature.LOSSES,
    Feature.ABSORBING,
    Feature.UNEVEN_MESH,
    Feature.UNEVEN_STEPS,
    Feature.COUPLED_MEDIUM,
}


def choose_integrator(
    system: System, problem: Problem, choices: Choices, krylov: StepSolver
) -> Integrator:
    """The integrator for a scheme and the KSP's present settings.

    Without -wave_stepping, KSP options such as those of fast.opts mean corrected stepping.
    """
    scheme, stepping, guess = system.scheme, choices.stepping, choices.guess
    iteration = krylov.choose_method(system, choices.assemble)
    if scheme.kind == UNCONDITIONAL:
        require_linear(problem, "The unconditional scheme", "Use -wave_sigma 1/4 for long steps.")
        return Unconditional()
    if stepping not in (None, Implicit.name) or choices.time_warp:
        method = "The time warp" if choices.time_warp else f"-wave_stepping {stepping}"
        require_linear(problem, method, "Drop that option.")
    if is_nonlinear(problem):
        return Newton()
    if scheme.sigma == 0:
        return LocallyImplicit() if stepping == LocallyImplicit.name else Leapfrog()
    corrected = _as_corrections(iteration)
    if stepping != Corrected.name:
        return corrected if corrected and stepping is None and guess == "sigma0" else Implicit()
    if corrected is None or corrected.from_zero or not corrected.count:
        raise InputError(NOT_CORRECTIONS)
    return corrected


def _as_corrections(iteration: IterationSettings) -> Corrected | None:
    """The corrected stepping that these KSP settings amount to, if there is one."""
    is_plain = iteration.is_counted and iteration.is_one_step
    is_plain = is_plain and (iteration.theta == 1 or iteration.max_it == 0)
    if is_plain and iteration.from_zero <= iteration.max_it <= _MOST_CORRECTIONS:
        return Corrected(iteration.max_it, iteration.from_zero)
    return None


class CompactRun(CompactState):
    """A run of a compact scheme: it takes the steps, and checks each of them."""

    def __init__(
        self, setup: RunSetup, krylov: StepSolver, integrator: Integrator, given: Problem | None
    ) -> None:
        super().__init__(setup, integrator, given)
        plan, system = setup.plan, setup.system
        self._krylov, self.solution_grid = krylov, system.grid
        self._receivers = Points(system.grid, plan.domain, as_delta=False)
        self._unwarping: Unwarping | None = None
        self._growth: GrowthWatch | None = None
        self._resonance: ResonanceWatch | None = None  # of steps that are not the planned ones
        self._balance: EnergyBalance | None = None
        self._start: StartWatch | None = None
        self._checked_size: float | None = None
        step = self._solver_size = plan.schedule.largest_step  # which the KSP is chosen for
        setup.medium.set_step(system.scheme.sigma * step * step, step)
        _fill_initial_data(setup)
        self._begin()
        self._use_integrator(integrator)
        if not (schedule := plan.schedule).is_uniform:
            planned = ResonanceWatch(self, schedule.size(0))
            for level in range(schedule.steps):
                planned.take(schedule.size(level), schedule.times[level + 1])
        if plan.is_warped:
            self._unwarping = Unwarping(self, self.read_receivers)

    def _begin(self) -> None:
        """Take the present levels as the initial data."""
        _fit_to_boundary(self.setup)
        self.shares = [self.read_receivers()]
        if self._unwarping:
            self._unwarping.begin()

    def _use_integrator(self, integrator: Integrator) -> None:
        assembled = self.plan.choices.assemble or self._krylov.inspect().wants_entries
        plan = self.plan.amended(integrator, *[Feature.ASSEMBLED] * assembled)
        integrator.set_up(self.setup, self.terms, self._krylov, assembled)
        is_other = integrator != self.integrator
        self.plan, self.integrator = plan, integrator
        self._iteration, self._checked_size = self._krylov.inspect(), None
        if Feature.ENERGY in plan.features:
            earlier, self._balance = self._balance, EnergyBalance(integrator, self.record.last_size)
            if earlier and not is_other:
                self._balance.supplied = earlier.supplied

    def advance(self, count: int) -> None:
        for _ in range(count):
            self.step()

    def step(self, size: float | None = None) -> None:
        """Take the next planned step, or one of this size, and record it."""
        record, (planned, new_time) = self.record, self.next_step()
        if size is None:
            size = planned
        else:
            # A caller that matches an end time makes steps that differ by rounding.
            new_time = self.time + size
            size = record.last_size if math.isclose(size, record.last_size, rel_tol=1e-9) else size
        self._check_step(size)
        if not self._resonance and record.last_size not in (0, size) and size != planned:
            self._resonance = ResonanceWatch(self, record.last_size)
        if self._resonance:
            self._resonance.take(size, new_time)
        self._user_vectors.pull()
        if not self.level:
            self._begin()  # again, as the caller may have set the state by hand
            self._watch_start(size)
            self._start_early(size)
        if self._unwarping and not self._unwarping.holds_for(size):
            self._unwarping = None
            warn(
                "The step or the state has changed, so the time error is no longer taken out, and "
                "the results are 2nd order in time. Use -wave_stepping corrected"
                f"{', without -wave_time_warp' * self.plan.choices.time_warp}."
            )
        before = record.times[-2] if self.step_number else -record.last_size
        self._add_to_maps(size / 2)
        record.iterations.append(self._take_step((before, self.time, new_time), size))
        record.times.append(new_time)
        self._user_vectors.push()
        self._add_to_maps(size / 2)

    def _check_step(self, size: float) -> None:
        """Refuse a step that cannot be taken, and watch for blow-up once no theorem applies."""
        is_outgrown = 2 * self._solver_size < size < self.plan.limit
        if is_outgrown:
            self._solver_size = size
            self.setup.medium.set_step(self.system.scheme.sigma * size * size, size)
        if is_outgrown or self._krylov.inspect() != self._iteration:  # the user may change the KSP
            self._use_integrator(
                choose_integrator(self.system, self.plan.problem, self.plan.choices, self._krylov)
            )
        is_proven = self.integrator.is_proven
        if size != self._checked_size:
            dataclasses.replace(self.setup.plan, limit=self.plan.limit).check_step(size)
            if self.record.last_size not in (0, size):
                self.plan = self.plan.amended(self.integrator, Feature.UNEVEN_STEPS)
            is_proven &= size < self.plan.limit and not self.plan.features & _UNPROVEN
            self._checked_size = size
        if not (is_proven or self._growth):
            self._growth, self.is_watched = GrowthWatch(self.setup, self.terms), True

    def _watch_start(self, size: float) -> None:
        if self.plan.choices.omega or math.isfinite(self.plan.limit):
            return
        explicit = 2 * math.sqrt(self.plan.least_rho / self.system.scheme.largest_ratio(1, 0))
        has_data = self.levels.field.norm() or self.levels.velocity.norm()
        if has_data and size > 2 * explicit:
            self._start = StartWatch(self.setup)
            self._start.take(0)

    def _start_early(self, size: float) -> None:
        """Take the steps before t = 0, for wavelets that have begun by then."""
        earliness = self.plan.early_start
        if earliness and (self.levels.field.norm() or self.levels.velocity.norm()):
            warn_of_lost_start(earliness)
        elif earliness:
            self.early_steps = count_early_steps(earliness, size)
            for level in range(-self.early_steps, 0):
                self._take_step(((level - 1) * size, level * size, (level + 1) * size), size)

    def _take_step(self, times: tuple[float, float, float], size: float) -> int:
        """Step from the middle one of the times to the last. Returns the iteration count."""
        if self._unwarping:
            self._unwarping.before_step(size)
        when = StepTimes(self.level + 1, times, self.record.last_size, size, self.early_steps)
        step = self.integrator.coefficients(when)
        if self._growth:
            self._growth.before()
        if self._balance:
            self._balance.before(step)
        squares, iterations = self.integrator.advance(step)
        norm = math.sqrt(self.system.grid.add_up(squares)[0])
        if not math.isfinite(norm):
            raise SolveError(
                f"{step.where}, the field is no longer finite. Take a smaller step, and check the "
                "size of the data."
            )
        self.shares.append(self.read_receivers())
        self.record.last_size = size
        if self._start:
            self._start.take(self.level)
        if self._unwarping:
            self._unwarping.after_step()
        if self._growth:
            self._growth.after(step, norm)
        if self._balance:
            self._balance.after(step)
        return iterations

    def _add_to_maps(self, duration: float) -> None:
        if self.maps:
            self.maps.add(self.own_part().values, duration)

    def read_receivers(self) -> np.ndarray:
        """This rank's share of the receivers' values at the present level."""
        if not self._receivers.count:
            return np.zeros(0)
        return self._receivers.read(self.setup.medium.unscaled(self.levels.field))

    def solution(self) -> PETSc.Vec:
        return self._user_vectors.get("field")

    def velocity(self) -> PETSc.Vec:
        return self._user_vectors.get("velocity")

    def field(self) -> PETSc.Vec:
        self._user_vectors.pull()
        level = self._unwarping.field() if self._unwarping and self.level else self.levels.field
        return self._output.of(level)

    def traces(self) -> np.ndarray:
        problem = self.setup.plan.problem
        if self._unwarping and self.level and len(problem.receivers):
            # Long steps are too coarse for a spline, so the transform integrates the geophones.
            rows = geophones_of(problem.receivers) if self.plan.warp_band.sigma else []
            traces = self._added_up(self._unwarping.traces(self.shares, rows))
            if rows:
                return traces[:, self.early_steps :]
        else:
            traces = self.recorded()
        early = self.record.last_size * np.arange(-self.early_steps, 0)
        times = np.append(early, self.record.times)
        return with_velocities(traces, times, problem)[:, self.early_steps :]

    def energy(self) -> Energy:
        if not self.step_number:
            raise InputError("The discrete energy spans two time levels. Take a step first.")
        if self._balance is None:
            self.plan = self.plan.amended(self.integrator, Feature.ENERGY)
            self._balance = EnergyBalance(self.integrator, self.record.last_size)
        return Energy(self._balance.value(self.record.last_size), self._balance.supplied)

    def summary(self) -> Summary:
        scheme, integrator = self.system.scheme, self.integrator
        return Summary(
            scheme=scheme.name,
            sigma=scheme.sigma,
            stepping="time-warped " * bool(self._unwarping) + integrator.name,
            solver=integrator.description,
            inverse=self.system.operators.inverse().description,
            nodes=self.system.grid.mesh.shape,
            sampling=self.plan.choices.sampling or "point",
        )

    def resume(self, record: Record, recorded: np.ndarray) -> None:
        # Each rank records its share of a trace, so the earlier ones go to the first alone.
        self.record, self.shares = record, list(np.array(recorded.T) * (self.grid.comm.rank == 0))
        self.early_steps = len(self.shares) - len(record.times)
        self._checked_size = self._resonance = self._start = None
        self._user_vectors.push()
        if self._unwarping:
            self._unwarping.note_resumed()
        if self._balance:
            self._balance.restart(record.last_size)

    def destroy(self) -> None:
        self._output.destroy()
        self.setup.vectors.destroy()


def _fill_initial_data(setup: RunSetup) -> None:
    for name, level in (("u0", setup.levels.field), ("u1", setup.levels.velocity)):
        setup.plan.domain.sample(setup.system.grid, name, level)
        if getattr(setup.plan.problem, name) is not None:
            _warn_unless_periodic(setup, name, level)
        if setup.medium.scale is not None:
            writing(level)[:] *= setup.medium.scale
    setup.levels.change.zeroEntries()


def _warn_unless_periodic(setup: RunSetup, name: str, level: PETSc.Vec) -> None:
    grid = setup.system.grid
    for axis in np.flatnonzero(grid.is_periodic).tolist():
        ends = []
        with collective_errors(grid.comm):
            for node in (0, grid.mesh.cells[axis]):
                face = (*grid.box[:axis], slice(node, node + 1), *grid.box[axis + 1 :])
                ends.append(np.empty(extent(face)))
                setup.plan.domain.fill(name, face, ends[-1])
        gap = grid.greatest(np.abs(ends[0] - ends[1]).max())
        if gap > 1e-6 * level.norm(PETSc.NormType.INFINITY):
            warn(
                f"{name} differs by {gap:.3g} between the ends of a periodic axis. The first end's "
                "values hold, and the jump costs the scheme its order. Make them equal."
            )


def _fit_to_boundary(setup: RunSetup) -> None:
    """Give the initial data the boundary values of g, and warn if they had others."""
    grid, field = setup.system.grid, setup.levels.field
    given = boundary_values(grid, setup.plan.domain, 0.0, setup.medium.scale)
    gap = grid.greatest(np.abs(reading(field)[grid.boundary] - given).max(initial=0))
    if gap > 0 and gap > 1e-6 * field.norm(PETSc.NormType.INFINITY):
        warn(
            f"On the boundary, u0 differs from g at t = 0 by up to {gap:.3g}. g holds there, "
            "and the jump costs the scheme its order. Make the two agree."
        )
    writing(field)[grid.boundary] = given
    if setup.plan.problem.g is None:
        writing(setup.levels.velocity)[grid.boundary] = 0.0
