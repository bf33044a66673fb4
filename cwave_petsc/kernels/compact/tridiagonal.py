"""X = s⁻¹T x along one axis, for tridiagonal s and T, many lines at a time.

Row j + 1 of a `line` table holds the factors of node j in the two recurrences

    F_j = BEFORE·x_{j−1} + HERE·x_j + AFTER·x_{j+1} − LOWER·F_{j−1},
    X_j = F_j − UPPER·X_{j+1}.

They start from F_{−1} and X_n, the interface sums: two planes that stand for the rest of the line,
on other ranks. The table's other rows pass an interface sum on unchanged.
"""

from .compiler import In, Out, Table, Triple, inlined, kernel
from .lanes import WIDTH, Lanes, load, load_columns, prefetch, splat, splat_at, store, total

_COLUMNS = 5
BEFORE, HERE, AFTER, LOWER, UPPER = range(_COLUMNS)
PADDING_ROWS = 2 * WIDTH + 1


@inlined
def _factor(line: Table, row: int, column: int) -> Lanes:
    return splat_at(line, row * _COLUMNS + column)


@inlined
def _eliminate(
    line: Table, row: int, before: Lanes, here: Lanes, after: Lanes, previous: Lanes, scratch: Out
) -> Lanes:
    value = _factor(line, row, BEFORE) * before + _factor(line, row, HERE) * here
    value += _factor(line, row, AFTER) * after
    value = value - _factor(line, row, LOWER) * previous
    store(scratch, row * WIDTH, WIDTH, value)
    return value


@inlined
def eliminate_row(
    line: Table, node: int, nodes: int, x: In, at: int, stride: int, length: int,
    previous: In, previous_at: int, out: Out, out_at: int,
) -> None:  # fmt: skip
    """F_j for `length` neighbouring lines, whose node j starts at x[at]."""
    before, here = _factor(line, node + 1, BEFORE), _factor(line, node + 1, HERE)
    after, lower = _factor(line, node + 1, AFTER), _factor(line, node + 1, LOWER)
    back = stride if node > 0 else 0
    ahead = stride if node < nodes - 1 else 0
    for i in range(0, length, WIDTH):
        left = length - i
        value = before * load(x, at + i - back, left) + here * load(x, at + i, left)
        value += after * load(x, at + i + ahead, left)
        store(out, out_at + i, left, value - lower * load(previous, previous_at + i, left))


@inlined
def solve_rows(
    line: Table, x: In, at: int, stride: int, rows: int, length: int, sums: In, first_row: int,
    scratch: Out, wanted_next: tuple[In, In, In],
) -> None:  # fmt: skip
    """Solve along up to 8 contiguous rows at once, one in each lane, through transposed tiles.

    The result stays in the scratch. As this needs little from memory, it meanwhile prefetches the
    same rows of the three arrays `wanted_next`.
    """
    value = load(sums, first_row, rows)
    behind = current = splat(0.0)
    for i in range(0, length + 1, WIDTH):
        # Written out, since the compiler would look each column up through a jump table.
        a, b, c, d, e, f, g, h = load_columns(x, at + i, stride, rows, length - i)
        value = _eliminate(line, i, behind, current, a, value, scratch)
        value = _eliminate(line, i + 1, current, a, b, value, scratch)
        value = _eliminate(line, i + 2, a, b, c, value, scratch)
        value = _eliminate(line, i + 3, b, c, d, value, scratch)
        value = _eliminate(line, i + 4, c, d, e, value, scratch)
        value = _eliminate(line, i + 5, d, e, f, value, scratch)
        value = _eliminate(line, i + 6, e, f, g, value, scratch)
        value = _eliminate(line, i + 7, f, g, h, value, scratch)
        behind, current = g, h
        for k in range(WIDTH):
            prefetch(wanted_next[0], at + k * stride + i)
    store(scratch, (length // WIDTH + 1) * WIDTH * WIDTH, WIDTH, splat(0.0))

    last = load(sums, sums.size // 2 + first_row, rows)
    substitute_rows(line, _COLUMNS, last, at, stride, length, scratch, wanted_next)


@inlined
def substitute_rows(
    line: Table, columns: int, value: Lanes, at: int, stride: int, length: int, scratch: Out,
    wanted_next: tuple[In, In, In],
) -> None:  # fmt: skip
    """The second half of `solve_rows`: from F in the scratch and X_n in `value`, to X."""
    for i in range((length - 1) // WIDTH * WIDTH, -1, -WIDTH):
        for k in range(WIDTH, 0, -1):
            upper = splat_at(line, (i + k) * columns + UPPER)
            value = load(scratch, (i + k) * WIDTH, WIDTH) - upper * value
            store(scratch, (i + k) * WIDTH, WIDTH, value)
            prefetch(wanted_next[1], at + (k - 1) * stride + i)
            prefetch(wanted_next[2], at + (k - 1) * stride + i)
        solved = load_columns(scratch, solved_at(0, i), WIDTH, WIDTH, WIDTH)
        for k in range(WIDTH):
            store(scratch, solved_at(k, i), WIDTH, solved[k])


@inlined
def solved_at(row: int, column: int) -> int:
    """Where `solve_rows` leaves 8 values of a row, from a column that is a multiple of 8."""
    return (column + 1 + row) * WIDTH


@kernel
def solve_in_place(line: Table, x: Out, shape: Triple, sums: In, scratch: Out) -> None:
    """x ← s⁻¹T x along the middle axis of `shape`, for a diagonal T."""
    outer, nodes, inner = shape
    if inner == 1:
        for row in range(0, outer, WIDTH):
            at, rows = row * nodes, min(WIDTH, outer - row)
            solve_rows(line, x, at, nodes, rows, nodes, sums, row, scratch, (x, x, x))
            for k in range(rows):
                for i in range(0, nodes, WIDTH):
                    store(x, at + k * nodes + i, nodes - i, load(scratch, solved_at(k, i), WIDTH))
        return
    for block in range(outer):
        at = block * nodes * inner
        eliminate_row(line, 0, nodes, x, at, 0, inner, sums, block * inner, x, at)
        for node in range(1, nodes):
            at += inner
            eliminate_row(line, node, nodes, x, at, 0, inner, x, at - inner, x, at)
        for i in range(inner):
            x[at + i] -= line[nodes, UPPER] * sums[(outer + block) * inner + i]
        for node in range(nodes - 2, -1, -1):
            at -= inner
            upper = line[node + 1, UPPER]
            for i in range(at, at + inner, WIDTH):
                left = at + inner - i
                store(x, i, left, load(x, i, left) - upper * load(x, i + inner, left))


@kernel
def combine_planes(x: In, shape: Triple, first: int, weights: In, out: Out) -> None:
    """out = Σ_j weights[j]·(plane first + j of the middle axis of `shape`)."""
    outer, nodes, inner = shape
    for block in range(outer):
        at = (block * nodes + first) * inner
        if inner == 1:
            value = splat(0.0)
            for j in range(0, weights.size, WIDTH):
                value += load(weights, j, weights.size - j) * load(x, at + j, weights.size - j)
            out[block] = total(value)
            continue
        for i in range(0, inner, WIDTH):
            value = splat(0.0)
            for j in range(weights.size):
                value += weights[j] * load(x, at + j * inner + i, inner - i)
            store(out, block * inner + i, inner - i, value)


@kernel
def find_pivots(couplings: In, diagonal: Out) -> None:
    """Turn a diagonal into the pivots of elimination; couplings[j] = s[j, j+1]·s[j+1, j]."""
    for j in range(1, diagonal.size):
        diagonal[j] -= couplings[j - 1] / diagonal[j - 1]
