"""The collective operations that planning needs, so that it can run without MPI."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

Found = TypeVar("Found")


class Communicator:
    """A communicator of one process. `grid.communicator` has the MPI subclass."""

    rank, size = 0, 1

    def share(self, count: int) -> range:
        """This rank's contiguous part of range(count)."""
        return range(count * self.rank // self.size, count * (self.rank + 1) // self.size)

    def greatest(self, find: Callable[[], np.ndarray]) -> np.ndarray:
        """Call `find` on every rank, and reduce its results by the elementwise maximum."""
        return find()

    def total(self, find: Callable[[], np.ndarray]) -> np.ndarray:
        """Call `find` on every rank, and reduce its results by the elementwise sum."""
        return find()

    def each(self, action: Callable[[], Found]) -> Found:
        """Call `action` on every rank. An error on one, as in the user's code, is raised on all."""
        return action()
