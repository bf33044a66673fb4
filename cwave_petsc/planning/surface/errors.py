"""The relative errors that a free surface between the nodes leaves in a trace.

θ = kh, for the cell's size h along the surface's normal. The constants are envelopes of what
`experiments.surfaces` measures against exact solutions.
"""

import numpy as np

from .geometry import Feet
from .points import NEAR_CELLS, RADII


def _bends(feet: Feet) -> np.ndarray:
    return np.abs(feet.bends).max(axis=1) * feet.cells


def _nearness(feet: Feet) -> np.ndarray:
    return np.exp(-feet.depths / feet.cells / 3)


def reflection_error(theta: np.ndarray) -> np.ndarray:
    """Of one reflection by a plane."""
    return 2e-3 * theta**3 * (1 + (theta / 1.5) ** 6)


def point_errors(feet: Feet, thetas: np.ndarray) -> np.ndarray:
    """Of sources or receivers with these feet, for θ as [point, frequency]."""
    of_plane = 1.8e-3 * thetas**2 * (1 + thetas) * (1 + (thetas / 1.5) ** 4)
    return _nearness(feet)[:, None] * (of_plane + 0.06 * _bends(feet)[:, None] * thetas)


def point_shape_errors(feet: Feet, misfits: np.ndarray) -> np.ndarray:
    """What a tight bend or a corner adds to that. `misfits` are the greatest around each foot."""
    bends = _bends(feet)
    return _nearness(feet) * bends**2 * (0.2 + 3 * bends) + misfits / feet.cells


def sinc_errors(feet: Feet) -> np.ndarray:
    """Of deeper points, whose sinc window still meets the profile's ripples."""
    return 4e-5 * np.exp(np.minimum(NEAR_CELLS - feet.depths / feet.cells, 0) / 2)


def interpolation_error(theta: np.ndarray, dim: int) -> np.ndarray:
    """Of a point near the surface, for the θ of its cell's longest side."""
    return (theta / np.pi) ** (1.5 * RADII[dim])


def start_error(theta: np.ndarray) -> np.ndarray:
    """Of initial data that reach the surface, and lack the mesh's ripple there."""
    return 0.02 * theta**2


def field_error(theta: float) -> float:
    """Of the field on the problem's mesh, whose sinc interpolation rounds the surface's kink."""
    return 0.15 * theta


def shape_errors(
    feet: Feet,
    thicknesses: np.ndarray,
    openness: np.ndarray,
    wavenumbers: np.ndarray,
    bounces: float,
) -> np.ndarray:
    """What curvature, corners and thin parts add at some points of the surface.

    `thicknesses` are the air's and the ground's, in cells. `openness` is the ground's share of a
    ball around each point: little field reaches into a corner where it is under a half.
    """
    air, ground = thicknesses
    thetas, bends = wavenumbers * feet.cells, _bends(feet)
    shifts = (
        2 * feet.misfits / (feet.cells + 10 * feet.misfits)
        + 0.1 * bends**2
        + 0.5 * np.exp(-0.9 * air)
    )
    # In thin ground the two sides' profiles overlap, which matters if a wave fits in.
    # That error is the same at each of the `bounces`, so it adds up in full.
    overlaps = 4 * np.exp(-0.6 * ground) * np.minimum(thetas * ground / 1.5, 1) ** 4
    return np.maximum(thetas, bends) * (
        bounces**0.5 * shifts * np.minimum(2 * openness, 1) ** 6 + bounces * overlaps
    )


def neighbour_errors(
    apart: np.ndarray, depths: np.ndarray, dim: int, accuracy: float
) -> np.ndarray:
    """Of receivers whose weights overlap a source's. The distances and the `depths` are in cells,
    and the first of those is the source's."""
    x, deepness = apart / RADII[dim], (1 + depths[0]) * (1 + depths[1:])
    near = (0.8 / deepness**1.2 + 0.1 / (1 + apart)) * np.exp(-(x**2) - (0.55 * x) ** 12)
    # On the coarse mesh of a loose accuracy the weights swing widely, and leak out to their rims.
    leak = (accuracy / 0.01) ** 0.85 / deepness**1.2 * np.exp(-((x / 1.5) ** 2) - (x / 2.05) ** 24)
    return np.hypot(near, leak)
