"""One shot in the speed that an engine has loaded: forwards, scattered, and backwards."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable

import numpy as np

from ..errors import SolveError
from ..grid.communicator import MPICommunicator
from ..grid.log import logged
from ..kernels.loop import STEPS_PER_BOX, InterpolationWeights, Loop
from ..planning.explicit import checkpoint_schedule
from ..planning.signals.early_start import started_early
from ..planning.signals.wavelets import distinct_wavelets, warped_wavelets
from ..problem.problem import source_positions
from ..problem.shots import Shot, without_fields
from ..propagator.operator import power_of_two
from ..runtime import MPI
from .engine import Engine
from .near_field import NearTraces

_ALLOWANCE = 100.0
_RECORDS_AT_ONCE = 2  # between the two wavefields of Born's scattering, so that they stay cached


class Spread:
    """Receivers on an engine's mesh, which read a run or, transposed, drive one."""

    def __init__(self, engine: Engine, positions: np.ndarray) -> None:
        self._engine, self._positions = engine, positions

    @functools.cached_property
    def _reading(self) -> tuple[InterpolationWeights, np.ndarray]:
        return self._engine.operator.receivers(self._positions, self._engine.timeline.last + 1)

    @property
    def windows(self) -> InterpolationWeights:
        return self._reading[0]

    def levels(self) -> np.ndarray:
        """What they have read, as [level, receiver]."""
        windows, heard = self._reading
        levels = np.zeros((len(windows.values), len(self._positions)))
        if self._engine.problem.periodic:  # a window may be in pieces
            np.add.at(levels.T, heard, windows.values.T)
        else:
            levels[:, heard] = windows.values
        self._engine.groups.comm.Allreduce(MPI.IN_PLACE, levels)
        return levels

    def reversed_sources(self, levels: np.ndarray) -> tuple[InterpolationWeights, float]:
        """And the scale that they are divided by."""
        scale, columns = power_of_two(np.abs(levels).max()), np.arange(len(self._positions))
        return self._engine.operator.sources(self._positions, columns, levels[::-1] / scale), scale


class ShotRun:
    """Its methods are collective over the group."""

    def __init__(self, engine: Engine, shot: Shot, number: int) -> None:
        self._engine, self._wavefields, self._number = engine, engine.wavefields, number
        self._timeline = timeline = engine.timeline
        operator, ranks = engine.operator, MPICommunicator(engine.groups.comm)
        boxes, self._audible = engine.boxes_of(shot, number)
        self._boxes = operator.own_boxes(boxes)
        self._shape = (len(shot.receivers), timeline.times.size)
        self._levels = range(1, timeline.last + 1)
        self._spread = Spread(engine, shot.receivers[self._audible if self._audible.size else [0]])

        problem = without_fields(engine.problem).replace(
            sources=shot.sources, receivers=shot.receivers
        )
        problem = started_early(problem, timeline.early_steps * timeline.interval)
        self.near = ranks.each(lambda: NearTraces(engine, problem))
        values = (
            warped_wavelets(problem, timeline.step, timeline.last, ranks) * operator.source_factor
        )
        self._scale, columns = power_of_two(np.abs(values).max()), distinct_wavelets(problem)[1]
        values /= self._scale
        self._bound = _ALLOWANCE * np.cumsum(np.abs(values) @ np.bincount(columns)).sum()
        self._sources = operator.sources(source_positions(problem), columns, values)

    def _first(self, receivers: InterpolationWeights | None) -> Loop:
        return self._wavefields.at_rest(
            self._wavefields.first, self._boxes, self._sources, receivers
        )

    def _traces(self, levels: np.ndarray) -> np.ndarray:
        traces = np.zeros(self._shape)
        with logged("WaveWarp"):
            traces[self._audible] = self._timeline.traces(levels)[: self._audible.size]
        return traces

    def _recorded(self) -> np.ndarray:
        levels = self._spread.levels()
        if not np.abs(levels).max() <= self._bound:
            raise SolveError(
                f"Shot {self._number + 1} blows up. Take more steps, with -wave_steps."
            )
        traces = self._traces(levels * self._scale)
        self.near.add_to(traces)
        return traces

    def record(self) -> np.ndarray:
        self._wavefields.advance(self._first(self._spread.windows), self._levels)
        return self._recorded()

    def illumination(self) -> np.ndarray:
        """Σ c² over all steps, on the patch."""
        wavefields, places = self._wavefields, np.full(self._levels.stop, -1)
        places[self._timeline.records], wavefields.field[:] = 0, 0
        wavefields.shine(self._first(None), self._levels, places)
        light = self._engine.subdomain.nodal(wavefields.field).astype(float)
        return light * (self._timeline.stride * self._scale**2)

    @functools.cached_property
    def _sizes(self) -> np.ndarray:
        return self._wavefields.record_sizes(self._boxes)[self._timeline.records // STEPS_PER_BOX]

    def _segments(self, cuts: np.ndarray) -> tuple[list[int], np.ndarray, int]:
        """The level at which each begins, the records' places, and the largest one's size."""
        before, records = np.append(0, self._sizes.cumsum()), self._timeline.records
        places = np.full(self._levels.stop + 1, -1)
        places[records] = before[:-1] - np.repeat(before[cuts[:-1]], np.diff(cuts))
        starts = [*records[cuts[:-1]].tolist(), self._levels.stop]
        return starts, places, int(np.diff(before[cuts]).max())

    def scattered(self, ratios: np.ndarray, change: np.ndarray) -> np.ndarray:
        """The traces' derivative along a `change` of the speed, which changes the logarithm of
        the factors by these `ratios` on the patch."""
        wavefields = self._wavefields
        scale = power_of_two(self._engine.operator.greatest(np.abs(ratios)))
        room = min(_RECORDS_AT_ONCE * int(self._sizes.max()), self._engine.budget.room)
        starts, places, size = self._segments(checkpoint_schedule.cut(self._sizes, room))
        wavefields.arena(size)
        wavefields.field[:] = 0
        self._engine.subdomain.nodal(wavefields.field)[...] = ratios / scale
        first = self._first(None)
        second = wavefields.at_rest(wavefields.second, self._boxes, None, self._spread.windows)
        for levels in map(range, starts, starts[1:]):
            wavefields.keep(first, levels, places)
            wavefields.scatter(second, levels, places)
        traces = self._traces(
            self._timeline.low_passed(self._spread.levels()) * (scale * self._scale)
        )
        self.near.add_tangent(change, traces)
        return traces

    def image(self, adjoint_source: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """The transpose of `scattered` by the ratios, but for the engine's weights. What it is
        applied to may depend on the recorded traces."""
        wavefields, timeline, end = self._wavefields, self._timeline, self._levels.stop
        state = self._engine.groups.comm.allreduce(wavefields.state_size, op=MPI.MAX)
        cuts, checkpoints = checkpoint_schedule.share_room(
            self._sizes, state, self._engine.budget.room
        )
        starts, places, size = self._segments(cuts)
        wavefields.arena(size + checkpoints * state)
        wavefields.field[:] = 0
        first, second, scale = self._first(self._spread.windows), None, 1.0
        reversed_places = np.ascontiguousarray(places[::-1])
        for held, stops, segment in checkpoint_schedule.turns(cuts.size - 1, checkpoints):
            if second is not None:
                wavefields.restore(size + (held - 1) * state if held else None)
            for shelf, (start, stop) in enumerate(itertools.pairwise(stops), held):
                wavefields.advance(first, range(starts[start], starts[stop]))
                wavefields.save(size + shelf * state)
            wavefields.advance(first, range(starts[stops[-1]], starts[segment]))
            wavefields.keep(first, range(starts[segment], starts[segment + 1]), places)
            if second is None:
                traces = adjoint_source(self._recorded())
                if not self._audible.size:
                    break
                with logged("WaveWarp"):
                    levels = timeline.low_passed(timeline.transposed(traces[self._audible]))
                sources, scale = self._spread.reversed_sources(levels)
                boxes = np.ascontiguousarray(self._boxes[::-1])
                second = wavefields.at_rest(wavefields.second, boxes, sources, None)
                first = first._replace(receivers=self._engine.operator.bare.receivers)
            backwards = range(end + 1 - starts[segment + 1], end + 1 - starts[segment])
            wavefields.correlate(second, backwards, reversed_places)
        return np.multiply(
            self._engine.subdomain.nodal(wavefields.field), scale * self._scale, dtype=float
        )
