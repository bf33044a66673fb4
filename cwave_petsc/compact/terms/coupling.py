"""The terms of an f, a g and a ρ that are Vecs, which another solver updates between the steps.

A Vec is read at the set-up, for t = 0, and then at the start of each step, for that step's end. So
a step has the three time levels that its mean in time needs. The first has only two, and what it
misses by that is made up in the next steps, which keeps the 4th order.
"""

from __future__ import annotations

import math

import numpy as np

from ...discretization.domain import Domain
from ...discretization.time_steps import require_cfl
from ...errors import InputError, warn
from ...parallel.grid import Halo, reading, writing
from ...parallel.runtime import PETSc
from ...problem.boxes import Box, Part, extent, relative
from ...problem.fields import FIELDS
from ..plan.step_coefficients import StepCoefficients
from .boundary import BoundaryData, boundary_values
from .density_and_losses import NodalTerm
from .forcing import Forcing
from .medium import RIGID_DEPTH, correct_at_rigid_walls
from .term import InputBound, RunSetup, Target

NO_CHECKPOINT = (
    "A run with a Vec for a field has no checkpoint, since the solver that fills the Vec has a "
    "state too. Save getSolution() and getVelocity() with that state."
)


class Coupled:
    """A Vec's values at the last three time levels, the newest last. Its methods are collective."""

    def __init__(self, setup: RunSetup, name: str) -> None:
        self._setup, self._name, self._grid = setup, name, setup.system.grid
        self._vec, box = setup.plan.choices.coupled[name]
        if self._grid.on_any_rank(box != self._grid.box):
            raise InputError(
                f"The ranks share {name} otherwise than the solver's DMDA. Make it with "
                "solver.getDM().createGlobalVec()."
            )
        is_corrected = name != "g" and setup.plan.problem.rigid
        self._halo = Halo(self._grid, RIGID_DEPTH) if is_corrected else None
        self.levels = [self._read(0.0)]

    def _read(self, time: float) -> np.ndarray:
        if not self._vec:
            raise InputError(
                f"The Vec of {self._name} is destroyed. Keep it while the solver runs."
            )
        values, (least, most) = reading(self._vec).copy(), FIELDS[self._name].bounds
        if self._grid.on_any_rank(not ((values >= least) & (values <= most)).all()):
            rule = "positive and finite" if least > 0 else "finite"
            raise InputError(
                f"The Vec of {self._name} for t = {time:g} must be {rule} at every node, those of "
                "the boundary and the PML included."
            )
        values = values**-2 if self._name == "speed" else values
        if halo := self._halo:
            around = halo.around(values).reshape(extent(halo.box), order="F").copy()

            def fill(box: Box, out: np.ndarray) -> None:
                out[...] = around[relative(box, halo.box)]

            domain, own = self._setup.plan.domain, self._grid.nodal(values)
            correct_at_rigid_walls(domain, fill, self._grid.box, own, self._name != "f")
        return values

    def advance(self, step: StepCoefficients) -> None:
        """Read the values for the step's end. Before t = 0, they are those of t = 0."""
        is_early = step.number <= step.early_steps
        self.levels = [
            *self.levels[-2:],
            self.levels[-1] if is_early else self._read(step.new_time),
        ]
        if step.number - step.early_steps == 2 and self.changes(1) and not self.changes(0):
            warn(
                f"The Vec of {self._name} was the same at the set-up and in the first step, and "
                "has changed since. A step reads it for its own end, so values that are a step "
                "late make the run 1st order. Call setUp() while it has those of t = 0, and give "
                "it the next ones before each step."
            )

    def changes(self, level: int) -> bool:
        """True if the values differ between this one of the `levels` and the next."""
        return self._grid.on_any_rank(
            not np.array_equal(self.levels[level], self.levels[level + 1])
        )

    def mean(self, step: StepCoefficients) -> np.ndarray:
        """The step's mean in time, which for equal steps has the weights (1, 10, 1)/12."""
        if not self._setup.plan.scheme.corrects_in_time:
            return self.levels[-2]
        if step.is_first:
            return self.levels[0] + (self.levels[1] - self.levels[0]) / 3
        older, middle, newer = self.levels
        (_, lower), _, (_, upper) = step.samples
        if step.number == 2:  # the first step's mean was too great by τ²/12 times the curvature
            excess = step.last_size**3 / 24 / step.kick**2
            lower, upper = lower - excess / step.last_size, upper - excess / step.size
        return middle + lower * (older - middle) + upper * (newer - middle)


class CoupledForcing(Forcing):
    def __init__(self, setup: RunSetup) -> None:
        super().__init__(setup)
        self._f, self._mean, self._middle = (
            Coupled(setup, "f"),
            self.vectors.new(),
            self.vectors.new(),
        )

    def prepare(self, step: StepCoefficients) -> None:
        self._f.advance(step)
        factors = 1.0 if self.medium.unscale is None else self.medium.force_factors
        writing(self._mean)[:] = factors * self._f.mean(step)
        writing(self._middle)[:] = factors * self._f.levels[-2]
        if self._wall_check:
            self._wall_check.warn_at(self._mean, step.time)

    def _in_time(self, step: StepCoefficients) -> tuple[PETSc.Vec, PETSc.Vec]:
        return self._mean, self._middle

    def input_bound(self) -> InputBound:
        return InputBound(force=float(self._mean.norm()))

    def checkpoint_arrays(self) -> dict[str, Part]:
        raise InputError(NO_CHECKPOINT)


class CoupledBoundaryData(BoundaryData):
    def __init__(self, setup: RunSetup) -> None:
        super().__init__(setup)
        self._g, domain = Coupled(setup, "g"), setup.plan.domain
        ones = Domain(domain.problem.replace(g=1.0), domain.pml_cells)
        self._factors = boundary_values(self.grid, ones, 0.0, self.medium.scale)

    def _new_values(self, step: StepCoefficients) -> np.ndarray:
        self._g.advance(step)
        return self._factors * self._g.levels[-1][self.grid.boundary]

    def checkpoint_arrays(self) -> dict[str, Part]:
        raise InputError(NO_CHECKPOINT)


class CoupledMedium(NodalTerm):
    """A ρ that changes in time, in ρ(x, t)·u_tt.

    A step's mean of that product is the product of the means, plus ρ_t·u_ttt times the variance of
    the time under the step's weights. u_ttt is extrapolated from the last steps.
    """

    def __init__(self, setup: RunSetup) -> None:
        super().__init__(setup)
        self._rho = Coupled(setup, "rho" if "rho" in setup.plan.choices.coupled else "speed")
        self._accelerations: list[tuple[float, np.ndarray]] = []  # with their times
        self._owed = 0.0  # variance times duration, of the steps that had no u_ttt yet
        self._has_changed = False

    def prepare(self, step: StepCoefficients) -> None:
        self._rho.advance(step)
        self._velocity = reading(self.levels.velocity).copy()
        self._has_changed = self._has_changed or self._rho.changes(len(self._rho.levels) - 2)
        if not (self._has_changed or step.is_first):  # so that a factorization is kept
            return
        self.medium.set_rho(self._rho.mean(step), step.shift, step.size)
        if self.plan.choices.check_stability:
            limit = self.plan.limit * math.sqrt(self.medium.least_rho() / self.plan.least_rho)
            try:
                require_cfl(step.size, limit, self.plan.problem)
            except InputError as error:
                raise InputError(f"{step.where}, the medium has become faster. {error}") from None

    @staticmethod
    def _centre(step: StepCoefficients) -> float:
        return step.time + (step.size - step.last_size) / 3

    def add(self, step: StepCoefficients, target: Target) -> None:
        last, size = step.last_size, step.size
        self._owed += step.kick * (last * last + last * size + size * size) / 18
        if len(self._accelerations) < 2:
            return
        variance, self._owed = self._owed / step.kick, 0.0
        if self._has_changed and self.plan.scheme.corrects_in_time:
            times = np.array([time for time, _ in self._accelerations]) - self._centre(step)
            weights = np.linalg.inv(np.vander(times / size, increasing=True))[1] / size
            jerk = weights @ np.array([values for _, values in self._accelerations])
            slope = (self._rho.levels[-1] - self._rho.levels[0]) / (2 * step.kick)
            self.add_nodal(-variance * slope * jerk, target)

    def finish(self, step: StepCoefficients) -> None:
        acceleration = (reading(self.levels.velocity) - self._velocity) / step.kick
        self._accelerations = [*self._accelerations[-2:], (self._centre(step), acceleration)]

    def checkpoint_arrays(self) -> dict[str, Part]:
        raise InputError(NO_CHECKPOINT)
