"""Creating a DMDA, and the boxes of nodes into which it decomposes a mesh."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

from ..errors import InputError
from ..problem import checks
from ..problem.boxes import Box
from ..runtime import MPI, PETSc, petsc_errors_as


def partition(counts: list[list[int]]) -> list[Box]:
    """The boxes of all ranks, in DMDA's order, from the nodes that each has along each axis."""
    parts = [
        [slice(stop - n, stop) for n, stop in zip(along, itertools.accumulate(along), strict=True)]
        for along in counts
    ]
    return [box[::-1] for box in itertools.product(*parts[::-1])]


def create_dmda(
    shape: tuple[int, ...], comm: MPI.Comm, prefix: str | None = None,
    is_periodic: Sequence[bool] = (), counts: list[list[int]] | None = None,
) -> PETSc.DMDA:  # fmt: skip
    """With a prefix, even an empty one, the DMDA reads -da_processors_x and the like.

    `counts` fixes the decomposition: for each axis, the number of nodes on each rank along it.
    """
    kinds = PETSc.DM.BoundaryType
    boundaries = tuple(
        kinds.PERIODIC if wraps else kinds.NONE for wraps in is_periodic or [False] * len(shape)
    )
    ranks = [len(along) for along in counts] if counts else None
    dm = PETSc.DMDA().create(
        len(shape), 1, shape, ranks, boundaries, stencil_type="box",
        stencil_width=1, setup=False, ownership_ranges=counts, comm=comm,
    )  # fmt: skip
    context = (
        f"Cannot spread {checks.format_shape(shape)} nodes over {comm.size} ranks. Use fewer "
        "ranks, or -da_processors_x and the like whose product is their number"
    )
    try:
        with petsc_errors_as(InputError, context):
            if prefix is not None:
                dm.setOptionsPrefix(prefix or None)
                dm.setFromOptions()
            dm.setUp()
        if dm.getSizes() != shape or dm.getDof() != 1:
            raise InputError("The mesh sets the DMDA's size. Drop -da_grid_x, -da_refine, -da_dof.")
        if tuple(dm.getBoundaryType()) != boundaries:
            raise InputError(
                "The problem sets the DMDA's boundaries. Use -wave_periodic for -da_bd_x."
            )
    except InputError:
        dm.destroy()
        raise
    return dm
