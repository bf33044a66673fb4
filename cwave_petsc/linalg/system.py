"""The linear system of the upper time level."""

from __future__ import annotations

import functools

from ..kernels.updates import SCALE, SHIFT, WEIGHT
from ..runtime import PETSc
from .operators import Operators


class System:
    """𝒜 = D_ρ + shift·B⁻¹A′ in the paper's canonical form; `shift` is στ².

    Boundary rows hold ρ alone, and no interior row reads the boundary.
    """

    formula = "D_rho + s B_h^-1 A_h"

    def __init__(self, operators: Operators, rho: PETSc.Vec, shift: float = 0.0) -> None:
        self.operators, self.rho, self.shift = operators, rho, shift
        self.grid, self.scheme = operators.grid, operators.scheme
        self._largest_ratio = self.scheme.largest_ratio(0, 1)
        self._inverted_state: int | None = None
        self.rho_version = 0  # its owner counts the changes of ρ, on all ranks alike

    @functools.cached_property
    def work(self) -> PETSc.Vec:
        """Scratch for one application of the matrix."""
        return self.grid.vector()

    @functools.cached_property
    def _inverse_rho(self) -> PETSc.Vec:
        return self.grid.vector()

    @property
    def inverse_rho(self) -> PETSc.Vec:
        if self._inverted_state != self.rho.stateGet():
            self.rho.copy(self._inverse_rho)
            self._inverse_rho.reciprocal()
            self._inverted_state = self.rho.stateGet()
        return self._inverse_rho

    def measure_rho(self) -> None:
        """Collective. Call it after ρ has changed, as a KSP's set-up does."""
        self.rho_range = self.grid.interior_range(self.rho)

    def spectrum(self) -> tuple[float, float]:
        """The interval that holds the eigenvalues of D_ρ⁻¹𝒜: from 1 to 1 + στ²α_h²/min ρ."""
        end = 1 + self.shift * self._largest_ratio / self.rho_range[0]
        return min(1.0, end), max(1.0, end)

    def optimal_theta(self) -> float:
        return 2 / sum(self.spectrum())

    def apply(self, x: PETSc.Vec, out: PETSc.Vec) -> None:
        self.operators.update(SHIFT, x, out, self.shift, weight=self.rho, upper=True)

    def apply_stiffness(self, x: PETSc.Vec, out: PETSc.Vec, factor: float = 1.0) -> None:
        """out = factor·B⁻¹Ax"""
        self.operators.update(SCALE, x, out, factor)


class CubicSystem(System):
    """Section 4's 𝒜 = D_ρ + (τ²/4)CᵀLC. With μ = τ²ρ⁻¹L, it is D_ρ(1 + (μ/4)(1 + μ/12)²)."""

    formula = "D_rho + s C^T L C, where L = B_h^-1 A_h and C = I + (s/3) D_rho^-1 L"

    def apply_factor(self, vector: PETSc.Vec) -> None:
        """vector ← Cᵀ·vector = (I + (τ²/12)Lρ⁻¹)·vector"""
        self.work.pointwiseMult(vector, self.inverse_rho)
        self.operators.update(SCALE, self.work, self.work, self.shift / 3)
        vector.axpy(1.0, self.work)

    def apply_stiffness(self, x: PETSc.Vec, out: PETSc.Vec, factor: float = 1.0) -> None:
        """out = factor·CᵀLCx"""
        self.operators.update(WEIGHT, x, out, self.shift / 3, weight=self.inverse_rho)
        out.axpy(1.0, x)
        self.operators.update(SCALE, out, out, factor)
        self.apply_factor(out)

    def apply(self, x: PETSc.Vec, out: PETSc.Vec) -> None:
        self.apply_stiffness(x, out, self.shift)
        self.work.pointwiseMult(x, self.rho)
        out.axpy(1.0, self.work)


def make_system(operators: Operators, rho: PETSc.Vec, shift: float = 0.0) -> System:
    system = (CubicSystem if operators.scheme.is_cubic else System)(operators, rho, shift)
    system.measure_rho()
    return system
