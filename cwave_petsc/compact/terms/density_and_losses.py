"""The terms of a density that varies and of attenuation, which are both local to each node."""

from __future__ import annotations

import numpy as np

from ...discretization.medium.attenuation import trapezoid
from ...parallel.grid import reading, writing
from ...problem.boxes import Part
from ..operators.operators import CubicSystem
from ..plan.step_coefficients import StepCoefficients
from .term import RunSetup, Target, Term


class NodalTerm(Term):
    """The base of the two. Their values go through B only if there are boundary data g."""

    def __init__(self, setup: RunSetup) -> None:
        super().__init__(setup)
        is_cubic = isinstance(setup.system, CubicSystem)  # whose term of g has their part in it
        self.is_averaged = setup.plan.problem.g is not None and not is_cubic

    def add_nodal(self, values: np.ndarray, target: Target) -> None:
        system = self.system
        if self.is_averaged:
            writing(system.work)[:] = values
            stencils = system.operators.boundary_stencils
            return stencils.apply(system.scheme.average, system.work, target.vector, add=True)
        values *= target.factor if target.weight is None else target.factor * reading(target.weight)
        writing(target.vector)[:] += values


class Density(NodalTerm):
    """The term q·w of `compact.terms.medium`, which turns the scheme's L into L − q.

    The part that acts on the upper level is in the system's diagonal.
    """

    def add(self, step: StepCoefficients, target: Target) -> None:
        levels, share = self.levels, step.lag
        if step.is_first:  # u1 has met ρ − στ²q where it should have met ρ
            is_corrected = bool(self.plan.scheme.start_stiffness.any())
            share = 2 * step.shift / step.size + is_corrected * step.size / 6
        values = reading(levels.field)
        values = values + share * reading(levels.velocity) if share else values
        self.add_nodal(self.medium.potential * values, target)


class Attenuation(NodalTerm):
    """The memory variables of the relaxation mechanisms of `discretization.medium.attenuation`.

    The mechanism l adds ρa_l·y_l to the equation. That is its memory variable plus a multiple of w,
    and the multiple is in the system's diagonal.
    """

    def __init__(self, setup: RunSetup) -> None:
        super().__init__(setup)
        assert setup.plan.relaxation is not None
        self._frequencies = np.array(setup.plan.relaxation.frequencies)
        self._strengths = setup.medium.strengths()
        self._memory = np.zeros(self._strengths.shape)

    def prepare(self, step: StepCoefficients) -> None:
        self._velocity = reading(self.levels.velocity).copy()

    def add(self, step: StepCoefficients, target: Target) -> None:
        self.add_nodal(-self._memory.sum(axis=0), target)

    def on_boundary(self) -> np.ndarray:
        return -self._memory[:, self.grid.boundary].sum(axis=0)

    def finish(self, step: StepCoefficients) -> None:
        """Advance the memory variables. z changes by τw, and by half of that in the first step."""
        change = (reading(self.levels.velocity) - self._velocity) / step.size
        rates = trapezoid(self._frequencies, step.size)
        for memory, strength, decay, gain in zip(
            self._memory, self._strengths, *rates, strict=True
        ):
            memory *= decay
            memory += (1 + decay) * gain * strength * change

    def checkpoint_arrays(self) -> dict[str, Part]:
        return {
            f"mechanism {number}": Part(self.grid.sizes, self.grid.box, self.grid.nodal(memory))
            for number, memory in enumerate(self._memory, 1)
        }
