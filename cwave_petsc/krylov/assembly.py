"""The compact form as an AIJ matrix, for LU, ILU and multigrid."""

from __future__ import annotations

from ..errors import InputError
from ..grid.memory import check_nodes_fit
from ..operators.entries import preallocate, row_offsets, set_entries
from ..runtime import PETSc, petsc_errors_as
from .matrices import SHELL_KEY, CompactMat, Shell

BYTES_PER_ENTRY = 40  # with the arrays that fill the matrix


def create_assembled(shell: Shell) -> PETSc.Mat:
    """An AIJ matrix with the shell attached, so that our own preconditioners work on it too."""
    mat, shell_mat = PETSc.Mat(), shell.create_mat()
    try:
        with petsc_errors_as(InputError, "Cannot make the matrix. Drop -dm_mat_type"):
            system, grid = shell.system, shell.system.grid
            mat = grid.stencil_dm.createMat()
            if halo := system.operators.stencils.halo:
                size = BYTES_PER_ENTRY * len(row_offsets(system))
                check_nodes_fit(grid.comm, grid.mesh.shape, size)
                preallocate(mat, system, halo)
            mat.compose(SHELL_KEY, shell_mat)
            assemble(mat, shell)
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
