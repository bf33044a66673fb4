"""The recurrences in time of a node's memory variables: the PML's, and the attenuation's."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

from ...jit.tracing import Array, Number, Value, Variable, span
from .loop import Direction, Loop

_LEAST_GAIN = 1e-20


class Place(NamedTuple):
    """The position of a vector of nodes in the arrays of one axis's PML."""

    node: Value  # along that axis
    varies: bool  # whether the axis is x, along which the lanes run
    at: Value  # the index of its first memory variable
    apart: Value  # the stride from one memory variable to the next

    def entries(self, table: Array, count: int) -> Sequence[Value]:
        rows = (table[row] for row in range(count))
        return [row.get(self.node) if self.varies else row[self.node] for row in rows]


def pml_place(loop: Loop, axis: int, node: Sequence[Value], slot: Value, count: int) -> Place:
    """The `Place` of the `node` (k, j, i) with this slot, in a PML of `count` memory variables."""
    (k, j, i), rows, width = node, loop.frame.shape[1], loop.levels.cache_line
    if axis == 2:
        apart, lane = loop.x.slot_count * width, i % width if loop.levels.width < width else 0
        return Place(i, True, count * (k * rows + j) * apart + slot * width + lane, apart)
    line, pitch = (
        slot * rows + j if axis == 0 else k * loop.row.slot_count + slot,
        loop.x.slots.size * width,
    )
    return Place(node[axis], False, count * line * pitch + i, pitch)


def low_pass_filters(
    memory: Array, place: Place, count: int, decay: Value, gain: Value
) -> list[Callable[[Value], Value]]:
    """A recursive filter for each memory variable at a place. Each call advances one by a step."""

    def step(at: Value, held: Value, signal: Value) -> Value:
        share = (gain * signal).rounded()
        value = held + share
        memory.put(at, decay * value + share)
        return value

    # All are loaded before any is stored, so that their waits for memory overlap.
    places = [place.at + number * place.apart for number in range(count)]
    return [functools.partial(step, at, memory.get(at)) for at in places]


def absorption(table: Array, memory: Array, place: Place) -> Callable[[Value, Value], Value]:
    """Load the PML's memory variables at a place, and return the function that applies the PML.

    That function takes an axis's second difference and the field, advances the memory variables,
    and returns the stretched difference of `explicit.stencil`.
    """
    decay, gain, damping, of_once, of_twice = place.entries(table, 5)
    first, second, *others = low_pass_filters(memory, place, 4, decay, gain)

    def absorbed(term: Value, here: Value) -> Value:
        once = first(here)
        term = term + of_once * once + of_twice * second(once)
        for filtered in others:
            term = term + -damping * filtered(term)
        return term

    return absorbed


def absorbed_addition(along: Direction, place: Place, term: Value) -> Value:
    """Stretch a term that is added to an axis's scaled difference after the sweep, and amend the
    memory variables that `absorption` has advanced without it."""
    decay, gain, damping = place.entries(along.table, 3)
    kept = (decay + 1) / along.scales[place.node]
    for number in (2, 3):
        share = (gain * term).rounded()
        along.memory.add(place.at + number * place.apart, kept * share)
        term = term - damping * share
    return term


def _gain(mechanism: Array, loss: Value) -> Value:
    return mechanism[1] + loss * (mechanism[2] + loss * mechanism[3])


def relaxed(loop: Loop, at: Number, change: Value) -> Value:
    """Subtract the attenuation's memory variables from a step's `change`, and advance them."""
    terms, size, left = loop.medium_terms, loop.frame.size, Variable(change)
    for number in span(0, terms.mechanisms.shape[0]):
        left.value -= terms.memory.get(number * size + at)
    loss = terms.loss.get(at)
    for number in span(0, terms.mechanisms.shape[0]):
        mechanism, place = terms.mechanisms[number], number * size + at
        kept = mechanism[0] * terms.memory.get(place)
        terms.memory.put(place, kept + _gain(mechanism, loss) * (loss * left.value))
    return left.value


def memory_slope(loop: Loop, at: Number) -> Value:
    """The derivative of the attenuation's memory term by the logarithm of the loss."""
    terms, total = loop.medium_terms, Variable(loop.levels.zero())
    for number in span(0, terms.mechanisms.shape[0]):
        mechanism, loss = terms.mechanisms[number], terms.loss.get(at)
        slope = loss * (mechanism[2] + 2 * (loss * mechanism[3]))
        power = 1 + slope / (_gain(mechanism, loss) + _LEAST_GAIN)
        total.value += power * terms.memory.get(number * loop.frame.size + at)
    return total.value


def remember(loop: Loop, at: Number, change: Value) -> None:
    """Update the attenuation's memory variables for a `change` that is added after the sweep."""
    terms = loop.medium_terms
    for number in span(0, terms.mechanisms.shape[0]):
        loss = terms.loss.get(at)
        added = _gain(terms.mechanisms[number], loss) * (loss * change)
        terms.memory.add(number * loop.frame.size + at, added)
