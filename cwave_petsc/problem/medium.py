"""The medium between the nodes."""

from collections.abc import Sequence

import numpy as np

from . import fields
from .interpolation import interpolate_linearly
from .mesh import Mesh
from .problem import Problem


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

    def speed(self, coordinates: Sequence[np.ndarray]) -> np.ndarray:
        values = self._values(coordinates)
        return values if self.name == "speed" else values**-0.5
