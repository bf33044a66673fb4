"""A uniform medium between any sides, by image sources."""

import numpy as np

from .box import FREE, OPEN, PERIODIC, Axis, Box
from .materials import Material
from .sheets import Elements, Sheet, as_sheets, distinct
from .synthesis import Response

_TERMS_AT_ONCE = 2**14


def by_images(
    material: Material, box: Box, sources: Elements, receivers: Elements, duration: float
) -> Response:
    """The response of all images that are heard within the `duration`."""
    reach = material.front_speed * duration
    heard = [
        [_images(box, at, to, reach) for to in as_sheets(receivers)] for at in as_sheets(sources)
    ]

    def response(s: np.ndarray) -> np.ndarray:
        values = np.zeros((s.size, len(sources), len(receivers)), complex)
        step = max(_TERMS_AT_ONCE // s.size, 1)
        for source, receiver in np.ndindex(values.shape[1:]):
            distances, weights = heard[source][receiver]
            for first in range(0, weights.size, step):
                some = slice(first, first + step)
                terms = material.green(len(box), s[:, None], distances[some]) * weights[some]
                values[:, source, receiver] += terms.sum(axis=1)
        return values

    return response


def _images(
    box: Box, source: Sheet, receiver: Sheet, reach: float
) -> tuple[np.ndarray, np.ndarray]:
    """The distances of the images' points from the receiver's, and their weights."""
    squares, signs = np.zeros((len(source.areas), len(receiver.areas), 1)), np.ones(1)
    for axis, at, to in zip(box, source.points.T, receiver.points.T, strict=True):
        places, own = _along(axis, at, reach)
        squares = squares[..., None] + (places[:, None, None] - to[:, None, None]) ** 2
        # An image is kept or dropped whole, as the points of a difference nearly cancel.
        is_heard = squares.min(axis=(0, 1)) <= reach**2
        squares, signs = squares[:, :, is_heard], np.outer(signs, own)[is_heard]
    distances, places = distinct(np.sqrt(squares))
    weights = np.outer(source.areas, receiver.areas)[..., None] * signs
    return distances, np.bincount(places, weights.ravel())


def _along(axis: Axis, x: np.ndarray, reach: float) -> tuple[np.ndarray, np.ndarray]:
    """Points and their images along one axis: the coordinates as [point, image], and the signs."""
    low, high = (-1.0 if end == FREE else 1.0 for end in axis.ends)
    if not axis.is_closed:
        mirrored = [(2 * axis.low - x, low), (2 * axis.high - x, high)]
        walls = [image for image, end in zip(mirrored, axis.ends, strict=True) if end != OPEN]
        places, signs = zip((x, 1.0), *walls, strict=True)
        return np.transpose(places), np.array(signs)
    period = axis.length * (1 if PERIODIC in axis.ends else 2)
    most = int(reach / period) + 2
    turns = np.arange(-most, most + 1)
    if PERIODIC in axis.ends:
        return x[:, None] + period * turns, np.ones(turns.size)
    places = np.hstack([y[:, None] + period * turns for y in (x, 2 * axis.low - x)])
    return places, np.outer([1, low], (low * high) ** turns).ravel()
