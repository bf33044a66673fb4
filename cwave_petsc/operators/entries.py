"""The entries of the compact form B_h D_ρ + στ²A_h."""

from __future__ import annotations

import itertools

import numpy as np

from ..grid.log import logged
from ..grid.vectors import reading
from ..problem.boxes import extent, relative
from ..runtime import PETSc
from .system import System


def set_entries(mat: PETSc.Mat, system: System) -> None:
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
