"""The right-hand side r of a step, in the canonical form 𝒜w = r."""

from __future__ import annotations

import functools
from collections.abc import Sequence

from ..planning.compact.step_coefficients import StepCoefficients
from ..runtime import PETSc
from ..terms.term import Stage, Target, Term


class RightSide:
    """r = B⁻¹(f_N − Av − lag·A′z), with the known boundary values of v and w moved into it."""

    def __init__(self, stage: Stage, terms: Sequence[Term]) -> None:
        self._stage, self._terms = stage, terms
        self._averaged = [term for term in terms if term.is_averaged]
        self._direct = [term for term in terms if not term.is_averaged]

    def is_sparse(self, step: StepCoefficients) -> bool:
        """True if r is −B⁻¹Av plus terms that touch few nodes."""
        return not (self._averaged or step.lag or step.is_first)

    def assemble(self, step: StepCoefficients, out: PETSc.Vec) -> None:
        """out = r, without the part that `add_upper` adds."""
        system, scheme, levels = self._stage.system, self._stage.plan.scheme, self._stage.levels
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
        self._stage.system.operators.inverse().solve(out)
        self.add_direct(step, Target(out))

    def add_direct(self, step: StepCoefficients, target: Target) -> None:
        for term in self._direct:
            term.add(step, target)

    def add_upper(self, step: StepCoefficients, out: PETSc.Vec) -> None:
        for term in self._terms:
            term.add_upper(step, out)
