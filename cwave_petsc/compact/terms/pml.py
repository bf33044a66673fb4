"""Absorbing sides of the compact schemes: a convolutional perfectly matched layer (PML).

In a layer, ∂_k becomes (1 + χ∗)∂_k, where χ(t) = −d·exp(−(d + α)t). What that adds to a_k²∂_k²u
is taken with plain differences and put on the right-hand side, so the operators, their inverses
and the CFL limit stay as they are. The convolutions use the trapezoidal rule, which leaves
the highest frequency of the time mesh untouched.

Past the explicit CFL limit, the layer is implicit too. The part of each convolution that comes from
the present step then stretches the operator, and only the memory is on the right-hand side.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...discretization.domain import Domain
from ...jit.native import In, Integer, Kernel, Out, Real, Table, Triple
from ...jit.tracing import Value, changed_when, span, vector_span
from ...parallel.grid import reading, triple, writing
from ...parallel.log import count_flops, logged
from ...parallel.runtime import PETSc
from ...problem.boxes import Box, Part, extent, intersect, relative
from ..kernels import updates
from ..operators.lines import LineLaplacian
from ..operators.stencils import Stretch
from ..plan.pml import speed_to_damp
from ..plan.step_coefficients import StepCoefficients
from .term import RunSetup, Target, Term

# The greatest d, in units of c/h. The continuous layer then reflects exp(−cells) at normal
# incidence; with more, the mesh itself reflects.
_DAMPING = 1.5
_SHIFT = 0.005  # α, in units of the greatest d; without it, slow fields drift


class BoxInArray(NamedTuple):
    """The index at which a box begins in the array of an enclosing box, and the strides there."""

    start: Integer
    strides: Triple

    def row(self, k: Value, j: Value) -> Value:
        return self.start + k * self.strides[0] + j * self.strides[1]


@Kernel
def add_pml_terms(
    shape: Triple, table: Table, factor: Real, memory: Out, u: In, in_u: BoxInArray,
    weights: In, out: Out, in_out: BoxInArray, *, axis: int,
) -> None:  # fmt: skip
    """out += factor·weights·(δψ + ζ) on a box, where ψ = χ∗δu and ζ = χ∗(δδu + δψ) along `axis`.
    Empty weights stand for 1.

    The table has a decay and a gain for each of three places: half a node before, half a node
    after, and the node. Each node has its own three memory variables, so none is shared.
    """
    size, step = shape[0] * shape[1] * shape[2], in_u.strides[axis]

    def add_terms(k: Value, j: Value, i: Value, count: Value | None) -> None:
        def convolved(place: int, signal: Value) -> Value:
            """One trapezoidal step of y′ + (d + α)y = −d·signal."""
            rows = table[2 * place], table[2 * place + 1]
            decay, gain = (row.get(i, count) if axis == 2 else row[(k, j)[axis]] for row in rows)
            at = place * size + (k * shape[1] + j) * shape[2] + i
            value = memory.get(at, count) + gain * signal
            memory.put(at, decay * value + gain * signal, count)
            return value

        source, target = in_u.row(k, j) + i, in_out.row(k, j) + i
        here = u.get(source, count)
        before, after = here - u.get(source - step, count), u.get(source + step, count) - here
        psi_before = convolved(0, before)
        term = convolved(1, after) - psi_before
        term += convolved(2, after - before + term)
        term = changed_when(weights.size > 0, term, lambda x: x * weights.get(target, count))
        out.add(target, factor * term, count)

    for k in span(0, shape[0]):
        for j in span(0, shape[1]):
            for i, count in vector_span(0, shape[2], u.width):
                add_terms(k, j, i, count)


@dataclass
class PMLSide:
    """The layer on one side of the box."""

    axis: int
    whole: Box  # over all ranks
    box: Box  # this rank's part
    damping: np.ndarray  # d half a node before, half a node after, and at each node of the whole
    alpha: float
    factor: float  # a²/h²
    memory: np.ndarray


class PML(Term):
    """The term of all absorbing sides."""

    def __init__(self, setup: RunSetup) -> None:
        super().__init__(setup)
        grid, domain, fastest = self.grid, setup.plan.domain, setup.plan.speed_range[1]
        self._sides = [
            self._side(domain, axis, end, fastest)
            for axis, end in itertools.product(range(grid.mesh.dim), (0, 1))
            if domain.pml_cells[axis, end]
        ]
        self._needs_ghosts = any(
            side.whole[side.axis].start <= cut <= side.whole[side.axis].stop
            for side in self._sides
            for cut in itertools.accumulate(grid.counts[side.axis][:-1])
        )
        self._step: float | None = None
        self._tables: list[np.ndarray] = []

    def _side(self, domain: Domain, axis: int, end: int, fastest: float) -> PMLSide:
        mesh, cells, a = self.grid.mesh, int(domain.pml_cells[axis, end]), domain.problem.a[axis]
        edge = mesh.cells[axis] - cells if end else cells
        along = slice(edge, edge + cells) if end else slice(1, edge + 1)
        whole = tuple(along if k == axis else free for k, free in enumerate(self.grid.free))
        box = intersect(whole, self.grid.box)
        places = np.arange(along.start, along.stop) + np.array([[-0.5], [0.5], [0]])
        depth = np.maximum(places - edge if end else edge - places, 0) / cells
        spacing = mesh.steps(axis)[-end]
        rho = self.grid.nodal(self.medium.rho)[relative(box, self.grid.box)]
        own = (self.grid.add_up(rho.sum())[0] / math.prod(extent(whole))) ** -0.5
        greatest = _DAMPING * a * speed_to_damp(own, fastest) / spacing
        memory = np.zeros(3 * math.prod(extent(box)))
        return PMLSide(
            axis, whole, box, greatest * depth**2, _SHIFT * greatest, (a / spacing) ** 2, memory
        )

    @staticmethod
    def _table(side: PMLSide, step: float) -> np.ndarray:
        half_rate = (side.damping + side.alpha) * step / 2
        decay, gain = (1 - half_rate) / (1 + half_rate), -side.damping * step / 2 / (1 + half_rate)
        return np.stack([decay, gain], axis=1).reshape(6, decay.shape[1])

    def _set_step(self, size: float) -> None:
        self._step, self._tables = size, []
        for side in self._sides:
            own = relative(side.box, side.whole)[side.axis]
            self._tables.append(np.ascontiguousarray(self._table(side, size)[:, own]))

    def prepare(self, step: StepCoefficients) -> None:
        if step.size != self._step:
            self._set_step(step.size)

    def add(self, step: StepCoefficients, target: Target) -> None:
        """Add the PML's terms, and advance its memory variables by one step."""
        self._convolve(self.levels.field, target, [side.memory for side in self._sides])

    def _convolve(self, field: PETSc.Vec, target: Target, memories: Sequence[np.ndarray]) -> None:
        """Add each side's terms for this field, and advance its memory, unless that is empty."""
        grid = self.grid
        with logged("WaveAbsorb"):
            values = grid.with_ghosts(field) if self._needs_ghosts else reading(field)
            frame = grid.ghost_box if self._needs_ghosts else grid.box
            weights = values[:0] if target.weight is None else reading(target.weight)
            for side, table, memory in zip(self._sides, self._tables, memories, strict=True):
                if memory.size:
                    add_pml_terms.variant(axis=2 - side.axis)(
                        triple(extent(side.box), 1), table, target.factor * side.factor,
                        memory, values, _place(side.box, frame), weights,
                        writing(target.vector), _place(side.box, grid.box),
                    )  # fmt: skip
                    count_flops(7 * memory.size)

    def checkpoint_arrays(self) -> dict[str, Part]:
        parts = {}
        for name, side in zip(self.plan.problem.absorb, self._sides, strict=True):
            box = (*relative(side.box, side.whole), slice(0, 3))
            memory = side.memory.reshape(extent(box), order="F")
            parts[f"layer {name}"] = Part((*extent(side.whole), 3), box, memory)
        return parts


class ImplicitPML(PML):
    """The PML for steps past the explicit limit. It acts on the scheme's own mean v + στ²w.

    For σ = 1/4 the step is then the trapezoidal rule for the field and the layer together, which is
    stable at any length.
    """

    def __init__(self, setup: RunSetup) -> None:
        super().__init__(setup)
        formula = self.plan.scheme.basis.formula
        self._to_compact = {
            axis: LineLaplacian.from_plain_differences(self.grid, axis, formula)
            for axis in sorted({side.axis for side in self._sides})
        }
        self._signal, self._plain = self.vectors.new(), self.vectors.new()
        self._set_step(self.plan.schedule.largest_step)

    def _set_step(self, size: float) -> None:
        super()._set_step(size)
        factors = {axis: np.ones((3, self.grid.sizes[axis])) for axis in self._to_compact}
        for side in self._sides:
            factors[side.axis][:, side.whole[side.axis]] += self._table(side, size)[1::2]
        stretch: list[Stretch] = [factors.get(axis) for axis in range(self.grid.mesh.dim)]
        self.system.operators.set_stretch(stretch)
        self.system.note_new_rho()

    def add(self, step: StepCoefficients, target: Target) -> None:
        """Add what the memory alone gives, which is the terms for a field of zeros."""
        self._signal.zeroEntries()
        for axis, operator in self._to_compact.items():
            self._plain.zeroEntries()
            copies = [s.memory.copy() if s.axis == axis else np.empty(0) for s in self._sides]
            self._convolve(self._signal, Target(self._plain), copies)
            operator.update(updates.SCALE, 1.0, 0.0, (writing(self._plain),) * 5)
            if target.weight is not None:
                self._plain.pointwiseMult(self._plain, target.weight)
            target.vector.axpy(target.factor, self._plain)

    def finish(self, step: StepCoefficients) -> None:
        levels = self.levels
        self._signal.waxpy(-step.size, levels.velocity, levels.field)
        self._signal.axpy(step.shift, levels.change)
        self._convolve(self._signal, Target(self._plain), [side.memory for side in self._sides])


def _place(box: Box, frame: Box) -> BoxInArray:
    _, ny, nx = triple(extent(frame), 1)
    z, y, x = triple(tuple(part.start for part in relative(box, frame)), 0)
    return BoxInArray((z * ny + y) * nx + x, (ny * nx, nx, 1))
