"""Samples of a function that jumps, made to integrate as if they knew where."""

from collections.abc import Sequence

import numpy as np

from ..problem.medium import Medium

_LEAST_JUMP, _BISECTIONS = 1e-4, 10


def with_jumps_located(
    medium: Medium, rho: np.ndarray, places: Sequence[np.ndarray], axis: int, edges: np.ndarray
) -> np.ndarray:
    """Along the axis, sample i stands for the interval from edges[i] to edges[i + 1]. One that a
    jump passes through becomes the mean over that, where it would put the jump on an edge."""
    rho = np.array(rho) if not rho.flags.owndata else rho
    lines = np.moveaxis(rho, axis, -1)
    changes = np.abs(np.diff(lines))
    beside = np.minimum(changes[..., :-2], changes[..., 2:])
    *others, first = np.nonzero(changes[..., 1:-1] > 4 * beside + _LEAST_JUMP * lines[..., 1:-2])
    first = first + 1
    points = [
        x[index] for x, index in zip([*places[:axis], *places[axis + 1 :]], others, strict=True)
    ]
    low, high = places[axis][first], places[axis][first + 1]
    before, after = lines[(*others, first)], lines[(*others, first + 1)]
    for _ in range(_BISECTIONS * bool(first.size)):
        middle = (low + high) / 2
        found = medium.rho_at([*points[:axis], middle, *points[axis:]])
        if found is None:
            return rho
        is_before = np.abs(found - before) < np.abs(found - after)
        low, high = np.where(is_before, middle, low), np.where(is_before, high, middle)
    shift = (low + high) / 2 - edges[first + 1]
    shift *= np.abs(shift) > high - low  # one that is on an edge stays there
    sample = first + (shift > 0)
    np.add.at(lines, (*others, sample), (before - after) * shift / np.diff(edges)[sample])
    return rho
