"""u and its traces from the levels of a scheme's leapfrog, by `schemes.warp`."""

from __future__ import annotations

import contextlib
import functools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from ...grid.grid import Grid
from ...grid.vectors import Vectors, reading
from ...integrators.integrator import Integrator
from ...kernels.denormals import denormals_flushed
from ...planning.compact.plan import CompactPlan
from ...planning.compact.step_coefficients import StepCoefficients
from ...problem.boxes import Part
from ...runtime import PETSc
from ...schemes.warp import (
    ODD_LEVELS,
    field_weights,
    first_level,
    last_level,
    odd_weights,
    unwarp_traces,
)
from ...terms.term import Levels
from ..results.state import Record

_BAND_MARGIN = 2.0  # from a wavelet's highest frequency, at 3% of its peak, to where none is left


class _Mark(NamedTuple):
    level: int
    arrays: dict[str, np.ndarray]


class Stepped(Protocol):
    """What it needs of a run's state."""

    plan: CompactPlan
    record: Record
    grid: Grid
    levels: Levels
    integrator: Integrator
    early_steps: int

    @property
    def level(self) -> int: ...

    def coefficients(
        self, level: int, times: tuple[float, float, float], last_size: float, size: float
    ) -> StepCoefficients: ...

    def kept(self, access: Callable[[PETSc.Vec], np.ndarray] = reading) -> dict[str, Part]: ...

    def restore(self, arrays: Mapping[str, np.ndarray], is_whole: bool = False) -> None: ...


class Unwarping:
    """The run's own levels stay at the present step, and these methods put them back there.

    The sum for the planned end is made on the way. For another time, the levels around it are
    made again, from the last mark before them.
    """

    def __init__(self, state: Stepped, read: Callable[[], np.ndarray], vectors: Vectors) -> None:
        """`read` gives this rank's share of the receivers' values on the level in place."""
        self._state, self._read, self._sum = state, read, vectors.new()
        self._vectors = vectors
        self._summed: int | None = None  # the last level in the sum for the end
        self.begin()

    @property
    def _end(self) -> int:
        return self._state.plan.schedule.steps + self._state.early_steps

    def _top(self, size: float) -> float:
        problem = self._state.plan.problem
        tops = [
            getattr(source.wavelet, "highest_frequency", math.inf) for source in problem.sources
        ]
        top = 2 * math.pi * _BAND_MARGIN * max(tops, default=0) * size
        return min(top, 2) if self._from_rest else 2

    def _mark(self, level: int) -> _Mark:
        return _Mark(level, {name: part.values.copy() for name, part in self._state.kept().items()})

    def begin(self) -> None:
        """Take the levels as they are for the initial ones."""
        levels = self._state.levels
        self._has_u1 = levels.velocity.norm() > 0
        self._from_rest = not (levels.field.norm() or self._has_u1)
        self._marks, self._summed, self._shown = [self._mark(0)], None, -1
        self._seen = self._state.levels.versions()

    def note_resumed(self) -> None:
        self._summed, self._shown, self._seen = None, -1, self._state.levels.versions()

    def holds_for(self, size: float) -> bool:
        """Whether the levels will still be those of one linear recurrence after such a step."""
        state = self._state
        is_changed = state.grid.add_up(float(self._seen != self._state.levels.versions()))[0]
        return not is_changed and state.record.last_size in (0, size)

    def before_step(self, size: float) -> None:
        level, top = self._state.level, self._top(size)
        if level == first_level(self._end, top) and self._summed is None:
            self._weights, self._summed = field_weights(self._end, top), level - 1
            self._sum.zeroEntries()
        if self._summed == level - 1 and level < self._end:
            weight = self._weights[level - first_level(self._end, top)]
            self._add_level(weight, self._sum)
            self._summed = level

    def _add_level(self, weight: float, total: PETSc.Vec) -> None:
        with denormals_flushed():
            total.axpy(weight, self._state.levels.field)

    def after_step(self) -> None:
        self._seen = self._state.levels.versions()

    def _levels(self, first: int, last: int) -> Iterator[int]:
        """Step on from the level `first`, which is in place, without any record."""
        state, size = self._state, self._state.record.last_size
        yield first
        for level in range(first, last):
            now = (level - state.early_steps) * size
            state.integrator.advance(
                state.coefficients(level, (now - size, now, now + size), size, size)
            )
            yield level + 1

    @contextlib.contextmanager
    def _away(self) -> Iterator[None]:
        present = self._mark(self._state.level)
        is_untouched = self._seen == self._state.levels.versions()
        try:
            yield
        finally:
            self._state.restore(present.arrays)
            if is_untouched:
                self._seen = self._state.levels.versions()

    def traces(self, shares: Sequence[np.ndarray]) -> np.ndarray:
        """This rank's share, as [receiver, time], from its shares of the levels' so far."""
        step = self._state.level
        with self._away():
            ahead = [self._read() for _ in self._levels(step, last_level(step))]
            odd = np.zeros((ODD_LEVELS + 1, ahead[0].size))
            for level, share in self._odd_levels():
                odd[level] += share * self._read()
        return unwarp_traces(np.array([*shares, *ahead[1:]]), step, odd if self._has_u1 else None)

    def _odd_levels(self) -> Iterator[tuple[int, float]]:
        """The first levels from u1 and from −u1, each with its share of their odd part."""
        for sign in (1, -1) if self._has_u1 else ():
            self._state.restore(self._marks[0].arrays)
            self._state.levels.velocity.scale(sign)
            yield from ((level, sign / 2) for level in self._levels(0, ODD_LEVELS))

    @functools.cached_property
    def _field(self) -> PETSc.Vec:
        return self._vectors.new()

    def field(self) -> PETSc.Vec:
        step, top = self._state.level, self._top(self._state.record.last_size)
        if self._shown == step:
            return self._field
        first, weights = first_level(step, top), field_weights(step, top)
        with self._away():
            start = step
            if step == self._end and self._summed == step - 1:
                self._sum.copy(self._field)
            else:
                mark = max((m for m in self._marks if m.level <= first), key=lambda m: m.level)
                self._state.restore(mark.arrays)
                self._field.zeroEntries()
                start = mark.level
            for level in self._levels(start, last_level(step)):
                if level == first > self._marks[-1].level:
                    self._marks[1:] = [self._mark(level)]
                if level >= first:
                    self._add_level(weights[level - first], self._field)
            if first == 0:
                weights = odd_weights(step)
                for level, share in self._odd_levels():
                    self._add_level(share * weights[level], self._field)
        self._shown = step
        return self._field
