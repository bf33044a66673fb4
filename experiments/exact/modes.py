"""Rooms and ducts, by the modes of their cross-section. Along the depth, each mode is exact.

The sum converges slowly, or not at all, for a receiver at a source's depth. A smooth taper past the
waves' own wavenumbers mends that: it changes the field only close to the source.
"""

import functools
from collections.abc import Callable

import numpy as np
from numpy.polynomial import chebyshev
from scipy import special

from .box import FREE, PERIODIC, Axis, Box
from .synthesis import Response
from .transfer import Column, Layers

# The greatest wavenumber ↦ the rising wavenumbers, and the products of each mode's values at a
# source and at a receiver, as [source, receiver, mode].
Modes = Callable[[float], tuple[np.ndarray, np.ndarray]]

_TAPER = 10.0  # the taper's scale in k, times the distance from a source to a receiver
_NODES = chebyshev.chebpts1(20)
_TO_COEFFICIENTS = np.linalg.inv(chebyshev.chebvander(_NODES, _NODES.size - 1))
_TERMS_AT_ONCE = 2**12


def by_modes(layers: Layers, box: Box, sources: np.ndarray, receivers: np.ndarray) -> Response:
    """The response in 2D or 3D, if every axis but the depth is closed. Points are [point, axis]."""

    def modes(greatest: float) -> tuple[np.ndarray, np.ndarray]:
        rows = [
            _axis_modes(axis, sources[:, n], receivers[:, n], greatest)
            for n, axis in enumerate(box[:-1])
        ]
        k = functools.reduce(np.hypot.outer, [k for k, _ in rows])
        order = np.argsort(k, axis=None)[: np.count_nonzero(k <= greatest)]
        numbers = np.unravel_index(order, k.shape)
        factors = [products[..., n] for (_, products), n in zip(rows, numbers, strict=True)]
        return k[numbers], functools.reduce(np.multiply, factors)

    return sum_of_modes(modes, layers, box, sources, receivers)


def sum_of_modes(
    modes: Modes, layers: Layers, box: Box, sources: np.ndarray, receivers: np.ndarray
) -> Response:
    """Σ over the modes of their products, times the layers' Green's function at their k."""
    column = Column(layers, box[-1].ends, sources[:, -1], receivers[:, -1])
    gaps = np.abs(sources[:, None] - receivers)
    around = [axis.length if PERIODIC in axis.ends else np.inf for axis in box]
    scale = _TAPER / np.linalg.norm(np.minimum(gaps, around - gaps), axis=-1).min()

    def response(s: np.ndarray) -> np.ndarray:
        slowest = np.max([np.abs(one.propagation(s)) for one in set(layers.materials)], axis=0)
        k, products = modes(slowest.max() + 10 * scale)
        products = products * special.erfc((k - slowest.max()) / scale - 5) / 2
        values = np.empty((s.size, len(sources), len(receivers)), complex)
        bands = np.ceil(8 * slowest / slowest.max())
        for band in (np.flatnonzero(bands == number) for number in np.unique(bands)):
            nodes, weights = _condensed(k, products, 1.4 * slowest[band].max())
            for some in np.array_split(band, -(-band.size // max(_TERMS_AT_ONCE // nodes.size, 8))):
                green = column.green(s[some, None], nodes)
                for i, j in np.ndindex(values.shape[1:]):
                    values[some, i, j] = np.einsum("fk,k->f", green[i][j], weights[i, j])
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


def _axis_modes(
    axis: Axis, sources: np.ndarray, receivers: np.ndarray, greatest: float
) -> tuple[np.ndarray, np.ndarray]:
    if not axis.is_closed:
        raise ValueError("An open axis has no modes. Use images, or a wavenumber sum.")
    if PERIODIC in axis.ends:
        k = np.arange(0, greatest, 2 * np.pi / axis.length)
        products = np.cos(np.subtract.outer(sources, receivers)[..., None] * k)
    else:
        step = np.pi / axis.length
        k = np.arange(axis.ends.count(FREE) * step / 2, greatest, step)
        shape = np.sin if axis.ends[0] == FREE else np.cos
        at, to = (shape(np.outer(x - axis.low, k)) for x in (sources, receivers))
        products = at[:, None] * to
    return k, products * np.where(k == 0, 1, 2) / axis.length
