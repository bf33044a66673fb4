"""Fortran's unformatted records, each between two copies of its length. They are mapped, where
SciPy's reader would load them on every rank."""

import math
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...errors import InputError, warn
from . import raw
from .stored import Request, Stored

_MOST_HEADERS, _LONGEST_HEADER = 8, 256


class _Records(NamedTuple):
    """A few short records, and then a `number` of one `length`, from `start` on."""

    marker: np.dtype
    headers: list[bytes]
    start: int
    length: int
    number: int


def _walk(data: np.ndarray, marker: np.dtype) -> _Records | None:
    at, width, headers = 0, marker.itemsize, list[bytes]()
    while len(headers) <= _MOST_HEADERS and at + 2 * width < data.size:
        length = int(data[at : at + width].view(marker)[0])
        pitch = length + 2 * width
        if length <= 0 or at + pitch > data.size:
            return None
        count, rest = divmod(data.size - at, pitch)
        markers: np.ndarray = np.ndarray((count, 2), marker, data, at, (pitch, width + length))
        if markers[0, 1] != length:
            return None
        if not rest and (markers == length).all():
            return _Records(marker, headers, at + width, length, count)
        if length > _LONGEST_HEADER:
            return _Records(marker, headers, at + width, length, 0)
        headers.append(data[at + width : at + width + length].tobytes())
        at += pitch
    return None


def find_records(path: Path) -> _Records | None:
    data = np.asarray(np.memmap(path, np.uint8, "r"))
    walks = (_walk(data, np.dtype(marker)) for marker in ("<i4", ">i4", "<i8", ">i8"))
    return next(filter(None, walks), None)


def _stated_shape(records: _Records, values: int) -> tuple[int, ...] | None:
    """Counts at the start of a header, the fastest first."""
    text = b"".join(records.headers)
    numbers = np.frombuffer(text[: len(text) // 4 * 4], records.marker.byteorder + "i4").tolist()
    shapes = (numbers[:dim] for dim in (3, 2, 1) if len(numbers) >= dim)
    return next((tuple(s[::-1]) for s in shapes if min(s) > 1 and math.prod(s) == values), None)


def open_fortran(request: Request) -> Stored:
    path, records = request.path, find_records(request.path)
    if records is None or not records.number:
        raise InputError(
            f"{path} is not a whole file of Fortran records of one length. It may be cut short, "
            "or hold other arrays too; write the model alone."
        )
    data, pitch = np.memmap(path, np.uint8, "r"), records.length + 2 * records.marker.itemsize
    kinds = raw.float_types(request.dtype, records.marker.str[0])
    arrays: list[np.ndarray] = [
        np.ndarray(
            (records.number, records.length // kind.itemsize), kind, data, records.start,
            (pitch, kind.itemsize),
        )
        for kind in kinds
        if records.length % kind.itemsize == 0
    ]  # fmt: skip
    if not arrays:
        raise InputError(f"The records of {path} have {records.length} bytes: no whole floats.")
    shape = request.stored_shape
    fitting = [
        a for a in arrays if a.size == math.prod(shape or _stated_shape(records, a.size) or ())
    ]
    values = max(fitting or arrays, key=lambda a: raw.plausible_share(a[len(a) // 2]))
    stated, notes = _stated_shape(records, values.size), []
    if stated and shape and sorted(shape) != sorted(stated):
        warn(f"The header of {path} gives the counts {stated[::-1]}. We take -wave_model_shape.")
    if len(b"".join(records.headers)) > 4 * len(stated or ()):
        notes.append("skipped a header")
        warn(f"{path} begins with a header whose meaning we cannot know, and skip.")
    if not (shape or stated) and records.number == 1:
        raise InputError(f"{path} needs a shape. {raw.shape_advice(values[0], 2)}")
    shape = shape or stated
    if shape and math.prod(shape) == values.size:
        values = values.reshape(shape)
    count = f"{records.number:,} Fortran record{'s' * (records.number > 1)}"
    return Stored(values.squeeze(), f"{count} of {values.dtype.name}", is_mapped=True, notes=notes)
