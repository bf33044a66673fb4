"""The units of a run's numbers: from the options, from the model, or else from what is sensible."""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from ...discretization.resolution import is_absurd
from ...errors import InputError, warn
from ...problem.mesh import Mesh
from ...settings.table import OPTIONS, Settings
from ...settings.values import POINTS
from ...units import (
    FREQUENCY,
    LENGTH,
    METRES,
    SECONDS,
    SPEED,
    Measure,
    Unit,
    Units,
    converted,
    find_unit,
)

_SLOWEST_IN_METRES, _FASTEST_IN_METRES = 20.0, 2e4  # per second, of sound
_SMALL = 0.1  # in metres: a length unit under this is ultrasound's


def _measures(value: object) -> Iterator[Measure]:
    if isinstance(value, Measure):
        yield value
    for part in value if isinstance(value, tuple) else ():
        yield from _measures(part)


def _warn_of_bare_positions(name: str, value: Any, units: Units) -> None:
    """Warn of 1,1:2,2cm, whose unit seems to hold for both positions but does not."""
    groups: Any = value if OPTIONS[name].kind.placeholder == POINTS.placeholder else ()
    with_unit = [k for k, group in enumerate(groups) if list(_measures(group))]
    if len(with_unit) == 1 and with_unit[0] and any(groups[0]):
        unit = next(_measures(groups)).unit
        if units.factor(unit) != 1:
            warn(
                f"In -wave_{name}, {unit.symbol} holds only for the numbers after the colon before "
                f"it, and the others are in {units.length}. Give each position its unit."
            )


def in_units(settings: Settings, units: Units | None) -> Settings:
    """The settings with each number that came with a unit converted to a plain one."""
    given = {name: getattr(settings, name) for name in OPTIONS}
    given = {name: value for name, value in given.items() if list(_measures(value))}
    if not given:
        return settings
    if units is None:
        raise InputError(f"This problem has no units. Give -wave_{next(iter(given))} without any.")
    for name, value in given.items():
        _warn_of_bare_positions(name, value, units)
    return dataclasses.replace(settings, **{n: converted(v, units) for n, v in given.items()})


def stated_length_unit(settings: Settings) -> str | None:
    sizes = _measures((settings.model_spacing, settings.lengths, settings.model_origin))
    return settings.length_unit or next((size.unit.symbol for size in sizes), None)


@dataclass(frozen=True)
class Scale:
    """A medium's size and its range of speeds, before the run's units are chosen.

    With a `speed_unit`, the speeds are per second. Without one, they are as they were given.
    """

    size: float
    speeds: tuple[float, float]
    length_unit: str | None
    speed_unit: Unit | None


def choose_units(settings: Settings, scale: Scale) -> tuple[Units, str]:
    """The run's units, and a line for the report that says which of them were assumed.

    A guess decides only labels, or a time unit that is a million times likelier than the other.
    """
    length, time, guesses = scale.length_unit, settings.time_unit, []
    if length is None:
        is_slow = scale.speeds[1] < _SLOWEST_IN_METRES
        is_brief = time == "µs" or any(
            one.unit.symbol in ("µs", "MHz")
            for one in _measures((settings.end_time, settings.frequency))
        )
        is_large = is_slow and settings.model and time in (None, "s")
        length = "mm" if is_slow and is_brief else "km" if is_large else "m"
        guesses += ["-wave_length_unit"] * (length != "m")
    if time is None:
        time = _likely_time_unit(settings, scale, length)
        guesses += ["-wave_time_unit"] * (time != "s")
    units = Units(length, time)
    words = f"{length}, {time} and {units.of(FREQUENCY).symbol}"
    return units, words + f" (assumed; or state {' and '.join(guesses)})" * bool(guesses)


def _likely_time_unit(settings: Settings, scale: Scale, length: str) -> str:
    is_small = METRES[length] < _SMALL
    if scale.speed_unit is None:
        speed = scale.speeds[1] * METRES[length] / SECONDS["µs"]
        return "µs" if is_small and _SLOWEST_IN_METRES <= speed < _FASTEST_IN_METRES else "s"
    own = scale.speed_unit.symbol.partition("/")[2]
    brief = "µs" if own == "s" and is_small else own
    crossing, end, frequency = scale.size / scale.speeds[1], settings.end_time, settings.frequency
    if type(end) is float:
        likely = crossing / end
    elif type(frequency) is float:
        likely = crossing / 30 * frequency
    else:
        return brief
    return min(("s", brief), key=lambda time: abs(math.log(SECONDS[time] / likely)))


def check_scales(
    settings: Settings,
    scale: Scale,
    units: Units,
    mesh: Mesh | None,
    slowest: float,
    frequency: float,
) -> None:
    """Refuse an absurd wavelength, and look for the units that would make sense of it."""
    wavelength = slowest / frequency
    cell = max(mesh.spacing) if mesh else scale.size / 500
    if settings.steps or settings.times or not is_absurd(wavelength, cell, scale.size):
        return
    given = scale.speeds[0] if scale.speed_unit is None else None
    speeds: list[str | None]
    if given is None:
        speeds = [None]
    elif given >= _SLOWEST_IN_METRES:
        speeds = ["m/s"]
    else:
        speeds = ["mm/us" if METRES[units.length] < _SMALL else "km/s", "m/ns"]
    stated = scale.length_unit or "m"
    remedy = "Check -wave_length_unit, -wave_speed_unit and -wave_time_unit."
    times = dict.fromkeys([units.time, *([] if settings.time_unit else ["s", "µs"])])
    for length, time, speed in itertools.product([stated, "km", "mm"], times, speeds):
        other, unit = Units(length, time), find_unit(speed) if speed else units.of(SPEED)
        assert unit is not None
        rate = other.factor(units.of(FREQUENCY)) if isinstance(settings.frequency, Measure) else 1
        likely = (given or slowest) * other.factor(unit) / (frequency * rate)
        if 0.5 * cell < likely < scale.size:
            changes = {"length": (length, stated), "time": (time, units.time)}
            changes |= (
                {"speed": (speed, "")} if speed and not (settings.labels or settings.ct) else {}
            )
            options = [f"-wave_{x}_unit {new}" for x, (new, old) in changes.items() if new != old]
            remedy = f"If that is what you mean, add {' '.join(options).replace('µ', 'u')}."
            break
    in_hertz = wavelength / SECONDS[units.time]
    if type(settings.frequency) is float and not is_absurd(in_hertz, cell, scale.size):
        remedy = f"If the frequency is in Hz, say so: -wave_frequency {settings.frequency:g}Hz."
    length, speed_in = units.of(LENGTH).symbol, units.of(SPEED).symbol
    mixed = "m/s with kilometres" if wavelength > scale.size else "km/s with metres"
    such = f", such as {mixed}" * (METRES[length] >= _SMALL)
    raise InputError(
        f"The shortest wavelength would be {wavelength:.3g} {length} (speed {slowest:g} {speed_in} "
        f"at {frequency:g} {units.of(FREQUENCY).symbol}), in a domain of {scale.size:g} {length}. "
        f"That looks like mixed units{such}. {remedy} If nothing is mixed, give -wave_steps."
    )
