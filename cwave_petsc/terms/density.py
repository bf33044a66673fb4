"""A density that varies: the term q·w of `matter`."""

from ..grid.vectors import reading
from ..planning.plan import SchemePlan
from ..planning.rule import Rule
from .term import NodalTerm, Target


class Density(NodalTerm):
    """Wherever the scheme has L, it must have L − q. The upper level's q is in the system."""

    @staticmethod
    def is_in(plan: SchemePlan) -> bool:
        return plan.problem.has_uneven_density

    def add(self, rule: Rule, target: Target) -> None:
        levels, share = self.stage.levels, rule.lag
        if rule.is_first:  # u1 has met ρ − στ²q where it should have met ρ
            is_corrected = bool(self.stage.plan.scheme.start_stiffness.any())
            share = 2 * rule.shift / rule.size + is_corrected * rule.size / 6
        values = reading(levels.field)
        values = values + share * reading(levels.velocity) if share else values
        self.add_nodal(self.stage.matter.potential * values, target)
