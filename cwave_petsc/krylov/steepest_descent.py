"""The paper's steepest descent: `-ksp_python_type cwave_petsc.SteepestDescentKSP`."""

from __future__ import annotations

from ..runtime import PETSc
from .context import describe
from .matrices import Shell
from .paper_ksp import PaperKSP
from .preconditioners import require_symmetry


class SteepestDescentKSP(PaperKSP):
    """w ← w + θ_l·y, where y = ρ⁻¹(b − 𝒜w) and θ_l = (ρy, y)/(𝒜y, y)."""

    def _iterate(self, ksp: PETSc.KSP, shell: Shell, b: PETSc.Vec, x: PETSc.Vec) -> tuple[int, int]:
        mat, measures = ksp.getOperators()[0], self._measures(ksp)
        require_symmetry("Steepest descent", shell)
        self.work = self.work or tuple(b.duplicate() for _ in range(3))
        residual, y, image = self.work
        y.pointwiseMult(b, shell.system.inverse_rho)
        reference = y.norm() if measures else 0.0
        mat.mult(x, residual)
        residual.aypx(-1.0, b)
        for count in range(ksp.max_it + 1):
            y.pointwiseMult(residual, shell.system.inverse_rho)
            reason = self._judge(ksp, count, y.norm(), reference) if measures else 0
            if reason or count == ksp.max_it:
                break
            mat.mult(y, image)
            curvature = image.dot(y)
            theta = residual.dot(y) / curvature if curvature else 0.0
            x.axpy(theta, y)
            residual.axpy(-theta, image)
        return count, reason

    def view(self, ksp: PETSc.KSP, viewer: PETSc.Viewer) -> None:
        describe(viewer, "steepest descent in the norm of the canonical operator")
