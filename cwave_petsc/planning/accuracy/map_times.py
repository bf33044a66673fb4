"""The time step and the sampling interval that maps of the peak and the RMS field need.

Maps are taken from the raw time levels, so the time-dispersion transform does not correct them.
"""

import math

import numpy as np

from .analysis import ProblemAnalysis

_DRIFT_ALLOWANCE = 3.0  # since a phase error that only delays a pulse changes no map


def _moment(analysis: ProblemAnalysis, power: int) -> float:
    """The root mean square of ω^power over the spectrum, for the axis where it is greatest."""
    return max(
        math.sqrt(np.average(b.omega ** (2 * power), weights=b.power)) for b in analysis.bands
    )


def map_step(analysis: ProblemAnalysis) -> float:
    """The time step τ at which leapfrog's phase error, ω³τ²t/24, stays within the accuracy."""
    drift = (
        _DRIFT_ALLOWANCE * analysis.accuracy / (_moment(analysis, 3) * analysis.problem.end_time)
    )
    return min(math.sqrt(24 * drift), map_interval(analysis))


def map_interval(analysis: ProblemAnalysis) -> float:
    """The time between the samples of a map, which may miss a peak by (ω·interval)²/8."""
    return math.sqrt(4 * analysis.accuracy) / _moment(analysis, 1)
