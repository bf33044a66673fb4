"""Fields that are given as Vecs: their checks, and the arrays that a run is planned with."""

from __future__ import annotations

import dataclasses

import numpy as np

from ..compact.plan.pml import plan_pml
from ..compact.run.workspace import Workspace
from ..discretization.choices import Choices
from ..discretization.domain import Domain
from ..errors import InputError
from ..parallel.grid import reading
from ..parallel.runtime import PETSc, collective_errors
from ..problem.boxes import Box, extent
from ..problem.checks import format_shape
from ..problem.fields import COUPLED_NAMES, is_vec
from ..problem.problem import Problem
from ..problem.sides import node_count

_REMEDY = "Make it with solver.getDM().createGlobalVec(), and give it to solver.setProblem."


def vecs_of(problem: Problem) -> dict[str, PETSc.Vec]:
    return {name: x for name in COUPLED_NAMES if is_vec(x := getattr(problem, name))}


def with_present_values(
    problem: Problem, choices: Choices, workspace: Workspace
) -> tuple[Problem, Choices]:
    """The problem with arrays in place of its Vecs, and the choices with those Vecs. Collective."""
    if not (vecs := vecs_of(problem)):
        return problem, choices
    name = next(iter(vecs))
    if choices.accuracy or choices.verify:
        raise InputError(
            f"-wave_accuracy and -wave_verify compute on other meshes, and {name} is a Vec on this "
            "one. Drop them, or give a function."
        )
    domain = Domain(problem, _pml_cells(problem, workspace))
    with collective_errors(workspace.comm):
        boxes = {name: _box_of(name, vec, domain) for name, vec in vecs.items()}
    arrays = {name: _whole(vec, boxes[name], domain, workspace) for name, vec in vecs.items()}
    coupled = {name: (vec, boxes[name]) for name, vec in vecs.items()}
    choices = dataclasses.replace(choices, coupled=coupled, pml_cells=domain.pml_cells)
    with collective_errors(workspace.comm):
        return problem.replace(**arrays), choices


def _pml_cells(problem: Problem, workspace: Workspace) -> np.ndarray:
    """The PML that the Vecs have room for: that of the run whose DMDA they were made from."""
    last = workspace.domain
    if problem.absorb_cells is not None or not problem.absorb:
        return plan_pml(problem)
    if last and (last.problem.mesh, last.problem.absorb) == (problem.mesh, problem.absorb):
        return last.pml_cells
    raise InputError(f"A Vec has the PML's nodes too, and nothing says how many. {_REMEDY}")


def _box_of(name: str, vec: PETSc.Vec, domain: Domain) -> Box:
    """This rank's nodes of a Vec, which must be of a DMDA like the solver's."""
    dm = vec.query("__PETSc_dm") if vec else None
    sizes = tuple(map(node_count, domain.mesh.cells, domain.problem.ends))
    if not isinstance(dm, PETSc.DMDA) or dm.getSizes() != sizes:
        raise InputError(f"{name} is no Vec of a DMDA of {format_shape(sizes)} nodes. {_REMEDY}")
    box = tuple(slice(*ends) for ends in dm.getRanges())
    if vec.getLocalSize() != np.prod(extent(box)):
        raise InputError(f"{name} must be a global Vec with one value at each node. {_REMEDY}")
    return box


def _whole(vec: PETSc.Vec, box: Box, domain: Domain, workspace: Workspace) -> np.ndarray:
    """A Vec's values on the problem's mesh, on every rank."""
    values = np.empty(tuple(map(node_count, domain.mesh.cells, domain.problem.ends)))
    for part, own in workspace.comm.allgather((box, reading(vec).copy())):
        values[part] = own.reshape(extent(part), order="F")
    missing = [(0, n - m) for n, m in zip(domain.mesh.shape, values.shape, strict=True)]
    return np.pad(values, missing, "wrap")[domain.inner]
