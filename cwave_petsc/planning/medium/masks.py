"""Masks: regions such as air, where the field is held at zero."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...errors import InputError, warn
from ...problem import checks, fields
from ...problem.boxes import whole
from ...problem.medium import FieldSampler
from ...problem.mesh import Mesh
from ...problem.problem import Problem, source_positions
from ..communicator import Communicator


@dataclass(frozen=True)
class _Clipped:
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
    """
    if problem.mask is None:
        return problem
    mesh, mask = problem.mesh, FieldSampler(problem, "mask")
    given = {name: getattr(problem, name) for name in fields.MEDIUM_NAMES if name != "mask"}
    names = [name for name, field in given.items() if callable(field) or np.ndim(field)]

    def scan() -> np.ndarray:
        extremes = np.full((len(names) + 1, 2), -np.inf)
        for slab in comm.share(mesh.shape[0]):
            box = (slice(slab, slab + 1), *whole(mesh.shape[1:]))
            is_free = fields.sample("mask", problem.mask, mesh, box) < 0.5
            for found, name in zip(extremes, names, strict=False):
                values = fields.sample(name, getattr(problem, name), mesh, box)[is_free]
                found[:] = np.maximum(
                    found, [(-values).max(initial=-np.inf), values.max(initial=-np.inf)]
                )
            extremes[-1] = np.maximum(extremes[-1], is_free.any())
        return extremes

    *ranges, (is_any_free, _) = comm.greatest(scan)
    if is_any_free < 1:
        raise InputError("The mask holds every node at zero. It must be true only in the air.")
    for kind, points in (("Source", source_positions(problem)), ("Receiver", problem.receivers)):
        for start in range(0, len(points), 16):
            batch = points[start : start + 16]
            held = comm.each(functools.partial(mask.on, list(batch.T)))
            held = held[(np.arange(len(batch)),) * mesh.dim]
            if held.max() > 1 - 1e-6:
                raise InputError(
                    f"{kind} {start + held.argmax() + 1} at "
                    f"{checks.format_point(batch[held.argmax()])} "
                    "lies in the mask, where the field is zero. Move it out."
                )
    changes = {}
    for name, (low, high) in zip(names, ranges, strict=True):
        field, bounds = getattr(problem, name), (-low, high)
        changes[name] = _Clipped(field, bounds) if callable(field) else np.clip(field, *bounds)
    return problem.replace(**changes)


def warn_of_staircase(problem: Problem) -> None:
    if problem.mask is not None:
        warn(
            "A mask's edge is a staircase, which is placed only to within a part of a cell, so the "
            "accuracy does not hold for waves that meet it. Refine the problem's mesh to do better."
        )
