"""Observed traces, checked against a survey before any long work, with their preparation."""

from __future__ import annotations

import copy
import functools
from collections.abc import Callable, Sequence, Sized
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike

from ..accuracy.measure import Line, mute_times
from ..errors import InputError, warn
from ..io.fingerprint import digest
from ..parallel.runtime import MPI, collective_errors
from ..problem import fields
from ..problem.shots import Shot
from ..problem.wavelets import (
    DelayedWavelet,
    SampledWavelet,
    peak_frequency_of,
    sample_wavelet,
    start_of,
)
from .plan import SurveyPlan
from .preparation import Preparation, ShotPreparation, as_of_line_source, sample_weights

_LEAST_KEPT = 0.05  # of a trace, by a mute that the plan does not know
_LATEST_MUTE = 10  # lengths of the record
Receivers = dict[int, np.ndarray]  # some receivers' numbers, by their shot's


class Data(Protocol):
    """An array [receiver, time] for each shot: a list, or a sequence that reads them on demand."""

    def __len__(self) -> int: ...
    def __getitem__(self, number: int, /) -> ArrayLike: ...


# For each shot, weights [receiver, time] or [receiver]; or a function of the shot's number; or one
# of the offsets, as a column, and the times.
Weights = Data | Callable[..., ArrayLike]


class ShotFacts(NamedTuple):
    """What a misfit with a third argument learns of its shot."""

    number: int  # from 0
    shot: Shot
    offsets: np.ndarray  # each receiver's distance from the first source
    times: np.ndarray
    weights: np.ndarray  # [receiver, time]: those that the traces have been multiplied by


def sampled_wavelet(shot: Shot, times: np.ndarray) -> SampledWavelet | None:
    """The first source's wavelet with its delay and amplitude, or None if it is silent."""
    source, step = shot.sources[0], (times[1] - times[0]) / 4
    signal = DelayedWavelet(source.wavelet, source.delay, source.amplitude)
    fine = np.arange(min(start_of(signal) or 0, 0), times[-1] + 4 * step, step)
    values = sample_wavelet(signal, fine, 1)
    return SampledWavelet(fine, values) if values.any() else None


class Observed:
    """A survey's observed traces, with their preparation.

    The data is read shot by shot, so it may stay in its file. Traces that are not finite, or that
    are dead among live ones, are left out.
    """

    def __init__(self, data: Data, shots: Sequence[Shot], plan: SurveyPlan) -> None:
        self._data, self._shots, self._times = data, shots, plan.timeline.times
        self._left_out: Receivers = {}  # replaced, never changed, as copies share it
        self._filter: Callable[[np.ndarray], np.ndarray] = np.asarray
        self._world, self._share = plan.groups.world, plan.ranks.share(len(shots))
        self._preparation = Preparation()
        # Time reversal's plan, which has a shot more than its data, is for a field.
        is_of_traces = len(plan.shots) == len(shots) and not plan.analysis.window.mute
        self._is_planned_whole = is_of_traces and plan.analysis.after is None
        self._weights: Weights | None = None
        self._under: float | None = None
        self._pads = (0, 0)
        broken: Receivers = {}
        dead: Receivers = {}
        with collective_errors(world := self._world):
            self._check_count()
            for number in self._share:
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
            heard = {n: np.intersect1d(some, plan.boxes_of(n)[1]) for n, some in dead.items()}
            self.leave_out(heard, "are dead")

    @property
    def _total(self) -> int:
        return sum(len(shot.receivers) for shot in self._shots)

    def _check_count(self) -> None:
        try:
            count = len(self._data)
        except TypeError:
            raise InputError(
                "The data is a list with an array [receiver, time] for each shot, such as the "
                "`data` of Gathers."
            ) from None
        if count != len(self._shots):
            is_swapped = getattr(self._data, "shape", ())[1::-1] == (
                len(self),
                len(self._shots[0].receivers),
            )
            raise InputError(
                f"The data has {count} shots, and the survey {len(self._shots)}. Give an array "
                "[receiver, time] for each shot, in a list."
                + " As [receiver, shot, time] it would fit: swap its first two axes."
                * is_swapped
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
        """A shot's traces before their preparation, with zeros for those that are left out."""
        traces = self._read(number)
        traces[self.left_out(number)] = 0.0
        if speed := self._preparation.line_source:
            traces = as_of_line_source(traces, self._times - self._peak_time(number), speed)
        return np.pad(self._filter(traces), [(0, 0), self._pads])

    def _peak_time(self, number: int) -> float:
        """The middle of the wavelet's energy."""
        if (wavelet := sampled_wavelet(self._shots[number], self._times)) is None:
            return 0.0
        times = np.arange(wavelet.start, self._times[-1], self._times[1] / 2)
        energies = np.cumsum(wavelet(times) ** 2)
        return float(np.interp(energies[-1] / 2, energies, times + self._times[1] / 4))

    @functools.cached_property
    def period(self) -> float:
        """The period at the peak frequency of the first shot's wavelet."""
        wavelet = sampled_wavelet(self._shots[0], self._times)
        own = peak_frequency_of(self._shots[0].sources[0].wavelet)
        return 1 / (own or (wavelet and peak_frequency_of(wavelet)) or 0.1 / self._times[1])

    def offsets(self, number: int) -> np.ndarray:
        shot = self._shots[number]
        return np.linalg.norm(np.asarray(shot.receivers) - shot.sources[0].position, axis=1)

    def _given_weights(self, number: int) -> np.ndarray | None:
        """The user's weights of a shot, with 0 at the samples that were not recorded."""
        given, recorded = self._weights, getattr(self._data, "recorded", lambda _: None)(number)
        if given is None:
            return recorded
        shape = len(self._shots[number].receivers), self._times.size
        if not callable(given):
            found = given[number]
        elif fields.count_arguments(given) == 2:
            found = given(self.offsets(number)[:, None], self._times)
        else:
            found = given(number)
        weights = fields.real_array(f"The weights of shot {number + 1}", found).astype(float)
        weights = weights[:, None] if weights.shape == shape[:1] != shape[1:] else weights
        if not np.isfinite(weights).all() or weights.min(initial=0) < 0:
            raise InputError(f"The weights of shot {number + 1} must be finite, and not negative.")
        pairs = zip(weights.shape[::-1], shape[::-1], strict=False)
        if weights.ndim > 2 or any(own not in (1, count) for own, count in pairs):
            raise InputError(
                f"The weights of shot {number + 1} have the shape {weights.shape}. Give them as "
                f"[receiver, time], which is {shape}, or one for each receiver."
            )
        return np.atleast_2d(weights) * (1 if recorded is None else recorded)

    def preparing(self, number: int) -> ShotPreparation:
        """The map that prepares a shot's traces, both the observed and the modelled."""
        preparation, offsets = self._preparation, self.offsets(number)
        period = self.period if preparation.mute or preparation.mute_after else 0.0
        weights = sample_weights(preparation, offsets, self._times, period)
        weights[self.left_out(number)] = 0.0
        if (given := self._given_weights(number)) is not None:
            weights = weights * given
        if any(self._pads):
            whole = np.broadcast_to(weights, (offsets.size, self._times.size))
            weights = np.pad(whole, [(0, 0), self._pads])
        return ShotPreparation(weights, self._times[1], preparation.band, self._under)

    def facts(self, number: int, weights: np.ndarray) -> ShotFacts:
        before, after = self._pads
        times = self._times[1] * np.arange(-before, self._times.size + after)
        weights = np.broadcast_to(weights, (len(weights), times.size))
        return ShotFacts(number, self._shots[number], self.offsets(number), times, weights)

    def unpadded(self, traces: np.ndarray) -> np.ndarray:
        return traces[:, self._pads[0] :][:, : self._times.size]

    def _copy(self, **changes: Any) -> Observed:
        other = copy.copy(self)
        vars(other).update(changes)
        return other

    def through(self, action: Callable[[np.ndarray], np.ndarray]) -> Observed:
        """A copy whose traces are filtered, to be compared with those of filtered wavelets."""
        return self._copy(_filter=action)

    def under(self, frequency: float) -> Observed:
        """A copy whose preparation ends with a low-pass."""
        return self._copy(_under=frequency)

    def padded(self, before: int, after: int) -> Observed:
        """A copy with so many more samples, which have no weight."""
        return self._copy(_pads=(before, after))

    def prepared(self, preparation: Preparation | None, weights: Weights | None) -> Observed:
        """A copy with this preparation and these weights, which are checked. Collective."""
        if preparation is None and weights is None:
            return self
        if not isinstance(preparation, Preparation | None):
            raise InputError("The preparation is a cw.Preparation, such as Preparation(mute=0.2).")
        other = self._copy(
            _preparation=preparation or self._preparation,
            _weights=self._weights if weights is None else weights,
        )
        other._check_preparation()
        return other

    def _check_preparation(self) -> None:
        preparation, weights, nyquist = self._preparation, self._weights, 0.5 / self._times[1]
        if preparation.line_source and self._shots[0].receivers.shape[1] != 2:
            raise InputError("Only a 2D model has a line source. Drop its correction.")
        if (band := preparation.band) and (band[0] >= nyquist or band[1] * self._times[-1] < 1):
            raise InputError(
                f"The band from {band[0]:g} to {band[1]:g} is outside that of the traces, which is "
                f"from {1 / self._times[-1]:.3g} to {nyquist:.3g}. Check its unit."
            )
        is_listed = isinstance(weights, Sized) and len(weights) == len(self)
        if not (weights is None or callable(weights) or is_listed):
            raise InputError(
                f"The weights are a list with an array for each of the {len(self)} shots, or a "
                "function."
            )
        with collective_errors(self._world):
            is_left = sum(bool(self.preparing(number).weights.any()) for number in self._share)
        end, times = self._times[-1], [time for _, time in preparation.mute or ()]
        if not self._world.allreduce(is_left):
            raise InputError(
                "The mutes, the range of offsets and the weights leave nothing of the data, which "
                f"ends at {end:g}. Check their units."
            )
        if max(times, default=0) > _LATEST_MUTE * end:
            warn(f"The mute reaches {max(times):g}, and the data ends at {end:g}. Check its unit.")
        if preparation.mute and self._is_planned_whole:
            self._warn_of_unplanned_mute(preparation.mute)

    def _warn_of_unplanned_mute(self, mute: Line) -> None:
        """Warn if a mute keeps so little of the middle shot that the accuracy says nothing."""
        with collective_errors(self._world):
            traces = np.nan_to_num(self._read(number := len(self._shots) // 2))
        kept = self._times >= mute_times(mute, self.offsets(number))[:, None]
        whole, late = (np.linalg.norm(x, axis=1) for x in (traces, traces * kept))
        if late.any() and (share := np.median(late[late > 0] / whole[late > 0])) < _LEAST_KEPT:
            warn(
                f"The mute keeps {share:.1%} of a trace, and this survey's accuracy refers to "
                "whole traces. To have it refer to what is kept, give the mute in the survey's "
                "options, as -wave_mute."
            )

    @property
    def is_muted(self) -> bool:
        return bool(self._preparation.mute)

    def has_gaps(self) -> bool:
        """Whether a mute or a weight varies in time, so that filtering the data first would spread
        samples that must not count. Collective."""
        with collective_errors(self._world):
            found = (self._given_weights(number) for number in self._share)
            is_uneven = any(x is not None and (x != x[:, :1]).any() for x in found)
        return self._world.allreduce(is_uneven or self.is_muted, op=MPI.LOR)

    def preparation_digests(self) -> dict[str, list]:
        """Digests of the preparation and the weights, for an inversion's folder. Collective."""
        found = (
            {"preparation": [repr(self._preparation)]} if self._preparation != Preparation() else {}
        )
        with collective_errors(self._world):
            given = (self._given_weights(number) for number in self._share)
            sums = [digest(weights) for weights in given if weights is not None]
        sums = self._world.allreduce(sums)
        return found | ({"weights": [digest(sums).tolist()]} if sums else {})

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
