"""From the command's options to sources, transducers and receivers."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ...errors import InputError, warn
from ...io.text.geometry import Geometry, array_of, read_geometry, require_one_shot
from ...io.text.series import wavelet_and_reading
from ...io.text.table import RECEIVER, SOURCE
from ...parallel.runtime import MPI, on_first_rank
from ...problem import checks
from ...problem.arrays import Array, delays_for, natural_foci
from ...problem.elements import Shape
from ...problem.mesh import Mesh
from ...problem.receivers import Receiver, joined, sensors_of, with_sensors
from ...problem.shapes import Bowl, Disc, Rectangle, Ring
from ...problem.sources import PointSource, Source, Transducer
from ...problem.wavelets import Harmonic, Ricker, Sweep, ToneBurst, Wavelet
from ...settings.table import Settings
from ...units import Units

# By option: the class, how many sizes it takes, and its form.
SHAPES: dict[str, tuple[Callable[..., Shape], tuple[int, ...], str]] = {
    "bowl": (Bowl, (1, 2), "APEX:FOCUS:DIAMETER"),
    "disc": (Disc, (1,), "CENTER:NORMAL:DIAMETER"),
    "ring": (Ring, (2,), "CENTER:NORMAL:OUTER,INNER"),
    "rectangle": (Rectangle, (1, 2), "CENTER:NORMAL:WIDTH,LENGTH"),
}
ARRAYS: dict[str, tuple[Callable[..., Array], tuple[int, ...], str]] = {
    "linear_array": (Array.linear, (2, 3), "CENTER:NORMAL:PITCH,WIDTH,LENGTH:COUNT"),
    "ring_array": (Array.ring, (2, 3), "CENTER:NORMAL:DIAMETER,WIDTH,LENGTH:COUNT"),
    "annular_array": (Array.annular, (1, 2), "APEX:FOCUS:DIAMETER:COUNT"),
    "spherical_array": (Array.spherical, (2,), "APEX:FOCUS:DIAMETER,ELEMENT:COUNT"),
}
OF_TABLED_ARRAY = ("element", "place", "aim", "roll")
# By -wave_signal: the class, the options that it needs, and those that it may have.
_SIGNALS: dict[str, tuple[Callable[..., Wavelet], tuple[str, ...], tuple[str, ...]]] = {
    "ricker": (Ricker, (), ("delay",)),
    "harmonic": (Harmonic, (), ("phase", "ramp")),
    "burst": (ToneBurst, ("cycles",), ("envelope",)),
    "sweep": (Sweep, ("last_frequency", "duration"), ()),
}
SIGNAL_OPTIONS = ("signal", *(x for _, needed, more in _SIGNALS.values() for x in needed + more))
MOST_POINTS = 10**6
_OF_SOURCES = (
    "frequency", "wavelet", "source_delays", "source_amplitudes", "focus", "amplitude",
    "source_direction", *SIGNAL_OPTIONS,
)  # fmt: skip


def _groups(
    settings: Settings, name: str, form: str, layouts: list[list[int]]
) -> Iterator[tuple[Any, ...]]:
    """Each shape or array of an option. The lengths of its parts must be one of the `layouts`."""
    parts, size, dim = getattr(settings, name) or (), len(layouts[0]), layouts[0][0]
    for one in (parts[start : start + size] for start in range(0, len(parts), size)):
        if list(map(len, one)) not in layouts:
            raise InputError(
                f"-wave_{name} takes {form}, with {dim} coordinates in each of the first two."
            )
        yield one


def shapes_of_options(settings: Settings, dim: int) -> np.ndarray:
    """The positions of -wave_bowl, -wave_disc and the like, with their shapes attached."""
    shapes = []
    for name, (make, counts, form) in SHAPES.items():
        for one in _groups(settings, name, form, [[dim, dim, n] for n in counts]):
            shapes.append(make(one[0], one[1], *one[2]))
    for name, (make_array, counts, form) in ARRAYS.items():
        for one in _groups(settings, name, form, [[dim, dim, n, 1] for n in counts]):
            shapes += make_array(one[0], one[1], checks.count("COUNT", one[3][0], 1), *one[2])
    return with_sensors(np.reshape([one.position for one in shapes], (-1, dim)), shapes)


def named_wavelet(settings: Settings) -> Wavelet:
    """The wavelet of -wave_frequency. Without -wave_signal, the other options imply its kind."""
    implied = [kind for kind, one in _SIGNALS.items() if any(map(settings.has, one[1] + one[2]))]
    kind = settings.signal or ("harmonic" if settings.steady else ["ricker", *implied][-1])
    if kind != "ricker":
        settings.refuse(["delay"], f"with -wave_signal {kind}, which -wave_source_delays delays")
    make, needed, optional = _SIGNALS[kind]
    others = [name for name in SIGNAL_OPTIONS[1:] if name not in needed + optional]
    settings.refuse(others, f"with -wave_signal {kind}")
    if missing := next((name for name in needed if not settings.has(name)), None):
        raise InputError(f"-wave_signal {kind} needs -wave_{missing}. See cwave -help.")
    given = [getattr(settings, name) for name in ("frequency", *needed)]
    more = {name: getattr(settings, name) for name in optional if settings.has(name)}
    return make(*given, **more)


class PointReader:
    """Reads the sources and receivers. `readings` says how each of their files was read."""

    end_time: float | None = None  # if the files imply one
    is_of_survey = False

    def __init__(self, settings: Settings, dim: int, units: Units | None, comm: MPI.Comm) -> None:
        self._settings, self._dim, self._units, self._comm = settings, dim, units, comm
        self.readings: dict[str, str] = {}
        self._sources = self._as_array(self._table(settings.sources, SOURCE))
        self._receivers = self._table(settings.receivers, RECEIVER)
        tables = [table for table in (self._sources, self._receivers) if table]
        if settings.shot is not None and all(table.shots is None for table in tables):
            raise InputError("-wave_shot needs a table of sources or receivers with shots in it.")

    def _table(self, path: str | None, owner: str) -> Geometry | None:
        if path is None:
            return None
        shot, datum = self._settings.shot, self._settings.topography_datum or 0.0
        given = path, self._dim, self._units, owner, shot, datum
        is_makers = owner == SOURCE and self._settings.element is not None
        geometry = on_first_rank(self._comm, lambda: read_geometry(*given, is_makers))
        if geometry.phases.any():
            delays = geometry.delays + delays_for(geometry.phases, self.wavelet())
            geometry = dataclasses.replace(geometry, delays=delays)
        _check_count(len(geometry.positions))
        self.readings[f"{owner}s"] = geometry.reading
        return geometry

    def _as_array(self, table: Geometry | None) -> Geometry | None:
        """The table of sources with the shape of -wave_element, and where -wave_place puts it."""
        settings = self._settings
        if table is None:
            settings.refuse(OF_TABLED_ARRAY, "without the table of -wave_sources")
        if settings.place is None:
            settings.refuse(["aim", "roll"], "without -wave_place")
        if table is None or not (settings.element or settings.place):
            return table
        array = array_of(table, settings.element)
        if settings.place:
            if not (aim := settings.aim or settings.focus):
                raise InputError("-wave_place needs a point to face: -wave_aim or -wave_focus.")
            array = array.placed(settings.place, aim, settings.roll or 0.0)
        foci = (checks.format_point(x.round(6) + 0) for x in natural_foci(array))
        self.readings["array"] = ", ".join(
            [repr(array), *(f"with its own focus at {x}" for x in foci)]
        )
        positions = np.array([one.position for one in array])
        return dataclasses.replace(table, positions=with_sensors(positions, array))

    def _lines(self, name: str, before: int) -> list[np.ndarray]:
        parts, lines = getattr(self._settings, name) or (), []
        for start in range(0, len(parts), 3):
            line = parts[start : start + 3]
            has_form = list(map(len, line)) == [self._dim, self._dim, 1]
            if not has_form or line[2][0] < 2 or line[2][0] % 1:
                raise InputError(
                    f"-wave_{name} takes FIRST:LAST:COUNT, with {self._dim} coordinates in each "
                    "position and a count of 2 or more, as in 100,40:900,40:81."
                )
            _check_count(before := before + line[2][0])
            lines.append(np.linspace(line[0], line[1], int(line[2][0])))
        return lines

    def receivers(self) -> np.ndarray:
        """The positions of -wave_receivers, and then those of -wave_receiver_line."""
        table, listed = self._receivers, np.empty((0, self._dim))
        if table:
            listed = table.positions
            if table.shots is not None and np.unique(table.shots).size > 1:
                warn(
                    f"{self._settings.receivers} holds the receivers of several shots, and all of "
                    "them record. To take one shot's, give -wave_shot."
                )
        return self._with_geophones(joined([listed, *self._lines("receiver_line", len(listed))]))

    def _direction(self, owner: str, points: np.ndarray) -> tuple[float, ...] | None:
        name = f"{owner}_direction"
        if (direction := getattr(self._settings, name)) and len(sensors_of(points)) == len(points):
            raise InputError(f"-wave_{name} needs a {owner} at a plain point. Drop it.")
        return direction

    def _with_geophones(self, receivers: np.ndarray) -> np.ndarray:
        """Turn plain receivers into geophones, if -wave_receiver_direction is given."""
        if not (direction := self._direction(RECEIVER, receivers)):
            return receivers
        own = sensors_of(receivers)
        return with_sensors(
            receivers, [own.get(n) or Receiver(x, direction) for n, x in enumerate(receivers)]
        )

    def _sources_at(
        self, points: np.ndarray, wavelet: Wavelet, delays: ArrayLike, amplitudes: ArrayLike
    ) -> list[Source]:
        """Make the source at each point: a transducer, a force or a plain point source."""
        direction, own, found = self._direction(SOURCE, points), sensors_of(points), list[Source]()
        factors = np.multiply(amplitudes, self._settings.amplitude)
        for number, (x, *firing) in enumerate(zip(points, np.ravel(delays), factors, strict=True)):
            if isinstance(one := own.get(number), Shape):
                found.append(Transducer(one, wavelet, *firing))
            else:
                force = one.direction if one else direction
                found.append(PointSource(x, wavelet, firing[0], firing[1], force))
        return found

    def sources(self) -> list[Source]:
        """The sources of -wave_source, -wave_sources, -wave_source_line and the shapes."""
        settings, table = self._settings, self._sources
        single = settings.source or ()
        for number, x in enumerate(single, 1):
            if len(x) != self._dim:
                raise InputError(
                    f"Source {number} is at {checks.format_point(x)}, but the mesh is "
                    f"{self._dim}D. Give each position as one coordinate for each axis."
                )
        spreads = [np.reshape(single, (-1, self._dim))]
        if table:
            require_one_shot(table, str(settings.sources))
            spreads.append(table.positions)
        spreads += self._lines("source_line", sum(map(len, spreads)))
        points = joined([*spreads, shapes_of_options(settings, self._dim)])
        if not len(points) and (given := next(filter(settings.has, _OF_SOURCES), None)):
            raise InputError(f"-wave_{given} needs a position to fire at: -wave_source.")
        if not len(points):
            return []
        wavelet = self.wavelet()
        delays = np.array(self._for_each("source_delays", 0.0, len(points)))
        amplitudes = np.array(self._for_each("source_amplitudes", 1.0, len(points)))
        if table:
            rows = slice(len(single), len(single) + len(table.positions))
            delays[rows] += table.delays
            amplitudes[rows] *= table.amplitudes
        return self._sources_at(points, wavelet, delays, amplitudes)

    def sources_within(self, mesh: Mesh) -> list[Source] | None:
        """The sources that replace `sources()` in the case's problem, or None."""
        return None

    def _for_each(self, name: str, default: float, count: int) -> tuple[float, ...]:
        values = getattr(self._settings, name) or (default,)
        if len(values) not in (1, count):
            raise InputError(
                f"-wave_{name} has {len(values)} values, for {count} sources. Give one for each, "
                "or one for all."
            )
        return values * (count // len(values))

    def wavelet(self) -> Wavelet:
        settings = self._settings
        if (settings.frequency is None) == (settings.wavelet is None):
            raise InputError(
                "Give the sources one wavelet: -wave_frequency for a Ricker, or -wave_wavelet."
            )
        if settings.frequency is not None:
            return named_wavelet(settings)
        settings.refuse(SIGNAL_OPTIONS, "beside -wave_wavelet")
        given = str(settings.wavelet), settings.wavelet_interval, self._units or Units()
        wavelet, self.readings["wavelet"] = on_first_rank(
            self._comm, lambda: wavelet_and_reading(*given)
        )
        return wavelet


def _check_count(count: float) -> None:
    if count > MOST_POINTS:
        raise InputError(
            f"{count:,.0f} positions are past the limit of {MOST_POINTS:,}. Use fewer."
        )
