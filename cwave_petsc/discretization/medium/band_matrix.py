"""Compiled products of banded matrices: with an array along one axis, and with a sparse matrix."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...jit.cache import processor
from ...jit.native import Block, In, Indices, Integer, Kernel, Out, ReadBlock, Table
from ...jit.tracing import (
    VECTOR_BYTES,
    Array,
    Number,
    Value,
    Variable,
    greatest,
    least,
    span,
    vector_span,
    when,
)
from ...parallel.grid import aligned_zeros

ROWS = 4  # of a block of a banded matrix, which share their loads and their range of columns
_LANES, _NEGLIGIBLE = VECTOR_BYTES // 8, 1e-14
_VECTORS = 3  # that are taken together, whose sums fit in 16 registers


class Blocks(NamedTuple):
    firsts: Indices  # each block's first column
    starts: Indices  # the index in `weights` at which each block starts, and the last one ends
    weights: Table  # [column of a block, row of that block]


def _columns(blocks: Blocks, block: Value, first: Value, count: Number) -> tuple[Value, ...]:
    """The range of a block's columns among `count` from `first` on, counted from that one. The last
    value is what to add to such a number, for its index in the weights."""
    own, start = blocks.firsts[block] - first, blocks.starts[block]
    return greatest(own, 0), least(own + blocks.starts[block + 1] - start, count), start - own


def _add_products(
    blocks: Blocks,
    first: Value,
    values: Array,
    out: Array,
    places: list[Value],
    count: Value | None,
) -> None:
    for block in span(0, blocks.firsts.size):
        low, high, shift = _columns(blocks, block, first, values.shape[0])
        with when(low < high):
            sums = [[Variable(values.zero()) for _ in places] for _ in range(ROWS)]
            for column in span(low, high):
                vectors = [values[column].get(i, count) for i in places]
                for row, totals in enumerate(sums):
                    for total, vector in zip(totals, vectors, strict=True):
                        total.value += blocks.weights[column + shift, row] * vector
            for row, totals in enumerate(sums):
                with when(ROWS * block + row < out.shape[0]):
                    for i, total in zip(places, totals, strict=True):
                        out[ROWS * block + row].add(i, total.value, count)


@Kernel
def add_product(blocks: Blocks, first: Integer, values: ReadBlock, out: Block) -> None:
    """out[n] += matrix @ values[n], whose rows are the matrix's columns from `first` on."""
    values, out = (x.in_vectors_of(processor().register_bytes) for x in (values, out))
    length, width = values.shape[2], values.width
    whole = length - length % (_VECTORS * width)
    for n in span(0, values.shape[0]):
        for i in span(0, whole, _VECTORS * width):
            places = [i + k * width for k in range(_VECTORS)]
            _add_products(blocks, first, values[n], out[n], places, None)
        for i, count in vector_span(whole, length, width):
            _add_products(blocks, first, values[n], out[n], [i], count)


@Kernel
def add_transposed_product(blocks: Blocks, first: Integer, values: ReadBlock, out: Block) -> None:
    """out[n] += matrix.T @ values[n], for the matrix's columns from `first` on."""
    for n in span(0, values.shape[0]):
        for i, count in vector_span(0, values.shape[2], values.width):
            for block in span(0, blocks.firsts.size):
                low, high, shift = _columns(blocks, block, first, out.shape[1])
                # The weights of rows past the last are zero.
                rows = (least(ROWS * block + row, values.shape[1] - 1) for row in range(ROWS))
                vectors = [values[n, row].get(i, count) for row in rows]
                for column in span(low, high):
                    total = out[n, column].get(i, count)
                    for row, vector in enumerate(vectors):
                        total = total + blocks.weights[column + shift, row] * vector
                    out[n, column].put(i, total, count)


class BandMatrix:
    """A matrix of `count` rows, given by its entries `weights` [block, entry, row of the block] in
    the `columns` [block, entry]. Entries in one place are added."""

    def __init__(self, count: int, columns: np.ndarray, weights: np.ndarray) -> None:
        firsts = columns.min(axis=1)
        starts = np.append(0, np.cumsum(columns.max(axis=1) + 1 - firsts))
        places = ROWS * (columns + (starts[:-1] - firsts)[:, None])[..., None] + np.arange(ROWS)
        table = np.bincount(places.ravel(), weights.ravel(), ROWS * starts[-1])
        self.count, self._blocks = count, Blocks(firsts, starts, table.reshape(-1, ROWS))

    @classmethod
    def of_taps(cls, taps: np.ndarray, count: int) -> "BandMatrix":
        """The matrix whose row n has the `taps` from its column n on."""
        rows = np.arange(-(-count // ROWS) * ROWS).reshape(-1, 1, ROWS)
        columns = rows[:, :, 0] + np.arange(taps.size + ROWS - 1)
        weights = np.pad(taps, ROWS)[columns[..., None] - rows + ROWS] * (rows < count)
        return cls(count, np.minimum(columns, count + taps.size - 2), weights)

    def add(self, values: np.ndarray, first: int, out: np.ndarray) -> None:
        """Add the product along the first axis to `out`. `values` start at the column `first`."""
        lines = np.ascontiguousarray(values, float).reshape(1, len(values), -1)
        add_product(self._blocks, first, lines, out.reshape(1, len(out), -1))

    def spread(self, values: np.ndarray, first: int, count: int) -> np.ndarray:
        """The transpose of `add`, for `count` columns from the column `first` on."""
        out = np.zeros((count, *values.shape[1:]))
        lines = np.ascontiguousarray(values, float).reshape(1, len(values), -1)
        add_transposed_product(self._blocks, first, lines, out.reshape(1, count, -1))
        return out

    def along(self, values: np.ndarray, axis: int, columns: int | None = None) -> np.ndarray:
        """The product along any axis or, given the count of `columns`, that of the transpose."""
        if axis == values.ndim - 1 > 0:  # the kernels need a contiguous axis beside it
            return self.along(values.swapaxes(-1, -2), axis - 1, columns).swapaxes(-1, -2)
        before, after = values.shape[:axis], values.shape[axis + 1 :]
        out = np.zeros((*before, columns or self.count, *after))
        arrays = np.ascontiguousarray(values, float), out
        shaped = (x.reshape(np.prod(before, dtype=int), x.shape[axis], -1) for x in arrays)
        (add_transposed_product if columns else add_product)(self._blocks, 0, *shaped)
        return out


class Runs(NamedTuple):
    """Entries of a sparse matrix, in runs that share a row and lie near each other."""

    rows: Indices  # of each run
    starts: Indices  # of each run among the entries, and the end of the last
    lows: Indices  # the range of the result's columns that each run reaches, in whole vectors
    highs: Indices
    columns: Indices  # of each entry


class Factor(NamedTuple):
    """A dense matrix, with the range of each row outside which it is zero."""

    values: Table
    lows: Indices
    highs: Indices

    @classmethod
    def of(cls, matrix: np.ndarray, lanes: int) -> "Factor":
        """Its rows and their ranges are widened to multiples of `lanes`."""
        matrix = np.ascontiguousarray(np.pad(matrix, [(0, 0), (0, -matrix.shape[1] % lanes)]))
        counts = (np.abs(matrix) > _NEGLIGIBLE).reshape(len(matrix), -1, lanes).any(axis=2)
        lows, highs = counts.argmax(axis=1), counts.shape[1] - counts[:, ::-1].argmax(axis=1)
        return cls(matrix, lanes * lows, lanes * np.where(counts.any(axis=1), highs, lows))


@Kernel
def add_sparse_product(
    left: Factor, runs: Runs, entries: In, right: Factor, line: Block, out: Block
) -> None:
    """out[0] += left.T @ (the sparse matrix) @ right. `line` is a row of zeros, and stays so."""
    width = line.width
    for run in span(0, runs.rows.size):
        for entry in span(runs.starts[run], runs.starts[run + 1]):
            column = runs.columns[entry]
            for i in span(right.lows[column], right.highs[column], width):
                line.add(i, entries[entry] * right.values[column].get(i))
        row = runs.rows[run]
        for i in span(runs.lows[run], runs.highs[run], width):
            vector = line.get(i)
            line.put(i, line.zero())
            for j in span(left.lows[row], left.highs[row]):
                out[0, j].add(i, left.values[row, j] * vector)


class SparseProduct:
    """left @ S @ right, for two banded matrices and any sparse one S between them."""

    def __init__(self, left: np.ndarray, right: np.ndarray) -> None:
        self._left, self._right = Factor.of(left.T, 1), Factor.of(right, _LANES)
        self._shape = len(left), right.shape[1]

    def of(self, rows: np.ndarray, columns: np.ndarray, entries: np.ndarray) -> np.ndarray:
        """The products as [matrix, row, column], for `entries` [matrix, entry] in C order."""
        left, right, width = self._left, self._right, self._right.values.shape[1]
        lows, highs = right.lows[columns], right.highs[columns]
        is_apart = (rows[1:] != rows[:-1]) | (lows[1:] >= highs[:-1])
        starts = np.append(0, np.flatnonzero(is_apart) + 1)
        ends = np.minimum.reduceat(lows, starts), np.maximum.reduceat(highs, starts)
        runs = Runs(rows[starts], np.append(starts, rows.size), *ends, columns)
        line = aligned_zeros(width).reshape(1, 1, -1)
        outs = aligned_zeros(len(entries) * self._shape[0] * width).reshape(
            len(entries), 1, -1, width
        )
        for own, out in zip(entries, outs, strict=True):
            add_sparse_product(left, runs, own, right, line, out)
        return outs[:, 0, :, : self._shape[1]]


def _stamp_rows(
    tables: tuple[Array, ...], node: Value, values: Array
) -> Iterator[tuple[Value, Array, Value, Value | None]]:
    """Loop over the vectors around a node: the index in their row of the `values`, that row, their
    weights, and the count for `Array.get`."""
    row, k = divmod(node, values.shape[2])
    centre = (*divmod(row, values.shape[1]), k)
    firsts = [n - table.shape[1] // 2 for n, table in zip(centre, tables, strict=True)]
    ends = [
        (greatest(first, 0), least(first + table.shape[1], count))
        for first, table, count in zip(firsts, tables, values.shape, strict=True)
    ]
    for k, count in vector_span(*ends[2], values.width):
        along = tables[2][centre[2]].get(k - firsts[2], count)
        for i in span(*ends[0]):
            for j in span(*ends[1]):
                factor = tables[0][centre[0], i - firsts[0]] * tables[1][centre[1], j - firsts[1]]
                yield k, values[i, j], (factor * along).rounded(), count


class Tables(NamedTuple):
    first: Table
    second: Table
    third: Table


@Kernel
def add_stamps(tables: Tables, nodes: Indices, amounts: In, out: Block) -> None:
    for n in span(0, nodes.size):
        for k, row, weights, count in _stamp_rows(tables, nodes[n], out):
            row.add(k, amounts[n] * weights, count)


@Kernel
def read_stamps(tables: Tables, nodes: Indices, values: ReadBlock, out: Out) -> None:
    for n in span(0, nodes.size):
        total = Variable(values.zero())
        for k, row, weights, count in _stamp_rows(tables, nodes[n], values):
            total.value += weights * row.get(k, count)
        out[n] = total.value.total()


class Stamp:
    """A product of banded matrices, one along each axis, for arrays that are zero at most nodes.

    Each table has a matrix's column for each node, as [node, offset of the row from it].
    """

    def __init__(self, tables: list[np.ndarray]) -> None:
        self._tables = Tables(*[np.ones((1, 1))] * (3 - len(tables)), *tables)
        self._shape = [len(table) for table in self._tables]

    def add(self, nodes: np.ndarray, amounts: np.ndarray, out: np.ndarray) -> None:
        """Add the product to `out`, for an array that has the `amounts` at these flat indices."""
        assert out.flags.c_contiguous
        add_stamps(self._tables, nodes, amounts, out.reshape(self._shape))

    def read(self, nodes: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The transpose of `add`."""
        read_stamps(self._tables, nodes, values.reshape(self._shape), out := np.empty(nodes.size))
        return out
