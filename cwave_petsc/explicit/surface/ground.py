"""The ground's medium, continued into the air, so that no jump lies at the surface."""

import contextlib
import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ...discretization.medium.air import (
    Air,
    Clipped,
    as_columns,
    require_in_ground,
    smooth_air_of,
    without_masked_values,
)
from ...parallel.communicator import Communicator
from ...problem import fields
from ...problem.boxes import Box, Part, extent, intersect, relative, whole, widened
from ...problem.medium import FieldSampler, piecewise_linear
from ...problem.mesh import Mesh, box_corners
from ...problem.problem import Problem
from ...problem.topography import Topography
from .geometry import find_crossings

_TILE_NODES = 2**20
_UNDER = 1e-7  # of the box's depth: how far under the surface the ground is read


@dataclass(frozen=True)
class _FromBelow:
    function: Callable[..., np.ndarray]
    topography: Topography
    depths: np.ndarray  # of the box's top and bottom

    def __call__(self, *coordinates: np.ndarray) -> np.ndarray:
        *across, depth = coordinates
        surface = self.topography(*across) + _UNDER * np.ptp(self.depths)
        return self.function(*across, np.maximum(depth, np.minimum(surface, self.depths[1])))


def _air_on(problem: Problem, nodes: Sequence[np.ndarray]) -> np.ndarray:
    inside = [x.clip(y[0], y[-1]) for x, y in zip(nodes, problem.mesh.nodes, strict=True)]
    return FieldSampler(problem, "mask").on(inside) >= 0.5


def nearest_ground(problem: Problem, mesh: Mesh) -> np.ndarray:
    """For each node of a mesh, the flat number of the nearest one that is not in the mask."""
    from scipy.ndimage import distance_transform_edt

    is_air = _air_on(problem, mesh.nodes)
    is_air = is_air & ~is_air.all()  # a part of the model may have no ground
    nearest = distance_transform_edt(is_air, mesh.spacing, False, True)
    return np.ravel_multi_index(tuple(nearest), mesh.shape)


class _ContinuedFile:
    """A model file in which each node of the air has the value of the nearest ground node.

    The values are found tile by tile when first read, so that no rank holds the whole model.
    """

    def __init__(self, problem: Problem, name: str, mesh: Mesh) -> None:
        self._problem, self._name, self._mesh = problem, name, mesh
        self._edge = round(_TILE_NODES ** (1 / mesh.dim))
        self._patches: dict[tuple[int, ...], Part | None] = {}

    def _stored(self, box: Box) -> np.ndarray:
        return fields.sample(self._name, getattr(self._problem, self._name), self._mesh, box)

    def _air(self, box: Box) -> np.ndarray:
        return _air_on(self._problem, [x[n] for x, n in zip(self._mesh.nodes, box, strict=True)])

    def _patch(self, tile: tuple[int, ...]) -> Part | None:
        """The continued values on the bounding box of a tile's air, or None if it has no air."""
        from scipy.ndimage import distance_transform_edt, find_objects

        shape, spacing = self._mesh.shape, np.array(self._mesh.spacing)
        box = widened(tuple(slice(n * self._edge, (n + 1) * self._edge) for n in tile), 0, shape)
        if not (found := find_objects(self._air(box).astype(np.uint8))):
            return None
        pairs = zip(found[0], box, strict=True)
        box, reach = (
            tuple(slice(y.start + x.start, y.start + x.stop) for x, y in pairs),
            max(spacing),
        )
        while True:  # until no ground outside the wide box can be nearer
            wide = widened(box, np.ceil(reach / spacing).astype(int).tolist(), shape)
            is_air, own, is_whole = self._air(wide), relative(box, wide), wide == whole(shape)
            if is_air.all() and not is_whole:
                reach *= 2
                continue
            distances, nearest = distance_transform_edt(is_air & ~is_air.all(), spacing, True, True)
            if is_whole or distances[own].max() <= reach:
                return Part(shape, box, self._stored(wide)[tuple(x[own] for x in nearest)])
            reach = distances[own].max()

    def __call__(self, box: Box) -> np.ndarray:
        values = np.array(self._stored(box), float)
        tiles = (range(x.start // self._edge, (x.stop - 1) // self._edge + 1) for x in box)
        for tile in itertools.product(*tiles):
            if tile not in self._patches:
                self._patches[tile] = self._patch(tile)
            if (patch := self._patches[tile]) and all(extent(shared := intersect(box, patch.box))):
                values[relative(shared, box)] = patch.values[relative(shared, patch.box)]
        return values


def in_ground(problem: Problem, comm: Communicator) -> Problem:
    """The problem with its medium continued from the ground into the air. Collective."""
    masked = without_masked_values(problem, comm)
    return problem if masked.mask is None else comm.each(lambda: with_ground_continued(masked))


def with_ground_continued(problem: Problem) -> Problem:
    """Continue the medium into the air, after `without_masked_values`. Refuse points in the air."""
    if (air := smooth_air_of(problem)) is None:
        return problem
    require_in_ground(problem, air.at)
    changes: dict[str, object] = {}
    for name in fields.MEDIUM_NAMES:
        field = getattr(problem, name)
        if name == "mask" or isinstance(field, float | None):
            continue
        if isinstance(field, np.ndarray):
            values = fields.sample(name, field, problem.mesh, whole(problem.mesh.shape))
            changes[name] = values.ravel()[nearest_ground(problem, problem.mesh)]
        elif isinstance(mesh := getattr(field, "mesh", None), Mesh):
            changes[name] = piecewise_linear(mesh, _ContinuedFile(problem, name, mesh))
        else:
            changes[name] = _continued_function(field, air, problem.mesh)
    return problem.replace(**changes)


def _continued_function(field: Clipped, air: Air, mesh: Mesh) -> Callable[..., np.ndarray]:
    """Continue a function of position into the air.

    Above a topography it is constant upwards. In a mask it keeps its values, clipped to the range
    that it has in the ground, the surface included.
    """
    with contextlib.suppress(Exception):  # it may take only a tensor grid
        corners = box_corners(mesh)
        if np.size(field.function(*as_columns(corners))) > 2:
            return field
        if air.topography and not air.has_mask:
            return _FromBelow(field.function, air.topography, corners[:, -1])
        surface = find_crossings(air, mesh.nodes, 26).points
        values = np.append(field.function(*as_columns(surface)), field.bounds)
        return Clipped(field.function, (values.min(), values.max()))
    return field
