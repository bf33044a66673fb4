"""Compact operators as weights, and their symbols.

An operator is an array w of shape (2,)·n that stands for Σ_e w[e]·M_x[e_x] ⊗ M_y[e_y] ⊗ …, where
M[0] = S and M[1] = D (see `bands`). On a uniform mesh, the sine mode j along an axis of N cells
has D = ξ and S = 1 − ξ, with ξ = sin²(πj/2N)/3. A wide formula has another S and D, whose sum is
not I, so only the two products are its operators.
"""

import functools
import itertools
from collections.abc import Sequence

import numpy as np

from ..problem.mesh import Mesh
from ..problem.sides import BOTH_FIXED, Ends, mode_angles
from .formulas import PAPER, Formula

_S, _D, _IDENTITY = np.array([1.0, 0.0]), np.array([0.0, 1.0]), np.array([1.0, 1.0])
LIMITS = np.array([0.0, 1 / 3])  # of ξ, as the mesh is refined


class Terms:
    """The pieces that the paper's operators are sums of, for one mesh and one set of a_k."""

    def __init__(
        self, mesh: Mesh, a: Sequence[float], formula: Formula = PAPER, ends: Sequence[Ends] = ()
    ) -> None:
        self.ends = tuple(ends) or (BOTH_FIXED,) * mesh.dim
        self.mesh, self.dim, self.a, self.formula = mesh, mesh.dim, tuple(a), formula
        # −a_k²Λ_k = scales[k]·D_k
        self.scales = [12 * (a_k / h) ** 2 for a_k, h in zip(a, mesh.spacing, strict=True)]
        self.product_average = self._tensor((), _S)  # s̄_N
        self.product_stiffness = sum(
            (scale * self._tensor((k,), _S) for k, scale in enumerate(self.scales)), self.zero()
        )  # Ā_N

    def zero(self) -> np.ndarray:
        return np.zeros((2,) * self.dim)

    def _tensor(self, differenced: Sequence[int], elsewhere: np.ndarray) -> np.ndarray:
        factors = [_D if k in differenced else elsewhere for k in range(self.dim)]
        return functools.reduce(np.multiply.outer, factors).copy()

    def average(self, *weights: float) -> np.ndarray:
        """Σ_j weights[j]·(the sum of all products of j different h_k²Λ_k/12). s_N is (1, 1)."""
        total = self.zero()
        for degree, weight in enumerate(weights):
            for axes in itertools.combinations(range(self.dim), degree):
                total += (-1) ** degree * weight * self._tensor(axes, _IDENTITY)
        return total

    def stiffness(self, *weights: float) -> np.ndarray:
        """−Σ_k a_k²Λ_k·(that average over the other axes). A_N is (1, 1), and −Σa_k²Λ_k is (1,)."""
        total = self.zero()
        for degree, weight in enumerate(weights):
            for axes in itertools.combinations(range(self.dim), degree + 1):
                scale = sum(self.scales[k] for k in axes)
                total += (-1) ** degree * weight * scale * self._tensor(axes, _IDENTITY)
        return total


def mode_values(cells: int, ends: Ends) -> np.ndarray:
    """ξ of each mode, at the place of the node that stores it."""
    return np.sin(mode_angles(cells, ends) / 2) ** 2 / 3


def symbol(
    weights: np.ndarray, values: Sequence[np.ndarray], formula: Formula = PAPER
) -> np.ndarray:
    """The operator's eigenvalue at every combination of the given ξ of each axis."""
    for xi in values:
        weights = np.tensordot(weights, formula.symbols(xi), axes=(0, 0))
    return weights
