"""The analysis of a steady state. Its waves' dwell time takes the place of a run's end time.

That is the time by which an error in the speed is multiplied: the travel time in open space, and
2Q/ω at a resonance.
"""

from __future__ import annotations

import dataclasses
import functools
import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..discretization.bands import Band, Excitation
from ..discretization.medium.attenuation import LossTarget, harmonic_target
from ..discretization.medium.probing import SpeedMap, map_losses, map_speeds
from ..discretization.wavelets import Tone, distinct_wavelets
from ..parallel.communicator import Communicator
from ..problem.medium import Medium
from ..problem.problem import Problem, absorbing_sides, source_points, source_positions
from ..problem.sides import PERIODIC
from .analysis import ProblemAnalysis, analyse_problem
from .constants import CUTOFF_CROSSINGS, DUCT_CROSSINGS, ROOM_CROSSINGS, STEADY_WAVES
from .recording import everywhere
from .shots import Forecast, without_paths
from .surrogate_shot import Emissions, HarmonicEmissions, Walls

_LEAST_COSINE = 0.01


class Times(NamedTuple):
    crossing: float  # from the sources to the farthest corner
    dwell: float  # the dwell time, as estimated before the solve
    resolving: float  # in a room, the time in which its modes near the frequency can be told apart


def _least_cosine(problem: Problem, speeds: SpeedMap, tone: Tone, closed: list[bool]) -> float:
    """The least cosine of the angle between a duct's modes and its length, at its open ends. A mode
    near its cut-off travels very slowly."""
    ends = [
        values.take(-end, axis)
        for axis, end in absorbing_sides(problem)
        for values in (speeds.slowest, speeds.fastest)
    ]
    wavenumbers = tone.omega / np.unique([(x.min(), x.max()) for x in ends])
    squares = np.zeros(1)
    for axis in np.flatnonzero(closed):
        pair, unit = problem.ends[axis], np.pi * problem.a[axis] / problem.mesh.lengths[axis]
        numbers = np.arange(min(wavenumbers.max() / unit, 1000) + 2) + (pair[0] != pair[1]) / 2
        squares = np.add.outer(squares, (numbers * unit * (1 + (PERIODIC in pair))) ** 2).ravel()
    return max(float(np.abs(1 - np.outer(squares, wavenumbers**-2)).min() ** 0.5), _LEAST_COSINE)


def expected_times(problem: Problem, tone: Tone, comm: Communicator) -> Times:
    """Estimate how long a steady state's waves take to cross the box, and how long they stay."""
    medium, a = Medium(problem), np.array(problem.a)
    corners = np.array(list(itertools.product(*(x[[0, -1]] for x in problem.mesh.nodes))))
    positions = source_positions(problem)
    farthest = max(np.linalg.norm((positions - x) / a, axis=1).mean() for x in corners)
    speeds = map_speeds(medium, comm)
    slowness = 1 / speeds.slowest
    crossing = float(farthest * np.mean(slowness))
    closed = [walls.is_closed for walls in Walls.of(problem)]
    dwell = crossing * (ROOM_CROSSINGS if all(closed) else 1)
    if any(closed) and not all(closed):
        dwell *= max(
            DUCT_CROSSINGS, CUTOFF_CROSSINGS / _least_cosine(problem, speeds, tone, closed)
        )
    if medium.law:
        losses = map_losses(medium, comm)
        loss = float(
            np.mean(losses.slowest + losses.fastest) / 2 if all(closed) else losses.range[0]
        )
        lifetime = 1 / (loss * tone.omega) if loss else np.inf
        dwell = min(lifetime, dwell * (ROOM_CROSSINGS if all(closed) and loss else 1))
    # Weyl's law gives the density of the modes.
    cells = np.prod(problem.mesh.lengths / a / tone.period) * np.mean(slowness**a.size)
    resolving = float((2, 2 * np.pi, 4 * np.pi)[a.size - 1] * cells * tone.period)
    return Times(crossing, max(dwell, tone.period), resolving * all(closed))


@dataclass(frozen=True)
class SteadyAnalysis(ProblemAnalysis):
    tone: Tone = dataclasses.field(kw_only=True)

    def _emissions(self, fired: Sequence[Excitation]) -> Emissions:
        numbers = distinct_wavelets(self.problem)[0]
        signals = self.tone.signals[[numbers[one.signal] for one in fired]]
        return HarmonicEmissions(self.tone.omega, signals, self.duration)

    @functools.cached_property
    def _forecasts(self) -> list[list[Forecast]]:
        """The forecast of the field and, where they may lie in a shadow, of the receivers."""
        problem, band, dim = self.problem, self.excitations[0].bands[0], self.problem.mesh.dim
        field = everywhere(band.omega, band.power, self.duration, dim, STEADY_WAVES)
        heard = self._forecast_shots(self.excitations) if len(problem.receivers) else []
        if heard and any(walls.is_closed for walls in Walls.of(problem)):
            # The surrogate does not know the modes. It still knows the points, and what cancels.
            own = heard.pop().recording
            field = dataclasses.replace(
                field,
                unmixed=field.unmixed * own.source_cancellation**2,
                weights=own.weights,
                detours=own.detours,
                offsets=own.offsets,
                source_cancellation=own.source_cancellation,
            )
        return [[without_paths(field, dim), *heard]] * dim

    @property
    def meets_squarely(self) -> bool:
        """At one frequency, the reflections from a body's sides add up at its foci."""
        return True

    @property
    def duration(self) -> float:
        return self.problem.end_time

    def loss_target(self, is_warped: bool) -> LossTarget | None:
        given = self.tone.omega, self.duration, self.accuracy, self.comm, self._greatest_jump
        return harmonic_target(self.medium, *given)


def analyse_steady(
    tone: Tone, problem: Problem, accuracy: float, comm: Communicator, insists: bool
) -> SteadyAnalysis:
    """Analyse a steady problem. It must come from `with_phases`, and end at its dwell time."""
    bands = [Band(np.array([tone.omega]), np.ones(1))] * problem.mesh.dim
    points = source_points(problem)
    excitations = [
        Excitation(bands, points.min(axis=0), points.max(axis=0), 0.0, place)
        for place, number in enumerate(distinct_wavelets(problem)[0])
        if tone.signals[number]
    ]
    found = analyse_problem(problem, accuracy, comm, insists, excitations=excitations)
    fields = {field.name: getattr(found, field.name) for field in dataclasses.fields(found)}
    return SteadyAnalysis(**fields, tone=tone)
