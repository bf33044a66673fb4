"""SEG-Y, through segyio."""

import contextlib
import math
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError, warn
from ..problem.boxes import Box
from ..problem.problem import Problem
from .survey import METRES

MOST_SAMPLES = MOST_MICROSECONDS = 2**15 - 1  # the headers' signed 16-bit fields


@contextlib.contextmanager
def _opened(path: Path, **arguments: bool) -> Iterator[Any]:
    import segyio

    with path.open("rb") as file:
        file.seek(3224)
        code = file.read(2)
    # The format code is under 256, so its bytes tell their order.
    endian = "little" if code[:1] != b"\0" and code[1:] == b"\0" else "big"
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", UserWarning)  # segyio would guess an unknown format
            opened = segyio.open(str(path), endian=endian, **arguments)
    except (RuntimeError, OSError, ValueError, IndexError, UserWarning) as error:
        raise InputError(
            f"Cannot read {path} as SEG-Y: {error}. It may be cut short, or in another format "
            "(-wave_model_format)."
        ) from None
    with opened:
        yield opened


class SegyArray:
    """The samples as [trace, sample] or, if a shape says so, as [line, trace, sample].

    Indexing by a box reads only the traces in it.
    """

    def __init__(self, path: Path, shape: tuple[int, ...] | None = None) -> None:
        self._path = path
        with _opened(path, ignore_geometry=True) as file:
            self.shape: tuple[int, ...] = (file.tracecount, len(file.samples))
        if shape and (math.prod(shape[:-1]), shape[-1]) == self.shape:
            self.shape = shape
        elif shape is None:
            self._warn_of_cube()

    def _warn_of_cube(self) -> None:
        with _opened(self._path, strict=False) as file:
            if not file.unstructured and min(len(file.ilines), len(file.xlines)) > 1:
                cube = f"{len(file.fast)},{len(file.slow)},{len(file.samples)}"
                warn(
                    f"{self._path} is read as one 2D section, but its headers describe a cube. "
                    f"For 3D, give -wave_model_shape {cube}."
                )

    def __getitem__(self, box: Box) -> np.ndarray:
        with _opened(self._path, ignore_geometry=True) as file:
            if len(box) < 3:
                return file.trace.raw[box[0]][:, box[1]] if box[1:] else file.trace.raw[0][box[0]]
            starts = np.arange(box[0].start, box[0].stop) * self.shape[1]
            lines = [slice(int(at + box[1].start), int(at + box[1].stop)) for at in starts]
            return np.stack([file.trace.raw[line][:, box[2]].copy() for line in lines])


def segy_interval(interval: float | None, step: float, duration: float) -> float:
    """The given sample interval or, without one, the nearest to the step that SEG-Y can state."""
    if interval is None:
        finest = math.ceil(duration * 1e6 / (MOST_SAMPLES - 1))
        interval = max(min(math.floor(step * 1e6 + 1e-6), MOST_MICROSECONDS), 1) / 1e6
        if step < 1e-6 or finest > 4 * interval * 1e6:
            interval = step  # to be refused below
        else:
            interval = max(interval, finest / 1e6)
    microseconds = interval * 1e6
    is_whole = math.isclose(microseconds, round(microseconds), rel_tol=1e-9)
    if not is_whole or microseconds > MOST_MICROSECONDS or duration / interval >= MOST_SAMPLES:
        raise InputError(
            f"SEG-Y cannot hold {duration:g} s at intervals of {interval:g} s: it takes a whole "
            f"number of microseconds up to {MOST_MICROSECONDS}, and up to {MOST_SAMPLES} samples. "
            "Choose such a -wave_trace_interval, or -wave_trace_formats npy,csv."
        )
    return interval


def write_segy(
    path: Path, traces: np.ndarray, interval: float, problem: Problem, length_unit: str
) -> None:
    """Revision 1, in IEEE floats. The last coordinate is depth, and the first source is named."""
    import segyio

    field = segyio.TraceField
    source = problem.sources[0].position if problem.sources else problem.mesh.origin
    points = np.zeros((len(traces) + 1, 3))
    points[:, [[0], [0, 2], [0, 1, 2]][problem.mesh.dim - 1]] = [source, *problem.receivers]
    points *= 1 if length_unit == "ft" else METRES[length_unit]
    scalar = _scalar(points)
    (source_x, source_y, source_z), *groups = (
        [round(float(x)) for x in point] for point in points * scalar
    )
    apart = points[1:, :2] - points[0, :2]
    offsets = np.hypot(*apart.T) if problem.mesh.dim == 3 else apart[:, 0]
    microseconds, samples = round(interval * 1e6), traces.shape[1]

    specification = segyio.spec()
    specification.format, specification.tracecount = 5, len(traces)
    specification.samples = np.arange(samples) * microseconds / 1000
    with segyio.create(str(path), specification) as file:
        lines = {
            1: "SYNTHETIC SHOT RECORD BY CWAVE-PETSC",
            39: "SEG Y REV1",
            40: "END TEXTUAL HEADER",
        }
        file.text[0] = segyio.tools.create_text_header(lines)
        file.bin.update(
            hdt=microseconds, dto=microseconds, tsort=1, mfeet=2 if length_unit == "ft" else 1,
            ntrpr=min(len(traces), MOST_SAMPLES), nart=0, trflag=1,
        )  # fmt: skip
        for number, (x, y, z) in enumerate(groups):
            file.header[number] = {
                field.TRACE_SEQUENCE_LINE: number + 1,
                field.TRACE_SEQUENCE_FILE: number + 1,
                field.FieldRecord: 1,
                field.TraceNumber: number + 1,
                field.TraceIdentificationCode: 1,
                field.offset: round(offsets[number]),
                field.ReceiverGroupElevation: -z,
                field.SourceDepth: source_z,
                field.ElevationScalar: -scalar if scalar > 1 else 1,
                field.SourceGroupScalar: -scalar if scalar > 1 else 1,
                field.SourceX: source_x,
                field.SourceY: source_y,
                field.GroupX: x,
                field.GroupY: y,
                field.CoordinateUnits: 1,
                field.TRACE_SAMPLE_COUNT: samples,
                field.TRACE_SAMPLE_INTERVAL: microseconds,
            }
            file.trace[number] = traces[number].astype(np.float32)
    with path.open("r+b") as raw:  # segyio's versions disagree on the revision's width
        raw.seek(3500)
        raw.write(b"\x01\x00")


def _scalar(points: np.ndarray) -> int:
    """The least power of ten that makes the coordinates whole, as far as 32 bits allow."""
    fitting = [s for s in (1, 10, 100, 1000, 10000) if np.abs(points).max() * s < 2**31] or [1]
    exact = (s for s in fitting if np.allclose(points * s, np.rint(points * s), rtol=0, atol=1e-6))
    return next(exact, fitting[-1])
