"""The air: the region above a problem's topography or in its mask, where u is held at zero."""

import contextlib
import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ...errors import InputError, warn
from ...parallel.communicator import Communicator
from ...problem import checks, fields
from ...problem.boxes import whole
from ...problem.elements import Shape, SurfacePoints
from ...problem.medium import FieldSampler, Medium, at_points
from ...problem.mesh import Mesh, box_corners, fractional_indices
from ...problem.problem import Problem, absorbing_sides, given_fields
from ...problem.sides import FIXED
from ...problem.topography import Topography
from ..points import VALUE, directions, receiver_footprints, source_footprints
from .filtering import bisect_jumps

_SMOOTHING = 1.5  # the standard deviation of the Gaussian that smooths a mask array, in cells
_FARTHEST = 2  # nodes, by which that may move the edge
Region = Callable[..., np.ndarray]
Reader = Callable[[Sequence[np.ndarray]], np.ndarray]  # of a field on a tensor grid
_NODES_AT_ONCE = 2**20
_RAYS = {1: 2, 2: 48, 3: 150}  # by which the nearest surface is looked for
_ON_SURFACE = 1e-3  # cells


class _SmoothedArray:
    """A mask array whose steps are smoothed. A flat edge stays on the last masked nodes or, if
    the nodes are the middles of voxels, halfway to the next."""

    def __init__(self, is_masked: np.ndarray, mesh: Mesh, is_of_voxels: bool) -> None:
        from scipy import ndimage

        self._nodes = mesh.nodes
        shares = ndimage.gaussian_filter(is_masked.astype(float), _SMOOTHING, mode="nearest")
        on_node = ndimage.gaussian_filter(1.0 * (np.arange(32) <= 16), _SMOOTHING)[16]
        self._level = (0.5 if is_of_voxels else on_node) - 1e-9
        self._spline = ndimage.spline_filter(shares, mode="mirror")
        self.is_faithful = all(
            (ndimage.maximum_filter(smoothed, 2 * _FARTHEST + 1) | ~given).all()
            for smoothed, given in (
                (shares > self._level, is_masked),
                (shares <= self._level, ~is_masked),
            )
        )

    def __call__(self, *coordinates: np.ndarray) -> np.ndarray:
        from scipy.ndimage import map_coordinates

        places = list(np.broadcast_arrays(*fractional_indices(self._nodes, coordinates)))
        return map_coordinates(self._spline, places, mode="mirror", prefilter=False) > self._level


class _MaskFunction:
    """A mask that is a function. It extends past the box if it can be evaluated there."""

    def __init__(self, function: Region, mesh: Mesh) -> None:
        self._function, self._ends = function, [x[[0, -1]] for x in mesh.nodes]
        around = [np.array([2 * low - high, 2 * high - low]) for low, high in self._ends]
        self._extends_past_box, self.is_faithful = False, False
        with contextlib.suppress(Exception), np.errstate(all="raise", under="ignore"):
            self._extends_past_box = bool(np.isfinite(function(*np.ix_(*around))).all())
        with contextlib.suppress(Exception):  # it may take only a tensor grid
            corners = [ends.reshape(-1, *[1] * (mesh.dim - 1)) for ends in self._ends]
            self.is_faithful = np.size(function(*corners)) <= 2

    def __call__(self, *coordinates: np.ndarray) -> np.ndarray:
        if not self._extends_past_box:
            coordinates = tuple(x.clip(*e) for x, e in zip(coordinates, self._ends, strict=True))
        with np.errstate(all="ignore"):
            return np.asarray(self._function(*coordinates)) >= 0.5


class Air:
    """A function of coordinates that broadcast, which is true in the air. It can serve as a mask.

    `is_faithful` tells whether its edge can be placed between the nodes. It cannot if a mask array
    is too fine to be smoothed, or if a function takes only a tensor grid.
    """

    def __init__(self, problem: Problem) -> None:
        mesh, mask = problem.mesh, problem.mask
        self.has_mask = mask is not None
        self.topography = (
            None if problem.topography is None else Topography(problem.topography, mesh)
        )
        # Where the ground rises past a free top side, that side is the surface.
        self._top = -np.inf
        if (
            self.topography
            and problem.ends[-1][0] == FIXED
            and (mesh.dim - 1, 0) not in absorbing_sides(problem)
        ):
            top = mesh.nodes[-1][0]
            self._top = top if (self.topography(*np.ix_(*mesh.nodes[:-1])) < top).any() else -np.inf
        self._mask: _MaskFunction | _SmoothedArray | None = None
        own = getattr(mask, "mesh", None)  # which a model file has
        if callable(mask) and not isinstance(own, Mesh):
            self._mask = _MaskFunction(mask, mesh)
        elif mask is not None:
            own = own or mesh
            is_masked = fields.sample("mask", mask, own, whole(own.shape)) >= 0.5
            self._mask = _SmoothedArray(is_masked, own, getattr(mask, "is_of_voxels", False))
        self.is_faithful = self._mask is None or self._mask.is_faithful

    def __call__(self, *coordinates: np.ndarray) -> np.ndarray:
        found = np.zeros(np.broadcast_shapes(*(x.shape for x in coordinates)), bool)
        if self.topography:
            found |= coordinates[-1] <= np.maximum(self.topography(*coordinates[:-1]), self._top)
        if self._mask:
            found |= self._mask(*coordinates)
        return found

    def at(self, points: np.ndarray) -> np.ndarray:
        """Whether each of the points [point, axis] lies in the air."""
        return self(*as_columns(points)).ravel()


def as_columns(points: np.ndarray) -> Sequence[np.ndarray]:
    """Scattered points as a field's arguments, with as many dimensions as a tensor grid's."""
    return [x.reshape(-1, *[1] * (points.shape[1] - 1)) for x in points.T]


def air_of(problem: Problem) -> Air | None:
    if isinstance(problem.mask, Air):
        return problem.mask
    return None if problem.mask is None and problem.topography is None else Air(problem)


def smooth_air_of(problem: Problem) -> Air | None:
    """The air, if its edge can be placed between the nodes."""
    air = air_of(problem)
    return air if air and air.is_faithful else None


def air_test(problem: Problem) -> Region | None:
    """A function that tells which points [point, axis] lie in the air, for any kind of mask."""
    if air := smooth_air_of(problem):
        return air.at
    if problem.mask is None:
        return None
    read, corners = FieldSampler(problem, "mask").on, box_corners(problem.mesh)
    return lambda points: at_points(read, points.clip(*corners)) > 0.5


def nearest_surface(problem: Problem, points: np.ndarray) -> tuple[np.ndarray, ...] | None:
    """For those of the points that lie in the ground: themselves, their distances from a smooth
    free surface, and its inward normals. All are in the coordinates x_k/a_k.

    The distance is infinite if the air there is too small to be a mirror. None stands for no such
    surface at any point.
    """
    if (air := smooth_air_of(problem)) is None:
        return None
    a, (low, high), dim = np.array(problem.a), box_corners(problem.mesh), problem.mesh.dim
    if not len(points := points[~air.at((points * a).clip(low, high))]):
        return None
    rays = directions(dim, _RAYS[dim])

    def is_air(lengths: np.ndarray) -> np.ndarray:
        places = (points[:, None, None] + lengths[..., None] * rays[:, None]) * a
        return air.at(places.clip(low, high).reshape(-1, dim)).reshape(places.shape[:-1])

    steps = np.append(0, np.linalg.norm((high - low) / a) * 1.5 ** np.arange(-24.0, 1))
    is_met = is_air(steps[None, None])
    near, far = (steps[(is_met.argmax(axis=2, keepdims=True) - n).clip(0)] for n in (1, 0))
    near = bisect_jumps(lambda x: 1.0 * is_air(x), (near, far), (0 * near, 1 + 0 * far), 10)[1]
    lengths = np.where(is_met.any(axis=2), near[..., 0], np.inf)
    least = lengths.min(axis=1, keepdims=True)
    # Under a plane, these are the cosines of the rays.
    cosines = np.divide(least, lengths, np.zeros(lengths.shape), where=np.isfinite(lengths))
    normals = -(cosines**4) @ rays
    normals /= np.linalg.norm(normals, axis=1, keepdims=True).clip(1e-300)
    is_wide = np.mean(cosines > 0.5, axis=1) > 0.5 / (dim + 1)
    return (points, np.where(is_wide, least[:, 0], np.inf), normals) if is_wide.any() else None


@dataclass(frozen=True)
class Clipped:
    """A field that is a function, clipped to some bounds."""

    function: Callable[..., np.ndarray]
    bounds: tuple[float, float]

    @property
    def mesh(self) -> Mesh | None:
        return getattr(self.function, "mesh", None)

    def __call__(self, *coordinates: np.ndarray) -> np.ndarray:
        return np.clip(self.function(*coordinates), *self.bounds)


def without_masked_values(problem: Problem, comm: Communicator) -> Problem:
    """Clip the medium to its range outside the mask, and refuse sources and receivers in the mask.

    Masked values do not affect the waves, but they would otherwise set the spacing and the step.
    The air above a topography becomes a part of the mask.
    """
    if problem.topography is not None:
        problem = problem.replace(mask=comm.each(functools.partial(air_of, problem)))
    if problem.mask is None:
        return problem
    mesh, mask = problem.mesh, FieldSampler(problem, "mask")
    given = given_fields(problem, fields.MATERIAL_NAMES)
    names = [name for name, field in given.items() if callable(field) or np.ndim(field)]

    def scan() -> np.ndarray:
        extremes = np.full((len(names) + 1, 2), -np.inf)
        own, thickness = comm.share(mesh.shape[0]), _NODES_AT_ONCE // math.prod(mesh.shape[1:]) + 1
        for slab in own[::thickness]:
            box = (slice(slab, min(slab + thickness, own.stop)), *whole(mesh.shape[1:]))
            is_free = fields.sample("mask", problem.mask, mesh, box) < 0.5
            for found, name in zip(extremes, names, strict=False):
                values = fields.sample(name, getattr(problem, name), mesh, box)[is_free]
                values = values.astype(float)
                found[:] = np.maximum(
                    found, [(-values).max(initial=-np.inf), values.max(initial=-np.inf)]
                )
            extremes[-1] = np.maximum(extremes[-1], is_free.any())
        return extremes

    *ranges, (is_any_free, _) = comm.greatest(scan)
    if is_any_free < 1:
        raise InputError(
            "The mask holds every node at zero. It must be true only in the air."
            if problem.topography is None
            else "The whole box lies above the ground. The topography is a depth, which grows "
            "downwards: check its sign, its unit and the mesh's origin."
        )

    def is_masked(points: np.ndarray) -> np.ndarray:
        if isinstance(problem.mask, Air):
            return problem.mask.at(points)
        return at_points(mask.on, points) > 1 - 1e-6

    comm.each(functools.partial(require_in_ground, problem, is_masked))
    changes = {}
    for name, (low, high) in zip(names, ranges, strict=True):
        field, bounds = getattr(problem, name), (-low, high)
        field = field.function if isinstance(field, Clipped) else field
        changes[name] = Clipped(field, bounds) if callable(field) else np.clip(field, *bounds)
    return problem.replace(**changes)


def _coarse_rule(shape: Shape) -> SurfacePoints:
    return shape.sketch(shape.size / 50)


def require_in_ground(problem: Problem, is_air: Callable[[np.ndarray], np.ndarray]) -> None:
    """Refuse sources and receivers at which `is_air`, a function of [point, axis], is true."""
    topography = problem.mask.topography if isinstance(problem.mask, Air) else None
    medium = Medium(Problem(problem.mesh, speed=1.0))
    isotropic = problem.replace(a=1.0) if len(set(problem.a)) > 1 else problem
    for kind, entries in (
        ("Source", source_footprints(isotropic, medium, _coarse_rule)),
        ("Receiver", receiver_footprints(problem.receivers, medium, _coarse_rule)),
    ):
        if not (len(points := entries.points) and (found := is_air(points)).any()):
            continue
        # A force or a geophone may lie on the surface itself.
        directed = found & (entries.slopes != VALUE)
        steps = _ON_SURFACE * np.diag(problem.mesh.spacing)
        if directed.any():
            found[directed] = np.all(
                [is_air(points[directed] + x) for x in (*steps, *-steps)], axis=0
            )
        if not found.any():
            continue
        point, number = points[found.argmax()], entries.owners[found.argmax()]
        name = f"{kind} {number + 1} at {checks.format_point(point)}"
        ground = topography(*as_columns(point[None])[:-1]).item() if topography else -np.inf
        if point[-1] <= ground:
            raise InputError(
                f"{name} lies {'above' if point[-1] < ground else 'on'} the ground, whose depth "
                f"there is {ground:.8g}. The field is zero down to that depth: move it deeper."
            )
        raise InputError(f"{name} lies in the mask, where the field is zero. Move it out.")


def warn_of_staircase(problem: Problem, reason: str) -> None:
    if problem.mask is not None:
        warn(
            f"{reason}, so the edge of the {'mask' if problem.topography is None else 'ground'} is "
            "a staircase. That is placed only to within a cell, and waves that meet it may be off "
            "by tens of percent."
        )
