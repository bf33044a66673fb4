"""Moving a field from one domain decomposition to another, with one MPI_Alltoallw."""

from __future__ import annotations

import weakref

import numpy as np

from ..problem.boxes import Box, extent, intersect, relative
from ..runtime import MPI
from .log import logged


def _free(datatypes: list[MPI.Datatype]) -> None:
    if not MPI.Is_finalized():
        for datatype in datatypes:
            datatype.Free()


class Redistribution:
    """Rank r holds the box `sources[r]` before and `targets[r]` after, x running fastest.

    Nodes that only one of the two decompositions covers are left alone.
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
