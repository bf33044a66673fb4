"""The base class of the terms, the vectors that they work on, and the right-hand side's sum."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from ...parallel.grid import Vectors
from ...parallel.runtime import PETSc
from ...problem.boxes import Part
from ..operators.operators import System
from ..plan.plan import CompactPlan
from ..plan.step_coefficients import StepCoefficients
from .medium import CompactMedium
from .nonlinearity import Nonlinearity


@dataclass(frozen=True)
class Levels:
    """The vectors of a run. It keeps v and z = δ̄_t v rather than two time levels of v.

    That loses less to round-off, lets the step change, and keeps each in one Vec throughout.
    """

    field: PETSc.Vec  # v
    velocity: PETSc.Vec  # z, or u1 before the first step
    change: PETSc.Vec  # w = Λ_t v
    rhs: PETSc.Vec

    def versions(self) -> tuple[int, int]:
        """PETSc's state counters of v and z, which change with every write."""
        return self.field.stateGet(), self.velocity.stateGet()


@dataclass(frozen=True)
class RunSetup:
    """What a run's terms and integrators share. The Vecs of `vectors` last as long as the run."""

    plan: CompactPlan
    system: System
    levels: Levels
    vectors: Vectors
    medium: CompactMedium
    nonlinearity: Nonlinearity | None = None


class Target(NamedTuple):
    """Where a term puts its value: vector += factor·weight·value, node by node."""

    vector: PETSc.Vec
    weight: PETSc.Vec | None = None
    factor: float = 1.0


class InputBound(NamedTuple):
    """Bounds on the norm of what a term has put into a step, by which blow-up is detected."""

    force: float = 0.0
    jump: float = 0.0  # of the field itself


class Term:
    """A term of a step's right-hand side, other than −Av. All methods are collective."""

    # True for a part of f_N, to which B⁻¹ is applied later. Its target has no weight or factor.
    is_averaged = False
    is_forcing = False  # true for a known function of time, which the step's `samples` average

    def __init__(self, setup: RunSetup) -> None:
        self.plan, self.system, self.levels = setup.plan, setup.system, setup.levels
        self.grid, self.medium, self.vectors = setup.system.grid, setup.medium, setup.vectors

    def prepare(self, step: StepCoefficients) -> None:
        """Call the user's functions. Unlike `add`, this runs without flushing denormal numbers."""

    def add(self, step: StepCoefficients, target: Target) -> None:
        raise NotImplementedError

    def add_upper(self, step: StepCoefficients, out: PETSc.Vec) -> None:
        """Add a known part of −στ²B⁻¹A′w, which the σ = 0 guess must not have."""

    def finish(self, step: StepCoefficients) -> None:
        """Update the new time level, or the memory variables, after the step."""

    def input_bound(self) -> InputBound:
        return InputBound()

    def checkpoint_arrays(self) -> dict[str, Part]:
        """The arrays that a checkpoint stores, as writable views."""
        return {}


class RightSide:
    """A step's right-hand side r = B⁻¹(f_N − Av − lag·A′z), with the known boundary values of v
    and w moved into it."""

    def __init__(self, setup: RunSetup, terms: Sequence[Term]) -> None:
        self._setup, self._terms = setup, terms
        self._averaged = [term for term in terms if term.is_averaged]
        self._direct = [term for term in terms if not term.is_averaged]

    def is_sparse(self, step: StepCoefficients) -> bool:
        """True if r is −B⁻¹Av plus terms that touch few nodes."""
        return not (self._averaged or step.lag or step.is_first)

    def assemble(self, step: StepCoefficients, out: PETSc.Vec) -> None:
        """out = r, without the part that `add_upper` adds."""
        system, scheme, levels = self._setup.system, self._setup.plan.scheme, self._setup.levels
        has_u1 = step.is_first and levels.velocity.norm(PETSc.NormType.INFINITY) > 0
        if not (self._averaged or step.lag or has_u1):
            system.apply_stiffness(levels.field, out, -1.0)
            return self.add_direct(step, Target(out))
        add = functools.partial(system.operators.boundary_stencils.apply, out=out, add=True)
        add(-scheme.stiffness, levels.field, add=False)
        if step.lag:
            add(-step.lag * scheme.upper, levels.velocity)
        if has_u1:
            system.work.pointwiseMult(levels.velocity, system.rho)
            add(2 / step.size * scheme.average, system.work)
            add(-step.size / 6 * scheme.start_stiffness, levels.velocity)
        self._complete(step, out)

    def assemble_terms(self, step: StepCoefficients, out: PETSc.Vec) -> None:
        """out = the part of r that comes from the terms, without −B⁻¹Av."""
        out.zeroEntries()
        if self._averaged:
            return self._complete(step, out)
        self.add_direct(step, Target(out))

    def _complete(self, step: StepCoefficients, out: PETSc.Vec) -> None:
        for term in self._averaged:
            term.add(step, Target(out))
        self._setup.system.operators.inverse().solve(out)
        self.add_direct(step, Target(out))

    def add_direct(self, step: StepCoefficients, target: Target) -> None:
        for term in self._direct:
            term.add(step, target)

    def add_upper(self, step: StepCoefficients, out: PETSc.Vec) -> None:
        for term in self._terms:
            term.add_upper(step, out)
