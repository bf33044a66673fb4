"""The entries of the system's matrices, and PETSc's AIJ matrices that are made from them."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy

from ...parallel.grid import Halo, reading
from ...parallel.log import logged
from ...parallel.resources import check_nodes_fit
from ...parallel.runtime import MPI, PETSc
from ...problem.boxes import Box, extent, relative
from ..operators.operators import System

BYTES_PER_ENTRY = 40  # with the arrays that fill the matrix


class Rows(NamedTuple):
    """This rank's rows of a mass and of a stiffness matrix, each as [row, entry]."""

    columns: np.ndarray  # in PETSc's global order; an entry with the column −1 does not exist
    mass: np.ndarray
    stiffness: np.ndarray

    def matrix(self, comm: MPI.Comm, shifts: np.ndarray) -> PETSc.Mat:
        """mass ⊗ I + stiffness ⊗ shifts; for one shift s, mass + s·stiffness. Collective."""
        count, width = self.columns.shape
        shape, starts = (count, comm.allreduce(count)), width * np.arange(count + 1)

        def sparse(values: np.ndarray) -> scipy.sparse.csr_matrix:
            entries = (values * (self.columns >= 0)).ravel(), self.columns.clip(0).ravel(), starts
            made = scipy.sparse.csr_matrix(entries, shape)
            made.eliminate_zeros()
            return made

        with logged("WaveAssemble"):
            if shifts.size == 1:
                terms = [(sparse(self.mass + shifts.item() * self.stiffness), np.eye(1))]
            else:
                terms = [(sparse(self.mass), np.eye(len(shifts))), (sparse(self.stiffness), shifts)]
            return create_aij(comm, terms, count)


def create_aij(
    comm: MPI.Comm, terms: Sequence[tuple[scipy.sparse.csr_matrix, np.ndarray]], own_columns: int
) -> PETSc.Mat:
    """The sum of the Kronecker products rows ⊗ block, from this rank's rows. Collective."""
    size = len(terms[0][1])
    first, *others = (
        rows if size == 1 else scipy.sparse.kron(rows, block, "csr") for rows, block in terms
    )
    whole = sum(others, first).tocsr()
    whole.eliminate_zeros()
    whole.sum_duplicates()
    arrays = whole.indptr.astype(PETSc.IntType), whole.indices.astype(PETSc.IntType), whole.data
    sizes = (whole.shape[0], None), (size * own_columns, None)
    return PETSc.Mat().createAIJ(sizes, size, csr=arrays, comm=comm)


def _row_offsets(system: System) -> list[tuple[int, ...]]:
    """The offsets of a row's entries, x fastest. Only one axis at a time goes beyond ±1."""
    radius = system.scheme.basis.formula.radius
    box = itertools.product(range(-radius, radius + 1), repeat=system.grid.mesh.dim)
    return [offsets[::-1] for offsets in box if sum(abs(d) > 1 for d in offsets) <= 1]


def row_length(system: System) -> int:
    """The number of entries in a row of the compact form."""
    return len(_row_offsets(system))


def _places(system: System, ghost_box: Box) -> np.ndarray:
    """Each row's columns, as indices in the ghosted box; −1 outside it, which PETSc skips."""
    shape, radius = extent(ghost_box), system.scheme.basis.formula.radius
    places = np.arange(math.prod(shape), dtype=PETSc.IntType).reshape(shape, order="F")
    places = np.pad(places, radius, constant_values=-1)

    def neighbours(offsets: tuple[int, ...]) -> np.ndarray:
        own = zip(relative(system.grid.box, ghost_box), offsets, strict=True)
        shifted = tuple(slice(p.start + radius + d, p.stop + radius + d) for p, d in own)
        return places[shifted].ravel("F")

    return np.stack([neighbours(offsets) for offsets in _row_offsets(system)], axis=1)


def _global_columns(system: System, halo: Halo, places: np.ndarray) -> np.ndarray:
    numbers = halo.around(np.arange(*system.rho.getOwnershipRange(), dtype=float))
    return np.where(places < 0, -1, numbers[places]).astype(PETSc.IntType)


def _entries(system: System, places: np.ndarray, diagonal: np.ndarray, factor: float) -> np.ndarray:
    """The entries of B_h·diag(diagonal) + factor·A′, from the diagonal on the ghosted box."""
    stencils, scheme = system.operators.stencils, system.scheme
    values = np.empty(places.shape)
    for k, offsets in enumerate(_row_offsets(system)):
        values[:, k] = stencils.entries(scheme.average, offsets) * diagonal[places[:, k]]
        values[:, k] += factor * stencils.entries(scheme.upper, offsets)
    return values


def compact_rows(system: System, block: int) -> Rows:
    """The rows of B_h D_ρ and of A′ − B_h D_q, for a matrix with `block` unknowns at a node."""
    grid, mass, entries = system.grid, system.mass(), row_length(system) * (2 * block - 1)
    check_nodes_fit(grid.comm, grid.mesh.shape, BYTES_PER_ENTRY * entries)
    halo = system.operators.stencils.halo or Halo(grid, 1)
    places = _places(system, halo.box)
    masses = _entries(system, places, halo.around(mass), 0.0)
    masses[grid.boundary, places.shape[1] // 2] = mass[grid.boundary]
    potential = np.zeros(grid.size) if system.potential is None else system.potential
    stiffness = _entries(system, places, -halo.around(potential), 1.0)
    return Rows(_global_columns(system, halo, places), masses, stiffness)


def preallocate(mat: PETSc.Mat, system: System, halo: Halo) -> None:
    """Preallocate a wide formula's entries, since a DMDA's matrix has room for only ±1."""
    grid = system.grid
    check_nodes_fit(grid.comm, grid.mesh.shape, BYTES_PER_ENTRY * row_length(system))
    columns = _global_columns(system, halo, _places(system, halo.box))
    start, stop = system.rho.getOwnershipRange()
    own = ((columns >= start) & (columns < stop)).sum(axis=1, dtype=PETSc.IntType)
    mat.setPreallocationNNZ((own, (columns >= 0).sum(axis=1, dtype=PETSc.IntType) - own))


def set_entries(mat: PETSc.Mat, system: System) -> None:
    """Fill a matrix of the DMDA with the compact form B_h D_ρ + στ²A′."""
    grid, halo = system.grid, system.operators.stencils.halo
    with logged("WaveAssemble"):
        places = _places(system, halo.box if halo else grid.ghost_box)
        columns = _global_columns(system, halo, places) if halo else places
        rho = halo.around(reading(system.rho)) if halo else grid.with_ghosts(system.rho)
        values, centre = _entries(system, places, rho, system.shift), places.shape[1] // 2
        values[grid.boundary, centre] = reading(system.rho)[grid.boundary]
        set_values = mat.setValuesRCV if halo else mat.setValuesLocalRCV
        set_values(columns[:, [centre]], columns, values)
        mat.assemble()
