"""Attenuation, by the relaxation mechanisms of `planning.medium.attenuation`."""

import numpy as np

from ..grid.vectors import reading
from ..planning.compact.plan import CompactPlan
from ..planning.compact.step_coefficients import StepCoefficients
from ..planning.medium.attenuation import trapezoid
from ..problem.boxes import Part
from .term import NodalTerm, Stage, Target


class Attenuation(NodalTerm):
    """A mechanism's ρa_l·y_l is its memory variable, plus a multiple of w that the system has."""

    def __init__(self, stage: Stage) -> None:
        super().__init__(stage)
        assert stage.plan.relaxation is not None
        self._frequencies = np.array(stage.plan.relaxation.frequencies)
        self._strengths = stage.medium_terms.strengths()
        self._memory = np.zeros(self._strengths.shape)

    @staticmethod
    def is_in(plan: CompactPlan) -> bool:
        return plan.relaxation is not None

    def prepare(self, step: StepCoefficients) -> None:
        self._velocity = reading(self.stage.levels.velocity).copy()

    def add(self, step: StepCoefficients, target: Target) -> None:
        self.add_nodal(-self._memory.sum(axis=0), target)

    def finish(self, step: StepCoefficients) -> None:
        """Advance the memory variables. z changes by τw, and by half of that in the first step."""
        change = (reading(self.stage.levels.velocity) - self._velocity) / step.size
        rates = trapezoid(self._frequencies, step.size)
        for memory, strength, decay, gain in zip(
            self._memory, self._strengths, *rates, strict=True
        ):
            memory *= decay
            memory += (1 + decay) * gain * strength * change

    def kept(self) -> dict[str, Part]:
        return {
            f"mechanism {number}": Part(self.grid.sizes, self.grid.box, self.grid.nodal(memory))
            for number, memory in enumerate(self._memory, 1)
        }
