"""A density that follows the speed, by Gardner's law or by a user's."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import InputError, warn
from ..problem import fields
from ..problem.boxes import Box
from ..problem.medium import piecewise_linear
from ..problem.mesh import Mesh
from ..problem.problem import Problem
from ..units import METRES, SECONDS

Law = Callable[[np.ndarray], np.ndarray]
WATER_DENSITY = 1000.0
_EARTHLY_SPEEDS = (100, 20_000)  # m/s
_RELATIVE_STEP = 1e-5  # of the central difference that differentiates a law


@dataclass(frozen=True)
class DensityLaw:
    """`water` marks the nodes of a box that have the water's density. They are fixed in space, as a
    jump at the water's speed would stop an inversion there."""

    function: Law
    water: Callable[[Mesh, Box], np.ndarray] | None = None

    def __call__(self, speed: Any) -> np.ndarray:
        """The density of rock. The function always gets an array, which it may change."""
        own = np.array(speed, float, ndmin=1)
        density = fields.real_array("The density's law", self.function(own))
        if density.shape not in ((), own.shape):
            raise InputError("The density's law must give one density for each of its speeds.")
        return np.broadcast_to(density, own.shape).reshape(np.shape(speed))

    def on(self, speed: np.ndarray, mesh: Mesh, box: Box) -> np.ndarray:
        if self.water is None:
            return self(speed)
        return np.where(self.water(mesh, box), WATER_DENSITY, self(speed))

    def slope(self, speed: np.ndarray, mesh: Mesh, box: Box) -> np.ndarray:
        step = _RELATIVE_STEP * speed
        slope = (self(speed + step) - self(speed - step)) / (2 * step)
        return slope if self.water is None else np.where(self.water(mesh, box), 0.0, slope)

    def within(self, bounds: tuple[float, float]) -> np.ndarray:
        """Samples of all densities that speeds within the bounds can have."""
        return np.append(self(np.linspace(*bounds, 1001)), [WATER_DENSITY] * bool(self.water))

    def field(self, speed: Any, mesh: Mesh) -> Any:
        """Of a field of speeds, as the same kind of field. A file's holds at its nodes."""
        if isinstance(own := getattr(speed, "mesh", None), Mesh):
            mesh = own
        elif self.water is None:
            return (lambda *x: self(speed(*x))) if callable(speed) else self(speed)
        return piecewise_linear(
            mesh, lambda box: self.on(fields.sample("speed", speed, mesh, box), mesh, box)
        )


def gardner(length_unit: str, time_unit: str) -> Law:
    """The density in kg/m³, by Gardner, Gardner and Gregory (1974)."""
    return functools.partial(_gardner, unit=METRES[length_unit] / SECONDS[time_unit])


def _gardner(speed: np.ndarray, unit: float) -> np.ndarray:
    return 310 * (unit * speed) ** 0.25


def checked_law(law: Law | str | None, problem: Problem) -> DensityLaw | None:
    if law is None:
        return None
    if problem.density is not None:
        raise InputError("Give the density once: either the problem's, or a law.")
    if law == "gardner":
        _warn_of_units(problem)
        return DensityLaw(gardner(*problem.units))
    if not callable(law):
        raise InputError(f"The density's law is 'gardner' or a function of the speed, not {law!r}.")
    return law if isinstance(law, DensityLaw) else DensityLaw(law)


def _warn_of_units(problem: Problem) -> None:
    (length, time), bottom = problem.units, tuple(slice(n - 1, n) for n in problem.mesh.shape)
    speed = fields.sample("speed", speed_of(problem), problem.mesh, bottom).item()
    if not _EARTHLY_SPEEDS[0] < speed * METRES[length] / SECONDS[time] < _EARTHLY_SPEEDS[1]:
        warn(
            f"Gardner's law is for rock, and the model has a speed of {speed:.4g} {length}/{time}. "
            'If that is not its unit, tell the problem, as in units="km,s".'
        )


def speed_of(problem: Problem) -> Any:
    """The problem's speed as a field, also if it was given by ρ = 1/c²."""
    if (rho := problem.rho) is None:
        return problem.speed
    return (lambda *x: rho(*x) ** -0.5) if callable(rho) else np.power(rho, -0.5)
