"""Storing a run's changes c = (τ²/ρ)·(Lw + f), and what Born's or the adjoint run does with them.

A step's record holds the whole vectors of its box, row by row, and in a row one kind after another.
"""

from __future__ import annotations

import functools

from ..native import Entry
from ..tracing import Value, Variable, changed_when, span, when
from .loop import CORRELATE, SCATTER, STORE, Loop, WavefieldStorage
from .memory_variables import filtered, memory_slope, pml_place, remember
from .regions import Region


def record_place(storage: WavefieldStorage, level: Value) -> Value:
    """Where the level's record begins, or −1."""
    place = Variable(-1)
    with when(level < storage.places.size):
        place.value = storage.places[level]
    return place.value


def is_stored(storage: WavefieldStorage, level: Value) -> Value:
    return (storage.mode == STORE) & (record_place(storage, level) >= 0)


def staged(storage: WavefieldStorage, stores: Value, at: Value, change: Value, adds: bool) -> Value:
    """The change, which is rounded alike whether it is stored or not."""
    with when(stores):
        (storage.field.add if adds else storage.field.put)(at, change.rounded())
    return change.rounded()


def _weighted(loop: Loop, axis: int, node: tuple[Value, ...], slot: Value, value: Value) -> Value:
    storage, place = loop.storage, pml_place(loop, axis, node, slot, 2)
    table, memory = (storage.slab, storage.row, storage.x)[axis]
    decay, gain, damping = place.entries(table, 3)
    for at in (place.at, place.at + place.apart):
        value = value + damping * filtered(memory, at, decay, gain, value)
    return value


def _correlate(loop: Loop, region: Region, k: Value, j: Value, place: Value, stored: Value) -> None:
    """The weighting must follow every step, so without a record this still visits the PML."""
    storage, u, at = loop.storage, loop.levels, region.at(k, j)
    slots = [loop.slab.slots[k], loop.row.slots[j]]
    is_busy = stored | (slots[0] >= 0) | (slots[1] >= 0)
    for i in span(region.start, region.stop, u.width):
        slot_x = loop.x.slots[i // u.width]
        with when(is_busy | (slot_x >= 0)):
            value = u.get(region.then + at + i)
            for axis, slot in reversed(list(enumerate([*slots, slot_x]))):
                weighted = functools.partial(_weighted, loop, axis, (k, j, i), slot)
                value = changed_when(slot >= 0, value, weighted)
            with when(stored):
                storage.field.add(at + i, storage.values.get(place + i) * value)
            with when(stored & (storage.kinds > 1)):
                _correlate_others(loop, region, at + i, place + i, value)


def _correlate_others(loop: Loop, region: Region, at: Value, place: Value, adjoint: Value) -> None:
    storage, size = loop.storage, loop.frame.size
    for kind in span(1, storage.kinds):
        storage.field.add(
            kind * size + at, storage.values.get(place + kind * region.length) * adjoint
        )
    forward = storage.values.get(place + region.length)
    of_points = storage.spread.get(at) * adjoint + storage.spread.get(size + at) * forward
    storage.field.add(storage.kinds * size + at, of_points)


def _transfer(loop: Loop, region: Region, at: Value, place: Value) -> None:
    storage, u = loop.storage, loop.levels
    for i in span(region.start, region.stop, u.width):
        value = storage.field.get(at + i)
        with when(storage.mode == SCATTER):
            added = Variable(storage.values.get(place + i) * value)
            for kind in span(1, storage.kinds):
                stored = storage.values.get(place + kind * region.length + i)
                added.value += stored * storage.field.get(kind * loop.frame.size + at + i)
            remember(loop, at + i, added.value)
            u.add(region.then + at + i, added.value)
        with when((storage.mode == STORE) & (storage.illumination.size > 0)):
            storage.illumination.add(at + i, value * value)
        with when((storage.mode == STORE) & (storage.illumination.size == 0)):
            storage.values.put(place + i, value)


def _row_place(loop: Loop, region: Region, first: Value, k: Value, j: Value) -> Value:
    line = (k - region.slabs[0]) * (region.rows[1] - region.rows[0]) + j - region.rows[0]
    return first + line * region.length * loop.storage.kinds - region.start


def store_state(entry: Entry, level: Value, piece: Value, pieces: Value) -> None:
    """The further kinds of a record, which are taken before the step."""
    loop, storage = entry.given.loop, entry.given.loop.storage
    region, first = Region(loop, level), record_place(storage, level)
    for k, j in region.own_rows(piece, pieces):
        at, place = region.at(k, j), _row_place(loop, region, first, k, j) + region.length
        for i in span(region.start, region.stop, loop.levels.width):
            storage.values.put(place + i, loop.levels.get(region.now + at + i))
            with when(storage.kinds > 2):
                storage.values.put(place + region.length + i, memory_slope(loop, at + i))


def use_record(entry: Entry, level: Value, piece: Value, pieces: Value) -> None:
    loop = entry.given.loop
    region, first = Region(loop, level), record_place(loop.storage, level)
    for k, j in region.own_rows(piece, pieces):
        place = _row_place(loop, region, first, k, j)
        with when(loop.storage.mode == CORRELATE):
            _correlate(loop, region, k, j, place, first >= 0)
        with when(loop.storage.mode != CORRELATE):
            _transfer(loop, region, region.at(k, j), place)
