"""From a file and what the user says of it to a model."""

from __future__ import annotations

import dataclasses
import math
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError, one_of, warn
from ...problem import checks
from ...problem.axis_names import order_by_names
from ...text import existing_file
from ...units import LENGTH, SPEED, Unit, find_unit, require_unit
from . import layout_warnings, raw
from .labelled import open_labelled
from .layout import Layout, choose_order, parse_axes, place
from .opened import OpenedModel
from .quantities import QUANTITIES, SPEEDS
from .stored import Request, Stored, StoredAxis
from .table import FORMATS, detect_format
from .watch import FileWatch

_SHAPED_BY_THE_USER = ("raw", "fortran", "segy", "su")
# Programs that give these a spacing count on an origin of 0, and on the file's own order.
_PLACED_BY_THE_USER = ("segy", "npz")


def read_model(
    path: Any, spacing: Any = None, *, shape: Any = None, origin: Any = None,
    axes: str | None = None, format: str | None = None, dtype: str | None = None,
    byte_order: str | None = None, key: str | None = None,
    length_unit: str | None = None, speed_unit: str | None = None, time_unit: str = "s",
    quantity: str = "speed",
) -> OpenedModel:  # fmt: skip
    """Open a file, or take an xarray. The arguments mean what the -wave_model_ and the unit options
    do, and win over what the file states.

    `shape`, `spacing` and `origin` are in the order x, (y,) depth, whatever the file's.
    """
    is_labelled = hasattr(path, "dims")
    file = Path("the xarray") if is_labelled else existing_file(path, "model")
    name = str(file if is_labelled else path)
    format = (
        "xarray" if is_labelled else one_of("The format", format or detect_format(file), FORMATS)
    )
    _refuse_foreign_options(name, format, dtype=dtype, byte_order=byte_order, key=key)
    if shape is not None:
        shape = tuple(
            checks.count("A model's number of nodes", n, 3) for n in checks.as_tuple(shape)
        )
    stored_shape = shape and tuple(shape[k] for k in _order(name, (), axes, len(shape), format))
    held = QUANTITIES[one_of("The quantity", quantity, QUANTITIES)]
    request = Request(file, shape, stored_shape, dtype, byte_order, key, held)
    stored = open_labelled(request, path) if is_labelled else FORMATS[format].open(request)
    stored = _reshaped(stored, request, format)

    order = _order(name, stored.axes, axes, len(stored.values.shape), format)
    places = np.argsort(order)
    found = tuple(int(stored.values.shape[k]) for k in places)
    _check_shape(name, found, shape)
    speeds_in = None
    if held is SPEEDS:
        speeds_in = _speed_unit(name, stored.unit, speed_unit)
    elif speed_unit:
        raise InputError(f"A model of the {quantity} has no speed unit. Drop it.")
    elif stored.unit:
        _check_other_unit(name, quantity, stored.unit)
        stored.notes.append(f"in {stored.unit}, which is kept")
    mesh, backwards, lengths_in = place(
        name, [stored.axes[k] if stored.axes else StoredAxis() for k in places], found, spacing,
        origin, require_unit(length_unit, LENGTH, "The length unit") if length_unit else None,
        heeds_file=format not in _PLACED_BY_THE_USER,
    )  # fmt: skip
    watch = None if stored.is_loaded else FileWatch(stored.data_path or file, stored.is_mapped)
    layout = Layout(order, backwards, mesh, lengths_in or length_unit_for(speeds_in))
    model = OpenedModel(name, stored, layout, speeds_in, watch, held)
    model.use_time_unit(time_unit)

    if held is not SPEEDS:  # which need not look like the earth
        return model
    is_described = order_by_names([axis.name for axis in stored.axes]) is not None
    is_shaped = format in _SHAPED_BY_THE_USER and shape is not None
    is_scrambled = is_shaped and layout_warnings.warn_if_scrambled(name, stored.values)
    is_order_open = (axes is None or format == "raw") and (
        format in ("segy", "su") or not is_described
    )
    if is_order_open and not is_scrambled:
        layout_warnings.warn_if_on_its_side(name, model)
    return model


def length_unit_for(speed_unit: Unit | None) -> Unit | None:
    """Lengths that go with speeds per second are in metres; others in the speed's own unit."""
    if speed_unit is None:
        return None
    length, time = speed_unit.symbol.split("/")
    return find_unit("m" if time == "s" else length)


def _refuse_foreign_options(name: str, format: str, **options: str | None) -> None:
    for option, value in options.items():
        taken = FORMATS[format].options if format in FORMATS else ("key",)
        if value is not None and option not in taken:
            owners = ", ".join(word for word, one in FORMATS.items() if option in one.options)
            raise InputError(
                f"-wave_model_{option} is for {owners} files, and {name} is {format}. Drop it."
            )


def _order(
    name: str, stored: tuple[StoredAxis, ...], given: str | None, dim: int, format: str
) -> list[int]:
    if not 1 <= dim <= 3:
        raise InputError(f"A model has 1, 2 or 3 axes, and {name} has {dim}.")
    if given and format in ("segy", "su"):  # whose axes have their names only by custom
        return parse_axes(given, dim)
    return choose_order(name, stored, given, list(range(dim))[:: -1 if format == "petsc" else 1])


def _reshaped(stored: Stored, request: Request, format: str) -> Stored:
    """A flat array takes the user's shape."""
    shape, found = request.stored_shape, stored.values.shape
    if len(found) != 1 or shape == found or not (shape or format == "petsc"):
        return stored
    values = np.asarray(stored.values[(slice(0, found[0]),)])
    if not shape or math.prod(shape) != values.size:
        cause = f"does not have {checks.format_shape(shape)} values" if shape else "needs a shape"
        advice = raw.shape_advice(values, len(shape or (0, 0)))
        raise InputError(f"{request.path} {cause}. {advice}")
    return dataclasses.replace(stored, values=values.reshape(shape), axes=())


def _check_shape(name: str, found: tuple[int, ...], shape: tuple[int, ...] | None) -> None:
    if shape not in (None, found) or min(found) < 3:
        rule = (
            f"not {checks.format_shape(shape)}" if shape else "and a model needs 3 along each axis"
        )
        raise InputError(
            f"{name} holds {checks.format_shape(found)} nodes, {rule}. Check -wave_model_shape, "
            "and the order of its axes, -wave_model_axes."
        )


def _check_other_unit(name: str, quantity: str, stated: str) -> None:
    """That of a density or a pressure only scales the field."""
    if quantity == "attenuation" and not all(
        word in stated.lower() for word in ("db", "cm", "mhz")
    ):
        raise InputError(f"{name} is in {stated}. Convert it to dB/(cm·MHzʸ).")


def _speed_unit(name: str, stated: str | None, given: str | None) -> Unit | None:
    if given is None:
        try:
            return require_unit(stated, SPEED, f"The model {name}") if stated else None
        except InputError as error:
            raise InputError(f"{error} If it holds speeds, give -wave_speed_unit.") from None
    unit = require_unit(given, SPEED, "The speed unit")
    own = find_unit(stated or "")
    if stated and not (own and own.kind == SPEED and math.isclose(own.size, unit.size)):
        warn(f"{name} says that it is in {stated}. We take -wave_speed_unit {unit.symbol}.")
    return unit
