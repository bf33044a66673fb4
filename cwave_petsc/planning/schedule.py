"""The time levels: equal steps, or those that the user gives."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from ..problem import checks

SAFETY = 0.9  # a chosen step's share of the CFL limit
MOST_STEPS = 10**7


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
        """Equal steps are equal to the bit, so that the operator never changes."""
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
    """Undo what float32 or a text file has rounded, where that would have the levels refused."""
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
