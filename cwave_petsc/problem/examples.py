"""The built-in problems: the paper's three examples, and manufactured solutions in 1D to 3D."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy import cos, exp, pi, sin

from .mesh import Mesh
from .problem import Problem

Array = np.ndarray


@dataclass(frozen=True)
class Example:
    """A problem on any mesh of its box."""

    lengths: tuple[float, ...]
    cells: tuple[int, ...]  # of the default mesh
    build: Callable[[Mesh], Problem]
    length_unit: str = ""
    highest_frequency: float | None = None  # of a source that is given as f

    @property
    def exact(self) -> Callable[..., Array] | None:
        """The problem's exact solution u(x…, t), if that is known."""
        return self.problem().exact

    def problem(self, *cells: int) -> Problem:
        """The problem on a uniform mesh; one number N keeps the default mesh's proportions."""
        if len(cells) == 1:
            cells = tuple(round(cells[0] * n / self.cells[0]) for n in self.cells)
        return self.build(Mesh(self.lengths, cells or self.cells))


def _standing_wave(x: Array, y: Array, t: float) -> Array:
    return sin(pi * x) * (sin(pi * y) * cos(pi * t))


def _example1(mesh: Mesh) -> Problem:
    def rho(x: Array, y: Array) -> Array:
        return 1 / (1 + (pi * x / 8) ** 2 + (pi * y / 8) ** 2)

    return Problem(
        mesh, 2.0, rho=rho, exact=_standing_wave,
        u0=lambda x, y: _standing_wave(x, y, 0),
        f=lambda x, y, t: pi**2 * (2 - rho(x, y)) * _standing_wave(x, y, t),
    )  # fmt: skip


def _growing_wave(x: Array, y: Array, t: float) -> Array:
    return sin(pi * x) * (sin(4 * pi * y) * exp(t))


def _example2(mesh: Mesh) -> Problem:
    def rho(x: Array, y: Array) -> Array:
        return 1 + x**2 + 4 * y**2

    def start(x: Array, y: Array) -> Array:
        return _growing_wave(x, y, 0)

    return Problem(
        mesh, 1.0, rho=rho, u0=start, u1=start, exact=_growing_wave,
        f=lambda x, y, t: (rho(x, y) + 17 * pi**2) * _growing_wave(x, y, t),
    )  # fmt: skip


def three_layer(mesh: Mesh, speeds: tuple[float, ...] = (1.5, 1.0, 1.5)) -> Problem:
    """The paper's Example 3, in km and km/s. As there, the source is a discrete δ at one node."""
    middle = [int(np.argmin(np.abs(x - 1.5))) for x in mesh.nodes]
    x0, y0 = (x[i] for x, i in zip(mesh.nodes, middle, strict=True))
    area = math.prod((x[i + 1] - x[i - 1]) / 2 for x, i in zip(mesh.nodes, middle, strict=True))

    def speed(x: Array, y: Array) -> Array:
        return np.select([x < 1 - 1e-12, x > 2 + 1e-12], [speeds[0], speeds[2]], speeds[1])

    def f(x: Array, y: Array, t: float) -> Array:
        return (x == x0) * ((y == y0) * (sin(50 * t) * exp(-200 * t**2) / speeds[1] ** 2 / area))

    return Problem(mesh, 0.8, speed=speed, f=f)


def manufactured(dim: int) -> Example:
    """u = sin(k·x + 3t + 0.4), with variable ρ, unequal steps and a_k, and u1, f and g ≠ 0."""
    waves, a = (3.1, 2.3, 2.9)[:dim], (1.1, 0.8, 0.9)[:dim]
    stiffness = sum((a_k * k) ** 2 for a_k, k in zip(a, waves, strict=True))

    def phase(*x: Array | float) -> Array | float:
        return sum(k * x_k for k, x_k in zip(waves, x, strict=True)) + 0.4

    def rho(*x: Array) -> Array:
        return 1.5 + 0.5 * cos(sum((k + 1) * x_k for k, x_k in enumerate(x)))

    def exact(*point: Array | float) -> Array:
        return sin(phase(*point[:-1]) + 3 * point[-1])

    def build(mesh: Mesh) -> Problem:
        return Problem(
            mesh, 0.5, rho=rho, a=a, g=exact, exact=exact,
            u0=lambda *x: exact(*x, 0),
            u1=lambda *x: 3 * cos(phase(*x)),
            f=lambda *point: (stiffness - 9 * rho(*point[:-1])) * exact(*point),
        )  # fmt: skip

    return Example((1.0, 1.3, 0.8)[:dim], (16,) * dim, build)


EXAMPLES = {
    "example1": Example((2, 2), (64, 64), _example1),
    "example2": Example((1, 1), (32, 128), _example2),
    "three_layer": Example((3, 3), (200, 200), three_layer, "km", 16.5),
    **{f"manufactured{dim}d": manufactured(dim) for dim in (1, 2, 3)},
}
