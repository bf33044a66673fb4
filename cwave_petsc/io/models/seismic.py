"""SEG-Y and SU, through segyio: a trace for each x, or for each x and y."""

import contextlib
import functools
import math
import struct
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError, warn
from ...problem.boxes import Box
from ...problem.checks import format_shape
from ..libraries import reading_as
from .stored import Request, Stored, StoredAxis, even_nodes

_SAMPLE_BYTES = {1: 4, 2: 4, 3: 2, 4: 4, 5: 4, 6: 8, 7: 3, 8: 1, 9: 8, 10: 4, 11: 2, 12: 8}
_SAMPLE_BYTES |= {15: 3, 16: 1}
_REFUSED = {4: "fixed point with gain", 7: "3-byte integers", 15: "3-byte unsigned integers"}
_ENDIANS = {">": "big", "<": "little"}
# The first bytes of fields in a trace's header.
_SCALAR, _DELAY, _INLINE, _CROSSLINE = 71, 109, 189, 193
_POSITIONS = ((181, 185), (81, 85), (73, 77))  # of the midpoint, the group and the source
Opener = Callable[[], contextlib.AbstractContextManager[Any]]


def segy_code(head: bytes) -> tuple[str, int]:
    """The format code is under 256, so its bytes tell their order."""
    code = head[3224:3226].ljust(2, b"\0")
    order = "<" if code[0] and not code[1] else ">"
    return order, struct.unpack(order + "H", code)[0]


def is_segy(head: bytes, size: int) -> bool:
    order, code = segy_code(head)
    if size < 3840 or code not in _SAMPLE_BYTES:
        return False
    samples, extended = (struct.unpack_from(order + "H", head, at)[0] for at in (3220, 3504))
    trace = 240 + samples * _SAMPLE_BYTES[code]
    has_cards = head[:1] in (b"C", b"\xc3") and head[80:81] == head[:1]
    return samples > 0 and (has_cards or (size - 3600 - 3200 * extended) % trace == 0)


def su_order(path: Path, head: bytes, size: int) -> str | None:
    """Traces alone, whose headers all give one length and are mostly zero."""
    if size < 244 or head[:240].count(0) < 100:
        return None
    fitting = []
    for order in "<>":
        samples = struct.unpack_from(order + "H", head, 114)[0]
        if samples and size % (trace := 240 + 4 * samples) == 0:
            data = np.memmap(path, np.uint8, "r")
            counts: np.ndarray = np.ndarray(size // trace, order + "u2", data, 114, (trace,))
            if (counts[:: counts.size // 64 + 1] == samples).all():
                first = np.abs(np.frombuffer(data[240:trace], order + "f4"))
                fitting.append((np.mean((first > 1e-9) & (first < 1e9)), order))
    return max(fitting)[1] if fitting else None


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


class _Traces:
    """The samples of the traces whose numbers an array holds. A box reads only its own."""

    def __init__(self, opener: Opener, numbers: np.ndarray, samples: int) -> None:
        self._opener, self._numbers, self.shape = opener, numbers, (*numbers.shape, samples)

    def __getitem__(self, box: Box) -> np.ndarray:
        numbers = np.asarray(self._numbers[box[:-1]])
        order = np.argsort(numbers, axis=None)
        wanted = numbers.ravel()[order]
        runs = np.split(wanted, np.flatnonzero(np.diff(wanted) > 1) + 1)
        with self._opener() as file:
            parts = [file.trace.raw[int(r[0]) : int(r[-1]) + 1][:, box[-1]].copy() for r in runs]
        return np.concatenate(parts)[np.argsort(order)].reshape(*numbers.shape, -1)


def _grid(path: Path, keys: Any, name: str) -> np.ndarray | None:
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


def _along(points: np.ndarray, rounding: float, name: str, unit: str | None) -> StoredAxis:
    """From the positions of a line's traces, as [trace, X or Y]."""
    spans, count = points[-1] - points[0], len(points)
    if not spans.any():
        return StoredAxis(name)
    if np.abs(points - np.linspace(points[0], points[-1], count)).max() > 1.01 * rounding:
        steps = np.linalg.norm(np.diff(points, axis=0), axis=1)
        doubt = "its traces are unevenly spaced, and we take their mean distance"
        return StoredAxis(name, steps.mean() * np.arange(count), unit, doubt=doubt)
    # The shortest decimal step that the rounded positions allow.
    length = math.hypot(*spans)
    steps = [float(f"{length / (count - 1):.{digits}g}") for digits in range(1, 18)]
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
        fits = request.stored_shape and math.prod(request.stored_shape[:-1]) == count > 1
        return listed.reshape(request.stored_shape[:-1]) if fits else listed  # type: ignore[index]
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


def _open(request: Request, opener: Opener, kind: str) -> Stored:
    with opener() as file:
        scalar = file.attributes(_SCALAR)[:].astype(float)
        scale = np.where(scalar < 0, -1 / scalar.clip(max=-1), scalar.clip(1))
        fields = _POSITIONS[kind == "SU" :]
        pairs = (np.column_stack([file.attributes(f)[:] * scale for f in two]) for two in fields)
        points = next((p for p in pairs if np.ptp(p, axis=0).any()), np.zeros((scale.size, 2)))
        numbers, samples = _arranged(request, file, points, kind != "SU"), len(file.samples)
        unit = None if kind == "SU" else {1: "m", 2: "ft"}.get(file.bin[3255])
        header = file.header[0]
        interval, delay = header[117] or (0 if kind == "SU" else file.bin[3217]), header[_DELAY]
    names = ["x", "y"][: numbers.ndim]
    lines = [numbers] if numbers.ndim == 1 else [numbers[:, 0], numbers[0]]
    axes = [_along(points[n], scale.max(), x, unit) for n, x in zip(lines, names, strict=True)]
    depth = StoredAxis("depth")
    if interval := interval % 2**16:
        step = interval / 1000 if interval >= 100 else interval
        doubt = f"its sample interval, {interval}, may or may not stand for that"
        depth = StoredAxis("depth", even_nodes(delay, step, samples), unit, doubt=doubt)
    if numbers.size == 1:
        return Stored(_Traces(opener, numbers.reshape(()), samples), kind, (depth,))
    return Stored(_Traces(opener, numbers, samples), kind, (*axes, depth))


def open_segy(request: Request) -> Stored:
    with request.path.open("rb") as file:
        order, code = segy_code(file.read(3600))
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
    return _open(request, functools.partial(opened, request.path, order, "SEG-Y"), "SEG-Y")


def open_su(request: Request) -> Stored:
    path = request.path
    with path.open("rb") as file:
        head = file.read(240)
    if (order := su_order(path, head, path.stat().st_size)) is None:
        raise InputError(
            f"Cannot read {path} as SU: its size is no whole number of traces. It may be cut short."
        )
    stored = _open(request, functools.partial(opened, path, order, "SU"), "SU")
    # SU's own fields, d1, f1, d2 and f2, give the steps and the origins of data that is no time.
    given, axes = np.frombuffer(head, order + "f4", 4, 180).reshape(2, 2), list(stored.axes)
    for place, (step, first) in zip((-1, 0)[: 1 + (len(axes) == 2)], given, strict=False):
        if 1e-9 < abs(step) < 1e9 and np.isfinite(first):
            nodes = even_nodes(first, step, stored.values.shape[place])
            axes[place] = StoredAxis(axes[place].name, nodes)
    return Stored(stored.values, "SU", tuple(axes))
