"""The right-hand side r of a step, in the canonical form 𝒜w = r."""

from __future__ import annotations

import functools

import numpy as np

from ..errors import InputError
from ..kernels.updates import WEIGHT
from ..linalg.grid import Vectors, reading, writing
from ..linalg.system import CubicSystem, System
from ..problem.domain import Domain
from ..runtime import PETSc
from .absorbing import Layers
from .data import Forcing
from .points import Sources
from .rule import Rule, Samples


class RightSide:
    """r = B⁻¹(f_N − Av − lag·A′z), with the known boundary values of v and w moved into it."""

    def __init__(self, system: System, domain: Domain, vectors: Vectors, graded: bool) -> None:
        self.system, self._vectors = system, vectors
        grid, problem = system.grid, domain.problem
        self._scheme = system.scheme.with_averaged_data() if graded else system.scheme
        self.forcing = None if problem.f is None else Forcing(grid, domain, vectors)
        self.sources = Sources(grid, domain)
        self.layers = Layers(grid, domain, system.rho_range[0] ** -0.5)
        self._has_g = problem.g is not None

    def is_sparse(self, rule: Rule) -> bool:
        """Whether r is −B⁻¹Av but for point sources and layers."""
        return not (self.forcing or self._has_g or rule.lag or rule.is_first)

    def assemble(
        self, rule: Rule, field: PETSc.Vec, velocity: PETSc.Vec, edge: np.ndarray, out: PETSc.Vec
    ) -> None:
        """All of r but `add_upper_edge`. `edge` is w on the boundary; `velocity` is z or u1."""
        has_u1 = rule.is_first and velocity.norm(PETSc.NormType.INFINITY) > 0
        if not (self.forcing or self._has_g or rule.lag or has_u1):
            self.system.apply_stiffness(field, out, -1.0)
        else:
            scheme, work, rho = self._scheme, self.system.work, self.system.rho
            add = functools.partial(
                self.system.operators.boundary_stencils.apply, out=out, add=True
            )
            add(-scheme.stiffness, field, add=False)
            if rule.lag:
                add(-rule.lag * scheme.upper, velocity)
            if has_u1:
                work.pointwiseMult(velocity, rho)
                add(2 / rule.size * scheme.average, work)
                add(-rule.size / 6 * scheme.start_stiffness, velocity)
            if self.forcing:
                self.forcing.combine(self._samples(rule), work)
                add(scheme.forcing_correction, work)
                add(scheme.forcing_average - scheme.forcing_correction, self.forcing.at(rule.time))
            if self._has_g:
                add(
                    -scheme.average,
                    self._on_boundary(reading(rho)[self.system.grid.boundary] * edge),
                )
            self.system.operators.inverse().solve(out)
        self._add_sparse(rule, field, out, None)

    def add_upper_edge(self, rule: Rule, edge: np.ndarray, out: PETSc.Vec) -> None:
        """The boundary's part of στ²A′w. It is O(1), so the σ = 0 guess must be made without it."""
        if self._has_g and rule.shift:
            operators, work = self.system.operators, self.system.work
            operators.boundary_stencils.apply(self._scheme.upper, self._on_boundary(edge), work)
            operators.inverse().solve(work)
            out.axpy(-rule.shift, work)

    def refine_first_guess(self, rule: Rule, u1: PETSc.Vec, guess: PETSc.Vec) -> None:
        """Take off the guess the (2/τ)·στ²ρ⁻¹B⁻¹A′u1 that the σ = 0 scheme leaves in it.

        A fixed count of corrections cannot remove that near the boundary, and would be 3rd order.
        """
        operators, work = self.system.operators, self.system.work
        operators.boundary_stencils.apply(self._scheme.upper, u1, work)
        operators.inverse().solve(work)
        work.pointwiseMult(work, self.system.inverse_rho)
        guess.axpy(-rule.shift / rule.kick, work)

    def assemble_guess(self, rule: Rule, field: PETSc.Vec, out: PETSc.Vec) -> None:
        """ρ⁻¹r in one sweep, where r is sparse."""
        weight = self.system.inverse_rho
        self.system.operators.update(WEIGHT, field, out, -1.0, weight=weight)
        self._add_sparse(rule, field, out, weight)

    def _samples(self, rule: Rule) -> Samples:
        return rule.samples if self._scheme.corrects_in_time else [(rule.time, 1.0)]

    def _add_sparse(
        self, rule: Rule, field: PETSc.Vec, out: PETSc.Vec, weight: PETSc.Vec | None
    ) -> None:
        self.sources.add(self._samples(rule), out, weight)
        self.layers.add(rule.size, field, out, weight)

    @functools.cached_property
    def _spare(self) -> PETSc.Vec:
        return self._vectors.new()

    def _on_boundary(self, values: np.ndarray) -> PETSc.Vec:
        writing(self._spare)[self.system.grid.boundary] = values
        return self._spare


class CubicRightSide(RightSide):
    """Section 4's f_h − A_h v, with the free terms that make it 4th order:

        f̃ = Cᵀs̄_t F − (τ²/12)F_tt  and  ρd = −(τ²/12)F_t,  at the half step.

    F = B⁻¹(Bf) differs from f near the boundary, since B reads f there and B⁻¹ does not. With f
    in its place, a forcing that does not vanish on the boundary would be 2nd order.
    """

    system: CubicSystem

    def __init__(self, system: System, domain: Domain, vectors: Vectors, graded: bool) -> None:
        problem = domain.problem
        for is_given, what in (
            (problem.g is not None, "boundary data g ≠ 0"),
            (problem.absorb, "absorbing sides"),
            (graded, "unequal time steps"),
        ):
            if is_given:
                raise InputError(
                    f"The unconditional scheme cannot treat {what} to 4th order and stay stable. "
                    "Use -wave_scheme product."
                )
        super().__init__(system, domain, vectors, graded)
        self._is_forced = problem.f is not None or bool(problem.sources)

    def assemble(
        self, rule: Rule, field: PETSc.Vec, velocity: PETSc.Vec, edge: np.ndarray, out: PETSc.Vec
    ) -> None:
        """r = Cᵀ(Cᵀ·mean − inner + (2/τ)ρu1) − outer − A_h v, for three sums of F over time."""
        system, term = self.system, self._spare
        if not (self._is_forced or rule.is_first):
            return system.apply_stiffness(field, out, -1.0)
        if rule.is_first:
            times = [0.0, rule.size / 2, rule.size]
            mean, inner, outer = (0.5, 0.0, 0.5), (1 / 3, -2 / 3, 1 / 3), (-1 / 6, 0.0, 1 / 6)
        else:
            times = [time for time, _ in rule.samples]
            mean, inner = (1 / 4, 1 / 2, 1 / 4), (1 / 12, -1 / 6, 1 / 12)
            outer = inner

        self._free_term(list(zip(times, mean, strict=True)), out)
        system.apply_factor(out)
        self._free_term(list(zip(times, inner, strict=True)), term)
        out.axpy(-1.0, term)
        if rule.is_first:
            term.pointwiseMult(velocity, system.rho)
            out.axpy(2 / rule.size, term)
            self._free_term(list(zip(times, outer, strict=True)), term)
        system.apply_factor(out)
        out.axpy(-1.0, term)
        system.apply_stiffness(field, term)
        out.axpy(-1.0, term)

    def _free_term(self, samples: Samples, out: PETSc.Vec) -> None:
        system = self.system
        if self.forcing:
            self.forcing.combine(samples, system.work)
            system.operators.boundary_stencils.apply(system.scheme.average, system.work, out)
            system.operators.inverse().solve(out)
        else:
            out.zeroEntries()
        self.sources.add(samples, out)
