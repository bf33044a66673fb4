"""Writing an image or a model as a depth section in SEG-Y, from all ranks."""

from __future__ import annotations

import math
from pathlib import Path

import numpy as np

from ..problem.boxes import Box
from ..problem.mesh import Mesh
from ..runtime import MPI, on_first_rank
from ..units import METRES
from .blocks import Block, write_together
from .segy import MOST_SAMPLES, coordinate_scalar, file_header, shared_fields, trace_headers

_HEADER_WORDS = 60  # of 4 bytes, before each trace


def section_interval(mesh: Mesh, length_unit: str) -> int | None:
    """The depth step as SEG-Y states it: in thousandths of a metre or of a foot, or else in whole
    ones. None means that it cannot."""
    step = mesh.spacing[-1] * (1 if length_unit == "ft" else METRES.get(length_unit, 0))
    interval = step * (1000 if step < 65.536 else 1)
    is_whole = math.isclose(interval, round(interval), rel_tol=1e-3)
    is_read_back = (round(interval) >= 100) == (step < 65.536) and interval > 0
    fits = mesh.dim > 1 and mesh.is_uniform and mesh.shape[-1] <= MOST_SAMPLES
    return round(interval) if fits and is_whole and is_read_back else None


def write_section(
    comm: MPI.Comm, path: Path, mesh: Mesh, box: Box, values: np.ndarray, length_unit: str
) -> None:
    """A trace in depth for each x, or for each x and y, at the `section_interval`. Each rank writes
    the `values` of its own box."""
    factor, unit = (1, "FT") if length_unit == "ft" else (METRES[length_unit], "M")
    interval, (*across, down) = section_interval(mesh, length_unit) or 0, box
    top, step = factor * mesh.origin[-1], factor * mesh.spacing[-1]
    text = [
        f"{path.stem.upper()} BY CWAVE-PETSC, IN DEPTH",
        f"FIRST DEPTH {top:.9g} {unit}, DEPTH STEP {step:.9g} {unit}",
    ]
    first = on_first_rank(comm, lambda: file_header(text, mesh.shape[-1], interval, 1, length_unit))
    # As words of 4 bytes, the file is an array [x, y, word], whose traces begin with their headers.
    words, start = np.asarray(values, ">f4").view(">u4"), down.start + _HEADER_WORDS
    if down.start == 0:
        headers = _section_headers(mesh, tuple(across), factor, interval).view(">u4")
        parts = headers.reshape(*values.shape[:-1], _HEADER_WORDS), words
        words, start = np.concatenate(parts, axis=-1, dtype=">u4"), 0
    shape = *mesh.shape[:-1], mesh.shape[-1] + _HEADER_WORDS
    own = *across, slice(start, down.stop + _HEADER_WORDS)
    write_together(comm, path, {0: first}, [Block(len(first), shape[::-1], own[::-1], words.T)])


def _section_headers(mesh: Mesh, across: Box, factor: float, interval: int) -> np.ndarray:
    from segyio import TraceField as field

    places = np.mgrid[across].reshape(mesh.dim - 1, -1)
    scalar, top = coordinate_scalar(factor * x for x in mesh.nodes[:-1]), factor * mesh.origin[-1]
    points = [np.rint(scalar * (factor * x[i])) for x, i in zip(mesh.nodes, places, strict=False)]
    numbers = np.ravel_multi_index(tuple(places), mesh.shape[:-1]) + 1
    long_fields = dict.fromkeys((field.TRACE_SEQUENCE_LINE, field.CDP), numbers)
    long_fields |= dict(zip((field.CDP_X, field.CDP_Y), points, strict=False))
    long_fields |= dict(zip((field.INLINE_3D, field.CROSSLINE_3D), [*places + 1, 1], strict=False))
    short_fields = shared_fields(scalar, mesh.shape[-1], interval)
    short_fields[field.DelayRecordingTime] = round(top) * (abs(top) < 2**15)
    return trace_headers(numbers.size, long_fields, short_fields)
