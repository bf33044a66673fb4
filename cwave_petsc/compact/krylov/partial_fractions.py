"""The unconditional scheme's system as three shifted ones, by partial fractions.

With c = 1 + τ²ρ⁻¹L/12, the matrix is D_ρ·p(c) for p = 1 − 3c² + 3c³, and a step's right-hand side
is r₀ + Cᵀr₁ + CᵀCᵀr₂. So w is the sum of three y_j, one for each root c_j of p:

    (D_ρ + θ_j τ²L)·y_j = (r₀ + c_j r₁ + c_j² r₂) / ((1 − c_j)·p′(c_j)),   θ_j = 1/(12(1 − c_j))

Each is as well conditioned as a step with σ = 1/4, and takes the same preconditioners. Two roots
are complex conjugates, so the unknowns at a node are y₁, and the real and imaginary parts of y₂.
This is not the paper's.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence

import numpy as np
from numpy.polynomial import Polynomial

from ...parallel.grid import reading, writing
from ...parallel.runtime import PETSc
from ..operators.operators import CubicSystem
from .matrices import Shell

_CUBIC = Polynomial([1, 0, -3, 3])
_ROOTS = np.array(sorted(_CUBIC.roots(), key=np.imag)[1:])  # the real one, and the one above it
_REAL, _COMPLEX = 1 / (12 * (1 - _ROOTS))
_THETA = np.array(
    [[_REAL.real, 0, 0], [0, _COMPLEX.real, -_COMPLEX.imag], [0, _COMPLEX.imag, _COMPLEX.real]]
)
_RESIDUES = _ROOTS ** np.arange(3)[:, None] / ((1 - _ROOTS) * _CUBIC.deriv()(_ROOTS))
_SPREAD = np.column_stack([_RESIDUES.real, _RESIDUES[:, 1].imag])  # as [power of Cᵀ, unknown]
_SUM = np.array([1.0, 2.0, 0.0])


class FractionsMat(Shell):
    """D_ρ ⊗ I + τ²L ⊗ Θ, with three unknowns at each node. Its compact form is B_h times that."""

    formula = "partial fractions D_rho + theta_j h_t^2 B_h^-1 A_h, with 3 unknowns at a node"
    system: CubicSystem

    def __init__(self, system: CubicSystem, is_compact: bool) -> None:
        super().__init__(system)
        self.is_compact = is_compact

    @property
    def shifts(self) -> np.ndarray:
        return 4 * self.system.shift * _THETA

    def is_symmetric(self) -> bool:
        return False

    def spread(self, parts: Sequence[PETSc.Vec], rhs: PETSc.Vec) -> None:
        """Make the right-hand side from r₀, r₁ and r₂."""
        values = np.matmul(np.transpose([reading(part) for part in parts]), _SPREAD)
        values[self.system.grid.boundary] = 0.0
        writing(rhs)[:] = values.ravel()

    def add_up(self, solution: PETSc.Vec, w: PETSc.Vec) -> None:
        np.matmul(reading(solution).reshape(-1, 3), _SUM, out=writing(w))

    def _images(self, operator: Callable[[PETSc.Vec, PETSc.Vec], None], x: PETSc.Vec) -> np.ndarray:
        """What an operator on the grid makes of each of the three fields, as [node, unknown]."""
        self.work = self.work or (self.system.rho.duplicate(), self.system.rho.duplicate())
        (field, image), images = self.work, np.empty((3, self.system.grid.size))
        for values, out in zip(reading(x).reshape(-1, 3).T, images, strict=True):
            writing(field)[:] = values
            operator(field, image)
            out[:] = reading(image)
        return images.T

    def mult(self, mat: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.applications += 3
        images = self._images(self.system.apply_laplacian, x)
        result = np.matmul(images, self.shifts.T, out=writing(y).reshape(-1, 3))
        result += reading(self.system.rho)[:, None] * reading(x).reshape(-1, 3)
        if self.is_compact:
            self.apply_average(y, y)

    def apply_average(self, x: PETSc.Vec, y: PETSc.Vec, transposed: bool = False) -> None:
        images = self._images(functools.partial(super().apply_average, transposed=transposed), x)
        writing(y).reshape(-1, 3)[:] = images

    def invert_average(
        self, vector: PETSc.Vec, transposed: bool = False, kind: str | None = None
    ) -> None:
        def invert(field: PETSc.Vec, image: PETSc.Vec) -> None:
            Shell.invert_average(self, field.copy(image), transposed, kind)

        writing(vector).reshape(-1, 3)[:] = self._images(invert, vector)
