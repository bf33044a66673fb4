"""The estimate of the explicit path's memory, and the budget left for a stored wavefield."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..discretization.medium.attenuation import MOST_MECHANISMS
from ..errors import InputError
from ..parallel.resources import require_memory
from ..parallel.runtime import MPI
from ..problem.checks import format_shape
from ..problem.problem import Problem
from .discretization import Discretization

_FOR_THE_PROGRAM, _MOST_FOR_THE_PROGRAM = 1 / 8, 2**29  # a share of the budget, and its limit
_MESH_ARRAYS, _MODEL_ARRAYS = 7, 4  # of an adjoint: on the computed mesh, and on the problem's
_LINKED_SHARE = 0.4  # of the nodes, which have a weight for each of their neighbours
_JOINT_ARRAYS = 14  # further mesh arrays, for the derivatives by the density and Q


def _padded_nodes(discretization: Discretization, ranks: int) -> float:
    return math.prod(n + 2 * discretization.radius for n in discretization.shape) / ranks


def _level_bytes(discretization: Discretization, ranks: int) -> float:
    return np.dtype(discretization.precision).itemsize * _padded_nodes(discretization, ranks)


def _pml_share(discretization: Discretization) -> float:
    return sum(sum(axis.pml_cells) / axis.count for axis in discretization.axes)


def state_levels(discretization: Discretization) -> float:
    """The size of a wavefield, in time levels, with the mechanisms that have been fitted."""
    fit = discretization.relaxation
    return 2 + 4 * _pml_share(discretization) + (len(fit.frequencies) if fit else 0)


def array_bytes(
    problem: Problem, discretization: Discretization, ranks: int, has_adjoint: bool
) -> float:
    """Estimate the bytes of each rank's arrays. Attenuation that is not yet fitted counts with the
    greatest possible number of relaxation mechanisms."""
    lossy, dense, fit = problem.is_lossy, problem.has_uneven_density, discretization.relaxation
    has_potential = dense or discretization.surface_wavenumber is not None
    nodes, model_nodes = _padded_nodes(discretization, ranks), math.prod(problem.mesh.shape)
    pml = _pml_share(discretization)
    wavefield = state_levels(discretization) + (0 if fit else MOST_MECHANISMS * lossy)
    fields = wavefield + 1 + lossy + 2 * has_potential  # with the medium
    fields += discretization.has_links * _LINKED_SHARE * 2 * len(discretization.axes) ** 2
    if has_adjoint:  # the second wavefield, its weighting in the PML, the image and a record
        fields += wavefield + 2 * pml + 2
        window = math.prod(x.length for x in discretization.axes) / math.prod(problem.mesh.lengths)
        doubles = (_MESH_ARRAYS + dense) * nodes + _MODEL_ARRAYS * model_nodes * window / ranks
    else:  # the sum that gives u, the medium as it is filtered, and the result
        fields += 1
        doubles = (1 + lossy + 7 * dense) * nodes + model_nodes / ranks
    return fields * _level_bytes(discretization, ranks) + 8 * doubles


def _with_least_storage(arrays: float, record: float) -> float:
    return (arrays + 2 * record) / (1 - _FOR_THE_PROGRAM)


def require_arrays_fit(
    problem: Problem,
    accuracy: float,
    discretization: Discretization,
    ranks: int,
    has_adjoint: bool,
    world: MPI.Comm,
) -> None:
    """Raise an InputError unless the arrays fit in memory. Collective."""
    least = array_bytes(problem, discretization, ranks, has_adjoint)
    level = _level_bytes(discretization, ranks)
    least = _with_least_storage(least, level) if has_adjoint else least
    nodes = format_shape(discretization.shape)
    what = f"The accuracy {accuracy:g} takes {nodes} nodes, and so"
    more = "give each shot more ranks (-wave_shot_ranks)" if has_adjoint else "use more machines"
    remedy = f"Allow a larger error, lower the frequency, {more}"
    require_memory(world, least, what, f"{remedy}, or check the units.")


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
        stored_fields: int,
    ) -> Budget:
        """The budget for -wave_memory (`given`), or by default half of the `free` bytes.

        More `stored_fields` than one, for derivatives by the density or Q, need further arrays.
        """
        level, nodes = _level_bytes(discretization, ranks), _padded_nodes(discretization, ranks)
        arrays = array_bytes(problem, discretization, ranks, True)
        if stored_fields > 1:
            arrays += (stored_fields + 2) * level + 8 * _JOINT_ARRAYS * nodes
        least = _with_least_storage(arrays, stored_fields * level)
        if given is not None and given < least:
            raise InputError(
                f"The survey, on {format_shape(discretization.shape)} nodes, needs at least "
                f"{least / 2**20:,.1f} MiB on each rank, and -wave_memory allows "
                f"{given / 2**20:,.1f}. Raise that, allow more error, or give a shot more ranks "
                "(-wave_shot_ranks)."
            )
        total = max(least, free / 2 if given is None else min(given, 0.9 * free))
        return cls(arrays, total)

    @property
    def for_storage(self) -> float:
        """The bytes left for the stored wavefield and its checkpoints."""
        return self.total - min(_FOR_THE_PROGRAM * self.total, _MOST_FOR_THE_PROGRAM) - self.arrays
