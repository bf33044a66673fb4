"""The linear system of the unconditionally stable scheme."""

from __future__ import annotations

import functools

from ..kernels.compact import updates
from ..runtime import PETSc
from ..schemes import unconditional
from .operators import Operators
from .system import System


class CubicSystem(System):
    """𝒜 = D_ρ + (τ²/4)CᵀLC, of the paper's section 4: D_ρ(1 + (μ/4)(1 + μ/12)²) for μ = τ²ρ⁻¹L."""

    formula = "D_rho + s C^T L C, where L = B_h^-1 A_h and C = I + (s/3) D_rho^-1 L"

    def apply_factor(self, vector: PETSc.Vec) -> None:
        """vector ← Cᵀ·vector = (I + (τ²/12)Lρ⁻¹)·vector"""
        self.work.pointwiseMult(vector, self.inverse_rho)
        self.operators.update(updates.SCALE, self.work, self.work, self.shift / 3)
        vector.axpy(1.0, self.work)

    def apply_stiffness(self, x: PETSc.Vec, out: PETSc.Vec, factor: float = 1.0) -> None:
        """out = factor·CᵀLCx"""
        self.operators.update(updates.WEIGHT, x, out, self.shift / 3, weight=self.inverse_rho)
        out.axpy(1.0, x)
        self.operators.update(updates.SCALE, out, out, factor)
        self.apply_factor(out)

    def apply(self, x: PETSc.Vec, out: PETSc.Vec) -> None:
        self.apply_stiffness(x, out, self.shift)
        self.work.pointwiseMult(x, self.rho)
        out.axpy(1.0, self.work)

    def residual_norms(self, rhs: PETSc.Vec, w: PETSc.Vec) -> tuple[float, float]:
        self.apply(w, self._residual)
        self._residual.axpy(-1.0, rhs)
        self._residual.pointwiseMult(self._residual, self.inverse_rho)
        self.work.pointwiseMult(rhs, self.inverse_rho)
        return self._residual.norm(), self.work.norm()

    @functools.cached_property
    def _residual(self) -> PETSc.Vec:
        return self.grid.vector()

    def condition(self) -> float:
        quarter_mu = self.spectrum()[1] - 1
        return 1 + quarter_mu * (1 + quarter_mu / 3) ** 2


def make_system(operators: Operators, rho: PETSc.Vec, shift: float = 0.0) -> System:
    kind = CubicSystem if operators.scheme.kind == unconditional.NAME else System
    return kind(operators, rho, shift)
