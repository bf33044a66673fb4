"""ρ on a box of the computed mesh as a function of the speed at the problem's nodes.

It is P(m·F[1/(c²·density)]), for the anti-aliasing filter F, the positivity correction P, and a
factor m that comes from the density alone. A change of the speed is linear between the nodes.
"""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from ...problem.boxes import Box, extent, hull, relative, widened
from ...problem.interpolation import along_axis
from ...problem.medium import Values
from ..communicator import Communicator
from .filtering import (
    SAMPLES_AT_ONCE,
    AxisFilter,
    Filtering,
    filtered,
    filtered_across,
    mass_and_loss,
    spread_across,
)
from .positivity import AIM, REACH, PositivityCorrection

if TYPE_CHECKING:
    from scipy.sparse import csr_array


def linear_interpolation(nodes: np.ndarray, x: np.ndarray) -> csr_array:
    """Linear interpolation from the nodes to x, as a sparse matrix."""
    from scipy.sparse import csr_array

    places = np.interp(x, nodes, np.arange(nodes.size))
    below = np.minimum(places.astype(int), nodes.size - 2)
    weights = np.column_stack([below + 1 - places, places - below]).ravel()
    columns = np.column_stack([below, below + 1]).ravel()
    return csr_array((weights, columns, 2 * np.arange(x.size + 1)), (x.size, nodes.size))


Changes = Mapping[str, np.ndarray]  # of some fields, at the nodes of the medium's mesh
Slopes = list[np.ndarray | None]  # of each quantity that is filtered, by one field


class Sensitivity:
    """`rho`, its derivative and that one's transpose. Making one is collective.

    The medium need only cover what the box reads, so no rank holds more than its part.
    """

    def __init__(
        self,
        filtering: Filtering,
        box: Box,
        floor: float,
        comm: Communicator,
        per_mass: Callable[[Box], np.ndarray | float],
    ) -> None:
        self._filtering, self.medium, self._per_mass = filtering, filtering.medium, per_mass
        self._box, self._correction = box, None
        rho = comm.each(lambda: self._filter(self._least_box()))
        if comm.greatest(lambda: np.array([-rho.min(initial=np.inf)]))[0] > -AIM * floor:
            wide = widened(box, REACH * (rho.size > 0), [x.count for x in filtering.axes])
            wide = hull([wide, self._wide])
            rho = comm.each(lambda: rho if wide == self._wide else self._filter(wide))
            self._correction = PositivityCorrection(rho, floor) if rho.size else None
        self._own = relative(box, self._wide)
        self.rho = rho[self._own]

    def _least_box(self) -> Box:
        return self._box

    def _filter(self, wide: Box) -> np.ndarray:
        """Take this box for the one that is filtered, and return its ρ before the correction."""
        self._wide = wide
        mass = filtered(self._filtering, wide, lambda values: mass_and_loss(values)[:1])[0]
        return mass * self._per_mass(wide)

    def _slopes(self, values: Values, name: str) -> Slopes:
        slope = np.sqrt(values.rho)
        slope *= values.rho
        slope *= -2 if values.density is None else -2 / values.density
        return [slope]

    @functools.cached_property
    def _filters(self) -> list[AxisFilter]:
        medium, axes, rules = self._filtering
        return [
            AxisFilter(axis, part, dataclasses.replace(rule, breaks=np.union1d(rule.breaks, x)))
            for axis, part, rule, x in zip(axes, self._wide, rules, medium.mesh.nodes, strict=True)
        ]

    def _slabs(self) -> Iterator[tuple[int, slice, list[csr_array], Values]]:
        """For each slab of samples: the first one's number, the nodes that they lie between, the
        matrices from those to them, and the medium there."""
        if not self.rho.size:
            return
        first, *others = (one.positions for one in self._filters)
        nodes = self.medium.mesh.nodes
        matrices = list(map(linear_interpolation, nodes[1:], others))
        thickness = max(SAMPLES_AT_ONCE // math.prod(x.size for x in others), 4)
        for start in range(0, first.size, thickness):
            x = first[start : start + thickness]
            low, high = np.searchsorted(nodes[0], x[[0, -1]])
            near = slice(min(max(low - 1, 0), nodes[0].size - 2), high + 2)
            along_first = linear_interpolation(nodes[0][near], x)
            yield start, near, [along_first, *matrices], self.medium.values([x, *others])

    def _filtered_changes(self, changes: Changes, count: int) -> np.ndarray:
        """Of each of the `count` quantities that are filtered."""
        found = np.zeros((count, *extent(self._wide)))
        for start, near, matrices, values in self._slabs():
            first, *others = self._filters
            for name, change in changes.items():
                samples = change[near]
                for axis, matrix in enumerate(matrices):
                    samples = along_axis(matrix, samples, axis)
                for out, slope in zip(found, self._slopes(values, name), strict=True):
                    if slope is not None:
                        first.add(filtered_across(samples * slope, others), start, out)
        return found

    def _spread(self, duals: Sequence[np.ndarray], names: Sequence[str]) -> dict[str, np.ndarray]:
        """The transpose of `_filtered_changes`."""
        found = {name: np.zeros(self.medium.mesh.shape) for name in names}
        for start, near, matrices, values in self._slabs():
            first, *others = self._filters
            spread = [spread_across(first.spread(x, start, len(values.rho)), others) for x in duals]
            for name, out in found.items():
                pairs = zip(spread, self._slopes(values, name), strict=True)
                terms = (dual * slope for dual, slope in pairs if slope is not None)
                samples = functools.reduce(np.add, terms)
                for axis, matrix in enumerate(matrices):
                    samples = along_axis(matrix.T, samples, axis)
                out[near] += samples
        return found

    def _corrected(self, change: np.ndarray) -> np.ndarray:
        return (self._correction.tangent(change) if self._correction else change)[self._own]

    def _uncorrected(self, values: np.ndarray) -> np.ndarray:
        """The transpose of `_corrected`."""
        wide = np.zeros(extent(self._wide))
        wide[self._own] = values
        return self._correction.transposed(wide) if self._correction else wide

    def tangent(self, changes: Changes) -> list[np.ndarray]:
        """The change of ρ."""
        return [self._corrected(self._filtered_changes(changes, 1)[0] * self._per_mass(self._wide))]

    def transposed(
        self, duals: Sequence[np.ndarray], names: Sequence[str]
    ) -> dict[str, np.ndarray]:
        return self._spread([self._uncorrected(duals[0]) * self._per_mass(self._wide)], names)
