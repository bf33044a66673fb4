"""From -wave_data and the options that go with it to traces that fit the geometry."""

from __future__ import annotations

import contextlib
import functools
import itertools
import math
import os
from collections.abc import Sequence

import numpy as np

from ...accuracy.timeline import sample_times
from ...errors import InputError
from ...io.gathers.gathers import Gathers, has_trace_headers, read_gathers
from ...problem import checks
from ...problem.shots import Shot
from ...settings.table import Settings
from ...survey.preparation import Preparation
from ...text import existing_file
from ...units import Units
from .job import files_and_key, times_beside


def has_headers(text: str) -> bool:
    """Whether an option names files of traces whose headers can give a geometry."""
    first = files_and_key(text)[0][0]
    return has_trace_headers(existing_file(first, "file of traces or shots"))


def _stored_interval(path: str) -> float | None:
    with contextlib.suppress(OSError, ValueError, EOFError, AttributeError):
        times, samples = np.load(times_beside(path)), np.load(path, mmap_mode="r").shape
        is_own = times.ndim == 1 and times.size in samples and times.size > 1
        if is_own and not times[0] and checks.evenly_spaced(times):
            return float(times[1])
    return None


def open_gathers(text: str, settings: Settings, dim: int, units: Units) -> Gathers:
    paths, key = files_and_key(text)
    interval, sensor = settings.data_interval, settings.data_sensor
    if not (has_headers(text) or interval):
        interval = settings.trace_interval or _stored_interval(os.path.expanduser(paths[0]))
    if (direction := settings.receiver_direction) and not sensor:
        sensor = "vertical" if np.abs(direction).argmax() == len(direction) - 1 else "inline"
    return read_gathers(
        paths,
        dim=dim,
        length_unit=units.length,
        time_unit=units.time,
        key=key,
        axes=settings.data_axes,
        line=settings.data_line,
        interval=interval,
        delay=settings.data_delay,
        samples=settings.data_samples,
        unit=settings.data_unit,
        scalar=settings.data_scalar,
        polarity=int(settings.data_polarity or 0) or None,
        sensor=sensor,
    )


def preparation_of(settings: Settings) -> Preparation:
    return Preparation(
        mute=settings.mute,
        mute_after=settings.mute_after,
        taper=settings.mute_taper,
        offsets=settings.offsets,
        band=settings.band_pass,
        gain=settings.gain or 0.0,
        line_source=settings.line_source,
    )


class DataReader:
    """Reads -wave_data. Its `traces` are grouped as in the files, until `match` regroups them."""

    def __init__(self, settings: Settings, dim: int, units: Units) -> None:
        self._name, self._settings = str(settings.data), settings
        self.gathers = gathers = open_gathers(self._name, settings, dim, units)
        given = settings.trace_interval
        if given and not math.isclose(given, gathers.interval, rel_tol=1e-6):
            raise InputError(
                f"{self._name} has the interval {gathers.interval:g}, and the survey takes that. "
                "Drop -wave_trace_interval or, to overrule the file, give -wave_data_interval."
            )
        # An end time between two samples needs only the first, which is all that a run writes.
        end = settings.end_time or gathers.end_time
        if not 0 < end < gathers.end_time + gathers.interval * (1 - 1e-6):
            raise InputError(
                f"{self._name} ends at t = {gathers.end_time:g}. Give no later -wave_end_time."
            )
        samples = sample_times(end, gathers.interval).size
        self.traces = gathers.data.regrouped(gathers.data.rows, samples)
        self.reading = str(gathers)
        self.reading += f"; the first {samples} samples are used" * (samples < gathers.times.size)

    @property
    def count(self) -> int:
        return sum(map(len, self.traces.rows))

    def match(self, shots: Sequence[Shot], stated: Sequence[Shot] | None) -> None:
        """Group the traces as the geometry's `shots`, and check any `stated` in the files."""
        counts, rows = [len(shot.receivers) for shot in shots], np.concatenate(self.traces.rows)
        if sum(counts) == self.traces.files.size != rows.size:  # it counts the auxiliary ones
            rows, stated = np.arange(sum(counts)), None
        if not (self._settings.time_reversal and stated):  # which joins the gathers into one
            self._refuse_other_shape(counts)
        if sum(counts) != rows.size:
            raise InputError(
                f"{self._name} has {rows.size:,} traces, and the geometry {sum(counts):,}, in "
                f"{len(counts)} shots. Give one trace for each receiver of each shot."
            )
        own = [len(some) for some in self.traces.rows]
        if self.traces.files.any() and len(own) == len(counts) and own != counts:
            number = next(n for n, count in enumerate(counts) if count != own[n])
            raise InputError(
                f"File {number + 1} of {self._name} has {own[number]} traces, and its shot "
                f"{counts[number]} receivers. Give the files in the order of the shots."
            )
        if stated and self._settings.data_positions:
            self._compare(shots, stated)
        self.traces = self.traces.regrouped(np.split(rows, np.cumsum(counts)[:-1]))

    def _refuse_other_shape(self, counts: list[int]) -> None:
        """Refuse an array whose axes seem swapped, which its count of traces would hide."""
        if (shape := self.gathers.array_shape) is None:
            return
        names = ("shot", "receiver", "time")[-len(shape) :]
        wanted = {"shot": len(counts), "receiver": counts[0] if len(shape) == 3 else sum(counts)}
        fitting = [
            order
            for order in itertools.permutations(names)
            if all(wanted.get(name, n) == n for name, n in zip(order, shape, strict=True))
        ]
        is_miscounted = len(shape) == 3 and math.prod(shape[:2]) == sum(counts)
        if names in fitting or not (fitting or is_miscounted):
            return
        is_stated = self._settings.data_axes is not None
        remedy = (
            f"Give -wave_data_axes {','.join(fitting[0])}, which fits."
            if fitting and not is_stated
            else "Check its shape and -wave_data_axes."
        )
        raise InputError(
            f"As [{', '.join(names)}], {self._name} has the shape {checks.format_shape(shape)}, "
            f"but the geometry has {len(counts)} shots of {counts[0]} receivers. {remedy}"
        )

    def _compare(self, shots: Sequence[Shot], stated: Sequence[Shot]) -> None:
        """Refuse headers that contradict the geometry, in a coordinate that they state."""

        def by_trace(some: Sequence[Shot]) -> np.ndarray:
            pairs = (np.broadcast_arrays(x.sources[0].position, x.receivers) for x in some)
            return np.vstack(list(map(np.hstack, pairs)))

        ours, theirs = by_trace(shots), by_trace(stated)
        dim, is_used = ours.shape[1] // 2, theirs.any(axis=0)
        is_used[:dim] &= not self._settings.time_reversal
        tolerance = 1.01 * self.gathers.resolution or 1e-4 * np.ptp(ours)
        if (is_off := (np.abs(ours - theirs) * is_used).max(axis=1) > tolerance).any():
            trace = int(is_off.argmax())
            first, second = (
                f"{checks.format_point(row[trace, :dim])} to "
                f"{checks.format_point(row[trace, dim:])}"
                for row in (theirs, ours)
            )
            raise InputError(
                f"Trace {trace + 1} of {self._name} goes from {first} by its header, and from "
                f"{second} by the geometry. To believe that, give -wave_data_positions false."
            )

    def weights(self, units: Units) -> Sequence[np.ndarray] | None:
        """The weights of -wave_weights, for the traces as they are grouped now."""
        if (text := self._settings.weights) is None:
            return None
        (paths, key), own, total = files_and_key(text), self.traces, self.traces.files.size
        interval = self.gathers.interval
        read = functools.partial(
            read_gathers, paths, key=key, interval=interval, polarity=1, time_unit=units.time
        )
        with contextlib.suppress(InputError):  # a single row has one weight for each trace
            found = read().data
            if (found.files.size, found.samples) == (1, total):
                return [found[0][0, rows, None] for rows in own.rows]
        found = read(axes=None if has_headers(text) else self._settings.data_axes).data
        if found.files.size != total or found.samples < own.samples:
            raise InputError(
                f"{text} has {found.files.size:,} traces of {found.samples:,} weights, and the "
                f"data {total:,} of {own.samples:,} samples. Give one for each trace, or for "
                "each sample."
            )
        return found.regrouped(own.rows, own.samples)
