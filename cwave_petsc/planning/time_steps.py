"""The one place where a run's time step is chosen and checked against its CFL limit.

The CFL (Courant–Friedrichs–Lewy) limit is the largest stable step. Attenuation lowers it, as the
shortest waves then travel faster, by a factor that depends on the step in its turn.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from ..errors import InputError
from ..problem.problem import Problem
from .accuracy.constants import LOSS_SHARE
from .choices import Choices
from .harmonic_steps import Response, leapfrog_response, plan_period
from .medium.attenuation import LossTarget, Relaxation, fit_relaxation, warn_of_misfit
from .schedule import Schedule, plan_schedule

_MOST_REFITS = 20  # two or three are the rule
_WORTHWHILE = 0.6  # the share of its misfit to which halving the step must bring the attenuation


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
    """`limits(m)` are those of the medium whose ρ is multiplied by m ≤ 1. For a steady state,
    the steps are those of one period, and follow from the scheme's `response`."""
    if choices.omega:
        problem = problem.replace(end_time=2 * math.pi / choices.omega)

    def planned(steps: int | None) -> TimeSteps:
        def schedule_for(mass: float, longest: float = math.inf) -> Schedule:
            times = None if steps and steps != choices.steps else choices.times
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
    is_plain = not (problem.absorb or problem.is_lossy or problem.has_uneven_density)
    is_plain = is_plain and problem.g is None and problem.mask is None and problem.mesh.is_uniform
    raise InputError(
        f"The time step {step:.6g} is unstable, being past the CFL limit: the largest stable step "
        f"is {math.floor(limit / digits) * digits:.6g}, which means at least "
        f"{_fewest_steps(problem, limit)} steps. Take that many, or leave the choice to us"
        f"{', or use -wave_scheme unconditional' * is_plain}."
    )
