"""Lx = Σ_k s_k⁻¹(−a_k²Λ_k)x and an update that uses it, in one sweep over memory.

The sweep marches along the slowest axis, whose slabs are rows in 2D and planes in 3D.
Elimination along that axis runs ahead into a ring of slabs. Back substitution for a strip
starts from zero `reach` slabs past it, which is exact to round-off because the kernel of s⁻¹
decays. The other axes and the update follow, 8 rows at a time. As every input is read before
its node is written, `out` may be `x`.
"""

from typing import NamedTuple

from ...jit.denormals import flushed_in_kernel
from ...jit.native import In, Indices, Integer, Kernel, Out, Real, Triple
from ...jit.tracing import (
    Array,
    Value,
    Variable,
    as_long_as,
    choose,
    least,
    span,
    vector_span,
    when,
)
from .tridiagonal import WIDTH, Line, LineSolver, solved_at
from .updates import RELAX, Fields, Update


class SweepNodes(NamedTuple):
    """The nodes of a sweep, as (slab, row of a slab, node of a row)."""

    shape: Triple
    first: Integer  # the slab at which the sweep begins, for the count in `shape`
    stride: Integer  # between the rows of a field
    interior: Indices  # the start and the stop of the interior slabs, then of the rows
    inside_x: In  # 1 at the interior nodes of a row, and 0 elsewhere
    strip: Integer  # the slabs that are finished together
    reach: Integer  # the slabs over which the kernel of s⁻¹ decays to round-off


class Work(NamedTuple):
    """Arrays whose rows are padded to whole SIMD vectors."""

    ring: Out  # the eliminated slabs
    back: Out  # the running slab of their back substitution
    plane: Out  # the running row of a plane's back substitution, and then its eliminated rows
    scratch: Out  # for the solves along x


class SweepPlan(NamedTuple):
    nodes: SweepNodes
    x: Line
    y: Line
    slab: Line


class _Sweep:
    """Slabs and rows are numbered through the whole array."""

    def __init__(
        self,
        plan: SweepPlan,
        work: Work,
        s: Value,
        t: Value,
        fields: Fields,
        mode: int,
        radius: int,
        is_3d: bool,
    ) -> None:
        self.update, self._fields, self._s = Update(mode, t, fields), fields, s
        self._nodes, self._work, self._is_3d = plan.nodes, work, is_3d
        slabs, rows, self._length = plan.nodes.shape
        self._first, self._last = plan.nodes.first, plan.nodes.first + slabs
        self._rows = rows if is_3d else 1
        self._pitch = (self._length + WIDTH - 1) // WIDTH * WIDTH
        self._along_x = LineSolver(plan.x, radius, self._length)
        self._along_y = LineSolver(plan.y, radius, rows)
        self._along_slabs = LineSolver(plan.slab, radius, slabs)
        x, weight, other, out, _ = fields
        self._wanted = (weight, other, x) if mode == RELAX else (out, other, weight)

    def _ring(self, slab: Value) -> Array:
        ring, size = self._work.ring, self._rows * self._pitch
        return ring.flat(slab % (ring.size // size) * size)

    def _x(self, row_number: Value) -> Array:
        return self._fields.x.flat(row_number * self._nodes.stride)

    def _copy_row(self, source: Array, out: Array) -> None:
        for i, count in vector_span(0, self._length, WIDTH):
            out.put(i, source.get(i, count))

    def _eliminate_slab(self, slab: Value) -> None:
        solver, slab_stride = self._along_slabs, self._rows * self._nodes.stride
        before, here, own = self._ring(slab - 1), self._ring(slab), slab - self._first
        for row in span(0, self._rows):
            lines, at = (row * self._length, self._length), row * self._pitch
            previous = before.flat(at).replaced_when(own == 0, solver.plane(0, 0).flat(lines[0]))
            x = self._x(slab * self._rows + row)
            solver.eliminate_across(own, x, slab_stride, lines, previous, here.flat(at))

    def _substitute_back_to(self, stop: Value, horizon: Value) -> None:
        """Leave in `back` the solution along the slabs' axis at the slab `stop`."""
        back, size = self._work.back, self._rows * self._pitch
        with when(horizon == self._last):
            for row in span(0, self._rows):
                outside = self._along_slabs.plane(0, 1).flat(row * self._length)
                self._copy_row(outside, back.flat(row * self._pitch))
        with when(horizon < self._last):
            for i in span(0, size, WIDTH):
                back.put(i, back.zero())
        for slab in span(horizon - 1, stop - 1, -1):
            upper, eliminated = self._along_slabs.upper(slab - self._first), self._ring(slab)
            for i in span(0, size, WIDTH):
                back.put(i, eliminated.get(i) - upper * back.get(i))

    def _eliminate_plane(self, slab: Value) -> None:
        solver, plane, lines = self._along_y, self._work.plane, (slab * self._length, self._length)
        start, end = (solver.plane(0, side).flat(lines[0]) for side in (0, 1))
        for row in span(0, self._rows):
            previous = plane.flat(row * self._pitch).replaced_when(row == 0, start)
            x, out = self._x(slab * self._rows + row), plane.flat((row + 1) * self._pitch)
            solver.eliminate_across(row, x, self._nodes.stride, lines, previous, out)
        self._copy_row(end, plane)

    def _finish_row(self, slab: Value, row: Value, row_in_block: Value) -> None:
        """Take the back substitutions one row on, add the three axes' parts, and update."""
        nodes, work, x = self._nodes, self._work, self._fields.x
        is_inside = (nodes.interior[0] <= slab) & (slab < nodes.interior[1])
        is_inside &= (nodes.interior[2] <= row) & (row < nodes.interior[3])
        scale, first = choose(is_inside, self._s, 0), (slab * self._rows + row) * nodes.stride
        eliminated, back = (rows.flat(row * self._pitch) for rows in (self._ring(slab), work.back))
        axes = [(self._along_slabs.upper(slab - self._first), eliminated, back)]
        if self._is_3d:
            axes += [
                (self._along_y.upper(row), work.plane.flat((row + 1) * self._pitch), work.plane)
            ]
        wanted = [(x, first + (nodes.strip + nodes.reach) * nodes.stride)]
        if self._is_3d:  # x of the next plane, and the others of the next block of rows
            wanted = [(x, first - self._rows * nodes.stride), (eliminated, -WIDTH * self._pitch)]
            wanted += [(field, first - WIDTH * nodes.stride) for field in self._wanted[:2]]
        for i, count in vector_span(0, self._length, WIDTH):
            parts = [forward.get(i) - upper * running.get(i) for upper, forward, running in axes]
            for (_, _, running), part in zip(axes, parts, strict=True):
                running.put(i, part)
            total = sum(parts[1:], parts[0]) + work.scratch.get(solved_at(row_in_block, i))
            self.update.apply((scale * total * nodes.inside_x.get(i)).rounded(), first + i, count)
            for values, start in wanted:
                values.prefetch(start + i, cache_level=2)

    def _finish_rows(self, first: Value, stop: Value, slab: Value | None = None) -> None:
        """From the last row to the first, in blocks of 8. In 3D, they are those of one slab."""
        stride, top = self._nodes.stride, Variable(stop)
        with as_long_as(lambda: top.value > first):
            bottom = first + (top.value - 1 - first) // WIDTH * WIDTH
            wanted = [field.flat(bottom * stride) for field in self._wanted]
            lines = bottom, top.value - bottom
            self._along_x.solve_along(self._x(bottom), stride, lines, self._work.scratch, wanted)
            for number in span(top.value - 1, bottom - 1, -1):
                place = (number, 0 * number) if slab is None else (slab, number - first)
                self._finish_row(*place, number - bottom)
            top.value = bottom

    def run(self) -> None:
        strip, eliminated = self._nodes.strip, Variable(self._first)
        for start in span(self._first, self._last, strip):
            stop = least(start + strip, self._last)
            horizon = least(stop + self._nodes.reach, self._last)
            for slab in span(eliminated.value, horizon):
                self._eliminate_slab(slab)
            eliminated.value = horizon
            self._substitute_back_to(stop, horizon)
            if not self._is_3d:
                self._finish_rows(start, stop)
                continue
            for slab in span(stop - 1, start - 1, -1):
                self._eliminate_plane(slab)
                self._finish_rows(slab * self._rows, (slab + 1) * self._rows, slab)


@Kernel
def sweep(
    plan: SweepPlan,
    work: Work,
    s: Real,
    t: Real,
    fields: Fields,
    *,
    mode: int,
    radius: int,
    is_3d: bool,
) -> tuple[Value, ...]:
    """Make one of the `updates`, for differences of this radius. Returns the update's two sums."""
    sweeping = _Sweep(plan, work, s, t, fields, mode, radius, is_3d)
    with flushed_in_kernel():  # as any thread may run this
        sweeping.run()
    return sweeping.update.sums()
