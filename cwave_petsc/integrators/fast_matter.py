"""The fast path's arrays for density and losses; see `terms.matter` and `planning.relaxation`."""

import numpy as np

from ..grid.patch import Patch
from ..grid.team import Ranks
from ..kernels.loop import Matter
from ..operators.wide import WideLaplacian
from ..planning.contrast import require_definite
from ..planning.design import Design
from ..planning.nodal import Nodal
from ..planning.relaxation import DEGREE, Relaxation, trapezoid
from ..problem.boxes import Part
from ..problem.problem import Problem


class FastMatter:
    """The density is taken relative to `density`, so that all stays near 1 in any units."""

    def __init__(
        self, patch: Patch, design: Design, problem: Problem, nodal: Nodal, laplacian: WideLaplacian
    ) -> None:
        self._patch, self._shape, self._loss = patch, design.shape, nodal.loss
        nothing, table = np.zeros(0, patch.dtype), np.zeros((0, DEGREE + 2), patch.dtype)
        flags = (0,) * (nodal.buoyancy is not None), (0,) * problem.is_lossy
        self.arrays = Matter(*flags, nothing, nothing, nothing, table, nothing)
        self.density = problem.uniform_density
        if nodal.buoyancy is not None:
            team, weights = Ranks(patch.comm), list(map(np.array, design.weights))
            require_definite(nodal.buoyancy, weights, team)
            greatest = team.greatest(lambda: np.array([nodal.own_buoyancy.max(initial=0)]))[0]
            self.density = float(greatest**-2)
            self.arrays = self.arrays._replace(
                potential=self._padded(laplacian.potential(nodal.buoyancy)),
                unscale=self._padded(greatest / nodal.own_buoyancy),
            )

    def _padded(self, values: np.ndarray) -> np.ndarray:
        padded = self._patch.zeros()
        self._patch.nodal(padded)[...] = values
        return padded

    @property
    def potential(self) -> np.ndarray | None:
        return self._patch.nodal(self.arrays.potential) if self.arrays.potential.size else None

    @property
    def unscale(self) -> np.ndarray | None:
        """1/b"""
        return self._patch.nodal(self.arrays.unscale) if self.arrays.unscale.size else None

    def add_losses(self, relaxation: Relaxation, factors: np.ndarray) -> None:
        """This also divides the factors by the mass."""
        shares, patch = relaxation.share(self._loss), self._patch
        patch.nodal(factors)[...] /= relaxation.mass(shares)
        decay, gain = trapezoid(np.array(relaxation.frequencies), relaxation.step)
        table = np.column_stack([decay, ((1 + decay) * gain)[:, None] * relaxation.polynomials])
        self.arrays = self.arrays._replace(
            loss=self._padded(shares),
            mechanisms=np.ascontiguousarray(table, patch.dtype),
            memory=patch.zeros(len(table)),
        )
        self._loss = None

    def kept(self) -> dict[str, Part]:
        patch, memory = self._patch, self.arrays.memory.reshape(-1, self._patch.frame.size)
        return {
            f"mechanism {number}": Part(self._shape, patch.box, patch.nodal(values))
            for number, values in enumerate(memory, 1)
        }
