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
    columns = [_column(table, names) for names in _COORDINATES[dim]]
    named = [column for column in columns if column]
    if len({place for place, _ in named}) == dim:
        values = table.numbers([place for place, _ in named])
        for axis, (_, unit) in enumerate(named):
            if unit in METRES and length_unit:
                values[:, axis] *= METRES[unit] / METRES[length_unit]
        return values
    is_in_order = all(not column or column[0] == axis for axis, column in enumerate(columns))
    if table.width != dim or not is_in_order:
        raise InputError(
            f"Cannot tell the {dim} coordinates among the {table.width} columns of {table.name}. "
            f"Name them in a header: {', '.join(names[0] for names in _COORDINATES[dim])}."
        )
    return table.numbers()


def read_wavelet(path: str | Path, interval: float | None = None) -> SampledWavelet:
    """Two columns, time and amplitude; or amplitudes alone, `interval` apart from t = 0."""
    table = Table(path, "wavelet")
    time, amplitude = _column(table, "time|t"), _column(table, "amplitude|amp|value|w")
    if interval is not None and time is None:
        values = table.numbers(amplitude and amplitude[:1])
        if 1 in values.shape:
            step = checks.positive("The wavelet's interval", interval)
            return SampledWavelet(step * np.arange(values.size), values.ravel())
    if interval is not None or not (table.width == 2 or (time and amplitude)):
        raise InputError(
            f"There are {table.width} columns in {table.name}. Give two, time and amplitude, or "
            "amplitudes alone, with decimal points and -wave_wavelet_interval."
        )
    place, unit = time or (1 - amplitude[0] if amplitude else 0, "s")
    times, values = table.numbers([place, amplitude[0] if amplitude else 1 - place]).T
    times = checks.increasing(f"The times in {table.name}", times, 4)
    return SampledWavelet(times * _SECONDS.get(unit, 1.0), values)


def read_levels(path: str | Path, what: str) -> np.ndarray:
    """An increasing list, in one column or one row."""
    table = Table(path, what)
    values = table.numbers()
    if 1 not in values.shape:
        raise InputError(
            f"There are {table.width} columns in {table.name}. Give one, with decimal points."
        )
    return checks.increasing(f"The values in {table.name}", values.ravel(), 2)
