"""The fast path's medium and stencil on a patch, with the kernel that steps them."""

import math

import numpy as np

from ..grid.log import logged
from ..grid.patch import Patch, kernel_order
from ..grid.team import Ranks
from ..kernels.compiler import compiled_for
from ..kernels.denormals import denormals_flushed
from ..kernels.leap import leap
from ..kernels.loop import POINT_WIDTH, Loop, Sum, Windows
from ..kernels.tape import Tape
from ..operators.wide import WideLaplacian
from ..planning.design import Design
from ..planning.nodal import Nodal
from ..planning.outlook import Outlook
from ..planning.relaxation import Relaxation
from ..runtime import MPI
from ..terms.windows import make_windows
from .fast_matter import FastMatter

_SAFETY = 0.98  # a chosen step's share of the limit
_POWER_ITERATIONS = 10


def default_step(limit: float, top_frequency: float) -> float:
    """Under the limit, and short enough for the band to be warped and later resampled."""
    return min(_SAFETY * limit, 1.2 / top_frequency)


def power_of_two(size: float) -> float:
    return 2.0 ** round(math.log2(size or 1.0))


def state_arrays(loop: Loop) -> list[np.ndarray]:
    """All that a step changes."""
    return [loop.levels, loop.slab.memory, loop.row.memory, loop.x.memory, loop.matter.memory]


class FastOperator:
    """K = ρ⁻¹L, in the `bare` loop without layers, losses and points."""

    def __init__(
        self, patch: Patch, outlook: Outlook, design: Design, nodal: Nodal,
        held: np.ndarray | None, tape: Tape | None = None,
    ) -> None:  # fmt: skip
        self.patch, self._design, self._team = patch, design, Ranks(patch.comm)
        self.laplacian = WideLaplacian(patch, design, outlook.problem.a, nodal.softness)
        self.matter = FastMatter(patch, design, outlook.problem, nodal, self.laplacian)
        self.softness, self._slowest = nodal.softness, outlook.speeds.range[0]
        factors = patch.zeros()
        patch.nodal(factors)[...] = self._slowest**-2 / nodal.rho
        if held is not None:
            patch.nodal(factors)[held] = 0.0
        for k, axis in enumerate(design.axes):
            xi = axis.xi(patch.box[k])
            low, high = (parity < 0 for parity in axis.parities)
            is_wall = (xi == 0) & low | (xi == axis.cells) & high
            np.moveaxis(patch.nodal(factors), k, 0)[is_wall] = 0.0

        levels, dtype = patch.zeros(2), patch.dtype
        nothing = Windows(
            np.zeros((0, 4), np.int64),
            np.zeros((0, 3, POINT_WIDTH), dtype),
            np.zeros((0, 0), dtype),
        )
        everywhere = np.array([[(0, n) for n in patch.frame.shape]], dtype=np.int64)
        self._no_sum = Sum(0, np.zeros(0, dtype), np.zeros(0, dtype))
        self.bare = Loop(
            patch.frame, levels, factors, *self.laplacian.directions(with_layers=False),
            everywhere, nothing, nothing, patch.messages(levels), self.matter.arrays, tape,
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
        return self.patch.nodal(self.bare.levels, level)

    def apply(self) -> np.ndarray:
        """Put factors·(the plain difference) of level 0 in level 1's place."""
        self.leap(self.bare, 0, 0, False)
        np.multiply(self.nodal(0), 2, out=self.nodal(1))
        self.leap(self.bare, 1, 1, True)
        return self.nodal(1)

    def greatest_eigenvalue(self) -> float:
        """By Collatz and Wielandt, max |Kx|/|x| bounds the eigenvalues for any x whose signs
        alternate as the weights' do. A few power iterations make that bound nearly sharp."""
        factors, x = self.patch.nodal(self.bare.factors), self.nodal(0)
        rows = np.ix_(*self.laplacian.row_sums())
        np.multiply(factors, sum(rows[1:]), out=x)
        x += factors * rows[0].astype(x.dtype)
        keeps_signs = True
        if (potential := self.matter.potential) is not None:
            x += factors * np.abs(potential)
            diagonal = sum(np.ix_(*self.laplacian.diagonals())) + potential
            keeps_signs = not self.greatest((diagonal >= 0).astype(float))
        bound = self.greatest(x)
        sizes = [np.array(w) * (-1) ** np.arange(len(w)) for w in self._design.weights]
        if keeps_signs and all((np.diff(np.append(size, 0)) < 0).all() for size in sizes):
            x[...] = factors
            for k, part in enumerate(self.patch.box):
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
        return float(self._team.greatest(lambda: np.array([values.max(initial=0)]))[0])

    def fix_step(self, step: float, relaxation: Relaxation | None) -> Loop:
        """The loop with its layers and its losses."""
        self.bare.factors[:] *= (step * self._slowest) ** 2 * self.laplacian.unit
        self.laplacian.add_layers(step)
        if relaxation:
            self.matter.add_losses(relaxation, self.bare.factors)
        slab, row, x = self.laplacian.directions(with_layers=True)
        return self.bare._replace(slab=slab, row=row, x=x, matter=self.matter.arrays)

    def own_boxes(self, boxes: np.ndarray) -> np.ndarray:
        """The kernel's, from those of the whole mesh."""
        own = [
            (boxes[:, k] - part.start).clip(0, part.stop - part.start)
            for k, part in enumerate(self.patch.box)
        ]
        missing = np.tile([0, 1], (len(boxes), 1))
        return np.ascontiguousarray(np.stack(kernel_order(own, missing), axis=1), np.int64)

    def receivers(self, positions: np.ndarray, levels: int) -> tuple[Windows, np.ndarray]:
        """And the receiver that each of the windows' columns belongs to."""
        places, weights = make_windows(self.patch, self._design, positions)
        heard, places[:, 3] = places[:, 3].copy(), np.arange(len(places))
        values = np.zeros((levels, len(places)), self.patch.dtype)
        return Windows(places, np.ascontiguousarray(weights, values.dtype), values), heard

    def sources(self, positions: np.ndarray, columns: np.ndarray, values: np.ndarray) -> Windows:
        """The volume is left to `source_factor`, to keep the weights near 1 in any units."""
        places, weights = make_windows(self.patch, self._design, positions, columns, self.softness)
        weights *= np.array(kernel_order([x.spacing for x in self._design.axes], 1.0))[:, None]
        arrays = (np.ascontiguousarray(some, self.patch.dtype) for some in (weights, values))
        return Windows(places, *arrays)

    @property
    def source_factor(self) -> float:
        """From a wavelet to the values of `sources`."""
        volume = math.prod(axis.spacing for axis in self._design.axes)
        return self.matter.density / (self.laplacian.unit * volume)
