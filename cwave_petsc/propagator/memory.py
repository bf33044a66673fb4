"""The one count of the explicit path's memory, and what it leaves for a stored wavefield."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..errors import InputError
from ..grid.memory import available_memory, require_memory
from ..planning.accuracy.analysis import ProblemAnalysis
from ..planning.explicit.discretization import Discretization
from ..planning.medium.attenuation import MOST_MECHANISMS
from ..problem.checks import format_shape
from ..problem.problem import Problem
from ..runtime import MPI

_FOR_THE_PROGRAM, _MOST_FOR_THE_PROGRAM = 1 / 8, 2**29  # a share of the budget, and its limit
_MESH_ARRAYS, _MODEL_ARRAYS = 7, 4  # of an adjoint: on the computed mesh, and on the problem's
_JOINT_ARRAYS = 14  # more of them, for the derivatives by the density and Q


def _padded_nodes(discretization: Discretization, ranks: int) -> float:
    return math.prod(n + 2 * discretization.radius for n in discretization.shape) / ranks


def array_bytes(
    problem: Problem, discretization: Discretization, ranks: int, has_adjoint: bool
) -> float:
    """On each of the ranks that share the mesh. Until the attenuation is fitted, it is counted
    with as many relaxation mechanisms as it can take."""
    lossy, dense, fit = problem.is_lossy, problem.has_uneven_density, discretization.relaxation
    has_potential = dense or discretization.surface_wavenumber is not None
    nodes, model_nodes = _padded_nodes(discretization, ranks), math.prod(problem.mesh.shape)
    pml = sum(sum(axis.pml_cells) / axis.count for axis in discretization.axes)
    wavefield = 2 + 4 * pml + (len(fit.frequencies) if fit else MOST_MECHANISMS * lossy)
    fields = wavefield + 1 + lossy + 2 * has_potential  # with the medium
    if has_adjoint:  # the second wavefield, its weighting in the PML, the image and a record
        fields += wavefield + 2 * pml + 2
        window = math.prod(x.length for x in discretization.axes) / math.prod(problem.mesh.lengths)
        doubles = (_MESH_ARRAYS + dense) * nodes + _MODEL_ARRAYS * model_nodes * window / ranks
    else:  # the sum that gives u, the medium as it is filtered, and the result
        fields += 1
        doubles = (1 + lossy + 7 * dense) * nodes + model_nodes / ranks
    return np.dtype(discretization.precision).itemsize * fields * nodes + 8 * doubles


def _least_bytes(
    problem: Problem, discretization: Discretization, ranks: int, has_adjoint: bool
) -> float:
    arrays = array_bytes(problem, discretization, ranks, has_adjoint)
    record = np.dtype(discretization.precision).itemsize * _padded_nodes(discretization, ranks)
    return (arrays + 2 * record) / (1 - _FOR_THE_PROGRAM) if has_adjoint else arrays


def require_arrays_fit(
    analysis: ProblemAnalysis,
    discretization: Discretization,
    ranks: int,
    has_adjoint: bool,
    world: MPI.Comm,
) -> None:
    nodes = format_shape(discretization.shape)
    more = "give each shot more ranks (-wave_shot_ranks)" if has_adjoint else "use more machines"
    require_memory(
        world,
        _least_bytes(analysis.given, discretization, ranks, has_adjoint),
        f"The accuracy {analysis.accuracy:g} takes {nodes} nodes, and so",
        f"Allow a larger error, lower the frequency, {more}, or check the units.",
    )


def free_bytes(comm: MPI.Comm) -> float:
    """The least share of a machine's free memory that any rank has."""
    host = comm.Split_type(MPI.COMM_TYPE_SHARED)
    share = available_memory() / host.size
    host.Free()
    return comm.allreduce(share, op=MPI.MIN)


class Budget(NamedTuple):
    """The memory of each rank of a survey, in bytes."""

    arrays: float
    total: float

    @classmethod
    def of(
        cls,
        problem: Problem,
        discretization: Discretization,
        ranks: int,
        given: float | None,
        free: float,
        kinds: int,
    ) -> Budget:
        """`given` is -wave_memory. By default the budget is half of what is `free`. A stored
        wavefield with more `kinds` of record than one comes with more arrays."""
        record = np.dtype(discretization.precision).itemsize * _padded_nodes(discretization, ranks)
        more = (kinds > 1) * (
            (kinds + 2) * record + 8 * _JOINT_ARRAYS * _padded_nodes(discretization, ranks)
        )
        least = _least_bytes(problem, discretization, ranks, True)
        least += (more + 2 * (kinds - 1) * record) / (1 - _FOR_THE_PROGRAM)
        if given is not None and given < least:
            raise InputError(
                f"The survey, on {format_shape(discretization.shape)} nodes, needs at least "
                f"{least / 2**20:,.1f} MiB on each rank, and -wave_memory allows "
                f"{given / 2**20:,.1f}. Raise that, allow more error, or give a shot more ranks "
                "(-wave_shot_ranks)."
            )
        total = max(least, free / 2 if given is None else min(given, 0.9 * free))
        return cls(array_bytes(problem, discretization, ranks, True) + more, total)

    @property
    def for_storage(self) -> float:
        """What is left for the stored wavefield and its checkpoints."""
        return self.total - min(_FOR_THE_PROGRAM * self.total, _MOST_FOR_THE_PROGRAM) - self.arrays
