"""The filtered medium on a box of the computed mesh, and its derivative by the model's fields.

With the anti-aliasing filter F, the positivity correction P, the mass m = 1/(c²·density) and
s = F[ln density], the medium has ρ = P(F[m]·e^s), the buoyancy e^(−s/2), and the loss F[m·η]·e^s/ρ.
P acts on ρ over the planned density, so as to keep the mass. A change of a field is linear between
the problem's nodes.
"""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from ..discretization.medium.discrete import AIM, REACH, PositivityCorrection, density_margin
from ..discretization.medium.filtering import (
    SAMPLES_AT_ONCE,
    AxisFilter,
    Filtering,
    filtered,
    filtered_across,
    mass_and_loss,
    spread_across,
)
from ..parallel.communicator import Communicator
from ..problem.boxes import Box, extent, hull, relative, widened
from ..problem.interpolation import along_axis
from ..problem.medium import Values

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


class PlannedDensity:
    """The density that a window was planned with. Its `filtering` is None if it is even."""

    def __init__(self, filtering: Filtering | None) -> None:
        self._filtering, self._factors = filtering, dict[str, np.ndarray]()

    def factor(self, box: Box) -> np.ndarray | float:
        """e^s on a box. It is filtered once, as it serves every speed."""
        if self._filtering is None:
            return 1.0
        if repr(box) not in self._factors:
            (log,) = filtered(self._filtering, box, lambda values: [np.log(values.density)])  # type: ignore[arg-type]
            self._factors[repr(box)] = np.exp(log)
        return self._factors[repr(box)]


class Sensitivity:
    """The filtered medium, its derivative and that one's transpose. Making one is collective.

    One quantity is filtered for each of the `fields` that may vary: m for the speed, ln(density)
    for the density, and m·η for Q. The medium need only cover what the box reads, so no rank holds
    more than its part.

    Attributes:
        rho: ρ on the box.
        buoyancy: On the box and its margin; only if the density varies.
        loss: On the box; only if Q varies.
    """

    def __init__(
        self,
        filtering: Filtering,
        box: Box,
        floor: float,
        comm: Communicator,
        fields: Sequence[str],
        planned: PlannedDensity,
    ) -> None:
        self._filtering, self.medium, self._planned = filtering, filtering.medium, planned
        self._fields, self._correction = fields, None
        around, least = density_margin(filtering.axes, box) if "density" in fields else ([], box)
        rho = comm.each(lambda: self._filter(least))
        if comm.greatest(lambda: np.array([-rho.min(initial=np.inf)]))[0] > -AIM * floor:
            wide = widened(box, REACH * (rho.size > 0), [x.count for x in filtering.axes])
            wide = hull([wide, self._wide])
            rho = comm.each(lambda: rho if wide == self._wide else self._filter(wide))
            self._weights = comm.each(lambda: planned.factor(wide))
            rho /= self._weights
            self._correction = (
                PositivityCorrection(rho, floor / self._weights) if rho.size else None
            )
            rho *= self._weights
        self._own = relative(box, self._wide)
        self.rho = rho[self._own]
        if "density" in fields:
            self._around = np.ix_(*(n - x.start for n, x in zip(around, self._wide, strict=True)))
            self.buoyancy = np.exp(-self._log[self._around] / 2)
        if "quality" in fields:
            self.loss = (self._lossy[0] * self._factor)[self._own] / self.rho

    def _quantities(self, values: Values) -> list[np.ndarray]:
        mass, *lossy = mass_and_loss(values)
        if "density" not in self._fields:
            return [mass]
        assert values.density is not None
        return [mass, np.log(values.density), *lossy][: len(self._fields)]

    def _filter(self, wide: Box) -> np.ndarray:
        """Filter the medium on this box, and return its ρ before the positivity correction."""
        self._wide = wide
        mass, *others = filtered(self._filtering, wide, self._quantities)
        if "density" in self._fields:
            self._mass, (self._log, *self._lossy) = mass, others
            self._factor = np.exp(self._log)
        else:
            self._factor = self._planned.factor(wide)
        return mass * self._factor

    def _slopes(self, values: Values, name: str) -> list[np.ndarray | None]:
        """The derivative of each of the `_quantities` by one field. None stands for 0."""
        rho, density, loss = values
        if name == "speed":
            of_mass, of_log = np.sqrt(rho), None
            of_mass *= rho
            of_mass *= -2 if density is None else -2 / density
        elif name == "density":
            assert density is not None
            of_mass, of_log = -rho / density / density, 1 / density
        else:  # η = tan(arctan(1/Q)/2)
            assert density is not None and loss is not None
            return [None, None, -2 * rho / density * loss**2 / (1 + loss**2)]
        of_loss = of_mass * loss if "quality" in self._fields else None
        return [of_mass, of_log, of_loss][: len(self._fields)]

    @functools.cached_property
    def _filters(self) -> list[AxisFilter]:
        medium, axes, rules, _ = self._filtering
        return [
            AxisFilter(axis, part, dataclasses.replace(rule, breaks=np.union1d(rule.breaks, x)))
            for axis, part, rule, x in zip(axes, self._wide, rules, medium.mesh.nodes, strict=True)
        ]

    def _slabs(self) -> Iterator[tuple[int, slice, list[csr_array], Values]]:
        """The quadrature's samples, in slabs along the first axis. Each comes with the index of its
        first sample, the model's nodes around it, the interpolation from those, and its medium."""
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

    def _filtered_changes(self, changes: Changes) -> np.ndarray:
        """The change of each of the filtered quantities, for these changes of the fields."""
        found = np.zeros((len(self._fields), *extent(self._wide)))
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

    def tangent(self, changes: Changes) -> list[np.ndarray]:
        """The change of ρ and, if they vary, those of ln(buoyancy) and of the loss."""
        mass, *others = self._filtered_changes(changes)
        if "density" in self._fields:
            mass += self._mass * others[0]
        mass *= self._factor
        if self._correction:
            mass = self._correction.tangent(mass / self._weights) * self._weights
        rho = mass[self._own]
        found = [rho]
        if "density" in self._fields:
            found.append(-others[0][self._around] / 2)
        if "quality" in self._fields:
            product = (others[1] + self._lossy[0] * others[0]) * self._factor
            found.append((product[self._own] - self.loss * rho) / self.rho)
        return found

    def transposed(
        self, duals: Sequence[np.ndarray], names: Sequence[str]
    ) -> dict[str, np.ndarray]:
        """The transpose of `tangent`, for the fields with these names."""
        mass, *others = (np.zeros(extent(self._wide)) for _ in self._fields)
        mass[self._own] = duals[0]
        if "quality" in self._fields:
            others[1][self._own] = duals[2] / self.rho
            others[1] *= self._factor
            others[0] += others[1] * self._lossy[0]
            mass[self._own] -= duals[2] * self.loss / self.rho
        if self._correction:
            mass = self._correction.transposed(mass * self._weights) / self._weights
        mass *= self._factor
        if "density" in self._fields:
            others[0] += mass * self._mass
            np.add.at(others[0], self._around, -duals[1] / 2)
        return self._spread([mass, *others], names)
