"""The points at which a surface crosses the lines of a mesh, found by bisection."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from .air import as_columns

_NODES_AT_ONCE = 2**21


class Crossings(NamedTuple):
    """Each is [crossing, axis]."""

    points: np.ndarray  # just inside the ground
    edges: np.ndarray  # from the node in the air to the node in the ground


def find_crossings(
    is_air: Callable[..., np.ndarray], nodes: Sequence[np.ndarray], bisections: int
) -> Crossings:
    ends: list[np.ndarray] = []
    thickness = max(_NODES_AT_ONCE // math.prod(x.size for x in nodes[1:]), 1)
    for start in range(0, nodes[0].size, thickness):
        slab = [nodes[0][start : start + thickness + 1], *nodes[1:]]
        flags = is_air(*np.ix_(*slab))
        for k, step in enumerate(np.eye(len(nodes), dtype=int)):
            low = np.argwhere(np.diff(flags[:thickness] if k else flags, axis=k))
            is_low_air = flags[tuple(low.T)][:, None]
            pair = low + step * ~is_low_air, low + step * is_low_air
            ends.append(np.array([[x[i] for x, i in zip(slab, p.T, strict=True)] for p in pair]))
    air, ground = np.concatenate(ends, axis=2).transpose(0, 2, 1)
    edges = ground - air
    for _ in range(bisections if len(edges) else 0):
        middle = (air + ground) / 2
        found = is_air(*as_columns(middle)).reshape(-1, 1)
        air, ground = np.where(found, middle, air), np.where(found, ground, middle)
    return Crossings(ground, edges)
