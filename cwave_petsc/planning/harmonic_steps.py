"""The time step with which a scheme has no time error at one frequency.

A scheme's levels turn by W in a step, for a mode of the eigenvalue λ, if 4·sin²(W/2) = s²(λτ²). So
with N steps in a period, the τ for which s²(ω²τ²) = 4·sin²(π/N) makes the levels' periodic state
that of the angular frequency ω. For leapfrog, s²(y) = y and τ = (2/ω)·sin(π/N).
"""

import math
from collections.abc import Callable

import numpy as np

from ..errors import InputError
from .schedule import MOST_STEPS, Schedule

# For y = λτ²: s², and the factor on τ²f in the equation (s²(y) − 4·sin²(W/2))·v = τ²f.
Response = Callable[[float], tuple[float, float]]
_FEWEST_GIVEN, _FEWEST_CHOSEN = 4, 6  # steps in a period


def leapfrog_response(y: float) -> tuple[float, float]:
    return y, 1.0


def _phase(response: Response, steps: int) -> float:
    """ωτ, or inf if the scheme's levels never turn so fast."""
    from scipy.optimize import brentq

    wanted = 4 * math.sin(math.pi / steps) ** 2
    if response is leapfrog_response:
        return math.sqrt(wanted)
    high = next((y for y in wanted * 1.2 ** np.arange(20) if response(y)[0] > wanted), None)
    if high is None:
        return math.inf
    return math.sqrt(brentq(lambda y: response(y)[0] - wanted, 0, high, xtol=1e-300))


def plan_period(omega: float, steps: int | None, longest: float, response: Response) -> Schedule:
    """The levels of one period: so many steps, or the fewest that are no longer than this."""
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
    """By which a source is multiplied, so that the waves that leave it have the right size."""
    y = phase**2
    return (response(1.0001 * y)[0] - response(0.9999 * y)[0]) / (2e-4 * y) / response(y)[1]
