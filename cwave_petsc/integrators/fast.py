"""The fast path: leapfrog with a wide stencil, in a loop that is compiled through and through."""

import math
from typing import Any, NamedTuple

import numpy as np

from ..grid.log import count_flops, logged
from ..grid.patch import Patch, kernel_order
from ..grid.team import Ranks
from ..grid.timing import seconds_for
from ..kernels.compiler import compiled_for
from ..kernels.denormals import denormals_flushed
from ..kernels.leap import POINT_WIDTH, STEPS_PER_BOX, Loop, Sum, Windows, leap
from ..operators.wide import WideLaplacian
from ..planning.bands import initial_values
from ..planning.design import Design
from ..planning.lead import lead_steps, started_early
from ..planning.near_field import NearField
from ..planning.nodal import Nodal
from ..planning.outlook import Outlook
from ..planning.reach import Reach
from ..planning.relaxation import Relaxation
from ..planning.wavelets import distinct_wavelets, warped_wavelets
from ..problem import checks
from ..problem.boxes import Part, extent, intersect, relative
from ..problem.problem import source_positions
from ..runtime import MPI, together
from ..schemes.warp import ODD_LEVELS, last_level, u1_series
from ..terms.windows import make_windows
from .fast_matter import FastMatter

_SAFETY = 0.98  # a chosen step's share of the limit
_POWER_ITERATIONS = 10


class Saved(NamedTuple):
    level: int
    arrays: list[np.ndarray]


class FastLeapfrog:
    """ρ(w^(m+1) − 2w^m + w^(m−1))/τ² = (the stretched Σa_k²∂_k²)w^m + f^m, with warped data.

    Its levels are not u, but give it through `schemes.warp`. They are kept near 1 in size, and
    `scale` times that is the true one. Stable while τ²λ < 4 for all eigenvalues λ of ρ⁻¹L.
    """

    def __init__(
        self, patch: Patch, outlook: Outlook, design: Design, nodal: Nodal, held: np.ndarray | None
    ) -> None:
        self.patch, self._outlook, self._design = patch, outlook, design
        self.problem, self._team = outlook.problem, Ranks(patch.comm)
        self._laplacian = WideLaplacian(patch, design, self.problem.a, nodal.softness)
        self.matter = FastMatter(patch, design, self.problem, nodal, self._laplacian)
        self._softness = nodal.softness
        self.near_field = self._team.each(lambda: NearField(outlook, design))
        self._slowest = outlook.speeds.range[0]
        factors = patch.zeros()
        patch.nodal(factors)[...] = self._slowest**-2 / nodal.rho
        if held is not None:
            patch.nodal(factors)[held] = 0.0
        for k, axis in enumerate(design.axes):
            xi = axis.xi(patch.box[k])
            is_wall = (xi == 0) & (axis.parities[0] < 0) | (xi == axis.cells) & (
                axis.parities[1] < 0
            )
            np.moveaxis(patch.nodal(factors), k, 0)[is_wall] = 0.0

        levels, dtype = patch.zeros(2), patch.dtype
        nothing = Windows(
            np.zeros((0, 4), np.int64),
            np.zeros((0, 3, POINT_WIDTH), dtype),
            np.zeros((0, 0), dtype),
        )
        everywhere = np.array([[(0, n) for n in patch.frame.shape]], dtype=np.int64)
        self._no_sum = Sum(0, np.zeros(0, dtype), np.zeros(0, dtype))
        self._loop = self._bare = Loop(
            patch.frame, levels, factors, *self._laplacian.directions(with_layers=False),
            everywhere, nothing, nothing, patch.messages(levels), self.matter.arrays,
        )  # fmt: skip
        self._kernel = compiled_for(leap, self._bare, 0, 0, True, self._no_sum)
        self.level, self.scale, self.nodes_computed = 0, 1.0, 0.0

    def _leap(
        self, loop: Loop, first: int, last: int, steps: bool, weighted: Sum | None = None
    ) -> None:
        with denormals_flushed(), logged("WaveLeap"):
            code = self._kernel(loop, first, last, steps, weighted or self._no_sum)
        if code:
            raise MPI.Exception(code)

    def _nodal(self, level: int) -> np.ndarray:
        return self.patch.nodal(self._bare.levels, level)

    def _apply(self) -> np.ndarray:
        """Put factors·(the plain difference) of level 0 in level 1's place."""
        self._leap(self._bare, 0, 0, False)
        np.multiply(self._nodal(0), 2, out=self._nodal(1))
        self._leap(self._bare, 1, 1, True)
        return self._nodal(1)

    def find_limit(self) -> float:
        """By Collatz and Wielandt, max |Kx|/|x| bounds the eigenvalues for any x whose signs
        alternate as the weights' do. A few power iterations make that bound nearly sharp."""
        factors, x = self.patch.nodal(self._bare.factors), self._nodal(0)
        rows = np.ix_(*self._laplacian.row_sums())
        np.multiply(factors, sum(rows[1:]), out=x)
        x += factors * rows[0].astype(x.dtype)
        keeps_signs = True
        if (potential := self.matter.potential) is not None:
            x += factors * np.abs(potential)
            diagonal = sum(np.ix_(*self._laplacian.diagonals())) + potential
            keeps_signs = not self._greatest((diagonal >= 0).astype(float))
        bound = self._greatest(x)
        sizes = [np.array(w) * (-1) ** np.arange(len(w)) for w in self._design.weights]
        if keeps_signs and all((np.diff(np.append(size, 0)) < 0).all() for size in sizes):
            x[...] = factors
            for k, part in enumerate(self.patch.box):
                np.moveaxis(x, k, 0)[(part.start + 1) % 2 :: 2] *= -1
            for _ in range(_POWER_ITERATIONS):
                np.multiply(self._apply(), 1 / bound, out=x)
            with np.errstate(all="ignore"):
                ratios = np.abs(np.divide(self._apply(), x, out=x), out=x)
            bound = min(bound, 1.0001 * self._greatest(np.nan_to_num(ratios, copy=False)))
        return 2 / (self._slowest * math.sqrt(bound * self._laplacian.unit))

    def _greatest(self, values: np.ndarray) -> float:
        return float(self._team.greatest(lambda: np.array([values.max(initial=0)]))[0])

    @staticmethod
    def default_step(limit: float, top_frequency: float) -> float:
        """Under the limit, and short enough for the band to be warped and later resampled."""
        return min(_SAFETY * limit, 1.2 / top_frequency)

    def set_up(self, step: float, steps: int, reach: Reach, relaxation: Relaxation | None) -> None:
        patch, design, self.lead = (
            self.patch,
            self._design,
            lead_steps(self._design.lead_time, step),
        )
        self.problem = problem = started_early(self._outlook.given, self.lead * step)
        self._step, count = step, max(last_level(self.lead + steps), ODD_LEVELS) + 1
        self._bare.factors[:] *= (step * self._slowest) ** 2 * self._laplacian.unit
        self._laplacian.add_layers(step)

        # Leapfrog's waves outrun the true ones, which is what the warp takes back.
        haste = 1 / math.sqrt(1 - min(design.top_frequency * step / 2, 0.95) ** 2)
        if relaxation:  # and so do the shortest waves of a medium with losses
            self.matter.add_losses(relaxation, self._bare.factors)
            haste /= math.sqrt(relaxation.least_mass)
        boxes = reach.at(haste * step * STEPS_PER_BOX * np.arange(1, count // STEPS_PER_BOX + 2))
        self._reached = np.prod(boxes[:, :, 1] - boxes[:, :, 0], axis=1)
        own = [
            (boxes[:, k] - part.start).clip(0, part.stop - part.start)
            for k, part in enumerate(patch.box)
        ]
        boxes = np.stack(kernel_order(own, np.tile([0, 1], (len(boxes), 1))), axis=1)

        places, weights = make_windows(patch, design, problem.receivers)
        self.heard, places[:, 3] = places[:, 3].copy(), np.arange(len(places))
        self.traces = np.zeros((count, len(places)), patch.dtype)  # of those `heard`
        slab, row, x = self._laplacian.directions(with_layers=True)
        self._loop = self._bare._replace(
            slab=slab, row=row, x=x, boxes=np.ascontiguousarray(boxes),
            sources=self._sources(count), matter=self.matter.arrays,
            receivers=Windows(places, np.ascontiguousarray(weights, patch.dtype), self.traces),
        )  # fmt: skip
        self.restart()

    def _sources(self, count: int) -> Windows:
        """This also chooses the scale."""
        problem, dtype = self.problem, self.patch.dtype
        numbers, columns = distinct_wavelets(problem)
        size = max(
            self._greatest(np.abs(self._initial(name))) * time
            for name, time in (("u0", 1), ("u1", self._step))
        )
        if not numbers:
            self.scale, self.supplied = _power_of_two(size), np.zeros(count)
            return self._bare.sources
        with logged("WaveWarp"):
            values = warped_wavelets(problem, self._step, count, self._team)
        positions = source_positions(problem)
        places, weights = make_windows(self.patch, self._design, positions, columns, self._softness)
        # The volume goes into the values, to keep all three weights near 1 in any units.
        spacings = kernel_order([axis.spacing for axis in self._design.axes], 1.0)
        weights *= np.array(spacings)[:, None]
        values *= self.matter.density / (self._laplacian.unit * math.prod(spacings))
        self.scale = _power_of_two(max(size, np.abs(values).max()))
        values /= self.scale
        self.supplied = np.abs(values) @ np.bincount(columns)  # in each step, roughly
        return Windows(
            places, np.ascontiguousarray(weights, dtype), np.ascontiguousarray(values, dtype)
        )

    def _initial(self, name: str) -> np.ndarray:
        """u0 or u1 as w on the patch; zero in the layers."""
        if getattr(self.problem, name) is None:
            return np.zeros([1] * len(self.patch.box))
        axes, values = self._design.axes, np.zeros(extent(self.patch.box))
        inner = tuple(slice(axis.layers[0], axis.layers[0] + axis.cells + 1) for axis in axes)
        own = intersect(self.patch.box, inner)
        xi = [axis.xi(part) for axis, part in zip(axes, own, strict=True)]
        with together(self.patch.comm):
            if all(extent(own)):
                places = [axis.position(some) for axis, some in zip(axes, xi, strict=True)]
                found = initial_values(self.problem, name, places)
                values[relative(own, self.patch.box)] = found / np.sqrt(axes[-1].size(xi[-1]))
        values *= self.patch.nodal(self._bare.factors) > 0
        return values if self.matter.unscale is None else values / self.matter.unscale

    def restart(self, sign: int = 1) -> None:
        """Go to level 0. Level −1 is u0 − sign·τ·√(1 − τ²K/4)·u1 − (τ²/2)K·u0."""
        for values in self._arrays():
            values[:] = 0
        drift: Any = 0.0
        if self.problem.u1 is not None:
            self._nodal(0)[...] = self._initial("u1") * (sign * self._step / self.scale)
            for coefficient in u1_series():
                drift += coefficient * self._nodal(0)
                np.multiply(self._apply(), -0.25, out=self._nodal(0))
        if self.problem.u0 is not None or self.problem.u1 is not None:
            self._nodal(0)[...] = self._initial("u0") / self.scale
            self._nodal(1)[...] = self._nodal(0) + self._apply() / 2 - drift
        self.initial_norm = self.norm(0), self.norm(0, less_the_other=True)
        self.settle(0)

    def settle(self, level: int) -> None:
        """Take the nodes that are in place as this level and the one before."""
        self.level = level
        self._leap(self._loop._replace(boxes=self._bare.boxes), level, level, False)

    def advance(self, level: int, weighted: Sum | None = None) -> None:
        if self.level == 0 < level - 1 and self.matter.arrays.memory.size:
            self.advance(1, weighted)
        with logged("WaveStep"):
            self._leap(self._loop, self.level + 1, level, True, weighted)
            if self.level == 0 < level:  # half of the first change lies before the start
                self.matter.arrays.memory[:] /= 2
            nodes = self._reached[np.arange(self.level + 1, level + 1) // STEPS_PER_BOX].sum()
            count_flops(
                nodes * (3 * self._design.radius + 3) * len(self.patch.box) / self.patch.comm.size
            )
        self.level, self.nodes_computed = max(level, self.level), self.nodes_computed + nodes

    def expected_seconds(self) -> float:
        """From whole sweeps over nothing, and the share of the nodes that the waves will reach."""
        present = self.save()
        idle = self._loop._replace(
            boxes=self._bare.boxes, sources=self._bare.sources,
            receivers=self._loop.receivers._replace(values=self.traces[:5].copy()),
        )  # fmt: skip
        sweep = seconds_for(self.patch.comm, lambda: self._leap(idle, 1, 4, True)) / 4
        self.restore(present)
        return float(sweep * STEPS_PER_BOX * self._reached.sum() / math.prod(self._design.shape))

    def begin_sum(self, weights: np.ndarray) -> Sum:
        """Of the levels from the present one on, to which `advance` then adds."""
        weighted = Sum(self.level, weights.astype(self.patch.dtype), self.patch.zeros())
        self._leap(self._loop, self.level, self.level, False, weighted)
        return weighted

    def as_field(self, values: np.ndarray | None = None) -> np.ndarray:
        """Of a sum, or of the present level: u over the `scale`, but for the stretch."""
        nodal = self._nodal(self.level) if values is None else self.patch.nodal(values)
        return nodal if self.matter.unscale is None else nodal * self.matter.unscale

    def odd_part(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of the first levels' part that comes from u1: the traces, and a weighted sum."""
        present, values, traces = self.save(), self.patch.zeros(), []
        for sign in (-1, 1):
            self.restart(sign)
            self.advance(ODD_LEVELS, Sum(0, (sign * weights / 2).astype(values.dtype), values))
            traces.append(self.traces[: ODD_LEVELS + 1].copy())
        self.restore(present)
        return (traces[1] - traces[0]) / 2, values

    def norm(self, level: int, less_the_other: bool = False) -> float:
        """The greatest size in a level."""
        values = self._nodal(level)
        values = values - self._nodal(level + 1) if less_the_other else values
        size = max(values.max(initial=0), -values.min(initial=0))
        return self._greatest(np.array(size if np.isfinite(size) else np.inf))

    def _arrays(self) -> list[np.ndarray]:
        layers = (along.memory for along in self._laplacian.absorbing)
        return [self._bare.levels, *layers, self.matter.arrays.memory]

    def save(self) -> Saved:
        return Saved(self.level, [values.copy() for values in self._arrays()])

    def restore(self, saved: Saved) -> None:
        self.level = saved.level
        for values, kept in zip(self._arrays(), saved.arrays, strict=True):
            values[:] = kept

    def kept(self) -> dict[str, Part]:
        shape, box = self._design.shape, self.patch.box
        parts = {name: Part(shape, box, self._nodal(k)) for k, name in enumerate(("even", "odd"))}
        for (axis, end), part in self._laplacian.memory().items():
            parts[f"layer {checks.AXES[axis]}{('min', 'max')[end]}"] = part
        return parts | self.matter.kept()


def _power_of_two(size: float) -> float:
    return 2.0 ** round(math.log2(size or 1.0))
