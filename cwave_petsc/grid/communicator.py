"""The reductions that planning needs, on an MPI communicator."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..planning.communicator import Communicator, Found
from ..runtime import MPI, together


class MPICommunicator(Communicator):
    def __init__(self, comm: MPI.Comm) -> None:
        self._comm, self.rank, self.size = comm, comm.rank, comm.size

    def each(self, action: Callable[[], Found]) -> Found:
        if self.size == 1:  # so that any thread may call this
            return action()
        with together(self._comm):
            return action()

    def _reduced(self, find: Callable[[], np.ndarray], operation: MPI.Op) -> np.ndarray:
        values = np.array(self.each(find), dtype=float, order="C")
        if self.size > 1:
            self._comm.Allreduce(MPI.IN_PLACE, values, op=operation)
        return values

    def greatest(self, find: Callable[[], np.ndarray]) -> np.ndarray:
        return self._reduced(find, MPI.MAX)

    def total(self, find: Callable[[], np.ndarray]) -> np.ndarray:
        return self._reduced(find, MPI.SUM)
