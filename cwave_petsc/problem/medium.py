"""The medium between the nodes."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from . import fields
from .interpolation import interpolate_linearly, interpolate_smoothly
from .mesh import Mesh
from .problem import Problem

_POINTS_AT_ONCE = 2**16


class Medium:
    """A problem's ρ anywhere in its box. An array is linear between its nodes, as a Model is."""

    def __init__(self, problem: Problem) -> None:
        self.mesh, self.name = problem.mesh, "speed" if problem.rho is None else "rho"
        self._field = field = getattr(problem, self.name)
        self.is_uniform = isinstance(field, float)
        own_mesh = self.mesh if isinstance(field, np.ndarray) else getattr(field, "mesh", None)
        # The nodes at which it has kinks, along each axis; None for a function.
        self.kinks: list[np.ndarray] | None = None
        if isinstance(own_mesh, Mesh) and own_mesh.dim == self.mesh.dim:
            self.kinks = [
                np.union1d(x[(x > ends[0]) & (x < ends[-1])], ends[[0, -1]])
                for x, ends in zip(own_mesh.nodes, self.mesh.nodes, strict=True)
            ]

    def _values(self, coordinates: Sequence[np.ndarray]) -> np.ndarray:
        if callable(self._field):
            return fields.evaluate(self.name, self._field, coordinates).astype(float, copy=False)
        if self.is_uniform:
            return np.broadcast_to(self._field, [x.size for x in coordinates])
        places = [
            np.interp(x, nodes, np.arange(nodes.size))
            for x, nodes in zip(coordinates, self.mesh.nodes, strict=True)
        ]
        return interpolate_linearly(
            lambda box: fields.sample(self.name, self._field, self.mesh, box), places
        )

    def rho(self, coordinates: Sequence[np.ndarray]) -> np.ndarray:
        """On the product of the coordinates, as [ix, iy, iz]."""
        values = self._values(coordinates)
        return values if self.name == "rho" else np.reciprocal(squares := values * values, squares)

    def rho_at(self, points: Sequence[np.ndarray]) -> np.ndarray | None:
        """Of a function, point by point. None if it can only take a product of coordinates."""
        found = []
        for start in range(0, points[0].size, _POINTS_AT_ONCE):
            some = [
                x[start : start + _POINTS_AT_ONCE].reshape(-1, *[1] * (len(points) - 1))
                for x in points
            ]
            try:
                if not start and np.size(self._field(*(x[:2] for x in some))) > 2:
                    return None
                found.append(np.broadcast_to(self._field(*some), some[0].shape).ravel())
            except Exception:
                return None
        values = np.concatenate(found).astype(float)
        return values if self.name == "rho" else values**-2

    def speed(self, coordinates: Sequence[np.ndarray]) -> np.ndarray:
        values = self._values(coordinates)
        return values if self.name == "speed" else values**-0.5

    def along(self, points: np.ndarray) -> np.ndarray:
        """The speed at a few points, given as [point, axis]."""
        return self.speed(list(points.T))[(np.arange(len(points)),) * self.mesh.dim]


def on_mesh(problem: Problem, mesh: Mesh) -> Problem:
    """The same problem on another mesh of its box, with its arrays made into functions."""
    medium, changes = Medium(problem), {}
    if isinstance(getattr(problem, medium.name), np.ndarray):
        changes[medium.name] = _Between(problem.mesh, getattr(medium, medium.name))
    for name in ("u0", "u1", "f", "g"):
        if isinstance(values := getattr(problem, name), np.ndarray):
            read = functools.partial(interpolate_smoothly, values, problem.mesh.nodes)
            changes[name] = _Between(problem.mesh, read)
    return problem.replace(mesh=mesh, **changes)


@dataclass(frozen=True)
class _Between:
    """An array between the nodes of its mesh. A time after the coordinates changes nothing."""

    mesh: Mesh
    read: Callable[[Sequence[np.ndarray]], np.ndarray]

    def __call__(self, *coordinates: Any) -> np.ndarray:
        return self.read([np.ravel(x) for x in coordinates[: self.mesh.dim]])
