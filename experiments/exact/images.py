"""A uniform medium between any sides, by image sources."""

import functools

import numpy as np

from .box import FREE, OPEN, PERIODIC, Axis, Box
from .materials import Material
from .synthesis import Response

_TERMS_AT_ONCE = 2**14


def by_images(
    material: Material, box: Box, sources: np.ndarray, receivers: np.ndarray, duration: float
) -> Response:
    """The response of all images that are heard within the `duration`. Points are [point, axis]."""
    reach = material.front_speed * duration
    heard = [[_images(box, at, to, reach) for to in receivers] for at in sources]

    def response(s: np.ndarray) -> np.ndarray:
        values = np.zeros((s.size, len(sources), len(receivers)), complex)
        step = max(_TERMS_AT_ONCE // s.size, 1)
        for source, receiver in np.ndindex(values.shape[1:]):
            distances, signs = heard[source][receiver]
            for first in range(0, signs.size, step):
                some = slice(first, first + step)
                terms = material.green(len(box), s[:, None], distances[some]) * signs[some]
                values[:, source, receiver] += terms.sum(axis=1)
        return values

    return response


def _images(
    box: Box, source: np.ndarray, receiver: np.ndarray, reach: float
) -> tuple[np.ndarray, np.ndarray]:
    """The images' distances from the receiver, and their signs."""
    rows = [_along(axis, x, reach) for axis, x in zip(box, source, strict=True)]
    squares = [(places - x) ** 2 for (places, _), x in zip(rows, receiver, strict=True)]
    distances = np.sqrt(functools.reduce(np.add.outer, squares))
    signs = functools.reduce(np.multiply.outer, [signs for _, signs in rows])
    return distances[distances <= reach], signs[distances <= reach]


def _along(axis: Axis, x: float, reach: float) -> tuple[np.ndarray, np.ndarray]:
    """The coordinates and the signs of a point and its images along one axis."""
    low, high = (-1.0 if end == FREE else 1.0 for end in axis.ends)
    if not axis.is_closed:
        mirrored = [(2 * axis.low - x, low), (2 * axis.high - x, high)]
        walls = [image for image, end in zip(mirrored, axis.ends, strict=True) if end != OPEN]
        places, signs = np.array([(x, 1.0), *walls]).T
        return places, signs
    period = axis.length * (1 if PERIODIC in axis.ends else 2)
    most = int(reach / period) + 2
    turns = np.arange(-most, most + 1)
    if PERIODIC in axis.ends:
        return x + period * turns, np.ones(turns.size)
    places = np.add.outer([x, 2 * axis.low - x], period * turns)
    return places.ravel(), np.outer([1, low], (low * high) ** turns).ravel()
