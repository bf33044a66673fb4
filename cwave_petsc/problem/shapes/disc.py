"""A flat disc, or piston."""

from dataclasses import dataclass

import numpy as np

from .. import checks
from ..checks import Normalized
from .ring import Ring
from .shape import Shape, SurfacePoints, placed


@dataclass(frozen=True)
class Disc(Shape):
    """A flat disc, or piston. In 2D it is a strip, and in 1D a whole plane.

    Args:
        center: One coordinate for each axis.
        normal: A vector of any length across its plane, which points along its beam.
        diameter: In the mesh's unit of length.

    Raises:
        InputError: The normal is zero, or the diameter is not positive.
    """

    center: Normalized
    normal: Normalized
    diameter: float

    def __post_init__(self) -> None:
        center = placed("A disc's centre", self.center, least_dim=1)
        vars(self).update(
            center=center,
            normal=checks.direction("A disc's normal", self.normal, len(center)),
            diameter=checks.positive("A disc's diameter", self.diameter),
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
        """That of a ring without a hole."""
        if len(self.center) == 1:
            return SurfacePoints(self.rim(), np.ones(1), np.array([self.normal]))
        return Ring(self.center, self.normal, self.diameter, 0).quadrature(spacing)

    def rim(self) -> np.ndarray:
        """Points of its edge, as [point, axis]."""
        if len(self.center) == 1:
            return np.array([self.center])
        return Ring(self.center, self.normal, self.diameter, 0).rim()
