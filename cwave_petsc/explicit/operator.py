"""The explicit stencil and the medium on a subdomain, with the kernel that applies them.

`compact.terms.medium` states the equation with a density, and `discretization.medium.attenuation`
the relaxation mechanisms.
"""

import functools
import math

import numpy as np

from ..discretization.axis import Axis
from ..discretization.choices import Choices
from ..discretization.medium.attenuation import Relaxation, trapezoid
from ..discretization.medium.discrete import DiscreteMedium, PointSamples, require_definite
from ..parallel.communicator import MPICommunicator
from ..parallel.log import logged
from ..parallel.runtime import MPI
from ..parallel.threads import in_background
from ..problem.boxes import Part
from ..problem.problem import Problem
from ..problem.sides import volume_shares
from .kernels.loop import Loop, Sum, no_medium_terms, no_points, no_storage, no_sum
from .kernels.team import Team
from .kernels.time_loop import LoopTask, kernel_for
from .laplacian import WideLaplacian
from .subdomain import Subdomain
from .surface.free_surface import FreeSurface

_POWER_ITERATIONS = 10
_LEAST_NODES_A_THREAD = 15_000  # with fewer, synchronisation takes as long as a step


class ExplicitMediumTerms:
    """The kernel's arrays for density and attenuation.

    The density is relative to the attribute `density`, so that values stay near 1 in any units.
    """

    def __init__(
        self,
        subdomain: Subdomain,
        problem: Problem,
        medium: DiscreteMedium,
        laplacian: WideLaplacian,
    ) -> None:
        self._subdomain, self._loss = subdomain, medium.loss
        self.arrays = no_medium_terms(subdomain.dtype)._replace(memory=subdomain.zeros(0))
        self.density = problem.uniform_density
        if medium.buoyancy is not None:
            ranks, weights = MPICommunicator(subdomain.comm), subdomain.discretization.weights
            require_definite(medium.buoyancy, list(map(np.array, weights)), ranks)
            greatest = ranks.greatest(lambda: np.array([medium.own_buoyancy.max(initial=0)]))[0]
            self.density = float(greatest**-2)
            self.arrays = self.arrays._replace(
                potential=self._padded(laplacian.potential(medium.buoyancy)),
                unscale=self._padded(greatest / medium.own_buoyancy),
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
        """√density, by which the levels are multiplied to give u; None if it is uniform."""
        return self._subdomain.nodal(self.arrays.unscale) if self.arrays.unscale.size else None

    @property
    def loss_shares(self) -> np.ndarray:
        """Each node's loss over the greatest that the mechanisms are fitted for."""
        return self._subdomain.nodal(self.arrays.loss)

    def add_potential(self, nodes: tuple[np.ndarray, ...], values: np.ndarray) -> None:
        """Add `values` to the operator's diagonal at these nodes."""
        if not self.arrays.potential.size:
            self.arrays = self.arrays._replace(potential=self._subdomain.zeros())
        self._subdomain.nodal(self.arrays.potential)[nodes] += values

    def add_losses(self, relaxation: Relaxation, factors: np.ndarray) -> None:
        """Set up the relaxation mechanisms, and divide `factors` in place by their mass term."""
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

    def checkpoint_arrays(self) -> dict[str, Part]:
        subdomain, shape = self._subdomain, self._subdomain.discretization.shape
        memory = self.arrays.memory.reshape(len(self.arrays.mechanisms), subdomain.frame.size)
        return {
            f"mechanism {number}": Part(shape, subdomain.box, subdomain.nodal(values))
            for number, values in enumerate(memory, 1)
        }


class ExplicitOperator:
    """The operator K = ρ⁻¹L, for L = −Σa_k²∂_k², on this rank's subdomain.

    `stencil_only` is the kernel's argument without the PML, attenuation, sources and receivers.
    `factors` is 1/ρ at the nodes over the slowest speed squared, and 0 where u is held at zero.
    `fix_step` multiplies it by τ².
    """

    def __init__(
        self,
        subdomain: Subdomain,
        problem: Problem,
        medium: DiscreteMedium,
        slowest: float,
        choices: Choices,
    ) -> None:
        """Collective. `slowest` is the least speed in the medium."""
        self.threads = choices.threads
        self.subdomain, self.ranks = subdomain, MPICommunicator(subdomain.comm)
        self._axes, self._slowest = subdomain.discretization.axes, slowest
        self.laplacian = WideLaplacian(subdomain, problem.a, medium, self.threads)
        self.medium_terms = ExplicitMediumTerms(subdomain, problem, medium, self.laplacian)
        self.volumes = _volumes(self._axes, medium.softness)
        factors, levels, dtype = subdomain.zeros(), subdomain.zeros(2), subdomain.dtype
        self.factors = subdomain.nodal(factors)
        self.factors[...] = self._slowest**-2 / medium.rho
        self.surface: FreeSurface | None = None
        if problem.mask is not None:
            self._add_air(problem, medium.softness)
        for k, axis in enumerate(self._axes):
            xi = axis.xi(subdomain.box[k])
            low, high = (parity < 0 for parity in axis.parities)
            np.moveaxis(self.factors, k, 0)[(xi == 0) & low | (xi == axis.cells) & high] = 0.0
        self._no_sum = no_sum(dtype)
        self.stencil_only = Loop(
            subdomain.frame,
            levels,
            factors,
            *self.laplacian.directions(with_pml=False),
            boxes=np.array([[(0, n) for n in subdomain.frame.shape]], dtype=np.int64),
            sources=no_points(dtype),
            receivers=no_points(dtype),
            halo_exchange=subdomain.halo_exchange(levels),
            medium_terms=self.medium_terms.arrays,
            links=self.laplacian.links.tables,
            storage=no_storage(dtype),
        )
        self._kernel = kernel_for(len(self._axes), subdomain.discretization.radius, dtype)

    def _add_air(self, problem: Problem, softness: np.ndarray | None) -> None:
        box, each = self.subdomain.box, self.ranks.each
        if self.subdomain.discretization.surface_wavenumber is None:
            self.factors[each(PointSamples.on_axes(problem, self._axes, box).masked)] = 0.0
            return
        self.surface = surface = each(lambda: FreeSurface(problem, self.subdomain.discretization))
        barrier = each(lambda: surface.barrier(box, softness))
        self.factors[barrier.held] = 0.0
        self.factors[barrier.nodes] /= barrier.mass
        self.medium_terms.add_potential(barrier.nodes, -barrier.potential / self.laplacian.unit)

    def advance(
        self, loop: Loop, levels: range, weighted: Sum | None = None, *,
        steps: bool = True, threads: int | None = None,
    ) -> None:  # fmt: skip
        """Compute these time levels. With `steps=False`, only update the halos, sample the
        receivers and add to the `weighted` sum."""
        most = max(math.prod(loop.frame.shape) // _LEAST_NODES_A_THREAD, 1)
        team = Team.of(min(threads or self.threads, most) if steps else 1)
        task = LoopTask(loop, levels[0], levels[-1], int(steps), weighted or self._no_sum, team)
        with logged("WaveLeap"):
            try:
                for member in range(1, team.members):
                    in_background(functools.partial(self._kernel, task._replace(member=member)))
                code = self._kernel(task)
            finally:
                team.dismiss()
        if code:
            raise MPI.Exception(code)

    def nodal(self, level: int) -> np.ndarray:
        """A view [ix, iy, iz] of the even or the odd time level."""
        return self.subdomain.nodal(self.stencil_only.levels, level)

    def apply(self, loop: Loop | None = None) -> np.ndarray:
        """Apply the stencil and the factors to level 0. The result overwrites level 1."""
        self.advance(self.stencil_only, range(1), steps=False)
        np.multiply(self.nodal(0), 2, out=self.nodal(1))
        self.advance(loop or self.stencil_only, range(1, 2))
        return self.nodal(1)

    def greatest_eigenvalue(self) -> float:
        """An upper bound on the eigenvalues of K, in the units of the kernel.

        By Collatz and Wielandt, max |Kx|/|x| bounds them for any x whose signs alternate as the
        weights' do. A few power iterations make that bound nearly sharp. Diagonal links are given
        the sign that fits, which can only raise it.
        """
        factors, x = self.factors, self.nodal(0)
        along_x, *others = np.ix_(*self.laplacian.row_sums())
        np.multiply(factors, sum(others), out=x)
        x += factors * along_x.astype(x.dtype)
        keeps_signs, links = True, self.laplacian.links
        if (potential := self.medium_terms.potential) is not None:
            x += factors * np.abs(potential)
            diagonal = sum(np.ix_(*self.laplacian.diagonals())) + potential
            if len(links.tables.places):
                x += factors * links.row_sums()
                diagonal += links.centres()
            keeps_signs = not self.greatest((diagonal >= 0) | (not links.keeps_signs))
        bound = self.greatest(x)
        weights = self.subdomain.discretization.weights
        sizes = [np.array(w) * (-1) ** np.arange(len(w)) for w in weights]
        if keeps_signs and all((np.diff(np.append(size, 0)) < 0).all() for size in sizes):
            tables = links.tables._replace(diagonal=-np.abs(links.tables.diagonal))
            x[...], loop = factors, self.stencil_only._replace(links=tables)
            for k, part in enumerate(self.subdomain.box):
                np.moveaxis(x, k, 0)[(part.start + 1) % 2 :: 2] *= -1
            for _ in range(_POWER_ITERATIONS):
                np.multiply(self.apply(loop), 1 / bound, out=x)
            with np.errstate(all="ignore"):
                ratios = np.abs(np.divide(self.apply(loop), x, out=x), out=x)
            bound = min(bound, 1.0001 * self.greatest(np.nan_to_num(ratios, copy=False)))
        return bound

    def cfl_limit(self) -> float:
        """The largest stable step without attenuation. Call it before `fix_step`."""
        return 2 / (self._slowest * math.sqrt(self.greatest_eigenvalue() * self.laplacian.unit))

    def greatest(self, values: np.ndarray) -> float:
        """The maximum over all ranks, and at least 0."""
        own = float(values.max()) if values.size else 0.0
        return float(self.ranks.greatest(lambda: np.maximum([own], 0))[0])

    def fix_step(self, step: float, relaxation: Relaxation | None) -> Loop:
        """Scale the factors by τ², and return the loop with PML and attenuation. Call it once."""
        self.step = step
        self.stencil_only.factors[:] *= (step * self._slowest) ** 2 * self.laplacian.unit
        self.laplacian.add_pml(step)
        if relaxation:
            self.medium_terms.add_losses(relaxation, self.stencil_only.factors)
        slab, row, x = self.laplacian.directions(with_pml=True)
        return self.stencil_only._replace(
            slab=slab, row=row, x=x, medium_terms=self.medium_terms.arrays
        )

    def masses(self) -> np.ndarray:
        """The masses under which the step is symmetric: volume over factor, or 0 at a held node."""
        parts = zip(self.volumes, self.subdomain.box, self._axes, strict=True)
        along = [volumes[part] / axis.spacing for volumes, part, axis in parts]
        weights, factors = functools.reduce(np.multiply, np.ix_(*along)), self.factors
        return np.divide(weights, factors, np.zeros_like(factors, float), where=factors > 0)

    @property
    def source_factor(self) -> float:
        """The factor on a wavelet before `points.ExplicitSources` injects it."""
        volume = math.prod(axis.spacing for axis in self._axes)
        return self.medium_terms.density / (self.laplacian.unit * volume)


def _volumes(axes: tuple[Axis, ...], softness: np.ndarray | None) -> list[np.ndarray]:
    """Along each axis, the nodes' quadrature weights, under which the operator is symmetric."""
    found = []
    for axis in axes:
        xi = axis.xi(slice(0, axis.count))
        found.append(axis.spacing * axis.size(xi) ** 2 * volume_shares(xi, axis.cells, axis.ends))
    return found if softness is None else [*found[:-1], found[-1] * softness]
