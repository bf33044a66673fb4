"""A wavefield of the explicit path: its state, and the stepping that all runs share."""

from __future__ import annotations

import math
from typing import NamedTuple, TypeVar

import numpy as np

from ..parallel.grid import aligned_zeros
from ..parallel.log import count_flops, logged, seconds_for
from ..parallel.progress import counting
from ..parallel.threads import heed_stop
from ..problem import checks
from ..problem.boxes import Part, extent
from .kernels.loop import (
    STEPS_PER_BOX,
    Direction,
    InterpolationWeights,
    Loop,
    MediumTerms,
    Sum,
    WavefieldStorage,
)
from .operator import ExplicitOperator

_NODES_AT_ONCE = 10**8  # node updates, about 0.1 s, before Python can handle a signal again

HasMemory = TypeVar("HasMemory", Direction, MediumTerms)


class Saved(NamedTuple):
    """A copy of a wavefield's state."""

    level: int
    arrays: list[np.ndarray]


class Wavefield:
    """Two time levels on this rank's subdomain, with the memory variables of the PML and of the
    attenuation. Its methods are collective."""

    def __init__(self, operator: ExplicitOperator, loop: Loop) -> None:
        self.operator, self.subdomain, self.loop = operator, operator.subdomain, loop
        largest = max(math.prod(extent(box)) for box in self.subdomain.boxes)
        self.steps_at_once = max(_NODES_AT_ONCE // largest, 2)
        self.level = self.steps_taken = self.nodes_computed = 0
        self._box_nodes, self.threads = [0], operator.threads

    def twin(self) -> Wavefield:
        """A second wavefield in the same medium, with a state of its own."""

        def with_own_memory(part: HasMemory) -> HasMemory:
            return part._replace(memory=aligned_zeros(part.memory.size, part.memory.dtype))

        first, levels = self.loop, self.subdomain.zeros(2)
        slab, row, x = map(with_own_memory, (first.slab, first.row, first.x))
        loop = first._replace(
            levels=levels,
            slab=slab,
            row=row,
            x=x,
            medium_terms=with_own_memory(first.medium_terms),
            halo_exchange=self.subdomain.halo_exchange(levels),
        )
        return Wavefield(self.operator, loop)

    @property
    def arrays(self) -> list[np.ndarray]:
        """All arrays that a step changes."""
        loop = self.loop
        parts = loop.slab, loop.row, loop.x, loop.medium_terms
        return [loop.levels, *(part.memory for part in parts)]

    def start(
        self,
        boxes: np.ndarray | None = None,
        sources: InterpolationWeights | None = None,
        receivers: InterpolationWeights | None = None,
    ) -> None:
        """Begin a run from rest. `boxes` are its active region, as `Subdomain.own_boxes` gives
        them; by default every node is computed."""
        bare = self.operator.stencil_only
        self.loop = self.loop._replace(
            boxes=bare.boxes if boxes is None else boxes,
            sources=sources or bare.sources,
            receivers=receivers or bare.receivers,
        )
        self._box_nodes = np.diff(self.loop.boxes).prod(axis=1).ravel().tolist()
        self.restore(None)

    def advance(
        self, level: int, weighted: Sum | None = None, storage: WavefieldStorage | None = None
    ) -> None:
        """Step up to a level. On the way, add the levels to a `weighted` sum, or write or read a
        stored wavefield."""
        loop = self.loop._replace(storage=storage) if storage else self.loop
        levels = range(self.level + 1, level + 1)
        first = levels.start
        with logged("WaveStep"), counting("step", len(levels), lambda: first - levels.start):
            for first in levels[:: self.steps_at_once]:
                heed_stop()
                some = range(first, min(first + self.steps_at_once, levels.stop))
                self.operator.advance(loop, some, weighted, threads=self.threads)
            nodes = self.nodes_in(levels)
            count_flops(nodes * (3 * len(loop.x.weights) + 3) * len(self.subdomain.box))
        self.level, self.steps_taken = max(level, self.level), self.steps_taken + len(levels)
        self.nodes_computed += nodes

    def nodes_in(self, levels: range) -> int:
        """The number of node updates that this rank computes for these levels."""
        last = len(self._box_nodes) - 1
        return sum(self._box_nodes[min(level // STEPS_PER_BOX, last)] for level in levels)

    def seconds_per_step(self) -> float:
        """The time of one step over all nodes, measured over a few steps."""
        present, bare, receivers = self.save(), self.operator.stencil_only, self.loop.receivers
        levels = range(1, 5)
        shape = levels.stop, receivers.values.shape[1]
        traces = aligned_zeros(math.prod(shape), self.subdomain.dtype).reshape(shape)
        idle = self.loop._replace(
            boxes=bare.boxes, sources=bare.sources, receivers=receivers._replace(values=traces)
        )
        seconds = seconds_for(self.subdomain.comm, lambda: self.operator.advance(idle, levels))
        self.restore(present)
        return seconds / len(levels)

    def save(self, room: np.ndarray | None = None) -> Saved:
        """Copy the state, into the start of the flat array `room` if that is given."""
        if room is None:
            return Saved(self.level, [values.copy() for values in self.arrays])
        copies = np.split(room, np.cumsum([x.size for x in self.arrays]).tolist())[:-1]
        for copy, values in zip(copies, self.arrays, strict=True):
            copy[:] = values
        return Saved(self.level, copies)

    def restore(self, saved: Saved | None) -> None:
        """Go back to a saved state or, for None, to rest at level 0."""
        self.level = saved.level if saved else 0
        for number, values in enumerate(self.arrays):
            values[:] = saved.arrays[number] if saved else 0

    def take_level(self, level: int) -> None:
        """Set the time index to `level` and fill the halos, after the caller has set the nodes."""
        self.level = level
        everywhere = self.loop._replace(boxes=self.operator.stencil_only.boxes)
        self.operator.advance(everywhere, range(level, level + 1), steps=False)

    def checkpoint_arrays(self) -> dict[str, Part]:
        """The arrays of a checkpoint, under their stored names, as views."""
        shape, box = self.subdomain.discretization.shape, self.subdomain.box
        operator = self.operator
        parts = {
            name: Part(shape, box, operator.nodal(k)) for k, name in enumerate(("even", "odd"))
        }
        for (axis, end), part in operator.laplacian.memory().items():
            parts[f"layer {checks.AXES[axis]}{('min', 'max')[end]}"] = part
        return parts | operator.medium_terms.checkpoint_arrays()
