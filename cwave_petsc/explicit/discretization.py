"""The explicit path's discretization as plain data: its mesh, its stencil and its PML."""

import dataclasses
from dataclasses import dataclass
from typing import Any

from ..discretization.axis import Axis, Stretch
from ..discretization.beside_jumps import LINE_CELLS
from ..discretization.medium.attenuation import Relaxation

_STORED_KEYS = {"pml_cells": "layers", "early_start": "lead_time"}  # in a checkpoint
NO_LINKS = 1e9  # a tolerance that no density exceeds, and that JSON can hold


@dataclass(frozen=True)
class Discretization:
    """Everything that is chosen for an accuracy. A checkpoint stores it, so that a restart does not
    depend on how a later release would choose."""

    axes: tuple[Axis, ...]
    weights: tuple[tuple[float, ...], ...]  # the c_j of `explicit.stencil`, along each axis
    damping: tuple[tuple[float, float], ...]  # the PML's ∫d on each side, in cells per unit time
    window_shape: float  # Kaiser's β of the interpolation weights
    top_frequency: float  # the angular frequency at the top of the band
    precision: str
    expected_error: float
    early_start: float = 0.0  # how long before t = 0 the run starts
    relaxation: Relaxation | None = None  # the attenuation's fit, once the time step is known
    surface_wavenumber: float | None = None  # the traces' rms wavenumber; None for a staircase
    # The least contrast that gets `links`, or NO_LINKS. A checkpoint that lacks this key has None,
    # and keeps the `depth_correction` that it was written with.
    link_tolerance: float | None = None
    # The error above which a point beside a jump becomes a line; None if there is no such point.
    line_tolerance: float | None = None
    cutoff: float | None = None  # the angular frequency at which the wavelets are low-passed

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(axis.count for axis in self.axes)

    @property
    def radius(self) -> int:
        return len(self.weights[0])

    @property
    def has_links(self) -> bool:
        return self.link_tolerance is not None and self.link_tolerance < NO_LINKS

    @property
    def line_cells(self) -> int:
        """The cells by which the lines of `beside_jumps` may reach past their points."""
        return 0 if self.line_tolerance is None else LINE_CELLS + 1

    @property
    def least_cell(self) -> float:
        return min(axis.least_cell for axis in self.axes)

    def to_stored(self) -> dict[str, Any]:
        """The fields as a dictionary, under the keys of a checkpoint's header."""
        return dataclasses.asdict(
            self, dict_factory=lambda items: {_STORED_KEYS.get(k, k): v for k, v in items}
        )

    @classmethod
    def from_stored(cls, stored: dict[str, Any]) -> "Discretization":
        """The inverse of `to_stored`, after JSON has made lists of its tuples."""
        names = {key: name for name, key in _STORED_KEYS.items()}

        def fields(given: dict[str, Any], **parts: object) -> dict[str, Any]:
            return {names.get(key, key): as_tuples(value) for key, value in given.items()} | parts

        axes = (Axis(**fields(a, stretch=Stretch(**fields(a["stretch"])))) for a in stored["axes"])
        relaxation = stored.get("relaxation") and Relaxation(**fields(stored["relaxation"]))
        return cls(**fields(stored, axes=tuple(axes), relaxation=relaxation))


def as_tuples(value: Any) -> Any:
    return tuple(map(as_tuples, value)) if isinstance(value, list) else value
