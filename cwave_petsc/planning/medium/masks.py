"""Masks: regions such as air, where the field is held at zero."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...errors import InputError, warn
from ...problem import checks, fields
from ...problem.boxes import whole
from ...problem.medium import FieldSampler, Medium, at_points
from ...problem.mesh import Mesh
from ...problem.problem import Problem
from ...problem.shapes.shape import Shape, SurfacePoints
from ..communicator import Communicator
from ..points.footprints import VALUE, receiver_footprints, source_footprints
from ..surface.air import Air, air_of, as_columns

_NODES_AT_ONCE = 2**20
_ON_SURFACE = 1e-3  # cells


@dataclass(frozen=True)
class Clipped:
    function: Callable[..., np.ndarray]
    bounds: tuple[float, float]

    @property
    def mesh(self) -> Mesh | None:
        return getattr(self.function, "mesh", None)

    def __call__(self, *coordinates: np.ndarray) -> np.ndarray:
        return np.clip(self.function(*coordinates), *self.bounds)


def without_masked_values(problem: Problem, comm: Communicator) -> Problem:
    """Clip the medium to its range outside the mask, and refuse sources and receivers in the mask.

    Masked values do not affect the waves, but they would otherwise set the spacing and the step.
    The air above a topography becomes a part of the mask.
    """
    if problem.topography is not None:
        problem = problem.replace(mask=comm.each(functools.partial(air_of, problem)))
    if problem.mask is None:
        return problem
    mesh, mask = problem.mesh, FieldSampler(problem, "mask")
    given = {name: getattr(problem, name) for name in fields.MEDIUM_NAMES if name != "mask"}
    names = [name for name, field in given.items() if callable(field) or np.ndim(field)]

    def scan() -> np.ndarray:
        extremes = np.full((len(names) + 1, 2), -np.inf)
        own, thickness = comm.share(mesh.shape[0]), _NODES_AT_ONCE // math.prod(mesh.shape[1:]) + 1
        for slab in own[::thickness]:
            box = (slice(slab, min(slab + thickness, own.stop)), *whole(mesh.shape[1:]))
            is_free = fields.sample("mask", problem.mask, mesh, box) < 0.5
            for found, name in zip(extremes, names, strict=False):
                values = fields.sample(name, getattr(problem, name), mesh, box)[is_free]
                values = values.astype(float)
                found[:] = np.maximum(
                    found, [(-values).max(initial=-np.inf), values.max(initial=-np.inf)]
                )
            extremes[-1] = np.maximum(extremes[-1], is_free.any())
        return extremes

    *ranges, (is_any_free, _) = comm.greatest(scan)
    if is_any_free < 1:
        raise InputError(
            "The mask holds every node at zero. It must be true only in the air."
            if problem.topography is None
            else "The whole box lies above the ground. The topography is a depth, which grows "
            "downwards: check its sign, its unit and the mesh's origin."
        )

    def is_masked(points: np.ndarray) -> np.ndarray:
        if isinstance(problem.mask, Air):
            return problem.mask.at(points)
        return at_points(mask.on, points) > 1 - 1e-6

    comm.each(functools.partial(require_in_ground, problem, is_masked))
    changes = {}
    for name, (low, high) in zip(names, ranges, strict=True):
        field, bounds = getattr(problem, name), (-low, high)
        field = field.function if isinstance(field, Clipped) else field
        changes[name] = Clipped(field, bounds) if callable(field) else np.clip(field, *bounds)
    return problem.replace(**changes)


def _coarse_rule(shape: Shape) -> SurfacePoints:
    return shape.sketch(shape.size / 50)


def require_in_ground(problem: Problem, is_air: Callable[[np.ndarray], np.ndarray]) -> None:
    """Refuse sources and receivers at which `is_air`, a function of [point, axis], is true."""
    topography = problem.mask.topography if isinstance(problem.mask, Air) else None
    medium = Medium(Problem(problem.mesh, speed=1.0))
    isotropic = problem.replace(a=1.0) if len(set(problem.a)) > 1 else problem
    for kind, entries in (
        ("Source", source_footprints(isotropic, medium, _coarse_rule)),
        ("Receiver", receiver_footprints(problem.receivers, medium, _coarse_rule)),
    ):
        if not (len(points := entries.points) and (found := is_air(points)).any()):
            continue
        # A force or a geophone may lie on the surface itself.
        doubts, steps = (
            found & (entries.slopes != VALUE),
            _ON_SURFACE * np.diag(problem.mesh.spacing),
        )
        if doubts.any():
            found[doubts] = np.all([is_air(points[doubts] + x) for x in (*steps, *-steps)], axis=0)
        if not found.any():
            continue
        point, number = points[found.argmax()], entries.owners[found.argmax()]
        name = f"{kind} {number + 1} at {checks.format_point(point)}"
        ground = topography(*as_columns(point[None])[:-1]).item() if topography else -np.inf
        if point[-1] <= ground:
            raise InputError(
                f"{name} lies {'above' if point[-1] < ground else 'on'} the ground, whose depth "
                f"there is {ground:.8g}. The field is zero down to that depth: move it deeper."
            )
        raise InputError(f"{name} lies in the mask, where the field is zero. Move it out.")


def warn_of_staircase(problem: Problem, reason: str) -> None:
    if problem.mask is not None:
        warn(
            f"{reason}, so the edge of the {'mask' if problem.topography is None else 'ground'} is "
            "a staircase. That is placed only to within a cell, and waves that meet it may be off "
            "by tens of percent."
        )
