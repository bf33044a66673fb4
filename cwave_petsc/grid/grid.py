"""A DMDA over all nodes of a mesh, boundary included, and this rank's part of it."""

from __future__ import annotations

import copy
import functools
import math
from collections.abc import Sequence

import numpy as np

from ..planning.mesh.domain import Domain
from ..problem.boxes import Box, extent, intersect, relative
from ..problem.mesh import Mesh
from ..problem.sides import BOTH_FIXED, FIXED, PERIODIC, Ends, free_nodes, node_count, volume_shares
from ..runtime import MPI, PETSc, together
from .dmda import create_dmda
from .vectors import Vectors, reading, writing


def triple(values: tuple[int, ...], missing: int) -> tuple[int, int, int]:
    """Values for (x, y, z) in the kernels' order (z, y, x)."""
    x, y, z = (*values, missing, missing)[:3]
    return z, y, x


class Grid:
    """Holds a reference to the DMDA, and owns every vector that it hands out."""

    def __init__(self, dm: PETSc.DMDA, mesh: Mesh, ends: Sequence[Ends] = ()) -> None:
        self.dm, self.mesh, self.ends = copy.copy(dm), mesh, tuple(ends) or (BOTH_FIXED,) * mesh.dim
        self.is_periodic = tuple(PERIODIC in ends for ends in self.ends)
        self.sizes = tuple(map(node_count, mesh.cells, self.ends))  # over all ranks
        self.free: Box = tuple(map(free_nodes, mesh.cells, self.ends))  # on no Dirichlet side
        self.comm = dm.getComm().tompi4py()  # PETSc's private duplicate, so small tags are free
        self.counts = [[int(n) for n in along] for along in dm.getOwnershipRanges()]
        self.box: Box = tuple(slice(start, stop) for start, stop in dm.getRanges())
        self.shape = extent(self.box)
        self.size = math.prod(self.shape)
        self.interior = intersect(self.box, self.free)
        self._vectors = Vectors(self.dm)
        self._owned = [self.dm, self._vectors]

    def vector(self) -> PETSc.Vec:
        return self._vectors.new()

    def destroy(self) -> None:
        while self._owned:
            self._owned.pop().destroy()

    def nodal(self, values: np.ndarray) -> np.ndarray:
        """A flat local array, viewed as [ix, iy, iz]."""
        return values.reshape(self.shape, order="F")

    def sample(
        self, domain: Domain, name: str, vector: PETSc.Vec, time: float | None = None
    ) -> None:
        """Fill a vector with one of the problem's fields."""
        with together(self.comm):
            domain.fill(name, self.box, self.nodal(writing(vector)), time)

    def root_shares(self) -> np.ndarray:
        """The square root of each local node's share of a cell, which a rigid wall halves."""
        shares = [
            volume_shares(np.arange(part.start, part.stop), cells, ends)
            for part, cells, ends in zip(self.box, self.mesh.cells, self.ends, strict=True)
        ]
        return np.sqrt(functools.reduce(np.multiply.outer, shares)).ravel("F")

    def grown(self, box: Box, depth: int) -> Box:
        """The box with a halo of this depth, which passes the ends of periodic axes only."""
        return tuple(
            slice(p.start - depth, p.stop + depth)
            if wraps
            else slice(max(p.start - depth, 0), min(p.stop + depth, n))
            for p, n, wraps in zip(box, self.sizes, self.is_periodic, strict=True)
        )

    def numbers(self, box: Box) -> np.ndarray:
        """The indices in a local array of a box that is counted from this rank's corner."""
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
        """The DMDA, or one of the same layout if its own stencil is no box of width 1."""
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
        """The values on `ghost_box`, valid until the next call."""
        if self.comm.size == 1 and not any(self.is_periodic):
            return reading(vector)
        self.stencil_dm.globalToLocal(vector, self._local)
        return reading(self._local)
