"""One leapfrog step of the wide stencil: its formulas, and the CPU's sweep over the mesh.

On a CPU, loads limit the speed. So the mesh is taken in tiles of a few slabs and rows, and a tile's
second differences are computed axis by axis: then neighbours share their loads, and an axis's
weights stay in registers. In 3D the tiles come in blocks of rows, whose slabs stay in the cache.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

from ...jit.cache import processor
from ...jit.native import Entry
from ...jit.tracing import (
    VECTOR_BYTES,
    Array,
    Value,
    Variable,
    as_long_as,
    changed_when,
    choose,
    greatest,
    least,
    shifted,
    span,
    when,
)
from .loop import TILE, Direction, Loop, Region
from .memory_variables import absorption, pml_place, relaxed
from .stored_wavefield import is_stored, staged
from .team import part


class RowSegment(NamedTuple):
    """The whole vectors of a row that lie in a tile."""

    slab: Value
    row: Value
    start: Value
    stop: Value


def _between_pml(slots: Array, width: int) -> tuple[Value, Value]:
    """The range along x of the first run of vectors that lie outside the PML."""
    number, ends = Variable(0), []
    for is_in_pml in (True, False):

        def goes_on(is_in_pml: bool = is_in_pml) -> Value:
            slot = slots[least(number.value, slots.size - 1)]
            return (number.value < slots.size) & (slot >= 0 if is_in_pml else slot < 0)

        with as_long_as(goes_on):
            number.value += 1
        ends.append(number.value * width)
    return ends[0], ends[1]


class _TiledSweep:
    def __init__(self, loop: Loop, level: Value) -> None:
        self.loop, self.region = loop, Region(loop, level)
        self.axes, self.stores = (loop.slab, loop.row, loop.x), is_stored(loop.storage, level)
        self.slabs, self.rows = (TILE if along.weights else 1 for along in self.axes[:2])
        self.length = (24 if loop.row.weights else 64) * loop.levels.width  # to fit the L1 cache
        terms = loop.medium_terms
        self.is_plain = ~self.stores & (terms.potential.size + terms.mechanisms.shape[0] == 0)
        self.between_pml = _between_pml(loop.x.slots, loop.levels.width)

    def tile(self, corner: RowSegment, ahead: Value) -> None:
        """Update one tile. `ahead` is the offset in memory of the next tile, for prefetching."""
        u, (k, j, *_) = self.loop.levels, corner
        of_slabs = u.scratch(self.rows, self.slabs, self.length)
        of_rows = u.scratch(self.rows, self.length)
        rows = least(self.region.rows[1] - j, self.rows)
        if self.loop.slab.weights:
            for n in span(0, rows):
                self._across(0, corner._replace(row=j + n), of_slabs[n])
        for t in span(0, least(self.region.slabs[1] - k, self.slabs)):
            if self.loop.row.weights:
                self._across(1, corner._replace(slab=k + t), of_rows)
            for n in span(0, rows):
                line = corner._replace(slab=k + t, row=j + n)
                self._finish(line, (of_slabs[n, t], of_rows[n]), ahead)

    def _across(self, axis: int, first: RowSegment, out: Array) -> None:
        """The second differences along the slab or row axis, for the lines from `first` on."""
        along, stride, size = (
            self.axes[axis],
            self.loop.frame.strides[axis],
            processor().register_bytes,
        )
        u = self.loop.levels.in_vectors_of(size)
        at = self.region.now + self.region.at(first.slab, first.row) + first.start
        centres = [
            along.centres[least(first[axis] + n, along.centres.size - 1)] for n in range(TILE)
        ]

        def read(i: Value, n: int) -> Value:
            return u.get(at + i + n * stride)

        for i in span(0, first.stop - first.start, u.width):
            for n, total in enumerate(
                second_differences(along, centres, functools.partial(read, i))
            ):
                out[n].in_vectors_of(size).put(i, total)

    def _along_x(self, at: Value, here: Value, j: int) -> Value:
        u, node = self.loop.levels, self.region.now + at
        if not j:
            return here
        if processor().register_bytes < VECTOR_BYTES:
            return u.get(node + j)
        # A shift in a register is quicker than a load that spans two cache lines.
        if j > 0:
            return shifted(here, u.get(node + u.width), j)
        return shifted(u.get(node - u.width), here, u.width + j)

    def _with_pml(
        self, axis: int, node: Sequence[Value], slot: Value, here: Value, term: Value
    ) -> Value:
        def absorb(term: Value) -> Value:
            along, place = self.axes[axis], pml_place(self.loop, axis, node, slot, 4)
            for number in range(4, 8):  # the memory variables of the next line
                along.memory.prefetch(place.at + number * place.apart)
            return absorption(along.table, along.memory, place)(term, here)

        return changed_when(slot >= 0, term, absorb)

    def _finish(self, line: RowSegment, across: Sequence[Array], ahead: Value) -> None:
        """Compute a line's new level, given its differences `across` the slabs and the rows.

        Most vectors lie outside the PML, and most media are plain. The tests for those cases cost
        a fifth of the time, so each has a loop of its own. In 3D the lines are too short for that.
        """
        if self.loop.row.weights:
            return self._update(line, across, line.start, ahead)
        low, high = (least(greatest(x, line.start), line.stop) for x in self.between_pml)
        if self.loop.slab.weights:
            high = choose(self.loop.slab.slots[line.slab] >= 0, low, high)
        inner = line._replace(start=low, stop=high)
        for end in span(0, 2):
            start, stop = choose(end == 0, line.start, high), choose(end == 0, low, line.stop)
            self._update(line._replace(start=start, stop=stop), across, line.start, ahead)
            with when((end == 0) & self.is_plain):
                self._update(inner, across, line.start, ahead, has_pml=False, has_terms=False)
            with when((end == 0) & ~self.is_plain):
                self._update(inner, across, line.start, ahead, has_pml=False)

    def _update(
        self, line: RowSegment, across: Sequence[Array], origin: Value, ahead: Value,
        *, has_pml: bool = True, has_terms: bool = True,
    ) -> None:  # fmt: skip
        """The same for a part of the line that begins at `origin`."""
        loop, u, region = self.loop, self.loop.levels, self.region
        others = [
            (axis, along.slots[line[axis]], along.scales[line[axis]])
            for axis, along in ((1, loop.row), (0, loop.slab))
            if along.weights
        ]
        centre, first = loop.x.centres[0], region.at(line.slab, line.row)
        reach = len(loop.slab.weights) * loop.frame.strides[0]
        for i in span(line.start, line.stop, u.width):
            at, node = first + i, (line.slab, line.row, i)
            for values, start in ((u, region.now + reach), (u, region.then), (loop.factors, 0)):
                values.prefetch(start + at + ahead)
            here = u.get(region.now + at)
            (total,) = second_differences(
                loop.x, [centre], functools.partial(self._along_x, at, here)
            )
            if has_pml:
                total = self._with_pml(2, node, loop.x.slots[i // u.width], here, total)
            factor = loop.factors.get(at)
            for axis, slot, scale in others:
                term = across[axis].get(i - origin)
                term = self._with_pml(axis, node, slot, here, term) if has_pml else term
                total = total + scale * term
            change = (factor * total).rounded()
            if has_terms:
                change = change_in_time(loop, self.stores, at, here, total, factor)
            u.put(region.then + at, next_level(here, u.get(region.then + at), change))


def sweep(entry: Entry, level: Value, piece: Value, pieces: Value) -> None:
    task, frame = _TiledSweep(entry.given.loop, level), entry.given.loop.frame
    region, slabs, rows = task.region, task.slabs, task.rows
    (low, high), (top, bottom) = region.slabs, region.rows
    stop = region.start + region.length  # of whole vectors
    tiles, layers = (bottom - top + rows - 1) // rows, (high - low + slabs - 1) // slabs
    blocks = greatest((bottom - top + frame.rows_at_once - 1) // frame.rows_at_once, 1)
    for item in span(*part(0, blocks * layers, piece, pieces)):
        k = low + item % layers * slabs
        first, last = (top + rows * n for n in part(0, tiles, item // layers, blocks))
        for j in span(first, last, rows):
            to_next_layer = slabs * frame.strides[0] + (first - j) * frame.strides[1]
            ahead = choose(j + rows < last, rows * frame.strides[1], to_next_layer)
            for start in span(region.start, stop, task.length):
                task.tile(RowSegment(k, j, start, least(stop, start + task.length)), ahead)


def second_differences(
    along: Direction, centres: Sequence[Value], read: Callable[[int], Value]
) -> list[Value]:
    """The second differences at consecutive nodes of an axis, where node n has the value `read(n)`.

    The order of the sums keeps few values in registers at a time.
    """
    read = functools.cache(read)
    totals = [centre * read(n) for n, centre in enumerate(centres)]
    for j, weight in enumerate(along.weights, 1):
        totals = [total + weight * (read(n + j) + read(n - j)) for n, total in enumerate(totals)]
    return totals


def change_in_time(
    loop: Loop, stores: Value, at: Value, here: Value, total: Value, factor: Value
) -> Value:
    """The step's change (the second difference in time), from the `total` of those in space."""
    terms = loop.medium_terms
    has_potential, has_losses = terms.potential.size > 0, terms.mechanisms.shape[0] > 0
    total = changed_when(has_potential, total, lambda x: x + terms.potential.get(at) * here)
    change = staged(loop.storage, stores, at, factor * total, False)
    return changed_when(has_losses, change, functools.partial(relaxed, loop, at))


def next_level(here: Value, before: Value, change: Value) -> Value:
    """The new level 2·here − before + change, summed in the order that rounds least."""
    return here + ((here - before) + change)
