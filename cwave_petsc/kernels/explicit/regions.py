"""A level's place in memory, and its box of the active region."""

from __future__ import annotations

from collections.abc import Iterator

from ..tracing import Number, Value, greatest, least, span
from .loop import STEPS_PER_BOX, Loop
from .team import part


class Region:
    def __init__(self, loop: Loop, level: Value) -> None:
        self._frame, width = loop.frame, loop.levels.width
        self.then = (level & 1) * loop.frame.size  # where this level lies
        self.now = loop.frame.size - self.then  # and the one before
        box = loop.boxes[least(greatest(level, 0) // STEPS_PER_BOX, loop.boxes.shape[0] - 1)]
        self.ends = [(box[axis, 0], box[axis, 1]) for axis in range(3)]
        self.slabs, self.rows, (start, self.stop) = self.ends
        self.start = start // width * width
        self.length = (self.stop - self.start + width - 1) // width * width  # of a row's vectors
        self.lines = (self.slabs[1] - self.slabs[0]) * (self.rows[1] - self.rows[0])

    def at(self, k: Number, j: Number) -> Value:
        """Where a row begins in a level."""
        return self._frame.first + k * self._frame.strides[0] + j * self._frame.strides[1]

    def own_rows(self, piece: Value, pieces: Value) -> Iterator[tuple[Value, Value]]:
        """A piece's slab and row, in a loop."""
        for k in span(*part(*self.slabs, piece, pieces)):
            for j in span(*self.rows):
                yield k, j
