"""A run's time levels and its `Plan`: the one place where the step is chosen and checked.

The CFL (Courant–Friedrichs–Lewy) limit is the largest stable step. Attenuation lowers it, as the
shortest waves then travel faster, by a factor that depends on the step in its turn.

A steady state takes the step with which a scheme has no time error at one frequency. A mode of the
eigenvalue λ advances by the phase W in a step, where 4·sin²(W/2) = s²(λτ²). So with N steps in a
period, the τ for which s²(ω²τ²) = 4·sin²(π/N) makes the levels' periodic state that of the angular
frequency ω. For leapfrog, s²(y) = y and τ = (2/ω)·sin(π/N).
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from ..problem import checks
from ..problem.problem import Problem, is_nonlinear
from .choices import Choices
from .medium.attenuation import LOSS_SHARE, LossTarget, Relaxation, fit_relaxation, warn_of_misfit

SAFETY = 0.9  # a chosen step's share of the CFL limit
MOST_STEPS = 10**7
# For y = λτ²: s², and the factor on τ²f in the equation (s²(y) − 4·sin²(W/2))·v = τ²f.
Response = Callable[[float], tuple[float, float]]
_FEWEST_GIVEN, _FEWEST_CHOSEN = 4, 6  # steps in a period
_MOST_REFITS = 20  # two or three are the rule
_WORTHWHILE = 0.6  # the share of its misfit to which halving the step must bring the attenuation


@dataclass(frozen=True)
class Schedule:
    times: np.ndarray
    is_uniform: bool

    @property
    def steps(self) -> int:
        return self.times.size - 1

    @property
    def largest_step(self) -> float:
        return self.size(0) if self.is_uniform else float(np.diff(self.times).max())

    def size(self, level: int) -> float:
        """The size of the step from a level. Equal steps are equal to the bit, so that the operator
        never changes."""
        if self.is_uniform:
            return float(self.times[-1] / self.steps)
        return float(self.times[level + 1] - self.times[level])

    def next_step(self, level: int, time: float, last_size: float) -> tuple[float, float]:
        """The size of the step from a level, and the time that it reaches."""
        if level < self.steps and time == self.times[level]:
            return self.size(level), float(self.times[level + 1])
        if self.is_over(time):
            return last_size, time + last_size
        # Steps by hand have left the plan, so equal ones cover what remains.
        end = float(self.times[-1])
        count = math.ceil((end - time) / self.largest_step - 1e-9)
        size = (end - time) / max(count, 1)
        size = last_size if math.isclose(size, last_size, rel_tol=1e-10) else size
        return size, end if count <= 1 else time + size

    def is_over(self, time: float) -> bool:
        return bool(time >= self.times[-1] * (1 - 1e-12))


def without_rounding(times: ArrayLike, end_time: float, wants_equal_steps: bool) -> ArrayLike:
    """Time levels without the rounding of float32 or of a text file, if that would be refused."""
    levels = checks.increasing("The time levels", times, 2)
    is_off = not math.isclose(levels[-1], end_time, rel_tol=1e-9)
    if not (is_off or wants_equal_steps) or not math.isclose(levels[-1], end_time, rel_tol=1e-6):
        return times
    even = np.linspace(0, end_time, levels.size)
    is_even = np.abs(levels - even).max() <= min(1e-6 * end_time, 0.01 * even[1])
    return even if is_even else levels * (end_time / levels[-1])


def plan_schedule(
    end_time: float, steps: int | None, times: ArrayLike | None, default_step: float
) -> Schedule:
    if times is not None:
        if steps is not None:
            raise InputError("Give the number of steps or the time levels, not both.")
        levels = checks.increasing("The time levels", times, 2)
        if levels[0] != 0 or not math.isclose(levels[-1], end_time, rel_tol=1e-9):
            raise InputError(
                f"The time levels run from {levels[0]:g} to {levels[-1]:.12g}. They must run from "
                f"0 to the end time, {end_time:.12g}."
            )
        if not checks.evenly_spaced(levels):
            return Schedule(levels, False)
        steps = levels.size - 1
    if steps is None:
        steps = math.ceil(min(end_time / default_step, 1e300))
    steps = checks.count("The number of steps", steps, 1)
    if steps > MOST_STEPS:
        raise InputError(
            f"The run would take {steps:.3g} steps, past the limit of {MOST_STEPS:,}. Check that "
            "speeds, lengths and times are in matching units (m with m/s, or km with km/s)."
        )
    return Schedule(np.linspace(0, end_time, steps + 1), True)


def leapfrog_response(y: float) -> tuple[float, float]:
    return y, 1.0


def _phase(response: Response, steps: int) -> float:
    """The ωτ at which a period has this many steps, or inf if the scheme cannot reach it."""
    from scipy.optimize import brentq

    wanted = 4 * math.sin(math.pi / steps) ** 2
    if response is leapfrog_response:
        return math.sqrt(wanted)
    high = next((y for y in wanted * 1.2 ** np.arange(20) if response(y)[0] > wanted), None)
    if high is None:
        return math.inf
    return math.sqrt(brentq(lambda y: response(y)[0] - wanted, 0, high, xtol=1e-300))


def plan_period(omega: float, steps: int | None, longest: float, response: Response) -> Schedule:
    """The time levels of one period: `steps` steps, or the fewest that are at most `longest`."""
    if steps is None:
        steps = max(math.floor(min(0.8 * 2 * math.pi / (omega * longest), 1e300)), _FEWEST_CHOSEN)
        while steps <= MOST_STEPS and _phase(response, steps) > omega * longest:
            steps += 1 + steps // 1000
    if not _FEWEST_GIVEN <= steps <= MOST_STEPS or math.isinf(_phase(response, steps)):
        raise InputError(
            f"A period cannot take {steps:,} steps of this scheme. Give -wave_steps from 5 on, or "
            "check the units of the frequency."
        )
    return Schedule(np.arange(steps + 1) * (_phase(response, steps) / omega), True)


def source_factor(response: Response, phase: float) -> float:
    """The factor on a steady source that gives its waves the right amplitude, for ωτ = `phase`."""
    y = phase**2
    return (response(1.0001 * y)[0] - response(0.9999 * y)[0]) / (2e-4 * y) / response(y)[1]


class StepLimits(NamedTuple):
    cfl: float
    preferred: float  # the step to take if the user gives none


class TimeSteps(NamedTuple):
    schedule: Schedule
    limit: float  # the CFL limit, with the attenuation
    relaxation: Relaxation | None  # the fit to the law of attenuation, for this step


def plan_time_steps(
    problem: Problem,
    choices: Choices,
    limits: Callable[[float], StepLimits],
    losses: LossTarget | None,
    response: Response = leapfrog_response,
) -> TimeSteps:
    """Choose the time steps and the fit to the attenuation, and check the CFL limit.

    `limits(m)` gives the step's limits in the medium whose ρ is multiplied by m ≤ 1. For a steady
    state, the steps are those of one period, and follow from the scheme's `response`.
    """
    if choices.omega:
        problem = problem.replace(end_time=2 * math.pi / choices.omega)

    def planned(steps: int | None) -> TimeSteps:
        def schedule_for(mass: float, longest: float = math.inf) -> Schedule:
            times = None if steps and steps != choices.steps else choices.times
            if mass <= 0:
                raise InputError(
                    "The time step is too long for the attenuation: its law cannot be followed at "
                    "frequencies that the steps do not resolve. Take more steps."
                )
            step = min(limits(mass).preferred, longest)
            if choices.omega:
                return plan_period(choices.omega, steps, step, response)
            return plan_schedule(problem.end_time, steps, times, step)

        schedule = schedule_for(1.0)
        if losses is None:
            return TimeSteps(schedule, limits(1.0).cfl, None)
        step, longest = schedule.largest_step, math.inf
        first = fit = choices.relaxation or fit_relaxation(losses, step)
        if choices.accuracy and not (choices.fixes_steps or choices.relaxation):
            # The mechanisms act on the time levels, so shorter steps let them follow a law better.
            for shorter in (step / 2, step / 4):
                if fit.error > losses.accuracy * LOSS_SHARE:
                    better = fit_relaxation(losses, shorter)
                    if better.error < _WORTHWHILE * fit.error:
                        first, fit, longest = better, better, shorter
        for _ in range(_MOST_REFITS):
            schedule = schedule_for(fit.least_mass, longest)
            fit = choices.relaxation or fit_relaxation(losses, schedule.largest_step, first)
            if choices.fixes_steps or schedule.largest_step < limits(fit.least_mass).cfl:
                break
        return TimeSteps(schedule, limits(fit.least_mass).cfl, fit)

    found = stable = planned(choices.steps)
    if choices.check_stability:
        # The message must name a count that is stable with its own fit to the attenuation.
        for _ in range(_MOST_REFITS if losses else 0):
            if stable.schedule.largest_step >= stable.limit:
                stable = planned(_fewest_steps(problem, stable.limit))
        limit = stable.limit if stable is found else 1.000001 * stable.schedule.largest_step
        require_cfl(found.schedule.largest_step, limit, problem)
    if losses and found.relaxation and not choices.relaxation:
        warn_of_misfit(losses, found.relaxation)
    return found


def _fewest_steps(problem: Problem, limit: float) -> int:
    return math.floor(problem.end_time / limit) + 1


def require_cfl(step: float, limit: float, problem: Problem) -> None:
    if step < limit:
        return
    digits = 10.0 ** (math.floor(math.log10(limit)) - 5)
    raise InputError(
        f"The time step {step:.6g} is unstable, being past the CFL limit: the largest stable step "
        f"is {math.floor(limit / digits) * digits:.6g}, which means at least "
        f"{_fewest_steps(problem, limit)} steps. Take that many, or leave the choice to us, or use "
        f"{'-wave_sigma 1/4' if is_nonlinear(problem) else '-wave_scheme unconditional'}."
    )


@dataclass(frozen=True, eq=False)
class Plan:
    """All that is decided about a run of either solver before its first step."""

    choices: Choices
    problem: Problem  # on whose mesh the results come
    speed_range: tuple[float, float]
    pml_cells: np.ndarray  # the PML's thickness in cells, as [axis, end]
    spacings: tuple[tuple[float, float], ...]  # the least and the greatest cell along each axis
    schedule: Schedule
    limit: float  # the CFL limit: the largest stable step
    memory: float  # the bytes of all ranks, roughly

    @property
    def courant_number(self) -> float:
        """max a_k·c·τ/h_k, for the largest speed and step and the smallest cell."""
        rate = max(a / least for a, (least, _) in zip(self.problem.a, self.spacings, strict=True))
        return float(rate * self.speed_range[1] * self.schedule.largest_step)

    def check_step(self, size: float) -> None:
        if self.choices.check_stability:
            require_cfl(size, self.limit, self.problem)
