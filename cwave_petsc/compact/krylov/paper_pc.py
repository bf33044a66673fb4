"""The paper's preconditioner (B_h D_ρ)⁻¹, by fast Fourier transforms (FFT) or by line solves."""

from __future__ import annotations

from ...errors import InputError
from ...parallel.runtime import PETSc
from ..operators.operators import CubicSystem, System
from .context import Context, describe
from .cubic_pc import CubicPC
from .matrices import CompactMat, Shell, shell_of

# These assume a symmetric operator, and never check.
SYMMETRIC_KSP_TYPES = {
    "cg", "groppcg", "pipecg", "pipecgrr", "pipelcg", "pipeprcg", "pipecg2", "fcg", "pipefcg",
    "cr", "pipecr", "minres", "symmlq", "stcg", "nash", "gltr", "qcg",
}  # fmt: skip


def require_symmetry(method: str, shell: Shell) -> None:
    if shell.is_symmetric():
        return
    if not shell.system.grid.mesh.is_uniform:
        raise InputError(
            f"{method} needs a symmetric operator, and on a non-uniform mesh s_kN is not "
            "symmetric in any form. Use -ksp_type richardson, gmres or bcgs."
        )
    if shell.system.operators.is_stretched or len(shell.shifts) > 1:
        what = "partial fractions" if len(shell.shifts) > 1 else "absorbing sides at so long a step"
        raise InputError(
            f"{method} needs a symmetric operator, and the system is not one with {what}. Use "
            "-ksp_type gmres or bcgs, or leave the choice to us."
        )
    raise InputError(
        f"{method} needs a symmetric operator, and B_h D_ρ + στ²A_h is not one where ρ varies. "
        "Use -ksp_type gmres or bcgs, or the canonical form, which is matrix-free: "
        "create_operator(..., symmetric=True), or a solver without -wave_assemble and -pc_type."
    )


class ShellPC(Context):
    """The base of the preconditioners whose set-up takes its data from one of our Mats."""

    _shell: Shell | None = None  # None until the set-up

    def setUp(self, pc: PETSc.PC) -> None:
        raise NotImplementedError

    def _checked_shell(self, pc: PETSc.PC) -> Shell:
        if self._shell is None:  # setFromOptions made this context after the PC's set-up
            self.setUp(pc)
        assert self._shell is not None
        return self._shell

    def preSolve(self, pc: PETSc.PC, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Refuse CG and its like on an operator that is not symmetric."""
        if ksp.getType() in SYMMETRIC_KSP_TYPES:
            require_symmetry(f"-ksp_type {ksp.getType()}", self._checked_shell(pc))


class PaperPC(ShellPC):
    """(B_h D_ρ)⁻¹ on the compact form, and D_ρ⁻¹ on the canonical one, which has B_h⁻¹ inside.

    Either way the preconditioned spectrum lies in [1, 1 + στ²α_h²/min ρ].
    """

    kind: str | None = None  # how B_h⁻¹ is applied; None leaves that to the operator

    def setUp(self, pc: PETSc.PC) -> None:
        """Take ρ and B_h from the operator, and prepare B_h⁻¹."""
        self._shell = shell = shell_of(pc.getOperators()[1], self)
        shell.follow_rho()
        if isinstance(shell, CompactMat):
            shell.system.operators.inverse(self.kind)

    @staticmethod
    def spectrum(system: System) -> tuple[float, float]:
        """The bounds (λ_min, λ_max) of the preconditioned operator."""
        return system.spectrum()

    def reset(self, pc: PETSc.PC) -> None:
        self._shell = None

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """y = (B_h D_ρ)⁻¹x, or D_ρ⁻¹x on the canonical form."""
        shell = self._checked_shell(pc)
        if isinstance(shell, CompactMat):
            x.copy(y)
            shell.invert_average(y, kind=self.kind)
            x = y
        y.pointwiseMult(x, shell.system.inverse_rho)

    def applyTranspose(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """The transpose of `apply`."""
        shell = self._checked_shell(pc)
        y.pointwiseMult(x, shell.system.inverse_rho)
        if isinstance(shell, CompactMat):
            shell.invert_average(y, transposed=True, kind=self.kind)

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        """Print how B_h⁻¹ is applied, and the spectrum, for -ksp_view."""
        if self._shell is None:
            return describe(viewer, "(B_h D_rho)^-1, not yet set up")
        system, action = self._shell.system, "D_rho^-1, as the operator has B_h^-1 inside"
        if isinstance(self._shell, CompactMat):
            inverse = system.operators.inverse(self.kind)
            action = f"(B_h D_rho)^-1, with B_h^-1 by {inverse.description}"
        describe(
            viewer, action, "preconditioned spectrum in [{:g}, {:g}]".format(*system.spectrum())
        )


class FFTPC(PaperPC):
    """The preconditioner (B_h D_ρ)⁻¹, with B_h⁻¹ by sine, cosine or Fourier transforms.

    It suits every scheme but the unconditional one, on a uniform mesh, and needs a Mat from
    `create_operator`; otherwise it raises InputError. On the canonical form, which has B_h⁻¹
    inside, it applies D_ρ⁻¹. The preconditioned spectrum lies in [1, 1 + στ²α_h²/min ρ], where
    α_h² is the largest eigenvalue of B_h⁻¹A_h.

    Options:
        -pc_type python -pc_python_type cwave_petsc.FFTPC: Selects it.
    """

    kind = "fft"


class LinePC(PaperPC):
    """The preconditioner (B_h D_ρ)⁻¹, with B_h⁻¹ = Π_k s_kN⁻¹ by tridiagonal solves on each axis.

    It suits a B_h that is such a product, as the product scheme's is, on any mesh, and needs a Mat
    from `create_operator`; otherwise it raises InputError. On the canonical form, which has B_h⁻¹
    inside, it applies D_ρ⁻¹. The preconditioned spectrum is that of FFTPC, at less cost.

    Options:
        -pc_type python -pc_python_type cwave_petsc.LinePC: Selects it.
    """

    kind = "lines"


PRECONDITIONERS = (PaperPC, FFTPC, LinePC, CubicPC)


def default_pc(system: System) -> type[PaperPC | CubicPC]:
    return CubicPC if isinstance(system, CubicSystem) else PaperPC
