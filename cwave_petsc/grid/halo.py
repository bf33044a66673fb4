"""Halo exchange to any depth. A DMDA's own cannot reach across a rank thinner than the halo."""

from __future__ import annotations

import itertools
import math

import numpy as np

from ..problem.boxes import extent
from .dmda import partition
from .grid import Grid
from .redistribution import Redistribution


class Halo:
    def __init__(self, grid: Grid, depth: int) -> None:
        owned = partition(grid.counts)
        grown = [grid.grown(box, depth) for box in owned]
        self.box, self._moves = grown[grid.comm.rank], []
        turns = [
            range(-n * math.ceil(depth / n), n * math.ceil(depth / n) + 1, n) if wraps else [0]
            for n, wraps in zip(grid.sizes, grid.is_periodic, strict=True)
        ]
        for shifts in itertools.product(*turns) if grown != owned else ():
            images = [
                tuple(slice(p.start + s, p.stop + s) for p, s in zip(box, shifts, strict=True))
                for box in owned
            ]
            self._moves.append(Redistribution(grid.comm, images, grown))
        self._values = np.zeros(math.prod(extent(self.box)) if self._moves else 0)

    def around(self, values: np.ndarray) -> np.ndarray:
        """Collective. The values on `box`, from each rank's own; valid until the next call."""
        for move in self._moves:
            move.forward(values, self._values)
        return self._values if self._moves else values
