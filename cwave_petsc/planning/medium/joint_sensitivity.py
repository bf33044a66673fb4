"""The discrete medium as a function of the speed, the density and Q at the problem's nodes.

With the filter F, the mass m = 1/(c²·density) and s = F[ln density], it has ρ = P(F[m]·e^(s + o)),
the buoyancy e^(−(s + o′)/2), and the loss F[m·η]·e^(s + o)/ρ. The offsets o and o′ of `discrete`
depend on the depth alone, and are held as the plan's density has them.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...problem.boxes import Box, extent
from ...problem.medium import Values
from ..communicator import Communicator
from .discrete import density_margin
from .filtering import Filtering, filtered, mass_and_loss
from .sensitivity import Changes, Sensitivity, Slopes


class JointSensitivity(Sensitivity):
    """It has `rho`, the `buoyancy` with its margin and, if that varies, the `loss`."""

    def __init__(
        self,
        filtering: Filtering,
        box: Box,
        floor: float,
        comm: Communicator,
        offsets: tuple[np.ndarray, np.ndarray],
        varies_loss: bool,
    ) -> None:
        self._offsets, self._count = offsets, 2 + varies_loss
        super().__init__(filtering, box, floor, comm, lambda _: self._factor)
        around = density_margin(filtering.axes, box)[0]
        self._around = np.ix_(*(n - x.start for n, x in zip(around, self._wide, strict=True)))
        self.buoyancy = np.exp(-(self._log[self._around] + offsets[1][around[-1]]) / 2)
        self.loss = (self._lossy[0] * self._factor)[self._own] / self.rho if varies_loss else None

    def _least_box(self) -> Box:
        return density_margin(self._filtering.axes, self._box)[1]

    def _filter(self, wide: Box) -> np.ndarray:
        def quantities(values: Values) -> list[np.ndarray]:
            assert values.density is not None
            return [np.log(values.density), *mass_and_loss(values)][: self._count]

        self._wide = wide
        self._log, self._mass, *self._lossy = filtered(self._filtering, wide, quantities)
        self._factor = np.exp(self._log + self._offsets[0][wide[-1]])
        return self._mass * self._factor

    def _slopes(self, values: Values, name: str) -> Slopes:
        rho, density, loss = values
        assert density is not None
        mass = rho / density
        if name == "quality":  # η = tan(arctan(1/Q)/2)
            assert loss is not None
            return [None, None, -2 * mass * loss**2 / (1 + loss**2)]
        of_mass = -2 * mass * np.sqrt(rho) if name == "speed" else -mass / density
        of_loss = [of_mass * loss] if self._lossy else []
        return [None if name == "speed" else 1 / density, of_mass, *of_loss]

    def tangent(self, changes: Changes) -> list[np.ndarray]:
        """The changes of ρ, of ln(buoyancy), and perhaps of the loss."""
        log, mass, *lossy = self._filtered_changes(changes, self._count)
        rho = self._corrected((mass + self._mass * log) * self._factor)
        found = [rho, -log[self._around] / 2]
        if self.loss is not None:
            product = (lossy[0] + self._lossy[0] * log) * self._factor
            found.append((product[self._own] - self.loss * rho) / self.rho)
        return found

    def transposed(
        self, duals: Sequence[np.ndarray], names: Sequence[str]
    ) -> dict[str, np.ndarray]:
        of_rho, found = duals[0], np.zeros((self._count, *extent(self._wide)))
        if self.loss is not None:
            found[2][self._own] = duals[2] / self.rho
            found[2] *= self._factor
            found[0] += found[2] * self._lossy[0]
            of_rho = of_rho - duals[2] * self.loss / self.rho
        found[1] = self._uncorrected(of_rho) * self._factor
        found[0] += found[1] * self._mass
        np.add.at(found[0], self._around, -duals[1] / 2)
        return self._spread(list(found), names)
