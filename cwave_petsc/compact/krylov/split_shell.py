"""The matrix-free form of the stiffness, the averaging, the mass, and their combinations."""

from __future__ import annotations

import ctypes

import numpy as np

from ...errors import InputError
from ...parallel.grid import reading, writing
from ...parallel.runtime import PETSc, call_petsc
from .context import Context, describe
from .split_operators import Combination, SplitOperators

_MATOP_AXPY, _PETSC_ERR_SUP = 39, 56  # from PETSc's headers; petsc4py has no names for them
_shells: dict[int, SplitShell] = {}  # by the handle of their Mat


class SplitShell(Context):
    """The context of a Python-type Mat on all nodes or, if `is_interior`, on the free ones."""

    def __init__(
        self, operators: SplitOperators, matrix: Combination, is_interior: bool = False
    ) -> None:
        self.operators, self.matrix, self.is_interior = operators, matrix, is_interior
        self._nodes = operators.free if is_interior else slice(None)
        self._handle = 0

    def create_mat(self) -> PETSc.Mat:
        grid = self.operators.grid
        sizes = self.operators.free.size if self.is_interior else grid.size, PETSc.DETERMINE
        mat = PETSc.Mat().createPython((sizes, sizes), self, comm=grid.comm)
        mat.setUp()
        mat.assemble()
        self.operators.hold()
        self._handle, _shells[mat.handle] = mat.handle, self
        call_petsc("MatSetOperation", mat, _MATOP_AXPY, _axpy)
        self.become(self.matrix)
        mat.setOption(PETSc.Mat.Option.SYMMETRY_ETERNAL, True)  # or `assemble` would forget it
        return mat

    def destroy(self, mat: PETSc.Mat) -> None:
        super().destroy(mat)
        if _shells.pop(self._handle, None):
            self.operators.release()

    def become(self, matrix: Combination) -> None:
        """Change the matrix, and tell PETSc whether it is symmetric now. Collective."""
        self.matrix, handle = matrix, ctypes.c_void_p(self._handle)
        is_symmetric = self.operators.is_symmetric(matrix, self.is_interior)
        call_petsc("MatSetOption", handle, PETSc.Mat.Option.SYMMETRIC, int(is_symmetric))

    def is_like(self, other: SplitShell) -> bool:
        return self.operators is other.operators and self.is_interior == other.is_interior

    def _on_all_nodes(self, values: np.ndarray | float) -> np.ndarray:
        spread = np.zeros(self.operators.grid.size)
        spread[self._nodes] = values
        return spread

    def mult(self, mat: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        image = self.operators.apply(self.matrix, self._on_all_nodes(reading(x)))
        writing(y)[:] = image[self._nodes]

    def multTranspose(self, mat: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        image = self.operators.apply_transpose(self.matrix, self._on_all_nodes(reading(x)))
        writing(y)[:] = image[self._nodes]

    def getDiagonal(self, mat: PETSc.Mat, diagonal: PETSc.Vec) -> None:
        writing(diagonal)[:] = self.operators.diagonal(self.matrix)[self._nodes]

    def scale(self, mat: PETSc.Mat, factor: float) -> None:
        self.become(self.matrix.times(factor))

    def zeroEntries(self, mat: PETSc.Mat) -> None:
        self.scale(mat, 0.0)

    def shift(self, mat: PETSc.Mat, amount: np.ndarray | float) -> None:
        diagonal = self.matrix.diagonal + self._on_all_nodes(amount)
        self.become(self.matrix._replace(diagonal=diagonal))

    def setDiagonal(self, mat: PETSc.Mat, diagonal: PETSc.Vec, adds: bool) -> None:
        replaced = 0.0 if adds else self.operators.diagonal(self.matrix)[self._nodes]
        self.shift(mat, reading(diagonal) - replaced)

    def duplicate(self, mat: PETSc.Mat, option: int) -> PETSc.Mat:
        """A copy or, as for an assembled Mat, a zero matrix unless the values are asked for."""
        copies = option == PETSc.Mat.DuplicateOption.COPY_VALUES
        matrix = self.matrix if copies else self.matrix.times(0.0)
        return SplitShell(self.operators, matrix, self.is_interior).create_mat()

    def copy(self, mat: PETSc.Mat, target: PETSc.Mat, structure: int) -> None:
        other = _shells.get(target.handle)
        if other is None or not self.is_like(other):
            raise InputError(
                "A matrix-free Mat can be copied only into a duplicate of one from the same call "
                "of create_matrices. Use its `duplicate`, or give -wave_assemble."
            )
        other.become(self.matrix)

    def createSubMatrix(
        self, mat: PETSc.Mat, rows: PETSc.IS, columns: PETSc.IS, reused: PETSc.Mat | None
    ) -> PETSc.Mat:
        """The part on the free nodes is a shell like this one. Any other part only multiplies."""
        free = mat.getOwnershipRange()[0] + self.operators.free
        differs = not all(np.array_equal(one.getIndices(), free) for one in (rows, columns))
        if self.is_interior or self.operators.grid.on_any_rank(differs):
            if not reused:
                return PETSc.Mat().createSubMatrixVirtual(mat, rows, columns)
            call_petsc("MatSubMatrixVirtualUpdate", reused, mat, rows, columns)
            return reused
        if not reused:
            return SplitShell(self.operators, self.matrix, is_interior=True).create_mat()
        _shells[reused.handle].become(self.matrix)
        return reused

    def view(self, mat: PETSc.Mat, viewer: PETSc.Viewer) -> None:
        nodes = "the interior nodes" if self.is_interior else "all nodes"
        describe(viewer, f"stencils of the scheme {self.operators.scheme.name}, on {nodes}")


@ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_void_p, ctypes.c_double, ctypes.c_void_p, ctypes.c_int)
def _axpy(target: int, factor: float, added: int, structure: int) -> int:
    """MatAXPY, for which a Python context has no hook. SLEPc forms A − σM by it."""
    ours, theirs = _shells.get(target), _shells.get(added)
    if ours is None or theirs is None or not ours.is_like(theirs):
        return _PETSC_ERR_SUP
    ours.become(ours.matrix.plus(theirs.matrix.times(factor)))
    return 0
