"""One shot on the explicit path: its forward run, its Born modelling, and its adjoint."""

from __future__ import annotations

import functools

import numpy as np

from ..errors import SolveError
from ..grid.log import logged
from ..planning.points.footprints import Footprints
from ..planning.signals.early_start import started_early
from ..problem.receivers import geophones_of
from ..problem.shots import Shot, without_fields
from ..propagator.points import Receivers, Sources
from ..threads import Stages
from .lanes import Lane
from .near_field import ShotNearField
from .propagator import SurveyPropagator

_ALLOWANCE = 100.0  # by which the traces may outgrow the bound that the sources give


def adjoint_sources(propagator: SurveyPropagator, read: Footprints, levels: np.ndarray) -> Sources:
    """Receivers as sources of the time-reversed `levels`, which are [level, receiver]."""
    return Sources.at(propagator.operator, read, np.arange(read.count), levels[::-1])


class ShotRun:
    """A shot in the speed that is loaded. Traces are [receiver, time], and other arrays are on the
    subdomain. The methods are collective over the group of ranks, and leave their steps to a
    thread of the lane's."""

    def __init__(self, propagator: SurveyPropagator, shot: Shot, number: int, lane: Lane) -> None:
        self._propagator, self._number, (self._forward, self._stored) = propagator, number, lane
        self._timeline = timeline = propagator.timeline
        boxes, self._reached = propagator.boxes_of(shot, number)
        self._boxes = propagator.subdomain.own_boxes(boxes)
        self._shape = (len(shot.receivers), timeline.times.size)
        receivers = shot.receivers[self._reached if self._reached.size else [0]]
        problem = without_fields(propagator.problem)
        problem = problem.replace(sources=shot.sources, receivers=receivers)
        problem = started_early(problem, timeline.early_steps * timeline.interval)
        fired, self._read = propagator.footprints(problem)
        self._geophones = geophones_of(receivers)
        self.near_field = propagator.operator.ranks.each(
            lambda: ShotNearField(propagator, problem, (fired, self._read), self._reached)
        )
        self._sources = Sources.of(propagator.operator, problem, fired, timeline.last)

    @functools.cached_property
    def _receivers(self) -> Receivers:
        return Receivers(self._propagator.operator, self._read, self._timeline.last + 1)

    def _start(self, records: bool) -> None:
        receivers = self._receivers.weights if records else None
        self._forward.start(self._boxes, self._sources.weights, receivers)

    def _traces(self, levels: np.ndarray) -> np.ndarray:
        traces = np.zeros(self._shape)
        with logged("WaveWarp"):
            traces[self._reached] = self._timeline.traces(levels, self._geophones)[
                : self._reached.size
            ]
        return traces

    def forward(self, for_adjoint: bool = False) -> Stages[np.ndarray]:
        """The shot's traces. For `adjoint` to follow, its wavefield is stored."""
        self._start(records=True)
        if for_adjoint:
            yield self._stored.run_forward
        else:
            yield functools.partial(self._forward.advance, self._timeline.last)
        levels = self._receivers.gathered()
        gain = max(self._read.sizes(self._propagator.discretization.least_cell).max(), 1)
        if not np.abs(levels).max() <= _ALLOWANCE * gain * self._sources.supplied.cumsum().sum():
            raise SolveError(
                f"Shot {self._number + 1} blows up. Take more steps, with -wave_steps."
            )
        traces = self._traces(levels * self._sources.scale)
        self.near_field.add_to(traces)
        return traces

    def born(self, ratios: np.ndarray) -> Stages[np.ndarray]:
        """The traces' derivative along a change of ln(1/ρ) by the `ratios`, without the near
        field's."""
        self._start(records=False)
        scale = yield functools.partial(self._stored.run_born, ratios, self._receivers.weights)
        scale *= self._sources.scale
        return self._traces(self._timeline.low_passed(self._receivers.gathered()) * scale)

    def adjoint(self, traces: np.ndarray) -> Stages[np.ndarray]:
        """The transpose of `born` on these traces, to be multiplied by `adjoint_weights`. It must
        follow `forward(for_adjoint=True)`."""
        if not self._reached.size:
            return (yield functools.partial(np.zeros, self._propagator.operator.factors.shape))
        with logged("WaveWarp"):
            levels = self._timeline.transposed(traces[self._reached], self._geophones)
            levels = self._timeline.low_passed(levels)
        sources = adjoint_sources(self._propagator, self._read, levels)
        image = yield functools.partial(self._stored.run_adjoint, sources.weights)
        image *= sources.scale * self._sources.scale
        return image

    def illumination(self) -> Stages[np.ndarray]:
        """The sum over all steps of the squared second difference in time."""
        self._start(records=False)
        squares = yield self._stored.run_illumination
        return squares * (self._timeline.stride * self._sources.scale**2)
