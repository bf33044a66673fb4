"""Interpolation weights for sources and receivers between the nodes, and resampling of arrays.

The default is a sinc of 8 nodes under a binomial window, which is Lagrange interpolation of degree
7. Its error falls faster with the spacing than the scheme's, whereas that of a Kaiser window stays
near 1e-3. Orders 6 and 8 take more nodes. Fitted stencils are meant for one coarse spacing, at
which a Kaiser window does better.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from ..jit.native import Block, In, Indices, Kernel, ReadBlock
from ..jit.tracing import span, vector_span, when
from .boxes import Box
from .sides import BOTH_FIXED, PERIODIC, Ends, fold

if TYPE_CHECKING:
    from scipy.sparse import sparray


@dataclass(frozen=True)
class SincWindow:
    """The width and the taper of the windowed sinc that interpolates between the nodes."""

    radius: int = 4  # nodes on each side of the point
    is_always_mirrored: bool = False  # for wide stencils, which read the mirror image themselves
    kaiser_beta: float | None = None  # None for the binomial window


USUAL_WINDOW = SincWindow()


def point_weights(
    nodes: np.ndarray,
    x: ArrayLike,
    *,
    mirrored: bool,
    as_delta: bool,
    shape: SincWindow = USUAL_WINDOW,
    ends: Ends = BOTH_FIXED,
    as_slope: bool = False,
) -> tuple[np.ndarray, np.ndarray]:
    """Node numbers and weights along one axis, each with the shape [*x.shape, node].

    They interpolate the field at x or, with `as_delta`, discretize δ(· − x). Near an end, a
    `mirrored` window reads the field's mirror image, which suits a wall without data. Otherwise the
    window is shifted into the domain, which suits any data. `as_slope` differentiates them by x.
    """
    last, x = nodes.size - 1, np.asarray(x, dtype=float)[..., None]
    cell = np.clip(np.searchsorted(nodes, x) - 1, 0, last - 1)
    if mirrored or shape.is_always_mirrored or PERIODIC in ends:
        radius = (
            shape.radius
            if shape.is_always_mirrored or ends != BOTH_FIXED
            else min(shape.radius, last)
        )
        window = cell + np.arange(1 - radius, radius + 1)
    else:
        width = min(2 * shape.radius, nodes.size)
        window = np.arange(width) + np.clip(cell - shape.radius + 1, 0, nodes.size - width)
    # Coordinates and volumes are computed once for each node, however many points there are.
    first = window.min(initial=0)
    span = np.arange(first, window.max(initial=0) + 1)
    distances, step = (
        x - _extended_coordinates(nodes, span)[window - first],
        nodes[cell + 1] - nodes[cell],
    )
    cells, beta = distances / step, shape.kaiser_beta
    if as_slope:
        weights = (_lagrange_slopes(cells) if beta is None else fitted_slopes(cells, beta)) / step
    else:
        weights = _lagrange_weights(cells) if beta is None else kaiser_sinc(cells, beta)
        is_on_node = np.abs(distances) <= 1e-9 * step
        weights = np.where(is_on_node.any(axis=-1, keepdims=True), is_on_node, weights)
    if as_delta:
        weights /= _node_volumes(nodes, span)[window - first]
    numbers, signs = fold(span, last, ends)
    return numbers[window - first], signs[window - first] * weights


def _lagrange_weights(distances: np.ndarray) -> np.ndarray:
    """Lagrange's weights, from the signed distances to a point's nodes along the last axis."""
    distances = np.ascontiguousarray(np.moveaxis(distances, -1, 0))
    weights = np.ones_like(distances)
    for j, k in itertools.permutations(range(len(distances)), 2):
        weights[j] *= distances[k] / (distances[k] - distances[j])
    return np.moveaxis(weights, 0, -1)


def _lagrange_slopes(distances: np.ndarray) -> np.ndarray:
    """The derivatives of Lagrange's weights, by a complex step, which is exact to round-off."""
    return _lagrange_weights(distances + 1e-20j).imag * 1e20


@functools.cache
def _slope_fit(width: int, beta: float) -> tuple[np.ndarray, np.ndarray]:
    """Wavenumbers θ, and the matrix that takes the slopes of those waves to a window's weights."""
    thetas, nodes = np.pi * (np.arange(96) + 0.5) / 96, np.arange(width) - width // 2 + 1
    errors = [
        np.abs(np.exp(1j * np.outer(thetas, nodes - x)) @ kaiser_sinc(x - nodes, beta) - 1)
        for x in (0.25, 0.5)
    ]
    trust = 1 / thetas / np.maximum.accumulate(np.max(errors, axis=0) + 1e-9)
    trust, waves = np.tile(trust, 2), np.exp(1j * np.outer(thetas, nodes))
    return thetas, (np.linalg.pinv(np.vstack([waves.real, waves.imag]) * trust[:, None]) * trust).T


def fitted_slopes(distances: np.ndarray, beta: float) -> np.ndarray:
    """The weights of a derivative, for windows as `kaiser_sinc` takes them.

    That sinc's own derivative would magnify its ripple for long waves. These are the least-squares
    fit whose relative error at each wavenumber is like the sinc's.
    """
    thetas, fit = _slope_fit(width := distances.shape[-1], beta)
    slopes = 1j * thetas * np.exp(1j * thetas * distances[..., [width // 2 - 1]])
    return np.concatenate([slopes.real, slopes.imag], axis=-1) @ fit


def kaiser_sinc(distances: np.ndarray, beta: float) -> np.ndarray:
    """sinc(d)·I₀(β√(1 − d²/radius²))/I₀(β), for windows of distances d along the last axis."""
    from scipy.special import i0

    inside = np.maximum(1 - (2 * distances / distances.shape[-1]) ** 2, 0.0)
    return np.sinc(distances) * i0(beta * np.sqrt(inside)) / i0(beta)


def _extended_coordinates(nodes: np.ndarray, window: np.ndarray) -> np.ndarray:
    """The coordinates of nodes that may lie past the ends, in which the mesh is mirrored."""
    last = nodes.size - 1
    periods, within = np.divmod(window, 2 * last)
    inside = nodes[last - np.abs(last - within)]
    unfolded = np.where(within > last, 2 * nodes[-1] - inside, inside)
    return unfolded + periods * 2 * (nodes[-1] - nodes[0])


def _node_volumes(nodes: np.ndarray, window: np.ndarray) -> np.ndarray:
    """Σ_i h_*i·s_kN[i, j]: the quadrature that the scheme conserves, h on a uniform mesh."""
    far_left, left, right, far_right = (
        _extended_coordinates(nodes, window + k + 1) - _extended_coordinates(nodes, window + k)
        for k in (-2, -1, 0, 1)
    )
    own = (left + right) / 2 * (10 + 2 * (right - left) ** 2 / (left * right))
    from_left = far_left + left - far_left**2 / left
    from_right = far_right + right - far_right**2 / right
    return (own + from_left + from_right) / 12


@Kernel
def between_rows(values: ReadBlock, below: Indices, above: Indices, shares: In, out: Block) -> None:
    """Linear interpolation along the middle axis, which keeps a constant to the last digit."""
    length = values.shape[2]
    for n in span(0, values.shape[0]):
        for row in span(0, shares.size):
            low, high, share = values[n, below[row]], values[n, above[row]], shares[row]
            with when(length == 1):
                out[n, row, 0] = low[0] + (share * (high[0] - low[0])).rounded()
            with when(length > 1):
                for i, count in vector_span(0, length, values.width):
                    change = share * (high.get(i, count) - low.get(i, count))
                    out[n, row].put(i, low.get(i, count) + change.rounded(), count)


def interpolate_linearly(
    read: Callable[[Box], np.ndarray], places: Sequence[np.ndarray]
) -> np.ndarray:
    """Interpolate on the tensor grid of fractional node numbers, reading only the box around it."""
    box = tuple(slice(math.floor(p.min()), math.ceil(p.max()) + 1) for p in places)
    values = np.asarray(read(box), dtype=float)
    # The axes that shrink come first, to keep the arrays small. Of the others the last comes first,
    # as it is the slowest to gather along.
    growth = [min(p.size / n, 1) for p, n in zip(places, values.shape, strict=True)]
    for axis in sorted(range(values.ndim), key=lambda k: (growth[k], -k)):
        place = places[axis] - box[axis].start
        if not np.array_equal(place, np.arange(values.shape[axis])):
            before, after = values.shape[:axis], values.shape[axis + 1 :]
            lines = np.ascontiguousarray(values).reshape(math.prod(before), values.shape[axis], -1)
            values = np.empty((*before, place.size, *after))
            ends = np.floor(place).astype(int), np.ceil(place).astype(int)
            between_rows(lines, *ends, place % 1, values.reshape(len(lines), place.size, -1))
    return values


def along_axis(matrix: "np.ndarray | sparray", values: np.ndarray, axis: int) -> np.ndarray:
    """A dense or sparse matrix applied along one axis of an array."""
    lines = np.moveaxis(values, axis, 0)
    flat = lines.reshape(len(lines), -1)
    result = product(matrix, flat) if isinstance(matrix, np.ndarray) else matrix @ flat
    return np.moveaxis(result.reshape(-1, *lines.shape[1:]), 0, axis)


def interpolate_smoothly(
    values: np.ndarray, nodes: Sequence[np.ndarray], coordinates: Sequence[np.ndarray]
) -> np.ndarray:
    """Interpolate nodal values onto the tensor grid of `coordinates`, with degree 7."""
    for axis, (given, wanted) in enumerate(zip(nodes, coordinates, strict=True)):
        if not np.array_equal(given, wanted):
            numbers, weights = point_weights(given, wanted, mirrored=False, as_delta=False)
            lines = np.moveaxis(values, axis, -1)
            terms = (
                lines[..., columns] * shares
                for columns, shares in zip(numbers.T, weights.T, strict=True)
            )
            values = np.moveaxis(functools.reduce(np.add, terms), -1, axis)
    return values


def product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """left @ right in C order, by SciPy's BLAS. NumPy may be linked to the reference BLAS, as on
    Debian, which is ten times slower."""
    from scipy.linalg.blas import get_blas_funcs

    first, transposes_first = _transposed(right)
    second, transposes_second = _transposed(left)
    multiply = get_blas_funcs("gemm", (left, right))
    return multiply(1.0, first, second, trans_a=transposes_first, trans_b=transposes_second).T


def _transposed(matrix: np.ndarray) -> tuple[np.ndarray, bool]:
    """A view with contiguous columns, and whether BLAS must transpose it to get matrix.T."""
    is_row_major = matrix.strides[0] >= matrix.strides[1]
    return (matrix.T, False) if is_row_major else (matrix, True)
