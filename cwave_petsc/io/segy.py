"""Traces as SEG-Y."""

import math
from pathlib import Path

import numpy as np

from ..errors import InputError
from ..problem.problem import Problem
from ..units import METRES

MOST_SAMPLES = MOST_MICROSECONDS = 2**15 - 1  # the headers' signed 16-bit fields
_SAMPLES_AT_ONCE = 2**22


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
    (source_x, source_y, source_z), groups = (
        np.rint(points[0] * scalar),
        np.rint(points[1:] * scalar),
    )
    apart = points[1:, :2] - points[0, :2]
    offsets = np.hypot(*apart.T) if problem.mesh.dim == 3 else apart[:, 0]
    microseconds, samples = round(interval * 1e6), traces.shape[1]

    specification = segyio.spec()
    specification.format, specification.tracecount = 5, 1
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
    numbers = np.arange(1, len(traces) + 1)
    long_fields = {
        field.TRACE_SEQUENCE_LINE: numbers,
        field.TRACE_SEQUENCE_FILE: numbers,
        field.FieldRecord: 1,
        field.TraceNumber: numbers,
        field.offset: np.rint(offsets),
        field.ReceiverGroupElevation: -groups[:, 2],
        field.SourceDepth: source_z,
        field.SourceX: source_x,
        field.SourceY: source_y,
        field.GroupX: groups[:, 0],
        field.GroupY: groups[:, 1],
    }
    short_fields = {
        field.TraceIdentificationCode: 1,
        field.ElevationScalar: -scalar if scalar > 1 else 1,
        field.SourceGroupScalar: -scalar if scalar > 1 else 1,
        field.CoordinateUnits: 1,
        field.TRACE_SAMPLE_COUNT: samples,
        field.TRACE_SAMPLE_INTERVAL: microseconds,
    }
    # segyio writes a header at a time, which takes minutes for a large spread.
    headers = np.zeros((len(traces), 240), np.uint8)
    for kind, fields in ((">i4", long_fields), (">i2", short_fields)):
        for first_byte, values in fields.items():
            np.ndarray(len(traces), kind, headers, first_byte - 1, (240,))[:] = values
    with path.open("r+b") as raw:
        raw.seek(3500)
        raw.write(b"\x01\x00")  # segyio's versions disagree on the revision's width
        raw.seek(3600)
        for start in range(0, len(traces), count := _SAMPLES_AT_ONCE // samples):
            some = np.ascontiguousarray(traces[start : start + count], ">f4").view(np.uint8)
            raw.write(np.hstack([headers[start : start + count], some]).tobytes())


def _scalar(points: np.ndarray) -> int:
    """The least power of ten that makes the coordinates whole, as far as 32 bits allow."""
    fitting = [s for s in (1, 10, 100, 1000, 10000) if np.abs(points).max() * s < 2**31] or [1]
    exact = (s for s in fitting if np.allclose(points * s, np.rint(points * s), rtol=0, atol=1e-6))
    return next(exact, fitting[-1])
