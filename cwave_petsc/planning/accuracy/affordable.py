"""Less margin for jumps in the density, where the full one would make a run too large.

Their error is of first order, so a margin of 3 on it costs 27 times the work in 2D and 81 in 3D.
"""

import math
from collections.abc import Sequence

import numpy as np

from ...errors import warn
from .analysis import ProblemAnalysis
from .constants import DENSITY_RELIEFS, USUAL_DENSITY_ERROR
from .error_model import AxisErrors

_MOST_WORK = 3e10  # nodes times steps, which is a minute's or so


def relieve_density(analysis: ProblemAnalysis, models: Sequence[AxisErrors]) -> None:
    """Change the axes' `models` if that saves much of a large run, and then warn."""
    problem, accuracy = analysis.problem, analysis.accuracy
    if not problem.has_uneven_density:
        return

    def work(relief: float) -> float:
        for model in models:
            if model.medium:
                model.medium.density_relief = relief
        spacings = np.array([x.widest_spacing(x.medium_error, accuracy) for x in models])
        steps = problem.end_time * analysis.speeds.range[1] * math.hypot(*(problem.a / spacings))
        return steps * float(np.prod(problem.mesh.lengths / spacings))

    if (full := work(1.0)) <= _MOST_WORK:
        return
    relief = next((x for x in DENSITY_RELIEFS if work(x) <= _MOST_WORK), DENSITY_RELIEFS[-1])
    if work(relief) > full / 2:
        work(1.0)
        return
    warn(
        "The jumps in the density need a very fine mesh, so it is planned with less margin than "
        f"usual. The traces may be off by about {USUAL_DENSITY_ERROR * relief * accuracy:.1g}, and "
        "weak ones by more. -wave_verify measures the error."
    )
