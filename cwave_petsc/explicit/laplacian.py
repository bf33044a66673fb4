"""The explicit stencil and its perfectly matched layer (PML), as the kernel's tables."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..discretization.medium.band_matrix import BandMatrix
from ..discretization.medium.discrete import MARGIN, DiscreteMedium, lines_along, sizes_with_margin
from ..discretization.medium.filtering import SAMPLES_AT_ONCE
from ..parallel.grid import aligned_zeros
from ..problem.boxes import Box, Part, extent, intersect, relative, whole
from .kernels.loop import Direction, no_direction
from .links import Links
from .stencil import recurrences, rounded_stencil, static_share, symbol_bound
from .subdomain import Subdomain, kernel_order


class _PotentialTerm(NamedTuple):
    """One axis's part of the density's potential. Its arrays keep the margin along that axis."""

    axis: int
    slab: Box  # the lines that it covers
    lines: np.ndarray  # the buoyancy over the root of the cells' size
    shares: np.ndarray
    neighbours: BandMatrix  # the stencil without its centre

    @property
    def own(self) -> np.ndarray:
        return self.without_margin(self.lines)

    def without_margin(self, lines: np.ndarray) -> np.ndarray:
        return lines[(*[slice(None)] * self.axis, slice(MARGIN, -MARGIN))]

    def around(self, lines: np.ndarray) -> np.ndarray:
        """The stencil's weighted sum over each node's neighbours, without the node itself."""
        return self.neighbours.along(lines, self.axis)


def _lines(values: np.ndarray, axis: int) -> np.ndarray:
    return np.moveaxis(lines_along(values, axis), -1, axis)


def _slabs_of_lines(shape: tuple[int, ...], axis: int) -> list[Box]:
    """Indices that split an array between its lines along the axis."""
    if len(shape) == 1:
        return [()]
    before, count = ((), shape[0]) if axis else ((slice(None),), shape[1])
    thickness = max(SAMPLES_AT_ONCE * count // math.prod(shape), 1)
    return [(*before, slice(n, n + thickness)) for n in range(0, count, thickness)]


class WideLaplacian:
    """Σ_k a_k²∂_k² on a subdomain, in units of `unit` = a_x²/h_x². It owns the PML's memory."""

    def __init__(
        self, subdomain: Subdomain, a: Sequence[float], medium: DiscreteMedium, threads: int = 1
    ) -> None:
        self._subdomain, self._softness = subdomain, medium.softness
        self._axes, self._weights = subdomain.discretization.axes, subdomain.discretization.weights
        rates = [(a_k / axis.spacing) ** 2 for a_k, axis in zip(a, self._axes, strict=True)]
        self.unit = rates[0]
        self._scales = [rate / self.unit for rate in rates]
        self.plain = [self._plain(k) for k in range(len(a))]
        self._with_pml = list(self.plain)
        self.links = Links(subdomain, medium, self._scales, threads)

    def _plain(self, k: int) -> Direction:
        subdomain, axis = self._subdomain, self._axes[k]
        xi = axis.xi(slice(subdomain.box[k].start, subdomain.box[k].stop + 1))
        centre, *weights = rounded_stencil(np.array(self._weights[k]), subdomain.dtype.type)
        scales = self._scales[k] / axis.size(xi) ** 2
        if self._softness is not None and k == len(subdomain.box) - 1:
            scales[:-1] /= self._softness[subdomain.box[k]]
        return no_direction(subdomain.dtype)._replace(
            weights=tuple(weights),
            centres=(centre + axis.half_schwarzian(xi)).astype(subdomain.dtype),
            scales=scales.astype(subdomain.dtype),
            slots=np.full(subdomain.vectors if k == 0 else xi.size, -1),
        )

    def _potential_terms(self, buoyancy: np.ndarray) -> Iterator[_PotentialTerm]:
        """Each axis's part of q, in slabs that fit the cache. The PML shrinks its axis's term at
        low frequencies, so it shrinks that axis's share of q too."""
        if self._subdomain.is_idle:
            return
        for k, (axis, along) in enumerate(zip(self._axes, self.plain, strict=True)):
            part = self._subdomain.box[k]
            count, shape = part.stop - part.start, (-1, *[1] * (buoyancy.ndim - 1 - k))
            roots = np.sqrt(sizes_with_margin(axis, part)).reshape(shape)
            shares = along.scales[:count].astype(float)
            for depth, cells in axis.depths(axis.xi(part)):
                shares *= static_share(depth, cells) if cells else 1.0
            weights = np.pad(np.array(along.weights, float), (0, MARGIN - len(along.weights)))
            neighbours = BandMatrix.of_taps(np.r_[weights[::-1], 0, weights], count)
            lines, shares = _lines(buoyancy, k), shares.reshape(shape)
            for slab in _slabs_of_lines(lines.shape, k):
                yield _PotentialTerm(k, slab, lines[slab] / roots, shares, neighbours)

    def potential(self, buoyancy: np.ndarray) -> np.ndarray:
        """The potential q that an uneven density adds to the diagonal, so that constant u rests."""
        total = self.links.potential(buoyancy)
        for term in self._potential_terms(buoyancy):
            sums = term.around(term.lines)
            sums /= term.own
            sums += self.plain[term.axis].centres[: term.shares.size].reshape(term.shares.shape)
            sums *= term.shares
            total[term.slab] -= sums
        return total

    def potential_tangent(self, buoyancy: np.ndarray, change: np.ndarray) -> np.ndarray:
        """The derivative of q along a change of ln(buoyancy), which has the same margin."""
        total = self.links.potential_tangent(buoyancy, change)
        for term in self._potential_terms(buoyancy):
            lines, changes = term.lines, _lines(change, term.axis)[term.slab]
            sums = term.around(lines * changes) - term.around(lines) * term.without_margin(changes)
            total[term.slab] -= term.shares * sums / term.own
        return total

    def potential_transposed(self, buoyancy: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The transpose of `potential_tangent`, applied to `values`."""
        total = self.links.potential_transposed(buoyancy, values)
        for term in self._potential_terms(buoyancy):
            lines, found = term.lines, _lines(total, term.axis)[term.slab]
            weighted = term.shares * values[term.slab] / term.own
            term.without_margin(found)[...] += weighted * term.around(lines)
            found -= lines * term.neighbours.along(weighted, term.axis, lines.shape[term.axis])
        return total

    def diagonals(self) -> list[np.ndarray]:
        return [(along.scales * along.centres)[:-1] for along in self.plain]

    def row_sums(self) -> list[np.ndarray]:
        """Along each axis, a bound of the absolute sum of each node's row (Gershgorin's)."""
        sums = []
        for along, weights in zip(self.plain, map(np.array, self._weights), strict=True):
            potential = np.abs(along.centres + 2 * weights.sum())
            sums.append((along.scales * (symbol_bound(weights) + potential))[:-1])
        return sums

    def add_pml(self, step: float) -> None:
        """Tabulate the PML's recurrences for this time step, and allocate its memory variables."""
        subdomain, damping = self._subdomain, self._subdomain.discretization.damping
        for k, (axis, plain) in enumerate(zip(self._axes, self.plain, strict=True)):
            xi, lanes = axis.xi(subdomain.box[k]), subdomain.width if k == 0 else 1
            table = np.zeros((5, -(-xi.size // lanes) * lanes), subdomain.dtype)
            for (depth, cells), total in zip(axis.depths(xi), damping[k], strict=True):
                if cells:
                    table[:, : xi.size] += recurrences(depth, cells, total * step)
            is_pml = table[1].reshape(-1, lanes).any(axis=1)
            count = int(is_pml.sum())
            self._with_pml[k] = plain._replace(
                slots=np.where(is_pml, is_pml.cumsum() - 1, -1),
                slot_count=count,
                table=table,
                memory=aligned_zeros(math.prod(self._memory_shape(k, count)), subdomain.dtype),
            )

    def _memory_shape(self, k: int, slots: int) -> list[int]:
        """The shape [iz, iy, variable, ix] of axis k's PML memory, with `slots` along that axis."""
        counts = [self._subdomain.vectors, *extent(self._subdomain.box)[1:]]
        counts[k] = slots
        return [*counts[:0:-1], 4, counts[0] * self._subdomain.width]

    def directions(self, with_pml: bool) -> tuple[Direction, Direction, Direction]:
        missing = no_direction(self._subdomain.dtype)
        return kernel_order(self._with_pml if with_pml else self.plain, missing)

    def memory(self) -> dict[tuple[int, int], Part]:
        """Views of each side's four PML memory variables, as [ix, iy, iz, variable]."""
        subdomain, parts = self._subdomain, {}
        for k, (axis, along) in enumerate(zip(self._axes, self._with_pml, strict=True)):
            values = along.memory.reshape(self._memory_shape(k, along.slot_count))
            values = np.moveaxis(values, -2, 0).T
            for end in (0, 1):
                if not (cells := axis.pml_cells[end] - axis.undamped[end]):
                    continue
                side = list(whole(subdomain.discretization.shape))
                side[k] = slice(axis.count - cells, axis.count) if end else slice(0, cells)
                own = intersect(tuple(side), subdomain.box)
                inside, lanes = list(relative(own, subdomain.box)), subdomain.width if k == 0 else 1
                first, count = inside[k].start, extent(own)[k]
                first = int(along.slots[first // lanes]) * lanes + first % lanes if count else 0
                inside[k] = slice(first, first + count)
                box = (*relative(own, tuple(side)), slice(0, 4))
                parts[k, end] = Part((*extent(tuple(side)), 4), box, values[tuple(inside)])
        return parts
