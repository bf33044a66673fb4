"""Variable density: the term q·w of `medium_terms`."""

from ..grid.vectors import reading
from ..planning.compact.plan import CompactPlan
from ..planning.compact.step_coefficients import StepCoefficients
from .term import NodalTerm, Target


class Density(NodalTerm):
    """Wherever the scheme has L, it must have L − q. The upper level's q is in the system."""

    @staticmethod
    def is_in(plan: CompactPlan) -> bool:
        return plan.problem.has_uneven_density

    def add(self, step: StepCoefficients, target: Target) -> None:
        levels, share = self.stage.levels, step.lag
        if step.is_first:  # u1 has met ρ − στ²q where it should have met ρ
            is_corrected = bool(self.stage.plan.scheme.start_stiffness.any())
            share = 2 * step.shift / step.size + is_corrected * step.size / 6
        values = reading(levels.field)
        values = values + share * reading(levels.velocity) if share else values
        self.add_nodal(self.stage.medium_terms.potential * values, target)
