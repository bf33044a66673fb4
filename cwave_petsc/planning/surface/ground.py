"""The ground's medium, continued into the air, so that no jump lies at the surface."""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...problem import fields
from ...problem.boxes import whole
from ...problem.medium import FieldSampler, InterpolatedArray
from ...problem.mesh import Mesh
from ...problem.problem import Problem
from ...problem.topography import Topography
from ..communicator import Communicator
from ..medium.masks import Clipped, require_in_ground, without_masked_values
from .air import Air, as_columns, smooth_air_of
from .crossings import find_crossings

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


def nearest_ground(problem: Problem, mesh: Mesh) -> np.ndarray:
    """For each node of a mesh, the flat number of the nearest one that is not in the mask."""
    from scipy.ndimage import distance_transform_edt

    nodes = [x.clip(y[0], y[-1]) for x, y in zip(mesh.nodes, problem.mesh.nodes, strict=True)]
    is_air = FieldSampler(problem, "mask").on(nodes) >= 0.5
    is_air = is_air & ~is_air.all()  # a part of the model may have no ground
    nearest = distance_transform_edt(is_air, mesh.spacing, False, True)
    return np.ravel_multi_index(tuple(nearest), mesh.shape)


def in_ground(problem: Problem, comm: Communicator) -> Problem:
    """The problem as the explicit path takes it. This is collective."""
    masked = without_masked_values(problem, comm)
    return problem if masked.mask is None else comm.each(lambda: with_ground_continued(masked))


def with_ground_continued(problem: Problem) -> Problem:
    """Of a problem from `without_masked_values`. Points in the air are refused."""
    if (air := smooth_air_of(problem)) is None:
        return problem
    require_in_ground(problem, air.at)
    changes: dict[str, object] = {}
    for name in fields.MEDIUM_NAMES:
        field = getattr(problem, name)
        if name == "mask" or isinstance(field, float | None):
            continue
        mesh = problem.mesh if isinstance(field, np.ndarray) else getattr(field, "mesh", None)
        if not isinstance(mesh, Mesh):
            changes[name] = _continued_function(field, air, problem.mesh)
            continue
        values = fields.sample(name, field, mesh, whole(mesh.shape))
        values = values.ravel()[nearest_ground(problem, mesh)]
        if mesh != problem.mesh:
            read = FieldSampler(Problem(mesh, 1.0, speed=1.0, u0=values), "u0").on
            changes[name] = InterpolatedArray(mesh, read)
        else:
            changes[name] = values
    return problem.replace(**changes)


def _continued_function(field: Clipped, air: Air, mesh: Mesh) -> Callable[..., np.ndarray]:
    """Under topography it is constant upwards. In a mask it keeps its values, within the range that
    it has in the ground, up to the very surface."""
    with contextlib.suppress(Exception):  # it may take only a tensor grid
        corners = np.array([x[[0, -1]] for x in mesh.nodes]).T
        if np.size(field.function(*as_columns(corners))) > 2:
            return field
        if air.topography and not air.has_mask:
            return _FromBelow(field.function, air.topography, corners[:, -1])
        surface = find_crossings(air, mesh.nodes, 26).points
        values = np.append(field.function(*as_columns(surface)), field.bounds)
        return Clipped(field.function, (values.min(), values.max()))
    return field
