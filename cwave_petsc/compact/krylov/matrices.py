"""The matrix of an implicit step as a PETSc Mat, in the compact or the canonical form.

Both forms are matrix-free (Python-type) Mats. The compact form can also be assembled as AIJ, for
LU, ILU and multigrid.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ...errors import InputError
from ...parallel.grid import reading, writing
from ...parallel.runtime import PETSc, petsc_errors_as
from ...problem.sides import free_nodes, node_count
from ..operators.fft import transform
from ..operators.operators import CubicSystem, System
from ..schemes.scheme import mode_values, symbol
from .assembly import compact_rows, preallocate, set_entries
from .context import Context, describe

SHELL_KEY = "cwave_petsc_shell"  # an assembled Mat holds the equal shell Mat under this key
# The diagonal of B⁻¹A is constant, to a preconditioner's needs, this far from the boundary.
_DIAGONAL_DEPTH = 24
NO_DIAGONAL = "This operator has no formula for its diagonal. Drop -pc_type jacobi."


class Shell(Context):
    """The base of the Python contexts of our Mats."""

    formula: str
    is_compact = False  # if so, it is B_h times the canonical form

    def __init__(self, system: System) -> None:
        self.system = system
        self.applications = 0
        self.on_destroy: Callable[[], None] = lambda: None  # frees what the Mat alone owns
        self.follow_rho: Callable[[], None] = lambda: None  # for a ρ that is the caller's

    @property
    def shifts(self) -> np.ndarray:
        """The matrix Θ of D_ρ ⊗ I + L ⊗ Θ, which has a row for each unknown at a node."""
        return np.array([[self.system.shift]])

    @property
    def greatest_shift(self) -> float:
        return float(np.abs(np.linalg.eigvals(self.shifts)).max())

    def apply_average(self, x: PETSc.Vec, y: PETSc.Vec, transposed: bool = False) -> None:
        """y = B_h x, with the identity on the boundary."""
        operators, boundary = self.system.operators, self.system.grid.boundary
        stencils = operators.transposed_stencils if transposed else operators.stencils
        stencils.apply(operators.scheme.average, x, y)
        writing(y)[boundary] = reading(x)[boundary]

    def invert_average(
        self, vector: PETSc.Vec, transposed: bool = False, kind: str | None = None
    ) -> None:
        """vector ← B_h⁻¹·vector, with the identity on the boundary."""
        boundary = self.system.grid.boundary
        kept = reading(vector)[boundary]
        self.system.operators.inverse(kind, transposed).solve(vector)
        writing(vector)[boundary] = kept

    def create_mat(self) -> PETSc.Mat:
        grid = self.system.grid
        sizes = len(self.shifts) * grid.size, PETSc.DETERMINE
        mat = PETSc.Mat().createPython((sizes, sizes), self, comm=grid.comm)
        mat.setUp()
        mat.assemble()
        return mat

    def destroy(self, mat: PETSc.Mat) -> None:
        super().destroy(mat)
        self.on_destroy()

    def assemblyEnd(self, mat: PETSc.Mat, kind: int) -> None:
        self.follow_rho()

    def getDiagonal(self, mat: PETSc.Mat, diagonal: PETSc.Vec) -> None:
        raise InputError(NO_DIAGONAL)

    def has_diagonal(self) -> bool:
        return False

    def view(self, mat: PETSc.Mat, viewer: PETSc.Viewer) -> None:
        system = self.system
        describe(viewer, self.formula, f"scheme {system.scheme.name}, s = {system.shift:g}")

    def is_symmetric(self) -> bool:
        return self.system.is_symmetric()


class CompactMat(Shell):
    """The compact form B_h D_ρ + στ²A_h: a stencil, which is not symmetric where ρ varies."""

    formula = "compact form B_h D_rho + s A_h, where s = sigma h_t^2"
    is_compact = True

    def is_symmetric(self) -> bool:
        least, most = self.system.rho_range
        return super().is_symmetric() and least == most

    def mult(self, mat: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        system, self.applications = self.system, self.applications + 1
        system.work.pointwiseMult(x, system.rho)
        self.apply_average(system.work, y)
        system.operators.stencils.apply(system.shift * system.scheme.upper, x, y, add=True)

    def multTranspose(self, mat: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        system, self.applications = self.system, self.applications + 1
        self.apply_average(x, y, transposed=True)
        y.pointwiseMult(y, system.rho)
        stencils = system.operators.transposed_stencils
        stencils.apply(system.shift * system.scheme.upper, x, y, add=True)

    def has_diagonal(self) -> bool:
        return True

    def getDiagonal(self, mat: PETSc.Mat, diagonal: PETSc.Vec) -> None:
        system = self.system
        stencils, centre = system.operators.stencils, (0,) * system.grid.mesh.dim
        average = stencils.entries(system.scheme.average, centre)
        average[system.grid.boundary] = 1.0
        upper = stencils.entries(system.scheme.upper, centre)
        writing(diagonal)[:] = average * reading(system.rho) + system.shift * upper


class CanonicalMat(Shell):
    """The canonical form D_ρ + στ²B_h⁻¹A_h: dense, and on a uniform mesh symmetric and positive."""

    @property
    def formula(self) -> str:  # type: ignore[override]
        inverse = self.system.operators.inverse().description
        return f"canonical form {self.system.formula}, where s = sigma h_t^2; B_h^-1 by {inverse}"

    def mult(self, mat: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.applications += 1
        self.system.apply(x, y)

    def multTranspose(self, mat: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.applications += 1
        self.system.apply_transpose(x, y)

    def has_diagonal(self) -> bool:
        return self.is_symmetric() and not isinstance(self.system, CubicSystem)

    def getDiagonal(self, mat: PETSc.Mat, diagonal: PETSc.Vec) -> None:
        """Compute it from the symbols, on a mesh with only the nodes near the boundary."""
        system, grid = self.system, self.system.grid
        if not self.has_diagonal():
            return super().getDiagonal(mat, diagonal)
        short = [min(n, 2 * _DIAGONAL_DEPTH) for n in grid.mesh.cells]
        modes = [
            mode_values(*axis)[free_nodes(*axis)] for axis in zip(short, grid.ends, strict=True)
        ]
        scheme, formula = system.scheme, system.scheme.basis.formula
        values = symbol(scheme.upper, modes, formula) / symbol(scheme.average, modes, formula)
        for n, cells, part, ends in zip(short, grid.mesh.cells, grid.box, grid.ends, strict=True):
            nodes, free = np.arange(part.start, part.stop), free_nodes(n, ends)
            nodes = np.where(nodes <= n // 2, nodes, np.maximum(nodes - cells + n, n // 2))
            transform((vectors := np.eye(node_count(n, ends)))[None], ends)
            values = np.tensordot(values, vectors[free, nodes] ** 2, axes=(0, 0))
        writing(diagonal)[:] = reading(system.rho) + system.shift * values.ravel(order="F")


def make_shell(system: System, canonical: bool) -> Shell:
    canonical = canonical or isinstance(system, CubicSystem)  # which has no other form
    return CanonicalMat(system) if canonical else CompactMat(system)


def shell_of(mat: PETSc.Mat, user: object) -> Shell:
    """The context behind one of our Mats, assembled or not."""
    shell = mat.query(SHELL_KEY) or mat
    context = shell.getPythonContext() if shell.getType() == "python" else None
    if not isinstance(context, Shell):
        raise InputError(
            f"{type(user).__name__} takes its data from the operator, and this one is not ours. "
            "Give the KSP a Mat from cwave_petsc.create_operator."
        )
    return context


def create_assembled(shell: Shell) -> PETSc.Mat:
    """An AIJ matrix with the shell attached, so that our own preconditioners work on it too."""
    mat, shell_mat = PETSc.Mat(), shell.create_mat()
    try:
        with petsc_errors_as(InputError, "Cannot make the matrix. Drop -dm_mat_type"):
            system, grid = shell.system, shell.system.grid
            if isinstance(shell, CompactMat):
                mat = grid.stencil_dm.createMat()
                if halo := system.operators.stencils.halo:
                    preallocate(mat, system, halo)
                assemble(mat, shell)
            else:
                mat = compact_rows(system, len(shell.shifts)).matrix(grid.comm, shell.shifts)
            mat.compose(SHELL_KEY, shell_mat)
    except InputError:
        mat.destroy()
        raise
    finally:
        shell_mat.destroy()
    return mat


def assemble(mat: PETSc.Mat, shell: Shell) -> None:
    """Fill the matrix, and check that it has kept the entries: SBAIJ drops half of them."""
    assert isinstance(shell, CompactMat)
    set_entries(mat, shell.system)
    probe, ours, theirs = vectors = [shell.system.rho.duplicate() for _ in range(3)]
    try:
        probe.setRandom()
        shell.mult(mat, probe, ours)
        mat.mult(probe, theirs)
        theirs.axpy(-1.0, ours)
        if not theirs.norm() <= 1e-12 * ours.norm():
            raise InputError(
                f"A matrix of the type {mat.getType()} cannot hold B_h D_ρ + στ²A_h, which is not "
                "symmetric where ρ or the mesh varies. Use -dm_mat_type aij."
            )
    finally:
        for vector in vectors:
            vector.destroy()
