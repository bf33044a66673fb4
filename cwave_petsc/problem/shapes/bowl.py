"""A focused bowl."""

import math
from dataclasses import dataclass

import numpy as np

from ...errors import InputError
from .. import checks
from ..checks import Normalized
from .shape import Shape, SurfacePoints, checked_hole, circle, gauss_rule, placed, revolved


@dataclass(frozen=True)
class Bowl(Shape):
    """A focused bowl: a cap of the sphere around the focus. In 2D it is an arc.

    Args:
        apex: The middle of the cap, with one coordinate for each axis.
        focus: The sphere's centre. Its distance from the apex is the radius of curvature.
        diameter: That of the aperture, up to twice that radius, in the mesh's unit of length.
        inner_diameter: That of a hole around the apex.

    Raises:
        InputError: The focus is the apex, or a diameter is out of range.
    """

    apex: Normalized
    focus: Normalized
    diameter: float
    inner_diameter: float = 0.0

    def __post_init__(self) -> None:
        apex = placed("A bowl's apex", self.apex)
        diameter = checks.positive("A bowl's diameter", self.diameter)
        vars(self).update(
            apex=apex,
            focus=checks.point("A bowl's focus", self.focus, len(apex)),
            diameter=diameter,
            inner_diameter=checked_hole("A bowl's inner diameter", self.inner_diameter, diameter),
        )
        if diameter > 2 * self.radius * (1 + 1e-9):
            raise InputError(
                f"A bowl whose focus is {self.radius:g} from its apex is at most "
                f"{2 * self.radius:g} wide, not {diameter:g}. Check the focus and the units."
            )

    @property
    def radius(self) -> float:
        """The radius of curvature, or focal length."""
        return math.dist(self.apex, self.focus)

    @property
    def position(self) -> tuple[float, ...]:
        """Its apex."""
        return self.apex

    @property
    def size(self) -> float:
        """Its diameter."""
        return self.diameter

    @property
    def normal(self) -> tuple[float, ...]:
        """The unit vector from the apex toward the focus."""
        return tuple((np.subtract(self.focus, self.apex) / self.radius).tolist())

    def _angle(self, diameter: float) -> float:
        return math.asin(min(diameter / 2 / self.radius, 1))

    def quadrature(self, spacing: float) -> SurfacePoints:
        """Gauss's rule along the meridian, on circles of points about `spacing` apart."""
        radius, axis = self.radius, np.array(self.normal)
        ends = self._angle(self.inner_diameter), self._angle(self.diameter)
        angles, widths = gauss_rule(*ends, spacing / radius)
        rings, outward, areas = revolved(axis, radius * np.sin(angles), radius * widths, spacing)
        normals = np.cos(angles[rings, None]) * axis - np.sin(angles[rings, None]) * outward
        return SurfacePoints(self.focus - radius * normals, areas, normals)

    def rim(self) -> np.ndarray:
        """Points of its edge and, unless it has a hole, its apex, as [point, axis]."""
        axis = np.array(self.normal)
        center = self.focus - self.radius * math.cos(self._angle(self.diameter)) * axis
        edge = circle(center, axis, self.diameter)
        return edge if self.inner_diameter else np.vstack([edge, self.apex])
