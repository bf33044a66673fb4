"""A warning of the error that point sampling causes in a medium with interfaces."""

import math
from collections.abc import Sequence

import numpy as np

from ...errors import warn
from ...problem.problem import peak_frequency
from ..mesh.resolution import nodes_per_wavelength
from ..plan import Plan

_LINES = 64  # that each rank samples along each axis
_ERROR_PER_ROUGHNESS = 0.03  # empirical, for θ = kh = 1 at the peak frequency
_LEAST_REPORTED_ERROR = 0.01
_LEAST_PERIODS = 4.0  # in a shorter run, reflections hardly matter


def roughness_squares(rho: np.ndarray, shape: Sequence[int]) -> list[float]:
    """For each axis, this rank's term of the mean over all lines of Σ(δ⁴ ln ρ)²."""
    shares = []
    for axis, count in enumerate(shape):
        lines = np.moveaxis(rho, axis, -1)
        skip = max(round((math.prod(lines.shape[:-1]) / _LINES) ** (1 / max(rho.ndim - 1, 1))), 1)
        sampled = lines[(slice(None, None, skip),) * (rho.ndim - 1)]
        squares = np.square(np.diff(np.log(sampled), 4)).sum(axis=-1).mean()
        shares.append(float(squares) * math.prod(lines.shape[:-1]) * count / math.prod(shape))
    return shares


def warn_of_rough_medium(plan: Plan, roughness: float) -> None:
    """Sampling moves each interface by a part of a cell, and so shifts its reflection's phase."""
    problem, frequency = plan.problem, peak_frequency(plan.problem)
    if frequency * problem.end_time < _LEAST_PERIODS:
        return
    theta = 2 * np.pi / nodes_per_wavelength(problem, plan.speed_range[0], frequency)
    error = _ERROR_PER_ROUGHNESS * roughness * theta
    if error > _LEAST_REPORTED_ERROR:
        warn(
            "The medium is rough on this mesh, so expect the traces to be off by roughly "
            f"{100 * min(float(f'{error:.1g}'), 1):g}%, or more where waves disperse, whatever the "
            "scheme's order. Ask for the error that you want: -wave_accuracy 0.01."
        )
