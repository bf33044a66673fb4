"""A volume of labels, in which the medium varies only in the few cells between two tissues."""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .mesh import Mesh

_MOST_MIXED = 0.1  # of the cells; with more, it is quicker to treat them all alike
_NODES_AT_ONCE = 2**20


class Corners(NamedTuple):
    """The labels at the corners of some points' cells and their weights, as [corner, point]."""

    labels: np.ndarray
    weights: np.ndarray

    def interpolated(self, by_label: np.ndarray) -> np.ndarray:
        """The values at the points, of a field that is linear between the nodes."""
        return np.einsum("cp,cp->p", self.weights, by_label.take(self.labels))


class Labels:
    """The labels 0 to `count` − 1 at the nodes of a mesh.

    `numbers` is [ix, iy, iz], and contiguous in any order of its axes.
    """

    def __init__(self, mesh: Mesh, numbers: np.ndarray, count: int) -> None:
        self.mesh, self.numbers, self.count = mesh, numbers, count
        self._order = np.argsort(numbers.strides)[::-1]  # of the axes in memory
        self._flat = numbers.transpose(self._order).ravel()
        self._strides = np.array(numbers.strides) // numbers.itemsize
        self._offsets = np.array(list(itertools.product((0, 1), repeat=mesh.dim))) @ self._strides
        self._in_bins: dict[str, tuple[np.ndarray, np.ndarray]] = {}

    @functools.cached_property
    def mixed_cells(self) -> np.ndarray:
        """The cells whose corners differ, as [axis, cell], in rising order along x. If they are
        too many to be worth a list, it is empty."""
        stored, found = self.numbers.transpose(self._order), []
        thickness = max(_NODES_AT_ONCE // stored[0].size, 1)
        room = _MOST_MIXED * math.prod(self.mesh.cells)
        for start in range(0, len(stored) - 1, thickness):
            least = greatest = stored[start : start + thickness + 1]
            for axis in range(stored.ndim):
                before, after = ((slice(None),) * axis + (x,) for x in (np.s_[:-1], np.s_[1:]))
                least = np.minimum(least[before], least[after])
                greatest = np.maximum(greatest[before], greatest[after])
            first, *others = np.unravel_index(np.flatnonzero(least != greatest), least.shape)
            found.append(np.array([first + start, *others], np.int32))
            if (room := room - first.size) < 0:
                return np.zeros((stored.ndim, 0), np.int32)
        cells = np.hstack(found)[np.argsort(self._order)]
        return cells[:, np.argsort(cells[0], kind="stable")]

    def at_corners(self, cells: Sequence[np.ndarray]) -> np.ndarray:
        """The labels as [corner, cell]. Among the corners, the last axis runs fastest."""
        firsts = sum(stride * x.astype(int) for stride, x in zip(self._strides, cells, strict=True))
        return np.array([self._flat[offset:].take(firsts) for offset in self._offsets])

    def around(self, places: Sequence[np.ndarray]) -> Corners:
        """The corners around scattered points, given as fractional node numbers along each axis."""
        cells = [
            np.minimum(x.astype(int), n - 1) for x, n in zip(places, self.mesh.cells, strict=True)
        ]
        weights = np.ones((1, places[0].size))
        for place, cell in zip(places, cells, strict=True):
            shares = place - cell
            weights = (weights[:, None] * [1 - shares, shares]).reshape(2 * len(weights), -1)
        return Corners(self.at_corners(cells).astype(np.intp), weights)

    def in_bins(self, cuts: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """Each pair of a bin and a label in it, in rising order of the bins' flat numbers. The bins
        reach from one of the nodes `cuts` to the next. It needs the `mixed_cells`."""
        if (key := repr([x.tolist() for x in cuts])) not in self._in_bins:
            cells, shape = self.mixed_cells, [x.size - 1 for x in cuts]
            numbers = (np.repeat(np.arange(x.size - 1), np.diff(x)) for x in cuts)
            bins = np.ravel_multi_index([x[n] for x, n in zip(numbers, cells, strict=True)], shape)
            is_there = np.zeros((math.prod(shape), self.count), bool)
            is_there[bins, self.at_corners(list(cells))] = True
            firsts = self.numbers[np.ix_(*(x[:-1] for x in cuts))].ravel()
            is_there[np.arange(firsts.size), firsts] = True
            self._in_bins[key] = np.nonzero(is_there)  # type: ignore[assignment]
        return self._in_bins[key]
