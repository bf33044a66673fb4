"""The focus of a beam: its place, its pressure and its −6 dB size."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..errors import InputError, warn
from ..problem.medium import Medium
from ..problem.mesh import Mesh
from ..problem.problem import Problem, source_positions
from ..problem.shapes.bowl import Bowl
from ..problem.shapes.shape import tangents
from ..problem.sources import Transducer

_REACH = 0.4  # of the way from the sources to the aim, within which the focus is looked for
_ALIKE = 0.95  # of peaks so near the greatest, the farthest from the sources is the focus
_SAMPLES_PER_CELL, _LEAST_NODES = 8, 3.5


class Focus(NamedTuple):
    """The focus of a steady state, in the problem's units.

    Attributes:
        position: Where the amplitude peaks, between the nodes.
        pressure: The amplitude there.
        size: The full widths at half of that amplitude (−6 dB): along the line from the sources,
            and then across it. A width is NaN if the amplitude does not fall so far in the box.
    """

    position: tuple[float, ...]
    pressure: float
    size: tuple[float, ...]


def distances_from_sources(problem: Problem, points: np.ndarray, reach: float) -> np.ndarray:
    """Of points [point, axis], to a tenth of `reach`; inf if they are past it."""
    from scipy.spatial import cKDTree

    outlines = [
        one.shape.sketch(reach / 5).points if isinstance(one, Transducer) else one.outline
        for one in problem.sources
    ]
    return cKDTree(np.vstack(outlines)).query(points, distance_upper_bound=reach)[0]


def _places(mesh: Mesh, points: np.ndarray) -> np.ndarray:
    """The fractional indices of points [point, axis], as [axis, point]."""
    pairs = zip(points.T, mesh.nodes, strict=True)
    return np.array([np.interp(x, nodes, np.arange(nodes.size)) for x, nodes in pairs])


def aim_of(problem: Problem) -> tuple[float, ...] | None:
    """The mean of the bowls' own foci, if there are any."""
    shapes = (one.shape for one in problem.sources if isinstance(one, Transducer))
    foci = [shape.focus for shape in shapes if isinstance(shape, Bowl)]
    return tuple(np.mean(foci, axis=0)) if foci else None


def find_focus(
    problem: Problem, amplitude: np.ndarray, allowed: np.ndarray, aim: Sequence[float] | None
) -> Focus:
    from scipy import ndimage, optimize

    mesh, positions = problem.mesh, source_positions(problem)
    searched = amplitude * allowed  # so a peak may lie on the region's edge
    is_peak = (searched == ndimage.maximum_filter(searched, 3)) & (searched > 0)
    nodes, origin = np.argwhere(is_peak), positions.mean(axis=0)
    points = np.column_stack([x[i] for x, i in zip(mesh.nodes, nodes.T, strict=True)])
    wavelength = Medium(problem).at(positions).speed.max() / (problem.highest_frequency or 1)
    is_clear = np.isinf(distances_from_sources(problem, points, wavelength))
    points, peaks = points[is_clear], amplitude[tuple(nodes[is_clear].T)]
    if not len(points):
        raise InputError("The amplitude has no peak clear of the sources, so there is no focus.")
    if aim is None:
        distances = np.linalg.norm(points - origin, axis=1)
        start = points[np.argmax(distances * (peaks >= _ALIKE * peaks.max()))]
    else:
        misses = np.linalg.norm(points - aim, axis=1)
        reach = max(_REACH * math.dist(origin, aim), misses[peaks > peaks.max() / 4].min())
        start = points[np.argmax(peaks * (misses <= reach))]

    # The square of the amplitude is smooth even at its zeros, and has no carrier wave to resolve.
    spline = ndimage.spline_filter((amplitude / amplitude.max()) ** 2, mode="mirror")

    def square(points: np.ndarray) -> np.ndarray:
        places = _places(mesh, np.atleast_2d(points))
        return ndimage.map_coordinates(spline, places, mode="mirror", prefilter=False)

    cell, (low, high) = np.array(mesh.spacing), np.array([x[[0, -1]] for x in mesh.nodes]).T
    bounds = np.column_stack([(low - start) / cell, (high - start) / cell]).clip(-1, 1)
    node = np.rint(_places(mesh, start[None])[:, 0]).astype(int)
    for axis, end in itertools.product(range(mesh.dim), (0, 1)):
        beside = (node + (2 * end - 1) * np.eye(mesh.dim, dtype=int)[axis]).clip(0, mesh.cells)
        bounds[axis, end] *= searched[tuple(beside)] > 0
    best = optimize.minimize(lambda x: -square(start + cell * x)[0], 0 * start, bounds=bounds)
    peak = start + cell * best.x
    own_wavelength = Medium(problem).at(peak[None]).speed[0] / (problem.highest_frequency or 1)
    if (count := own_wavelength * min(np.divide(problem.a, cell))) < _LEAST_NODES:
        warn(
            f"The mesh has {count:.2g} nodes in a wavelength at the focus, too few to read off its "
            "pressure and its size. Give the results a mesh with 4 or more."
        )
    beam = peak - origin if math.dist(peak, origin) else np.eye(mesh.dim)[0]
    beam = beam / np.linalg.norm(beam)
    directions = [beam, *(tangents(beam) if mesh.dim > 1 else ())]
    size = [sum(_half_width(square, peak, x * s, mesh) for s in (1, -1)) for x in directions]
    return Focus(tuple(peak.tolist()), math.sqrt(-best.fun) * float(amplitude.max()), tuple(size))


def _half_width(
    square: Callable[[np.ndarray], np.ndarray], peak: np.ndarray, direction: np.ndarray, mesh: Mesh
) -> float:
    distances = np.arange(0, math.hypot(*mesh.lengths), min(mesh.spacing) / _SAMPLES_PER_CELL)
    points = peak + np.outer(distances, direction)
    inside = np.abs(points - mesh.origin - np.divide(mesh.lengths, 2)) / mesh.lengths <= 0.500001
    values = square(points[inside.all(axis=1)])
    if not (first := int(np.argmax(values < values[0] / 4))):
        return math.nan
    return float(
        np.interp(values[0] / 4, values[[first, first - 1]], distances[[first, first - 1]])
    )
