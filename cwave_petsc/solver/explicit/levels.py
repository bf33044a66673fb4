"""The fast path: leapfrog with a wide stencil, in a loop that is compiled through and through."""

import math
from typing import Any, NamedTuple

import numpy as np

from ...grid.communicator import MPICommunicator
from ...grid.log import count_flops, logged
from ...grid.subdomain import Subdomain
from ...grid.timing import seconds_for
from ...kernels.loop import STEPS_PER_BOX, InterpolationWeights, Sum
from ...planning.accuracy.analysis import ProblemAnalysis
from ...planning.explicit.active_region import ActiveRegion
from ...planning.explicit.discretization import Discretization
from ...planning.explicit.near_field import NearField
from ...planning.medium.attenuation import Relaxation
from ...planning.medium.discrete import DiscreteMedium
from ...planning.signals.bands import initial_values
from ...planning.signals.early_start import count_early_steps, started_early
from ...planning.signals.wavelets import distinct_wavelets, warped_wavelets
from ...problem import checks
from ...problem.boxes import Part, extent, intersect, relative
from ...problem.problem import source_positions
from ...propagator.operator import ExplicitOperator, power_of_two, state_arrays
from ...runtime import together
from ...schemes.warp import ODD_LEVELS, last_level, u1_series


class Saved(NamedTuple):
    level: int
    arrays: list[np.ndarray]


class FastLeapfrog:
    """ρ(w^(m+1) − 2w^m + w^(m−1))/τ² = (the stretched Σa_k²∂_k²)w^m + f^m, with warped data.

    Its levels are not u, but give it through `schemes.warp`. They are kept near 1 in size, and
    `scale` times that is the true one. Stable while τ²λ < 4 for all eigenvalues λ of ρ⁻¹L.
    """

    def __init__(
        self,
        subdomain: Subdomain,
        analysis: ProblemAnalysis,
        discretization: Discretization,
        discrete: DiscreteMedium,
        held: np.ndarray | None,
    ) -> None:
        self.subdomain, self._analysis, self._discretization = subdomain, analysis, discretization
        self.problem, self._ranks = analysis.problem, MPICommunicator(subdomain.comm)
        self.operator = ExplicitOperator(subdomain, analysis, discretization, discrete, held)
        self.medium_terms, self._bare = self.operator.medium_terms, self.operator.bare
        self.near_field = self._ranks.each(lambda: NearField(analysis, discretization))
        self.level, self.scale, self.nodes_computed = 0, 1.0, 0.0

    def set_up(
        self, step: float, steps: int, region: ActiveRegion, relaxation: Relaxation | None
    ) -> None:
        discretization, operator = self._discretization, self.operator
        self.early_steps = count_early_steps(discretization.early_start, step)
        self.problem = problem = started_early(self._analysis.given, self.early_steps * step)
        self._step, count = step, max(last_level(self.early_steps + steps), ODD_LEVELS) + 1
        loop = operator.fix_step(step, relaxation)

        # Leapfrog's waves outrun the true ones, which is what the warp takes back.
        haste = 1 / math.sqrt(1 - min(discretization.top_frequency * step / 2, 0.95) ** 2)
        if relaxation:  # and so do the shortest waves of a medium with losses
            haste /= math.sqrt(relaxation.least_mass)
        boxes = region.at(haste * step * STEPS_PER_BOX * np.arange(1, count // STEPS_PER_BOX + 2))
        self._reached = np.prod(boxes[:, :, 1] - boxes[:, :, 0], axis=1)
        receivers, self.heard = operator.receivers(problem.receivers, count)
        self.traces = receivers.values  # of those `heard`
        self._loop = loop._replace(
            boxes=operator.own_boxes(boxes), sources=self._sources(count), receivers=receivers
        )
        self.restart()

    def _sources(self, count: int) -> InterpolationWeights:
        """This also chooses the scale."""
        problem = self.problem
        numbers, columns = distinct_wavelets(problem)
        size = max(
            self.operator.greatest(np.abs(self._initial(name))) * time
            for name, time in (("u0", 1), ("u1", self._step))
        )
        if not numbers:
            self.scale, self.supplied = power_of_two(size), np.zeros(count)
            return self._bare.sources
        with logged("WaveWarp"):
            values = warped_wavelets(problem, self._step, count, self._ranks)
        values *= self.operator.source_factor
        self.scale = power_of_two(max(size, np.abs(values).max()))
        values /= self.scale
        self.supplied = np.abs(values) @ np.bincount(columns)  # in each step, roughly
        return self.operator.sources(source_positions(problem), columns, values)

    def _initial(self, name: str) -> np.ndarray:
        """u0 or u1 as w on the patch; zero in the layers."""
        if getattr(self.problem, name) is None:
            return np.zeros([1] * len(self.subdomain.box))
        axes, values = self._discretization.axes, np.zeros(extent(self.subdomain.box))
        inner = tuple(slice(axis.pml_cells[0], axis.pml_cells[0] + axis.cells + 1) for axis in axes)
        own = intersect(self.subdomain.box, inner)
        xi = [axis.xi(part) for axis, part in zip(axes, own, strict=True)]
        with together(self.subdomain.comm):
            if all(extent(own)):
                places = [axis.position(some) for axis, some in zip(axes, xi, strict=True)]
                found = initial_values(self.problem, name, places)
                values[relative(own, self.subdomain.box)] = found / np.sqrt(axes[-1].size(xi[-1]))
        values *= self.subdomain.nodal(self._bare.factors) > 0
        return values if self.medium_terms.unscale is None else values / self.medium_terms.unscale

    def restart(self, sign: int = 1) -> None:
        """Go to level 0. Level −1 is u0 − sign·τ·√(1 − τ²K/4)·u1 − (τ²/2)K·u0."""
        for values in state_arrays(self._loop):
            values[:] = 0
        drift: Any = 0.0
        if self.problem.u1 is not None:
            self.operator.nodal(0)[...] = self._initial("u1") * (sign * self._step / self.scale)
            for coefficient in u1_series():
                drift += coefficient * self.operator.nodal(0)
                np.multiply(self.operator.apply(), -0.25, out=self.operator.nodal(0))
        if self.problem.u0 is not None or self.problem.u1 is not None:
            self.operator.nodal(0)[...] = self._initial("u0") / self.scale
            self.operator.nodal(1)[...] = self.operator.nodal(0) + self.operator.apply() / 2 - drift
        self.initial_norm = self.norm(0), self.norm(0, less_the_other=True)
        self.settle(0)

    def settle(self, level: int) -> None:
        """Take the nodes that are in place as this level and the one before."""
        self.level = level
        self.operator.leap(self._loop._replace(boxes=self._bare.boxes), level, level, False)

    def advance(self, level: int, weighted: Sum | None = None) -> None:
        if self.level == 0 < level - 1 and self.medium_terms.arrays.memory.size:
            self.advance(1, weighted)
        with logged("WaveStep"):
            self.operator.leap(self._loop, self.level + 1, level, True, weighted)
            if self.level == 0 < level:  # half of the first change lies before the start
                self.medium_terms.arrays.memory[:] /= 2
            nodes = self._reached[np.arange(self.level + 1, level + 1) // STEPS_PER_BOX].sum()
            count_flops(
                nodes
                * (3 * self._discretization.radius + 3)
                * len(self.subdomain.box)
                / self.subdomain.comm.size
            )
        self.level, self.nodes_computed = max(level, self.level), self.nodes_computed + nodes

    def expected_seconds(self) -> float:
        """From whole sweeps over nothing, and the share of the nodes that the waves will reach."""
        present = self.save()
        idle = self._loop._replace(
            boxes=self._bare.boxes, sources=self._bare.sources,
            receivers=self._loop.receivers._replace(values=self.traces[:5].copy()),
        )  # fmt: skip
        sweep = seconds_for(self.subdomain.comm, lambda: self.operator.leap(idle, 1, 4, True)) / 4
        self.restore(present)
        return float(
            sweep * STEPS_PER_BOX * self._reached.sum() / math.prod(self._discretization.shape)
        )

    def begin_sum(self, weights: np.ndarray) -> Sum:
        """Of the levels from the present one on, to which `advance` then adds."""
        weighted = Sum(self.level, weights.astype(self.subdomain.dtype), self.subdomain.zeros())
        self.operator.leap(self._loop, self.level, self.level, False, weighted)
        return weighted

    def as_field(self, values: np.ndarray | None = None) -> np.ndarray:
        """Of a sum, or of the present level: u over the `scale`, but for the stretch."""
        discrete = (
            self.operator.nodal(self.level) if values is None else self.subdomain.nodal(values)
        )
        return (
            discrete if self.medium_terms.unscale is None else discrete * self.medium_terms.unscale
        )

    def odd_part(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of the first levels' part that comes from u1: the traces, and a weighted sum."""
        present, values, traces = self.save(), self.subdomain.zeros(), []
        for sign in (-1, 1):
            self.restart(sign)
            self.advance(ODD_LEVELS, Sum(0, (sign * weights / 2).astype(values.dtype), values))
            traces.append(self.traces[: ODD_LEVELS + 1].copy())
        self.restore(present)
        return (traces[1] - traces[0]) / 2, values

    def norm(self, level: int, less_the_other: bool = False) -> float:
        """The greatest size in a level."""
        values = self.operator.nodal(level)
        values = values - self.operator.nodal(level + 1) if less_the_other else values
        size = max(values.max(initial=0), -values.min(initial=0))
        return self.operator.greatest(np.array(size if np.isfinite(size) else np.inf))

    def save(self) -> Saved:
        return Saved(self.level, [values.copy() for values in state_arrays(self._loop)])

    def restore(self, saved: Saved) -> None:
        self.level = saved.level
        for values, kept in zip(state_arrays(self._loop), saved.arrays, strict=True):
            values[:] = kept

    def kept(self) -> dict[str, Part]:
        shape, box = self._discretization.shape, self.subdomain.box
        parts = {
            name: Part(shape, box, self.operator.nodal(k)) for k, name in enumerate(("even", "odd"))
        }
        for (axis, end), part in self.operator.laplacian.memory().items():
            parts[f"layer {checks.AXES[axis]}{('min', 'max')[end]}"] = part
        return parts | self.medium_terms.kept()
