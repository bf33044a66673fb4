"""A task's medium on a peer's mesh: sampled at the nodes, or anti-aliased by a low-pass filter."""

import functools
import math

import numpy as np
from scipy.integrate import cumulative_trapezoid

from .tasks import Task

MARGIN = 16  # cells past an open side, beyond which the filtered medium no longer changes
_ROLL_OFF = 0.25


def node_counts(task: Task, spacing: float) -> list[int]:
    return [math.ceil(extent / spacing - 1e-9) + 1 for extent in task.extents]


def _interpolated(values: np.ndarray, axis: int, positions: np.ndarray) -> np.ndarray:
    """Linear along one axis, at positions counted in nodes, and constant past the ends."""
    last = values.shape[axis] - 1
    positions = np.clip(positions, 0, last)
    left = np.minimum(positions.astype(int), last - 1)
    share = (positions - left).reshape(-1, *[1] * (values.ndim - axis - 1))
    return values.take(left, axis) * (1 - share) + values.take(left + 1, axis) * share


def sampled_speeds(task: Task, spacing: float) -> np.ndarray:
    speeds = task.speeds
    for axis, count in enumerate(node_counts(task, spacing)):
        speeds = _interpolated(speeds, axis, np.arange(count) * spacing / task.spacing)
    return speeds


def _kernel(cells: np.ndarray) -> np.ndarray:
    """Its gain falls as cos² from 0.75 to 1.25 of the Nyquist wavenumber."""
    shift = _ROLL_OFF * cells
    return np.sinc(cells) * np.pi / 4 * (np.sinc(shift + 0.5) + np.sinc(shift - 0.5))


def _axis_filter(
    model_cells: int, ratio: float, nodes: np.ndarray, is_depth: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Quadrature points, in the model's cells, and the matrix from them to the mesh's nodes.

    A Gauss rule in each cell of the model never straddles a kink. `ratio` is the model's spacing
    over the mesh's.
    """
    roots, weights = np.polynomial.legendre.leggauss(2 + math.ceil(2 * ratio))
    inner = (np.arange(model_cells)[:, None] + (roots + 1) / 2).ravel()
    weights = np.tile(weights * ratio / 2, model_cells)
    end = model_cells * ratio
    distances = np.linspace(-200, 200, 80001)
    integral = cumulative_trapezoid(_kernel(distances), distances, initial=0)

    def matrix(at: np.ndarray) -> np.ndarray:
        # The two end points stand for the whole of the medium's continuation.
        before = np.interp(-at, distances, integral) * (not is_depth)
        after = np.interp(at - end, distances, integral)
        return np.column_stack([before, _kernel(at[:, None] - inner * ratio) * weights, after])

    rows = matrix(nodes) + matrix(-nodes) if is_depth else matrix(nodes)  # even about the top
    return np.r_[0, inner, model_cells], rows / rows.sum(1, keepdims=True)


@functools.lru_cache(maxsize=4)
def filtered_speeds(task: Task, spacing: float) -> np.ndarray:
    """The speeds of the low-passed 1/c², with MARGIN more nodes past each open side."""
    filters = []
    for axis, count in enumerate(node_counts(task, spacing)):
        is_depth = axis == task.dim - 1
        nodes = np.arange(0 if is_depth else -MARGIN, count + MARGIN)
        cells = task.speeds.shape[axis] - 1
        filters.append(_axis_filter(cells, task.spacing / spacing, nodes, is_depth))

    (x_points, x_matrix), *others = filters
    slabs = []
    for points in np.array_split(x_points, 64):  # all the samples at once would fill the memory
        slab = _interpolated(task.speeds, 0, points)
        for axis, (positions, _) in enumerate(others, 1):
            slab = _interpolated(slab, axis, positions)
        slab = 1 / (slab * slab)
        for _, matrix in others:
            slab = np.tensordot(slab, matrix, (1, 1))
        slabs.append(slab)
    return np.tensordot(x_matrix, np.concatenate(slabs), 1) ** -0.5
