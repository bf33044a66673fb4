"""The recurrences in time of a node's memory variables: the PML's, and the attenuation's."""

from typing import Any

from .compiler import inlined
from .lanes import get, put, splat_at
from .loop import Direction, MediumTerms


@inlined
def filtered(memory: Any, at: int, decay: Any, gain: Any, signal: Any) -> Any:
    share = gain * signal
    value = get(memory, at) + share
    put(memory, at, decay * value + share)
    return value


@inlined
def entry(table: Any, row: int, node: int, varies: bool) -> Any:
    at = row * table.shape[1] + node
    return get(table, at) if varies else splat_at(table, at)


@inlined
def absorb(
    term: Any, here: Any, along: Direction, node: int, varies: bool, at: int, apart: int
) -> Any:
    table, memory = along.table, along.memory
    decay, gain = entry(table, 0, node, varies), entry(table, 1, node, varies)
    damping = entry(table, 2, node, varies)
    once = filtered(memory, at, decay, gain, here)
    twice = filtered(memory, at + apart, decay, gain, once)
    term = term + entry(table, 3, node, varies) * once + entry(table, 4, node, varies) * twice
    term = term - damping * filtered(memory, at + 2 * apart, decay, gain, term)
    return term - damping * filtered(memory, at + 3 * apart, decay, gain, term)


@inlined
def _gain(mechanisms: Any, at: int, loss: Any) -> Any:
    higher = splat_at(mechanisms, at + 2) + loss * splat_at(mechanisms, at + 3)
    return splat_at(mechanisms, at + 1) + loss * higher


@inlined
def relax(medium_terms: MediumTerms, size: int, at: int, change: Any) -> Any:
    """The second difference in time, from what it would be without the memory."""
    memory, table = medium_terms.memory, medium_terms.mechanisms
    for number in range(len(table)):
        change = change - get(memory, number * size + at)
    loss = get(medium_terms.loss, at)
    drive = loss * change
    for number in range(len(table)):
        kept = splat_at(table, 4 * number) * get(memory, number * size + at)
        put(memory, number * size + at, kept + _gain(table, 4 * number, loss) * drive)
    return change


@inlined
def remember(medium_terms: MediumTerms, size: int, at: int, change: Any) -> None:
    for number in range(len(medium_terms.mechanisms)):
        loss, place = get(medium_terms.loss, at), number * size + at
        added = _gain(medium_terms.mechanisms, 4 * number, loss) * (loss * change)
        put(medium_terms.memory, place, get(medium_terms.memory, place) + added)
