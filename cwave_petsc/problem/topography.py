"""Topography: the depth of a free surface, as a function of the horizontal coordinates."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..errors import InputError
from . import checks, fields
from .fields import Field
from .mesh import Mesh

_SLOPE_STEP = 1e-5  # of the box's length, over which the slope at its edge is taken


def checked_topography(given: object, mesh: Mesh) -> Field:
    """A number, an array over the horizontal nodes, or a function of their coordinates."""
    if given is None:
        return None
    if callable(given):
        fields.check_arguments("topography", given, list(checks.AXES[: mesh.dim - 1]))
        return given
    depths = fields.real_array("topography", given).astype(float)
    if depths.shape not in ((), mesh.shape[:-1]):
        raise InputError(
            f"topography has the shape {depths.shape}, but the mesh has {mesh.shape[:-1]} nodes "
            "across. Give the surface's depth over each of them, or a function."
        )
    if not np.isfinite(depths).all():
        raise InputError("topography must be finite. Fill its gaps first.")
    return depths if depths.shape else float(depths)


class SplineSurface:
    """The cubic spline through depths on a tensor grid, with not-a-knot ends. Past the grid it
    is level."""

    def __init__(self, nodes: Sequence[np.ndarray], depths: np.ndarray) -> None:
        from scipy.interpolate import RectBivariateSpline, make_interp_spline

        self._nodes, degrees = nodes, [min(x.size - 1, 3) for x in nodes]
        self._spline: Callable[..., np.ndarray]
        if len(nodes) == 1:
            self._spline = make_interp_spline(nodes[0], depths, degrees[0])
        else:
            self._spline = RectBivariateSpline(*nodes, depths, kx=degrees[0], ky=degrees[1]).ev

    def __call__(self, *across: np.ndarray) -> np.ndarray:
        inside = (np.clip(x, own[0], own[-1]) for x, own in zip(across, self._nodes, strict=True))
        return self._spline(*np.broadcast_arrays(*inside))


class Topography:
    """The surface's depth anywhere. Past the box, as in a PML, it goes on along its tangent."""

    def __init__(self, given: Any, mesh: Mesh) -> None:
        self._ends = [x[[0, -1]] for x in mesh.nodes[:-1]]
        is_array = isinstance(given, np.ndarray)
        self._given = SplineSurface(mesh.nodes[:-1], given) if is_array else given

    def _inside(self, across: Sequence[np.ndarray]) -> np.ndarray:
        shape = np.broadcast_shapes(*(x.shape for x in across))
        found = self._given(*across) if callable(self._given) else self._given
        depths = fields.real_array("topography", found).astype(float)
        if depths.shape != shape and depths.size != 1 and depths.ndim != len(shape):
            raise InputError(
                f"topography returned the shape {depths.shape} for coordinates of the shape "
                f"{shape}. Write it with NumPy operations that broadcast its arguments."
            )
        depths = np.broadcast_to(depths, shape)
        if not np.isfinite(depths).all():
            at = np.unravel_index(np.argmin(np.isfinite(depths)), shape)
            place = checks.format_point(np.broadcast_to(x, shape)[at] for x in across)
            raise InputError(f"topography is {depths[at]:g} at {place}. It must be finite.")
        return depths

    def __call__(self, *across: np.ndarray) -> np.ndarray:
        inside = [np.clip(x, *ends) for x, ends in zip(across, self._ends, strict=True)]
        depths = at_edge = self._inside(inside)
        for k, (x, ends) in enumerate(zip(across, self._ends, strict=True)):
            if (beyond := x - inside[k]).any():
                step = _SLOPE_STEP * np.ptp(ends)
                back = [*inside[:k], inside[k] - step * np.sign(beyond), *inside[k + 1 :]]
                depths = depths + (at_edge - self._inside(back)) * np.abs(beyond) / step
        return depths
