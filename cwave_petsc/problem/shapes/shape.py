"""The base class of the shapes, and the quadrature rules that they share."""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

import numpy as np

from ...errors import InputError
from .. import checks

_OUTLINE_POINTS = 24  # across a shape
_RIM_POINTS = 360


class SurfacePoints(NamedTuple):
    """A quadrature rule: Σ areas·g(points) is the integral of g over a shape."""

    points: np.ndarray  # [point, axis]
    areas: np.ndarray  # which are lengths in 2D, and 1 in 1D
    normals: np.ndarray | None = None  # [point, axis], if they are known


class Shape:
    """A surface in 3D, or a curve in 2D. A subclass is a frozen dataclass of its dimensions."""

    @property
    def position(self) -> tuple[float, ...]:
        """The one point that stands for it in tables and in delays."""
        raise NotImplementedError

    @property
    def size(self) -> float:
        """Its greatest width."""
        raise NotImplementedError

    def quadrature(self, spacing: float) -> SurfacePoints:
        """A rule whose points are about `spacing` apart, exact for waves over 1.6 times as long."""
        raise NotImplementedError

    def sketch(self, spacing: float) -> SurfacePoints:
        """Like `quadrature`, but never with more points than that spacing needs."""
        return self.quadrature(spacing)

    def rim(self) -> np.ndarray:
        """Points of its edge, as [point, axis]."""
        raise NotImplementedError

    @property
    def outline(self) -> np.ndarray:
        """Points all over it and on its edge, which show where it lies, as [point, axis]."""
        return self._outline

    @functools.cached_property
    def _outline(self) -> np.ndarray:
        return np.vstack([self.sketch(self.size / _OUTLINE_POINTS).points, self.rim()])


def merged(points: np.ndarray, areas: np.ndarray, spacing: float) -> SurfacePoints:
    """The points in each cube of this size as one, at their centroid."""
    cubes = ((points - points.min(axis=0)) / spacing).astype(int).T
    slots = np.unique(np.ravel_multi_index(cubes, cubes.max(axis=1) + 1), return_inverse=True)[1]
    sums = np.bincount(slots, areas)
    moments = np.array([np.bincount(slots, areas * x) for x in points.T]).T
    return SurfacePoints(moments[sums > 0] / sums[sums > 0, None], sums[sums > 0])


def gauss_rule(start: float, stop: float, spacing: float) -> tuple[np.ndarray, np.ndarray]:
    from scipy.special import roots_legendre

    roots, weights = roots_legendre(math.ceil((stop - start) / spacing) + 2)
    return start + (stop - start) * (roots + 1) / 2, weights * (stop - start) / 2


def tangents(normal: np.ndarray) -> np.ndarray:
    """Unit vectors across a normal, as [tangent, axis]. The first is as near to x as it can be."""
    if normal.size == 2:
        return np.array([[normal[1], -normal[0]]])
    nearest = np.eye(3)[int(abs(normal[0]) > 0.999)]
    first = nearest - normal * (nearest @ normal)
    first /= np.linalg.norm(first)
    return np.array([first, np.cross(normal, first)])


def revolved(
    axis: np.ndarray, radii: np.ndarray, widths: np.ndarray, spacing: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A rule on rings of these radii and widths around an axis: each point's ring, its unit vector
    away from the axis, and its area. In 2D a ring is a pair of points."""
    if axis.size == 2:
        rings = np.arange(radii.size).repeat(2)
        return rings, np.tile([[-1], [1]], (radii.size, 1)) * tangents(axis), widths[rings]
    # A multiple of four keeps the symmetries of the mesh.
    counts = 4 * np.ceil(np.pi * radii / spacing / 2 + 1).astype(int)
    rings = np.arange(radii.size).repeat(counts)
    places = np.arange(rings.size) - (counts.cumsum() - counts)[rings]
    angles = 2 * np.pi * (places + 0.5) / counts[rings]
    outward = np.column_stack([np.cos(angles), np.sin(angles)]) @ tangents(axis)
    return rings, outward, (2 * np.pi * radii * widths / counts)[rings]


def circle(center: np.ndarray, axis: np.ndarray, diameter: float) -> np.ndarray:
    """Points on it, as [point, axis]; in 2D, its two ends."""
    angles = np.linspace(0, 2 * np.pi, _RIM_POINTS if axis.size == 3 else 2, endpoint=False)
    outward = np.column_stack([np.cos(angles), np.sin(angles)])[:, : axis.size - 1]
    return center + diameter / 2 * outward @ tangents(axis)


def placed(name: str, given: object, least_dim: int = 2) -> tuple[float, ...]:
    position = checks.point(name, given)
    if not least_dim <= len(position) <= 3:
        raise InputError(f"{name} {checks.format_point(position)} needs 2 or 3 coordinates.")
    return position


def checked_hole(name: str, hole: object, diameter: float) -> float:
    if not 0 <= (inner := checks.finite(name, hole)) < diameter:
        raise InputError(f"{name} is {inner:g}. It must be from 0 to under {diameter:g}.")
    return inner
