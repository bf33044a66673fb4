"""A rank's subdomain of the explicit path's mesh, in arrays with halos (ghost nodes).

A DMDA's vectors are float64 and unpadded, so these are plain arrays, whose halos MPI exchanges.
"""

from __future__ import annotations

import ctypes
from collections.abc import Iterator, Sequence
from typing import TypeVar

import numpy as np

from ..parallel.grid import aligned_zeros, partition
from ..parallel.runtime import MPI, mpi_function, mpi_handle
from ..problem.boxes import extent, whole
from ..problem.sides import PERIODIC
from .discretization import Discretization
from .kernels.loop import TILE, Frame, HaloExchange, link_offsets

_PAD = 16  # elements between two rows, for the ghost nodes of both, in whole cache lines
_CACHE_BYTES = 1_500_000  # for the slabs around a block of rows
_STATUS_BYTES = 64

Value = TypeVar("Value")


def kernel_order(values: Sequence[Value], missing: Value) -> tuple[Value, Value, Value]:
    """Reorder values from (x, y, z) to the kernel's (slab, row, x). A 2D mesh has no row axis."""
    x, *others = values
    return (others[-1] if others else missing), (others[0] if len(others) == 2 else missing), x


class Subdomain:
    """This rank's box of nodes: its padded layout in memory, and its halo exchange."""

    def __init__(
        self,
        comm: MPI.Comm,
        discretization: Discretization,
        counts: list[list[int]],
    ) -> None:
        """Collective. `counts` lists, for each axis, the number of nodes on each rank along it."""
        self.comm = comm.Dup()  # so that our messages and the caller's never meet
        self.discretization, self.dtype = discretization, np.dtype(discretization.precision)
        self._counts = counts
        self.boxes = partition(counts)
        self._rank = comm.rank
        self.is_idle = comm.rank >= len(self.boxes)
        self.boxes += [whole([0] * len(counts))] * (comm.size - len(self.boxes))
        self.box, self._radius = self.boxes[comm.rank], discretization.radius
        self.width = 64 // self.dtype.itemsize
        self.vectors = -(-extent(self.box)[0] // self.width)  # in a row

        slabs, rows, length = kernel_order(extent(self.box), 1)
        self._ghosts = (*kernel_order([discretization.radius] * len(counts), 0)[:2], _PAD)
        pitch = self.vectors * self.width + _PAD
        pitch += _PAD * (pitch * self.dtype.itemsize % 1024 == 0)  # or rows would share cache sets
        self._padded = (slabs + 2 * self._ghosts[0], rows + 2 * self._ghosts[1], pitch)
        # An odd number of cache lines from slab to slab spreads a column over the cache's sets.
        strides = ((self._padded[1] * pitch // self.width | 1) * self.width, pitch, 1)
        walls = [
            tuple(np.multiply(axis.parities, (part.start == 0, part.stop == axis.count)))
            for part, axis in zip(self.box, discretization.axes, strict=True)
        ]
        self.is_periodic = [PERIODIC in axis.ends for axis in discretization.axes]
        slab_bytes = (2 * discretization.radius + 1) * pitch * self.dtype.itemsize
        self.frame = Frame(
            shape=(slabs, rows, length),
            strides=strides,
            first=int(np.dot(self._ghosts, strides)),
            size=self._padded[0] * strides[0] + 5 * _PAD,
            rows_at_once=max(_CACHE_BYTES // slab_bytes - 2 * discretization.radius, 4 * TILE),
            walls=np.array(kernel_order(walls, (0, 0)), dtype=np.int64) * (not self.is_idle),
        )
        self._requests: list[MPI.Request] = []
        self._datatypes: list[MPI.Datatype] = []
        self._buffers: list[ctypes.Array] = []  # kept alive, as the kernel has their addresses

    def zeros(self, levels: int = 1) -> np.ndarray:
        """Flat zeros for some levels, with spare slabs after them that a sweep's last tile may
        read."""
        size, spare = levels * self.frame.size, TILE * self.frame.strides[0] * (len(self.box) > 1)
        return aligned_zeros(size + spare, self.dtype)[:size]

    def _view(self, values: np.ndarray, start: int, shape: Sequence[int]) -> np.ndarray:
        """A view [slab, row, x] of this `shape`, from the index `start` of a flat array."""
        strides = tuple(int(stride) * self.dtype.itemsize for stride in self.frame.strides)
        return np.lib.stride_tricks.as_strided(values[start:], tuple(map(int, shape)), strides)

    def nodal(self, values: np.ndarray, level: int = 0) -> np.ndarray:
        """A view of this rank's nodes as [ix, iy, iz]."""
        start = (level & 1) * self.frame.size + self.frame.first
        nodes = self._view(values, start, self.frame.shape)
        return nodes[kernel_order([slice(None)] * len(self.box), 0)].T  # type: ignore[list-item]

    def own_boxes(self, boxes: np.ndarray) -> np.ndarray:
        """Clip boxes [box, axis, end] to this rank, in the kernel's order of axes and local
        indices."""
        own = [
            (boxes[:, k] - part.start).clip(0, part.stop - part.start)
            for k, part in enumerate(self.box)
        ]
        missing = np.tile([0, 1], (len(boxes), 1))
        return np.ascontiguousarray(np.stack(kernel_order(own, missing), axis=1), np.int64)

    def halo_exchange(self, levels: np.ndarray) -> HaloExchange:
        """Make the persistent MPI requests that fill the ghost nodes of either level."""
        first = len(self._requests)
        for parity in (0, 1):
            level = levels[parity * self.frame.size :]
            for step, rank in self._neighbours():
                ghosts, own = (self._face(step, is_ghost) for is_ghost in (True, False))
                # A tag names the halo, as one rank may be the neighbour on several sides.
                tag = int(np.dot(step, (9, 3, 1)))
                self._requests += [
                    self.comm.Recv_init([level[ghosts[0] :], 1, ghosts[1]], rank, 13 + tag),
                    self.comm.Send_init([level[own[0] :], 1, own[1]], rank, 13 - tag),
                ]
        made = self._requests[first:]
        handles = b"".join(map(mpi_handle, made))
        requests = ctypes.create_string_buffer(handles)
        statuses = ctypes.create_string_buffer(_STATUS_BYTES * len(made) + 1)
        self._buffers += requests, statuses
        return HaloExchange(
            number=len(made) // 2,
            start_all=mpi_function("MPI_Startall"),
            wait_all=mpi_function("MPI_Waitall"),
            requests=ctypes.addressof(requests),
            stride=len(handles) // 2,
            statuses=ctypes.addressof(statuses),
        )

    def _neighbours(self) -> Iterator[tuple[tuple[int, int, int], int]]:
        """The step to each neighbouring subdomain along the kernel's axes, and its rank. Links also
        read the diagonal neighbours."""
        if self.is_idle:
            return
        counts = [len(along) for along in self._counts]
        own, steps = np.unravel_index(self._rank, counts, "F"), link_offsets(len(counts), False)
        if self.discretization.has_links:
            steps += link_offsets(len(counts), True)
        for step in steps:
            place = np.add(own, step)
            if np.all((place >= 0) & (place < counts) | self.is_periodic):
                yield (
                    kernel_order(step, 0),
                    int(np.ravel_multi_index(list(place), counts, "wrap", "F")),
                )

    def _face(self, step: tuple[int, int, int], is_ghost: bool) -> tuple[int, MPI.Datatype]:
        """The flat index within a level, and the MPI datatype, of the ghost nodes toward a
        neighbour, or of the own nodes that it reads."""
        start, shape, strides = self.frame.first, list(self.frame.shape), self.frame.strides
        radius = self._radius if np.count_nonzero(step) == 1 else 1
        for axis in np.flatnonzero(step):
            place = shape[axis] - radius * (not is_ghost) if step[axis] > 0 else -radius * is_ghost
            start, shape[axis] = start + place * strides[axis], radius
        number = MPI.FLOAT if self.dtype == np.float32 else MPI.DOUBLE
        is_whole = all(len(along) == 1 for along in self._counts[:-1])
        if step[0] and is_whole and not any(self.is_periodic[:-1]):
            # Whole slabs with their padding, which MPI need not pack.
            length = (radius - 1) * strides[0] + (shape[1] - 1) * strides[1] + shape[2]
            made = [number.Create_contiguous(length)]
        else:
            made = [number.Create_vector(shape[1], shape[2], strides[1])]
            made.append(made[0].Create_hvector(shape[0], 1, strides[0] * self.dtype.itemsize))
        self._datatypes += made
        return start, made[-1].Commit()

    def destroy(self) -> None:
        for owned in (self._requests, self._datatypes):
            while owned:
                owned.pop().Free()
        if self.comm != MPI.COMM_NULL:
            self.comm.Free()
