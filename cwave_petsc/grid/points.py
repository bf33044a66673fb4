"""Interpolation weights for sources and receivers. Each rank holds those of its own nodes."""

import functools
import math

import numpy as np

from ..kernels.compact import points
from ..planning.mesh.domain import Domain
from ..problem.interpolation import point_weights
from .grid import Grid, triple


class Points:
    """The weights of each position along each axis. Equal coordinates share theirs."""

    def __init__(self, grid: Grid, domain: Domain, positions: np.ndarray, as_delta: bool) -> None:
        self.count, width = len(positions), 2 * domain.window.radius
        # The field is odd across a Dirichlet side only if nothing drives it there.
        mirrored = domain.problem.f is None and domain.problem.g is None
        weights_along = functools.partial(
            point_weights, mirrored=mirrored, as_delta=as_delta, shape=domain.window
        )
        box = grid.interior if as_delta else grid.box
        offsets, weights = [np.zeros((1, width), np.int64)], [np.eye(1, width)]  # for absent axes
        rows = np.zeros((self.count, 3), np.int64)
        for axis, nodes in enumerate(grid.mesh.nodes):
            distinct, slots = np.unique(positions[:, axis], return_inverse=True)
            numbers, shares = weights_along(nodes, distinct, ends=grid.ends[axis])
            own = (numbers >= box[axis].start) & (numbers < box[axis].stop)
            stride, rest = math.prod(grid.shape[:axis]), [(0, 0), (0, width - numbers.shape[1])]
            rows[:, 2 - axis] = sum(map(len, weights)) + slots
            offsets.append(np.pad((numbers - grid.box[axis].start) * stride * own, rest))
            weights.append(np.pad(shares * own, rest))
        self._rows, self._widths = rows, triple((width,) * grid.mesh.dim, 1)
        self._offsets, self._weights = np.vstack(offsets).astype(np.int64), np.vstack(weights)

    def entries(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The nonzero weights on this rank, as three arrays: point, local node and weight."""
        nodes, weights = np.zeros((self.count, 1), np.int64), np.ones((self.count, 1))
        for rows, width in zip(self._rows.T, self._widths, strict=True):
            nodes = (nodes[:, :, None] + self._offsets[rows, None, :width]).reshape(self.count, -1)
            weights = (weights[:, :, None] * self._weights[rows, None, :width]).reshape(nodes.shape)
        is_used = weights != 0
        return np.nonzero(is_used)[0], nodes[is_used], weights[is_used]

    def read(self, field: np.ndarray) -> np.ndarray:
        """This rank's share of the field's value at each position."""
        values = np.zeros(self.count)
        if self.count:
            rows, offsets = self._rows.ravel(), self._offsets.ravel()
            points.read_points(field, self._widths, rows, offsets, self._weights, values)
        return values
