"""Detection of blow-up, in runs whose stability no theorem covers."""

from __future__ import annotations

import math

from ...errors import SolveError
from ...planning.compact.step_coefficients import StepCoefficients
from .state import CompactState

_ALLOWANCE = 100.0


class GrowthWatch:
    """Stops a run whose field outgrows its data, long before it overflows.

    A stable run has ‖v‖ ≲ ‖v⁰‖ + t‖u1‖ + ∫∫‖f/ρ‖ + Σ‖g‖, up to the spread of ρ and of the cells.
    """

    def __init__(self, state: CompactState) -> None:
        self._state = state
        mesh, (least, most) = state.grid.mesh, state.plan.rho_range
        cells = math.prod(mesh.steps(k).max() / mesh.steps(k).min() for k in range(mesh.dim))
        self._allowance = _ALLOWANCE * math.sqrt(cells * most / least)
        self._bound = self._slope = 0.0
        self._seen: tuple[int, int] | None = None

    def before(self) -> None:
        """Count a state that the user has set as data too."""
        levels = self._state.levels
        if self._state.grid.on_any_rank(self._seen != levels.versions()):
            self._bound = max(self._bound, levels.field.norm())
            self._slope = max(self._slope, levels.velocity.norm())

    def after(self, step: StepCoefficients, norm: float) -> None:
        supplies = [term.supply() for term in self._state.terms]
        self._slope += step.kick * sum(s.force for s in supplies) / self._state.plan.rho_range[0]
        self._bound += step.size * self._slope + sum(s.jump for s in supplies)
        self._seen = self._state.levels.versions()
        if norm > self._allowance * self._bound + 1e-100:
            raise SolveError(
                f"{step.where}, the run blows up: the field's norm is {norm:.3g}, and its "
                f"data explain {self._bound:.3g}. The scheme is unstable here; take a smaller step "
                "or a smoother mesh, or solve more exactly."
            )
