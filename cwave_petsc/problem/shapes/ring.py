"""A flat ring, or annulus."""

from dataclasses import dataclass

import numpy as np

from .. import checks
from ..checks import Normalized
from .shape import Shape, SurfacePoints, checked_hole, circle, gauss_rule, placed, revolved


@dataclass(frozen=True)
class Ring(Shape):
    """A flat ring, such as an element of an annular array. In 2D it is a pair of strips.

    Args:
        center: One coordinate for each axis.
        normal: A vector of any length across its plane.
        diameter: The outer one, in the mesh's unit of length.
        inner_diameter: That of its hole.

    Raises:
        InputError: The normal is zero, or the diameters are out of order.
    """

    center: Normalized
    normal: Normalized
    diameter: float
    inner_diameter: float

    def __post_init__(self) -> None:
        center = placed("A ring's centre", self.center)
        diameter = checks.positive("A ring's diameter", self.diameter)
        vars(self).update(
            center=center,
            normal=checks.direction("A ring's normal", self.normal, len(center)),
            diameter=diameter,
            inner_diameter=checked_hole("A ring's inner diameter", self.inner_diameter, diameter),
        )

    @property
    def position(self) -> tuple[float, ...]:
        """Its centre."""
        return self.center

    @property
    def size(self) -> float:
        """Its diameter."""
        return self.diameter

    def quadrature(self, spacing: float) -> SurfacePoints:
        """Gauss's rule along the radius, on circles of points about `spacing` apart."""
        normal = np.array(self.normal)
        radii, widths = gauss_rule(self.inner_diameter / 2, self.diameter / 2, spacing)
        rings, outward, areas = revolved(normal, radii, widths, spacing)
        points = self.center + radii[rings, None] * outward
        return SurfacePoints(points, areas, np.broadcast_to(normal, points.shape))

    def rim(self) -> np.ndarray:
        """Points of its outer edge, as [point, axis]."""
        return circle(np.array(self.center), np.array(self.normal), self.diameter)
