"""What a survey's call is given in place of its problem's: a medium's fields, and wavelets."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np

from ..errors import InputError, warn
from ..grid.model_grid import Layout
from ..planning.surface.air import air_of
from ..problem import fields
from ..problem.boxes import Box
from ..problem.mesh import Mesh
from ..problem.problem import Problem
from ..runtime import PETSc, together
from .density_law import DensityLaw

FIELDS = ("speed", "density", "quality")
LEAST_QUALITY, MOST_QUALITY = 2.0, 1e6  # that a plan follows; any greater Q is as good as none
Given: TypeAlias = Any  # a Field, that array raveled, or a Vec of the survey's DMDA


def nodal_values(problem: Problem, name: str, box: Box) -> np.ndarray:
    """One of the FIELDS on a box of nodes. It may be a read-only view."""
    if name == "speed" and problem.rho is not None:
        return fields.sample("rho", problem.rho, problem.mesh, box).astype(float) ** -0.5
    given = getattr(problem, name)
    if given is None and name == "quality":
        raise InputError("The problem has no Q. Give a quality, to the problem or to this call.")
    values = fields.sample(name, 1.0 if given is None else given, problem.mesh, box)
    return values.astype(float, copy=False)


def uniform_as_arrays(problem: Problem, shape: tuple[int, ...]) -> dict[str, np.ndarray]:
    """The problem's density and Q where they are numbers, as views of a shape."""
    numbers: dict[str, Any] = (
        {} if problem.has_uneven_density else {"density": problem.density or 1.0}
    )
    numbers |= {"quality": problem.quality} if isinstance(problem.quality, float) else {}
    return {name: np.broadcast_to(x, shape) for name, x in numbers.items()}


def held_at_zero(problem: Problem, box: Box) -> np.ndarray:
    mask = problem.mask if problem.topography is None else air_of(problem)
    return fields.sample("mask", 0.0 if mask is None else mask, problem.mesh, box) >= 0.5


def is_distributed(given: object) -> bool:
    """A Vec without a DM counts as a raveled array."""
    if isinstance(given, PETSc.Vec) and not given.handle:
        raise InputError("This Vec has been destroyed. Make a new one: survey.vec().")
    return isinstance(given, PETSc.Vec) and given.query("__PETSc_dm") is not None


def _check_plain_vec(name: str, vector: PETSc.Vec, mesh: Mesh) -> None:
    """Nothing tells a Vec in PETSc's natural order, with x fastest, from a raveled array."""
    remedy = "a global Vec of survey.dm; dm.naturalToGlobal fills one from a natural Vec."
    if vector.getLocalSize() != vector.getSize():
        raise InputError(f"{name} is a parallel Vec without the survey's DMDA. Give {remedy}")
    if mesh.dim > 1:
        warn(
            f"{name} is a Vec without a DMDA, so we read it as a raveled array, with the last axis "
            f"fastest. If it is one, pass its `array`. Or else give {remedy}"
        )


def checked_field(name: str, given: Given, mesh: Mesh) -> np.ndarray | Callable[..., Any]:
    """As a function, or as an array of the mesh's shape."""
    if isinstance(given, PETSc.Vec):
        _check_plain_vec(name, given, mesh)
    if not callable(given) and np.shape(given) == (math.prod(mesh.shape),):
        given = np.reshape(given, mesh.shape)
    found = fields.checked(name, given, mesh)
    return found if callable(found) else np.broadcast_to(found, mesh.shape)  # type: ignore[arg-type]


def checked_wavelets(given: object, shape: tuple[int, int]) -> np.ndarray:
    values = fields.real_array("wavelets", given).astype(float)
    if not np.isfinite(values).all():
        raise InputError("The wavelets hold NaN or infinity. Give finite samples.")
    if values.shape not in (shape, shape[1:], (1, shape[1])):
        raise InputError(
            f"The wavelets must be samples at the survey's times, as [shot, time], which is "
            f"{shape}, or as one row for all shots. These have the shape {values.shape}."
        )
    return np.broadcast_to(values, shape)


@dataclass(frozen=True, eq=False)
class Parameters:
    """Its arrays are on the `layout`'s box. What it lacks is as the `problem` has it."""

    problem: Problem
    layout: Layout
    fields: Mapping[str, Any]
    wavelets: np.ndarray | None = None
    law: DensityLaw | None = None  # by which the density follows the speed
    token: object = field(default_factory=object)  # it stands for these values, and holds none

    def nodal(self, name: str) -> np.ndarray:
        """One of the FIELDS on the layout's box. Collective."""
        given = self.fields.get(name)
        if isinstance(given, np.ndarray):
            return given.astype(float, copy=False)
        with together(self.layout.comm):
            if given is None:
                return nodal_values(self.problem, name, self.layout.box)
            return fields.sample(name, given, self.problem.mesh, self.layout.box).astype(float)

    @functools.cached_property
    def law_slope(self) -> np.ndarray:
        """∂density/∂speed. Collective."""
        assert self.law
        speed = self.nodal("speed")
        with together(self.layout.comm):
            return self.law.slope(speed, self.problem.mesh, self.layout.box)

    def copied(self) -> Parameters:
        """With arrays of its own, as their owner may change them."""
        own = {n: x if callable(x) else np.array(x) for n, x in self.fields.items()}
        return Parameters(self.problem, self.layout, own, self.wavelets, self.law)

    def in_problem(self, problem: Problem) -> Problem:
        """A problem with these fields, whole on every rank. Collective."""
        whole = {
            name: x if callable(x) else self.layout.thinned(x, 1) for name, x in self.fields.items()
        }
        with together(self.layout.comm):
            return problem.replace(**whole) if whole else problem
