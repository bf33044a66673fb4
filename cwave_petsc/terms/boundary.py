"""The Dirichlet boundary data g."""

from __future__ import annotations

import math

import numpy as np

from ..grid.grid import Grid
from ..grid.vectors import reading, writing
from ..planning.compact.plan import CompactPlan
from ..planning.compact.step_coefficients import StepCoefficients
from ..planning.mesh.domain import Domain
from ..problem.boxes import extent, relative
from ..runtime import PETSc, together
from .term import Stage, Supply, Target, Term


def boundary_values(grid: Grid, domain: Domain, time: float) -> np.ndarray:
    """g at the nodes `grid.boundary`; zero behind a perfectly matched layer (PML)."""
    values = np.zeros(grid.boundary.size)
    if domain.problem.g is None:
        return values
    with together(grid.comm):
        # Absorbing sides come last, so that their zeros hold on the edges.
        for side in sorted(grid.faces, key=lambda side: domain.pml_cells[side]):
            face = grid.faces[side]
            on_face = np.zeros(extent(face))
            if not domain.pml_cells[side]:
                domain.fill("g", face, on_face, time)
            numbers = grid.numbers(relative(face, grid.box))
            values[np.searchsorted(grid.boundary, numbers)] = on_face
    return values


def scaled_boundary_values(stage: Stage, time: float) -> np.ndarray:
    """g times the scale of `medium_terms`, as the time levels hold it."""
    grid, scale = stage.system.grid, stage.medium_terms.scale
    values = boundary_values(grid, stage.plan.domain, time)
    return values if scale is None else values * scale[grid.boundary]


class BoundaryData(Term):
    """g gives w on the boundary, so that its part of B(ρw) + στ²A′w is known."""

    is_averaged = True

    def __init__(self, stage: Stage) -> None:
        super().__init__(stage)
        self._on_boundary = stage.vectors.new()

    @staticmethod
    def is_in(plan: CompactPlan) -> bool:
        return plan.problem.g is not None

    def prepare(self, step: StepCoefficients) -> None:
        levels, boundary = self.stage.levels, self.grid.boundary
        self._values = scaled_boundary_values(self.stage, step.new_time)
        self._slope = (self._values - reading(levels.field)[boundary]) / step.size
        before = 0 if step.is_first else reading(levels.velocity)[boundary]
        self._change = (self._slope - before) / step.kick

    def _apply(self, weights: np.ndarray, values: np.ndarray, out: PETSc.Vec, add: bool) -> None:
        writing(self._on_boundary)[self.grid.boundary] = values
        self.stage.system.operators.boundary_stencils.apply(weights, self._on_boundary, out, add)

    def add(self, step: StepCoefficients, target: Target) -> None:
        rho = reading(self.stage.system.rho)[self.grid.boundary]
        self._apply(-self.stage.plan.scheme.average, rho * self._change, target.vector, add=True)

    def add_upper(self, step: StepCoefficients, out: PETSc.Vec) -> None:
        system = self.stage.system
        self._apply(system.scheme.upper, self._change, system.work, add=False)
        system.operators.inverse().solve(system.work)
        out.axpy(-step.shift, system.work)

    def finish(self, step: StepCoefficients) -> None:
        writing(self.stage.levels.field)[self.grid.boundary] = self._values
        writing(self.stage.levels.velocity)[self.grid.boundary] = self._slope

    def supply(self) -> Supply:
        most = self.grid.greatest(np.abs(self._values).max(initial=0))
        return Supply(jump=most * math.sqrt(math.prod(self.grid.mesh.shape)))
