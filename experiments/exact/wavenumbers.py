"""Flat layers in 2D and 3D, by sums over discrete horizontal wavenumbers.

The sums are exact for a medium that repeats, or ends in a wall, too far away to be heard in time.
"""

import functools

import numpy as np
from scipy import sparse, special

from .box import FREE, OPEN, PERIODIC, Axis, Box
from .modes import Rows, by_modes, sum_of_modes
from .sheets import Elements, distinct
from .synthesis import Response
from .transfer import Layers


def by_wavenumbers(
    layers: Layers,
    box: Box,
    sources: Elements,
    receivers: Elements,
    duration: float,
    blur: float = 0.0,
) -> Response:
    """The response within the `duration`, between any sides. `sum_of_modes` explains the `blur`."""
    reach = duration * max(material.front_speed for material in layers.materials)
    if len(box) == 2 or any(axis.ends != (OPEN, OPEN) for axis in box[:-1]):
        closed = (*(_closed(axis, reach) for axis in box[:-1]), box[-1])
        return by_modes(layers, closed, sources, receivers, blur)

    def modes(greatest: float, at: Rows, to: Rows) -> tuple[np.ndarray, np.ndarray]:
        offsets, weights = _offsets(at, to)
        radius = offsets.max() + reach / 2  # of a free cylinder around each source
        zeros = special.jn_zeros(0, int(greatest * radius / np.pi) + 1)
        areas = np.pi * (radius * special.j1(zeros)) ** 2
        products = weights @ special.j0(np.outer(offsets, zeros / radius)) / areas
        return zeros / radius, products.reshape(at.depths.size, to.depths.size, -1)

    return sum_of_modes(modes, layers, box, sources, receivers, blur)


def by_contour(
    layers: Layers, box: Box, sources: Elements, receivers: Elements, omega: float
) -> Response:
    """The response at the one real frequency `omega`, if all flanks are open.

    No wall is far enough for that. So the sum is an integral, on a path above the poles.
    """
    if any(axis.ends != (OPEN, OPEN) for axis in box[:-1]):
        raise ValueError("A steady state needs flanks that are all open, or all closed.")
    last = 1.3 * max(abs(material.propagation(1j * omega)) for material in layers.materials)
    lift = min(2 / np.linalg.norm([axis.length for axis in box]), last / 20)
    roots, shares = np.polynomial.legendre.leggauss(8)

    def modes(greatest: float, at: Rows, to: Rows) -> tuple[np.ndarray, np.ndarray]:
        offsets, weights = _offsets(at, to)
        rise = (1 + 1j) * lift * np.array([0, 1 / 64, 1 / 16, 1 / 4])
        above = np.append(rise, np.arange(lift, last - lift / 2, lift) + 1j * lift)
        nodes, products = [], []
        for path in (np.append(above, last), np.arange(last, greatest + 3 * lift, 3 * lift)):
            halves = np.diff(path)[:, None] / 2
            k, steps = (path[:-1, None] + halves * (1 + roots)).ravel(), (halves * shares).ravel()
            phases = np.outer(offsets, k)
            j0 = special.j0 if np.isrealobj(k) else functools.partial(special.jv, 0)  # for speed
            waves = np.cos(phases) if len(box) == 2 else j0(phases) * k / 2
            nodes.append(k)
            products.append(weights @ waves * steps / np.pi)
        return np.hstack(nodes), np.hstack(products).reshape(at.depths.size, to.depths.size, -1)

    return sum_of_modes(modes, layers, box, sources, receivers, 0.0)


def _offsets(at: Rows, to: Rows) -> tuple[np.ndarray, sparse.csr_matrix]:
    """The horizontal distances between points, and their weights as [pair of rows, distance]."""
    offsets, places = distinct(np.linalg.norm(at.points[:, None, :-1] - to.points[:, :-1], axis=-1))
    pairs = sparse.kron(sparse.coo_matrix(at.weights), sparse.coo_matrix(to.weights), "coo")
    return offsets, sparse.csr_matrix((pairs.data, (pairs.row, places[pairs.col])))


def _closed(axis: Axis, reach: float) -> Axis:
    if axis.ends == (OPEN, OPEN):
        return Axis(axis.low, axis.high + reach, (PERIODIC, PERIODIC))
    if axis.ends[0] == OPEN:
        return Axis(axis.low - reach / 2, axis.high, (FREE, axis.ends[1]))
    if axis.ends[1] == OPEN:
        return Axis(axis.low, axis.high + reach / 2, (axis.ends[0], FREE))
    return axis
