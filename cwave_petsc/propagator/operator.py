"""The fast path's medium and stencil on a patch, with the kernel that steps them."""

import math

import numpy as np

from ..grid.communicator import MPICommunicator
from ..grid.log import logged
from ..grid.subdomain import Subdomain, kernel_order
from ..kernels.compiler import compiled_for
from ..kernels.denormals import denormals_flushed
from ..kernels.leap import leap
from ..kernels.loop import POINT_WIDTH, InterpolationWeights, Loop, Sum
from ..kernels.stored_wavefield import WavefieldStorage
from ..planning.accuracy.analysis import ProblemAnalysis
from ..planning.explicit.discretization import Discretization
from ..planning.medium.attenuation import Relaxation
from ..planning.medium.discrete import DiscreteMedium
from ..runtime import MPI
from .laplacian import WideLaplacian
from .medium_terms import ExplicitMediumTerms
from .points import interpolation_weights

_SAFETY = 0.98  # a chosen step's share of the limit
_POWER_ITERATIONS = 10


def default_step(limit: float, top_frequency: float) -> float:
    """Under the limit, and short enough for the band to be warped and later resampled."""
    return min(_SAFETY * limit, 1.2 / top_frequency)


def power_of_two(size: float) -> float:
    return 2.0 ** round(math.log2(size or 1.0))


def state_arrays(loop: Loop) -> list[np.ndarray]:
    """All that a step changes."""
    return [loop.levels, loop.slab.memory, loop.row.memory, loop.x.memory, loop.medium_terms.memory]


class ExplicitOperator:
    """K = ρ⁻¹L, in the `bare` loop without layers, losses and points."""

    def __init__(
        self, subdomain: Subdomain, analysis: ProblemAnalysis, discretization: Discretization,
        discrete: DiscreteMedium, held: np.ndarray | None, storage: WavefieldStorage | None = None,
    ) -> None:  # fmt: skip
        self.subdomain, self._discretization, self._ranks = (
            subdomain,
            discretization,
            MPICommunicator(subdomain.comm),
        )
        self.laplacian = WideLaplacian(
            subdomain, discretization, analysis.problem.a, discrete.softness
        )
        self.medium_terms = ExplicitMediumTerms(
            subdomain, discretization, analysis.problem, discrete, self.laplacian
        )
        self.softness, self._slowest = discrete.softness, analysis.speeds.range[0]
        factors = subdomain.zeros()
        subdomain.nodal(factors)[...] = self._slowest**-2 / discrete.rho
        if held is not None:
            subdomain.nodal(factors)[held] = 0.0
        for k, axis in enumerate(discretization.axes):
            xi = axis.xi(subdomain.box[k])
            low, high = (parity < 0 for parity in axis.parities)
            is_wall = (xi == 0) & low | (xi == axis.cells) & high
            np.moveaxis(subdomain.nodal(factors), k, 0)[is_wall] = 0.0

        levels, dtype = subdomain.zeros(2), subdomain.dtype
        nothing = InterpolationWeights(
            np.zeros((0, 4), np.int64),
            np.zeros((0, 3, POINT_WIDTH), dtype),
            np.zeros((0, 0), dtype),
        )
        everywhere = np.array([[(0, n) for n in subdomain.frame.shape]], dtype=np.int64)
        self._no_sum = Sum(0, np.zeros(0, dtype), np.zeros(0, dtype))
        self.bare = Loop(
            subdomain.frame, levels, factors, *self.laplacian.directions(with_pml=False),
            everywhere, nothing, nothing, subdomain.halo_exchange(levels), self.medium_terms.arrays,
            storage,
        )  # fmt: skip
        self._kernel = compiled_for(leap, self.bare, 0, 0, True, self._no_sum)

    def leap(
        self, loop: Loop, first: int, last: int, steps: bool, weighted: Sum | None = None
    ) -> None:
        with denormals_flushed(), logged("WaveLeap"):
            code = self._kernel(loop, first, last, steps, weighted or self._no_sum)
        if code:
            raise MPI.Exception(code)

    def nodal(self, level: int) -> np.ndarray:
        return self.subdomain.nodal(self.bare.levels, level)

    def apply(self) -> np.ndarray:
        """Put factors·(the plain difference) of level 0 in level 1's place."""
        self.leap(self.bare, 0, 0, False)
        np.multiply(self.nodal(0), 2, out=self.nodal(1))
        self.leap(self.bare, 1, 1, True)
        return self.nodal(1)

    def greatest_eigenvalue(self) -> float:
        """By Collatz and Wielandt, max |Kx|/|x| bounds the eigenvalues for any x whose signs
        alternate as the weights' do. A few power iterations make that bound nearly sharp."""
        factors, x = self.subdomain.nodal(self.bare.factors), self.nodal(0)
        rows = np.ix_(*self.laplacian.row_sums())
        np.multiply(factors, sum(rows[1:]), out=x)
        x += factors * rows[0].astype(x.dtype)
        keeps_signs = True
        if (potential := self.medium_terms.potential) is not None:
            x += factors * np.abs(potential)
            diagonal = sum(np.ix_(*self.laplacian.diagonals())) + potential
            keeps_signs = not self.greatest((diagonal >= 0).astype(float))
        bound = self.greatest(x)
        sizes = [np.array(w) * (-1) ** np.arange(len(w)) for w in self._discretization.weights]
        if keeps_signs and all((np.diff(np.append(size, 0)) < 0).all() for size in sizes):
            x[...] = factors
            for k, part in enumerate(self.subdomain.box):
                np.moveaxis(x, k, 0)[(part.start + 1) % 2 :: 2] *= -1
            for _ in range(_POWER_ITERATIONS):
                np.multiply(self.apply(), 1 / bound, out=x)
            with np.errstate(all="ignore"):
                ratios = np.abs(np.divide(self.apply(), x, out=x), out=x)
            bound = min(bound, 1.0001 * self.greatest(np.nan_to_num(ratios, copy=False)))
        return bound

    def find_limit(self) -> float:
        """Before the step is fixed."""
        return 2 / (self._slowest * math.sqrt(self.greatest_eigenvalue() * self.laplacian.unit))

    def greatest(self, values: np.ndarray) -> float:
        return float(self._ranks.greatest(lambda: np.array([values.max(initial=0)]))[0])

    def fix_step(self, step: float, relaxation: Relaxation | None) -> Loop:
        """The loop with its layers and its losses."""
        self.bare.factors[:] *= (step * self._slowest) ** 2 * self.laplacian.unit
        self.laplacian.add_pml(step)
        if relaxation:
            self.medium_terms.add_losses(relaxation, self.bare.factors)
        slab, row, x = self.laplacian.directions(with_pml=True)
        return self.bare._replace(slab=slab, row=row, x=x, medium_terms=self.medium_terms.arrays)

    def own_boxes(self, boxes: np.ndarray) -> np.ndarray:
        """The kernel's, from those of the whole mesh."""
        own = [
            (boxes[:, k] - part.start).clip(0, part.stop - part.start)
            for k, part in enumerate(self.subdomain.box)
        ]
        missing = np.tile([0, 1], (len(boxes), 1))
        return np.ascontiguousarray(np.stack(kernel_order(own, missing), axis=1), np.int64)

    def receivers(
        self, positions: np.ndarray, levels: int
    ) -> tuple[InterpolationWeights, np.ndarray]:
        """And the receiver that each of the windows' columns belongs to."""
        places, weights = interpolation_weights(self.subdomain, self._discretization, positions)
        heard, places[:, 3] = places[:, 3].copy(), np.arange(len(places))
        values = np.zeros((levels, len(places)), self.subdomain.dtype)
        return InterpolationWeights(
            places, np.ascontiguousarray(weights, values.dtype), values
        ), heard

    def sources(
        self, positions: np.ndarray, columns: np.ndarray, values: np.ndarray
    ) -> InterpolationWeights:
        """The volume is left to `source_factor`, to keep the weights near 1 in any units."""
        places, weights = interpolation_weights(
            self.subdomain, self._discretization, positions, columns, self.softness
        )
        weights *= np.array(kernel_order([x.spacing for x in self._discretization.axes], 1.0))[
            :, None
        ]
        arrays = (np.ascontiguousarray(some, self.subdomain.dtype) for some in (weights, values))
        return InterpolationWeights(places, *arrays)

    @property
    def source_factor(self) -> float:
        """From a wavelet to the values of `sources`."""
        volume = math.prod(axis.spacing for axis in self._discretization.axes)
        return self.medium_terms.density / (self.laplacian.unit * volume)
