"""The memory of each rank: what its arrays take, and the room that is left for the tape."""

from __future__ import annotations

import math

import numpy as np

from ..errors import InputError
from ..grid.memory import available_memory, require_memory
from ..planning.accuracy.analysis import ProblemAnalysis
from ..planning.explicit.discretization import Discretization
from ..problem import checks
from ..runtime import MPI
from .groups import Groups

_FOR_THE_PROGRAM, _MOST_FOR_THE_PROGRAM = 1 / 8, 2**29  # a share of the budget, and its limit
_WHOLE_ARRAYS, _MODEL_ARRAYS = 5, 4  # of float64: on the computed mesh, and on the problem's


class Budget:
    """By default, it is half of the rank's share of the free memory."""

    def __init__(
        self,
        analysis: ProblemAnalysis,
        discretization: Discretization,
        given: float | None,
        groups: Groups,
    ) -> None:
        problem, self._item = analysis.given, np.dtype(discretization.precision).itemsize
        padded = (
            math.prod(n + 2 * discretization.radius for n in discretization.shape)
            / groups.comm.size
        )
        pml_cells = sum(sum(axis.pml_cells) / axis.count for axis in discretization.axes)
        state = 2 + 4 * pml_cells + 5 * problem.is_lossy
        medium = 1 + problem.is_lossy + 2 * problem.has_uneven_density
        self._record = padded * self._item
        wholes = (_WHOLE_ARRAYS + problem.has_uneven_density) * math.prod(discretization.shape)
        wholes += _MODEL_ARRAYS * math.prod(problem.mesh.shape)
        # Two wavefields, the second one's weighting, and two fields for the tape.
        fields = 2 * state + 2 * pml_cells + 2 + medium
        self.arrays = self._record * fields + 8 * (2 * padded + wholes)
        self._what = f"The survey, on {checks.format_shape(discretization.shape)} nodes,"
        remedy = "Ask for less, give each shot more ranks (-wave_shot_ranks), or check the units."
        least = (self.arrays + 2 * self._record) / (1 - _FOR_THE_PROGRAM)
        require_memory(groups.world, least, self._what, remedy)
        if given is not None and given < least:
            raise InputError(
                f"{self._what} needs at least {least / 2**20:,.1f} MiB on each rank, and "
                f"-wave_memory allows {given / 2**20:,.1f}. Raise that, ask for less, or give each "
                "shot more ranks (-wave_shot_ranks)."
            )
        host = groups.world.Split_type(MPI.COMM_TYPE_SHARED)
        free = groups.world.allreduce(available_memory() / host.size, op=MPI.MIN)
        host.Free()
        self.total = max(least, free / 2) if given is None else max(least, min(given, 0.9 * free))

    @property
    def room(self) -> int:
        """In numbers of the run's type."""
        kept = min(_FOR_THE_PROGRAM * self.total, _MOST_FOR_THE_PROGRAM)
        return int((self.total - kept - self.arrays) / self._item)
