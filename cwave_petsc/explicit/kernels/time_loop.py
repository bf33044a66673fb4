"""Whole leapfrog steps with a wide stencil: sweep, links, sources, walls, halos and receivers.

It is compiled once for each dimension, radius and floating type, whatever the medium and the use.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...jit.denormals import flushed_in_kernel
from ...jit.native import Entry, compiled_for
from ...jit.tracing import (
    INT32,
    INTEGER,
    POINTER,
    Value,
    Variable,
    as_long_as,
    builder,
    call_address,
    choose,
    span,
    when,
)
from .links import add_links
from .loop import (
    CORRELATE,
    Frame,
    HaloExchange,
    Loop,
    Region,
    Sum,
    no_direction,
    no_links,
    no_medium_terms,
    no_points,
    no_storage,
    no_sum,
)
from .points import inject, record, spread_points
from .stored_wavefield import is_stored, record_place, store_state, use_record
from .sweep import sweep
from .team import Team, part, serve, share

_WORTH_SHARING = 8000  # vectors that a task loads, which take some microseconds


def _call(function: Value, count: Value, *addresses: Value) -> Value:
    pointers = (builder().inttoptr(address.raw, POINTER) for address in addresses)
    code = call_address(function, INT32, builder().trunc(count.raw, INT32), *pointers)
    return Value(builder().sext(code, INTEGER))


def exchange_halos(exchange: HaloExchange, parity: Value) -> Value:
    """Exchange the halos of the even or the odd level, and return MPI's error code."""
    code, requests = Variable(0), exchange.requests + parity * exchange.stride
    with when(exchange.number > 0):
        code.value = _call(exchange.start_all, exchange.number, requests)
        with when(code.value == 0):
            code.value = _call(exchange.wait_all, exchange.number, requests, exchange.statuses)
    return code.value


class LoopTask(NamedTuple):
    """The argument of the CPU's loop, which computes the levels from `first` to `last`.

    If `steps` is 0, it takes no step, and only updates the halos, samples the receivers and adds to
    the weighted sum.
    """

    loop: Loop
    first: int
    last: int
    steps: int
    weighted: Sum
    team: Team
    member: int = 0  # of the team, whose leader is 0


def _mirror(entry: Entry, level: Value, piece: Value, pieces: Value) -> None:
    loop = entry.given.loop
    u, frame, region, radius = loop.levels, loop.frame, Region(loop, level), len(loop.x.weights)
    for axis in (k for k, along in enumerate((loop.slab, loop.row, loop.x)) if along.weights):
        for end in span(0, 2):
            wall, inward = end * (frame.shape[axis] - 1), (1 - 2 * end) * frame.strides[axis]
            gap = choose(end == 0, region.ends[axis][0], wall + 1 - region.ends[axis][1])
            one = u.zero(False) + 1
            sign, ranges = choose(frame.walls[axis, end] < 0, -one, one), region.ends[:2]
            ranges[axis == 0] = part(*ranges[axis == 0], piece, pieces)
            if axis < 2:
                ranges[axis] = wall, wall + 1
            with when((frame.walls[axis, end] != 0) & (gap <= radius + u.width)):
                for k in span(*ranges[0]):
                    for j in span(*ranges[1]):
                        at = region.then + region.at(k, j)
                        for depth in span(1, radius + 1):
                            if axis == 2:
                                u[at + wall - depth * inward] = sign * u[at + wall + depth * inward]
                                continue
                            for i in span(at + region.start, at + region.stop, u.width):
                                u.put(i - depth * inward, sign * u.get(i + depth * inward))


def add_to_sum(entry: Entry, level: Value, piece: Value, pieces: Value) -> None:
    loop, weighted = entry.given.loop, entry.given.weighted
    region, weight = Region(loop, level), weighted.weights[level - weighted.first]
    for k, j, i in region.own_vectors(piece, pieces):
        at = region.at(k, j) + i
        weighted.values.add(at, weight * loop.levels.get(region.then + at))


def is_summed(weighted: Sum, level: Value) -> Value:
    return (level >= weighted.first) & (level < weighted.first + weighted.weights.size)


def take_step(loop: Loop, level: Value, run: Callable[[str, Value], None]) -> None:
    """Compute a new level. `run(name, level)` runs the task of that name."""
    storage = loop.storage
    with when(is_stored(storage, level) & (storage.stored_fields > 1)):
        run("store_state", level)
    run("sweep", level)
    with when(loop.links.places.shape[0] > 0):
        run("add_links", level)
    with when((loop.sources.places.shape[0] > 0) & (level <= loop.sources.values.shape[0])):
        run("inject", level)
    has_record = record_place(storage, level) >= 0
    has_points = has_record & (storage.points.places.shape[0] > 0)
    with when(has_points):
        run("spread_points", level)
    with when(has_record | (storage.mode == CORRELATE)):
        run("use_record", level)
    with when(has_points):
        run("spread_points", -level)


def _make_level(entry: Entry, level: Value) -> Value:
    loop, _, _, steps, weighted, *_ = entry.given
    region = Region(loop, level)
    vectors = region.lines * region.length // loop.levels.width
    is_large = 16 * vectors > _WORTH_SHARING
    per_point = 16 ** (loop.dim - 1)
    sources, receivers = (points.places.shape[0] for points in (loop.sources, loop.receivers))
    tasks: dict[str, tuple[Callable[..., None], Value]] = {  # each with whether it is worth sharing
        "store_state": (store_state, is_large),
        "sweep": (sweep, is_large),
        "add_links": (add_links, 16 * loop.links.places.shape[0] > _WORTH_SHARING),
        "inject": (inject, sources * per_point > _WORTH_SHARING),
        "spread_points": (spread_points, level < 0),
        "use_record": (use_record, is_large),
    }
    with when(steps != 0):
        take_step(loop, level, lambda name, at: share(entry, tasks[name][0], at, tasks[name][1]))
    share(entry, _mirror, level, vectors > 4 * _WORTH_SHARING)
    code = exchange_halos(loop.halo_exchange, level & 1)
    with when(receivers > 0):
        share(entry, record, level, receivers * per_point > _WORTH_SHARING)
    with when(is_summed(weighted, level)):
        share(entry, add_to_sum, level, is_large)
    return code


def advance_levels(entry: Entry) -> Value:
    """The entry point of each thread of the team. Returns MPI's error code."""
    member, level, code = entry.given.member, Variable(entry.given.first), Variable(0)
    with flushed_in_kernel():
        with when(member > 0):
            serve(entry, member)
        with as_long_as(
            lambda: (member == 0) & (level.value <= entry.given.last) & (code.value == 0)
        ):
            code.value = _make_level(entry, level.value)
            level.value += 1
    return code.value


def example(dim: int, radius: int, dtype: np.dtype) -> LoopTask:
    """An empty task with the argument types for this dimension, radius and precision."""
    missing, nothing, points = no_direction(dtype), np.zeros(0, dtype), no_points(dtype)
    along = missing._replace(weights=(dtype.type(0),) * radius)
    loop = Loop(
        Frame((0, 0, 0), (0, 0, 0), 0, 0, 0, np.zeros((3, 2), np.int64)),
        nothing, nothing, along if dim > 1 else missing, along if dim > 2 else missing, along,
        np.zeros((0, 3, 2), np.int64), points, points, HaloExchange(0, 0, 0, 0, 0, 0),
        no_medium_terms(dtype), no_links(dtype), no_storage(dtype),
    )  # fmt: skip
    return LoopTask(loop, 0, 0, 0, no_sum(dtype), Team.of(1))


@functools.cache
def kernel_for(dim: int, radius: int, dtype: np.dtype) -> Callable[..., int]:
    return compiled_for(advance_levels, example(dim, radius, dtype))
