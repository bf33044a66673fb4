"""The field and the traces of a run, with its time-dispersion error taken out."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ...discretization import time_warp
from ...errors import warn
from ...jit import denormals
from ...parallel.grid import reading
from ...parallel.runtime import PETSc
from ..plan.step_coefficients import StepTimes
from .state import CompactState

_FIELDS_AT_ONCE = 16  # each needs a vector
_ROUGHEST = 0.7  # the root mean square of ωτ at which a Gaussian u0 gets an error of 0.01


class _Saved(NamedTuple):
    level: int
    arrays: dict[str, np.ndarray]


class Unwarping:
    """Computes u at a step as the weighted sum of the scheme's levels around it.

    The weights are those of `discretization.time_warp`. The sum needs levels past the step, so it
    steps ahead and then puts the run's own levels back. The sum for the planned end time is made
    during the run. For another time, the levels around it are computed again, from the last saved
    state before them. With σ = 1/4 the look-ahead is as long as the run, so one serves the traces,
    the field, and the fields of the next snapshots.
    """

    def __init__(self, state: CompactState, read: Callable[[], np.ndarray]) -> None:
        """`read` gives this rank's share of the receivers' values at the present level."""
        self._state, self._read, self._sum = state, read, state.setup.vectors.new()
        self._summed: int | None = None  # the last level in the sum for the end
        self._vectors: list[PETSc.Vec] = []  # of the `_fields`
        self.begin()

    @property
    def _end(self) -> int:
        return self._state.plan.schedule.steps + self._state.early_steps

    def _start(self, size: float) -> None:
        """Choose the warp for steps of this size."""
        self._warp = self._state.plan.warp_band.warp(size, self._from_rest)
        self._first = self._warp.first_level(self._end)

    def _save(self, level: int) -> _Saved:
        return _Saved(
            level,
            {name: part.values.copy() for name, part in self._state.checkpoint_arrays().items()},
        )

    def begin(self) -> None:
        """Take the present levels as the initial ones."""
        levels = self._state.levels
        self._has_u1 = levels.velocity.norm() > 0
        self._from_rest = not (levels.field.norm() or self._has_u1)
        self._saved = [self._save(0)]
        self.note_resumed()

    def note_resumed(self) -> None:
        self._summed, self._versions = None, self._state.levels.versions()
        self._fields: dict[int, PETSc.Vec] = {}  # that are finished, by their levels
        self._ahead: dict[int, np.ndarray] = {}  # the receivers' values at later levels
        if self._state.level:
            self._start(self._state.record.last_size)

    def holds_for(self, size: float) -> bool:
        """True if the levels still follow one linear recurrence after a step of this size."""
        state = self._state
        is_changed = state.grid.on_any_rank(self._versions != state.levels.versions())
        return not is_changed and state.record.last_size in (0, size)

    def before_step(self, size: float) -> None:
        if not (level := self._state.level):
            self._start(size)
            if self._warp.sigma and not self._from_rest:
                self._warn_of_rough_data(size)
        if level == self._first and self._summed is None:
            self._weights, self._summed = self._warp.field_weights(self._end), level - 1
            self._sum.zeroEntries()
        if self._summed == level - 1 and level < self._end:
            self._add_level(self._weights[level - self._first], self._sum)
            self._summed = level

    def _warn_of_rough_data(self, size: float) -> None:
        """Warn if the step is too long for the initial data, by their Rayleigh quotient."""
        state, energy, mass = self._state, 0.0, 0.0
        for data in (state.levels.field, state.levels.velocity):
            state.integrator.stiffness(data, state.levels.rhs)
            values = reading(data)
            sums = values @ reading(state.levels.rhs), values**2 @ state.setup.medium.rho
            stiff, heavy = state.system.grid.add_up(*sums)
            if data is state.levels.velocity and stiff > 0:  # it makes waves of the size u1/ω
                stiff, heavy = heavy, heavy**2 / stiff
            energy, mass = energy + stiff, mass + heavy
        if energy * size**2 > _ROUGHEST**2 * mass > 0:
            warn(
                f"The time step {size:.3g} is too long for the initial data, so the time warp "
                "may lose their shortest waves. Smooth them, or keep the step under "
                f"{_ROUGHEST * math.sqrt(mass / energy):.3g}."
            )

    def _add_level(self, weight: float, total: PETSc.Vec) -> None:
        with denormals.flushed():
            total.axpy(weight, self._state.levels.field)

    def after_step(self) -> None:
        self._versions = self._state.levels.versions()

    def _step_through(self, first: int, last: int) -> Iterator[int]:
        """Step from the present level, `first`, to `last`, and yield each. Nothing is recorded."""
        state, size = self._state, self._state.record.last_size
        yield first
        for level in range(first, last):
            now = (level - state.early_steps) * size
            when = StepTimes(
                level + 1, (now - size, now, now + size), size, size, state.early_steps
            )
            state.integrator.advance(state.integrator.coefficients(when))
            yield level + 1

    @contextlib.contextmanager
    def _restoring(self) -> Iterator[None]:
        present = self._save(self._state.level)
        is_untouched = self._versions == self._state.levels.versions()
        try:
            yield
        finally:
            self._state.restore(present.arrays)
            if is_untouched:
                self._versions = self._state.levels.versions()

    def traces(self, shares: Sequence[np.ndarray], integrated: Sequence[int]) -> np.ndarray:
        """This rank's share of the traces, as [receiver, time], from its shares at each level.
        Those of the receivers `integrated` are integrated in time."""
        step, last = self._state.level, self._warp.last_level(self._state.level)
        if last not in self._ahead and self._is_summed(step):
            self.field()  # which takes the same steps
        with self._restoring():
            if not self._ahead.keys() >= set(range(step + 1, last + 1)):
                self._ahead = {level: self._read() for level in self._step_through(step, last)}
            odd = np.zeros((time_warp.ODD_LEVELS + 1, shares[0].size))
            for level, share in self._odd_levels():
                odd[level] += share * self._read()
        levels = np.array([*shares, *(self._ahead[level] for level in range(step + 1, last + 1))])
        traces = time_warp.unwarp_traces(
            levels, step, odd if self._has_u1 else None, self._warp, integrated
        )
        traces[list(integrated)] *= self._state.record.last_size
        return traces

    def _odd_levels(self) -> Iterator[tuple[int, float]]:
        """Step through the first levels from u1, and then from −u1. Yields each level with its
        weight in the part of the field that is odd in u1."""
        for sign in (1, -1) if self._has_u1 else ():
            self._state.restore(self._saved[0].arrays)
            self._state.levels.velocity.scale(sign)
            yield from ((level, sign / 2) for level in self._step_through(0, time_warp.ODD_LEVELS))

    def _is_summed(self, step: int) -> bool:
        """True if the sum for the field at this step has all of the levels before it."""
        return step == self._end and self._summed == step - 1

    def field(self) -> PETSc.Vec:
        state, step = self._state, self._state.level
        if step not in self._fields:
            later = sorted(one + state.early_steps for one in state.snapshot_steps)
            later = [one for one in later if one > step and self._warp.sigma]
            with self._restoring():
                self._make_fields([step, *later][:_FIELDS_AT_ONCE])
        return self._fields[step]

    def _make_fields(self, steps: list[int]) -> None:
        """Sum the fields at the present step and at later ones, in one pass through the levels."""
        state, warp = self._state, self._warp
        start, first = steps[0], warp.first_level(steps[0])
        self._vectors += [state.setup.vectors.new() for _ in steps[len(self._vectors) :]]
        sums = [
            (warp.first_level(step), warp.field_weights(step), total)
            for step, total in zip(steps, self._vectors, strict=False)
        ]
        self._fields, self._ahead = {}, {}
        for *_, total in sums:
            total.zeroEntries()
        if len(steps) == 1 and self._is_summed(start):
            self._sum.copy(sums[0][2])
        else:
            least = min(begin for begin, *_ in sums)
            start, arrays = max((s for s in self._saved if s.level <= least), key=lambda s: s.level)
            state.restore(arrays)
        for level in self._step_through(start, warp.last_level(steps[-1])):
            if level == first > self._saved[-1].level:
                self._saved[1:] = [self._save(level)]
            if level > steps[0]:
                self._ahead[level] = self._read()
            for begin, weights, total in sums:
                if 0 <= level - begin < weights.size:
                    self._add_level(weights[level - begin], total)
        fields = dict(zip(steps, self._vectors, strict=False))
        odd = {step: warp.odd_weights(step) for step in steps if not warp.first_level(step)}
        for level, share in self._odd_levels() if odd else ():
            for step, weights in odd.items():
                self._add_level(share * weights[level], fields[step])
        self._fields = fields
