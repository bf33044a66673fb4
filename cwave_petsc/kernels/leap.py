"""Whole leapfrog steps with a wide stencil: sweep, PML, sources, walls, halos and receivers.

Each variant is compiled for its floating type and its radius, which the tuples of weights carry.
"""

from typing import Any

import numpy as np

from .compiler import inlined
from .halo_exchange import exchange_halos
from .lanes import get, put, splat_at, star, total, width_of
from .loop import POINT_WIDTH, STEPS_PER_BOX, Loop, MediumTerms, Sum
from .memory_variables import absorb, relax, remember
from .stored_wavefield import is_stored, staged, use_record


@inlined
def _row(
    loop: Loop, then: int, k: int, j: int, start: int, stop: int, absorbs: bool, stores: bool
) -> None:
    frame, u, slab, row, x = loop.frame, loop.levels, loop.slab, loop.row, loop.x
    width, at = width_of(u), frame.first + k * frame.strides[0] + j * frame.strides[1]
    now, pitch, medium_terms = frame.size - then, x.slots.size * width, loop.medium_terms
    centre_x = splat_at(x.centres, 0)
    centre_y = splat_at(row.centres, j)
    centre_z = splat_at(slab.centres, k)
    scale_y, scale_z = splat_at(row.scales, j), splat_at(slab.scales, k)
    slot_y, slot_z = row.slots[j], slab.slots[k]
    for i in range(start, stop, width):
        node = now + at + i
        here = get(u, node)
        change = star(centre_x * here, u, node, 1, x.weights)
        if absorbs and x.slots[i // width] >= 0:
            apart = x.slot_count * width
            place = 4 * (k * frame.shape[1] + j) * apart + x.slots[i // width] * width
            change = absorb(change, here, x, i, True, place, apart)
        if len(row.weights):
            term = star(centre_y * here, u, node, frame.strides[1], row.weights)
            if absorbs and slot_y >= 0:
                place = 4 * (k * row.slot_count + slot_y) * pitch + i
                term = absorb(term, here, row, j, False, place, pitch)
            change = change + scale_y * term
        if len(slab.weights):
            term = star(centre_z * here, u, node, frame.strides[0], slab.weights)
            if absorbs and slot_z >= 0:
                place = 4 * (slot_z * frame.shape[1] + j) * pitch + i
                term = absorb(term, here, slab, k, False, place, pitch)
            change = change + scale_z * term
        if len(medium_terms.has_density):
            change = change + get(medium_terms.potential, at + i) * here
        change = staged(loop.storage, stores, at + i, get(loop.factors, at + i), change, False)
        if len(medium_terms.has_losses) and medium_terms.memory.size:
            change = relax(medium_terms, frame.size, at + i, change)
        put(u, then + at + i, here + ((here - get(u, then + at + i)) + change))


@inlined
def _sweep(loop: Loop, then: int, box: Any, stores: bool) -> None:
    width, slots = width_of(loop.levels), loop.x.slots
    start, stop = box[2, 0] // width * width, box[2, 1]
    plain_start = start
    while plain_start < stop and slots[plain_start // width] >= 0:
        plain_start += width
    plain_stop = plain_start
    while plain_stop < stop and slots[plain_stop // width] < 0:
        plain_stop += width
    for block in range(box[1, 0], box[1, 1], loop.frame.rows_at_once):
        for k in range(box[0, 0], box[0, 1]):
            for j in range(block, min(block + loop.frame.rows_at_once, box[1, 1])):
                if loop.slab.slots[k] < 0 and loop.row.slots[j] < 0:
                    _row(loop, then, k, j, plain_start, plain_stop, False, stores)
                    ends = (start, plain_start, plain_stop, stop)
                else:
                    ends = (start, stop, stop, stop)
                for side in range(0, 4, 2):
                    if ends[side] < ends[side + 1]:
                        _row(loop, then, k, j, ends[side], ends[side + 1], True, stores)


@inlined
def _unscaled(medium_terms: MediumTerms, at: int, value: Any) -> Any:
    return get(medium_terms.unscale, at) * value if len(medium_terms.has_density) else value


@inlined
def _inject(loop: Loop, level: int, then: int, stores: bool) -> None:
    u, points, strides = loop.levels, loop.sources, loop.frame.strides
    for number in range(len(points.places) if level < len(points.values) else 0):
        first, slabs, rows, column = points.places[number]
        weights = points.weights[number]
        for k in range(slabs):
            for j in range(rows):
                share = points.values[level, column] * weights[0, k] * weights[1, j]
                at = first + k * strides[0] + j * strides[1]
                for i in range(0, POINT_WIDTH, width_of(u)):
                    term = _unscaled(
                        loop.medium_terms, at + i, share * get(weights, 2 * POINT_WIDTH + i)
                    )
                    added = staged(
                        loop.storage, stores, at + i, get(loop.factors, at + i), term, True
                    )
                    if len(loop.medium_terms.has_losses):
                        remember(loop.medium_terms, loop.frame.size, at + i, added)
                    put(u, then + at + i, get(u, then + at + i) + added)


@inlined
def _record(loop: Loop, level: int, then: int) -> None:
    u, points, strides = loop.levels, loop.receivers, loop.frame.strides
    value, previous = 0.0, -1
    for number in range(len(points.places)):
        first, slabs, rows, column = points.places[number]
        # A point near a free surface has many places in a row, which add up in one column.
        weights, value, previous = (
            points.weights[number],
            value if column == previous else 0.0,
            column,
        )
        for i in range(0, POINT_WIDTH, width_of(u)):
            across = get(weights, 2 * POINT_WIDTH + i)
            sums = across - across
            for k in range(slabs):
                for j in range(rows):
                    at = first + k * strides[0] + j * strides[1] + i
                    found = _unscaled(loop.medium_terms, at, get(u, then + at))
                    sums = sums + (weights[0, k] * weights[1, j]) * found
            value += total(sums * across)
        points.values[level, column] = value


@inlined
def _mirror(loop: Loop, then: int, box: Any) -> None:
    u, frame, radius = loop.levels, loop.frame, len(loop.x.weights)
    width = width_of(u)
    for axis in range(3):
        for end in range(2):
            wall, inward = end * (frame.shape[axis] - 1), (1 - 2 * end) * frame.strides[axis]
            if not frame.walls[axis, end] or abs(box[axis, end] - end - wall) > radius + width:
                continue
            is_odd = frame.walls[axis, end] < 0
            for k in range(wall if axis == 0 else box[0, 0], wall + 1 if axis == 0 else box[0, 1]):
                for j in range(
                    wall if axis == 1 else box[1, 0], wall + 1 if axis == 1 else box[1, 1]
                ):
                    at = then + frame.first + k * frame.strides[0] + j * frame.strides[1]
                    for depth in range(1, radius + 1):
                        if axis == 2:
                            inside = u[np.uint64(at + wall + depth * inward)]
                            u[np.uint64(at + wall - depth * inward)] = -inside if is_odd else inside
                            continue
                        for i in range(at + box[2, 0] // width * width, at + box[2, 1], width):
                            image = get(u, i + depth * inward)
                            put(u, i - depth * inward, image - image - image if is_odd else image)


@inlined
def _add_to_sum(loop: Loop, weighted: Sum, level: int, then: int, box: Any) -> None:
    u, frame, width = loop.levels, loop.frame, width_of(loop.levels)
    weight = splat_at(weighted.weights, level - weighted.first)
    for k in range(box[0, 0], box[0, 1]):
        for j in range(box[1, 0], box[1, 1]):
            at = frame.first + k * frame.strides[0] + j * frame.strides[1]
            for i in range(at + box[2, 0] // width * width, at + box[2, 1], width):
                put(weighted.values, i, get(weighted.values, i) + weight * get(u, then + i))


def leap(loop: Loop, first: int, last: int, steps: bool, weighted: Sum) -> int:
    """Make the levels from `first` to `last`. Unless it `steps`, their nodes are in place already,
    and only their halos, their traces and their shares of the sum are due. Returns MPI's error."""
    for level in range(first, last + 1):
        then = (level & 1) * loop.frame.size
        box = loop.boxes[min(max(level, 0) // STEPS_PER_BOX, len(loop.boxes) - 1)]
        if steps:
            stores = is_stored(loop.storage, level)
            _sweep(loop, then, box, stores)
            _inject(loop, level - 1, then, stores)
            use_record(loop, loop.storage, level, then, box)
        _mirror(loop, then, box)
        code = exchange_halos(loop.halo_exchange, level & 1)
        if code:
            return code
        _record(loop, level, then)
        if 0 <= level - weighted.first < weighted.weights.size:
            _add_to_sum(loop, weighted, level, then, box)
    return 0
