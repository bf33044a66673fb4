"""From -wave_data to traces that fit the geometry."""

from __future__ import annotations

import contextlib
import math
import os
from pathlib import Path

import numpy as np

from ...errors import InputError, warn
from ...io.gathers import ArrayFile, Gathers, SeismicFile, seismic_format
from ...io.segy import Layout
from ...planning.explicit.timeline import sample_times
from ...problem import checks
from ...settings.table import Settings
from ...units import Units


def times_beside(path: str) -> Path:
    """The times.npy that a run writes beside its traces.npy."""
    return Path(os.path.expanduser(path)).parent / "times.npy"


class DataReader:
    def __init__(self, settings: Settings, dim: int, units: Units) -> None:
        path, self._settings = str(settings.data), settings
        form = seismic_format(path)
        self.file = file = SeismicFile(path, form, dim, units) if form else ArrayFile(path)
        given = settings.trace_interval
        self.interval = (
            file.interval() if isinstance(file, SeismicFile) else given or self._stored_step(path)
        )
        if given and not math.isclose(given, self.interval, rel_tol=1e-6):
            raise InputError(
                f"{path} has the interval {self.interval:g}, and the survey takes that. Drop "
                "-wave_trace_interval."
            )
        self.end_time = self.interval * (file.samples - 1)
        if not 0 < (settings.end_time or self.end_time) <= self.end_time * (1 + 1e-6):
            raise InputError(f"{path} ends at t = {self.end_time:g}. Give no later -wave_end_time.")
        self._samples = sample_times(settings.end_time or self.end_time, self.interval).size
        self.reading = f"{path}: {file.count:,} traces of {file.samples} samples"
        self.reading += f"; the first {self._samples} are used" * (self._samples < file.samples)

    def _stored_step(self, path: str) -> float:
        with contextlib.suppress(OSError, ValueError, EOFError):
            times = np.load(times_beside(path))
            if (
                times.shape == (self.file.samples,)
                and times.size > 1
                and not times[0]
                and checks.evenly_spaced(times)
            ):
                return float(times[1])
        raise InputError(f"{path} does not state its sample interval. Give -wave_trace_interval.")

    def match(self, layouts: list[Layout]) -> None:
        """Find each shot's traces, which come in the geometry's order."""
        file, counts = self.file, [len(one.receivers) for one in layouts]
        if sum(counts) != file.count:
            raise InputError(
                f"{file.name} has {file.count:,} traces, and the geometry {sum(counts):,}, in "
                f"{len(counts)} shots. Give one trace for each receiver of each shot."
            )
        rows = np.arange(file.count)
        if isinstance(file, SeismicFile) and file.has_geometry:
            rows = np.concatenate(file.rows)
            self._compare(file, layouts)
        self.gathers = Gathers(file, np.split(rows, np.cumsum(counts)[:-1]), self._samples)

    def _compare(self, file: SeismicFile, layouts: list[Layout]) -> None:
        """Refuse headers that contradict the geometry, in a coordinate that they state."""
        try:
            stated = file.layouts(self._settings.source_depth, self._settings.receiver_depth)
        except InputError:
            warn(
                f"The headers of {file.name} cannot be compared with the geometry. We take its "
                "traces shot by shot."
            )
            return

        def by_trace(some: list[Layout]) -> np.ndarray:
            return np.vstack([np.hstack(np.broadcast_arrays(x.source, x.receivers)) for x in some])

        ours, theirs = by_trace(layouts), by_trace(stated)
        dim, is_used = ours.shape[1] // 2, theirs.any(axis=0)
        is_used[:dim] &= not self._settings.time_reversal
        gaps = (np.abs(ours - theirs) * is_used).max(axis=1)
        if gaps.max() > 1.01 * file.resolution:
            trace = int(np.argmax(gaps > 1.01 * file.resolution))
            first, second = (
                f"{checks.format_point(row[trace, :dim])} to "
                f"{checks.format_point(row[trace, dim:])}"
                for row in (theirs, ours)
            )
            raise InputError(
                f"Trace {trace + 1} of {file.name} goes from {first} by its header, and from "
                f"{second} by the geometry. Mend one of the two, or give the traces as .npy."
            )
