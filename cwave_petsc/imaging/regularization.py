"""Regularisation: penalties on the roughness of a field's difference from a prior.

A penalty is the mean over the model of φ(g²), for g = λ·|∇(field − prior)|/size: the relative
change in a wavelength λ. So it has no unit, and tends to a limit as the mesh is refined.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..grid.model_grid import Layout
from ..problem.boxes import relative, widened
from ..problem.mesh import Mesh

_LEAST_EDGE = 0.02  # total variation is quadratic in a g under this, so that it has a derivative
Penalty = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]  # φ and 2φ′ of g²


def _smoothness(squares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return squares / 2, np.ones(squares.shape)


def _total_variation(squares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    root = np.sqrt(squares + _LEAST_EDGE**2)
    return root - _LEAST_EDGE, 1 / root


PENALTIES: dict[str, Penalty] = {"smoothness": _smoothness, "tv": _total_variation}


@dataclass(frozen=True, eq=False)
class Regularization:
    """Of one field, whose arrays are on the layout's box. The methods are collective."""

    penalty: Penalty
    mesh: Mesh
    layout: Layout
    prior: np.ndarray
    length: float  # λ over the field's size

    def _cells(self) -> list[np.ndarray]:
        """Along each axis, the cell after each node of the box and its margin; 0 after the last."""
        wide = widened(self.layout.box, 1, self.layout.shape)
        return list(np.ix_(*(np.append(self.mesh.steps(k), 0)[x] for k, x in enumerate(wide))))

    def _slopes(self, values: np.ndarray) -> list[np.ndarray]:
        around = self.layout.with_margin(values, [1] * values.ndim)[0]
        return [
            np.diff(around, axis=k, append=around.take([-1], k)) * self.length / np.where(h, h, 1)
            for k, h in enumerate(self._cells())
        ]

    def _transposed(self, slopes: list[np.ndarray], weights: np.ndarray) -> np.ndarray:
        fluxes = (
            (k, slope * weights * self.length / np.where(h, h, 1))
            for k, (slope, h) in enumerate(zip(slopes, self._cells(), strict=True))
        )
        return -sum(np.diff(flux, axis=k, prepend=0) for k, flux in fluxes)[self._own]  # type: ignore[index]

    @property
    def _own(self) -> tuple[slice, ...]:
        return relative(self.layout.box, widened(self.layout.box, 1, self.layout.shape))

    def _at(self, values: np.ndarray) -> tuple[list[np.ndarray], np.ndarray, np.ndarray]:
        """The slopes, and the penalty and its 2φ′, each times the node's share of the volume."""
        slopes, spacings = self._slopes(values - self.prior), self.mesh.spacing
        sizes = (np.where(h, h, mean) for h, mean in zip(self._cells(), spacings, strict=True))
        shares = math.prod(sizes) / math.prod(np.add(self.mesh.lengths, spacings))
        penalty, weights = self.penalty(sum(slope**2 for slope in slopes))  # type: ignore[arg-type]
        return slopes, penalty * shares, weights * shares

    def __call__(self, values: np.ndarray) -> tuple[float, np.ndarray]:
        """The penalty and its gradient."""
        slopes, penalty, weights = self._at(values)
        return self.layout.total(penalty[self._own].sum()), self._transposed(slopes, weights)

    def curvature(self, values: np.ndarray, change: np.ndarray) -> np.ndarray:
        """The Hessian with φ′ held, on a change. That is Vogel and Oman's lagged diffusivity."""
        return self._transposed(self._slopes(change), self._at(values)[2])
