"""Links between neighbouring nodes, which make a jump in the density second order.

This method is not the paper's. A filtered interface is a thin layered medium, so 1/density is a
tensor there: 1/F(density) along the normal, and F(1/density) across it. The stencil has one scalar
for both, β² = exp(−F ln density). Links make up the difference. Each adds G·(u′ − u) to a node's
equation, and the opposite to that of its nearest or diagonal neighbour. So the operator stays
symmetric, and with it the energy law and the adjoint hold.

On each edge along the axis k, the conductance A_k makes a steady flux along that axis exact: the
field then rises by d_k, the mean of F(density) over the edge. A uniform gradient needs δ_k more, to
feel F(1/density). Each corner of a cell gives that to the part of its gradient g that runs along
the interface, by the energy

    Σ_k A_k·g_k² + δ_k·(g_k − n_k·d_k·(n·g)/τ)²,   τ = Σ_k n_k²·d_k.

The products n_k·n_l of the normal are those of the structure tensor of ln β.
"""

from __future__ import annotations

import collections
import functools
import itertools
import math
import operator
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..discretization.axis import WINDOW, sinc_weights
from ..discretization.medium.discrete import MARGIN, DiscreteMedium, sizes_with_margin
from ..jit.native import Block, Indices, Kernel, ReadBlock, Table
from ..jit.tracing import Value, vector_span
from ..parallel.grid import aligned_zeros
from ..parallel.threads import share_out
from ..problem.boxes import Box, extent
from .kernels.loop import LinkTables, link_offsets, no_links
from .subdomain import Subdomain, kernel_order

MOST_LINKED_RATIO = 20.0  # of the densities at a jump; past it, links may be indefinite
_BLOCK = {1: 4096, 2: 128, 3: 32}  # nodes along each axis that are taken at once, to fit the cache
_LEAST_RISE = 0.4  # of d_k, as a share of the lesser density at the edge's ends
_FLAT = 1e-14  # a square of the slope of ln β, under which it has no direction
_NEGLIGIBLE = 1e-3  # a weight, as a share of the tolerance
Offset = tuple[int, ...]


class _Line(NamedTuple):
    """One axis of a block. Its arrays have the block's nodes and MARGIN more on each side."""

    stencil: tuple[float, ...]
    scale: float  # a²/h², in the Laplacian's unit
    sizes: np.ndarray  # of the cells, relative to h
    is_inside: np.ndarray  # whether a node lies clear of the PML


def _along(values: np.ndarray, axis: int, dim: int) -> np.ndarray:
    return values.reshape(-1, *[1] * (dim - 1 - axis))


def _trimmed(values: np.ndarray, margins: Sequence[int]) -> np.ndarray:
    """A view of an array that has the whole MARGIN, with only these margins left."""
    return values[tuple(slice(MARGIN - x, x - MARGIN or None) for x in margins)]


def _through_edges(stencil: Sequence[float], spans: Callable[[int], np.ndarray]) -> np.ndarray:
    """The wide stencil's flux through each edge along the first axis. `spans(j)` has the fluxes
    from each node to the one j further, and each counts for all edges between the two."""
    longer, total, radius = np.zeros(1), np.zeros(1), len(stencil)
    for j in range(radius, 0, -1):
        longer = longer + stencil[j - 1] * spans(j)
        total = total + longer[radius - j : len(longer) + 1 - j]
    return total


def _on_edges(
    line: _Line, fields: Sequence[np.ndarray], edge_mean: np.ndarray
) -> tuple[np.ndarray, ...]:
    """A_k, δ_k, d_k and √(a²/h²) on the edges along the first axis that end at the block's nodes.

    The `fields` are β, F(density) and F(1/density). A stretch acts as a factor on the density.
    """
    from scipy.ndimage import correlate1d

    sizes, radius = _along(line.sizes, 0, fields[0].ndim), len(line.stencil)
    used = slice(MARGIN - radius, radius - MARGIN)
    beta, inverse = (fields[0] / np.sqrt(sizes))[used], (fields[2] / sizes)[used]
    rises, lengths = (correlate1d(x, edge_mean, 0)[used][1:] for x in (fields[1] * sizes, sizes))
    rises = np.maximum(rises, _LEAST_RISE / np.maximum(beta[1:], beta[:-1]) ** 2)
    steady, x = (np.insert(some.cumsum(axis=0), 0, 0, axis=0) for some in (rises, lengths))
    count, own = len(beta) - radius, slice(radius - 1, len(rises) + 1 - radius)

    def of_steady(j: int) -> np.ndarray:
        return beta[:count] * beta[j : j + count] * (steady[j : j + count] - steady[:count])

    def lack(j: int) -> np.ndarray:
        mean = (inverse[:count] + inverse[j : j + count]) / 2
        return (mean - beta[:count] * beta[j : j + count]) * (x[j : j + count] - x[:count])

    rises = rises[own] / lengths[own]
    normal = (1 - _through_edges(line.stencil, of_steady)) / rises
    tangential = _through_edges(line.stencil, lack) - normal
    return normal, tangential, rises, math.sqrt(line.scale) / lengths[own]


def _structure(beta: np.ndarray, lines: Sequence[_Line]) -> np.ndarray:
    """The `_pairs` of ln β's structure tensor, on the block's nodes and one more on each side."""
    dim = beta.ndim
    logs, slopes = np.log(_trimmed(beta, [4] * dim)), []

    def applied(values: np.ndarray, axis: int, taps: Sequence[float]) -> np.ndarray:
        values = np.moveaxis(values, axis, 0)
        terms = (x * values[n : len(values) + n + 1 - len(taps)] for n, x in enumerate(taps) if x)
        return np.moveaxis(functools.reduce(np.add, terms), 0, axis)

    for k, line in enumerate(lines):
        slope = logs
        for axis in range(dim):  # smoothing across makes the direction right to fourth order
            slope = applied(slope, axis, (-1, 0, 1) if axis == k else (1 / 6, 4 / 6, 1 / 6))
        slopes.append(slope * _along(math.sqrt(line.scale) / _trimmed(line.sizes, [3]), k, dim))
    tensor = []
    for pair in _pairs(dim):
        product = slopes[pair[0]] * slopes[pair[1]]
        for axis in range(dim):
            product = applied(product, axis, np.array([1, 4, 6, 4, 1]) / 16)
        for k in pair if pair[0] != pair[1] else ():  # a PML takes only terms along the axes
            product *= _along(_trimmed(lines[k].is_inside, [1]), k, dim)
        tensor.append(product + _FLAT * (pair[0] == pair[1]))
    return np.array(tensor, order="C")


def _pairs(dim: int) -> list[tuple[int, int]]:
    """The structure tensor's entries, with those of its diagonal first."""
    return [*((k, k) for k in range(dim)), *itertools.combinations(range(dim), 2)]


def _offsets(dim: int) -> list[Offset]:
    return link_offsets(dim, False) + link_offsets(dim, True)


def _corner_links(
    corner: Offset, edges: Sequence[Sequence[Value]], tensor: Sequence[Value], volume: Value
) -> Iterator[tuple[Offset, Offset, Value]]:
    """The ends and the G of each link that a cell's corner adds. `edges` has what `_on_edges` gives
    for the corner's edge along each axis."""
    dim = len(corner)
    ends = [(*corner[:k], 1 - corner[k], *corner[k + 1 :]) for k in range(dim)]
    normal, tangential, rises, roots = zip(*edges, strict=True)
    pulls = [tangential[k] * rises[k] for k in range(dim)]
    shares = [tensor[k] * rises[k] for k in range(dim)]
    tau = functools.reduce(operator.add, shares)
    mean_pull = functools.reduce(operator.add, map(operator.mul, pulls, shares)) / tau
    volume_over_tau, axial = volume / tau, []
    for (k, l), product in zip(_pairs(dim), tensor, strict=True):  # noqa: E741
        entry = product * volume_over_tau * (mean_pull - pulls[k] - pulls[l])
        if k == l:
            axial.append((entry + (normal[k] + tangential[k]) * volume) * roots[k] * roots[k])
            continue
        # 2·p·q = p² + q² − (p − q)², for the differences p and q along the two edges.
        entry = entry * roots[k] * (roots[l] if corner[k] == corner[l] else -roots[l])
        yield ends[k], ends[l], -entry
        axial[k], axial[l] = axial[k] + entry, axial[l] + entry
    yield from zip([corner] * dim, ends, axial, strict=True)


@Kernel
def add_cell_links(
    strides: Indices, edges: ReadBlock, tensor: Table, volumes: Table, links: Block, *, dim: int
) -> None:
    """Add each cell's links to links[0], as [offset, node]. Nodes have flat indices, and a cell or
    an edge has that of its first node. volumes[n] is that of a corner at the cell's low (n = 0) or
    high end along the depth."""
    for cell, count in vector_span(0, volumes.shape[1], links.width):

        def node(corner: Offset, cell: Value = cell) -> Value:
            return sum((strides[k] for k in range(dim) if corner[k]), cell)

        totals: dict[tuple[Offset, Offset], list[Value]] = collections.defaultdict(list)
        for corner in itertools.product((0, 1), repeat=dim):
            firsts = (node((*corner[:k], 0, *corner[k + 1 :])) for k in range(dim))
            own = [[edges[k, n].get(at, count) for n in range(4)] for k, at in enumerate(firsts)]
            products = [tensor[n].get(node(corner), count) for n in range(len(_pairs(dim)))]
            volume = volumes[corner[-1]].get(cell, count)
            for one, other, conductance in _corner_links(corner, own, products, volume):
                totals[min(one, other), max(one, other)].append(conductance)
        for ends, parts in totals.items():
            total = functools.reduce(operator.add, parts)
            for start, end in (ends, ends[::-1]):
                offset = _offsets(dim).index(tuple(map(operator.sub, end, start)))
                links[0, offset].add(node(start), total, count)


def _conductances(
    fields: Sequence[np.ndarray], is_rough: np.ndarray, lines: Sequence[_Line], mean: np.ndarray
) -> dict[Offset, np.ndarray]:
    """The links' G from each node of a block, and of a rim around it, to each neighbour."""
    dim, shape = is_rough.ndim, is_rough.shape
    edges = np.ones((dim, 4, *shape))
    for k, line in enumerate(lines):
        margins = [MARGIN if axis == k else 1 for axis in range(dim)]
        first = [np.moveaxis(_trimmed(x, margins), k, 0) for x in fields]
        normal, tangential, *others = _on_edges(line, first, mean)
        is_linked = np.moveaxis(is_rough, k, 0)[1:] & np.moveaxis(is_rough, k, 0)[:-1]
        found = normal * is_linked, tangential * is_linked, *others
        for out, values in zip(edges[k], found, strict=True):
            np.moveaxis(out, k, 0)[:-1] = values
    # The last node along any axis begins no cell, so it has no volume.
    volumes, sizes = np.zeros((2, *shape)), _trimmed(lines[-1].sizes, [1]) / 2**dim
    for out, own in zip(volumes, (sizes[:-1], sizes[1:]), strict=True):
        out[(slice(-1),) * dim] = own
    strides = np.cumprod([1, *shape[:0:-1]])[::-1].copy()
    links = np.zeros((len(_offsets(dim)), *shape))
    add_cell_links.variant(dim=dim)(
        strides,
        edges.reshape(dim, 4, -1),
        _structure(fields[0], lines).reshape(-1, is_rough.size),
        volumes.reshape(2, -1)[:, : -strides.sum()].copy(),
        links.reshape(1, len(links), -1),
    )
    return dict(zip(_offsets(dim), links, strict=True))


def _edge_mean(window_shape: float) -> np.ndarray:
    """The weights that give a field's mean between two nodes from those around them."""
    roots, weights = np.polynomial.legendre.leggauss(WINDOW // 2)
    taps = weights @ sinc_weights((1 + roots) / 2, window_shape)[1]
    return taps / taps.sum()


def _with_neighbours(is_marked: np.ndarray) -> np.ndarray:
    """The marked nodes and all around them. SciPy's dilation takes many times as long."""
    for axis in range(is_marked.ndim):
        before, is_marked = np.moveaxis(is_marked, axis, 0), is_marked.copy()
        after = np.moveaxis(is_marked, axis, 0)
        after[1:] |= before[:-1]
        after[:-1] |= before[1:]
    return is_marked


def _blocks(is_reached: np.ndarray, lanes: int) -> Iterator[Box]:
    """Boxes that cover the nodes that a link may reach. Each begins at a whole vector."""
    size = _BLOCK[is_reached.ndim]
    for corner in itertools.product(*(range(0, n, size) for n in is_reached.shape)):
        found = np.nonzero(is_reached[tuple(slice(n, n + size) for n in corner)])
        if found[0].size:
            box = [slice(n + x.min(), n + x.max() + 1) for n, x in zip(corner, found, strict=True)]
            yield (slice(box[0].start // lanes * lanes, box[0].stop), *box[1:])


class Links:
    """The links of a subdomain's nodes, as weights g = G/(β·β′) on the kernel's levels w = βu.

    A link adds g·(w′ − w·β′/β). The kernel computes g·(w′ − w) along an axis, where a PML can
    stretch it, and g·w′ along a diagonal. The rest is part of the operator's potential.
    """

    def __init__(
        self, subdomain: Subdomain, medium: DiscreteMedium, scales: Sequence[float], threads: int
    ) -> None:
        """`scales` has each axis's a²/h². There are links where the medium's two means of the
        density differ by more than the discretization's `link_tolerance`."""
        self._subdomain, self._dim = subdomain, len(subdomain.box)
        self.tables, self.keeps_signs = no_links(subdomain.dtype), True
        chosen = subdomain.discretization
        if not (medium.means and all(extent(subdomain.box))):
            return
        assert medium.buoyancy is not None and chosen.link_tolerance is not None
        self._lines = []
        for axis, part, stencil, scale in zip(
            chosen.axes, subdomain.box, chosen.weights, scales, strict=True
        ):
            xi = axis.xi(slice(part.start - MARGIN, part.stop + MARGIN))
            is_outside = np.any([(depth >= 0) & (n > 0) for depth, n in axis.depths(xi)], axis=0)
            self._lines.append(_Line(stencil, scale, sizes_with_margin(axis, part), ~is_outside))
        excess = np.multiply(*(_trimmed(x, [2] * self._dim) for x in medium.means))
        excess -= 1
        is_rough = _with_neighbours(np.abs(excess, out=excess) > chosen.link_tolerance)
        del excess
        is_reached = _with_neighbours(is_rough)[(slice(2, -2),) * self._dim]
        fields, edge_mean = (medium.buoyancy, *medium.means), _edge_mean(chosen.window_shape)
        found = []

        def link(box: Box) -> None:
            wide = tuple(slice(part.start, part.stop + 2 * MARGIN) for part in box)
            lines = [
                line._replace(sizes=line.sizes[part], is_inside=line.is_inside[part])
                for line, part in zip(self._lines, wide, strict=True)
            ]
            rough = is_rough[tuple(slice(part.start + 1, part.stop + 3) for part in box)]
            links = _conductances([x[wide] for x in fields], rough, lines, edge_mean)
            found.append(self._as_vectors(box, self._weights(box, links, fields[0][wide], lines)))

        share_out(link, list(_blocks(is_reached, subdomain.width)), threads)
        if found:
            self.tables = _joined(found)

    def _weights(
        self, box: Box, links: dict[Offset, np.ndarray], beta: np.ndarray, lines: Sequence[_Line]
    ) -> dict[Offset, np.ndarray]:
        """The weights g at a block's nodes. Diagonal links past a wall go to their mirror images,
        as the ghost nodes along the mesh's edges are not filled."""
        sizes, subdomain = _trimmed(lines[-1].sizes, [1]), self._subdomain
        beta, own = _trimmed(beta, [1] * self._dim) / np.sqrt(sizes), (slice(1, -1),) * self._dim
        least, weights = _NEGLIGIBLE * (subdomain.discretization.link_tolerance or 0), {}
        for offset, conductances in links.items():
            theirs = tuple(slice(1 + n, n - 1 or None) for n in offset)
            symmetric = conductances[own] / (beta[own] * beta[theirs])
            weights[offset] = np.where(np.abs(symmetric) > least, symmetric, 0) / sizes[1:-1] ** 2
        for offset in link_offsets(self._dim, False):
            k = np.flatnonzero(offset)[0]
            nearest = lines[k].stencil[0] * lines[k].scale / _trimmed(lines[k].sizes, [0]) ** 2
            self.keeps_signs &= bool((weights[offset] > -_along(nearest, k, self._dim)).all())
        for k, axis in enumerate(subdomain.discretization.axes):
            numbers = subdomain.box[k].start + np.arange(box[k].start, box[k].stop)
            for offset in (x for x in link_offsets(self._dim, True) if x[k]):
                wall = axis.count - 1 if offset[k] > 0 else 0
                at = (*[slice(None)] * k, (numbers == wall) & bool(axis.parities[offset[k] > 0]))
                weights[(*offset[:k], -offset[k], *offset[k + 1 :])][at] += weights[offset][at]
                weights[offset][at] = 0.0
        return weights

    def _as_vectors(self, box: Box, weights: dict[Offset, np.ndarray]) -> LinkTables:
        """A block's part of the tables. The last column of its places is 1 for a diagonal's row."""
        subdomain, shape, tables = self._subdomain, extent(box), []
        lanes = subdomain.width
        counts = (*shape[:0:-1], -(-shape[0] // lanes))
        for is_diagonal in (False, True):
            offsets = link_offsets(self._dim, is_diagonal)
            table = np.zeros((len(offsets), *counts[:-1], counts[-1] * lanes), subdomain.dtype)
            for rows, offset in zip(table, offsets, strict=True):
                rows[..., : shape[0]] = weights[offset].T
            tables.append(table.reshape(len(offsets), math.prod(counts), lanes).swapaxes(0, 1))
        has_axial, has_diagonal = (table.any(axis=(1, 2)) for table in tables)
        kept = np.flatnonzero(has_axial | has_diagonal)
        x, *others = np.unravel_index(kept, counts)[::-1]
        nodes = [n + part.start for n, part in zip((x * lanes, *others), box, strict=True)]
        places = np.column_stack([*kernel_order(nodes, 0 * kept), has_diagonal[kept]])
        return LinkTables(places, tables[0][kept], tables[1][has_diagonal])

    def _entries(self, buoyancy: np.ndarray) -> Iterator[tuple[np.ndarray, ...]]:
        """For each offset: the nodes' and their neighbours' flat indices in the buoyancy, g·β′/β,
        and the part of that which the kernel applies."""
        places, axial, diagonal = self.tables
        if not len(places):
            return
        beta = (buoyancy / np.sqrt(self._lines[-1].sizes)).ravel()
        strides = np.cumprod([1, *buoyancy.shape[:0:-1]])[::-1]
        firsts = places[:, :3] @ kernel_order(strides.tolist(), 0) + MARGIN * strides.sum()
        nodes = firsts[:, None] + strides[0] * np.arange(self._subdomain.width)
        for is_diagonal, table in enumerate((axial, diagonal)):
            nodes = nodes[places[:, 3] >= 0] if is_diagonal else nodes
            for n, offset in enumerate(link_offsets(self._dim, bool(is_diagonal))):
                theirs, weights = nodes + strides @ offset, table[:, n]
                whole = weights * (beta[theirs] / beta[nodes])
                yield nodes, theirs, whole, weights * (1 - is_diagonal)

    def potential(self, buoyancy: np.ndarray) -> np.ndarray:
        """The links' part of the potential q. Their weights stay as they are for any buoyancy."""
        total = np.zeros(buoyancy.size)
        for nodes, _, whole, applied in self._entries(buoyancy):
            total[nodes] += applied - whole
        return _trimmed(total.reshape(buoyancy.shape), [0] * self._dim)

    def potential_tangent(self, buoyancy: np.ndarray, change: np.ndarray) -> np.ndarray:
        """The derivative of that along a change of ln(buoyancy), which has the same margin."""
        total, change = np.zeros(buoyancy.size), change.ravel()
        for nodes, theirs, whole, _ in self._entries(buoyancy):
            total[nodes] -= whole * (change[theirs] - change[nodes])
        return _trimmed(total.reshape(buoyancy.shape), [0] * self._dim)

    def potential_transposed(self, buoyancy: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The transpose of `potential_tangent`, applied to `values`."""
        total, values = np.zeros(buoyancy.size), np.pad(values, MARGIN).ravel()
        for nodes, theirs, whole, _ in self._entries(buoyancy):
            total[nodes] += (weighted := whole * values[nodes])
            total[theirs] -= weighted
        return total.reshape(buoyancy.shape)

    def _at_nodes(self, vectors: np.ndarray) -> np.ndarray:
        subdomain, level = self._subdomain, self._subdomain.zeros()
        firsts = subdomain.frame.first + self.tables.places[:, :3] @ subdomain.frame.strides
        level[firsts[:, None] + np.arange(subdomain.width)] = vectors
        return subdomain.nodal(level)

    def centres(self) -> np.ndarray:
        """What the kernel's terms add to the operator's diagonal."""
        return self._at_nodes(-self.tables.axial.sum(axis=1))

    def row_sums(self) -> np.ndarray:
        """A bound of the absolute sum of those terms in each node's row."""
        places, axial, diagonal = self.tables
        of_diagonal = np.pad(np.abs(diagonal).sum(axis=1), [(0, 1), (0, 0)])[places[:, 3]]
        return self._at_nodes(2 * np.abs(axial).sum(axis=1) + of_diagonal)


def _joined(parts: Sequence[LinkTables]) -> LinkTables:
    """The blocks' tables as one, with the vectors in the order of the kernel's memory."""
    places, axial, diagonal = map(np.concatenate, zip(*parts, strict=True))
    rows = np.where(places[:, 3], places[:, 3].cumsum() - 1, -1)
    order = np.lexsort(places[:, 2::-1].T)
    places, rows = places[order], rows[order]
    places[:, 3] = np.where(rows >= 0, (rows >= 0).cumsum() - 1, -1)
    return LinkTables(places, _aligned(axial, order), _aligned(diagonal, rows[rows >= 0]))


def _aligned(table: np.ndarray, rows: np.ndarray) -> np.ndarray:
    return table.take(rows, 0, aligned_zeros(table.size, table.dtype).reshape(table.shape), "clip")
