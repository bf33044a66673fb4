"""Observed shot gathers in SEG-Y, Seismic Unix (SU) or .npy, read one shot at a time."""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ..errors import InputError
from ..text import existing_file
from ..units import METRES, SECONDS, Units
from .models.segy import (
    ANGLES,
    LENGTH_UNITS,
    is_segy,
    opened,
    read_traces,
    scale_factors,
    segy_code,
)
from .models.stored import FileStart
from .models.su import su_order
from .segy import COORDINATES, Layout

_LIVE_CODES = (-1, 0, 1, 11)  # other, unknown, seismic, and a pressure sensor
# The first bytes of fields in a trace's header.
_RECORD, _CODE, _ELEVATION, _SURFACE, _DEPTH, _Z_SCALAR, _XY_SCALAR = 9, 29, 41, 45, 49, 69, 71
_SOURCE, _GROUP, _UNITS, _DELAY, _INTERVAL = (73, 77), (81, 85), 89, 109, 117
_FIELDS = (
    _RECORD, _CODE, _ELEVATION, _SURFACE, _DEPTH, _Z_SCALAR, _XY_SCALAR, *_SOURCE, *_GROUP, _UNITS,
    _DELAY, _INTERVAL,
)  # fmt: skip


def seismic_format(path: str) -> tuple[str, str] | None:
    """The file's byte order and its format's name, if it is SEG-Y or SU."""
    start = FileStart.of(existing_file(path, "file of traces or shots"))
    if is_segy(start):
        return segy_code(start.data)[0], "SEG-Y"
    order = None if start.data.startswith(b"\x93NUMPY") else su_order(start)
    return (order, "SU") if order else None


class SeismicFile:
    """SEG-Y or SU, in the run's units. A shot is a field record with one source position."""

    def __init__(self, path: str, form: tuple[str, str], dim: int, units: Units) -> None:
        self.name, self._opening, self._dim = path, (Path(path).expanduser(), *form), dim
        with opened(*self._opening) as file:
            words = {at: file.attributes(at)[:] for at in _FIELDS}
            binary = {int(k): v for k, v in file.bin.items()} if form[1] == "SEG-Y" else {}
            self.samples = len(file.samples)
        self._is_dead, self._delays = ~np.isin(words[_CODE], _LIVE_CODES), words[_DELAY]
        stated = np.append(words[_INTERVAL], binary.get(3217, 0)) & 0xFFFF
        self._intervals = np.unique(stated[stated > 0]) / 1e6 / SECONDS[units.time]
        self._angles = ANGLES.get(int(words[_UNITS].max()))
        # If the file states no unit, its lengths are in the run's.
        self.length_unit = LENGTH_UNITS.get(binary.get(3255, 0), units.length)
        factor = METRES[self.length_unit] / METRES[units.length]
        across, down = (factor * scale_factors(words[at]) for at in (_XY_SCALAR, _Z_SCALAR))
        self.resolution = float(max(across.max(), down.max()))
        depths = words[_DEPTH].astype(float) - words[_SURFACE], 0.0 - words[_ELEVATION]
        self._sources, self._receivers = (
            np.column_stack([words[x] * across, words[y] * across, depth * down])
            for (x, y), depth in zip((_SOURCE, _GROUP), depths, strict=True)
        )
        keys = np.column_stack([words[_RECORD], self._sources])
        _, firsts_seen, shots = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        rows = np.split(
            np.argsort(shots.ravel(), kind="stable"), np.bincount(shots.ravel()).cumsum()[:-1]
        )
        self.rows = [rows[k] for k in np.lexsort([firsts_seen, words[_RECORD][firsts_seen]])]
        self._records = shot_numbers([str(words[_RECORD][some[0]]) for some in self.rows])

    @property
    def count(self) -> int:
        return len(self._sources)

    @property
    def has_geometry(self) -> bool:
        return bool(self._sources.any() or self._receivers.any())

    def interval(self) -> float:
        if self._intervals.size != 1:
            found = " and ".join(f"{x:g}" for x in self._intervals[:3]) or "none"
            raise InputError(
                f"{self.name} must state one sample interval, and has {found}. Mend its headers."
            )
        if self._delays.any():
            raise InputError(
                f"The traces of {self.name} begin {self._delays[self._delays != 0][0]} ms after "
                "their shot. Pad or cut them, so that they begin with it."
            )
        return float(self._intervals[0])

    def layouts(self, source_depth: float | None, receiver_depth: float | None) -> list[Layout]:
        if not self.has_geometry or self._angles:
            found = f"positions in {self._angles}" if self._angles else "no positions"
            raise InputError(
                f"The headers of {self.name} have {found}. Give the geometry as a table: "
                "-wave_shots."
            )
        own, points = COORDINATES[self._dim], np.array([self._sources, self._receivers])
        for k in {1, 2} - set(own):
            if np.ptp(points[:, :, k]) > 0.01 * np.ptp(points[:, :, 0]) + self.resolution:
                raise InputError(
                    f"In {self.name}, {('y', 'the depth')[k - 1]} varies by "
                    f"{np.ptp(points[:, :, k]):g}, which a "
                    f"{self._dim}D model lacks. Project the positions onto the line, and give them "
                    "as a table: -wave_shots."
                )
        sources, receivers = points[:, :, own]
        for positions, depth in ((sources, source_depth), (receivers, receiver_depth)):
            if depth is not None:
                positions[:, -1] = depth
        return [
            Layout(number, tuple(sources[rows[0]].tolist()), receivers[rows])
            for number, rows in zip(self._records, self.rows, strict=True)
        ]

    def read(self, rows: np.ndarray) -> np.ndarray:
        """These traces as [trace, time], with zeros for those marked as dead or auxiliary."""
        with opened(*self._opening) as file:
            traces = read_traces(file, rows)
        traces[self._is_dead[rows]] = 0
        return traces


def shot_numbers(names: Sequence[str]) -> list[int]:
    """The names, if they are distinct numbers that a header can hold; or else 1, 2, …"""
    numbers = [int(name) if name.isascii() and name.isdigit() else -1 for name in names]
    fit = len(set(numbers)) == len(numbers) and min(numbers) >= 0 and 0 < max(numbers) < 2**31
    return numbers if fit else list(range(1, len(names) + 1))


class ArrayFile:
    """A .npy file of traces, as [trace, time] or [shot, receiver, time]."""

    def __init__(self, path: str) -> None:
        self.name, self._path = path, existing_file(path, "file of traces")
        shape = self._opened().shape
        self.count, self.samples = math.prod(shape[:-1]), shape[-1]

    def _opened(self) -> np.ndarray:
        try:
            array = np.load(self._path, mmap_mode="r")
            if array.ndim in (2, 3) and array.dtype.kind in "iuf" and array.size:
                return array
        except (ValueError, OSError, EOFError, AttributeError):
            pass
        raise InputError(
            f"{self.name} is no SEG-Y, no SU, and no whole .npy of real numbers as [trace, time]."
        )

    def read(self, rows: np.ndarray) -> np.ndarray:
        array = self._opened()
        return array[np.unravel_index(rows, array.shape[:-1])]


class Gathers:
    """A file's traces as [shot][receiver, time], cut to `samples` samples."""

    def __init__(self, file: SeismicFile | ArrayFile, rows: list[np.ndarray], samples: int) -> None:
        self._file, self._rows, self._samples = file, rows, samples

    def __len__(self) -> int:
        return len(self._rows)

    def __getitem__(self, number: int) -> np.ndarray:
        return self._file.read(self._rows[number])[:, : self._samples]
