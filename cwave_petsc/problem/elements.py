"""The base classes of sources, receivers and shapes: where each lies, and its footprint.

The solvers, the planner, the files and the pictures read only what is declared here and in
`Source`, so that a new kind of source or receiver needs no change in them.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np

_OUTLINE_POINTS = 24  # across a shape


class SurfacePoints(NamedTuple):
    """A quadrature rule: Σ areas·g(points) is the integral of g over a shape."""

    points: np.ndarray  # [point, axis]
    areas: np.ndarray  # which are lengths in 2D, and 1 in 1D
    normals: np.ndarray | None = None  # [point, axis], if they are known


Rule = Callable[["Shape"], SurfacePoints]  # chooses a shape's quadrature points for a mesh


class Footprint(NamedTuple):
    """A weighted sum of the field's values, or of its derivatives, at some points.

    A receiver reads that sum. A source adds its transpose to f, times the source's signal.
    """

    points: np.ndarray  # [point, axis]
    weights: np.ndarray
    slopes: np.ndarray | None = None  # the axis of each point's derivative; None for values


class Element:
    """The geometry of a source or a receiver. A subclass is a frozen dataclass."""

    direction: Any = None  # the unit vector of a force or a geophone
    # The medium's fields, "density" or "speed", whose local values divide the footprint's weights.
    divisors: ClassVar[tuple[str, ...]] = ()
    position_fields: ClassVar[tuple[str, ...]] = ()  # the dataclass's fields that `moved` shifts

    if TYPE_CHECKING:  # a real property would become the default of a dataclass's field

        @property
        def position(self) -> tuple[float, ...]:
            """The one point that stands for the element in tables and in delays."""

    @property
    def support(self) -> Shape | None:
        """The shape over which the element is spread, or None if it is a point."""
        return None

    @property
    def outline(self) -> np.ndarray:
        """Points that show where the element lies, as [point, axis]."""
        return self.support.outline if self.support else np.array([self.position])

    @property
    def description(self) -> str:
        """What messages call the element, such as "a Bowl"."""
        return f"a {type(self.support or self).__name__}"

    def digested_arrays(self) -> list[np.ndarray]:
        """The geometry, besides the position, that a checkpoint's fingerprint must match."""
        if shape := self.support:
            return list(shape.quadrature(shape.size / 3.3)[:2])
        return [np.array(self.direction)] if self.direction else []

    def leaves_plane(self, axis: int) -> bool:
        """Whether the element extends or points along an axis, so that it can work on a wall."""
        if shape := self.support:
            return bool(np.ptp(shape.outline[:, axis]) > 1e-9 * shape.size)
        return bool(self.direction and self.direction[axis])

    def replace(self: Any, **changes: Any) -> Any:
        """Return a copy with some arguments changed."""
        return dataclasses.replace(self, **changes)

    def moved(self, offset: np.ndarray) -> Any:
        """Return a copy that is shifted by a vector."""
        return self.replace(**{name: getattr(self, name) + offset for name in self.position_fields})

    def turned(self, rotation: np.ndarray, offset: np.ndarray) -> Any:
        """Return a copy in which each point p lies at rotation·p + offset."""
        own = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}  # type: ignore[arg-type]
        changes = {x: y.turned(rotation, offset) for x, y in own.items() if isinstance(y, Shape)}
        for name in own.keys() & {"normal", "along", "direction", *self.position_fields}:
            if own[name] is not None:
                changes[name] = own[name] @ rotation.T + offset * (name in self.position_fields)
        return self.replace(**changes)


def directed_footprint(element: Element, sign: float) -> Footprint:
    """The derivative along an element's direction at its position, times a sign."""
    axes = np.flatnonzero(element.direction)
    points = np.tile(element.position, (axes.size, 1))
    return Footprint(points, sign * np.take(element.direction, axes), axes)


class Shape(Element):
    """A surface in 3D, or a curve in 2D. As a receiver, it records the field's mean over itself."""

    @property
    def size(self) -> float:
        """The shape's greatest width."""
        raise NotImplementedError

    def quadrature(self, spacing: float) -> SurfacePoints:
        """A rule whose points are about `spacing` apart, exact for waves over 1.6 times as long."""
        raise NotImplementedError

    def sketch(self, spacing: float) -> SurfacePoints:
        """Like `quadrature`, but never with more points than that spacing needs."""
        return self.quadrature(spacing)

    def rim(self) -> np.ndarray:
        """Points of the shape's edge, as [point, axis]."""
        raise NotImplementedError

    def footprint(self, rule: Rule) -> Footprint:
        """The mean over the shape, by the quadrature that `rule` chooses."""
        points, areas, _ = rule(self)
        return Footprint(points, areas / areas.sum())

    @property
    def support(self) -> Shape:
        """The shape itself."""
        return self

    @property
    def outline(self) -> np.ndarray:
        """Points all over the shape and on its edge, as [point, axis]."""
        return self._outline

    @functools.cached_property
    def _outline(self) -> np.ndarray:
        return np.vstack([self.sketch(self.size / _OUTLINE_POINTS).points, self.rim()])
