"""Tridiagonal solves X = s⁻¹Tx along lines that are cut between ranks.

Eliminating a line's nodes to the left of a rank changes that rank's first equation, and adds to
its right-hand side a weighted sum of x over those nodes: the carry. The weights fall by 0.101 a
node on a uniform mesh, so past 16 nodes they are under round-off. Each rank therefore sends one
plane of sums to each neighbour, and to ranks further off only across parts that are thinner.
"""

from __future__ import annotations

import itertools
import math
from typing import NamedTuple

import numpy as np

from ..grid.grid import Grid
from ..kernels import tridiagonal
from ..runtime import MPI

ROUND_OFF = 2e-16


def pivots(bands: np.ndarray) -> np.ndarray:
    diagonal = bands[1].copy()
    tridiagonal.find_pivots(bands[2, :-1] * bands[0, 1:], diagonal)
    return diagonal


def reach(ratios: np.ndarray) -> int:
    """The least number of neighbouring ratios whose product is always under round-off."""
    sizes = np.abs(ratios)
    products, count = sizes, 1
    while products.size and products.max() > ROUND_OFF:
        products, count = products[:-1] * sizes[count:], count + 1
    return count


def line_table(s: np.ndarray, t: np.ndarray) -> np.ndarray:
    """The factors that `kernels.tridiagonal` reads, for one piece of a line."""
    nodes = s.shape[1]
    table = np.zeros((nodes + tridiagonal.PADDING_ROWS, 5))
    table[0, tridiagonal.LOWER] = table[nodes + 1 :, tridiagonal.UPPER] = -1
    factors = np.array([*t, s[0], s[2]])
    factors[tridiagonal.BEFORE, 0] = factors[tridiagonal.AFTER, -1] = 0
    factors[tridiagonal.LOWER, 0] = factors[tridiagonal.UPPER, -1] = -1  # these take the carries
    table[1 : nodes + 1] = (factors / pivots(s)).T
    return table


class _Cut(NamedTuple):
    """What the nodes on one side of a cut do to the equation next to it."""

    first: int  # the carry is Σ_j weights[j]·x[first + j]
    weights: np.ndarray
    s_change: float  # of the diagonal entries
    t_change: float


def _cuts_from_left(s: np.ndarray, t: np.ndarray, starts: list[int]) -> list[_Cut]:
    pivot = pivots(s)
    ratios = -s[0, 1:] / pivot[:-1]
    depth = reach(ratios)
    cuts = [_Cut(0, np.empty(0), 0.0, 0.0)]
    for start in starts[1:]:
        # The multiples of the rows from `top` on that elimination adds to the row `start`.
        top = max(start - depth - 1, 0)
        multiples = np.append(np.cumprod(ratios[top:start][::-1])[::-1], 1.0)
        weights = multiples[:-1] * t[1, top:start] + multiples[1:] * t[0, top + 1 : start + 1]
        weights[1:] += multiples[:-2] * t[2, top : start - 1]
        first = max(start - depth, 0)
        changes = ratios[start - 1] * s[2, start - 1], ratios[start - 1] * t[2, start - 1]
        cuts.append(_Cut(first, weights[first - top :], *changes))
    return cuts


class Piece(NamedTuple):
    """A line's nodes between two cuts, as a tridiagonal problem of their own."""

    s: np.ndarray
    t: np.ndarray
    cuts: tuple[_Cut, _Cut]  # to its left and to its right


def cut_line(s: np.ndarray, t: np.ndarray, edges: list[int]) -> list[Piece]:
    nodes = edges[-1]
    from_left = _cuts_from_left(s, t, edges[:-1])
    mirrored = _cuts_from_left(s[::-1, ::-1], t[::-1, ::-1], [nodes - e for e in edges[:0:-1]])
    pieces = []
    for start, stop, left, right in zip(edges, edges[1:], from_left, mirrored[::-1], strict=False):
        first = nodes - right.first - right.weights.size
        cuts = left, right._replace(first=first, weights=right.weights[::-1].copy())
        pieces.append(piece := Piece(s[:, start:stop].copy(), t[:, start:stop].copy(), cuts))
        for end, cut in zip((0, -1), cuts, strict=True):
            piece.s[1, end] += cut.s_change
            piece.t[1, end] += cut.t_change
    return pieces


class SplitLines:
    """This rank's piece of all lines along one axis. `s` and `t` are the whole line's bands."""

    def __init__(self, grid: Grid, axis: int, s: np.ndarray, t: np.ndarray) -> None:
        self._comm = grid.comm
        s = s.copy()
        s[1, [0, -1]] = 1.0
        edges = [0, *itertools.accumulate(grid.counts[axis])]
        pieces, place = cut_line(s, t, edges), edges.index(grid.box[axis].start)
        self.piece = pieces[place]
        self.table = line_table(self.piece.s, self.piece.t)
        self.reach = reach(self.table[1 : grid.shape[axis], tridiagonal.UPPER])
        outer, inner = math.prod(grid.shape[axis + 1 :]), math.prod(grid.shape[:axis])
        self.shape = (outer, grid.shape[axis], inner)
        self.carries = np.zeros(2 * outer * inner)

        def share(cut: _Cut, owner: int) -> tuple[int, np.ndarray]:
            start = max(cut.first, edges[owner])
            stop = max(start, min(cut.first + cut.weights.size, edges[owner + 1]))
            return start - edges[owner], cut.weights[start - cut.first : stop - cut.first].copy()

        self._tag = axis
        self.sends: list[tuple[int, int, np.ndarray, np.ndarray]] = []
        self._receives: list[tuple[int, int, np.ndarray]] = []
        stride = math.prod(len(along) for along in grid.counts[:axis])
        for other in range(len(edges) - 1):
            rank = grid.comm.rank + (other - place) * stride
            first, weights = share(pieces[other].cuts[other < place], place)
            if weights.size:
                self.sends.append((rank, first, weights, np.empty(outer * inner)))
            if share(self.piece.cuts[other > place], other)[1].size:
                self._receives.append((rank, int(other > place), np.empty(outer * inner)))

    def begin(self, x: np.ndarray) -> list[MPI.Request]:
        requests = [self._comm.Irecv(plane, rank, self._tag) for rank, _, plane in self._receives]
        for rank, first, weights, plane in self.sends:
            tridiagonal.combine_planes(x, self.shape, first, weights, plane)
            requests.append(self._comm.Isend(plane, rank, self._tag))
        return requests

    def collect(self) -> None:
        carries = self.carries.reshape(2, -1)
        seen = set()
        for _, side, plane in self._receives:
            if side in seen:
                carries[side] += plane
            else:
                carries[side] = plane
            seen.add(side)


def exchange(axes: list[SplitLines], x: np.ndarray) -> None:
    """Fill the carries of several axes, with all their messages under way together."""
    requests = [request for lines in axes for request in lines.begin(x)]
    if requests:
        MPI.Request.Waitall(requests)
        for lines in axes:
            lines.collect()
