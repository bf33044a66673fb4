"""The recurrences in time of a node's memory variables: the PML's, and the attenuation's."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from ..tracing import Array, Number, Value, Variable, span
from .loop import Loop

_LEAST_GAIN = 1e-20


class Place(NamedTuple):
    """A vector of nodes in an axis's PML."""

    node: Value  # along that axis
    varies: bool  # whether the axis is x, along which the lanes run
    at: Value  # in the memory
    apart: Value  # from one of its memory variables to the next

    def entries(self, table: Array, count: int) -> Sequence[Value]:
        rows = (table[row] for row in range(count))
        return [row.get(self.node) if self.varies else row[self.node] for row in rows]


def pml_place(loop: Loop, axis: int, node: Sequence[Value], slot: Value, count: int) -> Place:
    """For an axis with `count` memory variables, at the `node` (k, j, i) that has this slot."""
    (k, j, i), rows, width = node, loop.frame.shape[1], loop.levels.width
    if axis == 2:
        apart = loop.x.slot_count * width
        return Place(i, True, count * (k * rows + j) * apart + slot * width, apart)
    line, pitch = (
        slot * rows + j if axis == 0 else k * loop.row.slot_count + slot,
        loop.x.slots.size * width,
    )
    return Place(node[axis], False, count * line * pitch + i, pitch)


def filtered(memory: Array, at: Value, decay: Value, gain: Value, signal: Value) -> Value:
    share = (gain * signal).rounded()
    value = memory.get(at) + share
    memory.put(at, decay * value + share)
    return value


def absorbed(term: Value, here: Value, table: Array, memory: Array, place: Place) -> Value:
    """An axis's second difference `term` as the PML changes it (`schemes.pml`)."""
    decay, gain, damping, of_once, of_twice = place.entries(table, 5)
    once = filtered(memory, place.at, decay, gain, here)
    twice = filtered(memory, place.at + place.apart, decay, gain, once)
    term = term + of_once * once + of_twice * twice
    for number in (2, 3):
        at = place.at + number * place.apart
        term = term + -damping * filtered(memory, at, decay, gain, term)
    return term


def _gain(mechanism: Array, loss: Value) -> Value:
    return mechanism[1] + loss * (mechanism[2] + loss * mechanism[3])


def relaxed(loop: Loop, at: Number, change: Value) -> Value:
    """The second difference in time, from what it would be without the attenuation's memory."""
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
    """What the memory takes from the change, differentiated by the logarithm of the loss."""
    terms, total = loop.medium_terms, Variable(loop.levels.zero())
    for number in span(0, terms.mechanisms.shape[0]):
        mechanism, loss = terms.mechanisms[number], terms.loss.get(at)
        slope = loss * (mechanism[2] + 2 * (loss * mechanism[3]))
        power = 1 + slope / (_gain(mechanism, loss) + _LEAST_GAIN)
        total.value += power * terms.memory.get(number * loop.frame.size + at)
    return total.value


def remember(loop: Loop, at: Number, change: Value) -> None:
    """Add to the attenuation's memory what a source's change leaves in it."""
    terms = loop.medium_terms
    for number in span(0, terms.mechanisms.shape[0]):
        loss = terms.loss.get(at)
        added = _gain(terms.mechanisms[number], loss) * (loss * change)
        terms.memory.add(number * loop.frame.size + at, added)
