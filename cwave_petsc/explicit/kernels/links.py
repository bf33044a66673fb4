"""The terms of `explicit.links`, which are added after the sweep at the nodes near an interface."""

from __future__ import annotations

import functools

from ...jit.native import Entry
from ...jit.tracing import Value, changed_when, span, when
from .loop import Loop, Node, Region, link_offsets
from .memory_variables import absorbed_addition, pml_place
from .points import add_forcing
from .stored_wavefield import is_stored
from .team import part


def _links_at(loop: Loop, region: Region, number: Value, node: Node) -> Value:
    """Σ g·(w′ − w) over the nearest neighbours, and Σ g·w′ over the diagonal ones."""
    u, links, at = loop.levels, loop.links, region.now + region.at(*node[:2]) + node[2]
    axes = (2, 1, 0) if loop.dim == 3 else (2, 0)[: loop.dim]  # the kernel's, for x, y and z

    def neighbour(offset: tuple[int, ...]) -> Value:
        steps = (n * loop.frame.strides[axis] for n, axis in zip(offset, axes, strict=True) if n)
        return u.get(at + sum(steps))

    here, total, terms = u.get(at), u.zero(), [u.zero()] * loop.dim
    for n, offset in enumerate(link_offsets(loop.dim, False)):
        k = [bool(step) for step in offset].index(True)
        terms[k] = terms[k] + links.axial[number, n].get(0) * (neighbour(offset) - here)
    for axis, term in zip(axes, terms, strict=True):
        along = (loop.slab, loop.row, loop.x)[axis]
        slot = along.slots[node[axis] // u.cache_line if axis == 2 else node[axis]]
        in_pml = functools.partial(absorbed_addition, along, pml_place(loop, axis, node, slot, 4))
        total = total + changed_when(slot >= 0, term, in_pml)

    def with_diagonals(total: Value) -> Value:
        for n, offset in enumerate(link_offsets(loop.dim, True)):
            total = total + links.diagonal[links.places[number, 3], n].get(0) * neighbour(offset)
        return total

    return changed_when(links.places[number, 3] >= 0, total, with_diagonals)


def add_links(entry: Entry, level: Value, piece: Value, pieces: Value) -> None:
    loop = entry.given.loop
    region, stores, places = Region(loop, level), is_stored(loop.storage, level), loop.links.places
    for number in span(*part(0, places.shape[0], piece, pieces)):
        node = k, j, i = places[number, 0], places[number, 1], places[number, 2]
        with when(region.holds(node)):
            term = _links_at(loop, region, number, node)
            add_forcing(loop, region.then, stores, region.at(k, j) + i, term)
