"""From the command's options to sources and receivers."""

from __future__ import annotations

import dataclasses

import numpy as np
from numpy.typing import ArrayLike

from ...errors import InputError, warn
from ...io.text.columns import RECEIVER, SOURCE
from ...io.text.geometry import Geometry, read_geometry, require_one_shot
from ...io.text.series import wavelet_and_reading
from ...problem import checks
from ...problem.medium import Medium
from ...problem.problem import Problem
from ...problem.sources import PointSource
from ...problem.wavelets import Ricker, SampledWavelet
from ...runtime import MPI, on_first_rank
from ...settings.table import Settings
from ...units import Units

MOST_POINTS = 10**6
_POINTS_ON_A_RAY = 256


class PointReader:
    """Reads the sources and receivers. `readings` says how each of their files was read."""

    end_time: float | None = None  # if the files imply one

    def __init__(self, settings: Settings, dim: int, units: Units | None, comm: MPI.Comm) -> None:
        self._settings, self._dim, self._units, self._comm = settings, dim, units, comm
        self.readings: dict[str, str] = {}
        self._sources = self._table(settings.sources, SOURCE)
        self._receivers = self._table(settings.receivers, RECEIVER)
        tables = [table for table in (self._sources, self._receivers) if table]
        if settings.shot is not None and all(table.shots is None for table in tables):
            raise InputError("-wave_shot needs a table of sources or receivers with shots in it.")

    def _table(self, path: str | None, owner: str) -> Geometry | None:
        if path is None:
            return None
        shot = self._settings.shot
        geometry = on_first_rank(
            self._comm, lambda: read_geometry(path, self._dim, self._units, owner, shot)
        )
        _check_count(len(geometry.positions))
        self.readings[f"{owner}s"] = geometry.reading
        return geometry

    def _lines(self, name: str, before: int) -> list[np.ndarray]:
        parts, lines = getattr(self._settings, name) or (), []
        for start in range(0, len(parts), 3):
            line = parts[start : start + 3]
            if (
                list(map(len, line)) != [self._dim, self._dim, 1]
                or line[2][0] < 2
                or line[2][0] % 1
            ):
                raise InputError(
                    f"-wave_{name} takes FIRST:LAST:COUNT, with {self._dim} coordinates in each "
                    "position and a count of 2 or more, as in 100,40:900,40:81."
                )
            _check_count(before := before + line[2][0])
            lines.append(np.linspace(line[0], line[1], int(line[2][0])))
        return lines

    def receivers(self) -> np.ndarray:
        """The positions of -wave_receivers, and then those of -wave_receiver_line."""
        table, listed = self._receivers, np.empty((0, self._dim))
        if table:
            listed = table.positions
            if table.shots is not None and np.unique(table.shots).size > 1:
                warn(
                    f"{self._settings.receivers} holds the receivers of several shots, and all of "
                    "them record. To take one shot's, give -wave_shot."
                )
        return np.vstack([listed, *self._lines("receiver_line", len(listed))])

    def sources(self) -> list[PointSource]:
        """The sources of -wave_source, -wave_sources and -wave_source_line, in that order."""
        settings, table = self._settings, self._sources
        rows: list[tuple[ArrayLike, float, float]] = [(x, 0.0, 1.0) for x in settings.source or ()]
        if table:
            require_one_shot(table, str(settings.sources))
            rows += zip(table.positions, table.delays, table.amplitudes, strict=True)
        rows += [(x, 0.0, 1.0) for line in self._lines("source_line", len(rows)) for x in line]
        needing = ("frequency", "wavelet", "source_delays", "source_amplitudes", "focus")
        if not rows and (given := next(filter(settings.has, needing), None)):
            raise InputError(f"-wave_{given} needs a position to fire at: -wave_source.")
        if not rows:
            return []
        wavelet = self.wavelet()
        delays = self._for_each("source_delays", 0.0, len(rows))
        amplitudes = self._for_each("source_amplitudes", 1.0, len(rows))
        return [
            PointSource(x, wavelet, delay + more, amplitude * factor)
            for (x, delay, amplitude), more, factor in zip(rows, delays, amplitudes, strict=True)
        ]

    def _for_each(self, name: str, default: float, count: int) -> tuple[float, ...]:
        values = getattr(self._settings, name) or (default,)
        if len(values) not in (1, count):
            raise InputError(
                f"-wave_{name} has {len(values)} values, for {count} sources. Give one for each, "
                "or one for all."
            )
        return values * (count // len(values))

    def wavelet(self) -> Ricker | SampledWavelet:
        settings = self._settings
        if (settings.frequency is None) == (settings.wavelet is None):
            raise InputError(
                "Give the sources one wavelet: -wave_frequency for a Ricker, or -wave_wavelet."
            )
        if settings.frequency is not None:
            return Ricker(settings.frequency, settings.delay)
        given = str(settings.wavelet), settings.wavelet_interval, self._units or Units()
        wavelet, self.readings["wavelet"] = on_first_rank(
            self._comm, lambda: wavelet_and_reading(*given)
        )
        return wavelet


def _check_count(count: float) -> None:
    if count > MOST_POINTS:
        raise InputError(
            f"{count:,.0f} positions are past the limit of {MOST_POINTS:,}. Use fewer."
        )


def focused(problem: Problem, focus: tuple[float, ...]) -> Problem:
    """The problem with source delays that make all pulses meet at the focus, by straight rays."""
    mesh, medium, times = problem.mesh, Medium(problem), []
    target = np.array(checks.per_axis("-wave_focus", focus, mesh.dim))
    shares = (np.arange(_POINTS_ON_A_RAY) + 0.5) / _POINTS_ON_A_RAY
    ends = np.array([x[[0, -1]] for x in mesh.nodes]).T
    for source in problem.sources:
        ray = np.clip(source.position + np.outer(shares, target - source.position), *ends)
        speeds = np.concatenate([medium.along(some) for some in np.split(ray, 16)])
        times.append(np.linalg.norm((target - source.position) / problem.a) * np.mean(1 / speeds))
    sources = [
        dataclasses.replace(source, delay=source.delay + max(times) - time)
        for source, time in zip(problem.sources, times, strict=True)
    ]
    return problem.replace(sources=sources)
