"""The one table of units, for options, headers, pictures and output.

A units library would take longer to start than a small shot takes to run.
"""

import re
from dataclasses import dataclass
from typing import NamedTuple

from .errors import InputError, suggestion

LENGTH, TIME, FREQUENCY, SPEED = "length", "time", "frequency", "speed"
METRES = {
    "km": 1e3, "m": 1.0, "cm": 1e-2, "mm": 1e-3, "µm": 1e-6, "nm": 1e-9,
    "mi": 1609.344, "kft": 304.8, "yd": 0.9144, "ft": 0.3048, "ftUS": 1200 / 3937, "in": 0.0254,
}  # fmt: skip
SECONDS = {"s": 1.0, "ms": 1e-3, "µs": 1e-6, "ns": 1e-9}
_RECIPROCALS = {"s": "Hz", "ms": "kHz", "µs": "MHz", "ns": "GHz"}
_PREFIXES = {"kilo": "k", "centi": "c", "milli": "m", "micro": "µ", "nano": "n", "mega": "m"}
_PREFIXES |= {"giga": "g", "u": "µ", "μ": "µ"}
_WORDS = {
    "met(er|re)s?$": "m", "sec(ond)?s?$": "s", "hertz$": "hz", "f(ee|oo)t$": "ft",
    "^inch(es)?$": "in", "^miles?$": "mi", "^yards?$": "yd", "^µns?$": "µm",
    "^us[ _-]?(survey)?[ _-]?ft$": "ftus", "^mps$": "m/s", "^kmps$": "km/s", "^fps$": "ft/s",
}  # fmt: skip


class Unit(NamedTuple):
    symbol: str
    kind: str
    size: float  # in metres and seconds


_UNITS = {
    unit.symbol.lower(): unit
    for unit in (
        *(Unit(symbol, LENGTH, size) for symbol, size in METRES.items()),
        *(Unit(symbol, TIME, size) for symbol, size in SECONDS.items()),
        *(Unit(_RECIPROCALS[time], FREQUENCY, 1 / size) for time, size in SECONDS.items()),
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


def split_name(name: str) -> tuple[str, str | None]:
    """A name such as `dx_ft` or `Depth (km)` as the bare name and the unit, if it ends in one."""
    found = re.fullmatch(r"(.*[^\W_])[ _/(\[]+([^\W_]+)[)\]]?", name[:200])
    # A last s marks a source more often than seconds. Degrees are returned to be refused.
    is_unit = found and found[2] != "s" and (find_unit(found[2]) or found[2].startswith("deg"))
    return (found[1], found[2]) if found and is_unit else (name, None)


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
