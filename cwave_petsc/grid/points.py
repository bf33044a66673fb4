"""Positions between the nodes. Each rank holds the weights of its own nodes."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence

import numpy as np

from ..planning.domain import Domain
from ..problem.interpolation import point_weights
from ..runtime import PETSc
from .grid import Grid
from .vectors import reading


class Points:
    """A sparse matrix from the local nodes to some positions."""

    def __init__(
        self, grid: Grid, domain: Domain, positions: Sequence[Sequence[float]], as_delta: bool
    ) -> None:
        self.count = len(positions)
        # The field is odd across a Dirichlet side only if nothing drives it there.
        mirrored = domain.problem.f is None and domain.problem.g is None
        box = grid.interior if as_delta else grid.box

        @functools.cache
        def along(axis: int, x: float) -> tuple[np.ndarray, np.ndarray]:
            nodes = grid.mesh.nodes[axis]
            numbers, weights = point_weights(
                nodes, x, mirrored=mirrored, as_delta=as_delta, shape=domain.window
            )
            own = (numbers >= box[axis].start) & (numbers < box[axis].stop)
            stride = math.prod(grid.shape[:axis])
            return (numbers[own] - grid.box[axis].start) * stride, weights[own]

        nodes, weights = [np.empty(0, np.intp)], [np.empty(0)]
        for position in positions:
            offsets, factors = zip(
                *(along(axis, x) for axis, x in enumerate(position)), strict=True
            )
            nodes.append(functools.reduce(np.add.outer, offsets).ravel())
            weights.append(functools.reduce(np.multiply.outer, factors).ravel())
        self.nodes, self.weights = np.concatenate(nodes), np.concatenate(weights)
        self.points = np.repeat(np.arange(self.count), [piece.size for piece in nodes[1:]])

    def read(self, field: PETSc.Vec) -> np.ndarray:
        """This rank's share of the field's value at each position."""
        if not self.nodes.size:
            return np.zeros(self.count)
        return np.bincount(self.points, self.weights * reading(field)[self.nodes], self.count)
