"""`-wave_scheme unconditional`: the scheme of the paper's section 4, which has no CFL limit."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Iterable, Mapping
from typing import ClassVar

import numpy as np

from ...errors import warn
from ...parallel.grid import writing
from ...parallel.runtime import PETSc
from ..krylov.partial_fractions import FractionsMat
from ..operators.operators import CubicSystem
from ..plan.features import Feature
from ..plan.step_coefficients import StepCoefficients, StepTimes
from ..schemes.scheme import Scheme
from ..terms.density_and_losses import Attenuation
from ..terms.term import RightSide, Target
from .implicit import Implicit

# The weights of F at three times, in the three sums of `_assemble`.
_FIRST_STEP = (1 / 2, 0.0, 1 / 2), (1 / 3, -2 / 3, 1 / 3), (-1 / 6, 0.0, 1 / 6)
_LATER_STEPS = (1 / 4, 1 / 2, 1 / 4), (1 / 12, -1 / 6, 1 / 12), (1 / 12, -1 / 6, 1 / 12)


class Unconditional(Implicit):
    """Implicit steps for the right-hand side f_h − A_h v, with free terms that keep the 4th order:

        f̃ = Cᵀs̄_t F − (τ²/12)F_tt  and  ρd = −(τ²/12)F_t,  at the half step.

    F = B⁻¹(Bf) differs from f near the boundary, since B reads f there and B⁻¹ does not. With f
    in its place, a forcing that does not vanish on the boundary would be 2nd order. F also holds
    the boundary data g. The paper has no g, graded mesh, density, losses or PML in this scheme.
    """

    name = "unconditional"
    refused: ClassVar[Mapping[Feature, str]] = {
        Feature.UNEVEN_STEPS: "The unconditional scheme cannot take unequal time steps to 4th "
        "order and stay stable. Use -wave_scheme product.",
        Feature.COUPLED: "The unconditional scheme needs its data between the time levels, which "
        "a Vec does not have. Use -wave_scheme product, or give a function.",
    }
    ignores = (Feature.START_FORCING,)

    system: CubicSystem

    def _is_fourth_order(self) -> bool:
        return True

    def response(self, scheme: Scheme, y: float) -> tuple[float, float]:
        factor = 1 + y / 12
        mass = 1 + y / 4 * factor**2
        square = y * factor**2 / mass
        return square, (factor**2 * (1 - square / 4) + (factor + 1) * square / 12) / mass

    def coefficients(self, when: StepTimes) -> StepCoefficients:
        step, size = super().coefficients(when), when.size
        if not step.is_first:
            return step
        samples = [(step.time, 1 / 2), (step.time + size / 2, 0.0), (step.new_time, 1 / 2)]
        return dataclasses.replace(step, samples=samples)

    def _guess(self, step: StepCoefficients, guess: str) -> None:
        # The σ = 0 scheme is far off at the steps that this one takes.
        super()._guess(step, "previous_w" if guess == "sigma0" else guess)

    def _bind(self, assembled: bool) -> None:
        super()._bind(assembled)
        self._forcing = RightSide(self.setup, [term for term in self.terms if term.is_forcing])
        if Feature.GUESS in self.plan.features and isinstance(self.krylov.shell, FractionsMat):
            warn("Partial fractions are solved from zero, so -wave_guess has no effect. Drop it.")

    @functools.cached_property
    def _parts(self) -> list[PETSc.Vec]:
        return [self.setup.vectors.new() for _ in range(3)]

    def _assemble(self, step: StepCoefficients) -> None:
        """r = r₀ + Cᵀr₁ + CᵀCᵀr₂, from three sums of F over time:

        r₀ = −outer,  r₁ = −inner + (2/τ)ρu1,  r₂ = mean − Lv
        """
        system, levels, (outer, inner, mean) = self.system, self.levels, self._parts
        weights = _FIRST_STEP if step.is_first else _LATER_STEPS
        self._sum_in_time(step, weights[0], mean)
        self._sum_in_time(step, np.negative(weights[1]), inner)
        if step.is_first:
            self._sum_in_time(step, np.negative(weights[2]), outer)
            levels.rhs.pointwiseMult(levels.velocity, system.rho)
            inner.axpy(2 / step.size, levels.rhs)
        else:
            inner.copy(outer)
        for term in self.terms:
            if not term.is_forcing:  # losses belong with ρw, and the PML with Lv
                term.add(step, Target(outer if isinstance(term, Attenuation) else mean))
        system.apply_laplacian(levels.field, levels.rhs)
        mean.axpy(-1.0, levels.rhs)
        mean.copy(levels.rhs)
        for part in (inner, outer):
            system.apply_factor(levels.rhs)
            levels.rhs.axpy(1.0, part)
        writing(levels.rhs)[system.grid.boundary] = 0.0

    def _solve(self, step: StepCoefficients) -> int:
        if isinstance(self.krylov.shell, FractionsMat):
            return self.krylov.solve_in_parts(self._parts, self.levels.change, step.where)
        return super()._solve(step)

    def stiffness(self, x: PETSc.Vec, out: PETSc.Vec) -> None:
        self.system.apply_stiffness(x, out)

    def _sum_in_time(
        self, step: StepCoefficients, weights: Iterable[float], out: PETSc.Vec
    ) -> None:
        samples = [(time, weight) for (time, _), weight in zip(step.samples, weights, strict=True)]
        self._forcing.assemble_terms(dataclasses.replace(step, samples=samples), out)
