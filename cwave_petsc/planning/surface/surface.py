"""A problem's free surface on the mesh that was chosen for it."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ...problem.boxes import Box
from ...problem.problem import Problem
from .air import air_of
from .barrier import Barrier, make_barrier
from .geometry import SurfaceGeometry
from .points import NodeWeights, is_near, node_weights

if TYPE_CHECKING:
    from ..explicit.discretization import Discretization

_MOST_KEPT = 2**23  # weights, of the points that a survey's shots share
_POINTS_AT_ONCE = 128


class FreeSurface:
    def __init__(self, problem: Problem, discretization: Discretization) -> None:
        air, wavenumber = air_of(problem), discretization.surface_wavenumber
        assert air is not None and wavenumber is not None
        self.air = air
        self._geometry = SurfaceGeometry(air, discretization.axes, problem.a)
        self._stencils, self._wavenumber = discretization.weights, wavenumber
        self._kept: dict[bytes, NodeWeights] = {}

    def barrier(self, box: Box, softness: np.ndarray | None) -> Barrier:
        return make_barrier(self._geometry, box, self._stencils, softness)

    def is_near(self, positions: np.ndarray) -> np.ndarray:
        """Which of the positions [point, axis] take `weights_at` in place of a sinc's."""
        return is_near(self._geometry, positions)

    def weights_at(self, positions: np.ndarray) -> list[NodeWeights]:
        if sum(kept.weights.size for kept in self._kept.values()) > _MOST_KEPT:
            self._kept.clear()
        new = positions[[position.tobytes() not in self._kept for position in positions]]
        for start in range(0, len(new), _POINTS_AT_ONCE):
            some = new[start : start + _POINTS_AT_ONCE]
            found = node_weights(self._geometry, self._stencils, some, self._wavenumber)
            self._kept.update(zip((position.tobytes() for position in some), found, strict=True))
        return [self._kept[position.tobytes()] for position in positions]
