"""The nonlinear terms in a step, and the watch on a front. They are not the paper's.

Both join f, and so go through B_h and the scheme's mean in time. That keeps the 4th order, and
makes each step a nonlinear system for the new level.
"""

from __future__ import annotations

import functools
import math

import numpy as np

from ...discretization.resolution import FEW_NODES_PER_WAVELENGTH
from ...errors import warn
from ...parallel.grid import reading, writing
from ..plan.step_coefficients import StepCoefficients
from .boundary import BoundaryData
from .term import InputBound, RunSetup, Target, Term

_STEEPENED = 1.5  # the growth of the field's wavenumber that is blamed on the nonlinearity


class Nonlinear(Term):
    """The terms as functions n(w) of the step's unknown w, node by node.

    Their known values on the Dirichlet sides are a part of the right-hand side.
    """

    is_averaged = True

    def __init__(self, setup: RunSetup, boundary: BoundaryData | None) -> None:
        super().__init__(setup)
        assert setup.nonlinearity is not None
        self._terms, self._react = setup.nonlinearity, setup.nonlinearity.react
        self._boundary, self._reaction = boundary, setup.plan.problem.reaction
        self._unscale = 1.0 if self.medium.unscale is None else self.medium.unscale
        self._factors = 1.0 if self.medium.unscale is None else self.medium.force_factors
        self._front, self._force = FrontWatch(setup), 0.0

    def prepare(self, step: StepCoefficients) -> None:
        """Compute all that does not depend on the new level."""
        self._step, levels = step, self.levels
        self._u = u = reading(levels.field) * self._unscale
        z = reading(levels.velocity) * self._unscale
        self._z = 0 * z if step.is_first else z
        self._upper = step.shift / (step.kick * step.size)  # the new level's weight in the mean
        self._known = np.zeros(u.size)
        if self._reaction is not None:
            self._known += self._known_reaction(step, u, z)
            self._force = math.sqrt(
                self.grid.add_up(np.square(self._factors * self._known).sum())[0]
            )
        self._gamma = self._terms.gamma()
        if self._gamma is not None:
            self._known -= self._gamma * z * (2 * u - step.last_size * z) / step.kick

    def _known_reaction(self, step: StepCoefficients, u: np.ndarray, z: np.ndarray) -> np.ndarray:
        here, time = self._react(u, step.time), step.time
        mean = (1 - self._upper) * here
        if not step.is_first and step.shift:
            last = step.last_size
            lower = (step.size * self._upper - step.lag) / last
            mean += lower * (self._react(u - last * z, time - last) - here)
        elif step.is_first and self.plan.scheme.start_stiffness.any():  # (τ/6)·dR/dt
            near, far = (self._react(u + t * z, time + t) for t in (step.size / 4, step.size / 2))
            mean += (4 * near - 3 * here - far) / 3
        return mean

    def _new_slope(self, w: np.ndarray) -> np.ndarray:
        return self._z + self._step.kick * self._unscale * w

    def _at(self, slope: np.ndarray) -> np.ndarray:
        """The terms, if u changes at this rate in the step."""
        step, values = self._step, self._known
        new = self._u + step.size * slope
        if self._reaction is not None and self._upper:
            values = values + self._upper * self._react(new, step.new_time)
        if self._gamma is not None:
            values = values + self._gamma * slope * (self._u + new) / step.kick
        return self._factors * values

    def values(self, w: np.ndarray) -> np.ndarray:
        """n(w), with zeros on the Dirichlet sides. Collective."""
        values = self._at(self._new_slope(w))
        values[self.grid.boundary] = 0.0
        return values

    def derivative(self, w: np.ndarray) -> np.ndarray:
        """dn/dw, with zeros on the Dirichlet sides. Collective."""
        step, factors = self._step, self._factors * self._unscale
        new = self._u + step.size * self._new_slope(w)
        reacting = factors * self._terms.slope(new, step.new_time)
        softening = 0.0 if self._gamma is None else 2 * factors * self._gamma * new
        self._front.check_step(step, self.medium.rho - softening, reacting)
        values = step.shift * reacting + softening
        values[self.grid.boundary] = 0.0
        return values

    def add(self, step: StepCoefficients, target: Target) -> None:
        system, boundary, slope = self.system, self.grid.boundary, np.zeros(self.grid.size)
        if self._boundary:
            slope[boundary] = self._boundary.slope
        on_boundary = self._at(slope * self._unscale)[boundary]
        system.work.zeroEntries()
        writing(system.work)[boundary] = on_boundary
        stencils = system.operators.boundary_stencils
        stencils.apply(system.scheme.average, system.work, target.vector, add=True)

    def finish(self, step: StepCoefficients) -> None:
        slope = reading(self.levels.velocity) * self._unscale
        rates = 0.0 if self._gamma is None else self._factors * self._unscale * self._gamma
        self._front.after(step, slope, (slope - self._z) / step.kick, rates / self.medium.rho)

    def input_bound(self) -> InputBound:
        return InputBound(force=self._force)


class FrontWatch:
    """Warns once if the field outgrows its mesh, and once if it outgrows its time step.

    The wavenumber is taken from the field's change in time, since in space the field is never
    smooth at a source.
    """

    def __init__(self, setup: RunSetup) -> None:
        self._setup, self._grid = setup, setup.system.grid
        cells = (np.pad(sizes, (0, 1), "edge") for sizes in setup.system.cell_sizes())
        own = [sizes[part] for sizes, part in zip(cells, self._grid.box, strict=True)]
        self._squares = functools.reduce(np.minimum.outer, own).ravel("F") ** 2
        self._squares[self._grid.boundary] = 0.0
        self._alpha = setup.plan.scheme.largest_ratio(1, 0)
        self._acceleration: np.ndarray | None = None
        self._slope = self._jerk = self._distortion = 0.0  # the greatest so far
        self._least_theta = math.inf
        self._has_warned_of_front = self._has_warned_of_step = False

    def check_step(self, step: StepCoefficients, mass: np.ndarray, reacting: np.ndarray) -> None:
        """Compare the step with the CFL limit of the equation as it is linearized now."""
        excess = max(0.25 - self._setup.plan.scheme.sigma, 0) * step.size**2
        margins = (mass - excess * (self._alpha - reacting))[self._squares > 0]
        if not self._has_warned_of_step and self._grid.on_any_rank((margins < 0).any()):
            self._has_warned_of_step = True
            warn(
                f"{step.where}, the nonlinear terms have taken the step past the CFL limit, so the "
                "shortest waves may grow. Take more steps, or use -wave_sigma 1/4."
            )

    def after(
        self, step: StepCoefficients, slope: np.ndarray, acceleration: np.ndarray,
        steepening: np.ndarray,
    ) -> None:  # fmt: skip
        """`steepening` times u_t is the reciprocal of the time in which a shock would form."""
        before, self._acceleration = self._acceleration, None if step.is_first else acceleration
        if self._has_warned_of_front or before is None:
            return
        greatest, rho = self._grid.greatest, self._setup.medium.rho
        jerks = np.abs(acceleration - before) * self._squares * rho / step.last_size
        self._jerk = max(self._jerk, greatest(jerks.max()))
        self._slope = max(self._slope, greatest(np.abs(slope).max()))
        self._distortion += step.size * greatest(np.abs(steepening * slope).max())
        if not self._slope:
            return
        theta = math.sqrt(self._jerk / self._slope)
        self._least_theta = min(self._least_theta, theta)
        has_steepened = theta > _STEEPENED * self._least_theta or self._distortion > 1
        if has_steepened and theta > 2 * math.pi / FEW_NODES_PER_WAVELENGTH:
            self._has_warned_of_front = True
            warn(
                f"{step.where}, a front has become steeper than the mesh resolves, and will ring "
                "from here on. Refine the mesh. A shock also needs losses, which give it a width."
            )
