"""The points at which a surface crosses the lines of a mesh, found by bisection."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from .air import as_columns

_NODES_AT_ONCE, _POINTS_AT_ONCE = 2**21, 2**12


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
    # A call costs more than a few thousand points, so with few crossings each takes several bits.
    bits = int(np.clip(math.log2(_POINTS_AT_ONCE / max(len(edges), 1)), 1, 4))
    shares, width = np.arange(1, 2**bits)[:, None, None] / 2**bits, edges
    for _ in range(math.ceil(bisections / bits) if len(edges) else 0):
        points = ground - shares * width
        found = is_air(*as_columns(points.reshape(-1, len(nodes)))).reshape(len(shares), -1)
        width = width / 2**bits
        ground = (
            ground - np.where(found.any(axis=0), found.argmax(axis=0), len(shares))[:, None] * width
        )
    return Crossings(ground, edges)
