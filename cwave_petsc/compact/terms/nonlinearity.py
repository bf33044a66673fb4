"""A reaction R(u, x, t) and the factor of Westervelt's γ·(u²)_tt, at the nodes of the mesh."""

from __future__ import annotations

import numpy as np

from ...discretization.domain import Domain
from ...errors import InputError, SolveError, warn
from ...parallel.grid import reading
from ...parallel.runtime import collective_errors
from ...problem.boxes import intersect, relative
from ...problem.fields import real_array
from ...units import METRES, SECONDS
from ..operators.operators import System
from .medium import CompactMedium

_DIFFERENCE = 1e-7  # of the field's size, for the derivative of R
_REAL_SPEED = 100.0  # m/s; a problem with a faster medium is taken to be in real units
_LEAST_SHARE = 1e-6


class Nonlinearity:
    """A problem's R and γ at this rank's nodes. All methods are collective."""

    def __init__(self, system: System, domain: Domain, medium: CompactMedium) -> None:
        self._system, self._domain, self._medium, self.grid = system, domain, medium, system.grid
        problem, box = domain.problem, system.grid.box
        self._reaction = problem.reaction
        own = zip(domain.mesh.nodes, box, problem.mesh.nodes, strict=True)
        self._places = np.ix_(*(x[part].clip(given[0], given[-1]) for x, part, given in own))
        self._in_pml = np.ones(self.grid.shape, bool, order="F")
        self._in_pml[relative(intersect(box, domain.inner), box)] = False
        self._beta = None if problem.nonlinearity is None else self._westervelt_factor()

    def _westervelt_factor(self) -> np.ndarray:
        """γ/ρ², which is β/d² if speeds are in m/s."""
        problem, work = self._domain.problem, self._system.work
        unit = METRES[problem.units[0]] / SECONDS[problem.units[1]]
        if problem.density is None and unit * self._medium.rho_range[1] ** -0.5 > _REAL_SPEED:
            warn(
                "The nonlinearity depends on the density, which is 1 kg/m³. Give density=, or "
                "-wave_density."
            )
        self._domain.sample(self.grid, "nonlinearity", work)
        return (1 + reading(work) / 2) * (self._system.buoyancy**2 / unit) ** 2

    def gamma(self) -> np.ndarray | None:
        return None if self._beta is None else self._beta * self._medium.rho**2

    def least_rho_share(self) -> float:
        """The factor on ρ that lowers the CFL limit as the terms do at the initial field."""
        work, alpha = self._system.work, self._system.scheme.largest_ratio(1, 0)
        self._domain.sample(self.grid, "u0", work)
        u, density = reading(work).copy(), self._system.buoyancy**-2
        stiffening = np.maximum(-density * self.slope(u, 0.0), 0) / alpha
        gamma, size = self.gamma(), self.grid.greatest(np.abs(u).max())
        softening = 0 if gamma is None else 2 * density * gamma * size / self._medium.rho
        return max(-self.grid.greatest(np.max((softening - 1) / (1 + stiffening))), _LEAST_SHARE)

    def slope(self, u: np.ndarray, time: float) -> np.ndarray:
        """∂R/∂u, by a difference."""
        if self._reaction is None:
            return np.zeros(u.size)
        change = _DIFFERENCE * (self.grid.greatest(np.abs(u).max()) or 1.0)
        return (self.react(u + change, time) - self.react(u, time)) / change

    def react(self, u: np.ndarray, time: float) -> np.ndarray:
        """R. A PML has only its part that depends on u, as it has no f."""
        with collective_errors(self.grid.comm):
            values = self._evaluate(u, time)
            if self._domain.problem.absorb:
                values = values - self._in_pml.ravel("F") * self._evaluate(np.zeros(u.size), time)
        return values

    def _evaluate(self, u: np.ndarray, time: float) -> np.ndarray:
        assert self._reaction is not None
        values = real_array(
            "reaction", self._reaction(self.grid.nodal(u.copy()), *self._places, time)
        )
        try:
            values = np.broadcast_to(values, self.grid.shape).ravel("F")
        except ValueError:
            raise InputError(
                f"reaction returned the shape {values.shape} for a u of the shape "
                f"{self.grid.shape}. Write it with NumPy operations that act node by node."
            ) from None
        if not np.isfinite(values).all():
            raise SolveError(
                f"The reaction is not finite for u = {u[np.isfinite(values).argmin()]:.3g} at "
                f"t = {time:g}. Define it there, or take more steps if the solution is not so."
            )
        return values
