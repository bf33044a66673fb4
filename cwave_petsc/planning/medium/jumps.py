"""Locating a medium's jumps between its samples, so that a quadrature can integrate them."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ...problem.medium import Medium

Pair = tuple[np.ndarray, np.ndarray]
_LEAST_JUMP, _BISECTIONS = 1e-4, 10  # smaller relative changes are no jumps


class Jumps(NamedTuple):
    """Jumps along an axis. Each lies on one of the `lines`, between the samples `first` and `first`
    + 1, and within the quadrature interval of `sample`, which is one of those two."""

    axis: int
    lines: tuple[np.ndarray, ...]
    first: np.ndarray
    sample: np.ndarray
    share: np.ndarray  # of that interval across the jump; negative if the jump follows the sample

    def averaged(self, values: np.ndarray) -> np.ndarray:
        """A copy in which a sample whose interval holds a jump is the mean over that interval."""
        values = np.array(values)
        lines = np.moveaxis(values, self.axis, -1)
        change = lines[(*self.lines, self.first)] - lines[(*self.lines, self.first + 1)]
        np.add.at(lines, (*self.lines, self.sample), change * self.share)
        return values


def bisect_jumps(
    read: Callable[[np.ndarray], np.ndarray], bracket: Pair, values: Pair, steps: int
) -> Pair:
    """Narrow the brackets (low, high) of jumps. `values` are what `read` gives at their ends."""
    (low, high), (before, after) = bracket, values
    for _ in range(steps if low.size else 0):
        found = read(middle := (low + high) / 2)
        is_before = np.abs(found - before) < np.abs(found - after)
        low, high = np.where(is_before, middle, low), np.where(is_before, high, middle)
    return low, high


def locate_jumps(
    medium: Medium,
    indicator: np.ndarray,
    places: Sequence[np.ndarray],
    axis: int,
    edges: np.ndarray,
) -> Jumps | None:
    """Find the jumps in samples of `jump_indicator`. Sample i's interval is edges[i : i + 2]."""
    lines = np.moveaxis(indicator, axis, -1)
    changes = np.abs(np.diff(lines))
    beside = np.minimum(changes[..., :-2], changes[..., 2:])
    *others, first = np.nonzero(changes[..., 1:-1] > 4 * beside + _LEAST_JUMP * lines[..., 1:-2])
    if not first.size:
        return None
    first, across = first + 1, [*places[:axis], *places[axis + 1 :]]
    points = [x[index] for x, index in zip(across, others, strict=True)]
    try:
        low, high = bisect_jumps(
            lambda x: medium.values_at([*points[:axis], x, *points[axis:]]).jump_indicator(),
            (places[axis][first], places[axis][first + 1]),
            (lines[(*others, first)], lines[(*others, first + 1)]),
            _BISECTIONS,
        )
    except Exception:  # the user's function need not take scattered points
        return None
    shift = (low + high) / 2 - edges[first + 1]
    shift *= np.abs(shift) > high - low  # a jump on an interval's edge needs no correction
    sample = first + (shift > 0)
    return Jumps(axis, tuple(others), first, sample, shift / np.diff(edges)[sample])
