"""Interpolation weights for sources and receivers whose sinc window would reach into the air.

The nodes hold φ·v (see `barrier`), and the field is d·v, where v is smooth and even in the depth d.
The weights are the best linear estimate (kriging) for a random v with a Gaussian spectrum, from
nodes whose own errors grow towards the surface. So their relative error stays small as d → 0.
"""

from typing import NamedTuple

import numpy as np

from ...problem.sides import PERIODIC
from ..mesh.axis import Axis
from .barrier import nodal_profile, spreading
from .geometry import MARGIN, Feet, SurfaceGeometry

NEAR_CELLS = 7.5  # the depth down to which a point takes these weights
_RADII = {1: 7.99, 2: 7.99, 3: 5.2}  # of the ball of nodes, in cells
_UNEVEN = 0.02  # the size of the part of v that is not even, over (kd)³


class NodeWeights(NamedTuple):
    """u at a point is Σ weights·w at the nodes, which are [node, axis] and may repeat."""

    nodes: np.ndarray
    weights: np.ndarray


def is_near(geometry: SurfaceGeometry, positions: np.ndarray) -> np.ndarray:
    """Which of the positions [point, axis] need these weights."""
    points = positions / geometry.a
    reach = (NEAR_CELLS + 1) * geometry.cell_sizes(points).max(axis=1)
    found = geometry.distances(points) < reach
    feet = geometry.feet(points[found])
    found[found] = feet.depths < NEAR_CELLS * feet.cells
    return found


def _node_errors(feet: Feet, wavenumber: float) -> np.ndarray:
    """The relative error of v at each node, as the barrier leaves it under a plane."""
    depths, thetas = feet.depths / feet.cells, wavenumber * feet.cells
    second_order = 0.04 * np.exp(-2.5 * depths) + 0.004 * np.exp(-depths / 3)
    corners = feet.misfits / feet.cells / np.maximum(depths, 0.3) ** 2
    return thetas**2 * second_order + corners + 1e-6


def _covariances(feet: np.ndarray, depths: np.ndarray) -> np.ndarray:
    """Of v, at points whose feet and depths are in units of 1/wavenumber."""
    squares = np.sum(feet**2, axis=1)
    apart = np.add.outer(squares, squares) - 2 * feet @ feet.T
    depths = np.maximum(np.abs(depths), 1e-6)
    products = 2 * np.outer(depths, depths)
    free = np.exp(-(apart + np.subtract.outer(depths, depths) ** 2) / 2)
    uneven = _UNEVEN * depths**3 / (1 + depths**4)
    return free * (-np.expm1(-products) / products + np.outer(uneven, uneven))


def node_weights(geometry: SurfaceGeometry, position: np.ndarray, wavenumber: float) -> NodeWeights:
    """`wavenumber` is the root mean square of those in the traces."""
    from scipy.linalg import solve

    axes, radius = geometry.axes, _RADII[position.size]
    centre = np.array([x.locate(at[None])[0] + x.pml_cells[0] for x, at in zip(axes, position, strict=True)])
    span = np.arange(-int(radius), int(radius) + 2)
    nodes = np.floor(centre).astype(int) + span[np.indices([span.size] * centre.size).reshape(centre.size, -1).T]
    nodes = nodes[np.linalg.norm(nodes - centre, axis=1) < radius]
    folded, signs = zip(*(_folded(axis, i) for axis, i in zip(axes, nodes.T, strict=True)), strict=True)
    places = np.column_stack([x[i + MARGIN] for x, i in zip(geometry.nodes, nodes.T, strict=True)])
    feet = geometry.feet(np.vstack([places, position / geometry.a]))
    phi, factors = nodal_profile(feet), spreading(feet.depths, feet.bends.sum(axis=1))
    # Nodes beyond a thin body are no guide to this side of it.
    is_used = (phi > 0.05 * feet.cells) & (feet.normals @ feet.normals[-1] > -0.5)
    is_used[:-1] &= np.all([(i >= 0) & (i < x.count) for x, i in zip(axes, folded, strict=True)], axis=0)
    is_used[-1] = True
    matrix = _covariances(
        wavenumber * (feet.points[is_used] - feet.points[-1]), wavenumber * feet.depths[is_used]
    )
    known = matrix[:-1, :-1]
    known[np.diag_indices_from(known)] *= 1 + _node_errors(feet, wavenumber)[is_used][:-1] ** 2
    weights = solve(known, matrix[:-1, -1], assume_a="sym", check_finite=False)
    weights *= feet.depths[-1] * factors[-1] / (phi * factors)[is_used][:-1]
    used = np.column_stack(folded)[is_used[:-1]]
    for axis, i, sign in zip(axes, used.T, signs, strict=True):
        weights *= sign[is_used[:-1]] * np.sqrt(axis.size(i - float(axis.pml_cells[0])))
    return NodeWeights(used, weights)


def _folded(axis: Axis, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The nodes whose values those past a wall or a periodic end have, and their signs."""
    signs = np.ones(nodes.size)
    if PERIODIC in axis.ends:
        return nodes % axis.cells, signs
    for wall, outward, parity in zip((0, axis.count - 1), (-1, 1), axis.parities, strict=True):
        if parity:
            beyond = outward * (nodes - wall)
            nodes = np.where(beyond > 0, 2 * wall - nodes, nodes)
            signs = -np.sign(beyond) * signs if parity < 0 else signs
    return nodes, signs
