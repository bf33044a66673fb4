"""A model as `read_model` makes it, which knows its units and how it was read."""

import numpy as np

from ...problem import checks
from ...problem.boxes import Box
from ...units import Unit, Units
from .layout import Layout
from .model import Model
from .quantities import Property
from .stored import Stored
from .watch import FileWatch


class _Oriented:
    """The stored values, with every axis running forwards."""

    def __init__(self, stored: Stored, layout: Layout, watch: FileWatch | None) -> None:
        self._values, self._watch = stored.values, watch
        self._backwards = tuple(map(layout.order.index, layout.reversed_axes))

    def __getitem__(self, box: Box) -> np.ndarray:
        if self._watch:
            self._watch.check()
        own = tuple(
            slice(n - part.stop, n - part.start) if axis in self._backwards else part
            for axis, (part, n) in enumerate(zip(box, self._values.shape, strict=True))
        )
        return np.flip(self._values[own], self._backwards)


class OpenedModel(Model):
    def __init__(
        self, name: str, stored: Stored, layout: Layout, speed_unit: Unit | None,
        watch: FileWatch | None, quantity: Property,
    ) -> None:  # fmt: skip
        self._quantity = quantity
        super().__init__(name, _Oriented(stored, layout, watch), layout.order, layout.mesh, 1.0)
        self.length_unit = layout.length_unit.symbol if layout.length_unit else None
        self.speed_unit = speed_unit  # of the file's numbers
        self._reversed_axes = layout.reversed_axes
        self._kind, self._notes = stored.description, stored.notes

    def use_time_unit(self, time_unit: str) -> None:
        if self.speed_unit:
            self._factor = Units.named(self.length_unit, time_unit).factor(self.speed_unit)

    def __str__(self) -> str:
        """How the file was read."""
        mesh = self.mesh
        names = [checks.axis_name(axis, mesh.dim) for axis in range(mesh.dim)]
        apart = f"{checks.format_shape(mesh.spacing)} {self.length_unit or ''}".strip()
        parts = [
            f"{self._name}: {self._kind}",
            f"{checks.format_shape(mesh.shape)} nodes, {apart} apart"
            + " on average" * (not mesh.is_uniform)
            + f", from {checks.format_point(mesh.origin)}",
            f"stored as [{', '.join(names[axis] for axis in self._order)}]",
            *(f"{names[axis]} reversed" for axis in self._reversed_axes),
            *([f"speeds in {self.speed_unit.symbol}"] if self.speed_unit else []),
        ]
        return "; ".join(parts + self._notes)
