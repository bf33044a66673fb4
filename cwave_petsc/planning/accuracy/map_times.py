"""How the fast path must step and sample for maps, which come from its levels as they are."""

import math

import numpy as np

from .analysis import ProblemAnalysis

_UNSEEN_DRIFT = 3.0  # a map does not see the part of a phase error that only delays a pulse


def _moment(analysis: ProblemAnalysis, power: int) -> float:
    """The root mean square of ω to a power."""
    return max(
        math.sqrt(np.average(b.omega ** (2 * power), weights=b.power)) for b in analysis.bands
    )


def map_step(analysis: ProblemAnalysis) -> float:
    """The one at which leapfrog's own phase error, ω³τ²t/24, stays within the accuracy."""
    drift = _UNSEEN_DRIFT * analysis.accuracy / (_moment(analysis, 3) * analysis.problem.end_time)
    return min(math.sqrt(24 * drift), map_interval(analysis))


def map_interval(analysis: ProblemAnalysis) -> float:
    """Between samples, which may miss a peak by (ω·interval)²/8."""
    return math.sqrt(4 * analysis.accuracy) / _moment(analysis, 1)
