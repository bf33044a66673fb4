"""The particle velocity at geophones, from the acceleration that they record."""

import numpy as np

from ...problem.problem import Problem
from ...problem.receivers import geophones_of


def with_velocities(traces: np.ndarray, times: np.ndarray, problem: Problem) -> np.ndarray:
    """Integrate the geophones' rows of [receiver, time] in place, by a spline of degree 9."""
    if rows := geophones_of(problem.receivers):
        from scipy.interpolate import make_interp_spline

        degree = next(k for k in (9, 5, 3, 1, 0) if k < times.size)
        if not degree:
            traces[rows] = 0.0
            return traces
        integral = make_interp_spline(times, traces[rows].T, degree).antiderivative()(times)
        traces[rows] = (integral - integral[0]).T
    return traces
