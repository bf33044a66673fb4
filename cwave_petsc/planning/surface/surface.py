"""A problem's free surface on the mesh that was chosen for it."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ...problem.boxes import Box
from ...problem.medium import at_points
from ...problem.problem import Problem
from ..points.spreading import NodeWeights
from .air import Reader, air_of
from .barrier import Barrier, make_barrier, nodal_profile, nodes_near
from .geometry import SurfaceGeometry
from .points import is_near, node_weights

if TYPE_CHECKING:
    from ..explicit.discretization import Discretization

_MOST_KEPT = 2**23  # weights, of the points that a survey's shots share
_POINTS_AT_ONCE = 128


class FreeSurface:
    def __init__(self, problem: Problem, discretization: Discretization) -> None:
        air, wavenumber = air_of(problem), discretization.surface_wavenumber
        assert air is not None and wavenumber is not None
        self.air, self._corners = air, np.array([x[[0, -1]] for x in problem.mesh.nodes]).T
        self._geometry = SurfaceGeometry(air, discretization.axes, problem.a)
        self._stencils, self._wavenumber = discretization.weights, wavenumber
        self._kept: dict[bytes, NodeWeights] = {}

    def barrier(self, box: Box, softness: np.ndarray | None) -> Barrier:
        return make_barrier(self._geometry, box, self._stencils, softness)

    def as_held(self, values: np.ndarray, box: Box, read: Reader) -> np.ndarray:
        """What a box's nodes hold of a field that vanishes on the surface: φ·u/d. Nodes at or above
        the surface `read` u/d from under it."""
        geometry, nodes = self._geometry, nodes_near(self._geometry, box)[1]
        held = np.array(values, float)
        if len(nodes):
            feet = geometry.node_feet(nodes + np.array([part.start for part in box]))
            depths, phi = np.maximum(np.abs(feet.depths), feet.cells / 8), nodal_profile(feet)
            moved = (depths != feet.depths) & (phi > 0)
            positions = (feet.points + depths[:, None] * feet.normals)[moved] * geometry.a
            held[tuple(nodes[moved].T)] = at_points(read, positions.clip(*self._corners))
            held[tuple(nodes.T)] *= phi / depths
        return held

    def is_near(self, positions: np.ndarray) -> np.ndarray:
        """Which of the positions [point, axis] take `weights_at` in place of a sinc's."""
        return is_near(self._geometry, positions)

    def weights_at(self, positions: np.ndarray, slopes: np.ndarray) -> list[NodeWeights]:
        """Of u, or of its `slopes` as a footprint has them."""
        if sum(kept.weights.size for kept in self._kept.values()) > _MOST_KEPT:
            self._kept.clear()
        keys = [row.tobytes() for row in np.column_stack([positions, slopes])]
        new = [number for number, key in enumerate(keys) if key not in self._kept]
        for start in range(0, len(new), _POINTS_AT_ONCE):
            some = new[start : start + _POINTS_AT_ONCE]
            found = node_weights(
                self._geometry, self._stencils, positions[some], slopes[some], self._wavenumber
            )
            self._kept.update(zip((keys[number] for number in some), found, strict=True))
        return [self._kept[key] for key in keys]
