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


class FreeSurface:
    def __init__(self, problem: Problem, discretization: Discretization) -> None:
        air, wavenumber = air_of(problem), discretization.surface_wavenumber
        assert air is not None and wavenumber is not None
        self._geometry = SurfaceGeometry(air, discretization.axes, problem.a)
        self._stencils, self._wavenumber = discretization.weights, wavenumber
        self._kept: dict[bytes, NodeWeights] = {}

    def barrier(self, box: Box, softness: np.ndarray | None) -> Barrier:
        return make_barrier(self._geometry, box, self._stencils, softness)

    def is_near(self, positions: np.ndarray) -> np.ndarray:
        """Which of the positions [point, axis] take `weights_at` in place of a sinc's."""
        return is_near(self._geometry, positions)

    def weights_at(self, position: np.ndarray) -> NodeWeights:
        if (found := self._kept.get(key := position.tobytes())) is None:
            found = node_weights(self._geometry, position, self._wavenumber)
            if len(self._kept) * found.weights.size < _MOST_KEPT:
                self._kept[key] = found
        return found
