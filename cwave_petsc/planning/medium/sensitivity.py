"""ρ on the whole computed mesh as a function of the speed at the problem's nodes.

It is P(m·F[1/(c²·density)]), for the anti-aliasing filter F, the positivity correction P, and a
factor m that comes from the density alone.
A change of the speed is linear between the nodes.
"""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from ...problem.boxes import whole
from ...problem.interpolation import along_axis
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
from .positivity import AIM, PositivityCorrection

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


class Sensitivity:
    """`rho`, its derivative and that one's transpose. The ranks share the work of each."""

    def __init__(
        self, filtering: Filtering, per_mass: np.ndarray | float, floor: float, comm: Communicator
    ) -> None:
        self._filtering, self.medium = filtering, filtering.medium
        self._per_mass, self._comm = per_mass, comm
        self._shape = tuple(axis.count for axis in filtering.axes)
        self.rho = comm.total(self._own_mass) * per_mass
        self._correction = (
            PositivityCorrection(self.rho, floor) if self.rho.min() < AIM * floor else None
        )

    def _own_mass(self) -> np.ndarray:
        own, mass = self._comm.share(self._shape[0]), np.zeros(self._shape)
        box = (slice(own.start, own.stop), *whole(self._shape[1:]))
        mass[box] = filtered(self._filtering, box, lambda values: mass_and_loss(values)[:1])[0]
        return mass

    @functools.cached_property
    def _filters(self) -> list[AxisFilter]:
        medium, axes, rules = self._filtering
        return [
            AxisFilter(
                axis,
                slice(0, axis.count),
                dataclasses.replace(rule, breaks=np.union1d(rule.breaks, x)),
            )
            for axis, rule, x in zip(axes, rules, medium.mesh.nodes, strict=True)
        ]

    def _slabs(self) -> Iterator[tuple[int, slice, list[csr_array], np.ndarray]]:
        """For each slab of this rank's samples: the first one's number, the nodes that they lie
        between, the matrices from those to them, and ∂(1/(c²·density))/∂c."""
        first, *others = (one.positions for one in self._filters)
        nodes, own = self.medium.mesh.nodes, self._comm.share(first.size)
        matrices = list(map(linear_interpolation, nodes[1:], others))
        thickness = max(SAMPLES_AT_ONCE // math.prod(x.size for x in others), 4)
        for start in own[::thickness]:
            x = first[start : min(start + thickness, own.stop)]
            low, high = np.searchsorted(nodes[0], x[[0, -1]])
            near = slice(max(low - 1, 0), high + 2)
            rho, density, _ = self.medium.values([x, *others])
            slope = np.sqrt(rho)
            slope *= rho
            slope *= -2 if density is None else -2 / density
            yield start, near, [linear_interpolation(nodes[0][near], x), *matrices], slope

    def tangent(self, change: np.ndarray) -> np.ndarray:
        def own_part() -> np.ndarray:
            (first, *others), out = self._filters, np.zeros(self._shape)
            for start, near, matrices, slope in self._slabs():
                samples = change[near]
                for axis, matrix in enumerate(matrices):
                    samples = along_axis(matrix, samples, axis)
                first.add(filtered_across(samples * slope, others), start, out)
            return out

        found = self._comm.total(own_part) * self._per_mass
        return self._correction.tangent(found) if self._correction else found

    def transposed(self, values: np.ndarray) -> np.ndarray:
        values = (
            self._correction.transposed(values) if self._correction else values
        ) * self._per_mass

        def own_part() -> np.ndarray:
            (first, *others), out = self._filters, np.zeros(self.medium.mesh.shape)
            for start, near, matrices, samples in self._slabs():
                samples *= spread_across(first.spread(values, start, len(samples)), others)
                for axis, matrix in enumerate(matrices):
                    samples = along_axis(matrix.T, samples, axis)
                out[near] += samples
            return out

        return self._comm.total(own_part)
