"""The rectangular mesh."""

import math
from typing import Any

import numpy as np

from ..errors import InputError
from . import checks
from .boxes import Box, whole

MOST_CELLS = 10**8  # along one axis: every rank holds the coordinates


class Mesh:
    """A box from `origin` with sides `lengths`, cut into `cells` along x, y and z.

    `nodes[k]` holds the coordinates along axis k, both ends included.
    """

    def __init__(self, lengths: Any, cells: Any, origin: Any = 0.0) -> None:
        lengths = [checks.positive("A mesh length", x) for x in checks.as_tuple(lengths)]
        counts = checks.per_axis("cells", cells, len(lengths))
        counts = tuple(checks.count("The number of cells", n, 2) for n in counts)
        starts = [
            checks.finite("origin", x) for x in checks.per_axis("origin", origin, len(lengths))
        ]
        if any(n > MOST_CELLS for n in counts):
            raise InputError(
                f"A mesh of {checks.format_shape(counts)} cells is past the limit of "
                f"{MOST_CELLS:,} along one axis. Use fewer cells."
            )
        self._set_nodes(
            [
                np.linspace(x, x + size, n + 1)
                for x, size, n in zip(starts, lengths, counts, strict=True)
            ]
        )

    @classmethod
    def from_nodes(cls, *nodes: Any) -> "Mesh":
        """A mesh with the given coordinates along each axis, evenly spaced or not."""
        mesh = cls.__new__(cls)
        mesh._set_nodes(list(nodes))
        return mesh

    def _set_nodes(self, nodes: list[Any]) -> None:
        if not 1 <= len(nodes) <= 3:
            raise InputError(f"A mesh has 1, 2 or 3 axes, not {len(nodes)}.")
        self.nodes = tuple(
            checks.increasing(f"The nodes along {axis}", x, 3)
            for axis, x in zip(checks.AXES, nodes, strict=False)
        )
        self.dim = len(nodes)
        self.shape = tuple(x.size for x in self.nodes)
        self.cells = tuple(n - 1 for n in self.shape)
        self.origin = tuple(float(x[0]) for x in self.nodes)
        self.lengths = tuple(float(x[-1] - x[0]) for x in self.nodes)
        self.spacing = tuple(size / n for size, n in zip(self.lengths, self.cells, strict=True))
        self._is_even = tuple(checks.evenly_spaced(x) for x in self.nodes)
        self.is_uniform = all(self._is_even)

    def steps(self, axis: int) -> np.ndarray:
        """The cell sizes h_kl along an axis, exactly equal if it is uniform."""
        if self._is_even[axis]:
            return np.full(self.cells[axis], self.spacing[axis])
        return np.diff(self.nodes[axis])

    def norm(self, values: np.ndarray) -> float:
        """The H_h norm of nodal values: the root of Σ h_1…h_n·v² over the interior nodes."""
        return math.sqrt(integrate(self, np.square(values), whole(self.shape)))

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Mesh)
            and self.shape == other.shape
            and all(map(np.array_equal, self.nodes, other.nodes))
        )

    def __hash__(self) -> int:
        return hash((self.shape, self.lengths))

    def __repr__(self) -> str:
        kind = "" if self.is_uniform else ", non-uniform"
        return f"Mesh(lengths={self.lengths}, cells={self.cells}, origin={self.origin}{kind})"


def integrate(mesh: Mesh, values: np.ndarray, box: Box) -> float:
    """Σ h_1…h_n·values over the interior nodes of a box."""
    for axis in reversed(range(mesh.dim)):
        steps = mesh.steps(axis)
        values = values @ np.pad((steps[:-1] + steps[1:]) / 2, 1)[box[axis]]
    return float(values)


def graded(start: float, stop: float, cells: int, ratio: float) -> np.ndarray:
    """Nodes whose steps grow geometrically, by `ratio` from one end to the other."""
    even = np.linspace(0, 1, cells + 1)
    rate = math.log(checks.positive("A grading", ratio))
    return start + (stop - start) * (np.expm1(rate * even) / math.expm1(rate) if rate else even)
