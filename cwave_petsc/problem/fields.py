"""A problem's fields: their table, their checks and their values at the nodes.

A field is a number, an array of nodal values, or a function of the coordinates.
"""

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, NoReturn, Protocol, cast, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError, warn
from ..units import LENGTH, METRES, SPEED, Units, find_unit, power_in
from . import checks
from .axis_names import as_text, attribute, axis_letter, cf_name, order_by_names, unit_of_axis
from .boxes import Box, whole
from .mesh import Mesh

Field = float | np.ndarray | Callable[..., Any] | None
MATERIAL, MASK, DATA = "material", "mask", "data"
_LARGEST = float(np.finfo(float).max)


class FieldKind(NamedTuple):
    """A row of `FIELDS`. The materials and the mask make up the medium; the data start waves."""

    role: str
    bounds: tuple[float, float] = (-_LARGEST, _LARGEST)
    is_timed: bool = False  # whether a function takes t after the coordinates


# The fields of a `Problem`. Stored digests depend on their order, so keep it.
# Within the bounds, ρ = 1/speed² and the squares of it in a norm stay well inside float64.
FIELDS = {
    "speed": FieldKind(MATERIAL, (1e-30, 1e30)),
    "rho": FieldKind(MATERIAL, (1e-60, 1e60)),
    "density": FieldKind(MATERIAL, (1e-30, 1e30)),
    "quality": FieldKind(MATERIAL, (1, 1e30)),
    "attenuation": FieldKind(MATERIAL, (0, 1e30)),
    "mask": FieldKind(MASK, (0, 1)),
    "u0": FieldKind(DATA),
    "u1": FieldKind(DATA),
    "f": FieldKind(DATA, is_timed=True),
    "g": FieldKind(DATA, is_timed=True),
    "nonlinearity": FieldKind(MATERIAL, (-2, 1e30)),
}
COUPLED_NAMES = ("speed", "rho", "f", "g")  # which may be Vecs
MEDIUM_NAMES = tuple(name for name, kind in FIELDS.items() if kind.role != DATA)
MATERIAL_NAMES = tuple(name for name, kind in FIELDS.items() if kind.role == MATERIAL)
DATA_NAMES = tuple(name for name, kind in FIELDS.items() if kind.role == DATA)
OPTIONAL_MATERIALS = tuple(name for name in MATERIAL_NAMES if name not in ("speed", "rho"))


@runtime_checkable
class XArray(Protocol):
    """An xarray DataArray or Dataset. We do not import xarray, which is slow to start."""

    @property
    def dims(self) -> object: ...


@dataclass(frozen=True)
class Unstored:
    """Stands in a loaded result's problem for what its file does not hold, such as a function."""

    name: str
    description = "not stored"

    def __call__(self, *arguments: object) -> NoReturn:
        raise InputError(
            f"The {self.name} of this problem was not stored with its result. Give it anew, as "
            "with problem.replace(…)."
        )

    def __repr__(self) -> str:
        return f"its {self.name} is {self.description}"


class SampledFunction(np.ndarray):
    """In a loaded result's problem, the values at the nodes of what was a function."""

    def __array_wrap__(self, array: Any, *_: Any, **__: Any) -> Any:
        return array.view(np.ndarray)[()]


def is_vec(field: object) -> bool:
    """True for a PETSc Vec. This folder does not import PETSc."""
    return hasattr(field, "getOwnershipRange") and hasattr(field, "getArray")


def checked(name: str, field: object, mesh: Mesh, *, timed: bool = False) -> Field:
    """The field as a float, an array or a function. Memory maps and functions are checked later."""
    if field is None or (is_vec(field) and name in COUPLED_NAMES):
        return cast(Field, field)
    if callable(field):
        check_arguments(name, field, [*checks.AXES[: mesh.dim], *("t" if timed else "")])
        return field
    field = _from_xarray(name, field, mesh) if isinstance(field, XArray) else field
    values = field if isinstance(field, np.memmap) else real_array(name, field)
    if values.shape not in ((), mesh.shape):
        hint = "Transpose it." if values.shape == mesh.shape[::-1] else "Give one value a node."
        raise InputError(
            f"{name} has the shape {values.shape}, but the mesh has {mesh.shape} nodes, boundary "
            f"included, indexed [{', '.join('i' + x for x in checks.AXES[: mesh.dim])}]. {hint}"
        )
    if not isinstance(values, np.memmap):
        sample(name, values, mesh, whole(mesh.shape))
    return values if values.shape else float(values)


def unpacked(values: np.ndarray, attributes: Mapping[str, Any]) -> np.ndarray:
    """Packed numbers scaled and offset by their CF attributes, with fill values masked."""
    gaps = [np.ravel(attributes[x]) for x in ("_FillValue", "missing_value") if x in attributes]
    is_gap = np.isin(values, np.concatenate(gaps)) if gaps else None
    if values.dtype.kind == "i" and as_text(attributes.get("_Unsigned")) in ("true", "True"):
        values = values.view(values.dtype.str.replace("i", "u"))
    if "scale_factor" in attributes or "add_offset" in attributes:
        values = values * float(np.ravel(attributes.get("scale_factor", 1))[0])
        values += float(np.ravel(attributes.get("add_offset", 0))[0])
    return values if is_gap is None else np.ma.masked_array(values, is_gap)


def _from_xarray(name: str, array: Any, mesh: Mesh) -> np.ndarray:
    """An xarray's values, unpacked, in the mesh's order and directions."""
    if not hasattr(array, "transpose") or hasattr(array, "data_vars"):
        raise InputError(
            f"{name} must be one array, not a {type(array).__name__}. Pick it by name."
        )
    array = array.squeeze() if array.ndim > mesh.dim else array
    array, length = _aligned(name, array, mesh) if array.ndim == mesh.dim else (array, None)
    values = unpacked(array.values, array.attrs)
    stated = as_text(attribute(array.attrs, "units", "unit"))
    if stated and name == "attenuation":
        power_in(stated, name)
    if not stated or name != "speed":
        return values
    unit = find_unit(stated)
    if length and unit and unit.kind == SPEED and unit.symbol.endswith("/s"):
        factor = Units(length).factor(unit)
        return values if factor == 1 else values.astype(float) * factor
    if unit != find_unit("m/s"):
        warn(
            f"The speed is in {stated}, and nothing tells the units of the mesh and the times. We "
            "take its numbers as they are; to convert them, pass it through read_model."
        )
    return values


def _aligned(name: str, array: Any, mesh: Mesh) -> tuple[Any, str | None]:
    """An xarray transposed and flipped to fit the mesh, and the mesh's unit of length or None.

    The unit is known if coordinates that state a unit equal the mesh's nodes, either as they are or
    in metres.
    """
    titles, coordinates = {dim: str(dim) for dim in array.dims}, {}
    for key, one in sorted(array.coords.items(), key=lambda item: item[0] in array.dims):
        title = cf_name(str(key), one.attrs)
        if one.ndim == 1 and one.dtype.kind in "iuf" and (key in array.dims or axis_letter(title)):
            coordinates[one.dims[0]] = one
            titles[one.dims[0]] = title if axis_letter(title) else titles[one.dims[0]]
    order = order_by_names(list(titles.values())) or list(range(mesh.dim))
    array, shown = array.transpose(*(array.dims[k] for k in np.argsort(order))), set()
    for dim, nodes in zip(array.dims, mesh.nodes, strict=True):
        if (one := coordinates.get(dim)) is None or one.size != nodes.size:
            continue
        own, slack = unpacked(one.values, one.attrs).astype(float), 1e-3 * np.diff(nodes).min()
        own = -own if axis_letter(titles[dim]) == "up" else own
        stated = as_text(attribute(one.attrs, "units", "unit")) or unit_of_axis(str(one.name))
        unit = find_unit(stated or "")
        length = unit.symbol if unit and unit.kind == LENGTH else None
        if length and not np.allclose(np.sort(own), nodes, 1e-7, slack):
            own, length = own * METRES[length], "m"
        if np.allclose(own[::-1], nodes, 1e-7, slack):
            array = array.isel({dim: slice(None, None, -1)})
        elif not np.allclose(own, nodes, 1e-7, slack):
            warn(
                f"The {dim} of {name} runs from {own[0]:.12g} to {own[-1]:.12g}"
                f"{' m' * bool(length)}, and the mesh from {nodes[0]:.12g} to {nodes[-1]:.12g}. We "
                "take its values node by node; to follow its coordinates, pass it through "
                "read_model."
            )
            continue
        shown |= {length} - {None}
    return array, shown.pop() if len(shown) == 1 else None


def check_function(name: str, function: object, arguments: list[str]) -> None:
    if not callable(function):
        raise InputError(f"{name} must be a function of ({', '.join(arguments)}).")
    check_arguments(name, function, arguments)


def check_arguments(name: str, function: Callable[..., object], arguments: list[str]) -> None:
    try:
        inspect.signature(function).bind(*arguments)
    except ValueError:  # a compiled function that shows no signature
        pass
    except TypeError:
        raise InputError(f"{name} must be a function of ({', '.join(arguments)}).") from None


def sample(name: str, field: Any, mesh: Mesh, box: Box, time: float | None = None) -> np.ndarray:
    """A field's checked values at the nodes of a box, as a read-only array [ix, iy, iz]. An array
    may hold all the mesh's nodes, or only those of the box."""
    coordinates = [x[part] for x, part in zip(mesh.nodes, box, strict=True)]
    if callable(field):
        field = field(*np.ix_(*coordinates), *([] if time is None else [time]))
    if not is_vec(field) and np.shape(field) == mesh.shape:
        field = field[box] if isinstance(field, np.ndarray) else np.asarray(field)[box]
    return _checked_values(name, field, coordinates, box, time)


def evaluate(
    name: str, function: Callable[..., ArrayLike], coordinates: Sequence[np.ndarray]
) -> np.ndarray:
    """The checked values of a function on the product of any coordinates."""
    return _checked_values(name, function(*np.ix_(*coordinates)), coordinates)


def _checked_values(
    name: str,
    field: object,
    coordinates: Sequence[np.ndarray],
    box: Box = (),
    time: float | None = None,
) -> np.ndarray:
    values, shape = real_array(name, field), tuple(x.size for x in coordinates)
    fits = values.ndim in (0, len(shape)) or values.size == 1
    if not fits or any(n not in (1, m) for n, m in zip(values.shape, shape, strict=False)):
        raise InputError(
            f"{name} returned the shape {values.shape} for coordinates of the shape {shape}. "
            "Write it with NumPy operations that broadcast its arguments."
        )
    least, most = FIELDS.get(name, FieldKind(DATA)).bounds
    nodal = np.broadcast_to(values, shape)
    if not (float(values.min()) >= least and float(values.max()) <= most):
        nodal = nodal.astype(float)
        index = np.unravel_index(np.argmin((nodal >= least) & (nodal <= most)), shape)
        node = f"node {np.add(index, [part.start for part in box]).tolist()}, " if box else ""
        position = checks.format_point(x[i] for x, i in zip(coordinates, index, strict=True))
        when = "" if time is None else f" at t = {time:g}"
        bounds = "positive, " * bool(least > 0) + f"from {least:g} to {most:g},"
        rule = bounds if name in MEDIUM_NAMES else "finite"
        raise InputError(
            f"{name} is {nodal[index]:g} at {node}position {position}{when}. "
            f"It must be {rule} at every node."
        )
    return nodal


def real_array(name: str, values: object) -> np.ndarray:
    if is_vec(values):
        raise InputError(
            f"{name} is a Vec. Only speed, rho, f and g can be, and only in a WaveSolver's run in "
            "time. Give an array or a function."
        )
    if np.ma.is_masked(values):
        raise InputError(f"{name} has masked values or fill values. Fill those gaps first.")
    try:
        array = np.asarray(values)
    except ValueError:
        raise InputError(f"{name} has rows of different lengths. Give a full array.") from None
    if array.dtype.kind not in "biuf":
        found = type(values).__name__ if array.dtype.kind == "O" else array.dtype.name
        raise InputError(f"{name} must give real numbers, not {found}.")
    return array


def count_arguments(function: Callable[..., object]) -> int:
    """The number of a function's required positional arguments, or 0 if it has no signature."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return 0
    positional = (inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD)
    return sum(one.default is one.empty and one.kind in positional for one in parameters)
