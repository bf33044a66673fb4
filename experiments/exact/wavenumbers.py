"""Flat layers in 2D and 3D, by sums over discrete horizontal wavenumbers.

The sums are exact for a medium that repeats, or ends in a wall, too far away to be heard in time.
"""

import numpy as np
from scipy import special

from .box import FREE, OPEN, PERIODIC, Axis, Box
from .modes import by_modes, sum_of_modes
from .synthesis import Response
from .transfer import Layers


def by_wavenumbers(
    layers: Layers, box: Box, sources: np.ndarray, receivers: np.ndarray, duration: float
) -> Response:
    """The response within the `duration`, between any sides. Points are [point, axis]."""
    reach = duration * max(material.front_speed for material in layers.materials)
    if len(box) == 2 or any(axis.ends != (OPEN, OPEN) for axis in box[:-1]):
        closed = (*(_closed(axis, reach) for axis in box[:-1]), box[-1])
        return by_modes(layers, closed, sources, receivers)
    offsets = np.linalg.norm(sources[:, None, :2] - receivers[:, :2], axis=-1)
    radius = offsets.max() + reach / 2  # of a free cylinder around each source

    def modes(greatest: float) -> tuple[np.ndarray, np.ndarray]:
        zeros = special.jn_zeros(0, int(greatest * radius / np.pi) + 1)
        areas = np.pi * (radius * special.j1(zeros)) ** 2
        return zeros / radius, special.j0(offsets[..., None] * zeros / radius) / areas

    return sum_of_modes(modes, layers, box, sources, receivers)


def _closed(axis: Axis, reach: float) -> Axis:
    if axis.ends == (OPEN, OPEN):
        return Axis(axis.low, axis.high + reach, (PERIODIC, PERIODIC))
    if axis.ends[0] == OPEN:
        return Axis(axis.low - reach / 2, axis.high, (FREE, axis.ends[1]))
    if axis.ends[1] == OPEN:
        return Axis(axis.low, axis.high + reach / 2, (axis.ends[0], FREE))
    return axis
