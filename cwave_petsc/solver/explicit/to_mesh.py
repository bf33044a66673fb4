"""A field of the explicit path, read at the nodes of the problem's mesh."""

import numpy as np

from ...grid.grid import Grid
from ...propagator.propagator import Propagator
from ..results.resampling import Resampling


class ToMesh(Resampling):
    def __init__(self, propagator: Propagator, grid: Grid) -> None:
        chosen, self._is_air = propagator.discretization, None
        super().__init__(chosen.axes, chosen.window_shape, propagator.subdomain.boxes, grid)
        if surface := propagator.operator.surface:
            nodes = [x[part] for x, part in zip(grid.mesh.nodes, grid.box, strict=True)]
            self._is_air = propagator.analysis.comm.each(lambda: surface.air(*np.ix_(*nodes)))

    def read(self, values: np.ndarray, out: np.ndarray) -> None:
        super().read(values, out)
        if self._is_air is not None:  # into which the sinc's ripples reach
            out[self._is_air] = 0.0
