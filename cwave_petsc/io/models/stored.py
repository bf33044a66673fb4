"""What a reader is asked, and what it finds."""

import dataclasses
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError
from .quantities import SPEEDS, Property


@dataclass(frozen=True)
class Request:
    path: Path
    shape: tuple[int, ...] | None  # as the user gives it: x, (y,) depth
    stored_shape: tuple[int, ...] | None  # the same in the file's order, if that does not tell
    dtype: str | None = None
    byte_order: str | None = None
    key: str | None = None
    quantity: Property = SPEEDS


@dataclass(frozen=True)
class StoredAxis:
    """What the file says of one of its array's axes."""

    name: str = ""
    nodes: np.ndarray | None = None
    unit: str | None = None
    origin: float | None = None  # if it gives no nodes
    doubt: str = ""  # why its nodes are no more than a guess


@dataclass(frozen=True)
class Stored:
    values: Any  # has a shape, and gives the part that a tuple of slices asks for
    description: str
    axes: tuple[StoredAxis, ...] = ()  # in the file's order, or none
    unit: str | None = None  # of the values
    is_mapped: bool = False  # so that it survives the file's removal
    is_loaded: bool = False  # so that it survives any change
    data_path: Path | None = None  # if the values lie in another file
    notes: list[str] = dataclasses.field(default_factory=list)


def require_real(path: Path, dtype: np.dtype) -> None:
    if dtype.kind not in "iuf":
        raise InputError(f"{path} holds {dtype} values. Save the model as real numbers.")


def even_nodes(first: float, step: float, count: int) -> np.ndarray:
    return as_typed(first) + as_typed(step) * np.arange(count)


def as_typed(number: Any) -> float:
    """A float32 0.1 as 0.1."""
    return float(str(number))
