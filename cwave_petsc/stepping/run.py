"""One run of a problem: its time levels, its stepper, and the checks around each step."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ..errors import InputError
from ..linalg.krylov import Krylov
from ..linalg.system import System
from ..problem.domain import Domain
from . import limits, resources
from .energy import Energy, EnergyBalance
from .growth import GrowthWatch
from .schedule import plan, require_stable
from .stepper import State, Stepper


class Run:
    def __init__(
        self, system: System, krylov: Krylov, domain: Domain, state: State,
        settings: dict[str, Any], steps: Any, times: Any,
    ) -> None:  # fmt: skip
        self.system, self.krylov, self.domain, self.settings = system, krylov, domain, settings
        problem = domain.problem
        self._find_limit()
        is_given = steps is not None or times is not None
        resources.check_resolution(problem, system.rho_range[1] ** -0.5, is_given)
        self.schedule = plan(
            problem.end_time, steps, times, limits.default_step(system, self.limit)
        )
        resources.check_traces_fit(system.grid.comm, len(problem.receivers), self.schedule.steps)
        self._check_step(self.schedule.largest_step)
        if problem.absorb and not self.schedule.is_uniform:
            self._refuse_unequal_steps()

        self.stepper = Stepper(
            system, krylov, domain, state, settings, not self.schedule.is_uniform
        )
        self.history = self.stepper.history
        self._watch: GrowthWatch | None = None
        self._balance: EnergyBalance | None = None
        self._has_equal_steps = self.schedule.is_uniform
        self._checked_size: float | None = None
        system.shift = system.scheme.sigma * self.schedule.largest_step**2

    def _find_limit(self) -> None:
        self.corrections = limits.unit_corrections(self.system, self.krylov, self.settings["guess"])
        self.limit = limits.largest_step(self.system, self.corrections)
        if self.domain.problem.absorb and self.system.scheme.sigma > 1 / 12:
            # The layers' terms are explicit, so a larger σ buys no larger step.
            ratio = self.system.scheme.largest_ratio(1, 0)
            self.limit = min(self.limit, math.sqrt(6 * self.system.rho_range[0] / ratio))

    def _check_step(self, size: float) -> None:
        if self.settings["check_stability"]:
            require_stable(size, self.limit, self.domain.problem.end_time)

    def _refuse_unequal_steps(self) -> None:
        raise InputError(
            "The time step changes, but absorbing sides, the energy balance and the unconditional "
            "scheme need equal steps. Keep the step as it is."
        )

    def bind_solver(self) -> None:
        """Fit the operator, the limit and the shortcuts to the KSP as it is now."""
        system, krylov = self.system, self.krylov
        krylov.bind(system, self.settings["assemble"])
        self._find_limit()
        limits.warn_of_lost_order(system, krylov, self.corrections)
        self._configuration = krylov.configuration()
        self.stepper.may_leap = self.corrections == 1 and krylov.is_fused() and not self._balance

    def _is_proven_stable(self, size: float) -> bool:
        system = self.system
        is_symmetric = np.array_equal(system.scheme.stiffness, system.scheme.upper)
        if self.corrections is not None and is_symmetric:
            is_within = size < self.limit
        else:
            is_within = self.krylov.is_exact() and size < limits.largest_step(system, None)
        is_plain = system.grid.mesh.is_uniform and not self.domain.problem.absorb
        return is_within and is_plain and self._has_equal_steps

    def track_energy(self) -> None:
        if self._balance is None:
            if not self._has_equal_steps:
                self._refuse_unequal_steps()
            self._balance = EnergyBalance(self.stepper, self.corrections == 1)
            self.stepper.may_leap = False

    def energy(self) -> Energy:
        if not self.history.iterations:
            raise InputError("The discrete energy spans two time levels. Take a step first.")
        self.track_energy()
        assert self._balance is not None
        return Energy(self._balance.value(), self._balance.supplied)

    def step(self, size: float | None = None) -> None:
        history = self.history
        time, last_size = history.times[-1], history.last_size
        if size is None:
            size, new_time = self.schedule.next_step(len(history.iterations), time, last_size)
        else:
            # A caller that matches an end time makes steps that differ by rounding.
            new_time = time + size
            size = last_size if math.isclose(size, last_size, rel_tol=1e-9) else size
        is_new = self.krylov.configuration() != self._configuration
        if is_new:
            self.bind_solver()
        if is_new or size != self._checked_size:
            self._admit(size, last_size)

        rule = self.stepper.rule(size, new_time)
        if self._watch:
            self._watch.before()
        if self._balance:
            self._balance.before(rule)
        self.stepper.advance(rule)
        if self._watch:
            self._watch.after(rule)
        if self._balance:
            self._balance.after(rule)

    def _admit(self, size: float, last_size: float) -> None:
        self._check_step(size)
        if last_size and size != last_size:
            if self.domain.problem.absorb or self._balance or self.system.scheme.is_cubic:
                self._refuse_unequal_steps()
            self._has_equal_steps = False
        if self._watch is None and not self._is_proven_stable(size):
            self._watch = GrowthWatch(self.stepper)
        self._checked_size = size

    def resume(
        self, times: list[float], iterations: list[int], traces: list[np.ndarray], last_size: float
    ) -> None:
        """Take up a recorded history, once the state has been put in place."""
        history = self.history
        history.times, history.iterations, history.traces = times, iterations, traces
        history.last_size = last_size
        if self._balance and iterations:
            self._balance.supplied = self._balance.value()

    def courant_number(self) -> float:
        """max a_k·c·τ/h_k, for the largest speed and step and the smallest cell."""
        mesh, a = self.domain.problem.mesh, self.domain.problem.a
        rate = max(a[k] / mesh.steps(k).min() for k in range(mesh.dim))
        return float(rate * self.system.rho_range[0] ** -0.5 * self.schedule.largest_step)

    def destroy(self) -> None:
        self.stepper.vectors.destroy()
