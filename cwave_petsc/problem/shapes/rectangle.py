"""A flat rectangle, such as an element of a linear array."""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from ...errors import InputError
from .. import checks
from ..checks import Normalized
from .shape import Shape, SurfacePoints, gauss_rule, placed, tangents


@dataclass(frozen=True)
class Rectangle(Shape):
    """A flat rectangle, such as an element of a linear array. In 2D it is a strip.

    Args:
        center: One coordinate for each axis.
        normal: A vector of any length across its plane, which points along its beam.
        width: One side, in the mesh's unit of length.
        length: The other side, in 3D only.
        along: In 3D, a vector in its plane along the width. By default that is the direction
            nearest to x or, if the normal is x, to y.

    Raises:
        InputError: A side is missing or not positive, or `along` does not lie in its plane.
    """

    center: Normalized
    normal: Normalized
    width: float
    length: float | None = None
    along: Normalized = None

    def __post_init__(self) -> None:
        center = placed("A rectangle's centre", self.center)
        normal = checks.direction("A rectangle's normal", self.normal, len(center))
        width = checks.positive("A rectangle's width", self.width)
        vars(self).update(center=center, normal=normal, width=width)
        if len(center) == 2:
            if self.length is not None or self.along is not None:
                raise InputError("In 2D a rectangle is a strip. Give it a width alone.")
            return
        along = tangents(np.array(normal))[0] if self.along is None else self.along
        along = np.array(checks.direction("A rectangle's direction", along, 3))
        if abs(along @ normal) > 0.01:
            raise InputError(
                f"The direction {checks.format_point(self.along)} of a rectangle's width is not "
                f"across its normal {checks.format_point(normal)}. Give one in its plane."
            )
        vars(self).update(
            length=checks.positive("In 3D, a rectangle's length", self.length),
            along=checks.direction(
                "A rectangle's direction", along - along @ normal * np.array(normal), 3
            ),
        )

    @property
    def position(self) -> tuple[float, ...]:
        """Its centre."""
        return self.center

    @property
    def size(self) -> float:
        """Its diagonal."""
        return math.hypot(self.width, self.length or 0)

    def _sides(self) -> tuple[list[float], np.ndarray]:
        if self.length is None:
            return [self.width], tangents(np.array(self.normal))
        return [self.width, self.length], np.array([self.along, np.cross(self.normal, self.along)])

    def quadrature(self, spacing: float) -> SurfacePoints:
        """Gauss's rule along each side, with points about `spacing` apart."""
        sides, directions = self._sides()
        places, widths = (
            np.reshape(np.meshgrid(*some), (len(sides), -1)).T
            for some in zip(*(gauss_rule(-x / 2, x / 2, spacing) for x in sides), strict=True)
        )
        points = self.center + places @ directions
        normals = np.broadcast_to(self.normal, points.shape)
        return SurfacePoints(points, widths.prod(axis=1), normals)

    def rim(self) -> np.ndarray:
        """Its corners, as [point, axis]."""
        sides, directions = self._sides()
        corners = np.array(list(itertools.product(*((-x / 2, x / 2) for x in sides))))
        return self.center + corners @ directions
