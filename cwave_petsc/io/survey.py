"""Positions, wavelets and lists of nodes from text files."""

import re
from pathlib import Path

import numpy as np

from ..errors import InputError
from ..problem import checks
from ..problem.sources import SampledWavelet
from .tables import Table

METRES = {"m": 1.0, "km": 1000.0, "ft": 0.3048}
_SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "µs": 1e-6}
_COORDINATES = {1: ["x|z|depth"], 2: ["x", "z|depth|y"], 3: ["x", "y", "z|depth"]}


def _column(table: Table, names: str) -> tuple[int, str] | None:
    """The place and the unit of the column that the header calls by one of the names."""
    for name in names.split("|"):
        for place, cell in enumerate(table.header):
            words = re.findall(r"[^\W_]+", cell)
            if name in words or "".join(words) in (f"r{name}", f"s{name}", f"g{name}"):
                return place, words[-1]
    return None


def read_positions(path: str | Path, dim: int, length_unit: str | None = None) -> np.ndarray:
    """One position in each row, as [point, axis].

    A header that names the coordinates picks their columns, and its units are converted to
    `length_unit`.
    """
    table = Table(path, "file of positions")
    named = [found for names in _COORDINATES[dim] if (found := _column(table, names))]
    if len({place for place, _ in named}) == dim:
        values = table.numbers([place for place, _ in named])
        for axis, (_, unit) in enumerate(named):
            if unit in METRES and length_unit:
                values[:, axis] *= METRES[unit] / METRES[length_unit]
        return values
    if table.width != dim or any(
        place != axis
        for axis in range(dim)
        for place, _ in filter(None, [_column(table, _COORDINATES[dim][axis])])
    ):
        raise InputError(
            f"Cannot tell the {dim} coordinates among the {table.width} columns of {table.name}. "
            f"Name them in a header: {', '.join(names[0] for names in _COORDINATES[dim])}."
        )
    return table.numbers()


def read_wavelet(path: str | Path, interval: float | None = None) -> SampledWavelet:
    """Two columns, time and amplitude; or amplitudes alone, `interval` apart from t = 0."""
    table = Table(path, "wavelet")
    values = table.numbers()
    if interval is not None and 1 in values.shape:
        step = checks.positive("The wavelet's interval", interval)
        return SampledWavelet(step * np.arange(values.size), values.ravel())
    if interval is not None or table.width != 2:
        raise InputError(
            f"There are {table.width} columns in {table.name}. Give two, time and amplitude, or "
            "one with decimal points and -wave_wavelet_interval."
        )
    place, unit = _column(table, "time|t") or (0, "s")
    times = checks.increasing(f"The times in {table.name}", values[:, place], 4)
    return SampledWavelet(times * _SECONDS.get(unit, 1.0), values[:, 1 - place])


def read_levels(path: str | Path, what: str) -> np.ndarray:
    """An increasing list, in one column or one row."""
    table = Table(path, what)
    values = table.numbers()
    if 1 not in values.shape:
        raise InputError(
            f"There are {table.width} columns in {table.name}. Give one, with decimal points."
        )
    return checks.increasing(f"The values in {table.name}", values.ravel(), 2)
