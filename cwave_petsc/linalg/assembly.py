"""The compact form as an AIJ matrix, for LU, ILU and multigrid."""

from __future__ import annotations

import itertools

import numpy as np

from ..errors import InputError
from ..problem.domain import extent, relative
from ..runtime import PETSc
from .grid import reading
from .log import logged
from .matrices import SHELL_KEY, Shell
from .system import System


def create_assembled(shell: Shell) -> PETSc.Mat:
    """A matrix that holds the shell, through which our own preconditioners work on it too."""
    if shell.system.scheme.is_cubic:
        raise InputError(
            "The unconditional scheme's operator is dense, so it cannot be assembled. "
            "Drop -wave_assemble and -pc_type."
        )
    mat = shell.system.grid.stencil_dm.createMat()
    shell_mat = shell.create_mat()
    mat.compose(SHELL_KEY, shell_mat)
    shell_mat.destroy()
    assemble(mat, shell.system)
    return mat


def assemble(mat: PETSc.Mat, system: System) -> None:
    grid, stencils = system.grid, system.operators.stencils
    with logged("WaveAssemble"):
        rho = grid.with_ghosts(system.rho)
        # The numbers of the ghosted box, in a frame of −1: PETSc skips those columns.
        numbers = np.arange(rho.size, dtype=PETSc.IntType).reshape(
            extent(grid.ghost_box), order="F"
        )
        numbers = np.pad(numbers, 1, constant_values=-1)

        def neighbours(offsets: tuple[int, ...]) -> np.ndarray:
            own = zip(relative(grid.box, grid.ghost_box), offsets, strict=True)
            return numbers[tuple(slice(p.start + 1 + d, p.stop + 1 + d) for p, d in own)].ravel("F")

        all_offsets = [o[::-1] for o in itertools.product((-1, 0, 1), repeat=grid.mesh.dim)]
        columns = np.stack([neighbours(offsets) for offsets in all_offsets], axis=1)
        values = np.empty(columns.shape)
        for k, offsets in enumerate(all_offsets):
            values[:, k] = stencils.entries(system.scheme.average, offsets) * rho[columns[:, k]]
            values[:, k] += system.shift * stencils.entries(system.scheme.upper, offsets)
        centre = len(all_offsets) // 2
        values[grid.boundary, centre] = reading(system.rho)[grid.boundary]
        mat.setValuesLocalRCV(columns[:, [centre]], columns, values)
        mat.assemble()
