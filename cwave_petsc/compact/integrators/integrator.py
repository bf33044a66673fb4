"""The base class of the time integrators."""

from __future__ import annotations

import dataclasses
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from ...discretization.time_warp import u1_series
from ...errors import InputError
from ...jit import denormals
from ...parallel.grid import reading, writing
from ...parallel.log import count_flops, logged
from ...parallel.runtime import PETSc
from ..kernels import updates
from ..krylov.defaults import Wishes
from ..krylov.step_solver import StepSolver
from ..plan.features import Feature
from ..plan.step_coefficients import StepCoefficients, StepTimes, first_step, later_step
from ..schemes.scheme import Scheme, step_limit
from ..terms.term import RightSide, RunSetup, Term

_USUAL_PERIODS = 100  # that a steady state takes
_SOLVES_SHARE = 1e-5  # of -wave_accuracy: the tolerance of a time-warped run's solves


class Outcome(NamedTuple):
    squares: float  # this rank's Σv² on the new level
    iterations: int


@dataclass
class Integrator:
    """One way to take a step of a three-level scheme, with its CFL limit and its energy.

    Each is M·Λ_t v + Sv = F for some symmetric M and S, which define its energy. Its dataclass
    fields are its parameters. Before `set_up` it needs no PETSc, and can only answer a plan's
    questions, which `compact.plan.features.Method` lists.
    """

    name: ClassVar[str]
    refused: ClassVar[Mapping[Feature, str]] = {}
    refused_pairs: ClassVar[Mapping[tuple[Feature, Feature], str]] = {}
    ignores: ClassVar[Collection[Feature]] = ()

    def limit(self, scheme: Scheme, least_rho: float) -> float:
        return step_limit(scheme, least_rho)

    def response(self, scheme: Scheme, y: float) -> tuple[float, float]:
        """What a step does to a mode with λτ² = y; see `discretization.time_steps.Response`."""
        share = self.solution_factor(scheme.sigma * y)
        return y * share, share * (1 - scheme.corrects_in_time * y * share / 12)

    def solution_factor(self, shift: Any) -> Any:
        """The factor that turns ρ⁻¹r into the computed w, for a mode with στ²λ = `shift`."""
        return 1 / (1 + shift)

    @property
    def is_proven(self) -> bool:
        """True if a theorem gives the CFL (stability) limit of the steps as they are taken."""
        return True

    @property
    def label(self) -> str:
        """The word in a checkpoint that tells this integrator's results from another's."""
        return "None"

    @property
    def description(self) -> str:
        """The name of the linear solver, for a report."""
        return self.krylov.iteration.description

    def expected_sweeps(self) -> float:
        """The cost of a step, in applications of the operator."""
        return 1.0

    def set_up(
        self, setup: RunSetup, terms: Sequence[Term], krylov: StepSolver, assembled: bool
    ) -> None:
        self.setup, self.system, self.levels = setup, setup.system, setup.levels
        self.plan, self.medium, self.terms, self.krylov = setup.plan, setup.medium, terms, krylov
        self.right_side = RightSide(setup, terms)
        self.tracks_energy = False  # if so, `load` is called after each step
        self._bind(assembled)

    def _bind(self, assembled: bool) -> None:
        self.krylov.bind(self.system, self._wishes(assembled))

    def _wishes(self, assembled: bool) -> Wishes:
        schedule, choices, band = self.plan.schedule, self.plan.choices, self.plan.warp_band
        is_fixed = schedule.is_uniform and Feature.COUPLED_MEDIUM not in self.plan.features
        solves = band.total_steps(schedule) if band.sigma else schedule.steps if is_fixed else 1
        if choices.omega:  # the steps are those of one period
            solves *= _USUAL_PERIODS
        wishes = Wishes(assembled, solves, names_inverse=choices.inverse is not None)
        if band.sigma and choices.accuracy:
            return wishes._replace(rtol=_SOLVES_SHARE * choices.planned_accuracy)
        return wishes

    def coefficients(self, when: StepTimes) -> StepCoefficients:
        scheme, choices = self.plan.scheme, self.plan.choices
        if when.number == 1:
            step = first_step(when, scheme.sigma, choices.start_forcing)
        else:
            step = later_step(when, scheme.sigma)
        if scheme.corrects_in_time:
            return step
        return dataclasses.replace(step, samples=[(step.time, 1.0)])

    def advance(self, step: StepCoefficients) -> Outcome:
        """Take one step: update the levels, and the memory variables of the terms."""
        self.medium.set_step(step.shift, step.size)
        with logged("WaveStep"):
            if step.is_first and self.plan.is_warped and self.levels.velocity.norm() > 0:
                self._warp_u1(step)
            for term in self.terms:
                term.prepare(step)
            with denormals.flushed():
                outcome = self._step(step)
            for term in self.terms:
                term.finish(step)
        return outcome

    def _step(self, step: StepCoefficients) -> Outcome:
        raise NotImplementedError

    def _warp_u1(self, step: StepCoefficients) -> None:
        """Replace u1 by the series in (1/4 − σ)τ²ρ⁻¹L that the time warp needs in its place."""
        system, velocity, power = self.system, self.levels.velocity, self.levels.change
        excess = 0.25 - self.plan.scheme.sigma
        if excess < 0:  # no CFL limit then bounds the series' argument
            raise InputError(
                "With σ over 1/4, the time warp cannot start from a velocity u1. Use "
                "-wave_sigma 1/4, or drop -wave_time_warp."
            )
        velocity.copy(power)
        for coefficient in u1_series()[1:] if excess else ():
            self.stiffness(power, system.work)
            self._divide_by_mass(system.work, power)
            power.scale(step.size * step.size * excess)
            velocity.axpy(coefficient, power)

    def _divide_by_mass(self, force: PETSc.Vec, out: PETSc.Vec) -> None:
        np.multiply(reading(force), 1 / self.system.mass(), out=writing(out))

    def _take_sigma0_guess(self, step: StepCoefficients, is_refined: bool) -> None:
        """Set w to the paper's first guess ρ⁻¹r, which is the solution for σ = 0.

        If `is_refined`, the first step also removes (2/τ)·στ²ρ⁻¹B⁻¹A′u1 from it. A fixed count of
        corrections cannot remove that near the boundary, and would be 3rd order.
        """
        system, levels = self.system, self.levels
        factors = reading(levels.rhs), reading(system.inverse_rho)
        system.operators.in_parts(updates.multiply, *factors, writing(levels.change))
        if is_refined and step.is_first and levels.velocity.norm() > 0:
            stencils, work = system.operators.boundary_stencils, system.work
            stencils.apply(system.scheme.upper, levels.velocity, work)
            system.operators.inverse().solve(work)
            work.pointwiseMult(work, system.inverse_rho)
            levels.change.axpy(-step.shift / step.kick, work)

    def _update(self, step: StepCoefficients) -> float:
        """z += kick·w and v += size·z. Returns this rank's Σv²."""
        levels, grid = self.levels, self.system.grid
        with logged("WaveUpdate"):
            if step.is_first:
                levels.velocity.zeroEntries()
            writing(levels.change)[grid.boundary] = 0.0
            count_flops(6 * grid.size)
            field, velocity = writing(levels.field), writing(levels.velocity)
            given = field, velocity, step.kick, reading(levels.change), step.size
            return self.system.operators.in_parts(updates.advance, *given)

    def mass(self, x: PETSc.Vec, out: PETSc.Vec) -> None:
        """out = Mx"""
        self.system.apply(x, out)

    def stiffness(self, x: PETSc.Vec, out: PETSc.Vec) -> None:
        """out = Sx"""
        self.system.apply_stiffness(x, out)
        if (potential := self.medium.potential) is not None:
            values = potential * reading(x)
            values[self.system.grid.boundary] = 0.0
            writing(out)[:] -= values

    def load(self, out: PETSc.Vec) -> None:
        """out = F − Sv, the net force in the last step"""
        self.levels.rhs.copy(out)
