"""`-wave_stepping leapfrog`: the scheme with σ = 0, which solves no system."""

from collections.abc import Mapping
from typing import ClassVar

from ...errors import warn
from ...parallel.log import logged
from ..kernels import updates
from ..plan.features import Feature
from ..plan.step_coefficients import StepCoefficients
from ..terms.term import Target
from .integrator import Integrator, Outcome


class Leapfrog(Integrator):
    """Explicit steps with w = ρ⁻¹r.

    They are stable while τ²α_h² < 4·min ρ, and 2nd order in time, unless `discretization.time_warp`
    removes that error. In the energy, M = D_ρ and S = L.
    """

    name = "leapfrog"
    refused: ClassVar[Mapping[Feature, str]] = {
        Feature.MAPS: "Leapfrog's levels are not the field, so they make no maps. Use "
        "-wave_stepping corrected, or -wave_accuracy alone."
    }
    ignores = (Feature.ASSEMBLED, Feature.GUESS)

    @property
    def description(self) -> str:
        return "explicit"

    def _bind(self, assembled: bool) -> None:
        self.krylov.release_operator()
        if names := self.krylov.options.needing_a_system():
            warn(f"With σ = 0 no KSP runs, so -{', -'.join(names)} has no effect. Drop it.")

    def _step(self, step: StepCoefficients) -> Outcome:
        levels, weight = self.levels, self.system.inverse_rho
        if self.tracks_energy or not self.right_side.is_sparse(step):
            with logged("WaveRHS"):
                self.right_side.assemble(step, levels.rhs)
                self._take_sigma0_guess(step, is_refined=False)
            return Outcome(self._update(step), 0)
        self.right_side.add_direct(step, Target(levels.velocity, weight, step.kick))
        squares, _ = self.system.operators.update(
            updates.LEAP, levels.field, levels.field, step.kick / step.size, step.size,
            weight=weight, other=levels.velocity,
        )  # fmt: skip
        return Outcome(squares, 0)
