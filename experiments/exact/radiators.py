"""Transducers: the Rayleigh integral, and a wavenumber integral for flat layers.

A transducer with the surface pressure p₀ is a sheet of sources 2·p₀′/(d·c). The rules here are
other than the solver's, and are made from a shape's dimensions alone.
"""

from collections.abc import Sequence

import numpy as np
from scipy import linalg, special

from .box import OPEN
from .materials import Material
from .sheets import Sheet
from .synthesis import Response
from .transfer import Column, Layers


def _gauss(low: float, high: float, count: int) -> tuple[np.ndarray, np.ndarray]:
    roots, weights = np.polynomial.legendre.leggauss(count)
    return low + (high - low) * (roots + 1) / 2, (high - low) / 2 * weights


def round_sheet(
    center: Sequence[float],
    axis: Sequence[float],
    diameters: tuple[float, float],
    curvature: float = 0.0,
    count: int = 40,
) -> Sheet:
    """A flat ring or, with a `curvature`, a band of a sphere, between two diameters. It is
    integrated over its shadow along the axis."""
    axis = np.divide(axis, np.linalg.norm(axis))
    across = linalg.null_space([axis]).T
    radii, widths = _gauss(diameters[0] / 2, diameters[1] / 2, count)
    cosines = np.sqrt(1 - (curvature * radii) ** 2)
    heights, widths = curvature * radii**2 / (1 + cosines), widths / cosines
    if axis.size == 2:
        outward, areas = np.array([[1], [-1]]) * across, np.repeat(widths, 2)
    else:
        angles = np.linspace(0, 2 * np.pi, 3 * count, endpoint=False)
        outward = np.column_stack([np.cos(angles), np.sin(angles)]) @ across
        areas = np.repeat(2 * np.pi * radii * widths / angles.size, angles.size)
    points = center + heights[:, None, None] * axis + radii[:, None, None] * outward
    return Sheet(points.reshape(-1, axis.size), areas)


def flat_sheet(center: Sequence[float], sides: Sequence[Sequence[float]], count: int = 40) -> Sheet:
    """The parallelogram, or in 2D the line, that the vectors `sides` span around a centre."""
    shares, weights = _gauss(-0.5, 0.5, count)
    grid, areas = (
        np.reshape(np.meshgrid(*[x] * len(sides)), (len(sides), -1)) for x in (shares, weights)
    )
    size = np.sqrt(np.linalg.det(np.dot(sides, np.transpose(sides))))
    return Sheet(center + grid.T @ sides, size * areas.prod(axis=0))


def by_rayleigh(material: Material, sheets: Sequence[Sheet], receivers: np.ndarray) -> Response:
    """The response of open space to each sheet's p₀."""

    def response(s: np.ndarray) -> np.ndarray:
        values = np.empty((s.size, len(sheets), len(receivers)), complex)
        for number, receiver in np.ndindex(values.shape[1:]):
            points, areas = sheets[number]
            distances = np.linalg.norm(points - receivers[receiver], axis=1)
            values[:, number, receiver] = (
                material.green(points.shape[1], s[:, None], distances) @ areas
            )
        return values * (2 * s / (material.density * material.speed))[:, None, None]

    return response


def beam_in_layers(
    layers: Layers,
    omega: float,
    diameter: float,
    curvature: float,
    radii: np.ndarray,
    depths: np.ndarray,
) -> np.ndarray:
    """The complex field as [radius, depth] of a disc or a bowl with p₀ = 1, whose apex lies at the
    depth 0 in the first layer. The depths must be past its rim."""
    water, s = layers.materials[0], 1j * omega
    wavenumber = omega / water.speed
    rings, widths = _gauss(0, diameter / 2, int(wavenumber * diameter / 2) + 30)
    cosines = np.sqrt(1 - (curvature * rings) ** 2)
    heights = curvature * rings**2 / (1 + cosines)
    rim = curvature * diameter**2 / 4 / (1 + np.sqrt(1 - (curvature * diameter / 2) ** 2))

    # The path passes above the branch points and the poles, and goes on until all has decayed.
    reach = radii.max() + diameter / 2
    last = np.hypot(1.2 * wavenumber, min(14 / (depths.min() - rim), 8 * wavenumber))
    count = int(5 * last * max(reach, np.ptp(depths) / 2))
    t = last * (np.arange(count) + 0.5) / count
    lift = 2 / reach * np.tanh(t * reach / 8) ** 3
    k = t + 1j * lift
    steps = np.gradient(k, edge_order=2)
    vertical = np.sqrt(water.propagation(s) ** 2 + k**2)
    at_rim = special.jv(0, np.outer(k, rings)) * np.exp(-np.outer(vertical, rim - heights))
    spectrum = at_rim @ (rings * widths / cosines) * 2 * s / (water.density * water.speed)
    green = Column(layers, (OPEN, OPEN), np.array([rim]), depths).green(np.array(s), k)[0]
    return special.jv(0, np.outer(radii, k)) @ (np.array(green) * spectrum * k * steps).T
