"""A box of one material at one frequency, by the sum of its modes along all axes but the last."""

from collections.abc import Sequence

import numpy as np

from .box import Box
from .materials import Material
from .modes import by_modes
from .transfer import Layers


def steady_room(
    material: Material, box: Box, frequency: float, source: Sequence[float], receivers: np.ndarray
) -> np.ndarray:
    """The complex field of a point source with the wavelet cos(2π·frequency·t)."""
    layers = Layers([box[-1].low, box[-1].high], [material] * 2)
    response = by_modes(layers, box, np.array([source]), np.asarray(receivers))
    return response(np.array([1e-12 + 2j * np.pi]) * frequency)[0, 0]
