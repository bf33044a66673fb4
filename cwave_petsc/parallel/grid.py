"""A DMDA over all nodes of a mesh, boundary included, and moving nodes between its ranks."""

from __future__ import annotations

import copy
import functools
import itertools
import math
import weakref
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np
from numpy.typing import DTypeLike

from ..errors import InputError
from ..problem import checks
from ..problem.boxes import Box, extent, intersect, relative
from ..problem.mesh import Mesh
from ..problem.sides import BOTH_FIXED, FIXED, PERIODIC, Ends, free_nodes, node_count, volume_shares
from .log import logged
from .runtime import MPI, PETSc, petsc_errors_as

Owned = TypeVar("Owned")


def reading(vector: PETSc.Vec) -> np.ndarray:
    """A Vec's local values, for reading only. A write would leave PETSc's cached norms stale."""
    return vector.getArray(readonly=True)


def writing(vector: PETSc.Vec) -> np.ndarray:
    """A Vec's local values, to write. Keep no reference: PETSc sees a change once it is freed."""
    return vector.getArray()


class Vectors:
    """Global Vecs that are destroyed together. That is collective, so it must not be left to the
    GC."""

    def __init__(self, dm: PETSc.DMDA) -> None:
        self._dm = dm
        self._made: list[Any] = []

    def new(self) -> PETSc.Vec:
        return self.keep(self._dm.createGlobalVec())

    def keep(self, owned: Owned) -> Owned:
        """Take over anything else that has a collective `destroy`."""
        self._made.append(owned)
        return owned

    def destroy(self) -> None:
        while self._made:
            self._made.pop().destroy()


def aligned_zeros(size: int, dtype: DTypeLike = float) -> np.ndarray:
    """Zeros that begin on a cache line."""
    padded = np.zeros(size + 16, dtype)
    start = -padded.ctypes.data % 64 // padded.itemsize
    return padded[start : start + size]


def gathered(vector: PETSc.Vec) -> np.ndarray:
    """All of a vector's values, on every rank."""
    return np.concatenate(vector.getComm().tompi4py().allgather(reading(vector)))


def put_own(values: np.ndarray, vector: PETSc.Vec) -> None:
    """Copy this rank's part of a whole array into the vector."""
    writing(vector)[:] = values.ravel()[slice(*vector.getOwnershipRange())]


def partition(counts: list[list[int]]) -> list[Box]:
    """Each rank's box, in the DMDA's order, from the nodes on each rank along each axis."""
    parts = [
        [slice(stop - n, stop) for n, stop in zip(along, itertools.accumulate(along), strict=True)]
        for along in counts
    ]
    return [box[::-1] for box in itertools.product(*parts[::-1])]


def create_dmda(
    shape: tuple[int, ...], comm: MPI.Comm, prefix: str | None = None,
    is_periodic: Sequence[bool] = (), counts: list[list[int]] | None = None,
) -> PETSc.DMDA:  # fmt: skip
    """Create a DMDA of this shape. With a prefix, even "", it reads -da_processors_x and the like.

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


def triple(values: tuple[int, ...], missing: int) -> tuple[int, int, int]:
    """Reorder values from (x, y, z) to the kernels' (z, y, x), with `missing` for absent axes."""
    x, y, z = (*values, missing, missing)[:3]
    return z, y, x


class Grid:
    """This rank's part of a mesh's DMDA. It references the DMDA, and owns the Vecs it makes."""

    def __init__(self, dm: PETSc.DMDA, mesh: Mesh, ends: Sequence[Ends] = ()) -> None:
        self.dm = copy.copy(dm)
        self.comm = dm.getComm().tompi4py()  # PETSc's private duplicate, so small tags are free
        self._lay_out(mesh, ends, [[int(n) for n in along] for along in dm.getOwnershipRanges()])
        self._vectors = Vectors(self.dm)
        self._owned: list[Any] = [self.dm, self._vectors]

    def _lay_out(self, mesh: Mesh, ends: Sequence[Ends], counts: list[list[int]]) -> None:
        self.mesh, self.ends, self.counts = mesh, tuple(ends) or (BOTH_FIXED,) * mesh.dim, counts
        self.is_periodic = tuple(PERIODIC in ends for ends in self.ends)
        self.sizes = tuple(map(node_count, mesh.cells, self.ends))  # over all ranks
        self.free: Box = tuple(map(free_nodes, mesh.cells, self.ends))  # on no Dirichlet side
        self.box = partition(counts)[self.comm.rank]
        self.shape = extent(self.box)
        self.size = math.prod(self.shape)
        self.interior = intersect(self.box, self.free)

    def vector(self) -> PETSc.Vec:
        return self._vectors.new()

    def with_dm(self, vector: PETSc.Vec) -> PETSc.Vec:
        """One of the grid's vectors, as one that knows the DMDA and so can be viewed."""
        return vector

    def destroy(self) -> None:
        while self._owned:
            self._owned.pop().destroy()

    def nodal(self, values: np.ndarray) -> np.ndarray:
        """A flat local array, viewed as [ix, iy, iz]."""
        return values.reshape(self.shape, order="F")

    def root_shares(self) -> np.ndarray:
        """The square root of each local node's share of a cell, which a rigid wall halves."""
        shares = [
            volume_shares(np.arange(part.start, part.stop), cells, ends)
            for part, cells, ends in zip(self.box, self.mesh.cells, self.ends, strict=True)
        ]
        return np.sqrt(functools.reduce(np.multiply.outer, shares)).ravel("F")

    def grown(self, box: Box, depth: int) -> Box:
        """The box widened by a halo of this depth, which crosses the ends of periodic axes only."""
        return tuple(
            slice(p.start - depth, p.stop + depth)
            if wraps
            else slice(max(p.start - depth, 0), min(p.stop + depth, n))
            for p, n, wraps in zip(box, self.sizes, self.is_periodic, strict=True)
        )

    def numbers(self, box: Box) -> np.ndarray:
        """The flat local indices of a box, which is given relative to this rank's corner."""
        ranges = [np.arange(part.start, part.stop) for part in box]
        return np.ravel_multi_index(np.ix_(*ranges), self.shape, order="F")

    @functools.cached_property
    def faces(self) -> dict[tuple[int, int], Box]:
        """This rank's parts of the Dirichlet sides, by axis and end. They overlap at the edges."""
        return {
            (axis, end): (*self.box[:axis], slice(node, node + 1), *self.box[axis + 1 :])
            for axis, last in enumerate(self.mesh.cells)
            for end, node in enumerate((0, last))
            if self.box[axis].start <= node < self.box[axis].stop and self.ends[axis][end] == FIXED
        }

    @functools.cached_property
    def boundary(self) -> np.ndarray:
        """The indices in a local array of the nodes on Dirichlet sides."""
        pieces = [self.numbers(relative(face, self.box)).ravel() for face in self.faces.values()]
        return np.unique(np.concatenate([np.empty(0, np.intp), *pieces]))

    def interior_range(self, vector: PETSc.Vec) -> tuple[float, float]:
        """The least and the greatest value at the interior nodes."""
        values = self.nodal(reading(vector))[relative(self.interior, self.box)]
        extremes = np.array([-values.min(initial=np.inf), values.max(initial=-np.inf)])
        self.comm.Allreduce(MPI.IN_PLACE, extremes, op=MPI.MAX)
        return float(-extremes[0]), float(extremes[1])

    def add_up(self, *values: float) -> tuple[float, ...]:
        """The sum of each value over the ranks."""
        if self.comm.size == 1:
            return values
        sums = np.array(values)
        self.comm.Allreduce(MPI.IN_PLACE, sums)
        return tuple(map(float, sums))

    def on_any_rank(self, is_true: bool) -> bool:
        return bool(self.add_up(float(is_true))[0])

    def greatest(self, value: float) -> float:
        return float(self.comm.allreduce(value, op=MPI.MAX))

    @functools.cached_property
    def stencil_dm(self) -> PETSc.DMDA:
        """A DMDA with this layout and a box stencil of width 1: the grid's own, if it has that."""
        dm = self.dm
        if dm.getStencilWidth() == 1 and dm.getStencilType() in ("box", PETSc.DMDA.StencilType.BOX):
            return dm
        twin = create_dmda(self.sizes, self.comm, None, self.is_periodic, self.counts)
        self._owned.append(twin)
        return twin

    @functools.cached_property
    def ghost_box(self) -> Box:
        return self.grown(self.box, 1)

    @functools.cached_property
    def _local(self) -> PETSc.Vec:
        local = self.stencil_dm.createLocalVec()
        self._owned.append(local)
        return local

    def with_ghosts(self, vector: PETSc.Vec) -> np.ndarray:
        """A Vec's values on `ghost_box`, valid until the next call."""
        if self.comm.size == 1 and not any(self.is_periodic):
            return reading(vector)
        self.stencil_dm.globalToLocal(vector, self._local)
        return reading(self._local)


def _free(datatypes: list[MPI.Datatype]) -> None:
    if not MPI.Is_finalized():
        for datatype in datatypes:
            datatype.Free()


class SerialGrid(Grid):
    """A grid on one rank, which makes its DMDA only if it is asked for that. A DMDA takes about 20
    bytes a node, which a run that only puts its result on this mesh can save."""

    def __init__(self, mesh: Mesh, comm: MPI.Comm, make_dm: Callable[[], PETSc.DMDA]) -> None:
        self._make_dm, self._owned = make_dm, [PETSc.Vec().createSeq(0, comm=comm)]
        self.comm = self._owned[0].getComm().tompi4py()
        self._lay_out(mesh, (), [[n] for n in mesh.shape])

    @functools.cached_property
    def dm(self) -> PETSc.DMDA:  # type: ignore[override]
        self._owned.append(copy.copy(self._make_dm()))
        return self._owned[-1]

    def vector(self) -> PETSc.Vec:
        self._owned.append(PETSc.Vec().createSeq(self.size, comm=self.comm))
        return self._owned[-1]

    def with_dm(self, vector: PETSc.Vec) -> PETSc.Vec:
        self._owned.append(made := self.dm.createGlobalVec())
        vector.copy(made)
        vector.destroy()
        return made


class Redistribution:
    """Moves nodes from one domain decomposition to another.

    Rank r holds the box `sources[r]` before and `targets[r]` after, x running fastest. Nodes that
    only one of the two decompositions covers are left alone.
    """

    def __init__(self, comm: MPI.Comm, sources: list[Box], targets: list[Box]) -> None:
        self._comm = comm
        self._made: list[MPI.Datatype] = []
        self._sent = self._pieces(sources[comm.rank], targets)
        self._received = self._pieces(targets[comm.rank], sources)
        weakref.finalize(self, _free, self._made)

    def _pieces(self, own: Box, others: list[Box]) -> tuple[tuple[list[int], ...], list]:
        counts, datatypes = [], []
        for other in others:
            piece = relative(intersect(own, other), own)
            counts.append(int(all(extent(piece))))
            if counts[-1]:
                corner = [part.start for part in piece]
                datatype = MPI.DOUBLE.Create_subarray(
                    extent(own), extent(piece), corner, MPI.ORDER_F
                )
                self._made.append(datatype.Commit())
            datatypes.append(self._made[-1] if counts[-1] else MPI.DOUBLE)
        return (counts, [0] * len(others)), datatypes

    def forward(self, source: np.ndarray, target: np.ndarray) -> None:
        with logged("WaveTranspose"):
            self._comm.Alltoallw([source, *self._sent], [target, *self._received])

    def backward(self, target: np.ndarray, source: np.ndarray) -> None:
        with logged("WaveTranspose"):
            self._comm.Alltoallw([target, *self._received], [source, *self._sent])


class Halo:
    """A halo of any depth. A DMDA's own cannot reach across a rank thinner than the halo."""

    def __init__(self, grid: Grid, depth: int) -> None:
        owned = partition(grid.counts)
        grown = [grid.grown(box, depth) for box in owned]
        self.box, self._moves = grown[grid.comm.rank], []
        turns = [
            range(-n * math.ceil(depth / n), n * math.ceil(depth / n) + 1, n) if wraps else [0]
            for n, wraps in zip(grid.sizes, grid.is_periodic, strict=True)
        ]
        for shifts in itertools.product(*turns) if grown != owned else ():
            images = [
                tuple(slice(p.start + s, p.stop + s) for p, s in zip(box, shifts, strict=True))
                for box in owned
            ]
            self._moves.append(Redistribution(grid.comm, images, grown))
        self._values = np.zeros(math.prod(extent(self.box)) if self._moves else 0)

    def around(self, values: np.ndarray) -> np.ndarray:
        """The values on `box`, given each rank's own. Collective; valid until the next call."""
        for move in self._moves:
            move.forward(values, self._values)
        return self._values if self._moves else values
