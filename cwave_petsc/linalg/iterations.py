"""The paper's iterations as Python-type KSPs, for `-ksp_type python -ksp_python_type …`.

They work on the canonical form with the preconditioner D_ρ, and measure the norm of
y = ρ⁻¹(b − 𝒜w) against that of ρ⁻¹b, as PETSc's own methods do.
"""

from __future__ import annotations

import math

from ..errors import InputError
from ..kernels.updates import RELAX
from ..runtime import PETSc, call_petsc
from ..settings.database import Database
from .context import Context, describe
from .matrices import CanonicalMat, Shell, shell_of
from .preconditioners import PaperPC, require_symmetry
from .system import System


def verdict(ksp: PETSc.KSP, norm: float, first_norm: float, reference: float) -> int:
    """PETSc's default convergence test, for a right-hand side whose norm is known."""
    reasons = PETSc.KSP.ConvergedReason
    rtol, atol, divtol, _ = ksp.getTolerances()
    if not math.isfinite(norm + reference):
        return reasons.DIVERGED_NANORINF
    if norm <= max(rtol * (reference or first_norm), atol):
        return reasons.CONVERGED_ATOL if norm <= atol else reasons.CONVERGED_RTOL
    has_grown = norm > divtol * max(reference, first_norm)
    return reasons.DIVERGED_DTOL if has_grown else reasons.ITERATING


def has_norms(ksp: PETSc.KSP) -> bool:
    return ksp.getNormType() != PETSc.KSP.NormType.NONE


class PaperKSP(Context):
    """What the three share: the checks, the monitors and the convergence test."""

    def create(self, ksp: PETSc.KSP) -> None:
        super().create(ksp)
        # Older petsc4py lets no Python-type KSP run without norms.
        call_petsc("KSPSetSupportedNorm", ksp, PETSc.KSP.NormType.NONE, PETSc.PC.Side.LEFT, 1)

    def _shell(self, ksp: PETSc.KSP) -> Shell:
        name, pc = type(self).__name__, ksp.getPC()
        shell = shell_of(ksp.getOperators()[0], self)
        if not isinstance(shell, CanonicalMat) or shell.system.scheme.is_cubic:
            raise InputError(
                f"{name} needs the canonical form of a scheme of section 3. Use "
                "create_operator(..., symmetric=True), or a stock -ksp_type."
            )
        if pc.getType() != "python" or not isinstance(pc.getPythonContext(), PaperPC):
            raise InputError(
                f"{name} has the paper's preconditioner built in. Use cwave_petsc.LinePC or FFTPC "
                "with it, or a stock -ksp_type with another PC."
            )
        kinds = PETSc.KSP.NormType
        if ksp.getNormType() not in (kinds.NONE, kinds.PRECONDITIONED):
            raise InputError(f"{name} needs -ksp_norm_type preconditioned or none.")
        return shell

    def _judge(self, ksp: PETSc.KSP, count: int, norm: float, reference: float) -> int:
        """Report the residual after `count` updates."""
        if count == 0:
            self._first_norm, self._reference = norm, reference or norm
        ksp.setIterationNumber(count)
        ksp.setResidualNorm(norm)
        ksp.logConvergenceHistory(norm)
        ksp.monitor(count, norm)
        if ksp.getConvergenceTest():
            return ksp.callConvergenceTest(count, norm)
        return verdict(ksp, norm, self._first_norm, self._reference)

    def _relax(self, shell: Shell, b: PETSc.Vec, x: PETSc.Vec, theta: float) -> tuple[float, float]:
        """w += θy in one sweep. Returns this rank's Σy² and Σ(ρ⁻¹b)²."""
        system = shell.system
        shell.applications += 1
        return system.operators.update(
            RELAX, x, x, system.shift, theta, weight=system.inverse_rho, other=b, upper=True
        )

    def _relax_and_judge(
        self, ksp: PETSc.KSP, shell: Shell, b: PETSc.Vec, x: PETSc.Vec, count: int, theta: float
    ) -> int:
        sums = self._relax(shell, b, x, theta)
        if not has_norms(ksp):
            return 0
        return self._judge(ksp, count, *map(math.sqrt, shell.system.grid.add_up(*sums)))

    def _finish(self, ksp: PETSc.KSP, count: int, reason: int) -> None:
        reasons = PETSc.KSP.ConvergedReason
        out_of_iterations = reasons.DIVERGED_MAX_IT if has_norms(ksp) else reasons.CONVERGED_ITS
        ksp.setIterationNumber(count)
        ksp.setConvergedReason(reason or out_of_iterations)


class FusedKSP(PaperKSP):
    """[eqBAb2]: w ← w + θρ⁻¹(b − 𝒜w), in one sweep over memory for each iteration.

    θ is the optimal one unless -ksp_richardson_scale gives another. A sweep measures the residual
    that it corrects, so the result is one iteration better than the last norm shown.
    """

    theta: float | None = None

    def setFromOptions(self, ksp: PETSc.KSP) -> None:
        self.theta = Database(ksp.getOptionsPrefix()).number("ksp_richardson_scale", self.theta)

    def solve(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        shell = self._shell(ksp)
        theta = shell.system.optimal_theta() if self.theta is None else self.theta
        count = reason = 0
        while not reason and count < ksp.max_it:
            reason = self._relax_and_judge(ksp, shell, b, x, count, theta)
            count += 1
        self._finish(ksp, count, reason)

    def view(self, ksp: PETSc.KSP, viewer: PETSc.Viewer) -> None:
        theta = "optimal" if self.theta is None else f"{self.theta:g}"
        describe(viewer, f"one-step method, one sweep for each iteration, theta {theta}")


class NStepKSP(PaperKSP):
    """[eqBAb2 Cheb 1]: N steps with θ_l = θ_opt/(1 + q₀·cos(π(l + ½)/N)).

    With -ksp_norm_type none, N is -ksp_max_it. Otherwise a first step with θ_opt measures the
    residual, and N is the least for which 2q₁ᴺ/(1 + q₁²ᴺ) brings it to the tolerance.
    """

    def solve(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        shell = self._shell(ksp)
        system, count, reason = shell.system, 0, 0
        while not reason and count < ksp.max_it:
            length = ksp.max_it
            if has_norms(ksp):
                reason = self._relax_and_judge(ksp, shell, b, x, count, system.optimal_theta())
                count += 1
                length = 0 if reason else min(self._cycle_length(ksp, system), length - count)
            for theta in self.parameters(system.spectrum(), length):
                reason = self._relax_and_judge(ksp, shell, b, x, count, theta)
                count += 1
                if reason < 0:
                    break
        self._finish(ksp, count, reason)

    def _cycle_length(self, ksp: PETSc.KSP, system: System) -> int:
        low, high = system.spectrum()
        q0, q1 = (high - low) / (high + low), (high**0.5 - low**0.5) / (high**0.5 + low**0.5)
        target = max(ksp.rtol * self._reference, ksp.atol, 1e-300)
        wanted = q0 * ksp.getResidualNorm() / target
        return 0 if wanted <= 1 else math.ceil(math.acosh(wanted) / -math.log(q1))

    @staticmethod
    def parameters(spectrum: tuple[float, float], length: int) -> list[float]:
        """The θ_l in Leja's order, which keeps round-off from growing in a long cycle."""
        low, high = spectrum
        left = [math.cos(math.pi * (step + 0.5) / length) for step in range(length)]
        distances, thetas = [0.0] * length, []
        while left:
            best = distances.index(max(distances))
            root = left.pop(best)
            distances.pop(best)
            distances = [d + math.log(abs(root - r)) for d, r in zip(distances, left, strict=True)]
            thetas.append(2 / (high + low + (high - low) * root))
        return thetas

    def view(self, ksp: PETSc.KSP, viewer: PETSc.Viewer) -> None:
        describe(viewer, "N-step method with Chebyshev parameters, one sweep for each step")


class SteepestDescentKSP(PaperKSP):
    """w ← w + θ_l·y, where y = ρ⁻¹(b − 𝒜w) and θ_l = (ρy, y)/(𝒜y, y)."""

    def solve(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        shell, mat = self._shell(ksp), ksp.getOperators()[0]
        require_symmetry("Steepest descent", shell)
        self.work = self.work or tuple(b.duplicate() for _ in range(3))
        residual, y, image = self.work
        y.pointwiseMult(b, shell.system.inverse_rho)
        reference = y.norm() if has_norms(ksp) else 0.0
        mat.mult(x, residual)
        residual.aypx(-1.0, b)
        for count in range(ksp.max_it + 1):
            y.pointwiseMult(residual, shell.system.inverse_rho)
            reason = self._judge(ksp, count, y.norm(), reference) if has_norms(ksp) else 0
            if reason or count == ksp.max_it:
                break
            mat.mult(y, image)
            curvature = image.dot(y)
            theta = residual.dot(y) / curvature if curvature else 0.0
            x.axpy(theta, y)
            residual.axpy(-theta, image)
        self._finish(ksp, count, reason)

    def view(self, ksp: PETSc.KSP, viewer: PETSc.Viewer) -> None:
        describe(viewer, "steepest descent in the norm of the canonical operator")
