"""Ghost nodes of any depth. A DMDA's own cannot reach across a rank that is thinner than they."""

from __future__ import annotations

import math

import numpy as np

from ..problem.boxes import extent
from .dmda import partition
from .grid import Grid
from .redistribution import Redistribution


class Halo:
    def __init__(self, grid: Grid, depth: int) -> None:
        owned = partition(grid.counts)
        grown = [
            tuple(
                slice(max(part.start - depth, 0), min(part.stop + depth, n))
                for part, n in zip(box, grid.mesh.shape, strict=True)
            )
            for box in owned
        ]
        self.box = grown[grid.comm.rank]
        self._move = Redistribution(grid.comm, owned, grown) if grid.comm.size > 1 else None
        self._values = np.zeros(math.prod(extent(self.box)) if self._move else 0)

    def around(self, values: np.ndarray) -> np.ndarray:
        """Collective. The values on `box`, from each rank's own; good until the next call."""
        if self._move is None:
            return values
        self._move.forward(values, self._values)
        return self._values
