"""The one table of units, for options, headers, pictures and output.

A units library would take longer to start than a small shot takes to run.
"""

import re
import unicodedata
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .errors import InputError, suggestion, warn

LENGTH, TIME, FREQUENCY, SPEED = "length", "time", "frequency", "speed"
PRESSURE, DENSITY = "pressure", "density"
METRES = {
    "km": 1e3, "m": 1.0, "cm": 1e-2, "mm": 1e-3, "µm": 1e-6, "nm": 1e-9,
    "mi": 1609.344, "kft": 304.8, "yd": 0.9144, "ft": 0.3048, "ftUS": 1200 / 3937, "in": 0.0254,
}  # fmt: skip
SECONDS = {"s": 1.0, "ms": 1e-3, "µs": 1e-6, "ns": 1e-9}
_RECIPROCALS = {"s": "Hz", "ms": "kHz", "µs": "MHz", "ns": "GHz"}
_PASCALS = {"µPa": 1e-6, "Pa": 1.0, "hPa": 1e2, "kPa": 1e3, "MPa": 1e6, "GPa": 1e9}
_DENSITIES = {"kg/m³": 1.0, "g/cm³": 1e3, "g/cc": 1e3, "g/mL": 1e3}
_PREFIXES = {"kilo": "k", "centi": "c", "milli": "m", "micro": "µ", "nano": "n", "mega": "m"}
_PREFIXES |= {"giga": "g", "u": "µ", "μ": "µ"}
_WORDS = {
    "^(k|kilo|centi|milli|micro|nano|mega|giga|m(?= pa))[ -]": r"\1",
    "met(er|re)s?$": "m", "sec(ond)?s?$": "s", "hertz$": "hz", "f(ee|oo)t$": "ft",
    "^inch(es)?$": "in", "^miles?$": "mi", "^yards?$": "yd", "^µns?$": "µm",
    "^us[ _-]?(survey)?[ _-]?ft$": "ftus", "^mps$": "m/s", "^kmps$": "km/s", "^fps$": "ft/s",
    "pascals?$": "pa", r"^kg[\W_]*m[\W_]*[3³]$": "kg/m³", r"^g[\W_]*cm[\W_]*[3³]$": "g/cm³",
    r"^g[\W_]?(cc|ml)$": r"g/\1",
}  # fmt: skip


class Unit(NamedTuple):
    symbol: str
    kind: str
    size: float  # in SI units


_UNITS = {
    unit.symbol.lower(): unit
    for unit in (
        *(Unit(symbol, LENGTH, size) for symbol, size in METRES.items()),
        *(Unit(symbol, TIME, size) for symbol, size in SECONDS.items()),
        *(Unit(_RECIPROCALS[time], FREQUENCY, 1 / size) for time, size in SECONDS.items()),
        *(Unit(symbol, PRESSURE, size) for symbol, size in _PASCALS.items()),
        *(Unit(symbol, DENSITY, size) for symbol, size in _DENSITIES.items()),
        *(
            Unit(f"{length}/{time}", SPEED, METRES[length] / SECONDS[time])
            for length in METRES
            for time in SECONDS
        ),
    )
}


def _symbol(word: str) -> str:
    for pattern, symbol in _WORDS.items():
        word = re.sub(pattern, symbol, word)
    for prefix, symbol in _PREFIXES.items():
        if word.startswith(prefix) and word != "ftus":
            return re.sub("^µns?$", "µm", symbol + word.removeprefix(prefix))
    return word


def find_unit(text: str) -> Unit | None:
    """The unit in any usual spelling: `msec`, `Feet`, `mm/us`, `m s-1`, `metres per second`."""
    # In small letters, mPa would be taken for MPa.
    if re.sub("[ -]", "", text) in ("mPa", "millipascal", "millipascals"):
        return Unit("mPa", PRESSURE, 1e-3)
    text = text.strip().lower().removesuffix(".")
    if len(text) > 40:
        return None
    if whole := _UNITS.get(_symbol(text)):
        return whole
    quotient = re.fullmatch(r"(\w+?)(?:\s*/\s*|[ _]per[ _]|_)(\w+)", text) or re.fullmatch(
        r"(\w+)[ .*·](\w+?)(?:(?:\^|\*\*)?\{?-1\}?|⁻¹)", text
    )
    return _UNITS.get("/".join(map(_symbol, quotient.groups()))) if quotient else None


def is_unit_of(kind: str, text: str | None) -> bool:
    return (unit := find_unit(text or "")) is not None and unit.kind == kind


def require_unit(text: str, kind: str, where: str) -> Unit:
    unit = find_unit(text) if isinstance(text, str) else None
    if unit is None or unit.kind != kind:
        known = [one.symbol for one in _UNITS.values() if one.kind == kind]
        hint = "" if unit else suggestion(str(text), known)
        listed = "a length over a time, such as m/s or mm/µs" if kind == SPEED else ", ".join(known)
        raise InputError(
            f"{where} is in '{text}', which is no unit of {kind} that we know.{hint} Use {listed}."
        )
    return unit


def in_run_units(
    values: np.ndarray, unit: Unit | None, units: "Units | None", where: str
) -> np.ndarray:
    """Convert a file's numbers to the run's units. They stay as they are if either has none."""
    if unit and not units:
        warn(f"This problem has no units, so the {unit.symbol} of {where} has no effect.")
    return values * units.factor(unit) if unit and units else values


def power_in(unit: str, where: str) -> float | None:
    """Check that a unit is dB/(cm·MHzʸ), and return the y if it has a number other than 1."""
    text = unicodedata.normalize("NFKC", unit).lower()
    found = re.search(r"mhz[\s^*{(−-]*(\d+(?:[.,·]\d+)?)", text)
    other_numbers = set(re.findall(r"\d+", text.replace(found[0], "") if found else text))
    if other_numbers - {"1"} or not all(word in text for word in ("db", "cm", "mhz")):
        raise InputError(f"{where} is in {unit}. Convert it to dB/cm/MHz^y, with y as the power.")
    power = float(re.sub("[,·]", ".", found[1])) if found else 1
    return None if power == 1 else power


def chosen_power(given: float | None, stated: float | None, where: str) -> float | None:
    """The attenuation's power: the user's, or else the one that a file states."""
    if given is not None and stated not in (None, given):
        warn(f"{where} states the power {stated:g}. We take -wave_attenuation_power {given:g}.")
    return stated if given is None else given


class Measure(float):
    """A number that came with its unit."""

    unit: Unit

    @classmethod
    def of(cls, value: float, unit: Unit) -> "Measure":
        measure = cls(value)
        measure.unit = unit
        return measure


def ratio(given: Unit, wanted: Unit) -> float:
    """The factor from one unit to another, rounded so that 1000 mm are exactly 1 m."""
    return float(f"{given.size / wanted.size:.15g}")


@dataclass(frozen=True)
class Units:
    """A run's units of length and time. Its frequencies and speeds follow from them."""

    length: str = "m"
    time: str = "s"

    @classmethod
    def named(cls, length: str | None, time: str | None = None) -> "Units":
        return cls(
            require_unit(length or "m", LENGTH, "The length unit").symbol,
            require_unit(time or "s", TIME, "The time unit").symbol,
        )

    def of(self, kind: str) -> Unit:
        symbols = {LENGTH: self.length, TIME: self.time, FREQUENCY: _RECIPROCALS[self.time]}
        return _UNITS[symbols.get(kind, f"{self.length}/{self.time}").lower()]

    def factor(self, unit: Unit) -> float:
        """The factor that converts a number in `unit` to these units."""
        return ratio(unit, self.of(unit.kind))


def converted(value: Any, units: Units) -> Any:
    """An option's value, with each `Measure` in it turned into a plain number in these units."""
    if isinstance(value, tuple):
        return tuple(converted(part, units) for part in value)
    return value * units.factor(value.unit) if isinstance(value, Measure) else value


class Dimensionless(tuple[str, str]):
    """The `units` of a problem that has none. It counts as in m and s, and no label says so."""


NO_UNITS = Dimensionless(("m", "s"))


def unit_labels(units: tuple[str, str]) -> dict[str, str]:
    """A problem's unit of each of LENGTH, TIME, FREQUENCY and SPEED; "" if it has no units."""
    own, has_units = Units(*units), not isinstance(units, Dimensionless)
    return {kind: own.of(kind).symbol * has_units for kind in (LENGTH, TIME, FREQUENCY, SPEED)}
