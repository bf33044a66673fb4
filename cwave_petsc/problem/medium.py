"""The medium between the nodes."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from . import fields
from .interpolation import interpolate_linearly, interpolate_smoothly
from .losses import law_of
from .mesh import Mesh
from .problem import Problem

_POINTS_AT_ONCE = 2**16


class Quantity:
    """One of a problem's fields anywhere in its box. An array is linear between its nodes."""

    def __init__(self, problem: Problem, name: str) -> None:
        self.mesh, self.name, self._field = problem.mesh, name, getattr(problem, name)
        self.is_uniform = isinstance(self._field, float)
        own = (
            self.mesh if isinstance(self._field, np.ndarray) else getattr(self._field, "mesh", None)
        )
        # The nodes at which it has kinks, along each axis; None for a function.
        self.kinks: list[np.ndarray] | None = None
        if isinstance(own, Mesh) and own.dim == self.mesh.dim:
            self.kinks = [
                np.union1d(x[(x > ends[0]) & (x < ends[-1])], ends[[0, -1]])
                for x, ends in zip(own.nodes, self.mesh.nodes, strict=True)
            ]

    def on(self, coordinates: Sequence[np.ndarray]) -> np.ndarray:
        """On the product of the coordinates, as [ix, iy, iz]."""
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

    def at(self, points: Sequence[np.ndarray]) -> np.ndarray:
        """Point by point. It raises if the field can only take a product of coordinates."""
        if self.is_uniform:
            return np.full(points[0].size, self._field)
        found = []
        for start in range(0, points[0].size, _POINTS_AT_ONCE):
            shape = (-1, *[1] * (len(points) - 1))
            some = [x[start : start + _POINTS_AT_ONCE].reshape(shape) for x in points]
            if not start and np.size(self._field(*(x[:2] for x in some))) > 2:
                raise ValueError(f"{self.name} has made a product of its arguments.")
            found.append(np.broadcast_to(self._field(*some), some[0].shape).ravel())
        return np.concatenate(found).astype(float)


class Values(NamedTuple):
    """Of the medium at some places. None stands for what is uniform or absent."""

    rho: np.ndarray
    density: np.ndarray | None = None
    loss: np.ndarray | None = None  # the η of `losses`

    def blend(self) -> np.ndarray:
        """Something positive that jumps wherever any of them does."""
        blend = self.rho if self.density is None else self.rho / self.density**1.37
        return blend if self.loss is None else blend / (1 + self.loss) ** 19


class Medium:
    def __init__(self, problem: Problem) -> None:
        self.mesh, self.name = problem.mesh, "speed" if problem.rho is None else "rho"
        self.law, self._own = law_of(problem), Quantity(problem, self.name)
        self._density = Quantity(problem, "density") if problem.has_uneven_density else None
        self._loss = self.law and Quantity(problem, "attenuation" if self.law.power else "quality")
        varying = [
            one for one in (self._own, self._density, self._loss) if one and not one.is_uniform
        ]
        self.is_uniform, self.has_uniform_speed = not varying, self._own.is_uniform
        self.has_density = self._density is not None
        self.has_uneven_loss = bool(self._loss and not self._loss.is_uniform) or bool(
            self.law and self.law.power and not self.has_uniform_speed
        )
        self.breaks = [
            functools.reduce(
                np.union1d, [one.kinks[k] for one in varying if one.kinks], np.empty(0)
            )
            for k in range(self.mesh.dim)
        ]
        # Its nodes along each axis, if all that varies is linear between such.
        self.kinks = self.breaks if varying and all(one.kinks for one in varying) else None

    def rho(self, coordinates: Sequence[np.ndarray]) -> np.ndarray:
        """On the product of the coordinates, as [ix, iy, iz]."""
        return self._as_rho(self._own.on(coordinates))

    def _as_rho(self, values: np.ndarray) -> np.ndarray:
        return values if self.name == "rho" else np.reciprocal(squares := values * values, squares)

    def speed(self, coordinates: Sequence[np.ndarray]) -> np.ndarray:
        values = self._own.on(coordinates)
        return values if self.name == "speed" else values**-0.5

    def along(self, points: np.ndarray) -> np.ndarray:
        """The speed at a few points, given as [point, axis]."""
        return self.speed(list(points.T))[(np.arange(len(points)),) * self.mesh.dim]

    def loss(self, coordinates: Sequence[np.ndarray]) -> np.ndarray:
        assert self.law and self._loss
        return self.law.loss(self._loss.on(coordinates), self.speed(coordinates))

    def _values(self, read: Callable[[Quantity], np.ndarray]) -> Values:
        rho, loss = self._as_rho(read(self._own)), None
        if self.law and self._loss and self.has_uneven_loss:
            loss = self.law.loss(read(self._loss), rho**-0.5 if self.law.power else None)
        return Values(rho, read(self._density) if self._density else None, loss)

    def values(self, coordinates: Sequence[np.ndarray]) -> Values:
        return self._values(lambda one: one.on(coordinates))

    def values_at(self, points: Sequence[np.ndarray]) -> Values | None:
        """Point by point, where its functions allow that."""
        try:
            return self._values(lambda one: one.at(points))
        except Exception:
            return None


def on_mesh(problem: Problem, mesh: Mesh) -> Problem:
    """The same problem on another mesh of its box, with its arrays made into functions."""
    changes = {}
    for name in (*fields.MEDIUM_NAMES, "u0", "u1", "f", "g"):
        if isinstance(values := getattr(problem, name), np.ndarray):
            smoothly = functools.partial(interpolate_smoothly, values, problem.mesh.nodes)
            read = Quantity(problem, name).on if name in fields.MEDIUM_NAMES else smoothly
            changes[name] = Between(problem.mesh, read)
    return problem.replace(mesh=mesh, **changes)


@dataclass(frozen=True)
class Between:
    """An array between the nodes of its mesh. A time after the coordinates changes nothing."""

    mesh: Mesh
    read: Callable[[Sequence[np.ndarray]], np.ndarray]

    def __call__(self, *coordinates: Any) -> np.ndarray:
        return self.read([np.ravel(x) for x in coordinates[: self.mesh.dim]])
