"""Storing a run's changes c = (τ²/ρ)·(Lw + f), and what Born's or the adjoint run does with them.

A step's record holds the whole vectors of its box, row by row. In a single run the loop's storage
is None, and the compiler drops all of this.
"""

from typing import Any, NamedTuple

import numpy as np

from .compiler import inlined
from .lanes import get, put, unfused_product, width_of
from .loop import Loop
from .memory_variables import entry, filtered, remember

STORE, SCATTER, CORRELATE = range(3)


class Weighting(NamedTuple):
    """The filter s² = (1 + d/p)² in an axis's PML, under which the step is symmetric."""

    table: np.ndarray  # [3, node]: the decay and the gain of 1/p, and d
    memory: np.ndarray  # as the PML's own, with two numbers a node


class WavefieldStorage(NamedTuple):
    """STORE writes the records, by way of `field`. SCATTER adds record·`field` to the step's
    change. CORRELATE adds record·(the weighted new level) to `field`."""

    mode: int
    places: np.ndarray  # of each level's record in `values`, or −1
    values: np.ndarray
    field: np.ndarray
    illumination: np.ndarray  # if not empty, STORE adds c² to it, and stores nothing
    slab: Weighting
    row: Weighting
    x: Weighting


def no_storage(dtype: np.dtype) -> WavefieldStorage:
    """One that stores nothing, but has the kernel compiled with storage."""
    nothing = np.zeros(0, dtype)
    weightings = [Weighting(np.zeros((3, 0), dtype), nothing)] * 3
    return WavefieldStorage(STORE, np.zeros(0, np.int64), nothing, nothing, nothing, *weightings)


@inlined
def is_stored(storage: Any, level: int) -> bool:
    if storage is None:
        return False
    return storage.mode == STORE and level < storage.places.size and storage.places[level] >= 0


@inlined
def staged(storage: Any, stores: bool, at: int, factor: Any, term: Any, adds: bool) -> Any:
    """The change factor·term, which is rounded alike whether it is stored or not."""
    if storage is None:
        return factor * term
    change = unfused_product(factor, term)
    if stores:
        put(storage.field, at, get(storage.field, at) + change if adds else change)
    return change


@inlined
def _weighted(value: Any, along: Weighting, node: int, varies: bool, at: int, apart: int) -> Any:
    decay, gain = entry(along.table, 0, node, varies), entry(along.table, 1, node, varies)
    damping = entry(along.table, 2, node, varies)
    value = value + damping * filtered(along.memory, at, decay, gain, value)
    return value + damping * filtered(along.memory, at + apart, decay, gain, value)


@inlined
def _correlate(
    loop: Loop,
    storage: WavefieldStorage,
    then: int,
    k: int,
    j: int,
    start: int,
    stop: int,
    place: int,
) -> None:
    """The weighting must follow every step, so without a record this still visits the PML."""
    frame, x, width = loop.frame, loop.x, width_of(loop.levels)
    at, pitch = frame.first + k * frame.strides[0] + j * frame.strides[1], x.slots.size * width
    slot_y, slot_z, apart = loop.row.slots[j], loop.slab.slots[k], x.slot_count * width
    is_idle = place < 0 and slot_y < 0 and slot_z < 0
    for i in range(start, stop, width):
        slot_x = x.slots[np.uint64(i // width)]
        if is_idle and slot_x < 0:
            continue
        value = get(loop.levels, then + at + i)
        if slot_x >= 0:
            own = 2 * (k * frame.shape[1] + j) * apart + slot_x * width
            value = _weighted(value, storage.x, i, True, own, apart)
        if slot_y >= 0:
            own = 2 * (k * loop.row.slot_count + slot_y) * pitch + i
            value = _weighted(value, storage.row, j, False, own, pitch)
        if slot_z >= 0:
            own = 2 * (slot_z * frame.shape[1] + j) * pitch + i
            value = _weighted(value, storage.slab, k, False, own, pitch)
        if place >= 0:
            product = get(storage.values, place + i - start) * value
            put(storage.field, at + i, get(storage.field, at + i) + product)


@inlined
def _transfer(
    loop: Loop, storage: WavefieldStorage, then: int, at: int, count: int, place: int
) -> None:
    u, width = loop.levels, width_of(loop.levels)
    for i in range(0, count, width):
        value = get(storage.field, at + i)
        if storage.mode == SCATTER:
            added = get(storage.values, place + i) * value
            if len(loop.medium_terms.has_losses):
                remember(loop.medium_terms, loop.frame.size, at + i, added)
            put(u, then + at + i, get(u, then + at + i) + added)
        elif storage.illumination.size:
            put(storage.illumination, at + i, get(storage.illumination, at + i) + value * value)
        else:
            put(storage.values, place + i, value)


@inlined
def use_record(loop: Loop, storage: Any, level: int, then: int, box: Any) -> None:
    if storage is None:
        return
    frame, width = loop.frame, width_of(loop.levels)
    place = storage.places[level] if level < storage.places.size else -1
    if place < 0 and storage.mode != CORRELATE:
        return
    start, stop = box[2, 0] // width * width, box[2, 1]
    count = (stop - start + width - 1) // width * width
    for k in range(box[0, 0], box[0, 1]):
        for j in range(box[1, 0], box[1, 1]):
            if storage.mode == CORRELATE:
                _correlate(loop, storage, then, k, j, start, stop, place)
            else:
                at = frame.first + k * frame.strides[0] + j * frame.strides[1] + start
                _transfer(loop, storage, then, at, count, place)
            place += count * (place >= 0)
