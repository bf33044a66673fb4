"""The entries of the compact form B_h D_ρ + στ²A_h."""

from __future__ import annotations

import itertools
import math

import numpy as np

from ..grid.halo import Halo
from ..grid.log import logged
from ..grid.vectors import reading
from ..problem.boxes import Box, extent, relative
from ..runtime import PETSc
from .system import System


def row_offsets(system: System) -> list[tuple[int, ...]]:
    """The offsets of a row's entries, x fastest. Only one axis at a time goes beyond ±1."""
    radius = system.scheme.terms.formula.radius
    box = itertools.product(range(-radius, radius + 1), repeat=system.grid.mesh.dim)
    return [offsets[::-1] for offsets in box if sum(abs(d) > 1 for d in offsets) <= 1]


def _places(system: System, ghost_box: Box) -> np.ndarray:
    """Each row's columns, as indices in the ghosted box; −1 outside it, which PETSc skips."""
    shape, radius = extent(ghost_box), system.scheme.terms.formula.radius
    places = np.arange(math.prod(shape), dtype=PETSc.IntType).reshape(shape, order="F")
    places = np.pad(places, radius, constant_values=-1)

    def neighbours(offsets: tuple[int, ...]) -> np.ndarray:
        own = zip(relative(system.grid.box, ghost_box), offsets, strict=True)
        shifted = tuple(slice(p.start + radius + d, p.stop + radius + d) for p, d in own)
        return places[shifted].ravel("F")

    return np.stack([neighbours(offsets) for offsets in row_offsets(system)], axis=1)


def _global_columns(system: System, halo: Halo, places: np.ndarray) -> np.ndarray:
    numbers = halo.around(np.arange(*system.rho.getOwnershipRange(), dtype=float))
    return np.where(places < 0, -1, numbers[places]).astype(PETSc.IntType)


def preallocate(mat: PETSc.Mat, system: System, halo: Halo) -> None:
    """Preallocate a wide formula's entries, since a DMDA's matrix has room for only ±1."""
    columns = _global_columns(system, halo, _places(system, halo.box))
    start, stop = system.rho.getOwnershipRange()
    own = ((columns >= start) & (columns < stop)).sum(axis=1, dtype=PETSc.IntType)
    mat.setPreallocationNNZ((own, (columns >= 0).sum(axis=1, dtype=PETSc.IntType) - own))


def set_entries(mat: PETSc.Mat, system: System) -> None:
    grid, stencils = system.grid, system.operators.stencils
    halo, all_offsets = stencils.halo, row_offsets(system)
    with logged("WaveAssemble"):
        places = _places(system, halo.box if halo else grid.ghost_box)
        columns = _global_columns(system, halo, places) if halo else places
        rho = halo.around(reading(system.rho)) if halo else grid.with_ghosts(system.rho)
        values = np.empty(columns.shape)
        for k, offsets in enumerate(all_offsets):
            values[:, k] = stencils.entries(system.scheme.average, offsets) * rho[places[:, k]]
            values[:, k] += system.shift * stencils.entries(system.scheme.upper, offsets)
        centre = len(all_offsets) // 2
        values[grid.boundary, centre] = reading(system.rho)[grid.boundary]
        set_values = mat.setValuesRCV if halo else mat.setValuesLocalRCV
        set_values(columns[:, [centre]], columns, values)
        mat.assemble()
