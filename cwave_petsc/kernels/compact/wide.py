"""X = s⁻¹T x as in `tridiagonal`, for a T of radius 3: the formulas of order 6 and 8.

The table has four more columns, for the bands at the offsets −3, −2, 2 and 3. The interface sums
are six planes, as [depth, side]: those of depth 0 are F_{−1} and X_n. The rest of the line also
enters the equations 1 and 2 nodes from an end, whose outermost band reads the plane of that depth.
"""

from .compiler import In, Out, Table, inlined
from .lanes import WIDTH, Lanes, load, load_columns, prefetch, splat, splat_at, store
from .tridiagonal import AFTER, BEFORE, HERE, LOWER, substitute_rows

RADIUS, COLUMNS = 3, 9
THIRD_BEFORE, SECOND_BEFORE, SECOND_AFTER, THIRD_AFTER = range(5, COLUMNS)
_PLANES = 2 * RADIUS
_State = tuple[Lanes, ...]


@inlined
def _factor(line: Table, row: int, column: int) -> Lanes:
    return splat_at(line, row * COLUMNS + column)


@inlined
def eliminate_wide_row(
    line: Table, node: int, nodes: int, x: In, at: int, stride: int, length: int,
    previous: In, previous_at: int, out: Out, out_at: int, sums: In, sums_at: int,
) -> None:  # fmt: skip
    """F_j for `length` neighbouring lines, which begin at `sums_at` in each plane of `sums`."""
    row, remaining, plane = node + 1, nodes - 1 - node, sums.size // _PLANES
    first, first_at = x, at - RADIUS * stride
    if node < RADIUS:
        first, first_at = sums, 2 * node * plane + sums_at
    last, last_at = x, at + RADIUS * stride
    if remaining < RADIUS:
        last, last_at = sums, (2 * remaining + 1) * plane + sums_at
    # The other bands are zero past an end, so any node will do there.
    back, far_back = at - min(node, 1) * stride, at - min(node, 2) * stride
    ahead, far_ahead = at + min(remaining, 1) * stride, at + min(remaining, 2) * stride
    a, b = _factor(line, row, THIRD_BEFORE), _factor(line, row, SECOND_BEFORE)
    c, d, e = _factor(line, row, BEFORE), _factor(line, row, HERE), _factor(line, row, AFTER)
    f, g = _factor(line, row, SECOND_AFTER), _factor(line, row, THIRD_AFTER)
    lower = _factor(line, row, LOWER)
    for i in range(0, length, WIDTH):
        left = length - i
        value = a * load(first, first_at + i, left) + b * load(x, far_back + i, left)
        value += c * load(x, back + i, left)
        value += d * load(x, at + i, left)
        value += e * load(x, ahead + i, left)
        value += f * load(x, far_ahead + i, left)
        value += g * load(last, last_at + i, left)
        store(out, out_at + i, left, value - lower * load(previous, previous_at + i, left))


@inlined
def _eliminate(line: Table, row: int, state: _State, g: Lanes, scratch: Out) -> _State:
    """The state is F_{j−1} and x from j − 3 to j + 2, and g is x_{j+3}. Returns the next one."""
    previous, a, b, c, d, e, f = state
    value = _factor(line, row, THIRD_BEFORE) * a + _factor(line, row, SECOND_BEFORE) * b
    value += _factor(line, row, BEFORE) * c
    value += _factor(line, row, HERE) * d
    value += _factor(line, row, AFTER) * e
    value += _factor(line, row, SECOND_AFTER) * f
    value += _factor(line, row, THIRD_AFTER) * g
    value = value - _factor(line, row, LOWER) * previous
    store(scratch, row * WIDTH, WIDTH, value)
    return value, b, c, d, e, f, g


@inlined
def solve_wide_rows(
    line: Table, x: In, at: int, stride: int, rows: int, length: int, sums: In, first_row: int,
    scratch: Out, wanted_next: tuple[In, In, In],
) -> None:  # fmt: skip
    """See `tridiagonal.solve_rows`."""
    plane = sums.size // _PLANES
    head = load_columns(x, at, stride, rows, length)
    state = (
        load(sums, first_row, rows), splat(0.0),
        load(sums, 2 * plane + first_row, rows), load(sums, 4 * plane + first_row, rows),
        head[0], head[1], head[2],
    )  # fmt: skip
    for i in range(0, length, WIDTH):
        a, b, c, d, e, f, g, h = load_columns(x, at + i + RADIUS, stride, rows, length - i - RADIUS)
        state = _eliminate(line, i + 1, state, a, scratch)
        state = _eliminate(line, i + 2, state, b, scratch)
        state = _eliminate(line, i + 3, state, c, scratch)
        state = _eliminate(line, i + 4, state, d, scratch)
        state = _eliminate(line, i + 5, state, e, scratch)
        state = _eliminate(line, i + 6, state, f, scratch)
        state = _eliminate(line, i + 7, state, g, scratch)
        state = _eliminate(line, i + 8, state, h, scratch)
        for k in range(WIDTH):
            prefetch(wanted_next[0], at + k * stride + i)

    # The tiles had zeros past the end. F is linear, so the interface sums can be added now.
    change = splat(0.0)
    for depth in range(min(RADIUS, length) - 1, -1, -1):
        row, outside = length - depth, load(sums, (2 * depth + 1) * plane + first_row, rows)
        change = _factor(line, row, THIRD_AFTER) * outside - _factor(line, row, LOWER) * change
        store(scratch, row * WIDTH, WIDTH, load(scratch, row * WIDTH, WIDTH) + change)

    last = load(sums, plane + first_row, rows)
    substitute_rows(line, COLUMNS, last, at, stride, length, scratch, wanted_next)
