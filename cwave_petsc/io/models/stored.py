"""What a reader of models is given, a `ModelRequest`, and what it returns, a `Stored`."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple, Protocol, SupportsFloat

import numpy as np
from numpy.typing import ArrayLike

from ...problem.axis_names import meaning_of
from ...problem.boxes import Box
from ...units import DENSITY, LENGTH, PRESSURE, SPEED
from ..formats import Format
from ..text.table import read_title

Shape = tuple[int, ...]


class Quantity(NamedTuple):
    """What a model may hold, such as the speed or the density, with its valid range."""

    name: str
    kind: str | None = None  # of its unit
    bounds: tuple[float, float] = (1e-9, 1e9)  # exclusive
    rule: str = "finite and positive, from 1e-09 to 1e+09"

    def is_called(self, title: str) -> bool:
        """Whether the title of a column or an array names this quantity."""
        if self.name == "speed":  # not a shear wave's
            return read_title(0, title).role == "speed"
        return bool(meaning_of(title, self.name))


QUANTITIES = {
    one.name: one
    for one in (
        Quantity("speed", SPEED),
        Quantity("density", DENSITY),
        Quantity("quality"),
        Quantity("attenuation", None, (-1e-30, 1e9), "0 or more"),
        Quantity("nonlinearity", None, (-1e-30, 1e9), "0 or more"),
        Quantity("pressure", PRESSURE, (-1e30, 1e30), "finite"),
        Quantity("label", None, (-1e10, 1e10), "a whole number under 1e10"),
        Quantity("CT number", None, (-1e6, 1e6), "finite, in Hounsfield units"),
        Quantity("topography", LENGTH, (-1e9, 1e9), "finite"),
    )
}
SPEEDS = QUANTITIES["speed"]


@dataclass(frozen=True, kw_only=True)
class ModelRequest:
    """The arguments of `read_model`."""

    path: Path
    name: str  # for messages: the path as the user wrote it
    quantity: Quantity
    shape: tuple[int, ...] | None  # in the order x, (y,) depth
    stored_shape: tuple[int, ...] | None  # the same in the file's order, for a file that has none
    axes: str | None
    spacing: ArrayLike | None
    origin: ArrayLike | None
    length_unit: str | None
    dtype: str | None
    byte_order: str | None
    key: str | None


class LazyArray(Protocol):
    """An array, or anything that reads a box of one on demand."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    def __getitem__(self, box: Box, /) -> np.ndarray: ...


@dataclass(frozen=True)
class StoredAxis:
    """What a file states about one axis of its array."""

    name: str = ""  # such as x, depth or elevation
    nodes: np.ndarray | None = None
    unit: str | None = None
    origin: float | None = None  # used if there are no nodes
    caveat: str = ""  # why the nodes are only a guess, for a warning
    points_down: bool = False  # stated outright, so negative values are no elevations


@dataclass(frozen=True)
class Stored:
    """What a reader has found, in the file's own order and units."""

    values: LazyArray
    description: str  # for the report
    axes: tuple[StoredAxis, ...] = ()  # one for each axis of the values, or none
    unit: str | None = None  # of the values
    is_mapped: bool = False  # a memory map survives the file's removal
    is_loaded: bool = False  # values in memory survive any change of the file
    has_shape: bool = True  # the file states it, and not the user
    is_order_guessed: bool = False  # axes of equal length leave their order open
    data_path: Path | None = None  # if the values lie in another file
    notes: list[str] = field(default_factory=list)  # for the report
    scan: tuple[bytes, np.ndarray] | None = None  # a NIfTI file's header and its affine


@dataclass(frozen=True)
class ModelFormat(Format[ModelRequest, Stored]):
    """A model format, whose `options` are among dtype, byte_order and key."""

    is_x_fastest: bool = False  # by default; in other formats depth is fastest
    takes_shape: bool = False  # it folds its values into the user's shape, which may scramble them
    has_customary_axes: bool = False  # its axes' names are a custom, and not stated by the file
    # If the user gives a spacing, the origin, direction and unit that it states are ignored too.
    yields_to_spacing: bool = False
    other_files: Callable[[Path], list[Path]] = lambda path: []  # which a header file refers to


def even_nodes(first: SupportsFloat, step: SupportsFloat, count: int) -> np.ndarray:
    return as_typed(first) + as_typed(step) * np.arange(count)


def as_typed(number: SupportsFloat) -> float:
    """The shortest decimal that gives the number, so that a float32 0.1 becomes 0.1."""
    return float(str(number))
