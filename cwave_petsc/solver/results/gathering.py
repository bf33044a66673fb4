"""The field on the user's own mesh, without the PML."""

from __future__ import annotations

import math

import numpy as np

from ...errors import InputError
from ...grid.dmda import create_dmda, partition
from ...grid.grid import Grid
from ...grid.redistribution import Redistribution
from ...grid.vectors import reading, writing
from ...planning.mesh.domain import Domain
from ...problem.boxes import Box, Part, relative, whole
from ...runtime import MPI, PETSc, petsc_errors_as
from .state import RunState


def _moved(grid: Grid, domain: Domain, targets: list[Box]) -> Redistribution:
    sources = [relative(box, domain.inner) for box in partition(grid.counts)]
    return Redistribution(grid.comm, sources, targets)


def gather_field(state: RunState) -> np.ndarray:
    """The whole field as [ix, iy, iz], on every rank."""
    grid, domain, vector = state.grid, state.domain, state.field()
    shape = domain.problem.mesh.shape
    values = np.empty(math.prod(shape))
    _moved(grid, domain, [whole(shape)] * grid.comm.size).forward(reading(vector), values)
    return values.reshape(shape, order="F")


def gather_part(comm: MPI.Comm, part: Part) -> np.ndarray:
    values = np.zeros(part.shape, np.result_type(part.values, float))
    values[part.box] = part.values
    comm.Allreduce(MPI.IN_PLACE, values)
    return values


def view_field(state: RunState, viewer: PETSc.Viewer | None, prefix: str) -> None:
    """View it on a DMDA with coordinates; without a viewer, as -wave_view_solution says."""
    grid, domain, vector = state.grid, state.domain, state.field()
    mesh = domain.problem.mesh
    dm = create_dmda(mesh.shape, grid.comm)
    shown = Grid(dm, mesh)
    try:
        dm.setUniformCoordinates()
        points = writing(dm.getCoordinates()).reshape((mesh.dim, *shown.shape), order="F")
        coordinates = np.ix_(*(x[part] for x, part in zip(mesh.nodes, shown.box, strict=True)))
        points[...] = np.broadcast_arrays(*coordinates)
        del points
        field = shown.vector()
        _moved(grid, domain, partition(shown.counts)).forward(reading(vector), writing(field))
        field.setName("u")
        with petsc_errors_as(InputError, "Cannot view the solution"):
            if viewer is None:
                field.setOptionsPrefix(prefix or None)
                field.viewFromOptions("-wave_view_solution")
            else:
                field.view(viewer)
    finally:
        shown.destroy()
        dm.destroy()
