"""The processes that share a plan's reading of the medium."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

Found = TypeVar("Found")


class Communicator:
    """This one is a process alone; the solver's is an MPI communicator."""

    rank, size = 0, 1

    def share(self, count: int) -> range:
        return range(count * self.rank // self.size, count * (self.rank + 1) // self.size)

    def greatest(self, find: Callable[[], np.ndarray]) -> np.ndarray:
        """The greatest of each entry of what the members find."""
        return find()

    def total(self, find: Callable[[], np.ndarray]) -> np.ndarray:
        return find()

    def each(self, action: Callable[[], Found]) -> Found:
        """Run the user's code, so that an error on one member is raised on all."""
        return action()
