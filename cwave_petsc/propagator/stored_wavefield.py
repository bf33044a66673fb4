"""Two wavefields on the fast path, and a tape between them: Born's scattering and its transpose.

In the frequency domain, a step's matrix is symmetric once each node's row is multiplied by W, the
product over the axes of the cell's volume and the layers' s². So the transpose of a run is the same
run, with receivers as sources and time reversed, times W. This is not the paper's.
"""

import functools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..grid.communicator import MPICommunicator
from ..grid.vectors import aligned_zeros
from ..kernels.loop import Direction, InterpolationWeights, Loop
from ..kernels.stored_wavefield import CORRELATE, KEEP, SCATTER, WavefieldStorage, Weighting
from ..problem.boxes import extent
from .operator import ExplicitOperator, state_arrays

_NODES_AT_ONCE = 10**8  # between two returns to Python, where a signal can be heard


def no_storage(dtype: np.dtype) -> WavefieldStorage:
    nothing = np.zeros(0, dtype)
    none = Weighting(np.zeros((3, 0), dtype), nothing)
    return WavefieldStorage(
        KEEP, np.zeros(0, np.int64), nothing, nothing, nothing, none, none, none
    )


def _weighting(along: Direction) -> Weighting:
    """1/(1 − dG) = 1 + d/p, and the trapezoidal rule keeps that identity."""
    _, gain, damping = along.table[:3].astype(float)
    half_rate = np.where(gain > 0, 0.5 / gain.clip(1e-300) - 1 - damping / 2, 0)
    table = np.array([(1 - half_rate) / (1 + half_rate), 0.5 / (1 + half_rate), damping])
    dtype = along.table.dtype
    return Weighting(table.astype(dtype), aligned_zeros(along.memory.size // 2, dtype))


class TapedLeapfrog:
    """The `first` wavefield writes the tape. The second one is scattered from it, or meets it."""

    def __init__(self, operator: ExplicitOperator, loop: Loop) -> None:
        self._operator, self._subdomain, self.first = operator, operator.subdomain, loop
        self._arena = np.empty(0, self._subdomain.dtype)
        self._staged = self._subdomain.zeros()
        self.field = self._subdomain.zeros()  # what scatters, or the image
        self.state_size = sum(values.size for values in state_arrays(loop))
        sizes = [math.prod(extent(box)) for box in self._subdomain.boxes]
        self._steps_at_once = max(_NODES_AT_ONCE // max(sizes), 8)
        self.steps_taken = 0

    @functools.cached_property
    def second(self) -> Loop:
        first, subdomain = self.first, self._subdomain
        levels, directions = subdomain.zeros(2), (first.slab, first.row, first.x)

        def fresh(owner: Any) -> Any:
            return owner._replace(memory=aligned_zeros(owner.memory.size, subdomain.dtype))

        slab, row, x = map(fresh, directions)
        return first._replace(
            levels=levels, slab=slab, row=row, x=x, medium_terms=fresh(first.medium_terms),
            halo_exchange=subdomain.halo_exchange(levels),
            storage=WavefieldStorage(*first.storage[:5], *map(_weighting, directions)),
        )  # fmt: skip

    def at_rest(
        self,
        loop: Loop,
        boxes: np.ndarray,
        sources: InterpolationWeights | None,
        receivers: InterpolationWeights | None,
    ) -> Loop:
        """One of the two wavefields, cleared for a run."""
        for values in (*state_arrays(loop), *(along.memory for along in loop.storage[5:])):
            values[:] = 0
        none = self._operator.bare.sources
        return loop._replace(boxes=boxes, sources=sources or none, receivers=receivers or none)

    def record_sizes(self, boxes: np.ndarray) -> np.ndarray:
        """In each of the kernel's boxes, on the rank that has most."""
        width, counts = self._subdomain.width, boxes[:, :, 1] - boxes[:, :, 0]
        counts[:, 2] = (-(-boxes[:, 2, 1] // width) - boxes[:, 2, 0] // width) * width
        return (
            MPICommunicator(self._subdomain.comm)
            .greatest(lambda: counts.prod(axis=1))
            .astype(np.int64)
        )

    def arena(self, size: int) -> np.ndarray:
        """Room for records and checkpoints. It is kept, as fresh pages are slow."""
        if size > self._arena.size:
            self._arena = np.empty(0)
            self._arena = aligned_zeros(size, self._subdomain.dtype)
        return self._arena

    def _run(self, loop: Loop, levels: range, **storage: Any) -> None:
        loop = loop._replace(storage=loop.storage._replace(**storage))
        for first in levels[:: self._steps_at_once]:
            self._operator.leap(
                loop, first, min(first + self._steps_at_once, levels.stop) - 1, True
            )
        self.steps_taken += len(levels)

    def advance(self, loop: Loop, levels: range) -> None:
        self._run(loop, levels)

    def keep(self, loop: Loop, levels: range, places: np.ndarray) -> None:
        self._run(loop, levels, mode=KEEP, places=places, values=self._arena, field=self._staged)

    def shine(self, loop: Loop, levels: range, places: np.ndarray) -> None:
        """Add the squares of the records to the field."""
        self._run(loop, levels, mode=KEEP, places=places, field=self._staged, light=self.field)

    def scatter(self, loop: Loop, levels: range, places: np.ndarray) -> None:
        self._run(loop, levels, mode=SCATTER, places=places, values=self._arena, field=self.field)

    def correlate(self, loop: Loop, levels: range, places: np.ndarray) -> None:
        self._run(loop, levels, mode=CORRELATE, places=places, values=self._arena, field=self.field)

    def _shelves(self, start: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        for values in state_arrays(self.first):
            yield values, self._arena[start : (start := start + values.size)]

    def save(self, start: int) -> None:
        """Copy the first wavefield to that place in the arena."""
        for values, kept in self._shelves(start):
            kept[:] = values

    def restore(self, start: int | None) -> None:
        """None stands for rest."""
        for values, kept in self._shelves(start or 0):
            values[:] = 0 if start is None else kept
