"""The fast path's arrays for density and losses; see `terms.matter` and `planning.relaxation`."""

import numpy as np

from ..grid.communicator import MPICommunicator
from ..grid.subdomain import Subdomain
from ..kernels.loop import MediumTerms
from ..planning.explicit.discretization import Discretization
from ..planning.medium.attenuation import DEGREE, Relaxation, trapezoid
from ..planning.medium.contrast import require_definite
from ..planning.medium.discrete import DiscreteMedium
from ..problem.boxes import Part
from ..problem.problem import Problem
from .laplacian import WideLaplacian


class ExplicitMediumTerms:
    """The density is taken relative to `density`, so that all stays near 1 in any units."""

    def __init__(
        self,
        subdomain: Subdomain,
        discretization: Discretization,
        problem: Problem,
        discrete: DiscreteMedium,
        laplacian: WideLaplacian,
    ) -> None:
        self._subdomain, self._shape, self._loss = subdomain, discretization.shape, discrete.loss
        nothing, table = np.zeros(0, subdomain.dtype), np.zeros((0, DEGREE + 2), subdomain.dtype)
        flags = (0,) * (discrete.buoyancy is not None), (0,) * problem.is_lossy
        self.arrays = MediumTerms(*flags, nothing, nothing, nothing, table, nothing)
        self.density = problem.uniform_density
        if discrete.buoyancy is not None:
            ranks, weights = (
                MPICommunicator(subdomain.comm),
                list(map(np.array, discretization.weights)),
            )
            require_definite(discrete.buoyancy, weights, ranks)
            greatest = ranks.greatest(lambda: np.array([discrete.own_buoyancy.max(initial=0)]))[0]
            self.density = float(greatest**-2)
            self.arrays = self.arrays._replace(
                potential=self._padded(laplacian.potential(discrete.buoyancy)),
                unscale=self._padded(greatest / discrete.own_buoyancy),
            )

    def _padded(self, values: np.ndarray) -> np.ndarray:
        padded = self._subdomain.zeros()
        self._subdomain.nodal(padded)[...] = values
        return padded

    @property
    def potential(self) -> np.ndarray | None:
        return self._subdomain.nodal(self.arrays.potential) if self.arrays.potential.size else None

    @property
    def unscale(self) -> np.ndarray | None:
        """1/b"""
        return self._subdomain.nodal(self.arrays.unscale) if self.arrays.unscale.size else None

    def add_losses(self, relaxation: Relaxation, factors: np.ndarray) -> None:
        """This also divides the factors by the mass."""
        shares, subdomain = relaxation.share(self._loss), self._subdomain
        subdomain.nodal(factors)[...] /= relaxation.mass(shares)
        decay, gain = trapezoid(np.array(relaxation.frequencies), relaxation.step)
        table = np.column_stack([decay, ((1 + decay) * gain)[:, None] * relaxation.polynomials])
        self.arrays = self.arrays._replace(
            loss=self._padded(shares),
            mechanisms=np.ascontiguousarray(table, subdomain.dtype),
            memory=subdomain.zeros(len(table)),
        )
        self._loss = None

    def kept(self) -> dict[str, Part]:
        subdomain, memory = (
            self._subdomain,
            self.arrays.memory.reshape(-1, self._subdomain.frame.size),
        )
        return {
            f"mechanism {number}": Part(self._shape, subdomain.box, subdomain.nodal(values))
            for number, values in enumerate(memory, 1)
        }
