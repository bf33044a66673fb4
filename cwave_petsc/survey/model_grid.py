"""A model's nodes over the ranks: whole on each, or distributed on a DMDA."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ..errors import InputError
from ..parallel.communicator import Communicator, MPICommunicator
from ..parallel.grid import create_dmda, partition, reading, writing
from ..parallel.log import logged
from ..parallel.runtime import MPI, PETSc, keep_communicator
from ..problem.boxes import Box, extent, intersect, relative, whole, widened

_KEPT_SCATTERS = 4
_TRUNCATION = 4.0  # standard deviations, at which a Gaussian ends
_SAMPLED_NODES = 2**18  # for a median


class ModelLayout:
    """The layout in which every rank holds all of a model's nodes. The methods are collective, and
    a rank's `values` are those of its `box`."""

    def __init__(self, shape: tuple[int, ...], comm: MPI.Comm) -> None:
        self.shape, self.comm, self.box = shape, comm, whole(shape)
        self.ranks = Communicator()  # over which to reduce the values

    def fetched(self, values: np.ndarray, box: Box) -> np.ndarray:
        """The values of any box."""
        return values[box]

    def summed(self, part: np.ndarray, box: Box) -> np.ndarray:
        """The transpose of `fetched`: the sum of all ranks' parts."""
        if box != whole(self.shape):
            part, given = np.zeros(self.shape), part
            part[box] = given
        part = np.ascontiguousarray(part)
        self.comm.Allreduce(MPI.IN_PLACE, part)
        return part

    def with_margin(self, values: np.ndarray, margins: Sequence[int]) -> tuple[np.ndarray, Box]:
        """The values on the box widened by these margins, and this rank's box within that."""
        wide = widened(self.box, margins, self.shape)
        return self.fetched(values, wide), relative(self.box, wide)

    def smoothed(self, values: np.ndarray, widths: np.ndarray) -> np.ndarray:
        """Smooth by a Gaussian with these standard deviations, in cells. The map is symmetric."""
        from scipy.ndimage import gaussian_filter

        if not widths.any():
            return values
        around, own = self.with_margin(values, (_TRUNCATION * widths + 1).astype(int).tolist())
        return gaussian_filter(around, widths, truncate=_TRUNCATION)[own]

    def total(self, value: float) -> float:
        return float(self.ranks.total(lambda: np.array([value]))[0])

    def greatest(self, values: np.ndarray) -> float:
        return float(self.ranks.greatest(lambda: np.array([values.max(initial=-np.inf)]))[0])

    def extremes(self, values: np.ndarray) -> tuple[float, float]:
        return -self.greatest(-values), self.greatest(values)

    def thinned(self, values: np.ndarray, stride: int) -> np.ndarray:
        """Every stride-th node along each axis, whole on every rank."""
        box = tuple(slice(-(-x.start // stride), -(-x.stop // stride)) for x in self.box)
        found = np.zeros([-(-n // stride) for n in self.shape])
        found[box] = values[tuple(slice(-x.start % stride, None, stride) for x in self.box)]
        return self.ranks.total(lambda: found)

    def stride_for(self, nodes: int) -> int:
        """The least stride at which `thinned` leaves about so many nodes."""
        return math.ceil((math.prod(self.shape) / nodes) ** (1 / len(self.shape)))

    def median(self, values: np.ndarray, where: np.ndarray) -> float:
        """The median at the nodes `where`, or 0 without any. A large model is thinned first."""
        stride = self.stride_for(_SAMPLED_NODES)
        found = self.thinned(values, stride)[self.thinned(where, stride) > 0]
        return float(np.median(found)) if found.size else 0.0


class ModelGrid(ModelLayout):
    """The layout in which each rank holds its box of a DMDA. PETSc's scatters move the rest."""

    def __init__(self, shape: tuple[int, ...], comm: MPI.Comm) -> None:
        super().__init__(shape, comm)
        keep_communicator(comm)
        self.dm, self.ranks = create_dmda(shape, comm), MPICommunicator(comm)
        self._boxes = partition([counts.tolist() for counts in self.dm.getOwnershipRanges()])
        self.box = self._boxes[comm.rank]
        self._scatters: dict[str, PETSc.Scatter] = {}

    def own(self, vector: PETSc.Vec) -> np.ndarray:
        """A view of a Vec's values on this rank, as [ix, iy, iz]."""
        dm = vector.query("__PETSc_dm")
        is_alike = dm.getType() == "da" and dm.getDof() == 1 and dm.getSizes() == self.shape
        is_alike = is_alike and dm.getRanges() == self.dm.getRanges()
        is_alike = is_alike and vector.getSize() == math.prod(self.shape)
        if not self.comm.allreduce(is_alike, op=MPI.LAND):
            raise InputError(
                "This Vec is not on the survey's DMDA. Make it by survey.vec(), or as a global one."
            )
        return reading(vector).reshape(extent(self.box), order="F")

    def vec(self, values: np.ndarray) -> PETSc.Vec:
        vector = self.dm.createGlobalVec()
        writing(vector).reshape(extent(self.box), order="F")[...] = values
        vector.setAttr("box", self.box)  # by which a result can gather it, without the survey
        return vector

    def _scatter(self, box: Box, vector: PETSc.Vec, local: PETSc.Vec) -> PETSc.Scatter:
        key = repr(self.comm.allgather(box))
        if key not in self._scatters:
            if len(self._scatters) == _KEPT_SCATTERS:
                self._scatters.pop(next(iter(self._scatters))).destroy()
            indices, first = np.empty(extent(box), PETSc.IntType, order="F"), 0
            for other in self._boxes:
                shared, strides = intersect(box, other), np.cumprod([1, *extent(other)])
                along = (
                    np.arange(x.start, x.stop, dtype=PETSc.IntType) * int(stride)
                    for x, stride in zip(relative(shared, other), strides, strict=False)
                )
                if all(extent(shared)):
                    indices[relative(shared, box)] = sum(np.ix_(*along), first)
                first += int(strides[-1])
            wanted = PETSc.IS().createGeneral(indices.ravel("F"), comm=MPI.COMM_SELF)
            del indices
            self._scatters[key] = PETSc.Scatter().create(vector, wanted, local, None)
            wanted.destroy()
        return self._scatters[key]

    def _move(self, own: np.ndarray, part: np.ndarray, box: Box, is_back: bool) -> None:
        vector = PETSc.Vec().createWithArray(own.ravel("K"), (own.size, None), comm=self.comm)
        local = PETSc.Vec().createWithArray(part.ravel("K"), comm=MPI.COMM_SELF)
        with logged("WaveTranspose"):
            ends = (local, vector) if is_back else (vector, local)
            self._scatter(box, vector, local).scatter(*ends, addv=is_back, mode=is_back)
        vector.destroy()
        local.destroy()

    def fetched(self, values: np.ndarray, box: Box) -> np.ndarray:
        if self.comm.size == 1:
            return values[box]
        part = np.empty(extent(box), order="F")
        self._move(np.array(values, float, order="F"), part, box, False)
        return part

    def summed(self, part: np.ndarray, box: Box) -> np.ndarray:
        if self.comm.size == 1:
            return super().summed(part, box)
        values = np.zeros(extent(self.box), order="F")
        self._move(values, np.asfortranarray(part), box, True)
        return values

    def destroy(self) -> None:
        while self._scatters:
            self._scatters.popitem()[1].destroy()
        self.dm.destroy()
