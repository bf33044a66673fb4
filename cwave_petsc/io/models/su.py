"""Seismic Unix (SU): the traces of SEG-Y without its file header."""

import struct

import numpy as np

from ...errors import InputError
from ..segy_file import TraceFile
from .segy import open_traces
from .stored import FileStart, Format, Request, Stored, StoredAxis, even_nodes


def su_order(start: FileStart) -> str | None:
    """The byte order, < or >, if the file has SU's mostly empty headers, all of one length."""
    if start.size < 244 or start.data[:240].count(0) < 100:
        return None
    fitting = []
    for order in "<>":
        samples = struct.unpack_from(order + "H", start.data, 114)[0]
        if samples and start.size % (trace := 240 + 4 * samples) == 0:
            data = np.memmap(start.path, np.uint8, "r")
            counts: np.ndarray = np.ndarray(start.size // trace, order + "u2", data, 114, (trace,))
            if (counts[:: counts.size // 64 + 1] == samples).all():
                first = np.abs(np.frombuffer(data[240:trace], order + "f4"))
                fitting.append((np.mean((first > 1e-9) & (first < 1e9)), order))
    return max(fitting)[1] if fitting else None


def _open(request: Request) -> Stored:
    if (order := su_order(start := FileStart.of(request.path))) is None:
        raise InputError(
            f"Cannot read {request.path} as SU: its size is not a whole number of traces. It may "
            "be cut short."
        )
    stored = open_traces(request, TraceFile(request.path, order))
    # SU's own fields d1, f1, d2 and f2 give the spacing and the origin of data in depth.
    given, axes = np.frombuffer(start.data, order + "f4", 4, 180).reshape(2, 2), list(stored.axes)
    for place, (step, first) in zip((-1, 0)[: 1 + (len(axes) == 2)], given, strict=False):
        if 1e-9 < abs(step) < 1e9 and np.isfinite(first):
            nodes = even_nodes(first, step, stored.values.shape[place])
            axes[place] = StoredAxis(axes[place].name, nodes)
    return Stored(stored.values, "SU", tuple(axes))


FORMAT = Format(_open, su_order, (".su",), takes_shape=True, has_customary_axes=True)
