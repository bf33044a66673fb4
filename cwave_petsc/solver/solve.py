"""The easy way: a problem in, its whole result out."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import warn
from ..grid.memory import require_memory
from ..problem.mesh import Mesh
from ..problem.problem import Problem
from ..runtime import mpi_comm
from ..settings.database import lent, parsed_line, unused, unused_message
from .results.gathering import gather_field, gather_part
from .solver import WaveSolver


@dataclass(frozen=True, eq=False)
class Result:
    mesh: Mesh
    u: np.ndarray  # the field at the end time, as [ix, iy, iz], boundary nodes included
    times: np.ndarray  # the time levels
    traces: np.ndarray  # [receiver, time level]
    iterations: np.ndarray  # one count for each step
    error: float | None = None  # as -wave_verify has measured it
    peak: np.ndarray | None = None  # with -wave_maps: the greatest |u| at each node
    rms: np.ndarray | None = None  # and its root mean square over the run


def solve(
    problem: Problem, steps: int | None = None, *, times: Any = None, options: str = "",
    comm: Any = None,
) -> Result:  # fmt: skip
    """Solve a problem, and give every rank the whole result.

    Without `steps` or `times`, a stable step is chosen. `options` is a command line; it wins over
    PETSc's options database, which is read too and left as it was.
    """
    comm = mpi_comm(comm)
    given = parsed_line(options, comm)
    with lent(given), WaveSolver(problem, steps=steps, times=times, comm=comm) as solver:
        solver.setFromOptions()
        solver.setUp()
        if comm.size > 1:
            remedy = "Use WaveSolver, which gathers nothing."
            require_memory(comm, 8 * math.prod(problem.mesh.shape), "The whole field", remedy)
        solver.solve()
        if names := unused(given):
            warn(unused_message(names))
        return gather(solver)


def gather(solver: WaveSolver) -> Result:
    """A solver's result so far, whole on every rank."""
    field = gather_field(solver.getState())
    recorded = solver.getTimes(), solver.getTraces(), solver.getIterations()
    state = solver.getState()
    maps = {name: gather_part(state.grid.comm, part) for name, part in state.map_parts().items()}
    return Result(solver.getProblem().mesh, field, *recorded, state.measured_error, **maps)
