"""`SteadyState`: the complex field at one frequency, and what is read off it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..errors import warn
from ..problem import checks, fields
from ..problem.boxes import whole
from ..problem.medium import Medium
from ..problem.mesh import Mesh
from ..problem.problem import Problem
from ..units import METRES, SECONDS
from .focus import Focus, aim_of, find_focus

_SLOWEST, _FASTEST_GAS, _DENSEST_GAS = 20, 1100, 20  # m/s, m/s and kg/m³


@dataclass(frozen=True, eq=False)
class SteadyState:
    """The result of `solve_steady`, whole on every rank. The field in time is Re(u·exp(iωt)).

    Attributes:
        problem: The problem, as the options have changed it.
        frequency: ω/2π, in cycles per unit of time.
        u: The complex field, of shape `mesh.shape` as [ix, iy, iz].
        at_receivers: The complex values at the receivers, of shape (receivers,).
        iterations: The count of the KSP with the prefix steady_.
        steps: The time steps of all wave solves.
        blur: The distance from a source within which the mesh smooths `u`, so that the accuracy
            does not hold. On the explicit path, `at_receivers` is right even there.
        error: The relative error that -wave_verify measured, or None.
    """

    problem: Problem
    frequency: float
    u: np.ndarray
    at_receivers: np.ndarray
    iterations: int
    steps: int
    blur: float
    error: float | None = None

    @property
    def mesh(self) -> Mesh:
        """The problem's mesh, on whose nodes `u` lies."""
        return self.problem.mesh

    @property
    def amplitude(self) -> np.ndarray:
        """|u|, the peak pressure at each node."""
        return np.abs(self.u)

    @property
    def phase(self) -> np.ndarray:
        """The angle of u in radians, from −π to π. It falls along a wave's way."""
        return np.angle(self.u)

    @property
    def intensity(self) -> np.ndarray:
        """|u|²/(2·density·speed), the mean intensity of a plane wave of that amplitude.

        It is in W/m² for u in Pa and a density in kg/m³. The problem's `units` convert the speed.
        """
        problem, (length, time) = self.problem, self.problem.units
        speed = Medium(problem).speed(self.mesh.nodes) * (METRES[length] / SECONDS[time])
        density = fields.sample(
            "density",
            problem.density if problem.has_uneven_density else problem.uniform_density,
            self.mesh,
            whole(self.mesh.shape),
        )
        if speed.max() < _SLOWEST or (speed.min() > _FASTEST_GAS and density.max() < _DENSEST_GAS):
            warn(
                f"The intensity takes the medium to have {speed.max():.4g} m/s and "
                f"{density.max():.4g} kg/m³. If that is wrong, give the density in kg/m³, and the "
                "problem its units."
            )
        return self.amplitude**2 / (2 * density * speed)

    @property
    def heat(self) -> np.ndarray:
        """2α·`intensity`, the heat that the attenuation deposits, in W/m³.

        α is the attenuation at this frequency in Np/m, all of which is taken to be absorption.
        """
        medium, nodes, omega = Medium(self.problem), self.mesh.nodes, 2 * np.pi * self.frequency
        if medium.law is None:
            return np.zeros(self.mesh.shape)
        factor = medium.law.rho_factor(np.array(omega), medium.loss(nodes))
        nepers = -np.sqrt(factor).imag * omega / medium.speed(nodes) / METRES[self.problem.units[0]]
        return 2 * nepers * self.intensity

    def focus(self, near: Sequence[float] | None = None, within: fields.Field = None) -> Focus:
        """Find the greatest peak of the amplitude that lies over a wavelength from the sources.

        Args:
            near: The point that the beam is aimed at; by default, a bowl's own focus. Peaks that
                miss it by over 0.4 of its distance from the sources are passed over. Without an
                aim, the focus is the farthest of the peaks within 5% of the greatest.
            within: A mask of where to look, such as the brain: an array like `u`, or a function.

        Returns:
            The Focus, with its `position`, `pressure` and −6 dB `size`.

        Raises:
            InputError: There is no peak in that region.
        """
        mesh, allowed = self.mesh, np.ones(1, bool)
        if within is not None:
            mask = fields.checked("mask", within, mesh, timed=False)
            allowed = fields.sample("mask", mask, mesh, whole(mesh.shape)) != 0
        own = aim_of(self.problem) if within is None else None
        aim = own if near is None else checks.point("The aim", near, mesh.dim)
        return find_focus(self.problem, self.amplitude, allowed, aim)
