"""A DMDA over all nodes of a mesh, boundary included, and this rank's part of it."""

from __future__ import annotations

import copy
import functools
import itertools
import math

import numpy as np

from ..errors import InputError
from ..problem import checks
from ..problem.domain import extent, intersect, relative
from ..problem.fields import Box
from ..problem.mesh import Mesh
from ..runtime import MPI, PETSc, petsc_errors_as


def reading(vector: PETSc.Vec) -> np.ndarray:
    return vector.getArray(readonly=True)


def writing(vector: PETSc.Vec) -> np.ndarray:
    """The local values. PETSc sees the change when the array is dropped, so keep none."""
    return vector.getArray()


def triple(values: tuple[int, ...], missing: int) -> tuple[int, int, int]:
    """Values for (x, y, z) in the kernels' order (z, y, x)."""
    x, y, z = (*values, missing, missing)[:3]
    return z, y, x


def partition(counts: list[list[int]]) -> list[Box]:
    """The boxes of all ranks, in DMDA's order, from the nodes that each has along each axis."""
    parts = [
        [slice(stop - n, stop) for n, stop in zip(along, itertools.accumulate(along), strict=True)]
        for along in counts
    ]
    return [box[::-1] for box in itertools.product(*parts[::-1])]


def create_dmda(shape: tuple[int, ...], comm: MPI.Comm, prefix: str | None = None) -> PETSc.DMDA:
    """With a prefix, even an empty one, it reads -da_processors_x and the like."""
    dm = PETSc.DMDA().create(
        len(shape), 1, shape, stencil_type="box", stencil_width=1, comm=comm, setup=False
    )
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
    except InputError:
        dm.destroy()
        raise
    return dm


class Vectors:
    """Global vectors that are destroyed together: destruction is collective, so never left to
    the garbage collector."""

    def __init__(self, dm: PETSc.DMDA) -> None:
        self._dm = dm
        self._made: list[PETSc.Vec] = []

    def new(self) -> PETSc.Vec:
        self._made.append(self._dm.createGlobalVec())
        return self._made[-1]

    def destroy(self) -> None:
        while self._made:
            self._made.pop().destroy()


class Grid:
    """Holds a reference to the DMDA, and owns every vector that it hands out."""

    def __init__(self, dm: PETSc.DMDA, mesh: Mesh) -> None:
        self.dm, self.mesh = copy.copy(dm), mesh
        self.comm = dm.getComm().tompi4py()  # PETSc's private duplicate, so small tags are free
        self.counts = [[int(n) for n in along] for along in dm.getOwnershipRanges()]
        self.box: Box = tuple(slice(start, stop) for start, stop in dm.getRanges())
        self.shape = extent(self.box)
        self.size = math.prod(self.shape)
        self.interior = intersect(self.box, tuple(slice(1, n) for n in mesh.cells))
        self._vectors = Vectors(self.dm)
        self._owned = [self.dm, self._vectors]

    def vector(self) -> PETSc.Vec:
        return self._vectors.new()

    def destroy(self) -> None:
        while self._owned:
            self._owned.pop().destroy()

    def nodal(self, values: np.ndarray) -> np.ndarray:
        """A local array as [ix, iy, iz]."""
        return values.reshape(self.shape, order="F")

    def numbers(self, box: Box) -> np.ndarray:
        """The places in a local array of a box that is counted from this rank's corner."""
        ranges = [np.arange(part.start, part.stop) for part in box]
        return np.ravel_multi_index(np.ix_(*ranges), self.shape, order="F")

    @functools.cached_property
    def faces(self) -> dict[tuple[int, int], Box]:
        """This rank's pieces of the boundary, by axis and end. They overlap along the edges."""
        return {
            (axis, end): (*self.box[:axis], slice(node, node + 1), *self.box[axis + 1 :])
            for axis, last in enumerate(self.mesh.cells)
            for end, node in enumerate((0, last))
            if self.box[axis].start <= node < self.box[axis].stop
        }

    @functools.cached_property
    def boundary(self) -> np.ndarray:
        """The places in a local array of the boundary nodes."""
        pieces = [self.numbers(relative(face, self.box)).ravel() for face in self.faces.values()]
        return np.unique(np.concatenate([np.empty(0, np.intp), *pieces]))

    def interior_range(self, vector: PETSc.Vec) -> tuple[float, float]:
        """The least and the greatest value at the interior nodes."""
        values = self.nodal(reading(vector))[relative(self.interior, self.box)]
        extremes = np.array([-values.min(initial=np.inf), values.max(initial=-np.inf)])
        self.comm.Allreduce(MPI.IN_PLACE, extremes, op=MPI.MAX)
        return float(-extremes[0]), float(extremes[1])

    def add_up(self, *values: float) -> tuple[float, ...]:
        """The sums over the ranks."""
        if self.comm.size == 1:
            return values
        sums = np.array(values)
        self.comm.Allreduce(MPI.IN_PLACE, sums)
        return tuple(map(float, sums))

    @functools.cached_property
    def stencil_dm(self) -> PETSc.DMDA:
        """The DMDA, or one of the same layout if its own stencil is no box of width 1."""
        dm = self.dm
        if dm.getStencilWidth() == 1 and dm.getStencilType() in ("box", PETSc.DMDA.StencilType.BOX):
            return dm
        twin = PETSc.DMDA().create(
            self.mesh.dim, 1, dm.getSizes(), dm.getProcSizes(), stencil_type="box",
            stencil_width=1, ownership_ranges=dm.getOwnershipRanges(), comm=self.comm,
        )  # fmt: skip
        self._owned.append(twin)
        return twin

    @functools.cached_property
    def ghost_box(self) -> Box:
        return tuple(
            slice(max(part.start - 1, 0), min(part.stop + 1, n))
            for part, n in zip(self.box, self.mesh.shape, strict=True)
        )

    @functools.cached_property
    def _local(self) -> PETSc.Vec:
        local = self.stencil_dm.createLocalVec()
        self._owned.append(local)
        return local

    def with_ghosts(self, vector: PETSc.Vec) -> np.ndarray:
        """The values on `ghost_box`, good until the next call."""
        if self.comm.size == 1:
            return reading(vector)
        self.stencil_dm.globalToLocal(vector, self._local)
        return reading(self._local)
