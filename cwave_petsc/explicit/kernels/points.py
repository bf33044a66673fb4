"""Injection of the sources and sampling of the receivers on a CPU."""

from __future__ import annotations

from collections.abc import Iterator

from ...jit.native import Entry
from ...jit.tracing import (
    Array,
    Value,
    Variable,
    as_long_as,
    changed_when,
    choose,
    greatest,
    least,
    span,
    when,
)
from .loop import POINT_WIDTH, InterpolationWeights, Loop, Region
from .memory_variables import remember
from .stored_wavefield import is_stored, staged
from .team import part


def scaled(points: InterpolationWeights, at: Value, value: Value) -> Value:
    return changed_when(points.factors.size > 0, value, lambda x: points.factors.get(at) * x)


def _terms(
    loop: Loop, points: InterpolationWeights, level: Value, piece: Value, pieces: Value
) -> Iterator[tuple[Value, Value]]:
    """Loop over the flat index and the source term of each vector that the points touch.

    Sources may overlap, so the threads divide the slabs among them, and not the sources.
    """
    frame = loop.frame
    for number in span(0, points.places.shape[0]):
        first, slabs, rows, column = (points.places[number, n] for n in range(4))
        weights, top = points.weights[number], (first - frame.first) // frame.strides[0]
        for k in span((piece + pieces - top % pieces) % pieces, slabs, pieces):
            for j in span(0, rows):
                share = points.values[level - 1, column] * weights[0, k] * weights[1, j]
                for i in range(0, POINT_WIDTH, loop.levels.width):
                    at = first + k * frame.strides[0] + j * frame.strides[1] + i
                    yield at, scaled(points, at, share * weights[2].get(i))


def add_forcing(loop: Loop, then: Value, stores: Value, at: Value, term: Value) -> None:
    """Add the sources' `term` to the new level, whose offset is `then`."""
    added = staged(loop.storage, stores, at, loop.factors.get(at) * term, True)
    remember(loop, at, added)
    loop.levels.add(then + at, added)


def inject(entry: Entry, level: Value, piece: Value, pieces: Value) -> None:
    loop = entry.given.loop
    then, stores = Region(loop, level).then, is_stored(loop.storage, level)
    for at, term in _terms(loop, loop.sources, level, piece, pieces):
        add_forcing(loop, then, stores, at, term)


def spread_points(entry: Entry, level: Value, *_: Value) -> None:
    """Add `storage.points` to `storage.spread` or, for a negative level, clear their nodes.

    It runs on one thread.
    """
    loop, storage = entry.given.loop, entry.given.loop.storage
    is_clearing = level < 0
    for at, term in _terms(loop, storage.points, greatest(level, -level), 0 * level, 0 * level + 1):
        storage.spread.put(at, choose(is_clearing, 0 * term, storage.spread.get(at) + term))


def _start_of_column(places: Array, number: Value) -> Value:
    """The first row of `places`, from this `number` on, that begins a new column (receiver)."""
    found, count = Variable(number), places.shape[0]

    def goes_on() -> Value:
        inside = least(found.value, count - 1)
        before = places[greatest(inside - 1, 0), 3]
        return (found.value > 0) & (found.value < count) & (places[inside, 3] == before)

    with as_long_as(goes_on):
        found.value += 1
    return found.value


def record(entry: Entry, level: Value, piece: Value, pieces: Value) -> None:
    """Sample the receivers. One near a free surface is the sum of several consecutive places."""
    has_factors = entry.given.loop.receivers.factors.size > 0
    with when(has_factors):
        _record(entry.given.loop, level, piece, pieces, has_factors=True)
    with when(~has_factors):
        _record(entry.given.loop, level, piece, pieces, has_factors=False)


def _record(loop: Loop, level: Value, piece: Value, pieces: Value, *, has_factors: bool) -> None:
    u, points, strides = loop.levels, loop.receivers, loop.frame.strides
    then, value, previous = Region(loop, level).then, Variable(u.zero(False)), Variable(-1)
    own = (
        _start_of_column(points.places, n) for n in part(0, points.places.shape[0], piece, pieces)
    )
    for number in span(*own):
        first, slabs, rows, column = (points.places[number, n] for n in range(4))
        weights = points.weights[number]
        value.value, previous.value = choose(column == previous.value, value.value, 0), column
        for i in range(0, POINT_WIDTH, u.width):
            sums = Variable(u.zero())
            for k in span(0, slabs):
                along = Variable(u.zero())
                for j in span(0, rows) if loop.row.weights else (0,):
                    at = first + k * strides[0] + j * strides[1] + i
                    field = u.get(then + at)
                    field = (points.factors.get(at) * field).rounded() if has_factors else field
                    along.value += weights[1, j] * field
                sums.value += weights[0, k] * along.value
            value.value += (sums.value * weights[2].get(i)).total()
        points.values[level, column] = value.value
