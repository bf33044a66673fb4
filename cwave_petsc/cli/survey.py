"""From the command's options to sources and receivers."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..errors import InputError
from ..io.survey import read_positions, read_wavelet
from ..problem.sources import PointSource, Ricker
from ..runtime import MPI, on_first_rank
from ..settings.table import Settings

MOST_POINTS = 10**6


def _positions(path: str | None, dim: int, unit: str, comm: MPI.Comm) -> list[Any]:
    if path is None:
        return []
    positions = on_first_rank(comm, lambda: read_positions(path, dim, unit or None))
    _check_count(len(positions))
    return list(positions)


def _check_count(count: float) -> None:
    if count > MOST_POINTS:
        raise InputError(
            f"{count:,.0f} positions are past the limit of {MOST_POINTS:,}. Use fewer."
        )


def read_sources(settings: Settings, dim: int, unit: str, comm: MPI.Comm) -> list[PointSource]:
    positions = [*(settings.source or ()), *_positions(settings.sources, dim, unit, comm)]
    frequency, path = settings.frequency, settings.wavelet
    if not positions and (frequency or path):
        raise InputError("A wavelet needs a position to fire at: -wave_source.")
    if not positions:
        return []
    if (frequency is None) == (path is None):
        raise InputError(
            "Give the sources one wavelet: -wave_frequency for a Ricker, or -wave_wavelet."
        )
    wavelet: Any = (
        Ricker(frequency, settings.delay)
        if frequency is not None
        else on_first_rank(comm, lambda: read_wavelet(str(path), settings.wavelet_interval))
    )
    return [PointSource(x, wavelet) for x in positions]


def read_receivers(settings: Settings, dim: int, unit: str, comm: MPI.Comm) -> list[Any]:
    """Those of the file, then those of the lines."""
    positions, parts = (
        _positions(settings.receivers, dim, unit, comm),
        settings.receiver_line or (),
    )
    for start in range(0, len(parts), 3):
        line = parts[start : start + 3]
        if list(map(len, line)) != [dim, dim, 1] or line[2][0] < 2 or line[2][0] % 1:
            raise InputError(
                f"-wave_receiver_line takes FIRST:LAST:COUNT, with {dim} coordinates in each "
                "position and a count of 2 or more, as in 100,40:900,40:81."
            )
        _check_count(len(positions) + line[2][0])
        positions += list(np.linspace(line[0], line[1], int(line[2][0])))
    return positions
