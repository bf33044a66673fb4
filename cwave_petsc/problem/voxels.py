"""How a mesh lies in the NIfTI file that it came from, and so in the scanner."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike


@dataclass(frozen=True)
class Voxels:
    """The whole scan. Each tuple has an entry for each of the mesh's axes, unless it says so."""

    header: str  # the file's, in hexadecimal
    order: tuple[int, ...]  # the mesh's axis for each of the file's
    reversed_axes: tuple[int, ...]  # the mesh's axes along which the file runs backwards
    shape: tuple[int, ...]
    origin: tuple[float, ...]
    spacing: tuple[float, ...]
    affine: tuple[tuple[float, ...], ...]  # the file's first three rows, in the mesh's unit

    @property
    def nodes(self) -> list[np.ndarray]:
        axes = zip(self.origin, self.spacing, self.shape, strict=True)
        return [first + step * np.arange(count) for first, step, count in axes]

    def to_scanner(self, points: ArrayLike) -> np.ndarray:
        """The scanner's coordinates of points [..., axis] of a 3D mesh."""
        places = (np.asarray(points, float) - self.origin) / self.spacing
        for axis in self.reversed_axes:
            places[..., axis] = self.shape[axis] - 1 - places[..., axis]
        affine = np.array(self.affine)
        return places[..., self.order] @ affine[:, :3].T + affine[:, 3]

    def from_scanner(self) -> tuple[np.ndarray, np.ndarray]:
        """The matrix R and the offset b for which R·p + b is the scanner's point p on the mesh."""
        start = self.to_scanner(np.zeros(3))
        matrix = np.linalg.inv((self.to_scanner(np.eye(3)) - start).T)
        return matrix, -matrix @ start
