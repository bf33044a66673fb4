"""The rectangular mesh."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from . import checks
from .boxes import Box, whole
from .voxels import Voxels

MOST_CELLS = 10**8  # along one axis: every rank holds the coordinates


class Mesh:
    """A rectangular mesh in 1D, 2D or 3D. In 2D and 3D, the last axis is depth and points down.

    `Mesh((2000, 1000), (200, 100))` is uniform, with 201 × 101 nodes. `Mesh.from_nodes` makes a
    non-uniform one. Any unit of length will do, if speeds and positions use it too.

    Args:
        lengths: The box's size along each axis, or one number in 1D.
        cells: The number of cells along each axis, 2 or more, or one number for all axes.
        origin: The coordinates of the first node, or one number for all axes.

    Attributes:
        dim: The number of axes.
        nodes: For each axis, a read-only array of its coordinates, both ends included.
        shape: The numbers of nodes, cells + 1, and so the shape of a field's array [ix, iy, iz].
        lengths, cells, origin: The arguments, as tuples with one entry for each axis.
        spacing: The mean cell size along each axis.
        is_uniform: True if the nodes are evenly spaced along every axis.
        voxels: Private. For a NIfTI file's mesh, whose last axis points up, how it lies there.

    Raises:
        InputError: A length is not positive, a count is not whole, or the axes are not 1 to 3.
    """

    voxels: Voxels | None = None

    def __init__(self, lengths: ArrayLike, cells: ArrayLike, origin: ArrayLike = 0.0) -> None:
        sizes = [checks.positive("A mesh length", x) for x in checks.as_tuple(lengths)]
        counts = checks.per_axis("cells", cells, len(sizes))
        counts = tuple(checks.count("The number of cells", n, 2) for n in counts)
        starts = [checks.finite("origin", x) for x in checks.per_axis("origin", origin, len(sizes))]
        if any(n > MOST_CELLS for n in counts):
            raise InputError(
                f"A mesh of {checks.format_shape(counts)} cells is past the limit of "
                f"{MOST_CELLS:,} along one axis. Use fewer cells."
            )
        axes = zip(starts, sizes, counts, strict=True)
        self._set_nodes([np.linspace(x, x + size, n + 1) for x, size, n in axes])

    @classmethod
    def from_nodes(cls, *nodes: ArrayLike) -> Mesh:
        """Make a mesh from its nodes' coordinates, evenly spaced or not.

        Args:
            *nodes: For each axis, 3 or more strictly increasing coordinates, both ends included.

        Raises:
            InputError: The coordinates are not finite and increasing, or the axes are not 1 to 3.
        """
        mesh = cls.__new__(cls)
        mesh._set_nodes(nodes)
        return mesh

    def _set_nodes(self, nodes: Sequence[ArrayLike]) -> None:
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
        """The cell sizes along axis 0, 1 or 2, as [cell]; exactly equal if it is uniform."""
        if self._is_even[axis]:
            return np.full(self.cells[axis], self.spacing[axis])
        return np.diff(self.nodes[axis])

    def norm(self, values: np.ndarray) -> float:
        """The discrete L² norm, the paper's H_h norm: √(Σ h_1…h_n·v²) over the interior nodes.

        Args:
            values: v at all nodes, with the mesh's `shape`. h_k is the mean of a node's two cells.
        """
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


def box_corners(mesh: Mesh) -> np.ndarray:
    """The lowest and the highest corner of the mesh's box, as [corner, axis]."""
    return np.array([x[[0, -1]] for x in mesh.nodes]).T


def fractional_indices(
    nodes: Iterable[np.ndarray], coordinates: Iterable[np.ndarray]
) -> list[np.ndarray]:
    """For each axis, the coordinates as fractional indices of its nodes, clipped to the ends."""
    pairs = zip(nodes, coordinates, strict=True)
    return [np.interp(x, own, np.arange(own.size)) for own, x in pairs]


def nearest_indices(
    nodes: Iterable[np.ndarray], coordinates: Iterable[np.ndarray]
) -> tuple[np.ndarray, ...]:
    """For each axis, the indices of the nodes that are nearest to the coordinates."""
    return tuple(np.rint(x).astype(int) for x in fractional_indices(nodes, coordinates))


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
