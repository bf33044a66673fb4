"""Data on the mesh: a number, an array of nodal values, or a function of the coordinates."""

import inspect
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..errors import InputError, warn
from . import checks
from .axis_names import axis_letter, order_by_names
from .boxes import Box
from .mesh import Mesh

Field = float | np.ndarray | Callable[..., Any] | None
MEDIUM_NAMES = ("speed", "rho", "density", "quality", "attenuation", "mask")
# Between these, ρ = 1/speed² and the squares of it in a norm stay well inside float64.
_MEDIUM_RANGE = {"speed": (1e-30, 1e30), "rho": (1e-60, 1e60), "density": (1e-30, 1e30)}
_MEDIUM_RANGE |= {"quality": (1, 1e30), "attenuation": (0, 1e30), "mask": (0, 1)}


def checked(name: str, field: Any, mesh: Mesh, *, timed: bool = False) -> Field:
    """The field in one of its three forms. Files and functions are checked as they are sampled."""
    if field is None:
        return None
    if callable(field):
        check_arguments(name, field, [*checks.AXES[: mesh.dim], *("t" if timed else "")])
        return field
    field = _by_axis_names(name, field, mesh) if hasattr(field, "dims") else field
    values = field if isinstance(field, np.memmap) else _real_array(name, field)
    if values.shape not in ((), mesh.shape):
        hint = "Transpose it." if values.shape == mesh.shape[::-1] else "Give one value a node."
        raise InputError(
            f"{name} has the shape {values.shape}, but the mesh has {mesh.shape} nodes, boundary "
            f"included, indexed [{', '.join('i' + x for x in checks.AXES[: mesh.dim])}]. {hint}"
        )
    if not isinstance(values, np.memmap):
        sample(name, values, mesh, tuple(slice(0, n) for n in mesh.shape))
    return values if values.shape else float(values)


def _by_axis_names(name: str, array: Any, mesh: Mesh) -> Any:
    """An xarray's values in the mesh's order and directions."""
    if not hasattr(array, "transpose") or hasattr(array, "data_vars"):
        raise InputError(
            f"{name} must be one array, not a {type(array).__name__}. Pick it by name."
        )
    array = array.squeeze() if array.ndim > mesh.dim else array
    if array.ndim != mesh.dim:
        return array
    order = order_by_names(array.dims) or list(range(mesh.dim))
    array = array.transpose(*(array.dims[k] for k in np.argsort(order)))
    for dim, nodes in zip(array.dims, mesh.nodes, strict=True):
        if (
            dim not in array.coords
            or array[dim].dtype.kind not in "iuf"
            or array[dim].size != nodes.size
        ):
            continue
        own, slack = array[dim].values.astype(float), 1e-3 * np.diff(nodes).min()
        own = -own if axis_letter(dim) == "up" or array[dim].attrs.get("positive") == "up" else own
        if np.allclose(own[::-1], nodes, 1e-7, slack):
            array = array.isel({dim: slice(None, None, -1)})
        elif not np.allclose(own, nodes, 1e-7, slack):
            warn(
                f"The {dim} of {name} runs from {own[0]:.12g} to {own[-1]:.12g}, and the mesh from "
                f"{nodes[0]:.12g} to {nodes[-1]:.12g}. We take its values node by node; to follow "
                "its coordinates, pass it through read_model."
            )
    return array


def check_arguments(name: str, function: Callable[..., Any], arguments: list[str]) -> None:
    try:
        inspect.signature(function).bind(*arguments)
    except ValueError:  # a compiled function that shows no signature
        pass
    except TypeError:
        raise InputError(f"{name} must be a function of ({', '.join(arguments)}).") from None


def sample(name: str, field: Any, mesh: Mesh, box: Box, time: float | None = None) -> np.ndarray:
    """The checked values at the nodes of a box, as a read-only array [ix, iy, iz]."""
    coordinates = [x[part] for x, part in zip(mesh.nodes, box, strict=True)]
    if callable(field):
        field = field(*np.ix_(*coordinates), *([] if time is None else [time]))
    if np.shape(field) == mesh.shape:
        field = field[box] if isinstance(field, np.ndarray) else np.asarray(field)[box]
    return _checked_values(name, field, coordinates, time, [part.start for part in box])


def evaluate(name: str, function: Any, coordinates: Sequence[np.ndarray]) -> np.ndarray:
    """The checked values of a function on the product of any coordinates."""
    return _checked_values(name, function(*np.ix_(*coordinates)), coordinates, None, None)


def _checked_values(
    name: str, field: Any, coordinates: Sequence[np.ndarray], time: float | None,
    corner: Sequence[int] | None,
) -> np.ndarray:  # fmt: skip
    values, shape = _real_array(name, field), tuple(x.size for x in coordinates)
    fits = values.ndim in (0, len(shape)) or values.size == 1
    if not fits or any(n not in (1, m) for n, m in zip(values.shape, shape, strict=False)):
        raise InputError(
            f"{name} returned the shape {values.shape} for coordinates of the shape {shape}. "
            "Write it with NumPy operations that broadcast its arguments."
        )
    least, most = _MEDIUM_RANGE.get(name, (-np.finfo(float).max, np.finfo(float).max))
    nodal = np.broadcast_to(values, shape)
    if not (float(values.min()) >= least and float(values.max()) <= most):
        nodal = nodal.astype(float)
        index = np.unravel_index(np.argmin((nodal >= least) & (nodal <= most)), shape)
        node = f"node {np.add(index, corner).tolist()}, " if corner else ""
        position = checks.format_point(x[i] for x, i in zip(coordinates, index, strict=True))
        when = "" if time is None else f" at t = {time:g}"
        bounds = "positive, " * bool(least > 0) + f"from {least:g} to {most:g},"
        rule = bounds if name in MEDIUM_NAMES else "finite"
        raise InputError(
            f"{name} is {nodal[index]:g} at {node}position {position}{when}. "
            f"It must be {rule} at every node."
        )
    return nodal


def _real_array(name: str, values: Any) -> np.ndarray:
    if np.ma.is_masked(values):
        raise InputError(f"{name} has masked values. Fill them first.")
    try:
        array = np.asarray(values)
    except ValueError:
        raise InputError(f"{name} has rows of different lengths. Give a full array.") from None
    if array.dtype.kind not in "biuf":
        found = type(values).__name__ if array.dtype.kind == "O" else array.dtype.name
        raise InputError(f"{name} must give real numbers, not {found}.")
    return array
