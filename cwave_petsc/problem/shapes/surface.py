"""Any surface, as points with areas."""

from dataclasses import dataclass

import numpy as np

from ...errors import InputError
from .. import fields
from ..checks import Normalized
from .shape import Shape, SurfacePoints, merged


@dataclass(frozen=True, eq=False)
class Surface(Shape):
    """Any surface, as points that each stand for an area, such as the triangles of a CAD model.

    The points should be under a quarter of the shortest wavelength apart. More cost nothing in a
    time step.

    Args:
        points: Their positions, as [point, axis].
        areas: One for each point, or one for all. In 2D they are lengths.

    Raises:
        InputError: The arrays do not match, a number is not finite, or an area is negative.
    """

    points: Normalized
    areas: Normalized

    def __post_init__(self) -> None:
        points = fields.real_array("A Surface's array of points", self.points).astype(float)
        areas = fields.real_array("A Surface's array of areas", self.areas).astype(float)
        if points.ndim != 2 or not len(points) or not 1 <= points.shape[1] <= 3:
            raise InputError(
                f"A Surface's points have the shape {points.shape}. Give them as [point, axis]."
            )
        if areas.shape not in ((), points.shape[:1]):
            raise InputError(
                f"A Surface has {len(points)} points, and areas of the shape {areas.shape}. Give "
                "one area for each point, or one for all."
            )
        if not (np.isfinite(points).all() and areas.min() >= 0 and 0 < areas.max() < np.inf):
            raise InputError("A Surface needs finite points, and finite, positive areas.")
        points.flags.writeable = False
        vars(self).update(points=points, areas=np.broadcast_to(areas, len(points)))

    @property
    def position(self) -> tuple[float, ...]:
        """Its centroid."""
        centroid = np.average(self.points, axis=0, weights=self.areas)
        return tuple(centroid.clip(self.points.min(axis=0), self.points.max(axis=0)).tolist())

    @property
    def size(self) -> float:
        """The diagonal of the box around it."""
        return float(np.linalg.norm(np.ptp(self.points, axis=0))) or 1.0

    def quadrature(self, spacing: float) -> SurfacePoints:
        """Its own points, whatever the spacing."""
        return SurfacePoints(self.points, self.areas)

    def sketch(self, spacing: float) -> SurfacePoints:
        """Its points, of which those in one cube of that size are merged at their centroid."""
        return merged(self.points, self.areas, spacing)

    def rim(self) -> np.ndarray:
        """Its outermost points along each axis, as [point, axis]."""
        return self.points[[*self.points.argmin(axis=0), *self.points.argmax(axis=0)]]
