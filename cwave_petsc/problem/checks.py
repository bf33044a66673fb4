"""Numbers from the user, checked."""

import math
import numbers
from typing import Any

import numpy as np

from ..errors import InputError

AXES = "xyz"


def finite(name: str, value: Any) -> float:
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise InputError(f"{name} must be a finite number, not {value!r}.")
    return float(value)


def positive(name: str, value: Any) -> float:
    if finite(name, value) <= 0:
        raise InputError(f"{name} must be positive, not {value}.")
    return float(value)


def count(name: str, value: Any, least: int) -> int:
    if finite(name, value) != int(value) or value < least:
        raise InputError(f"{name} must be a whole number, {least} or more, not {value}.")
    return int(value)


def as_tuple(value: Any) -> tuple[Any, ...]:
    """One value for each axis, where a bare number stands for a 1D tuple."""
    return tuple(value) if np.iterable(value) and not isinstance(value, str) else (value,)


def per_axis(name: str, value: Any, dim: int) -> tuple[Any, ...]:
    """One value for each of `dim` axes, where a bare number serves them all."""
    values = as_tuple(value) if np.iterable(value) else (value,) * dim
    if len(values) != dim:
        raise InputError(f"{name} has {len(values)} values; give {dim}, one for each axis.")
    return values


def increasing(name: str, values: Any, least: int) -> np.ndarray:
    """A read-only copy of a strictly increasing sequence."""
    try:
        array = np.array(values, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a sequence of numbers.") from None
    if array.ndim != 1 or array.size < least or not np.isfinite(array).all():
        raise InputError(f"{name} must be a flat sequence of {least} or more finite numbers.")
    falls = np.flatnonzero(np.diff(array) <= 0)
    if falls.size:
        i = falls[0]
        raise InputError(
            f"{name} must increase strictly, but entry {i + 1} is {array[i + 1]:g} after "
            f"{array[i]:g}. Sort them and drop the repeats."
        )
    array.flags.writeable = False
    return array


def evenly_spaced(values: np.ndarray) -> bool:
    """Whether the values are equidistant, up to the rounding of their own size."""
    even = np.linspace(values[0], values[-1], values.size)
    rounding = 4 * np.finfo(float).eps * np.abs(values).max()
    return bool(np.abs(values - even).max() <= rounding + 1e-10 * (even[1] - even[0]))


def axis_name(axis: int, dim: int) -> str:
    return "depth" if 0 < axis == dim - 1 else AXES[axis]


def format_point(position: Any) -> str:
    return "(" + ", ".join(f"{x:.12g}" for x in position) + ")"


def format_shape(shape: Any) -> str:
    return " × ".join(f"{n:.6g}" if isinstance(n, float) else str(n) for n in shape)
