"""Models in SEG-Y, through segyio: a trace for each x, or for each x and y.

The reader of Seismic Unix (SU) and that of shot gathers share its handling of traces.
"""

import contextlib
import dataclasses
import functools
import math
import struct
import warnings
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError, warn
from ...problem.boxes import Box
from ...problem.checks import format_shape
from ..libraries import reading_as
from .stored import FileStart, Format, Request, Stored, StoredAxis, even_nodes

_SAMPLE_BYTES = {1: 4, 2: 4, 3: 2, 4: 4, 5: 4, 6: 8, 7: 3, 8: 1, 9: 8, 10: 4, 11: 2, 12: 8}
_SAMPLE_BYTES |= {15: 3, 16: 1}
_REFUSED = {4: "fixed point with gain", 7: "3-byte integers", 15: "3-byte unsigned integers"}
_ENDIANS = {">": "big", "<": "little"}
# The first bytes of fields in a trace's header.
_SCALAR, _UNITS, _DELAY, _INTERVAL, _INLINE, _CROSSLINE = 71, 89, 109, 117, 189, 193
_POSITIONS = ((181, 185), (81, 85), (73, 77))  # of the midpoint, the group and the source
ANGLES = {2: "seconds of arc", 3: "degrees", 4: "degrees, minutes and seconds"}  # by _UNITS
LENGTH_UNITS = {1: "m", 2: "ft"}  # by the binary header's measurement system
_EQUATORIAL_RADIUS, _ECCENTRICITY_SQUARED = 6378137.0, 6.69437999014e-3  # WGS 84
Opener = Callable[[], contextlib.AbstractContextManager[Any]]


def segy_code(head: bytes) -> tuple[str, int]:
    """The byte order and the sample format's code, which is under 256 and so tells the order."""
    code = head[3224:3226].ljust(2, b"\0")
    order = "<" if code[0] and not code[1] else ">"
    return order, struct.unpack(order + "H", code)[0]


def is_segy(start: FileStart) -> bool:
    _, size, head = start
    order, code = segy_code(head)
    if size < 3840 or code not in _SAMPLE_BYTES:
        return False
    samples, extended = (struct.unpack_from(order + "H", head, at)[0] for at in (3220, 3504))
    trace = 240 + samples * _SAMPLE_BYTES[code]
    has_cards = head[:1] in (b"C", b"\xc3") and head[80:81] == head[:1]
    return samples > 0 and (has_cards or (size - 3600 - 3200 * extended) % trace == 0)


@contextlib.contextmanager
def opened(path: Path, order: str, kind: str) -> Iterator[Any]:
    import segyio

    with reading_as(path, kind):
        with warnings.catch_warnings():
            warnings.simplefilter("error", UserWarning)  # segyio would guess an unknown format
            module = segyio.su if kind == "SU" else segyio
            file = module.open(str(path), endian=_ENDIANS[order], ignore_geometry=True)
        with file:
            yield file


def read_traces(file: Any, numbers: np.ndarray, samples: slice = slice(None)) -> np.ndarray:
    """Some traces of an open file, as [trace, sample]. Consecutive ones are read together."""
    runs = np.split(numbers, np.flatnonzero(np.diff(numbers) != 1) + 1)
    return np.vstack([file.trace.raw[int(r[0]) : int(r[-1]) + 1][:, samples].copy() for r in runs])


def scale_factors(scalars: np.ndarray) -> np.ndarray:
    """What the headers' scalars multiply by: a negative one divides, and 0 stands for 1."""
    sizes = np.abs(scalars.astype(float)).clip(1)
    return np.where(scalars < 0, 1 / sizes, sizes)


class _Traces:
    """The samples of the traces whose numbers an array holds. A box reads only its own."""

    def __init__(self, opener: Opener, numbers: np.ndarray, samples: int) -> None:
        self._opener, self._numbers, self.shape = opener, numbers, (*numbers.shape, samples)

    def __getitem__(self, box: Box) -> np.ndarray:
        numbers = np.asarray(self._numbers[box[:-1]])
        order = np.argsort(numbers, axis=None)
        with self._opener() as file:
            traces = read_traces(file, numbers.ravel()[order], box[-1])
        return traces[np.argsort(order)].reshape(*numbers.shape, -1)


def _grid(path: Path, keys: Iterable[np.ndarray], name: str) -> np.ndarray | None:
    """The traces' numbers by two keys that both vary, or None if those describe a line."""
    first, second = keys
    (rows, row), (columns, column) = (np.unique(x, return_inverse=True) for x in (first, second))
    if min(rows.size, columns.size) < 2 or max(rows.size, columns.size) > first.size / 2:
        return None
    if (
        rows.size * columns.size != first.size
        or np.unique(row * columns.size + column).size < row.size
    ):
        if name:
            raise InputError(
                f"The {first.size:,} traces of {path} do not fill its {rows.size} × {columns.size} "
                f"{name} once each. Fill the gaps, or give -wave_model_shape."
            )
        return None
    numbers = np.empty((rows.size, columns.size), int)
    numbers[row, column] = np.arange(first.size)
    return numbers


def _along(
    points: np.ndarray, rounding: float, name: str, unit: str | None, is_round: bool
) -> StoredAxis:
    """The axis along a line of traces, from their positions as [trace, X or Y]. A step that
    `is_round` is taken as the shortest decimal that the positions' `rounding` allows."""
    spans, count = points[-1] - points[0], len(points)
    if not spans.any():
        return StoredAxis(name)
    if np.abs(points - np.linspace(points[0], points[-1], count)).max() > 1.01 * rounding:
        steps = np.linalg.norm(np.diff(points, axis=0), axis=1)
        doubt = "its traces are unevenly spaced, and we take their mean distance"
        return StoredAxis(name, steps.mean() * np.arange(count), unit, doubt=doubt)
    length = math.hypot(*spans)
    steps = [
        float(f"{length / (count - 1):.{digits}g}") for digits in range(1 if is_round else 17, 18)
    ]
    step = next(h for h in steps if abs(h * (count - 1) - length) <= 0.75 * rounding)
    if spans.all():  # a line that follows no axis is counted from its start
        return StoredAxis(name, step * np.arange(count), unit)
    axis = int(np.abs(spans).argmax())
    return StoredAxis(name, points[0, axis] + np.sign(spans[axis]) * step * np.arange(count), unit)


def _arranged(request: Request, file: Any, points: np.ndarray, has_lines: bool) -> np.ndarray:
    """The traces' numbers as [x] or [x, y]."""
    path, shape, count = request.path, request.shape, len(points)
    numbers, listed = None, np.arange(count)
    if has_lines:
        lines = [file.attributes(field)[:] for field in (_INLINE, _CROSSLINE)]
        numbers = _grid(path, lines, "" if shape else "inlines and crosslines")
    numbers = _grid(path, points.T, "") if numbers is None else numbers
    if numbers is None:
        across = (request.stored_shape or ())[:-1]
        return listed.reshape(across) if math.prod(across) == count > 1 else listed
    moves = [
        abs(points[corner, 0] - points[numbers[0, 0], 0]) for corner in numbers[[-1, 0], [0, -1]]
    ]
    numbers = numbers.T if moves[1] > moves[0] else numbers
    if shape and shape[:-1] != numbers.shape and math.prod(shape[:-1]) == count:
        is_swapped = shape[:-1] == numbers.T.shape
        if not is_swapped and len(shape) == 3:
            return numbers
        warn(
            f"The headers of {path} describe a cube of {format_shape(numbers.shape)} traces. For "
            f"-wave_model_shape, we {'swap x and y' if is_swapped else 'read it as one section'}."
        )
        return numbers.T if is_swapped else listed
    return numbers


def _projected(points: np.ndarray, rounding: float, code: int) -> tuple[np.ndarray, float] | None:
    """Longitudes and latitudes as metres east and north of the least, and their rounding in metres.

    The projection is equirectangular, about the mean latitude. None means that they are no angles.
    """
    if code == 4:  # ±DDDMMSS.ss
        degrees, rest = np.divmod(np.abs(points), 10000)
        minutes, seconds = np.divmod(rest, 100)
        if max(minutes.max(), seconds.max()) > 60:
            return None
        points = np.sign(points) * (3600 * degrees + 60 * minutes + seconds)
    to_degrees = 1 if code == 3 else 1 / 3600
    if (np.abs(points := points * to_degrees) > (360, 90)).any():
        return None
    latitude = math.radians(points[:, 1].mean())
    bulge = 1 - _ECCENTRICITY_SQUARED * math.sin(latitude) ** 2
    factors = np.array([math.cos(latitude), (1 - _ECCENTRICITY_SQUARED) / bulge])
    per_degree = math.radians(_EQUATORIAL_RADIUS / math.sqrt(bulge)) * factors
    points = (points - points[0] + 180) % 360 - 180  # a line may cross the date line
    return (points - points.min(axis=0)) * per_degree, rounding * to_degrees * per_degree.max()


def open_traces(request: Request, order: str, kind: str) -> Stored:
    """The model in a file of the `kind` SEG-Y or SU, of this byte order."""
    opener = functools.partial(opened, request.path, order, kind)
    with opener() as file:
        scale = scale_factors(file.attributes(_SCALAR)[:])
        fields = _POSITIONS[kind == "SU" :]
        pairs = (np.column_stack([file.attributes(f)[:] * scale for f in two]) for two in fields)
        points = next((p for p in pairs if np.ptp(p, axis=0).any()), np.zeros((scale.size, 2)))
        numbers, samples = _arranged(request, file, points, kind != "SU"), len(file.samples)
        unit = None if kind == "SU" else LENGTH_UNITS.get(file.bin[3255])
        header, code = file.header[0], int(file.attributes(_UNITS)[:].max())
        interval = header[_INTERVAL] or (0 if kind == "SU" else file.bin[3217])
        delay = header[_DELAY]
    rounding, map_unit, doubt, projected = scale.max(), unit, "", None
    if code in ANGLES and (projected := _projected(points, rounding, code)):
        (points, rounding), map_unit = projected, "m"
        doubt = f"its positions are in {ANGLES[code]}, which we convert to metres"
    elif code in ANGLES:
        doubt = (
            f"its positions cannot be in {ANGLES[code]}, as it says, so we take them for lengths"
        )
    lines = {"x": numbers} if numbers.ndim == 1 else {"x": numbers[:, 0], "y": numbers[0]}
    axes = [
        _along(points[line], rounding, name, map_unit, not projected)
        for name, line in lines.items()
    ]
    axes = [dataclasses.replace(x, doubt="; ".join(filter(None, (doubt, x.doubt)))) for x in axes]
    depth = StoredAxis("depth")
    if interval := interval % 2**16:
        step = interval / 1000 if interval >= 100 else interval
        doubt = f"its sample interval, {interval}, may or may not stand for that"
        depth = StoredAxis("depth", even_nodes(delay, step, samples), unit, doubt=doubt)
    if numbers.size == 1:
        return Stored(_Traces(opener, numbers.reshape(()), samples), kind, (depth,))
    return Stored(_Traces(opener, numbers, samples), kind, (*axes, depth))


def _open(request: Request) -> Stored:
    order, code = segy_code(FileStart.of(request.path).data)
    if code in _REFUSED:
        raise InputError(
            f"{request.path} is SEG-Y of the sample format {code}, {_REFUSED[code]}, which segyio "
            "cannot read. Export it with IEEE or IBM floats."
        )
    if code not in _SAMPLE_BYTES:
        raise InputError(
            f"Cannot read {request.path} as SEG-Y: there is no sample format {code}. It may be in "
            "another format (-wave_model_format)."
        )
    return open_traces(request, order, "SEG-Y")


FORMAT = Format(
    _open,
    is_segy,
    (".sgy", ".segy"),
    takes_shape=True,
    has_customary_axes=True,
    yields_to_spacing=True,
)
