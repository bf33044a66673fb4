"""Files of named arrays: which one is the model, and what the others say of its axes."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import PurePosixPath
from typing import Any

import numpy as np

from ...errors import InputError, suggestion, warn
from ...problem.axis_names import axis_letter, order_by_names
from ...problem.boxes import Box
from ...problem.checks import format_shape
from ..text.columns import read_title
from .quantities import SPEEDS
from .stored import Request, Stored, StoredAxis, even_nodes


@dataclass(frozen=True)
class Variable:
    shape: tuple[int, ...]
    read: Callable[[Box], Any]
    dims: tuple[str, ...] = ()  # the names of its axes, where the file has any
    attributes: Mapping[str, Any] = field(default_factory=dict)
    scales: Mapping[int, str] = field(default_factory=dict)  # the variables that hold its nodes

    @property
    def long_axes(self) -> list[int]:
        return [axis for axis, count in enumerate(self.shape) if count != 1]

    def whole(self) -> np.ndarray:
        return np.asarray(self.read(tuple(slice(0, n) for n in self.shape))).ravel()


class _Squeezed:
    def __init__(self, variable: Variable) -> None:
        self._variable = variable
        self.shape = tuple(variable.shape[axis] for axis in variable.long_axes)

    def __getitem__(self, box: Box) -> np.ndarray:
        parts = dict(zip(self._variable.long_axes, box, strict=True))
        full = tuple(parts.get(axis, slice(0, 1)) for axis in range(len(self._variable.shape)))
        values = np.ma.asanyarray(self._variable.read(full))
        values = values.astype(float).filled(np.nan) if np.ma.is_masked(values) else values.data
        return values.reshape([values.shape[axis] for axis in parts])


def in_memory(values: np.ndarray, **more: Any) -> Variable:
    return Variable(values.shape, values.__getitem__, **more)


def as_text(value: Any) -> str | None:
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    value = value.decode("utf-8", "replace") if isinstance(value, bytes) else value
    return value.strip("\0 ") or None if isinstance(value, str) else None


def _short(name: str) -> str:
    return PurePosixPath(name).name


def _choose(request: Request, variables: Mapping[str, Variable]) -> str:
    path, key, wanted_name = request.path, request.key, request.quantity.name
    arrays = {name: one for name, one in variables.items() if 1 <= len(one.long_axes) <= 3}
    listed = ", ".join(f"{name} ({format_shape(one.shape)})" for name, one in arrays.items())
    if key is not None:
        wanted = key.strip("/")
        found = [name for name in arrays if wanted in (name, name.replace("/", "."))]
        found = found or [name for name in arrays if _short(name) == wanted]
    else:
        models = {name: one for name, one in arrays.items() if not axis_letter(_short(name))}
        most = max((len(one.long_axes) for one in models.values()), default=0)
        largest = [name for name, one in models.items() if len(one.long_axes) == most]
        called = [name for name in largest if request.quantity.is_called(_short(name))]
        found = called or largest or list(arrays)
        others = [name for name in largest if name not in found]
        if len(found) == 1 and others and request.quantity is SPEEDS:
            warn(f"We take {found[0]} of {path} for the speed, and skip {', '.join(others)}.")
        role = read_title(0, _short(found[0])).role if len(found) == 1 else None
        if not called and role in ("other", "speed"):
            warn(f"{path} has only {found[0]}, which is not named like a {wanted_name}.")
    if len(found) != 1:
        way = "-wave_model_key" if request.quantity is SPEEDS else "FILE:NAME"
        raise InputError(
            f"{path} holds the arrays {listed or '(none)'}. Choose the {wanted_name} with "
            f"{way}.{suggestion(key, arrays) if key else ''}"
        )
    return found[0]


class _Facts:
    """The model's attributes, the file's, and the small variables, by lower-case names."""

    def __init__(self, key: str, variables: Mapping[str, Variable], shared: Mapping[str, Any]):
        self.values = {name.lower(): value for name, value in shared.items()}
        folder = PurePosixPath(key).parent
        for name, one in sorted(
            variables.items(), key=lambda x: folder == PurePosixPath(x[0]).parent
        ):
            if name != key and np.prod(one.shape) <= 3:
                self.values[_short(name).lower()] = one.whole()
        self.values |= {name.lower(): value for name, value in variables[key].attributes.items()}

    def text(self, *names: str) -> str | None:
        return next(filter(None, (as_text(self.values.get(name)) for name in names)), None)

    def number(self, own: list[str], shared: list[str], axis: int, dim: int) -> Any:
        """Under a name of the axis's own, or in a list for all axes in the file's order."""
        for name in own + shared:
            value = np.ravel(self.values.get(name, []))
            if value.dtype.kind in "iuf" and value.size in (1, dim if name in shared else 1):
                return value[axis % value.size]
        return None


def _coordinates(variables: Mapping[str, Variable], key: str) -> dict[int, str]:
    """For each long axis, the variable that holds its nodes: by the file's word, or by its size."""
    model = variables[key]
    if found := {k: model.scales[k] for k in model.long_axes if k in model.scales}:
        return found
    vectors = {
        name: max(one.shape)
        for name, one in variables.items()
        if len(one.long_axes) == 1 and name != key and axis_letter(_short(name))
    }
    names = sorted(vectors, key=lambda name: "xyzup".index(axis_letter(_short(name)) or ""))
    for axis in model.long_axes:
        letter = axis_letter(model.dims[axis]) if model.dims else None
        fitting = [
            name
            for name in names
            if vectors[name] == model.shape[axis] and letter in (None, axis_letter(_short(name)))
        ]
        if fitting:
            found[axis] = fitting[0]
            names.remove(fitting[0])
    return found


def from_variables(
    request: Request,
    variables: Mapping[str, Variable],
    attributes: Mapping[str, Any],
    kind: str,
    **more: bool,
) -> Stored:
    key = _choose(request, variables)
    model, facts = variables[key], _Facts(key, variables, attributes)
    scales, dim = _coordinates(variables, key), len(model.long_axes)
    names = [model.dims[axis] if model.dims else "" for axis in model.long_axes]
    stated = facts.text("axes", "dims", "dimensions", "axis_order") or ""
    stated_names = stated.replace(",", " ").replace(":", " ").split()
    stated_names = list(stated) if len(stated_names) == 1 and len(stated) == dim else stated_names
    names = stated_names if not any(names) and len(stated_names) == dim else names
    names = [
        name or _short(scales.get(axis, ""))
        for name, axis in zip(names, model.long_axes, strict=True)
    ]
    letters = [
        {1: "xz", 2: ["x", "zy"], 3: "xyz"}[dim][k] for k in order_by_names(names) or range(dim)
    ]
    unit = facts.text("length_unit", "length_units", "spacing_unit", "spacing_units", "grid_units")
    axes = []
    for place, (axis, name, own) in enumerate(zip(model.long_axes, names, letters, strict=True)):
        own = "xz" if dim == 1 else own
        if axis in scales:
            scale = variables[scales[axis]]
            told = {k.lower(): as_text(v) for k, v in scale.attributes.items()}
            name = "elevation" if (told.get("positive") or "").lower() == "up" else name
            axes.append(
                StoredAxis(name, scale.whole(), told.get("units") or told.get("unit") or unit)
            )
            continue
        steps = [f"{start}{x}" for x in own for start in ("d", "h", "spacing_", "delta_")]
        step = facts.number(steps, ["spacing", "grid_spacing", "h", "dh", "delta"], place, dim)
        origins = [form.format(x) for x in own for form in ("o{}", "{}0", "origin_{}", "{}min")]
        first = facts.number(origins, ["origin"], place, dim)
        nodes = None if step is None else even_nodes(first or 0, step, model.shape[axis])
        axes.append(StoredAxis(name, nodes, unit, None if first is None else float(first)))
    own_unit = facts.text("units", "unit") or read_title(0, _short(key)).unit
    return Stored(_Squeezed(model), f"{kind}, array {key}", tuple(axes), own_unit, **more)  # type: ignore[arg-type]
