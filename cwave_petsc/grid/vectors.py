"""Vecs, and the arrays behind them."""

from __future__ import annotations

import numpy as np
from numpy.typing import DTypeLike

from ..runtime import PETSc


def reading(vector: PETSc.Vec) -> np.ndarray:
    """The local values. A write through them would leave PETSc's cached norms stale."""
    return vector.getArray(readonly=True)


def writing(vector: PETSc.Vec) -> np.ndarray:
    """The local values. PETSc sees the change when the array is dropped, so keep none."""
    return vector.getArray()


class Vectors:
    """Global vectors, destroyed together. That is collective, so no garbage collector may do it."""

    def __init__(self, dm: PETSc.DMDA) -> None:
        self._dm = dm
        self._made: list[PETSc.Vec] = []

    def new(self) -> PETSc.Vec:
        self._made.append(self._dm.createGlobalVec())
        return self._made[-1]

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
