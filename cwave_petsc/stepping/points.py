"""Sources and receivers on the grid. Each rank holds the weights of its own nodes."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence

import numpy as np

from ..errors import InputError
from ..linalg.grid import Grid, reading, writing
from ..problem.domain import Domain
from ..problem.interpolation import point_weights
from ..runtime import PETSc, together
from .rule import Samples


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
            numbers, weights = point_weights(nodes, x, mirrored=mirrored, as_delta=as_delta)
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


class Sources:
    """Σ_j δ(x − x_j)·w_j(t). As in section 5 it enters f_N through B_h, which B_h⁻¹ then cancels,
    and which makes a source and a receiver reciprocal."""

    def __init__(self, grid: Grid, domain: Domain) -> None:
        sources = domain.problem.sources
        self._comm = grid.comm
        self._wavelets = [source.wavelet for source in sources]
        self._points = Points(grid, domain, [source.position for source in sources], as_delta=True)
        self._nodes, self._slots = np.unique(self._points.nodes, return_inverse=True)
        self._known: dict[float, np.ndarray] = {}
        self.last_square = 0.0  # this rank's Σ of the squares of what was added last

    def _amplitudes(self, time: float) -> np.ndarray:
        values = np.empty(len(self._wavelets))
        for number, wavelet in enumerate(self._wavelets):
            value = np.asarray(wavelet(time))
            if value.size != 1 or value.dtype.kind not in "biuf" or not np.isfinite(value).all():
                raise InputError(
                    f"The wavelet of source {number + 1} is {value} at t = {time:g}. "
                    "It must give one finite real number at every time."
                )
            values[number] = value.item()
        return values

    def add(self, samples: Samples, out: PETSc.Vec, weight: PETSc.Vec | None = None) -> None:
        if not self._wavelets:
            return
        with together(self._comm):
            known = self._known
            self._known = {t: known[t] if t in known else self._amplitudes(t) for t, _ in samples}
        amplitudes = sum((factor * self._known[t] for t, factor in samples), np.zeros(1))
        shares = self._points.weights * amplitudes[self._points.points]
        values = np.bincount(self._slots, shares, self._nodes.size)
        self.last_square = float(values @ values)
        if weight is not None:
            values = values * reading(weight)[self._nodes]
        writing(out)[self._nodes] += values
