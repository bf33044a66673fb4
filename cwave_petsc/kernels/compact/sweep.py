"""Lx = Σ_k s_k⁻¹(−a_k²Λ_k)x and an update that uses it, in one sweep over memory.

The sweep marches along the slowest axis, whose slabs are rows in 2D and planes in 3D.
Elimination along that axis runs ahead into a ring of slabs. Back substitution for a strip
starts from zero `reach` slabs past it, which is exact to round-off because the kernel of s⁻¹
decays. The other axes and the update follow, 8 rows at a time. As every input is read before
its node is written, `out` may be `x`. `wide_sweep` is the same for differences of radius 3.
"""

from collections.abc import Callable
from typing import NamedTuple

from .compiler import In, Indices, Out, OutTable, Triple, inlined, kernel
from .lanes import WIDTH, load, prefetch, splat, store, total
from .tridiagonal import UPPER, eliminate_row, solve_rows, solved_at
from .updates import RELAX, update_lanes
from .wide import eliminate_wide_row, solve_wide_rows


@inlined
def _substitute(upper: float, ring: In, ring_at: int, back: Out, length: int) -> None:
    for i in range(0, length, WIDTH):
        store(back, i, WIDTH, load(ring, ring_at + i, WIDTH) - upper * load(back, i, WIDTH))


@inlined
def _copy_rows(source: In, at: int, rows: int, length: int, out: Out, pitch: int) -> None:
    for row in range(rows):
        for i in range(0, length, WIDTH):
            store(out, row * pitch + i, WIDTH, load(source, at + row * length + i, length - i))


@inlined
def _clear(out: Out, at: int, length: int) -> None:
    for i in range(at, at + length, WIDTH):
        store(out, i, WIDTH, splat(0.0))


class Layout(NamedTuple):
    """The nodes of a sweep, as (slab, row of a slab, node of a row)."""

    shape: Triple
    stride: int  # between the rows of a field
    is_3d: bool
    interior: Indices  # the start and the stop of the interior slabs, then of the rows
    inside_x: Out  # 1 at the interior nodes of a row, and 0 elsewhere
    strip: int  # the slabs that are finished together
    reach: int  # the slabs over which the kernel of s⁻¹ decays to round-off


class Line(NamedTuple):
    """The solves along one axis, as `tridiagonal` describes them."""

    table: OutTable
    interface_sums: Out


class Lines(NamedTuple):
    x: Line
    y: Line
    slab: Line


class Work(NamedTuple):
    """Arrays whose rows are padded to whole SIMD vectors."""

    ring: Out
    back: Out
    plane: Out
    scratch: Out


class Sweep(NamedTuple):
    layout: Layout
    lines: Lines
    work: Work


def _make_sweep(is_wide: bool) -> Callable[..., tuple[float, float]]:
    """Numba drops the branches on `is_wide` as it compiles, so neither sweep has the other's."""

    def sweep(
        plan: Sweep, mode: int, s: float, t: float, x: In, weight: In, other: In, out: Out
    ) -> tuple[float, float]:
        """See `updates` for the arguments after the plan, and for the result."""
        (slabs, rows, length), stride, is_3d, interior, inside_x, strip, reach = plan.layout
        (line_x, sums_x), (line_y, sums_y), (line_slab, sums_slab) = plan.lines
        ring, back, plane, scratch = plan.work
        pitch = (length + WIDTH - 1) // WIDTH * WIDTH
        slab_stride, slab_pitch = rows * stride, rows * pitch
        ring_slabs = ring.size // slab_pitch
        ahead = 0 if is_3d else (strip + reach) * stride
        wanted = (weight, other, x) if mode == RELAX else (out, other, weight)  # RELAX is in place
        fields, sums = (x, weight, other, out), (splat(0.0), splat(0.0))

        _copy_rows(sums_slab, 0, rows, length, ring[(ring_slabs - 1) * slab_pitch :], pitch)
        eliminated = 0
        for start in range(0, slabs, strip):
            stop = min(start + strip, slabs)
            horizon = min(stop + reach, slabs)
            for slab in range(eliminated, horizon):
                previous = (slab + ring_slabs - 1) % ring_slabs * slab_pitch
                here = slab % ring_slabs * slab_pitch
                for row in range(rows):
                    at = (slab * rows + row) * stride
                    if is_wide:
                        eliminate_wide_row(
                            line_slab, slab, slabs, x, at, slab_stride, length,
                            ring, previous + row * pitch, ring, here + row * pitch,
                            sums_slab, row * length,
                        )  # fmt: skip
                    else:
                        eliminate_row(
                            line_slab, slab, slabs, x, at, slab_stride, length,
                            ring, previous + row * pitch, ring, here + row * pitch,
                        )  # fmt: skip
            eliminated = horizon

            if horizon == slabs:
                _copy_rows(sums_slab, rows * length, rows, length, back, pitch)
            else:
                _clear(back, 0, slab_pitch)
            for slab in range(horizon - 1, stop - 1, -1):
                upper = line_slab[slab + 1, UPPER]
                _substitute(upper, ring, slab % ring_slabs * slab_pitch, back, slab_pitch)

            # Rows are numbered through the whole array here. A block never spans two planes.
            top = stop * rows
            while top > start * rows:
                floor = (top - 1) // rows * rows if is_3d else start
                bottom = floor + (top - 1 - floor) // WIDTH * WIDTH
                if is_3d and top == floor + rows:
                    slab = floor // rows
                    _copy_rows(sums_y, slab * length, 1, length, plane, pitch)
                    for row in range(rows):
                        if is_wide:
                            eliminate_wide_row(
                                line_y, row, rows, x, (floor + row) * stride, stride, length,
                                plane, row * pitch, plane, (row + 1) * pitch,
                                sums_y, slab * length,
                            )  # fmt: skip
                        else:
                            eliminate_row(
                                line_y, row, rows, x, (floor + row) * stride, stride, length,
                                plane, row * pitch, plane, (row + 1) * pitch,
                            )  # fmt: skip
                    _copy_rows(sums_y, (slabs + slab) * length, 1, length, plane, pitch)

                if is_wide:
                    solve_wide_rows(
                        line_x, x, bottom * stride, stride, top - bottom, length, sums_x,
                        bottom, scratch, wanted,
                    )  # fmt: skip
                else:
                    solve_rows(
                        line_x, x, bottom * stride, stride, top - bottom, length, sums_x,
                        bottom, scratch, wanted,
                    )  # fmt: skip

                for number in range(top - 1, bottom - 1, -1):
                    slab, row = number // rows, number % rows
                    is_inside = (
                        interior[0] <= slab < interior[1] and interior[2] <= row < interior[3]
                    )
                    scale = s if is_inside else 0.0
                    upper, upper_y = line_slab[slab + 1, UPPER], line_y[row + 1, UPPER]
                    ring_at = slab % ring_slabs * slab_pitch + row * pitch
                    for i in range(0, length, WIDTH):
                        value = load(ring, ring_at + i, WIDTH)
                        value = value - upper * load(back, row * pitch + i, WIDTH)
                        store(back, row * pitch + i, WIDTH, value)
                        if is_3d:  # the plane's first row is the running value along y
                            along_y = load(plane, (row + 1) * pitch + i, WIDTH)
                            along_y = along_y - upper_y * load(plane, i, WIDTH)
                            store(plane, i, WIDTH, along_y)
                            value += along_y
                        value += load(scratch, solved_at(number - bottom, i), WIDTH)
                        value = scale * value * load(inside_x, i, WIDTH)
                        at = number * stride + i
                        sums = update_lanes(mode, value, t, fields, at, length - i, sums)
                        prefetch(x, at + ahead)
                top = bottom
        return total(sums[0]), total(sums[1])

    return kernel(sweep)


sweep, wide_sweep = _make_sweep(is_wide=False), _make_sweep(is_wide=True)
