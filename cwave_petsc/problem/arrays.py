"""Arrays of elements: the usual kinds, those of a maker's table, and where they focus."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError, one_of, warn
from . import checks
from .elements import Element, Shape
from .printing import tally
from .shapes import Bowl, Disc, Rectangle, Ring, tangents
from .sources import Transducer
from .wavelets import Harmonic, ToneBurst, Wavelet

_MOST_ELEMENTS = 10**5
_FIRING = ("delays", "amplitudes", "phases")
_GOLDEN_ANGLE = math.pi * (3 - math.sqrt(5))
_NEAR_AXIS = math.cos(math.radians(15))  # a maker's array faces along one of its table's axes
_FLAT = 0.02  # of an element's size: positions that stray less from a plane lie in it
_ON_SPHERE = 0.1  # likewise for a sphere
_LEAST_SPREAD = 1e-3  # of normals that meet, as the mean square of their angles


def delays_for(phases: np.ndarray, wavelet: Wavelet) -> np.ndarray:
    """The least delays that turn cos(ωt) into cos(ωt + phase)."""
    if not phases.any():
        return np.zeros(phases.size)
    if not isinstance(wavelet, Harmonic | ToneBurst):
        raise InputError("A phase needs a continuous wave or a tone burst. Give delays instead.")
    return -phases / (2 * np.pi) % 1 / wavelet.frequency


def natural_foci(elements: Sequence[Element]) -> list[np.ndarray]:
    """Where the elements' shapes focus by themselves: each bowl's focus, or else the point in which
    the normals of flat elements meet."""
    shapes = [one.support for one in elements if one.support]
    if foci := [one.focus for one in shapes if isinstance(one, Bowl)]:
        return list(np.unique(np.round(foci, 9), axis=0))
    if len(shapes) < 2 or not all(hasattr(one, "normal") for one in shapes):
        return []
    points, normals = (
        np.array([getattr(x, name) for x in shapes]) for name in ("position", "normal")
    )
    across = np.eye(points.shape[1]) - normals[:, :, None] * normals[:, None, :]
    if np.linalg.eigvalsh(across.mean(axis=0))[0] < _LEAST_SPREAD:
        return []
    focus = np.linalg.solve(across.sum(axis=0), np.einsum("nij,nj->i", across, points))
    misses = np.linalg.norm(np.einsum("nij,nj->ni", across, focus - points), axis=1)
    return [focus] if misses.max() < max(one.size for one in shapes) else []


def _count(count: object) -> int:
    if (number := checks.count("An array's number of elements", count, 1)) > _MOST_ELEMENTS:
        raise InputError(f"{number:,} elements are past the limit of {_MOST_ELEMENTS:,}.")
    return number


def _frame(name: str, point: object, toward: object) -> tuple[np.ndarray, np.ndarray]:
    own = checks.point(f"{name}'s centre", point)
    if len(own) not in (2, 3):
        raise InputError(f"{name} needs 2 or 3 coordinates, not {len(own)}.")
    return np.array(own), np.array(checks.direction(f"{name}'s direction", toward, len(own)))


def _warn_of_overlap(points: np.ndarray, width: float) -> None:
    from scipy.spatial import cKDTree

    if len(points) > 1 and (gap := cKDTree(points).query(points, 2)[0][:, 1].min()) < 0.99 * width:
        warn(
            f"Elements of the size {width:g} overlap, as their centres are only {gap:.3g} apart. "
            "Make them smaller, or check the units."
        )


@dataclass(frozen=True, eq=False, repr=False)
class Array(Sequence[Shape]):
    """The elements of an array, as a sequence of shapes. All lengths are in the mesh's unit.

    `Array.linear`, `ring`, `annular` and `spherical` make one, as does `read_array`. Its
    `transducers` are a Problem's sources, and it serves as the receivers itself.

    Attributes:
        elements: The shapes.
        apex: The middle of the array's surface.
        axis: The unit vector along its beam.
        delays, amplitudes, phases: Those of each element in a table, or one for all.
    """

    elements: tuple[Shape, ...]
    apex: np.ndarray
    axis: np.ndarray
    delays: Any = 0.0
    amplitudes: Any = 1.0
    phases: Any = 0.0

    def __len__(self) -> int:
        return len(self.elements)

    def __getitem__(self, index: Any) -> Any:
        if not isinstance(index, slice):
            return self.elements[index]
        firing = {x: np.broadcast_to(getattr(self, x), len(self))[index] for x in _FIRING}
        return dataclasses.replace(self, elements=self.elements[index], **firing)

    def __iter__(self) -> Iterator[Shape]:
        return iter(self.elements)

    def __repr__(self) -> str:
        apex, axis = (checks.format_point(x.round(6) + 0) for x in (self.apex, self.axis))
        return f"Array of {tally(type(x).__name__ for x in self)}, at {apex}, facing {axis}"

    @classmethod
    def linear(
        cls, center: ArrayLike, normal: ArrayLike, count: int, pitch: float, width: float,
        length: float | None = None,
    ) -> Array:  # fmt: skip
        """A row of rectangles, along the direction across the normal that is nearest to x.

        Args:
            center, normal: The middle of the row, and a vector along its beam.
            count, pitch: The number of elements, and the distance between their centres.
            width, length: An element's size along the row and, in 3D, across it.
        """
        apex, axis = _frame("A linear array", center, normal)
        places = (np.arange(_count(count)) - (count - 1) / 2) * checks.positive("The pitch", pitch)
        points = apex + np.outer(places, tangents(axis)[0])
        elements = tuple(Rectangle(x, axis, width, length) for x in points)
        _warn_of_overlap(points, width)
        return cls(elements, apex, axis)

    @classmethod
    def ring(
        cls, center: ArrayLike, normal: ArrayLike, count: int, diameter: float, width: float,
        length: float | None = None,
    ) -> Array:  # fmt: skip
        """Rectangles on a circle that face its centre, as in ultrasound tomography.

        Args:
            center: The circle's centre.
            normal: In 3D, a vector across its plane. In 2D, the direction of the first element.
            count, diameter: The number of elements, and the circle's diameter.
            width, length: An element's size along the circle and, in 3D, across its plane.
        """
        apex, axis = _frame("A ring array", center, normal)
        angles = 2 * np.pi * np.arange(_count(count)) / count
        plane = tangents(axis) if axis.size == 3 else np.vstack([axis, -tangents(axis)])
        outward = np.column_stack([np.cos(angles), np.sin(angles)]) @ plane
        points = apex + checks.positive("The ring's diameter", diameter) / 2 * outward
        elements = tuple(
            Rectangle(x, -out, width, length, np.cross(axis, out) if axis.size == 3 else None)
            for x, out in zip(points, outward, strict=True)
        )
        _warn_of_overlap(points, width)
        return cls(elements, apex, axis)

    @classmethod
    def annular(
        cls, apex: ArrayLike, focus: ArrayLike, count: int, diameter: float, gap: float = 0.0, *,
        is_flat: bool = False,
    ) -> Array:  # fmt: skip
        """Concentric rings of equal areas, on a bowl.

        Args:
            apex, focus: The bowl's middle, and the centre of its sphere.
            count, diameter: The number of rings, and the aperture's diameter.
            gap: The kerf between two rings, which is taken from both.
            is_flat: Lay the rings in the plane through the apex. The focus then only aims them.
        """
        whole = Bowl(apex, focus, diameter if not is_flat else 1e-9 * diameter)
        shares, radius = np.arange(_count(count) + 1) / count, whole.radius
        if is_flat:
            edges = diameter * np.sqrt(shares)
        else:  # a cap's area grows as its height
            heights = shares * (radius - math.sqrt(max(radius**2 - diameter**2 / 4, 0)))
            edges = 2 * np.sqrt(heights * (2 * radius - heights))
        inner, outer = np.r_[0, edges[1:-1] + gap], np.r_[edges[1:-1] - gap, diameter]
        if checks.finite("The gap", gap) < 0 or (inner >= outer).any():
            raise InputError(f"The gap {gap:g} must be 0 or more, and leave room for each ring.")
        kind, toward = (Ring, whole.normal) if is_flat else (Bowl, focus)
        rings = tuple(kind(apex, toward, *pair) for pair in zip(outer, inner, strict=True))
        return cls(rings, np.array(whole.apex), np.array(whole.normal))

    @classmethod
    def spherical(
        cls, apex: ArrayLike, focus: ArrayLike, count: int, diameter: float, element: float
    ) -> Array:
        """Discs on a bowl that face its focus, along Fermat's spiral. In 2D, strips on an arc.

        Args:
            apex, focus: The bowl's middle, and the centre of its sphere.
            count, diameter: The number of elements, and the aperture that holds them.
            element: The diameter of each.
        """
        bowl, numbers = Bowl(apex, focus, diameter), np.arange(_count(count))
        axis, radius = np.array(bowl.normal), bowl.radius
        size = checks.positive("An element's diameter", element)
        to_rim = math.asin(min(diameter / 2 / math.hypot(radius, size / 2), 1))
        if (widest := to_rim - math.atan(size / 2 / radius)) < 0:
            raise InputError(f"Elements of {element:g} do not fit an aperture of {diameter:g}.")
        if axis.size == 2:
            angles, turns = widest * np.linspace(-1, 1, count) * (count > 1), np.ones((count, 1))
        else:
            angles = np.arccos(1 - (1 - math.cos(widest)) * (numbers + 0.5) / count)
            turns = np.column_stack([f(_GOLDEN_ANGLE * numbers) for f in (np.cos, np.sin)])
        normals = np.outer(np.cos(angles), axis) - np.sin(angles)[:, None] * turns @ tangents(axis)
        _warn_of_overlap(points := bowl.focus - radius * normals, size)
        discs = tuple(Disc(*pair, size) for pair in zip(points, normals, strict=True))
        return cls(discs, np.array(bowl.apex), axis)

    def placed(self, apex: ArrayLike, aim: ArrayLike, roll: float = 0.0) -> Array:
        """Return the array with its apex at a point, and its axis toward another.

        Args:
            apex, aim: Those two points.
            roll: In 3D, the degrees by which it is turned about its axis, clockwise as seen from
                behind. At 0, the direction across it that was nearest to x is so again.
        """
        dim = self.apex.size
        start = np.array(checks.point("An array's apex", apex, dim))
        toward = np.array(checks.point("An array's aim", aim, dim)) - start
        axis = np.array(checks.direction("The way from an array's apex to its aim", toward, dim))
        across, angle = tangents(axis), math.radians(checks.finite("The roll", roll))
        if angle and dim < 3:
            raise InputError("An array can be rolled only in 3D. Drop the roll.")
        if angle:
            cos, sin = math.cos(angle), math.sin(angle)
            across = np.array([[cos, sin], [-sin, cos]]) @ across
        rotation = np.vstack([across, axis]).T @ np.vstack([tangents(self.axis), self.axis])
        elements = tuple(one.turned(rotation, start - rotation @ self.apex) for one in self)
        return dataclasses.replace(self, elements=elements, apex=start, axis=axis)

    def transducers(self, wavelet: Wavelet) -> list[Transducer]:
        """Return a `Transducer` for each element, with its table's delay, amplitude and phase."""
        ones = np.ones(len(self))
        delays = self.delays + delays_for(self.phases * ones, wavelet)
        rows = zip(self, delays, self.amplitudes * ones, strict=True)
        return [Transducer(shape, wavelet, delay, amplitude) for shape, delay, amplitude in rows]


def _element_sizes(element: str | Sequence[Any], dim: int) -> tuple[str, list[float]]:
    word, *sizes = element.split(",") if isinstance(element, str) else checks.as_tuple(element)
    kind = one_of(
        "An element", str(word).strip().lower().replace("disk", "disc"), ("disc", "rectangle")
    )
    try:
        numbers = [checks.positive("An element's size", float(x)) for x in sizes]
    except ValueError:
        numbers = []
    if len(numbers) != (1 if kind == "disc" else dim - 1):
        raise InputError(
            "An element is disc,DIAMETER or rectangle,WIDTH,LENGTH, with positive numbers in the "
            "mesh's unit. In 2D a rectangle has a width alone."
        )
    return kind, numbers


def _along_an_axis(vector: np.ndarray) -> np.ndarray:
    unit = vector / np.linalg.norm(vector)
    return np.rint(unit) + 0 if np.abs(unit).max() > _NEAR_AXIS else unit


def _surface_of(points: np.ndarray, size: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The apex, the axis and each point's normal, for points in a plane or on a sphere."""
    middle, dim = points.mean(axis=0), points.shape[1]
    directions = np.linalg.svd(np.vstack([points - middle, np.zeros((dim, dim))]), False)[2]
    flat = directions[np.abs((points - middle) @ directions.T).max(axis=0) < _FLAT * size]
    if len(flat):  # of the normals that the points allow, the one nearest to the last axis
        axis = next(x for x in (flat.T @ flat)[::-1] if np.linalg.norm(x) > 0.1)
        axis = axis / np.linalg.norm(axis)
        return middle, axis, np.tile(axis, (len(points), 1))
    matrix = np.column_stack([2 * (points - middle), np.ones(len(points))])
    center = middle + np.linalg.lstsq(matrix, np.square(points - middle).sum(axis=1), None)[0][:-1]
    radii = np.linalg.norm(center - points, axis=1)
    if np.ptp(radii) > _ON_SPHERE * size:
        raise InputError(
            "The elements lie neither in a plane nor on a sphere, so we cannot tell where they "
            "face. Give the table the columns shape, normal x, normal y, normal z and diameter."
        )
    is_cap = math.dist(center, middle) > 0.05 * radii.mean()
    axis = _along_an_axis(center - middle) if is_cap else np.eye(dim)[-1]
    return center - radii.mean() * axis * is_cap, axis, (center - points) / radii[:, None]


def array_at(
    points: np.ndarray, shapes: Sequence[Any], element: str | Sequence[Any] | None
) -> Array:
    """The array of a table: with the `element` at each of its points, or with its own `shapes`."""
    if points.shape[1] < 2:
        raise InputError("An array needs 2 or 3 dimensions.")
    if element is not None and shapes:
        raise InputError("The table has shapes of its own. Drop the element's.")
    if element is None:
        if len(shapes) < len(points) or not all(hasattr(one, "normal") for one in shapes):
            raise InputError("Give the elements' shape, as in -wave_element disc,6.")
        middle, axis = points.mean(axis=0), np.sum([one.normal for one in shapes], axis=0)
        axis = _along_an_axis(axis) if np.linalg.norm(axis) > 1e-6 else np.eye(axis.size)[-1]
        for focus in natural_foci(shapes)[:1]:
            middle = focus - np.linalg.norm(points - focus, axis=1).mean() * axis
        return Array(tuple(shapes), middle, axis)
    kind, sizes = _element_sizes(element, points.shape[1])
    apex, axis, normals = _surface_of(points, min(sizes))
    _warn_of_overlap(points, min(sizes))
    make: Any = Disc if kind == "disc" else Rectangle
    return Array(tuple(make(*x, *sizes) for x in zip(points, normals, strict=True)), apex, axis)
