"""The Dirichlet data g, and a check of the data that orders 6 and 8 need to vanish there."""

from __future__ import annotations

import math

import numpy as np

from ...discretization.domain import Domain
from ...errors import InputError, warn
from ...parallel.grid import Grid, reading, writing
from ...parallel.runtime import MPI, PETSc, collective_errors
from ...problem.boxes import extent, relative
from ..operators.operators import System
from ..plan.step_coefficients import StepCoefficients
from .density_and_losses import Attenuation
from .term import InputBound, RunSetup, Target, Term

_NEGLIGIBLE = 1e-6  # of a field's largest value
_PROBES = (0.0, 0.13, 0.37, 0.71, 1.0)  # fractions of the end time at which f is checked first
# At the first, the middle and the last of five equally spaced values.
_SECOND_DERIVATIVES = (
    np.array([[35, -104, 114, -56, 11], [-1, 16, -30, 16, -1], [11, -56, 114, -104, 35]]) / 12
)


def boundary_values(
    grid: Grid, domain: Domain, time: float, scale: np.ndarray | None = None
) -> np.ndarray:
    """g at the nodes `grid.boundary`, times the nodes' `scale`. It is zero behind a PML."""
    values = np.zeros(grid.boundary.size)
    if domain.problem.g is None:
        return values
    with collective_errors(grid.comm):
        # Absorbing sides come last, so that their zeros hold on the edges.
        for side in sorted(grid.faces, key=lambda side: domain.pml_cells[side]):
            face = grid.faces[side]
            on_face = np.zeros(extent(face))
            if not domain.pml_cells[side]:
                domain.fill("g", face, on_face, time)
            numbers = grid.numbers(relative(face, grid.box))
            values[np.searchsorted(grid.boundary, numbers)] = on_face
    return values if scale is None else values * scale[grid.boundary]


class BoundaryData(Term):
    """The term of g. It fixes w on the boundary, so that part of B(ρw) + στ²A′w is known."""

    is_averaged = True

    def __init__(self, setup: RunSetup) -> None:
        super().__init__(setup)
        self._on_boundary = setup.vectors.new()

    def prepare(self, step: StepCoefficients) -> None:
        levels, boundary = self.levels, self.grid.boundary
        self._values = self._new_values(step)
        self.slope = (self._values - reading(levels.field)[boundary]) / step.size
        before = 0 if step.is_first else reading(levels.velocity)[boundary]
        self._change = (self.slope - before) / step.kick

    def _new_values(self, step: StepCoefficients) -> np.ndarray:
        return boundary_values(self.grid, self.plan.domain, step.new_time, self.medium.scale)

    def _apply(self, weights: np.ndarray, values: np.ndarray, out: PETSc.Vec, add: bool) -> None:
        writing(self._on_boundary)[self.grid.boundary] = values
        self.system.operators.boundary_stencils.apply(weights, self._on_boundary, out, add)

    def add(self, step: StepCoefficients, target: Target) -> None:
        rho = reading(self.system.rho)[self.grid.boundary]
        self._apply(-self.plan.scheme.average, rho * self._change, target.vector, add=True)

    def add_upper(self, step: StepCoefficients, out: PETSc.Vec) -> None:
        system = self.system
        self._apply(system.scheme.upper, self._change, system.work, add=False)
        system.operators.inverse().solve(system.work)
        out.axpy(-step.shift, system.work)

    def finish(self, step: StepCoefficients) -> None:
        writing(self.levels.field)[self.grid.boundary] = self._values
        writing(self.levels.velocity)[self.grid.boundary] = self.slope

    def input_bound(self) -> InputBound:
        most = self.grid.greatest(np.abs(self._values).max(initial=0))
        return InputBound(jump=most * math.sqrt(math.prod(self.grid.mesh.shape)))


class BoundaryForcing(BoundaryData):
    """The term of g as a forcing of the interior nodes: −Ag + B(q·g − ρg_tt), for g alone.

    The unconditional scheme needs that at three times. g_tt comes from the quartic through five
    values of g, none of which lies outside the step's own span of time.
    """

    is_forcing = True

    def __init__(self, setup: RunSetup, losses: Attenuation | None) -> None:
        super().__init__(setup)
        self._losses = losses
        self._known: dict[float, np.ndarray] = {}

    def prepare(self, step: StepCoefficients) -> None:
        first, middle, last = (time for time, _ in step.samples)
        times = first, (first + middle) / 2, middle, (middle + last) / 2, last
        known, given = self._known, (self.grid, self.plan.domain)
        self._known = {
            t: known[t] if t in known else boundary_values(*given, t, self.medium.scale)
            for t in times
        }
        self._samples = np.array(list(self._known.values()))
        self._curvatures = _SECOND_DERIVATIVES @ self._samples / ((last - first) / 4) ** 2
        self._values = self._samples[-1]
        self.slope = (self._values - reading(self.levels.field)[self.grid.boundary]) / step.size

    def add(self, step: StepCoefficients, target: Target) -> None:
        weights, system = np.array([weight for _, weight in step.samples]), self.system
        values, boundary = weights @ self._samples[::2], self.grid.boundary
        nodal = -reading(system.rho)[boundary] * (weights @ self._curvatures)
        if system.potential is not None:
            nodal += system.potential[boundary] * values
        if self._losses:
            nodal += weights.sum() * self._losses.on_boundary()
        # The first step's F_t needs g_t + (τ²/12)g_ttt, or it sends out a wave of the size τ³.
        odd = (weights[2] - weights[0]) / 2 * (self._curvatures[2] - self._curvatures[0])
        values += step.size**2 / 12 * odd
        self._apply(-system.scheme.stiffness, values, target.vector, add=True)
        self._apply(system.scheme.average, nodal, target.vector, add=True)

    def add_upper(self, step: StepCoefficients, out: PETSc.Vec) -> None:
        """The forcing has that part already."""


class WallCheck:
    """Checks that u0, u1 or f vanishes on the Dirichlet sides, as a wide formula assumes.

    Making one raises an InputError if it does not; f is tried at a few times. `warn_at` checks f at
    the other times, as the run reaches them. Both are collective.
    """

    def __init__(self, system: System, domain: Domain, name: str) -> None:
        self._system, self._name = system, name
        self._on_wall = self._largest = 0.0
        self._has_warned = False
        for time in [x * domain.problem.end_time for x in _PROBES] if name == "f" else [None]:
            domain.sample(system.grid, name, system.work, time)
            self._measure(system.work)
        if self._is_violated():
            raise InputError(self._message())

    def warn_at(self, vector: PETSc.Vec, time: float) -> None:
        if self._has_warned:
            return
        self._measure(vector)
        if self._is_violated():
            self._has_warned = True
            warn(f"At t = {time:g}, {self._message()}")

    def _measure(self, vector: PETSc.Vec) -> None:
        grid, values = self._system.grid, reading(vector)
        on_wall = np.abs(values[grid.boundary]).max(initial=self._on_wall)
        sizes = np.array([on_wall, max(self._largest, values.max(), -values.min())])
        grid.comm.Allreduce(MPI.IN_PLACE, sizes, op=MPI.MAX)
        self._on_wall, self._largest = map(float, sizes)

    def _is_violated(self) -> bool:
        return self._on_wall > _NEGLIGIBLE * self._largest

    def _message(self) -> str:
        return (
            f"{self._name} reaches {self._on_wall:.3g} on a Dirichlet side, and "
            f"{self._largest:.3g} at most. The scheme {self._system.scheme.name} takes the field "
            f"to be odd across such a side, and would lose its order. Make {self._name} vanish "
            "there, let the side absorb, or use order 4."
        )
