"""The band of frequencies that the time warp restores, and the runs that it cannot serve."""

import math
from typing import NamedTuple

import numpy as np

from ...discretization.choices import Choices
from ...discretization.time_steps import Schedule
from ...discretization.time_warp import TOLERANCE, Warp, longest_warped_step
from ...discretization.wavelets import highest_frequency
from ...errors import InputError, warn
from ...problem.problem import Problem, given_fields
from ..schemes.catalog import UNCONDITIONAL
from ..schemes.scheme import Scheme

IN_TIME = 0.3  # the time error's share of -wave_accuracy
_BAND_MARGIN = 1.5  # from a wavelet's highest frequency to where a Ricker has 3e-5 of its peak


class WarpBand(NamedTuple):
    """What a plan knows of the frequencies of its waves, in cycles per unit of time."""

    sigma: float
    frequency: float  # the highest
    tolerance: float = TOLERANCE
    has_initial_data: bool = False  # whether the frequency holds for those too
    longest_step: float | None = None  # the default step, if the band gives one

    def warp(self, step: float, is_from_rest: bool = True) -> Warp:
        warp = Warp.of(self.sigma, step, self.frequency, self.tolerance)
        if is_from_rest or self.has_initial_data:
            return warp
        return Warp(self.sigma, max(warp.top, Warp.top), self.tolerance)

    def total_steps(self, schedule: Schedule) -> int:
        """A run's steps from rest, with those that it looks ahead."""
        return self.warp(schedule.largest_step).last_level(schedule.steps)

    def warn_of_long_step(self, schedule: Schedule) -> None:
        if not self.sigma:
            return
        fewest = 2 * math.pi * _BAND_MARGIN / Warp(self.sigma).widest_top
        if (share := fewest * self.frequency * schedule.largest_step) > 1.001:
            warn(
                f"The wavelets' shortest period has {fewest / share:.2g} time steps, and the time "
                f"warp needs {fewest:.2g}, so their highest frequencies are lost. Take at least "
                f"{math.ceil(share * schedule.steps)} steps, or leave the choice to us."
            )


def plan_warp(problem: Problem, choices: Choices, scheme: Scheme) -> WarpBand:
    """The band of a run. Refuses -wave_time_warp for the data and schemes that are no `Feature`."""
    if choices.time_warp and problem.f is not None:
        raise InputError(
            "The time warp transforms the sources' wavelets, and cannot transform a forcing f. "
            "Give point sources in its place, or drop -wave_time_warp."
        )
    is_other = scheme.kind == UNCONDITIONAL or not np.array_equal(scheme.stiffness, scheme.upper)
    if choices.time_warp and is_other:
        raise InputError(
            f"The time error of the scheme {scheme.name} is not the one that the time warp takes "
            "out. Use -wave_scheme product, with -wave_sigma 1/4 for long steps, or drop "
            "-wave_time_warp."
        )
    if not (choices.time_warp and scheme.sigma):
        tops = [getattr(one.wavelet, "highest_frequency", math.inf) for one in problem.sources]
        return WarpBand(0.0, max(tops, default=0))
    frequency = choices.warp_frequency or highest_frequency(problem)
    tolerance = IN_TIME * choices.planned_accuracy if choices.accuracy else TOLERANCE
    is_known = choices.warp_frequency or (frequency and not given_fields(problem, ("u0", "u1")))
    step = longest_warped_step(scheme.sigma, frequency, tolerance) if is_known else None
    return WarpBand(scheme.sigma, frequency, tolerance, bool(choices.warp_frequency), step)
