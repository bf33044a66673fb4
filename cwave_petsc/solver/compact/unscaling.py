"""The field u as the user sees it, from the time levels of a compact scheme.

The levels may hold the scaled field w of `terms.medium_terms`, and lack a periodic axis's end.
"""

from __future__ import annotations

import numpy as np

from ...grid.dmda import create_dmda
from ...grid.grid import Grid
from ...grid.halo import Halo
from ...grid.vectors import reading, writing
from ...problem.boxes import extent, relative
from ...runtime import PETSc
from ...terms.term import Stage


class Unscaling:
    def __init__(self, stage: Stage) -> None:
        self._stage, self._medium, own = stage, stage.medium_terms, stage.system.grid
        self.grid, self._halo = own, None  # of `shown`, with both ends of a periodic axis
        if any(own.is_periodic):
            counts = [
                [*n[:-1], n[-1] + wraps]
                for n, wraps in zip(own.counts, own.is_periodic, strict=True)
            ]
            dm = create_dmda(own.mesh.shape, own.comm, counts=counts)
            self.grid, self._halo = Grid(dm, own.mesh), Halo(own, 1)
            dm.destroy()
        self._shown: PETSc.Vec | None = None
        self._lent: dict[str, tuple[PETSc.Vec, int]] = {}  # with the state that we left each in

    def shown(self, level: PETSc.Vec) -> PETSc.Vec:
        if self._medium.unscale is None and self._halo is None:
            return level
        if self._shown is None:
            self._shown = self.grid.vector() if self._halo else self._stage.vectors.new()
        values = self._medium.unscaled(level)
        if self._halo:
            values = self._halo.around(values).reshape(extent(self._halo.box), order="F")
            values = values[relative(self.grid.box, self._halo.box)].ravel("F")
        writing(self._shown)[:] = values
        return self._shown

    def lend(self, name: str) -> PETSc.Vec:
        """A level as u, for the user. `give_changes` and `take_changes` keep the two in step."""
        if self._medium.unscale is None:
            return getattr(self._stage.levels, name)
        if name not in self._lent:
            self._give(name, self._stage.vectors.new())
        return self._lent[name][0]

    def _give(self, name: str, vector: PETSc.Vec) -> None:
        writing(vector)[:] = self._medium.unscaled(getattr(self._stage.levels, name))
        self._lent[name] = vector, vector.stateGet()

    def give_changes(self) -> None:
        for name, (vector, _) in self._lent.items():
            self._give(name, vector)

    def take_changes(self) -> None:
        for name, (vector, state) in self._lent.items():
            if self._stage.system.grid.on_any_rank(vector.stateGet() != state):
                level = getattr(self._stage.levels, name)
                assert self._medium.scale is not None
                np.multiply(reading(vector), self._medium.scale, out=writing(level))
                self._lent[name] = vector, vector.stateGet()

    def destroy(self) -> None:
        if self._halo:
            self.grid.destroy()
