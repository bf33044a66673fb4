"""The medium's speed, density and loss at any coordinates, on or between the mesh's nodes.

There are two laws of attenuation, constant Q and a power law, each with its causal dispersion. The
local attenuation is measured by the dimensionless loss η = αc/ω at the reference frequency ω₀, for
the decay rate α in nepers per length and the phase speed c. It is about 1/(2Q). With the time
factor exp(iωt), attenuation multiplies ρ by (kc/ω)², where k is the complex wavenumber.
"""

import contextlib
import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError
from ..units import METRES, SECONDS, Units
from . import fields
from .boxes import Box, whole
from .interpolation import interpolate_linearly, interpolate_smoothly
from .labels import Corners, Labels
from .mesh import Mesh, box_corners, fractional_indices
from .problem import Problem, given_fields, peak_frequency
from .topography import SplineSurface

_NEPERS_PER_DECIBEL = math.log(10) / 20
_POINTS_AT_ONCE = 2**16
_FEW_POINTS = 64  # more are read in slabs, so that the box around them stays small


@dataclass(frozen=True)
class Law:
    """A law of attenuation: Kjartansson's constant Q or, with a `power` y, α ∝ ωʸ."""

    reference: float  # ω₀, an angular frequency
    power: float | None = None
    factor: float = 1.0  # η over the speed, for 1 dB/(cm·MHzʸ)

    def loss(self, values: np.ndarray, speed: np.ndarray | float) -> np.ndarray:
        """η from the values of Q, or of the attenuation in dB/(cm·MHzʸ)."""
        if self.power is None:
            return np.tan(np.arctan(1 / values) / 2)
        return self.factor * values * speed

    def rho_factor(self, omega: np.ndarray, loss: float | np.ndarray) -> np.ndarray:
        """(kc/ω)² at the angular frequencies ω."""
        x = omega / self.reference
        if self.power is None:
            return (x ** (-2 / np.pi * np.arctan(loss)) * (1 - 1j * loss)) ** 2
        y = self.power
        if abs(y - 1) < 1e-6:
            slowing = -2 / np.pi * np.log(x)
        else:
            slowing = math.tan(np.pi * y / 2) * (x ** (y - 1) - 1)
        return (1 + loss * (slowing - 1j * x ** (y - 1))) ** 2


def law_of(problem: Problem) -> Law | None:
    if not problem.is_lossy:
        return None
    frequency = problem.reference_frequency or peak_frequency(problem)
    if not frequency:
        raise InputError(
            "With attenuation, the speed depends on the frequency. Say at which one it holds: "
            "reference_frequency=, or -wave_reference_frequency."
        )
    omega, power = 2 * np.pi * frequency, problem.attenuation_power
    if power is None:
        return Law(omega)
    units = Units(*problem.units)
    megahertz = frequency / SECONDS[units.time] / 1e6
    nepers = _NEPERS_PER_DECIBEL * megahertz**power * METRES[units.length] / METRES["cm"]
    return Law(omega, power, nepers / omega)


def _between_nodes(
    mesh: Mesh, read: Callable[[Box], np.ndarray], coordinates: Sequence[np.ndarray]
) -> np.ndarray:
    return interpolate_linearly(read, fractional_indices(mesh.nodes, coordinates))


def _compact(values: np.ndarray) -> np.ndarray:
    """A view with the length 1 along each axis along which an array is only broadcast."""
    return values[tuple(slice(None if stride else 1) for stride in values.strides)]


class FieldSampler:
    """Evaluates one of a problem's fields anywhere in its box. Arrays are interpolated linearly."""

    def __init__(self, problem: Problem, name: str) -> None:
        self.mesh, self.name, self._field = problem.mesh, name, getattr(problem, name)
        self.is_uniform = isinstance(self._field, float)
        own = (
            self.mesh if isinstance(self._field, np.ndarray) else getattr(self._field, "mesh", None)
        )
        self.labels: Labels | None = getattr(self._field, "labels", None)
        # An array or a model file is piecewise linear between these nodes. A function has none.
        self.nodes: list[np.ndarray] | None = None
        if isinstance(own, Mesh) and own.dim == self.mesh.dim:
            self.nodes = [
                np.union1d(x[(x > ends[0]) & (x < ends[-1])], ends[[0, -1]])
                for x, ends in zip(own.nodes, self.mesh.nodes, strict=True)
            ]

    @property
    def by_label(self) -> np.ndarray:
        """The value for each of the `labels`, or the uniform one."""
        return np.array([self._field]) if self.is_uniform else self._field.by_label

    def on(self, coordinates: Sequence[np.ndarray]) -> np.ndarray:
        """The values on the tensor grid of the coordinates, as [ix, iy, iz]."""
        if callable(self._field):
            values = fields.evaluate(self.name, self._field, coordinates)
            return np.broadcast_to(_compact(values).astype(float, copy=False), values.shape)
        if self.is_uniform:
            return np.broadcast_to(self._field, [x.size for x in coordinates])
        read = functools.partial(fields.sample, self.name, self._field, self.mesh)
        return _between_nodes(self.mesh, read, coordinates)

    def at(self, points: Sequence[np.ndarray]) -> np.ndarray:
        """The values at scattered points, whose coordinates are given as one array an axis."""
        if self.is_uniform:
            return np.full(points[0].size, self._field)
        found = []
        for start in range(0, points[0].size, _POINTS_AT_ONCE):
            shape = (-1, *[1] * (len(points) - 1))
            batch = [x[start : start + _POINTS_AT_ONCE].reshape(shape) for x in points]
            if not start and np.size(self._field(*(x[:2] for x in batch))) > 2:
                raise ValueError(f"{self.name} takes only a tensor grid, not scattered points.")
            found.append(np.broadcast_to(self._field(*batch), batch[0].shape).ravel())
        return np.concatenate(found).astype(float)

    def anywhere(self, points: np.ndarray) -> np.ndarray:
        """The values at points [point, axis], even of a field that takes only a tensor grid."""
        if self.labels:
            places = fractional_indices(self.labels.mesh.nodes, points.T)
            batches = np.array_split(np.array(places), len(points) // _POINTS_AT_ONCE + 1, axis=1)
            return np.concatenate(
                [self.labels.around(list(x)).interpolated(self.by_label) for x in batches]
            )
        if self.nodes is None:
            with contextlib.suppress(Exception):
                found = self.at(list(points.T))
                fields.evaluate(self.name, lambda _: found, [points[:, 0]])
                return found
            return at_points(self.on, points)
        from scipy.ndimage import map_coordinates

        found, order = np.empty(len(points)), np.argsort(points[:, -1], kind="stable")
        for some in np.array_split(order, math.isqrt(len(points) // _FEW_POINTS) + 1):
            places = fractional_indices(self.nodes, points[some].T)
            box = [slice(math.floor(x.min()), math.ceil(x.max()) + 1) for x in places]
            values = self.on([nodes[part] for nodes, part in zip(self.nodes, box, strict=True)])
            inside = [x - part.start for x, part in zip(places, box, strict=True)]
            found[some] = map_coordinates(values, inside, order=1, mode="nearest")
        return found


def at_points(read: Callable[[Sequence[np.ndarray]], np.ndarray], points: np.ndarray) -> np.ndarray:
    """A field at scattered points [point, axis], from the diagonals of small tensor grids."""
    batches = (points[start : start + 16] for start in range(0, len(points), 16))
    found = [read(list(some.T))[(np.arange(len(some)),) * points.shape[1]] for some in batches]
    return np.concatenate([[], *found])


class Local(NamedTuple):
    """The medium at some points."""

    speed: np.ndarray
    density: np.ndarray


class Values(NamedTuple):
    """Samples of the medium. None stands for a field that is uniform or absent."""

    rho: np.ndarray
    density: np.ndarray | None = None
    loss: np.ndarray | None = None  # η; see this module's docstring

    def jump_indicator(self) -> np.ndarray:
        """A positive product of the fields that jumps where any of them does. Its odd exponents
        make it unlikely that two jumps cancel."""
        mix = self.rho if self.density is None else self.rho / self.density**1.37
        return mix if self.loss is None else mix / (1 + self.loss) ** 19


class Medium:
    """Evaluates a problem's medium. `coordinates` give a tensor grid, and results [ix, iy, iz]."""

    def __init__(self, problem: Problem) -> None:
        self.mesh, self.name = problem.mesh, "speed" if problem.rho is None else "rho"
        self.law, self._speed_or_rho = law_of(problem), FieldSampler(problem, self.name)
        self._density = FieldSampler(problem, "density") if problem.has_uneven_density else None
        self._loss = self.law and FieldSampler(
            problem, "attenuation" if self.law.power else "quality"
        )
        varying = [
            one
            for one in (self._speed_or_rho, self._density, self._loss)
            if one and not one.is_uniform
        ]
        self.is_uniform, self.has_uniform_speed = not varying, self._speed_or_rho.is_uniform
        self.has_density, self._uniform_density = self._density is not None, problem.uniform_density
        self.has_uneven_loss = bool(self._loss and not self._loss.is_uniform) or bool(
            self.law and self.law.power and not self.has_uniform_speed
        )
        self.breaks = [
            functools.reduce(
                np.union1d, [one.nodes[k] for one in varying if one.nodes], np.empty(0)
            )
            for k in range(self.mesh.dim)
        ]
        # `breaks` has the nodes of all arrays and model files, along each axis. `kinks` has them
        # too if the whole medium is piecewise linear, and is None if a function or nothing varies.
        self.kinks = self.breaks if varying and all(one.nodes for one in varying) else None
        self._varying = varying

    @functools.cached_property
    def labels(self) -> Labels | None:
        """The labels that give the whole medium, if they fill its box and few cells are mixed."""
        labels = self._varying[0].labels if self._varying else None
        if labels is None or any(one.labels is not labels for one in self._varying):
            return None
        fills = all(map(np.array_equal, self.breaks, labels.mesh.nodes))
        return labels if fills and labels.mixed_cells.size else None

    def speed_by_label(self) -> np.ndarray:
        return self._speed_or_rho.by_label ** (1.0 if self.name == "speed" else -0.5)

    def loss_by_label(self) -> np.ndarray:
        assert self.law and self._loss
        return self.law.loss(self._loss.by_label, self.speed_by_label())

    def values_by_label(self) -> Values:
        return self._values(lambda one: one.by_label)

    def values_between(self, corners: Corners) -> Values:
        """The medium at scattered points, between some of the `labels`."""
        return self._values(
            lambda one: one.by_label if one.is_uniform else corners.interpolated(one.by_label)
        )

    def rho(self, coordinates: Sequence[np.ndarray]) -> np.ndarray:
        return self._as_rho(self._speed_or_rho.on(coordinates))

    def _as_rho(self, values: np.ndarray) -> np.ndarray:
        return values if self.name == "rho" else np.reciprocal(squares := values * values, squares)

    def speed(self, coordinates: Sequence[np.ndarray]) -> np.ndarray:
        values = self._speed_or_rho.on(coordinates)
        return values if self.name == "speed" else values**-0.5

    def speed_at(self, points: np.ndarray) -> np.ndarray:
        values = self._speed_or_rho.anywhere(self._in_box(points))
        return values if self.name == "speed" else values**-0.5

    def along(self, points: np.ndarray) -> np.ndarray:
        """The speed at a few points, given as [point, axis]."""
        return at_points(self.speed, points)

    def at(self, points: np.ndarray) -> Local:
        """The speed and the density at points [point, axis], which are clipped to the box."""
        return Local(self.speed_at(points), self.density_at(points))

    def density_at(self, points: np.ndarray) -> np.ndarray:
        if not self._density:
            return np.full(len(points), self._uniform_density)
        return self._density.anywhere(self._in_box(points))

    def _in_box(self, points: np.ndarray) -> np.ndarray:
        return points.clip(*box_corners(self.mesh))

    def loss(self, coordinates: Sequence[np.ndarray]) -> np.ndarray:
        assert self.law and self._loss
        return self.law.loss(self._loss.on(coordinates), self.speed(coordinates))

    def _values(self, read: Callable[[FieldSampler], np.ndarray]) -> Values:
        rho, loss = self._as_rho(read(self._speed_or_rho)), None
        if self.law and self._loss and self.has_uneven_loss:
            loss = self.law.loss(read(self._loss), rho**-0.5 if self.law.power else 1.0)
        return Values(rho, read(self._density) if self._density else None, loss)

    def values(self, coordinates: Sequence[np.ndarray], is_compact: bool = False) -> Values:
        """If `is_compact`, an axis that a field does not depend on may have the length 1."""
        return self._values(
            lambda one: (_compact if is_compact else np.asarray)(one.on(coordinates))
        )

    def values_at(self, points: Sequence[np.ndarray]) -> Values:
        """The medium at scattered points. It raises if a field takes only a tensor grid."""
        return self._values(lambda one: one.at(points))


def medium_in(problem: Problem, box: Box, **changes: Any) -> Problem:
    """A problem with the same medium and nothing else, cut to a box of nodes, with `changes`."""
    mesh, law = problem.mesh, law_of(problem)
    if box != whole(mesh.shape):
        mesh = Mesh.from_nodes(*(x[part] for x, part in zip(mesh.nodes, box, strict=True)))
    own = given_fields(problem, fields.MATERIAL_NAMES)
    own = {name: x[box] if isinstance(x, np.ndarray) else x for name, x in own.items()}
    own |= {"rho": None} if "speed" in changes else {}
    own |= {"reference_frequency": law.reference / (2 * np.pi) if law else None} | changes
    return Problem(mesh, **own, attenuation_power=problem.attenuation_power, units=problem.units)


def on_mesh(problem: Problem, mesh: Mesh) -> Problem:
    """The same problem on another mesh of its box. Its arrays become interpolating functions."""
    changes: dict[str, object] = {}
    if isinstance(problem.topography, np.ndarray):
        changes["topography"] = SplineSurface(problem.mesh.nodes[:-1], problem.topography)
    for name in fields.FIELDS:
        if isinstance(values := getattr(problem, name), np.ndarray):
            smoothly = functools.partial(interpolate_smoothly, values, problem.mesh.nodes)
            read = FieldSampler(problem, name).on if name in fields.MEDIUM_NAMES else smoothly
            changes[name] = InterpolatedArray(problem.mesh, read)
    return problem.replace(mesh=mesh, **changes)


@dataclass(frozen=True)
class InterpolatedArray:
    """An array as a function of the coordinates. It ignores a time that follows them."""

    mesh: Mesh
    read: Callable[[Sequence[np.ndarray]], np.ndarray]

    def __call__(self, *coordinates: np.ndarray) -> np.ndarray:
        return self.read([np.ravel(x) for x in coordinates[: self.mesh.dim]])


def piecewise_linear(mesh: Mesh, read: Callable[[Box], np.ndarray]) -> InterpolatedArray:
    """The field whose values on any box of the mesh's nodes are `read` when they are needed."""
    return InterpolatedArray(mesh, functools.partial(_between_nodes, mesh, read))
