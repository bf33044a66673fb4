"""`read_labels`: a medium from a segmented volume and a list or a table of its tissues."""

from __future__ import annotations

import copy
import dataclasses
import itertools
import os
import re
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ...errors import InputError, one_of
from ...parallel.resources import available_memory
from ...parallel.runtime import AnyComm
from ...problem import checks
from ...problem.arrays import natural_foci
from ...problem.axis_names import meaning_of, split_name, words_of
from ...problem.boxes import Box
from ...problem.interpolation import interpolate_linearly
from ...problem.labels import Labels
from ...problem.mesh import Mesh, box_corners, fractional_indices
from ...problem.printing import mesh_words
from ...problem.tissues import NAMES, THERMAL, Tissue, TissueMap, named_tissue, per_second
from ...units import DENSITY, METRES, SECONDS, SPEED, Units, chosen_power, power_in
from ..text.table import Column, Table
from .model import Model, OpenedModel
from .opening import read_model
from .stored import QUANTITIES

Cut = Callable[[np.ndarray, float], np.ndarray]  # crops an array, and pads it with a value
Tissues = str | Path | Sequence[object] | Mapping[int, object]
# A title with words for several roles has the first, so `alpha_power` is no attenuation.
_ROLES = (*THERMAL, "power", "attenuation", "density", "speed", "tissue label", "tissue")
_LEAST_SPEED = 20  # m/s
# The letters of each SI unit in alphabetical order, and the most that is likely in it.
_THERMAL_UNITS = {
    "conductivity": ("kmw cmw mkw", 500), "specific_heat": ("jkkg cjkg jkgk", 2e4),
    "perfusion": ("s", 0.5),
}  # fmt: skip

_MOST_LABELS, _VOXELS_AT_ONCE = 2**15, 2**18


def _plain_name(name: str) -> str:
    return name.strip().lower().removesuffix("bone").strip(" _")


def _tissue(given: object, power: float, name: str = "") -> Tissue:
    """A tissue from a built-in name, from "speed/density/attenuation", or from those numbers."""
    if isinstance(given, str) and "/" not in given:
        return named_tissue(one_of("A built-in tissue", _plain_name(given), NAMES), power)
    try:
        values = list(map(float, given.split("/") if isinstance(given, str) else given))  # type: ignore[call-overload]
    except (ValueError, TypeError):
        values = []
    if len(values) not in (2, 3) or not np.isfinite(values).all() or min(values) < 0:
        raise InputError(
            f"The tissue {name or given} needs its speed, its density and perhaps its attenuation, "
            "none of them negative, as in 2800/1850/8."
        )
    if values[0] < _LEAST_SPEED:
        raise InputError(f"The tissue {name or given} has the speed {values[0]:g}. Give it in m/s.")
    checks.positive(f"The density of the tissue {name or given}", values[1])
    found = Tissue(name or "/".join(f"{x:g}" for x in values), *values)
    known = named_tissue(_plain_name(name)) if _plain_name(name) in NAMES else found
    return found._replace(**{key: getattr(known, key) for key in THERMAL})


def _by_label(pairs: Sequence[tuple[object, Tissue]]) -> dict[int, Tissue]:
    found: dict[int, Tissue] = {}
    for label, tissue in pairs:
        if (number := checks.finite("A tissue's label", label)) % 1:
            raise InputError(f"A tissue has the label {number:g}. Give it a whole number.")
        if number in found:
            raise InputError(f"Two tissues have the label {number:g}. Drop one.")
        found[int(number)] = tissue
    return found


def read_tissues(
    given: Tissues, power: float | None
) -> tuple[dict[int, Tissue] | list[Tissue], float]:
    """The tissues, by label or else in their order, and the power of their attenuation."""
    if isinstance(given, Path) or (isinstance(given, str) and _is_file(given)):
        return _tabled_tissues(Table(given, "table of tissues"), power)
    return _listed_tissues(given, power or 1.0), power or 1.0


def _listed_tissues(given: Tissues, power: float) -> dict[int, Tissue] | list[Tissue]:
    if isinstance(given, Mapping):
        return _by_label([(label, _tissue(one, power)) for label, one in given.items()])
    if not isinstance(given, str):
        return [_tissue(one, power) for one in checks.as_tuple(given)]
    items = [item.rpartition("=") for item in given.split(",")]
    if not any(label for label, _, _ in items):
        return [_tissue(one, power) for _, _, one in items]
    if not all(label.strip().lstrip("-").isdecimal() for label, _, _ in items):
        raise InputError("Give every tissue its label, or none, as in 0=water,255=cortical.")
    return _by_label([(int(label), _tissue(one, power)) for label, _, one in items])


def _is_file(text: str) -> bool:
    has_suffix = os.path.splitext(text)[1][1:].isalpha()
    return os.path.exists(os.path.expanduser(text)) or has_suffix


def _columns(table: Table) -> dict[str, Column]:
    """The table's columns, by their roles."""
    columns: dict[str, Column] = {}
    for column in table.columns:
        name = split_name(column.title)[0]
        words, role = words_of(name), "power" if name == "y" else meaning_of(name, *_ROLES)
        if "name" in words:  # even as label_name
            role = "tissue"
        elif role == "tissue" and len(words) > 1:  # such as tissue_colour
            continue
        if role in columns:
            raise InputError(
                f"{columns[role]} and {column} of {table.name} are both a {role}. Drop one."
            )
        if role:
            # A last word that is left over, as in density_lbft3, may be a unit that we do not know.
            is_known = meaning_of(words[-1], *_ROLES, "name", "filler") or "coef" in words[-1]
            is_known = is_known or role in THERMAL  # whose unit is checked as it is read
            unknown_words = () if is_known or len(words) == 1 else (words[-1],)
            columns[role] = dataclasses.replace(column, role=role, unknown_words=unknown_words)
    has_media = {"speed", "density"} <= {*columns} or {*columns} == {"tissue label", "tissue"}
    if "tissue label" not in columns or not has_media:
        raise InputError(
            f"{table.title} needs a header with the columns label, speed, density and perhaps "
            f"attenuation; or label and name, for the built-in tissues.{table.advice}"
        )
    return columns


def _stated_power(table: Table, columns: dict[str, Column], losses: np.ndarray) -> float | None:
    """The attenuation's power, from its unit or a column. A lossless tissue's is ignored."""
    column = columns["attenuation"]
    unit = column.unit or table.remarked_unit(column, "attenuation")
    in_unit = power_in(unit, f"{column} of {table.name}") if unit else None
    powers = set() if in_unit is None else {in_unit}
    if "power" in columns:
        powers |= set(table.numbers([columns["power"].place])[losses > 0, 0].tolist())
    if len(powers) > 1:
        raise InputError(
            f"{table.title} has the powers {', '.join(f'{y:g}' for y in sorted(powers))}, and a "
            "medium has only one. Choose one y, and multiply each attenuation by f^(its power - y) "
            "at your frequency f in MHz."
        )
    return powers.pop() if powers else None


def _thermal(table: Table, column: Column, tissues: list[Tissue]) -> list[Any]:
    """A thermal property in SI units. A perfusion may also be in mL/(min·kg)."""
    values, title = table.numbers([column.place])[:, 0].tolist(), column.title.lower()
    unit = "".join(sorted(re.findall(r"[a-z]+", "".join(re.findall(r"[(\[].*", title)))))
    if column.role == "perfusion" and unit == "kgminml":
        return [per_second(x, one.density) for x, one in zip(values, tissues, strict=True)]
    spellings, most = _THERMAL_UNITS[str(column.role)]
    if unit not in ("", *spellings.split()) or not 0 <= min(values) <= max(values) <= most:
        raise InputError(
            f"Give {column} of {table.name} in SI units: W/m/K, J/kg/K or 1/s. A perfusion may be "
            "in mL/min/kg, if its title says so in brackets."
        )
    return values


def _tabled_tissues(table: Table, power: float | None) -> tuple[dict[int, Tissue], float]:
    columns, values = _columns(table), []
    labels = table.numbers([columns["tissue label"].place])[:, 0]
    names = table.texts(columns["tissue"]) if "tissue" in columns else [""] * len(table)
    for kind in (SPEED, DENSITY) if "speed" in columns else ():
        numbers, unit = table.measured(table.columns[columns[kind].place], kind)
        values.append(numbers * (unit.size if unit else 1))
    if "attenuation" in columns:
        values.append(losses := table.numbers([columns["attenuation"].place])[:, 0])
        power = chosen_power(power, _stated_power(table, columns, losses), table.title)
    else:
        columns.pop("power", None)
    power = checks.positive(f"The power in {table.name}", 1.0 if power is None else power)
    if values:
        tissues = [_tissue(row, power, x) for x, *row in zip(names, *values, strict=True)]
    else:
        tissues = [_tissue(name, power) for name in names]
    for name in columns.keys() & THERMAL:
        pairs = zip(tissues, _thermal(table, columns[name], tissues), strict=True)
        tissues = [one._replace(**{name: value}) for one, value in pairs]
    table.skip_others(list(columns.values()))
    return _by_label(list(zip(labels.tolist(), tissues, strict=True))), power


def _whole_numbers(values: np.ndarray) -> np.ndarray:
    """The labels that a volume's distinct values stand for."""
    labels = np.unique(np.rint(values))
    # Floats that were packed into bytes miss their labels by far more than rounding does, but each
    # label then has a single value.
    slack = 0.05 if labels.size == values.size else 1e-3
    if np.abs(values - np.rint(values)).max() > slack or labels.size > _MOST_LABELS:
        raise InputError(
            f"The labels hold {values.size:,} values from {values[0]:g} to {values[-1]:g}, and "
            "must be a few whole numbers. Segment the volume, or give it as -wave_model."
        )
    return labels


def _numbered(volume: OpenedModel) -> tuple[Labels, np.ndarray]:
    """A volume's labels, numbered from 0, and the label that each number stands for.

    It is read in slabs, in the order of its memory. Each is kept as its runs of equal values.
    """
    nodes, slabs = list(volume.mesh.nodes), []
    order = np.argsort(volume(*(x[:2] for x in nodes)).strides)[::-1]
    shape, along = np.array(volume.mesh.shape)[order], nodes[order[0]]
    for start in range(0, along.size, thickness := max(_VOXELS_AT_ONCE // shape[1:].prod(), 1)):
        nodes[order[0]] = along[start : start + thickness]
        values = volume(*nodes).transpose(order).ravel()
        firsts = np.append(0, np.flatnonzero(values[1:] != values[:-1]) + 1)
        distinct, slots = np.unique(values[firsts], return_inverse=True)
        lengths = np.diff(firsts, append=values.size)
        slabs.append((distinct, slots.astype(np.int32), lengths.astype(np.int32)))
    found = _whole_numbers(np.unique(np.concatenate([distinct for distinct, *_ in slabs])))
    numbers = np.empty(shape, np.min_scalar_type(found.size - 1))
    for start, (distinct, slots, lengths) in zip(itertools.count(0, thickness), slabs):
        own = np.searchsorted(found + 0.5, distinct).astype(numbers.dtype)
        numbers[start : start + thickness].ravel()[:] = np.repeat(own[slots], lengths)
    return Labels(volume.mesh, numbers.transpose(np.argsort(order)), found.size), found


class _Lookup:
    """A `LazyArray` of one tissue property: the value of each voxel's label."""

    def __init__(self, labels: Labels, values: np.ndarray) -> None:
        self._numbers, self._values, self.shape = labels.numbers, values, labels.numbers.shape

    def __getitem__(self, box: Box) -> np.ndarray:
        return self._values.take(self._numbers[box])


class _TissueModel(Model):
    """One property of the tissues. `problem.medium` looks for its `labels` and `by_label`."""

    def __init__(self, labels: Labels, by_label: np.ndarray, quantity: str) -> None:
        axes = list(range(labels.mesh.dim))
        super().__init__("the labels", _Lookup(labels, by_label), axes, labels.mesh, 1.0)
        self._quantity, self.labels, self.by_label = QUANTITIES[quantity], labels, by_label

    def _interpolated(self, places: Sequence[np.ndarray]) -> np.ndarray:
        """It reads only the nodes beside the places, which may lie far apart."""
        nodes = [np.union1d(np.floor(x), np.ceil(x)).astype(int) for x in places]
        if all(x.size > np.ptp(x) for x in nodes):
            return super()._interpolated(places)
        values = self.by_label.take(self.labels.numbers[np.ix_(*nodes)])
        return interpolate_linearly(values.__getitem__, fractional_indices(nodes, places))

    def speed_range(self, comm: AnyComm = None) -> tuple[float, float]:
        return float(self.by_label.min()), float(self.by_label.max())


class LabelledModel:
    """A segmented volume with its tissues, from `read_labels`. Printing it tells how it was read.

    Attributes:
        mesh: The nodes of the labels.
        length_unit: The symbol of the mesh's unit, or None if nothing states it.
        layout: Private. How the file's array lies on the mesh.
    """

    _cropping = ""  # for the report

    def __init__(self, labels: OpenedModel, tissues: Tissues, power: float | None) -> None:
        self.mesh, self.length_unit, self.layout = labels.mesh, labels.length_unit, labels.layout
        power = None if power is None else checks.positive("attenuation_power", power)
        given, self._power = read_tissues(tissues, power)
        self._reading, (self._numbers, found) = str(labels), _numbered(labels)
        self._labels = found.astype(int).tolist()
        if isinstance(given, list):
            counts_from_zero = found[0] >= 0 and found[-1] < len(given)
            in_order = not counts_from_zero and found.size == len(given)
            given = dict(zip(self._labels, given, strict=True) if in_order else enumerate(given))
        if missing := [str(label) for label in self._labels if label not in given]:
            raise InputError(
                f"There is no tissue for the label {', '.join(missing[:8])}. Give one for each "
                "label in the volume, as in 0=water,1=cortical."
            )
        self._tissues: list[Tissue] = [given[label] for label in self._labels]

    def _field(self, quantity: str, factor: float = 1.0) -> Any:
        values = np.array([getattr(one, quantity) for one in self._tissues], float)
        return _TissueModel(self._numbers, values * factor, quantity)

    @property
    def _is_lossy(self) -> bool:
        return any(one.attenuation for one in self._tissues)

    def speed_range(self) -> tuple[float, float]:
        """The least and the greatest speed, in m/s."""
        return min(x.speed for x in self._tissues), max(x.speed for x in self._tissues)

    def medium(self, time_unit: str = "s") -> dict[str, Any]:
        """Return `Problem`'s arguments speed, density, units and tissues, and any attenuation's.

        Args:
            time_unit: The problem's unit of time, to which the speeds are converted.
        """
        units = Units.named(self.length_unit, time_unit)
        speed = self._field("speed", SECONDS[units.time] / METRES[units.length])
        found = {"speed": speed, "density": self._field("density")}
        losses = {"attenuation": self._field("attenuation"), "attenuation_power": self._power}
        tissues = TissueMap(self.mesh, self._numbers.numbers, tuple(self._tissues))
        more = {"units": (units.length, units.time), "tissues": tissues}
        return found | more | (losses if self._is_lossy else {})

    def cropped(self, low: ArrayLike, high: ArrayLike) -> LabelledModel:
        """Return the voxels that cover a box. Where the box reaches past the scan, they are water.

        Args:
            low, high: The box's least and greatest corner, in the mesh's unit of length.

        Raises:
            InputError: The box misses the scan, or would not fit in memory.
        """
        mesh = self.mesh
        ends = np.array([checks.point("The box's corner", x, mesh.dim) for x in (low, high)])
        places = (np.sort(ends, axis=0) - mesh.origin) / mesh.spacing
        first, last = np.floor(places[0] + 1e-6), np.ceil(places[1] - 1e-6)
        if not mesh.is_uniform:
            raise InputError("Only a scan with even voxels can be cropped or padded. Resample it.")
        if (last < 0).any() or (first > mesh.cells).any():
            corners = " to ".join(map(checks.format_point, box_corners(mesh).round(6)))
            raise InputError(
                f"The box from {' to '.join(map(checks.format_point, ends.round(6)))} misses the "
                f"scan, which runs from {corners}. Check the positions and their unit."
            )
        if 8 * np.prod(last - first + 1) > available_memory():
            raise InputError("The cropped or padded scan would not fit in memory. Check the unit.")
        own = Mesh((last - first) * mesh.spacing, last - first, mesh.origin + first * mesh.spacing)
        own.voxels = mesh.voxels
        box = tuple(slice(max(int(a), 0), int(b) + 1) for a, b in zip(first, last, strict=True))
        pads = np.column_stack([-first, last - mesh.cells]).clip(0).astype(int)

        def cut(values: np.ndarray, water: float) -> np.ndarray:
            return np.ascontiguousarray(np.pad(values[box], pads, constant_values=water))

        found = copy.copy(self)
        vars(found).update(mesh=own, **self._cut(own, cut, bool(pads.any())))
        return found

    def _cut(self, mesh: Mesh, cut: Cut, is_padded: bool) -> dict[str, Any]:
        """The attributes that cropping changes."""
        water = named_tissue("water")
        tissues = [*self._tissues, *[water] * (is_padded and water not in self._tissues)]
        numbers = self._numbers.numbers.astype(np.min_scalar_type(len(tissues) - 1), copy=False)
        numbers = cut(numbers, tissues.index(water) if is_padded else 0)
        words = f"; cut to {mesh_words(mesh, self.length_unit or '')}"
        return {
            "_tissues": tissues,
            "_numbers": Labels(mesh, numbers, len(tissues)),
            "_cropping": words + ", with water past the scan" * is_padded,
        }

    def padded(self, width: float) -> LabelledModel:
        """Return the scan with this much water on every side, in the mesh's unit of length."""
        low, high = box_corners(self.mesh)
        return self.cropped(low - checks.positive("The padding", width), high + width)

    def around(
        self, elements: Sequence[Any], targets: ArrayLike = (), *, margin: float
    ) -> LabelledModel:
        """Return the scan `cropped` to a beam, and so with water wherever the transducer needs it.

        Args:
            elements: The sources, or an `Array`, and any receiving shapes.
            targets: A point or several, as [point, axis]. The elements' own focus is added.
            margin: The room around all of these, in the mesh's unit of length. It should hold the
                focus's length.
        """
        elements, dim = checks.as_tuple(elements), self.mesh.dim
        aims = [*np.reshape(targets, (-1, dim)), *natural_foci(elements)]
        if not aims:
            raise InputError(
                "To crop around a beam, we must know where it goes. Give it a focus or a target."
            )
        points = np.vstack([*(one.outline for one in elements), *aims])
        room = checks.positive("The margin", margin)
        return self.cropped(points.min(axis=0) - room, points.max(axis=0) + room)

    def __str__(self) -> str:
        pairs = list(zip(self._labels, self._tissues, strict=False))
        listed = ", ".join(f"{label} is {tissue.name}" for label, tissue in pairs[:12])
        power = f"; the attenuation's power is {self._power:g}" * (self._power != 1)
        return f"{self._reading}; {listed}{', …' * (len(pairs) > 12)}{power}{self._cropping}"


def read_labels(
    path: str | Path, tissues: Tissues, *, attenuation_power: float | None = None, **layout: Any
) -> LabelledModel:
    """Open a segmented volume, or a mask, as a medium: `Problem(x.mesh, **x.medium("us"))`.

    Each node has its label's tissue, and the medium is linear between the nodes. So an interface
    lies halfway between two labels.

    Args:
        path: A file of whole numbers, in any format of `read_model`, such as NIfTI.
        tissues: The path of a table with the columns label, speed, density and attenuation; or a
            dict by label; or a list, for the labels 0, 1, … or for those in the volume in rising
            order. A tissue is (speed in m/s, density in kg/m³, attenuation in dB/(cm·MHzʸ)), or one
            of the ITRUSST benchmarks' "water", "skin", "brain", "cortical" and "trabecular". Those
            have thermal properties too, which a table gives as conductivity, specific heat and
            perfusion.
        attenuation_power: The y of the attenuation. By default it is the table's, from a column
            such as `alpha_power` or a unit such as dB/cm/MHz^1.1, or else 1.
        **layout: Arguments of `read_model`, such as `spacing`, `key` and `length_unit`.

    Returns:
        The LabelledModel, with its `mesh` and its `medium`.

    Raises:
        InputError: The file cannot be read, or a label has no tissue.
    """
    return LabelledModel(read_model(path, quantity="label", **layout), tissues, attenuation_power)
