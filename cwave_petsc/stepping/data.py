"""The problem's f and g, sampled on this rank's nodes as time goes on."""

from __future__ import annotations

import numpy as np

from ..linalg.grid import Grid, Vectors, writing
from ..problem.domain import Domain, extent, relative
from ..runtime import PETSc, together
from .rule import Samples


def fill_vector(
    grid: Grid, domain: Domain, name: str, vector: PETSc.Vec, time: float | None = None
) -> None:
    with together(grid.comm):
        domain.fill(name, grid.box, grid.nodal(writing(vector)), time)


class Forcing:
    """f at the few times that a step needs, each evaluated once."""

    def __init__(self, grid: Grid, domain: Domain, vectors: Vectors) -> None:
        self._grid, self._domain, self._vectors = grid, domain, vectors
        self._levels: dict[float, PETSc.Vec] = {}

    def combine(self, samples: Samples, out: PETSc.Vec) -> None:
        """out = Σ weight·f(time)"""
        times = [time for time, _ in samples]
        for time in times:
            if time not in self._levels:
                stale = next((known for known in self._levels if known not in times), None)
                vector = self._vectors.new() if stale is None else self._levels.pop(stale)
                fill_vector(self._grid, self._domain, "f", vector, time)
                self._levels[time] = vector
        out.zeroEntries()
        out.maxpy([weight for _, weight in samples], [self._levels[time] for time in times])

    def at(self, time: float) -> PETSc.Vec:
        """f at one of the times of the last combination."""
        return self._levels[time]

    def largest_norm(self) -> float:
        return max(float(vector.norm()) for vector in self._levels.values())


def boundary_values(grid: Grid, domain: Domain, time: float) -> np.ndarray:
    """g at `grid.boundary`; zero behind an absorbing layer."""
    values = np.zeros(grid.boundary.size)
    if domain.problem.g is None:
        return values
    with together(grid.comm):
        # Absorbing sides come last, so that their zeros hold on the edges.
        for side in sorted(grid.faces, key=lambda side: domain.layers[side]):
            face = grid.faces[side]
            on_face = np.zeros(extent(face))
            if not domain.layers[side]:
                domain.fill("g", face, on_face, time)
            numbers = grid.numbers(relative(face, grid.box))
            values[np.searchsorted(grid.boundary, numbers)] = on_face
    return values
