"""The tissues of a segmented volume: by name, as a list, or from a table."""

from __future__ import annotations

import os
import re
import unicodedata
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...errors import InputError, one_of
from ...problem import checks
from ...units import SPEED, Units
from .columns import Column, bare_words
from .table import Table


class Tissue(NamedTuple):
    name: str
    speed: float  # m/s
    density: float  # kg/m³
    attenuation: float = 0.0  # dB/(cm·MHzʸ)


Tissues = str | Path | Sequence[object] | Mapping[int, object]
# From Aubry et al., "Benchmark problems for transcranial ultrasound simulation" (2022): m/s, kg/m³,
# and dB/cm at 0.5 MHz.
_ITRUSST = {
    "water": (1500, 1000, 0), "skin": (1610, 1090, 0.2), "brain": (1560, 1040, 0.3),
    "cortical": (2800, 1850, 4), "trabecular": (2300, 1700, 8),
}  # fmt: skip
_TITLES = {
    "label": "label labels id index value", "name": "name tissue material medium",
    "speed": "speed velocity c c0 sos vp", "density": "density rho rho0",
    "attenuation": "attenuation alpha alpha0 absorption",
}  # fmt: skip
_LEAST_SPEED = 20  # m/s


def _tissue(given: object, power: float, name: str = "") -> Tissue:
    """From a name, from "speed/density/attenuation", or from those numbers."""
    if isinstance(given, str) and "/" not in given:
        word = given.strip().lower().removesuffix("bone").strip(" _")
        speed, density, loss = _ITRUSST[one_of("A built-in tissue", word, _ITRUSST)]
        return Tissue(word, speed, density, loss / 0.5**power)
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
    return Tissue(name or "/".join(f"{x:g}" for x in values), *values)


def _by_label(pairs: Sequence[tuple[object, Tissue]]) -> dict[int, Tissue]:
    found: dict[int, Tissue] = {}
    for label, tissue in pairs:
        if (number := checks.finite("A tissue's label", label)) % 1:
            raise InputError(f"A tissue has the label {number:g}. Give it a whole number.")
        if number in found:
            raise InputError(f"Two tissues have the label {number:g}. Drop one.")
        found[int(number)] = tissue
    return found


def read_tissues(given: Tissues, power: float) -> dict[int, Tissue] | list[Tissue]:
    """By label or, if none are given, in their order."""
    if isinstance(given, Path) or (isinstance(given, str) and _is_file(given)):
        return _from_table(Table(given, "table of tissues"), power)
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


def _from_table(table: Table, power: float) -> dict[int, Tissue]:
    columns: dict[str, Column] = {}
    for role, words in reversed(_TITLES.items()):
        titled = [x for x in table.columns if set(bare_words(x.title)) & set(words.split())]
        free = [x for x in titled if x not in columns.values()]
        if role == "name":  # "tissue label" is a label
            free = [x for x in free if len(bare_words(x.title)) == 1 or "name" in x.title.lower()]
        if len(free) > 1:
            raise InputError(
                f"{free[0]} and {free[1]} of {table.name} are both a {role}. Drop one."
            )
        columns |= {role: free[0]} if free else {}
    if "label" not in columns or not (
        {"speed", "density"} <= {*columns} or {*columns} == {"label", "name"}
    ):
        raise InputError(
            f"{table.title} needs a header with the columns label, speed, density and perhaps "
            "attenuation; or label and name, for the built-in tissues."
        )
    labels = table.numbers([columns["label"].place])[:, 0]
    names = table.texts(columns["name"]) if "name" in columns else [""] * len(table)
    if "speed" in columns:
        speeds, unit = table.measured(columns["speed"], SPEED)
        values = [speeds * (Units().factor(unit) if unit else 1)]
        values += [_converted(table, columns[x], x) for x in _FACTORS if x in columns]
        tissues = [_tissue(row, power, x) for x, *row in zip(names, *values, strict=True)]
    else:
        tissues = [_tissue(name, power) for name in names]
    table.skip_others([x for x in columns.values() if not x.strange], list(columns.values()))
    return _by_label(list(zip(labels.tolist(), tissues, strict=True)))


# The units that a column may state, in letters and digits alone.
_FACTORS: dict[str, Mapping[str, float]] = {
    "density": {"": 1, "kgm3": 1, "gcm3": 1e3, "gcc": 1e3, "gml": 1e3},
    "attenuation": dict.fromkeys(["", "dbcmmhz", "dbcmmhzy", "dbmhzcm", "dbmhzycm"], 1),
}


def _converted(table: Table, column: Column, role: str) -> np.ndarray:
    spelt = unicodedata.normalize("NFKC", column.unit or "").lower()
    if (unit := re.sub(r"[^a-z2-9]", "", spelt)) not in _FACTORS[role]:
        wanted = "kg/m3" if role == "density" else "dB/cm/MHz"
        raise InputError(f"{column} of {table.name} has a unit that we do not take. Use {wanted}.")
    return table.numbers([column.place])[:, 0] * _FACTORS[role][unit]
