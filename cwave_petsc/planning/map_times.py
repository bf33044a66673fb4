"""How the fast path must step and sample for maps, which come from its levels as they are."""

import math

import numpy as np

from .outlook import Outlook

_UNSEEN_DRIFT = 3.0  # a map does not see the part of a phase error that only delays a pulse


def _moment(outlook: Outlook, power: int) -> float:
    """The root mean square of ω to a power."""
    return max(
        math.sqrt(np.average(b.omega ** (2 * power), weights=b.power)) for b in outlook.bands
    )


def map_step(outlook: Outlook) -> float:
    """The one at which leapfrog's own phase error, ω³τ²t/24, stays within the accuracy."""
    drift = _UNSEEN_DRIFT * outlook.accuracy / (_moment(outlook, 3) * outlook.problem.end_time)
    return min(math.sqrt(24 * drift), map_interval(outlook))


def map_interval(outlook: Outlook) -> float:
    """Between samples, which may miss a peak by (ω·interval)²/8."""
    return math.sqrt(4 * outlook.accuracy) / _moment(outlook, 1)
