"""From a file and what the user says of it to a model."""

from __future__ import annotations

import math
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError, one_of, warn
from ..problem import checks
from ..problem.mesh import Mesh
from ..text import existing_file
from . import formats, raw
from .model import Model
from .segy import SegyArray
from .survey import METRES
from .tables import Table


def read_model(
    path: str | Path, spacing: Any, *, shape: Any = None, origin: Any = 0.0,
    axes: str | None = None, format: str | None = None, dtype: str | None = None,
    byte_order: str | None = None, key: str | None = None,
    length_unit: str | None = None, speed_unit: str | None = None,
) -> Model:  # fmt: skip
    """Open a model. The arguments mean what the -wave_model_ and the unit options do.

    `shape`, `spacing` and `origin` are in the order x, (y,) depth, whatever the file's.
    """
    file = existing_file(path, "model")
    format = one_of("The format", format or formats.detect_format(file), formats.FORMATS)
    for name, value, owner in (
        ("dtype", dtype, "raw"),
        ("byte_order", byte_order, "raw"),
        ("key", key, "npz"),
    ):
        if value is not None and format != owner:
            raise InputError(
                f"-wave_model_{name} is for {owner} files, and {path} is {format}. Drop it."
            )
    if shape is not None:
        shape = tuple(
            checks.count("A model's number of nodes", n, 3) for n in checks.as_tuple(shape)
        )
    stored_shape = shape and tuple(shape[axis] for axis in _axis_order(axes, len(shape), format))
    stored = _open(file, format, stored_shape, dtype, byte_order, key)

    order = _axis_order(axes, len(stored.shape), format)
    found = tuple(stored.shape[place] for place in np.argsort(order))
    if shape not in (None, found) or min(found) < 3:
        raise InputError(
            f"{path} holds {checks.format_shape(found)} nodes"
            + (
                f", not {checks.format_shape(shape)}"
                if shape
                else ", and a model needs 3 along each axis"
            )
            + ". Check -wave_model_shape, and the order of its axes, -wave_model_axes."
        )
    steps = [
        checks.positive("The spacing", h)
        for h in checks.per_axis("The spacing", spacing, len(found))
    ]
    mesh = Mesh(
        [h * (n - 1) for h, n in zip(steps, found, strict=True)], [n - 1 for n in found], origin
    )
    model = Model(str(path), stored, order, mesh, _speed_factor(length_unit, speed_unit))
    if not (format == "raw" and _warn_if_scrambled(str(path), stored)) and (
        axes is None or format == "raw"
    ):
        _warn_if_on_its_side(str(path), model)
    return model


def _open(
    path: Path, format: str, shape: tuple[int, ...] | None,
    dtype: str | None, byte_order: str | None, key: str | None,
) -> Any:  # fmt: skip
    if format == "segy":
        return SegyArray(path, shape)
    if format == "raw":
        dtype = dtype and one_of("The dtype", np.dtype(dtype).name, ("float32", "float64"))
        byte_order = byte_order and one_of("The byte order", byte_order, ("little", "big"))
        values = raw.open_raw(path, shape, dtype, byte_order)
    elif format == "text":
        values = Table(path, "model").numbers()
        if shape is None and 1 < values.shape[1] <= 4 < len(values):
            raise InputError(
                f"{path} has only {values.shape[1]} columns. We read a matrix of speeds, without "
                "coordinates; if it is one, confirm that with -wave_model_shape."
            )
        if shape and len(shape) == 3 and values.shape == (shape[0] * shape[1], shape[2]):
            values = values.ravel()
    elif format == "npz":
        values = formats.open_npz(path, key)
    else:
        values = formats.open_npy(path) if format == "npy" else formats.open_petsc(path)
    values = np.asarray(values).squeeze()
    if values.ndim == 1 and (shape or format == "petsc"):
        if not shape or math.prod(shape) != values.size:
            cause = (
                f"does not have {checks.format_shape(shape)} values" if shape else "needs a shape"
            )
            raise InputError(f"{path} {cause}. {raw.shape_advice(values, len(shape or (0, 0)))}")
        values = values.reshape(shape)
    return values


def _axis_order(axes: str | None, dim: int, format: str) -> list[int]:
    if not 1 <= dim <= 3:
        raise InputError(f"A model has 1, 2 or 3 axes, not {dim}.")
    if axes is None:
        return list(range(dim))[:: -1 if format == "petsc" else 1]
    letters = axes.lower().replace(",", "")
    if len(set(letters)) != dim or len(letters) != dim or not set(letters) <= set("xyz"):
        example = ["x", "xz or zx", "xyz or zyx"][dim - 1]
        raise InputError(
            f"The axes '{axes}' must name each of the model's {dim} once, as in {example}."
        )
    return [sorted(letters).index(letter) for letter in letters]


def _speed_factor(length_unit: str | None, speed_unit: str | None) -> float:
    metres = METRES[one_of("The length unit", length_unit or "m", METRES)]
    if speed_unit is None:
        return 1.0
    return METRES[one_of("The speed unit", speed_unit, [f"{u}/s" for u in METRES])[:-2]] / metres


def _warn_if_scrambled(name: str, stored: np.ndarray) -> bool:
    """Rows of the wrong length make neighbouring rows unlike each other."""
    flat, length = stored.reshape(-1), stored.shape[-1]
    others = set(stored.shape[:-1]) - {length}
    stated = raw.roughness(flat, length) if others else 0.0
    better = [n for n in others if raw.lines_up(flat, n) and 1.5 * raw.roughness(flat, n) < stated]
    if better:
        warn(
            f"The axes of {name} look swapped: it is much smoother in rows of {better[0]} values "
            f"than in the stated rows of {length}. Check -wave_model_shape and -wave_model_axes."
        )
    return bool(better)


def _warn_if_on_its_side(name: str, model: Model) -> None:
    """The earth changes faster with depth than along the surface."""
    middle = tuple(slice(max(n // 2 - 100, 0), min(n // 2 + 100, n)) for n in model.mesh.shape)
    values = model(*(x[part] for x, part in zip(model.mesh.nodes, middle, strict=True)))
    slopes = [np.abs(np.diff(values, axis=k)).mean() / h for k, h in enumerate(model.mesh.spacing)]
    if max(slopes) > 2 * slopes[-1]:
        warn(
            f"The axes of {name} look swapped: its speed changes faster along "
            f"{checks.AXES[int(np.argmax(slopes))]} than with depth, the last axis. "
            "Look at model.png, and state the file's order with -wave_model_axes."
        )
