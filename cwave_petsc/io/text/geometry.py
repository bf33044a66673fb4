"""Sources and receivers from a table, with the columns that make them shapes, forces or geophones.

Those count only beside a column `shape`. docs/how-to/transducers.md lists them.
"""

import dataclasses
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError, one_of, warn
from ...problem import checks
from ...problem.arrays import Array, array_at
from ...problem.axis_names import split_name, whole_meaning_of, words_of
from ...problem.receivers import Receiver, Sensor, sensors_of, with_sensors
from ...problem.shapes import Bowl, Disc, Rectangle, Ring, Surface
from ...units import LENGTH, TIME, Units, ratio, require_unit
from .table import (
    COORDINATES,
    LABEL,
    LABELS,
    RECEIVER,
    SOURCE,
    SOURCE_NUMBER,
    Column,
    Table,
    listed,
    read_title,
)

_KINDS = ("point", "force", "geophone", "bowl", "disc", "ring", "rectangle", "surface")
_SPELLINGS = {"disk": "disc", "piston": "disc", "annulus": "ring", "rect": "rectangle"}
_VECTORS = ("normal", "direction", "focus", "along")
_SCALARS = ("shape", "diameter", "inner diameter", "width", "length", "area", "element")
_VERTICAL = ("depth", "z", "elevation")
_CANDIDATES: dict[int, list[tuple[str, ...]]] = {
    1: [("x", *_VERTICAL)],
    2: [("x",), (*_VERTICAL, "y")],
    3: [("x",), ("y",), _VERTICAL],
}


def _shape_meaning(column: Column) -> str | None:
    """What a column tells of a shape, such as "diameter" or "normal x"; or None."""
    words = ["z" if word == "depth" else word for word in words_of(split_name(column.title)[0])]
    if len(words) == 1 and len(words[0]) == 2:
        words = list(words[0])
    vector = whole_meaning_of(words[0], *_VECTORS) if len(words) == 2 else None
    if vector and words[1] in ("x", "y", "z"):
        return f"{vector} {words[1]}"
    return whole_meaning_of("_".join(words), *_SCALARS)


class _ShapeColumns:
    """A table's columns of shapes. It clears their roles, so that `normal x` is no position."""

    def __init__(self, table: Table, dim: int, units: Units | None, datum: float) -> None:
        self._table, self._dim, self._units, self._datum = table, dim, units, datum
        found = {name: one for one in table.columns if (name := _shape_meaning(one))}
        if "shape" not in found and (sizes := found.keys() & {"diameter", "width", "area"}):
            warn(
                f"{table.title} has a {sizes.pop()}, but no column 'shape', so its rows are points."
            )
        words = [x.lower() for x in table.texts(found["shape"])] if "shape" in found else []
        self._kinds = [_SPELLINGS.get(word, word) for word in words]
        self.is_given = bool(words) and not all(word.startswith("point") for word in words)
        self._columns = found if self.is_given else {}
        self.used: list[Column] = [found["shape"]] if self.is_given else []
        for name, column in found.items():
            if self.is_given or column.role in COORDINATES:
                found[name] = dataclasses.replace(column, role=None, owner=None, unknown_words=())
                table.columns[column.place] = found[name]
        self._values: dict[str, np.ndarray] = {}

    def _column(self, name: str, kind: str) -> np.ndarray:
        if name not in self._columns:
            remedy = self._table.advice or f" Add it to {self._table.name}."
            raise InputError(f"A {kind} needs a column '{name}'.{remedy}")
        if name not in self._values:
            self.used.append(column := self._columns[name])
            self._values[name] = self._read(column, name)
        return self._values[name]

    def _read(self, column: Column, name: str) -> np.ndarray:
        if name.startswith(("normal", "direction", "along")):
            return self._table.factors(column)
        if name == "area":
            values, text = self._table.numbers([column.place])[:, 0], column.unit
            where, power = f"{column} of {self._table.name}", max(self._dim - 1, 1)
            unit = require_unit(text.rstrip("^2²"), LENGTH, where) if text else None
        else:
            (values, unit), power = self._table.measured(column, LENGTH), 1
        unit = unit or self._position_unit
        wanted = self._units.of(LENGTH) if self._units else self._position_unit
        return values * (ratio(unit, wanted) ** power if unit and wanted else 1)

    def _vector(self, name: str, row: int, kind: str) -> np.ndarray:
        down = "y" if self._dim == 2 and f"{name} z" not in self._columns else "z"
        down = down if f"{name} {down}" in self._columns else "z"
        letters = (["x"], ["x", down], ["x", "y", "z"])[self._dim - 1]
        return self._signs * [self._column(f"{name} {x}", kind)[row] for x in letters]

    def _sensor(self, kind: str, row: int, position: np.ndarray) -> Sensor:
        def size(name: str) -> float:
            return float(self._column(name, kind)[row])

        if kind == "point":
            return None
        if kind == "bowl":
            hole = size("inner diameter") if "inner diameter" in self._columns else 0
            focus = self._vector("focus", row, kind) + self._datum * (self._signs < 0)
            return Bowl(position, focus, size("diameter"), hole)
        names = ["normal", "direction"][:: -1 if kind in ("force", "geophone") else 1]
        stated = [x for x in names if any(one.startswith(x) for one in self._columns)]
        normal = self._vector((stated or names)[0], row, kind)
        if kind == "disc":
            return Disc(position, normal, size("diameter"))
        if kind == "ring":
            return Ring(position, normal, size("diameter"), size("inner diameter"))
        if kind == "rectangle":
            along = self._vector("along", row, kind) if "along x" in self._columns else None
            length = size("length") if self._dim == 3 else None
            return Rectangle(position, normal, size("width"), length, along)
        return Receiver(position, normal)

    def read(
        self, positions: np.ndarray, coordinates: list[Column], rows: np.ndarray, alike: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The points of these `rows`, with their shapes, and the first row of each point.

        Rows of a surface make one point if they share their element and their value in `alike`.
        """
        table = self._table
        self._signs = np.array([-1 if one.role == "elevation" else 1 for one in coordinates])
        self._position_unit = table.measured(coordinates[0], LENGTH)[1]
        names = table.texts(self._columns["element"]) if "element" in self._columns else None
        self.used += [self._columns["element"]] if names else []
        groups: dict[object, list[int]] = {}
        for row in rows.tolist():
            kind = one_of(f"A shape in {table.name}", self._kinds[row], _KINDS)
            key = (names and names[row], alike[row]) if kind == "surface" else row
            groups.setdefault(key, []).append(row)
        sensors: list[Sensor] = []
        for first, *others in groups.values():
            try:
                if self._kinds[first] == "surface":
                    some = [first, *others]
                    sensors.append(Surface(positions[some], self._column("area", "surface")[some]))
                else:
                    sensors.append(self._sensor(self._kinds[first], first, positions[first]))
            except InputError as error:
                raise InputError(f"In row {first + 1} of {table.name}: {error}") from None
        firsts = np.array([some[0] for some in groups.values()])
        pairs = zip(sensors, positions[firsts], strict=True)
        points = np.array([sensor.position if sensor else own for sensor, own in pairs])
        return with_sensors(points, sensors), firsts


@dataclass(frozen=True)
class Geometry:
    positions: np.ndarray  # [point, axis], which remember any shapes and directions
    delays: np.ndarray
    amplitudes: np.ndarray
    phases: np.ndarray  # in radians
    shots: np.ndarray | None  # the name of each point's shot
    reading: str  # how the file was read, for the report
    is_of_traces: bool  # whether the table has both sources and receivers


def read_positions(path: str | Path, dim: int, length_unit: str | None = None) -> np.ndarray:
    """Read positions from a text table, such as a CSV file, with one position in each row.

    Args:
        path: The file. A header such as `x, z` or `x (km), elevation` picks the columns; without
            one, they are x, (y,) depth. Of a table with sources too, the receivers are read.
        dim: The number of coordinates: 1, 2 or 3.
        length_unit: The unit that lengths are converted to, if the file states theirs.

    Returns:
        The positions, as [point, axis].

    Raises:
        InputError: The file is missing, malformed or ambiguous. The message names the place.
    """
    table = Table(path, "file of positions")
    units = Units.named(length_unit) if length_unit else None
    columns = _coordinates(table, dim, None)
    positions = _positions(table, columns, units)[0]
    table.skip_others(columns, _unused_coordinates(table, columns))
    return positions


def read_geometry(
    path: str | Path,
    dim: int,
    units: Units | None,
    owner: str,
    shot: str | None = None,
    datum: float = 0.0,
    is_makers: bool = False,
) -> Geometry:
    """Read the sources or the receivers, as `owner` says, of all shots or of the named `shot`.

    The `datum` is the elevation of depth 0. A table that `is_makers` has the positions of an array,
    and often angles and the like, which the report lists as skipped without a warning.
    """
    table = Table(path, f"file of {owner}s")
    shapes = _ShapeColumns(table, dim, units, datum)
    spare = [c for c in table.columns if c.unknown_words and c.role in (None, *COORDINATES)]
    spare *= is_makers
    if len({c.role for c in table.named(*COORDINATES) if c not in spare}) >= dim:
        for column in spare:  # such as 'X back'
            table.columns[column.place] = dataclasses.replace(column, role=LABEL, owner=None)
    columns = _coordinates(table, dim, owner)
    positions, words = _positions(table, columns, units, datum)
    delays, amplitudes, phases = np.zeros(len(table)), np.ones(len(table)), np.zeros(len(table))
    if owner == SOURCE:
        for column in table.named("delay", "time")[:1]:
            delays, unit = table.measured(column, TIME)
            delays = delays * ((units or Units()).factor(unit) if unit else 1)
            columns.append(column)
            words.append(f"delay from {column}")
        for column in table.named("amplitude")[:1]:
            amplitudes = table.factors(column)
            columns.append(column)
            words.append(f"amplitude from {column}")
        for column in table.named("phase")[:1]:
            phases = _radians(table, column)
            columns.append(column)
            words.append(f"phase from {column}")
    shots, rows = _shots(table, columns), np.arange(len(table))
    if shots is not None and shot is not None:
        if not (rows := np.flatnonzero(shots == _shot_name(shot))).size:
            raise InputError(f"There is no shot {shot} in {table.name}. {_shot_list(shots)}")
        words.append(f"shot {shot} alone")
    if owner == SOURCE and _has_both_owners(table):
        names = [] if shots is None else [np.unique(shots, return_inverse=True)[1]]
        keys = np.column_stack([positions, delays, amplitudes, phases, *names])[rows]
        rows = rows[np.sort(np.unique(keys, axis=0, return_index=True)[1])]
    points = positions[rows]
    if shapes.is_given:
        if _has_both_owners(table):
            raise InputError(
                f"{table.title} has sources and receivers, so its shapes could be of either. "
                "Give each their own table."
            )
        keys = np.column_stack([delays, amplitudes, phases, delays if shots is None else shots])
        alike = np.unique(keys, axis=0, return_inverse=True)[1].ravel()
        points, rows = shapes.read(positions, columns[:dim], rows, alike)
        columns += shapes.used
        words.append(f"shapes from {listed(shapes.used)}")
    others = [c for c in table.named(*COORDINATES) if c.owner not in (None, owner)]
    others += table.named("delay", "time", "amplitude") if _has_both_owners(table) else []
    table.skip_others(columns, [*others, *_unused_coordinates(table, columns)])
    count = f"{rows.size:,} {owner}{'s' * (rows.size > 1)}"
    reading = f"{path}: {count}; " + "; ".join([", ".join(words), *table.notes])
    shots = None if shots is None else shots[rows]
    firing = delays[rows], amplitudes[rows], phases[rows]
    return Geometry(points, *firing, shots, reading, _has_both_owners(table))


def _radians(table: Table, column: Column) -> np.ndarray:
    values, unit = table.numbers([column.place])[:, 0], (column.unit or "").lower()
    if unit.startswith(("deg", "°")):
        return np.radians(values)
    if not unit.startswith("rad") and (unit or np.abs(values).max() > 2 * np.pi + 0.01):
        raise InputError(
            f"We cannot tell the unit of {column} of {table.name}. Call it 'phase (deg)' or "
            "'phase (rad)'."
        )
    return values


def array_of(geometry: Geometry, element: str | Sequence[Any] | None) -> Array:
    shapes = list(sensors_of(geometry.positions).values())
    array = array_at(np.array(geometry.positions), shapes, element)
    firing = {name: getattr(geometry, name) for name in ("delays", "amplitudes", "phases")}
    return dataclasses.replace(array, **firing)


def read_array(
    path: str | Path, element: str | Sequence[Any] | None = None, *, dim: int = 3,
    length_unit: str = "mm", time_unit: str = "us",
) -> Array:  # fmt: skip
    """Read an array from a table of its elements' positions, such as its maker supplies.

    Positions on a sphere face its centre, and those in a plane face across it. `placed` then puts
    the array on a head. The table may have the columns delay, amplitude and phase too.

    Args:
        path: A text table with the columns x, y and z.
        element: The elements' shape, such as ("disc", 6) or ("rectangle", 0.3, 5), with its sizes
            in the `length_unit`. A table with a column `shape` needs none.
        dim: The number of coordinates, 2 or 3.
        length_unit, time_unit: The problem's units, to which any that the table states are
            converted.

    Raises:
        InputError: The table is malformed, or its positions do not show where the elements face.
    """
    units = Units.named(length_unit, time_unit)
    geometry = read_geometry(path, dim, units, SOURCE, is_makers=element is not None)
    require_one_shot(geometry, str(path))
    return array_of(geometry, element)


def require_one_shot(geometry: Geometry, path: str) -> None:
    if geometry.shots is not None and np.unique(geometry.shots).size > 1:
        raise InputError(
            f"{path} holds several shots, and a run fires one. Choose it with -wave_shot. "
            f"{_shot_list(geometry.shots)}"
        )


def _shot_list(shots: np.ndarray) -> str:
    names = list(dict.fromkeys(shots.tolist()))
    return f"Its {len(names)} are {', '.join(names[:8])}{', …' * (len(names) > 8)}."


def _shot_name(text: str) -> str:
    """A shot's name in a normal form, so that 1, 01 and 1.0 are one shot."""
    whole, _, fraction = text.replace(",", ".").partition(".")
    return whole.lstrip("0") or "0" if whole.isdigit() and not fraction.strip("0") else text


def _has_both_owners(table: Table) -> bool:
    return {SOURCE, RECEIVER} <= {column.owner for column in table.named(*COORDINATES)}


def _shots(table: Table, used: list[Column]) -> np.ndarray | None:
    """Each row's shot: from a column or, in a table of traces, counted as the source moves."""
    for column in table.named("shot", *[SOURCE_NUMBER] * _has_both_owners(table))[:1]:
        used.append(column)
        return np.array(list(map(_shot_name, table.texts(column))))
    if not _has_both_owners(table):
        return None
    places = [c.place for c in table.named(*COORDINATES) if c.owner == SOURCE]
    sources = zip(*(table.texts(table.columns[place]) for place in places), strict=True)
    numbers: dict[tuple[str, ...], str] = {}
    return np.array([numbers.setdefault(source, str(len(numbers) + 1)) for source in sources])


def _unused_coordinates(table: Table, used: list[Column]) -> list[Column]:
    """The columns of coordinates that may be skipped without a further warning."""
    owners = {column.owner for column in used} | {None}
    return [c for c in table.named(*COORDINATES) if c.owner in owners or _has_both_owners(table)]


def _coordinates(table: Table, dim: int, owner: str | None) -> list[Column]:
    named = table.named(*COORDINATES)
    owners = {column.owner for column in named}
    if owner is None:
        owner = SOURCE if owners - {None} == {SOURCE} else RECEIVER
        if _has_both_owners(table):
            warn(f"{table.title} has sources and receivers. We take the receivers.")
    elif owners and not owners & {owner, None}:
        warn(f"{table.title} names its columns {listed(named)}, but gives {owner}s.")
        owner = owners.pop()
    chosen: list[Column] = []
    for roles in _CANDIDATES[checks.count("The dimension", dim, 1)]:
        found = [c for whose in (owner, None) for c in table.named(*roles) if c.owner == whose]
        if not found:
            return _unnamed_coordinates(table, dim)
        chosen.append(found[0])
    passed = [c for c in named if c not in chosen and c.owner in (owner, None)]
    if differing := [column for column in passed if _matters(table, column, chosen)]:
        warn(
            f"In {dim}D, we take {listed(chosen)} of {table.name}, and skip {listed(differing)}. "
            "If that is not what you mean, remove the wrong column."
        )
    return chosen


def _matters(table: Table, column: Column, chosen: list[Column]) -> bool:
    """Whether a skipped column needs a warning: not if it repeats the depth, or is a constant y."""
    if column.role == "y" and chosen[-1].role != "elevation":
        return len(set(table.texts(column))) > 1
    return table.texts(column) != table.texts(chosen[-1])


def _unnamed_coordinates(table: Table, dim: int) -> list[Column]:
    roles = zip(table.columns, _CANDIDATES[dim], strict=False)
    if table.width != dim or any(column.role not in (None, *LABELS, *own) for column, own in roles):
        raise InputError(
            f"Cannot tell the {dim} coordinates among the {table.width} columns of {table.name}. "
            f"Name them in a header: {['x', 'x, z', 'x, y, z'][dim - 1]}.{table.advice}"
        )
    for remark in table.remarks[:1]:
        named = [read_title(0, word).role for word in re.split(r"[\s,;]+", remark)]
        named = [role for role in named if role in COORDINATES]
        if len(named) > 1 and (named[0] != "x" or "elevation" in named):
            raise InputError(
                f"'{remark.strip()[:60]}' looks like a header of {table.name}, but lacks a "
                "name for each column. Separate the names as the numbers are separated."
            )
    table.warn_of_unknown_titles(table.columns)
    return table.columns[:]


def _positions(
    table: Table, columns: list[Column], units: Units | None, datum: float = 0.0
) -> tuple[np.ndarray, list[str]]:
    """The positions as [point, axis], and for the report where each axis was read from."""
    measured = [table.measured(column, LENGTH) for column in columns]
    stated = [unit for _, unit in measured if unit]
    wanted = units.of(LENGTH) if units else next(iter(stated), None)
    if not units and any(unit.symbol != "m" for unit in stated):
        warn(
            f"The positions in {table.name} stay in {stated[0].symbol}. To have them converted, "
            "state the length unit."
        )
    if stated and len(stated) < len(columns) and any(unit != wanted for unit in stated):
        bare = [column for column, (_, unit) in zip(columns, measured, strict=True) if not unit]
        assert wanted is not None
        warn(f"{listed(bare)} of {table.name} has no unit, and is taken to be in {wanted.symbol}.")
    axes, words = [], []
    for axis, (column, (values, unit)) in enumerate(zip(columns, measured, strict=True)):
        values = values * (ratio(unit, wanted) if unit and wanted else 1)
        is_upward = column.role == "elevation"
        axes.append(datum - values if is_upward else values)
        source = (f"{datum:g} " * bool(datum) + "minus ") * is_upward + str(column)
        source += f" in {unit.symbol}" if unit else ""
        words.append(f"{checks.axis_name(axis, len(columns))} from {source}")
    return np.column_stack(axes), words
