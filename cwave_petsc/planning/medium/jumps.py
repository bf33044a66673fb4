"""Samples of a function that jumps, made to integrate as if they knew where."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...problem.medium import Medium

_LEAST_JUMP, _BISECTIONS = 1e-4, 10


class Jumps(NamedTuple):
    """Each lies after the sample `first` of a line along the axis, in a `sample`'s interval."""

    axis: int
    lines: tuple[np.ndarray, ...]
    first: np.ndarray
    sample: np.ndarray
    share: np.ndarray  # of the interval that lies on the other side; negative if that comes later

    def averaged(self, values: np.ndarray) -> np.ndarray:
        """With the mean over its interval in place of each sample that a jump passes through."""
        values = np.array(values)
        lines = np.moveaxis(values, self.axis, -1)
        change = lines[(*self.lines, self.first)] - lines[(*self.lines, self.first + 1)]
        np.add.at(lines, (*self.lines, self.sample), change * self.share)
        return values


def locate_jumps(
    medium: Medium, blend: np.ndarray, places: Sequence[np.ndarray], axis: int, edges: np.ndarray
) -> Jumps | None:
    """Along the axis, sample i stands for the interval from edges[i] to edges[i + 1]."""
    lines = np.moveaxis(blend, axis, -1)
    changes = np.abs(np.diff(lines))
    beside = np.minimum(changes[..., :-2], changes[..., 2:])
    *others, first = np.nonzero(changes[..., 1:-1] > 4 * beside + _LEAST_JUMP * lines[..., 1:-2])
    first, across = first + 1, [*places[:axis], *places[axis + 1 :]]
    points = [x[index] for x, index in zip(across, others, strict=True)]
    low, high = places[axis][first], places[axis][first + 1]
    before, after = lines[(*others, first)], lines[(*others, first + 1)]
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        if not first.size or not (
            found := medium.values_at([*points[:axis], middle, *points[axis:]])
        ):
            return None
        is_before = np.abs(found.blend() - before) < np.abs(found.blend() - after)
        low, high = np.where(is_before, middle, low), np.where(is_before, high, middle)
    shift = (low + high) / 2 - edges[first + 1]
    shift *= np.abs(shift) > high - low  # one that is on an edge stays there
    sample = first + (shift > 0)
    return Jumps(axis, tuple(others), first, sample, shift / np.diff(edges)[sample])
