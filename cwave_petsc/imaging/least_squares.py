"""Linear least squares by a KSP, for least-squares RTM and time reversal."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..errors import InputError
from ..grid.vectors import reading, writing
from ..runtime import PETSc, petsc_errors_as
from ..settings.database import Database
from ..surveys.options import LEAST_SQUARES_KSPS

_ITERATIONS = 10


class Rows(NamedTuple):
    """A linear map on a rank's own rows, with its transpose."""

    apply: Callable[[np.ndarray], np.ndarray]
    transposed: Callable[[np.ndarray], np.ndarray]


class _Scaled:
    """rows·A·diag(columns), for this rank's parts of the two."""

    def __init__(self, mat: PETSc.Mat, rows: Rows, columns: np.ndarray) -> None:
        self._mat, self._rows, self._columns = mat, rows, columns
        self.x, self.y = mat.createVecs()
        self.norms: list[float] = []  # of what the transpose was applied to

    def mult(self, mat: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        writing(self.x)[:] = reading(x) * self._columns
        self._mat.mult(self.x, y)
        writing(y)[:] = self._rows.apply(reading(y))

    def multTranspose(self, mat: PETSc.Mat, y: PETSc.Vec, x: PETSc.Vec) -> None:
        self.norms.append(y.norm())
        writing(self.y)[:] = self._rows.transposed(reading(y))
        self._mat.multTranspose(self.y, x)
        writing(x)[:] *= self._columns

    multHermitian = multTranspose


def wants_iterations() -> bool:
    return Database().has("ksp_type") or Database().has("ksp_max_it")


def solve_least_squares(
    mat: PETSc.Mat, data: np.ndarray, rows: Rows, columns: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The least |rows·Ax − data|, with x scaled by the columns, and the residual's norms.

    The arrays are this rank's parts. Without a -ksp_ option that asks for more, it takes one step.
    """
    scaled, comm, norms = _Scaled(mat, rows, columns), mat.getComm(), []
    shell = PETSc.Mat().createPython(mat.getSizes(), scaled, comm=comm)
    ksp = PETSc.KSP().create(comm)
    solution, right_side = mat.createVecs()
    try:
        shell.setUp()
        writing(right_side)[:] = data
        ksp.setOperators(shell)
        ksp.setType("lsqr")
        ksp.getPC().setType("none")
        ksp.setTolerances(1e-6, 0.0, max_it=_ITERATIONS if wants_iterations() else 1)
        ksp.setConvergenceTest(_by_residual)
        ksp.setMonitor(lambda ksp, iteration, norm: norms.append(norm))
        with petsc_errors_as(InputError, "Least squares takes -ksp_type lsqr or cgls, with no PC"):
            ksp.setFromOptions()
            if ksp.getType() not in LEAST_SQUARES_KSPS:
                raise InputError(
                    f"The Jacobian is not square, which -ksp_type {ksp.getType()} needs. Use lsqr."
                )
            ksp.solve(right_side, solution)
        # CGLS tells its monitor |Aᵀr|, which it finds once in each iteration.
        residuals = norms if ksp.getType() == "lsqr" else scaled.norms
        return reading(solution) * columns, np.array(residuals)
    finally:
        for owned in (ksp, shell, solution, right_side, scaled.x, scaled.y):
            owned.destroy()


def _by_residual(ksp: PETSc.KSP, iteration: int, norm: float) -> int:
    """PETSc's test for LSQR depends on the units."""
    if not iteration:
        ksp.setAttr("first", norm)
    rtol, atol, *_ = ksp.getTolerances()
    is_small = norm <= max(rtol * ksp.getAttr("first"), atol)
    return PETSc.KSP.ConvergedReason.CONVERGED_RTOL if is_small else 0
