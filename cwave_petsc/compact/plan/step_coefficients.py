"""The coefficients of one time step of a compact scheme, in the paper's notation."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

from ..schemes.formulas import numerov_weights

Samples = list[tuple[float, float]]  # (time, weight)

# The paper's Remark 1: approximations of f + (τ/3)f_t + (τ²/12)f_tt at t = 0, with times in steps.
START_FORCING: dict[str, Samples] = {
    "midpoint": [(0, 1 / 3), (0.5, 2 / 3)],
    "forward": [(0, 7 / 12), (1, 1 / 2), (2, -1 / 12)],
    "centered": [(-1, -1 / 12), (0, 5 / 6), (1, 1 / 4)],
}


class StepTimes(NamedTuple):
    """Where a step lies in time."""

    number: int  # from 1
    times: tuple[float, float, float]  # the step goes from the middle one to the last
    last_size: float
    size: float
    early_steps: int = 0  # the steps before t = 0, which `number` counts too


@dataclass(frozen=True)
class StepCoefficients:
    """The coefficients of the three-level formula in one step.

    With z = δ̄_t v, a step solves B(ρw) + shift·A′w = f_N − Av − lag·A′z for w = Λ_t v, and sets z
    += kick·w and v += size·z. The first step is the same with z = 0, kick = τ/2, and (2/τ)u_1N
    added to f_N⁰.
    """

    number: int  # from 1
    time: float
    new_time: float
    size: float  # the time step τ
    kick: float
    shift: float
    lag: float
    samples: Samples  # the time average of f: s_tN, or in the first step that of f_N⁰
    early_steps: int

    @property
    def is_first(self) -> bool:
        return self.number == 1

    @property
    def last_size(self) -> float:
        """The step before this one, or 0."""
        return 2 * self.kick - self.size

    @property
    def where(self) -> str:
        return f"At step {self.number - self.early_steps} (t = {self.new_time:g})"


def first_step(when: StepTimes, sigma: float, start_forcing: str) -> StepCoefficients:
    """The step from the initial data, with the samples of f that -wave_start_forcing names."""
    start, size = when.times[1], when.size
    samples = [(start + steps * size, weight) for steps, weight in START_FORCING[start_forcing]]
    shift, end = sigma * size * size, start + size
    return StepCoefficients(1, start, end, size, size / 2, shift, 0.0, samples, when.early_steps)


def later_step(when: StepTimes, sigma: float) -> StepCoefficients:
    """Any later step, by the formula [num3eq nonuni]. Equal steps have shift = στ² and lag = 0."""
    number, times, before, size, early = when
    weights = numerov_weights(before, size)
    kick = (before + size) / 2
    shift, lag = sigma * size * size, 0.0
    if before != size:
        shift = 12 * sigma * kick * size * weights[2]
        lag = 12 * sigma * (size * weights[2] - before * weights[0])
    samples = list(zip(times, weights, strict=True))
    return StepCoefficients(number, times[1], times[2], size, kick, shift, lag, samples, early)
