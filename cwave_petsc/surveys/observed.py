"""Observed traces, checked against a survey before any long work."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError, warn
from ..problem.shots import Shot
from ..runtime import together
from .propagator import SurveyPropagator

Receivers = dict[int, np.ndarray]  # some receivers' numbers, by their shot's


class Data(Protocol):
    """An array [receiver, time] for each shot: a list, or a sequence that reads them on demand."""

    def __len__(self) -> int: ...
    def __getitem__(self, number: int, /) -> ArrayLike: ...


class Observed:
    """The data is read shot by shot, so it may stay in its file. Traces that are not finite, or
    that are dead among live ones, are left out."""

    def __init__(self, data: Data, shots: Sequence[Shot], propagator: SurveyPropagator) -> None:
        self._data, self._shots, self._times = data, shots, propagator.timeline.times
        self._left_out: Receivers = {}  # replaced, never changed, as copies share it
        self.filter: Callable[[np.ndarray], np.ndarray] = np.asarray
        broken: Receivers = {}
        dead: Receivers = {}
        with together(world := propagator.groups.world):
            self._check_count()
            for number in propagator.ranks.share(len(shots)):
                traces = self._read(number)
                broken[number] = np.flatnonzero(~np.isfinite(traces).all(axis=1))
                dead[number] = np.flatnonzero(~traces.any(axis=1))
        broken, dead = (
            {n: some for part in world.allgather(own) for n, some in part.items() if some.size}
            for own in (broken, dead)
        )
        self.is_silent = _count(dead) == self._total
        self.leave_out(broken, "hold NaN or infinity")
        if not self.is_silent:
            heard = {
                n: np.intersect1d(some, propagator.boxes_of(shots[n], n)[1])
                for n, some in dead.items()
            }
            self.leave_out(heard, "are dead")

    @property
    def _total(self) -> int:
        return sum(len(shot.receivers) for shot in self._shots)

    def _check_count(self) -> None:
        try:
            count = len(self._data)
        except TypeError:
            raise InputError(
                "The data is a list with an array [receiver, time] for each shot."
            ) from None
        if count != len(self._shots):
            raise InputError(
                f"The data has {count} shots, and the survey {len(self._shots)}. Give an array "
                "[receiver, time] for each shot, in a list."
            )

    def _read(self, number: int) -> np.ndarray:
        given, shape = self._data[number], (len(self._shots[number].receivers), self._times.size)
        try:
            traces = np.ma.filled(np.ma.asarray(given).astype(float, casting="same_kind"), np.nan)
        except (TypeError, ValueError):
            raise InputError(
                f"The data of shot {number + 1} must be an array of real numbers."
            ) from None
        if traces.shape == shape:
            return traces
        remedy = "Give one trace for each receiver, with NaN for any that is missing."
        if traces.shape == shape[::-1]:
            remedy = "Transpose it."
        elif traces.shape[:-1] == shape[:1]:
            remedy = "Give the survey the data's interval and end time, or use cw.resample."
        raise InputError(
            f"The data of shot {number + 1} has the shape {traces.shape}, but the shot has "
            f"{shape[0]} receivers, with {shape[1]} samples at intervals of {self._times[1]:g}. "
            f"{remedy}"
        )

    def leave_out(self, receivers: Receivers, reason: str) -> None:
        if not (count := _count(receivers)):
            return
        more = {n: np.union1d(self.left_out(n), some) for n, some in receivers.items()}
        self._left_out = self._left_out | more
        if _count(self._left_out) == self._total:
            raise InputError(f"No trace is left of the data, as {count:,} of them {reason}.")
        first = min(number for number, some in receivers.items() if some.size)
        warn(
            f"We leave out the traces that {reason}: {count:,} of {self._total:,}, the first at "
            f"receiver {receivers[first][0] + 1} of shot {first + 1}."
        )

    def left_out(self, number: int) -> np.ndarray:
        return self._left_out.get(number, np.zeros(0, int))

    def __len__(self) -> int:
        return len(self._shots)

    def __getitem__(self, number: int) -> np.ndarray:
        """A shot's traces, with zeros for those that are left out."""
        traces = self._read(number)
        traces[self.left_out(number)] = 0.0
        return self.filter(traces)

    def through(self, action: Callable[[np.ndarray], np.ndarray]) -> Observed:
        """A copy whose traces are filtered."""
        other = copy.copy(self)
        other.filter = action
        return other

    def for_imaging(self, spacing: float) -> Observed:
        """A copy without the traces on a source, which would swamp the rest."""
        if self.is_silent:
            raise InputError("All traces of the data are zero. Check that it is the right data.")
        other = copy.copy(self)
        found = [np.flatnonzero(shot.lies_on_source(spacing)) for shot in self._shots]
        other.leave_out(dict(enumerate(found)), "lie on a source")
        return other


def _count(receivers: Receivers) -> int:
    return sum(some.size for some in receivers.values())
