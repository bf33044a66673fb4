"""The fast path's second differences with their layers, as the kernel's tables."""

import math
from collections.abc import Sequence

import numpy as np

from ..grid.patch import Patch, kernel_order
from ..grid.vectors import aligned_zeros
from ..kernels.loop import Direction
from ..planning.design import Design
from ..planning.nodal import MARGIN, lines_along
from ..problem.boxes import Part, extent, intersect, relative, whole
from ..problem.sides import fold, mirrored
from ..schemes.explicit import rounded_stencil, symbol_bound
from ..schemes.matched_layer import recurrences, static_share


def _missing(dtype: np.dtype) -> Direction:
    one, none = np.zeros(1, dtype), np.full(1, -1)
    return Direction((), one, one, none, 0, np.zeros((5, 1), dtype), one)


class WideLaplacian:
    """Σ_k a_k²∂_k² on a patch, in units of `unit` = a_x²/h_x². It owns the layers' memory."""

    def __init__(
        self, patch: Patch, design: Design, a: Sequence[float], softness: np.ndarray | None
    ) -> None:
        """The last axis's term is divided by the `softness` of `planning.nodal`."""
        self._patch, self._design, self._softness = patch, design, softness
        rates = [(a_k / axis.spacing) ** 2 for a_k, axis in zip(a, design.axes, strict=True)]
        self.unit = rates[0]
        self._scales = [rate / self.unit for rate in rates]
        self.plain = [self._plain(k) for k in range(len(a))]
        self.absorbing = list(self.plain)

    def _plain(self, k: int) -> Direction:
        patch, axis = self._patch, self._design.axes[k]
        xi = axis.xi(slice(patch.box[k].start, patch.box[k].stop + 1))
        centre, *weights = rounded_stencil(np.array(self._design.weights[k]), patch.dtype.type)
        scales = self._scales[k] / axis.size(xi) ** 2
        if self._softness is not None and k == len(patch.box) - 1:
            scales[:-1] /= self._softness[patch.box[k]]
        return _missing(patch.dtype)._replace(
            weights=tuple(weights),
            centres=(centre + axis.half_schwarzian(xi)).astype(patch.dtype),
            scales=scales.astype(patch.dtype),
            slots=np.full(patch.vectors if k == 0 else xi.size, -1),
        )

    def potential(self, buoyancy: np.ndarray) -> np.ndarray:
        """What must be added to the diagonal for a constant u to stay at rest: q of `terms.matter`.

        A layer shrinks its axis's term at low frequencies, so that axis's share shrinks with it.
        """
        total = np.zeros(extent(self._patch.box))
        for k, (axis, along) in enumerate(zip(self._design.axes, self.plain, strict=True)):
            part, count = self._patch.box[k], total.shape[k]
            numbers = np.arange(part.start - MARGIN, part.stop + MARGIN)
            numbers = fold(numbers, axis.cells + sum(axis.layers), mirrored(axis.ends))[0]
            lines = lines_along(buoyancy, k) / np.sqrt(axis.size(numbers - float(axis.layers[0])))
            sums = np.zeros(lines[..., :count].shape)
            for j, weight in enumerate(along.weights, 1):
                for start in (MARGIN + j, MARGIN - j):
                    sums += float(weight) * lines[..., start : start + count]
            xi, shares = axis.xi(part), along.scales[:count].astype(float)
            for depth, cells in axis.depths(xi):
                shares *= static_share(depth, cells) if cells else 1.0
            sums /= lines[..., MARGIN:-MARGIN]
            np.moveaxis(total, k, -1)[...] -= shares * (sums + along.centres[:count])
        return total

    def diagonals(self) -> list[np.ndarray]:
        return [(along.scales * along.centres)[:-1] for along in self.plain]

    def row_sums(self) -> list[np.ndarray]:
        """Along each axis, bounds of the sum of the sizes in each node's row."""
        sums = []
        for along, weights in zip(self.plain, map(np.array, self._design.weights), strict=True):
            potential = np.abs(along.centres + 2 * weights.sum())
            sums.append((along.scales * (symbol_bound(weights) + potential))[:-1])
        return sums

    def add_layers(self, step: float) -> None:
        patch = self._patch
        for k, (axis, plain) in enumerate(zip(self._design.axes, self.plain, strict=True)):
            xi, lanes = axis.xi(patch.box[k]), patch.width if k == 0 else 1
            table = np.zeros((5, -(-xi.size // lanes) * lanes), patch.dtype)
            for (depth, cells), total in zip(axis.depths(xi), self._design.damping[k], strict=True):
                if cells:
                    table[:, : xi.size] += recurrences(depth, cells, total * step)
            is_layer = table[1].reshape(-1, lanes).any(axis=1)
            count = int(is_layer.sum())
            self.absorbing[k] = plain._replace(
                slots=np.where(is_layer, is_layer.cumsum() - 1, -1),
                slot_count=count,
                table=table,
                memory=aligned_zeros(math.prod(self._memory_shape(k, count)), patch.dtype),
            )

    def _memory_shape(self, k: int, slots: int) -> list[int]:
        """As [iz, iy, which of the four, ix], with slots in place of the nodes along axis k."""
        counts = [self._patch.vectors, *extent(self._patch.box)[1:]]
        counts[k] = slots
        return [*counts[:0:-1], 4, counts[0] * self._patch.width]

    def directions(self, with_layers: bool) -> tuple[Direction, Direction, Direction]:
        return kernel_order(
            self.absorbing if with_layers else self.plain, _missing(self._patch.dtype)
        )

    def memory(self) -> dict[tuple[int, int], Part]:
        """Views of each side's, as [ix, iy, iz, which of the four]."""
        patch, parts = self._patch, {}
        for k, (axis, along) in enumerate(zip(self._design.axes, self.absorbing, strict=True)):
            values = along.memory.reshape(self._memory_shape(k, along.slot_count))
            values = np.moveaxis(values, -2, 0).T
            for end, cells in enumerate(axis.layers):
                if not cells:
                    continue
                layer = list(whole(self._design.shape))
                layer[k] = slice(axis.count - cells, axis.count) if end else slice(0, cells)
                own = intersect(tuple(layer), patch.box)
                inside, lanes = list(relative(own, patch.box)), patch.width if k == 0 else 1
                first, count = inside[k].start, extent(own)[k]
                first = along.slots[first // lanes] * lanes + first % lanes if count else 0
                inside[k] = slice(first, first + count)
                box = (*relative(own, tuple(layer)), slice(0, 4))
                parts[k, end] = Part((*extent(tuple(layer)), 4), box, values[tuple(inside)])
        return parts
