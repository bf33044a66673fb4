"""Rooms and ducts, by the modes of their cross-section. Along the depth, each mode is exact.

The sum converges slowly, or not at all, for a receiver at a source's depth. A smooth taper past the
waves' own wavenumbers mends that: it changes the field only close to the source.
"""

import functools
import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev
from scipy import special

from .box import FREE, PERIODIC, Axis, Box
from .sheets import Elements, gathered
from .synthesis import Response
from .transfer import Column, Layers


class Rows(NamedTuple):
    """The points of each element that share a depth. They are summed before the layers are met."""

    points: np.ndarray  # [point, axis]
    weights: np.ndarray  # [row, point]
    depths: np.ndarray
    owners: np.ndarray  # each row's element

    @classmethod
    def of(cls, elements: Elements) -> "Rows":
        points, weights = gathered(elements)
        keys = np.column_stack([np.abs(weights).argmax(axis=0), points[:, -1]])
        rows, places = np.unique(keys, axis=0, return_inverse=True)
        is_in = places.ravel() == np.arange(len(rows))[:, None]
        return cls(points, is_in * weights.sum(axis=0), rows[:, 1], rows[:, 0].astype(int))


# The greatest wavenumber, and the sources' and the receivers' rows ↦ the rising wavenumbers,
# and the products of each mode's sums over two rows, as [source's row, receiver's row, mode].
Modes = Callable[[float, Rows, Rows], tuple[np.ndarray, np.ndarray]]

_TAPER = 10.0  # the taper's scale in k, times the distance from a source to a receiver
_NODES = chebyshev.chebpts1(20)
_TO_COEFFICIENTS = np.linalg.inv(chebyshev.chebvander(_NODES, _NODES.size - 1))
_TERMS_AT_ONCE = 2**12


def by_modes(
    layers: Layers, box: Box, sources: Elements, receivers: Elements, blur: float = 0.0
) -> Response:
    """The response in 2D or 3D, if every axis but the depth is closed."""

    def modes(greatest: float, at: Rows, to: Rows) -> tuple[np.ndarray, np.ndarray]:
        points = np.vstack([at.points, to.points])
        axes = [_axis_modes(axis, x, greatest) for axis, x in zip(box[:-1], points.T, strict=False)]
        k = functools.reduce(np.hypot.outer, [k for k, _ in axes])
        order = np.argsort(k, axis=None)[: np.count_nonzero(k <= greatest)]
        numbers, products = np.unravel_index(order, k.shape), 0
        for shapes in itertools.product(*(shapes for _, shapes in axes)):
            values = math.prod(shape[:, n] for shape, n in zip(shapes, numbers, strict=True))
            sent, heard = np.split(values, [len(at.points)])
            products += (at.weights @ sent)[:, None] * (to.weights @ heard)
        return k[numbers], products

    return sum_of_modes(modes, layers, box, sources, receivers, blur)


def sum_of_modes(
    modes: Modes, layers: Layers, box: Box, sources: Elements, receivers: Elements, blur: float
) -> Response:
    """Σ over the modes of their products, times the layers' Green's function at their k.

    What a receiver hears directly from within the distance `blur` may be wrong.
    """
    at, to = Rows.of(sources), Rows.of(receivers)
    column = Column(layers, box[-1].ends, at.depths, to.depths)
    gaps = np.abs(at.points[:, None] - to.points)
    around = [axis.length if PERIODIC in axis.ends else np.inf for axis in box]
    scale = _TAPER / max(np.linalg.norm(np.minimum(gaps, around - gaps), axis=-1).min(), blur)

    def response(s: np.ndarray) -> np.ndarray:
        slowest = np.max([np.abs(one.propagation(s)) for one in set(layers.materials)], axis=0)
        k, products = modes(slowest.max() + 10 * scale, at, to)
        products = products * special.erfc((k - slowest.max()) / scale - 5) / 2
        values = np.zeros((s.size, len(sources), len(receivers)), complex)
        bands = np.ceil(8 * slowest / slowest.max())
        for band in (np.flatnonzero(bands == number) for number in np.unique(bands)):
            nodes, weights = _condensed(k, products, 1.4 * slowest[band].max())
            weights = weights.astype(complex)
            for some in np.array_split(band, -(-band.size // max(_TERMS_AT_ONCE // nodes.size, 8))):
                green = column.green(s[some, None], nodes)
                for i, j in np.ndindex(weights.shape[:2]):
                    values[some, at.owners[i], to.owners[j]] += green[i][j] @ weights[i, j]
        return values

    return response


def _condensed(k: np.ndarray, weights: np.ndarray, smooth: float) -> tuple[np.ndarray, np.ndarray]:
    """The same sum with fewer terms: above `smooth`, a polynomial follows each octave of k."""
    first = np.searchsorted(k, smooth)
    nodes, parts = [k[:first]], [weights[..., :first]]
    while first < k.size:
        low = k[first]
        octave = slice(first, np.searchsorted(k, 2 * low, "right"))
        if k[octave].size <= _NODES.size:
            nodes.append(k[octave])
            parts.append(weights[..., octave])
        else:
            polynomials = chebyshev.chebvander(2 * k[octave] / low - 3, _NODES.size - 1)
            nodes.append(low * (_NODES + 3) / 2)
            parts.append(weights[..., octave] @ polynomials @ _TO_COEFFICIENTS)
        first = octave.stop
    return np.concatenate(nodes), np.concatenate(parts, axis=-1)


def _axis_modes(axis: Axis, x: np.ndarray, greatest: float) -> tuple[np.ndarray, list[np.ndarray]]:
    """The wavenumbers, and for each kind of mode its normalized values as [point, wavenumber]."""
    if not axis.is_closed:
        raise ValueError("An open axis has no modes. Use images, or a wavenumber sum.")
    step = np.pi / axis.length
    if PERIODIC in axis.ends:
        k, shapes = np.arange(0, greatest, 2 * step), [np.cos, np.sin]
    else:
        k = np.arange(axis.ends.count(FREE) * step / 2, greatest, step)
        shapes = [np.sin if axis.ends[0] == FREE else np.cos]
    norms = np.sqrt(np.where(k == 0, 1, 2) / axis.length)
    return k, [norms * shape(np.outer(x - axis.low, k)) for shape in shapes]
