"""The paper's one-step method: `-ksp_python_type cwave_petsc.FusedKSP`."""

from __future__ import annotations

from ..runtime import PETSc
from ..settings.database import Database
from .context import describe
from .matrices import Shell
from .paper_ksp import PaperKSP


class FusedKSP(PaperKSP):
    """[eqBAb2]: w ← w + θρ⁻¹(b − 𝒜w), in one sweep over memory for each iteration.

    θ is the optimal one unless -ksp_richardson_scale gives another. A sweep measures the residual
    that it corrects, so the result is one iteration better than the last norm shown.
    """

    theta: float | None = None

    def setFromOptions(self, ksp: PETSc.KSP) -> None:
        super().setFromOptions(ksp)
        self.theta = Database(ksp.getOptionsPrefix()).number("ksp_richardson_scale", self.theta)

    def _iterate(self, ksp: PETSc.KSP, shell: Shell, b: PETSc.Vec, x: PETSc.Vec) -> tuple[int, int]:
        theta = shell.system.optimal_theta() if self.theta is None else self.theta
        count = reason = 0
        while not reason and count < ksp.max_it:
            reason = self._relax_and_judge(ksp, shell, b, x, count, theta)
            count += 1
        return count, reason

    def view(self, ksp: PETSc.KSP, viewer: PETSc.Viewer) -> None:
        theta = "optimal" if self.theta is None else f"{self.theta:g}"
        describe(viewer, f"one-step method, one sweep for each iteration, theta {theta}")
