"""The KSP of the upper level: our defaults, the form that suits it, and its exact parameters."""

from __future__ import annotations

import functools

from ..errors import InputError, SolveError
from ..runtime import MPI, PETSc, call_petsc, petsc_errors_as
from ..settings.database import Database
from .assembly import assemble, create_assembled
from .context import note_alive, note_gone
from .cubic_pc import CubicPC
from .iterations import FusedKSP, PaperKSP, SteepestDescentKSP, has_norms, verdict
from .matrices import CanonicalMat, CompactMat, Shell
from .preconditioners import SYMMETRIC_KSP_TYPES, PaperPC, require_symmetry
from .system import System

_MATRIX_FREE_PCS = ("python", "shell", "none", "jacobi", "ksp")
_TESTS = {"converged_use", "convergence_test"}  # -ksp_ options that only PETSc's test knows
_DIRECT_PCS = ("lu", "cholesky", "redundant", "svd", "qr")
# Past this condition number, the one-step method needs over 30 iterations, and CG is faster.
_WIDE_SPECTRUM = 3.0


def _context(solver: PETSc.KSP | PETSc.PC) -> object:
    return solver.getPythonContext() if solver.getType() == "python" else None


class Krylov:
    """Solves 𝒜w = r, whichever form of it the KSP is given."""

    def __init__(self, comm: MPI.Comm) -> None:
        self.ksp = PETSc.KSP().create(comm)
        self.ksp.setTolerances(rtol=1e-10, atol=1e-100, max_it=1000)
        self.ksp.setInitialGuessNonzero(True)
        self._default: object = FusedKSP()
        self.ksp.setType("python")
        self.ksp.setPythonContext(self._default)
        self._pc = self.ksp.getPC()
        self._pc.setType("python")
        note_alive(self._pc)  # it has no context until it is bound
        self._database: Database | None = None
        self._chosen: set[str] = set()  # what the user has set, and we must leave
        self._scale: float | None = None
        self._mat: PETSc.Mat | None = None
        self._own_test = False
        self.shell: Shell | None = None

    def set_from_options(self) -> None:
        self._database = database = Database(self.ksp.getOptionsPrefix())
        self._chosen = {
            start
            for start in ("type", "python_type", "chebyshev_e", *_TESTS)
            if database.names(f"ksp_{start}")
        }
        self._scale = database.number("ksp_richardson_scale", self._scale)
        self._read_options()

    def _read_options(self) -> None:
        if self._database is None:
            return
        try:
            with petsc_errors_as(InputError, "Cannot use the -ksp_ and -pc_ options"):
                self.ksp.setFromOptions()
                self.ksp.getNormType()  # fails if the method does not have the norm
        except (ImportError, AttributeError) as error:
            raise InputError(
                f"Cannot load a -ksp_python_type or -pc_python_type: {error}. Ours are "
                "cwave_petsc.FusedKSP, NStepKSP, SteepestDescentKSP, FFTPC and LinePC."
            ) from None

    def configuration(self) -> tuple:
        """What `bind` and the stability limit depend on, which the user may change at any time."""
        ksp = self.ksp
        return ksp.getType(), self._pc.getType(), _context(ksp), ksp.max_it, has_norms(ksp)

    def wanted_inverse(self) -> str | None:
        return getattr(_context(self._pc), "kind", None)

    def has_own_pc(self) -> bool:
        context = _context(self._pc)
        return self._pc.getType() == "python" and isinstance(context, PaperPC | CubicPC | None)

    def is_assembled(self) -> bool:
        return self._mat is not None and self._mat.getType() != "python"

    def wants_entries(self) -> bool:
        return self._pc.getType() not in _MATRIX_FREE_PCS

    def is_exact(self) -> bool:
        """Whether a solve is direct, or ends by a tolerance."""
        if self.ksp.getType() == "preonly":
            return self._pc.getType() in _DIRECT_PCS
        skips = self._database is not None and self._database.text("ksp_convergence_test") == "skip"
        return has_norms(self.ksp) and not skips

    def fixed_iteration(self) -> tuple[int, float | None] | None:
        """The count and θ (None if optimal), if a solve is a fixed count of one-step updates."""
        if self.is_exact() or not self.has_own_pc():
            return None
        if self.ksp.getType() == "preonly":
            return 0, 1.0
        context = _context(self.ksp)
        if isinstance(context, FusedKSP):
            return self.ksp.max_it, context.theta
        return (self.ksp.max_it, self._scale) if self.ksp.getType() == "richardson" else None

    def is_fused(self) -> bool:
        return isinstance(_context(self.ksp), FusedKSP)

    def method(self) -> str:
        names = [
            type(_context(s)).__name__ if _context(s) else s.getType() for s in (self.ksp, self._pc)
        ]
        return "{} with {}".format(*names)

    def bind(self, system: System, assembled: bool) -> None:
        """Give the KSP its operator, keeping the one that it has if that still suits."""
        assembled = assembled or self.wants_entries()
        self._replace_default(system, assembled)
        ksp, pc_context = self.ksp, _context(self._pc)
        default_pc = CubicPC if system.scheme.is_cubic else PaperPC
        is_default = pc_context is None or type(pc_context) in (CubicPC, PaperPC)
        if self._pc.getType() == "python" and is_default and type(pc_context) is not default_pc:
            self._pc.setPythonContext(pc_context := default_pc())
        if system.scheme.is_cubic and isinstance(pc_context, PaperPC):
            raise InputError(
                "The unconditional scheme has its own preconditioner. Drop -pc_python_type, and "
                "choose the FFT or line solves with -wave_inverse."
            )

        needs_symmetry = ksp.getType() in SYMMETRIC_KSP_TYPES
        prefers_canonical = type(pc_context) is PaperPC and system.operators.inverse_kind == "lines"
        canonical = not assembled and (
            needs_symmetry or prefers_canonical or system.scheme.is_cubic
            or isinstance(_context(ksp), PaperKSP)
        )  # fmt: skip
        self._set_operator((CanonicalMat if canonical else CompactMat)(system), assembled)
        assert self.shell is not None
        if needs_symmetry or isinstance(_context(ksp), SteepestDescentKSP):
            require_symmetry(f"The method {self.method()}", self.shell)
        if self._pc.getType() in ("cholesky", "icc"):
            require_symmetry(f"-pc_type {self._pc.getType()}", self.shell)

        if ksp.getType() == "preonly":
            ksp.setInitialGuessNonzero(False)
        self._set_parameters()
        with petsc_errors_as(InputError, f"Cannot set up {self.method()}"):
            ksp.setUp()
        self._choose_test()

    def _replace_default(self, system: System, assembled: bool) -> None:
        """Where the fused iteration does not suit, and the user has named no other."""
        if _context(self.ksp) is not self._default or self._chosen & {"type", "python_type"}:
            return
        low, high = system.spectrum()
        is_uniform = system.grid.mesh.is_uniform
        is_real = is_uniform or all(axis.imaginary == 0 for axis in system.scheme.axis_spectra)
        if assembled or not (self.has_own_pc() and is_real):
            kind = "gmres"
        elif system.scheme.is_cubic or (high > _WIDE_SPECTRUM * low and self.is_exact()):
            kind = "cg" if is_uniform else "gmres"
        elif self._chosen & _TESTS or self.ksp.getNormType() > PETSc.KSP.NormType.PRECONDITIONED:
            kind = "richardson"
        else:
            return
        self.ksp.setType(kind)
        self._read_options()

    def _set_operator(self, shell: Shell, assembled: bool) -> None:
        old = self.shell
        is_alike = old and (type(old), old.system) == (type(shell), shell.system)
        if is_alike and assembled == self.is_assembled():
            return self.refresh()
        self.release_operator()
        self.shell, self._mat_data = shell, (shell.system.shift, shell.system.rho_version)
        self._mat = create_assembled(shell) if assembled else shell.create_mat()
        self.ksp.setOperators(self._mat)

    def release_operator(self) -> None:
        if self._mat:
            self.ksp.reset()
            self._mat.destroy()
        self.shell = self._mat = None
        self.__dict__.pop("_compact_rhs", None)

    def refresh(self) -> None:
        """Follow a change of the system's shift or of its ρ."""
        if not (self.shell and self._mat):
            return
        system = self.shell.system
        if self._mat_data != (system.shift, system.rho_version):
            self._mat_data = (system.shift, system.rho_version)
            if self.is_assembled():
                assemble(self._mat, system)
            else:
                self._mat.assemble()
            self._set_parameters()

    def spectrum(self) -> tuple[float, float]:
        assert self.shell is not None
        system = self.shell.system
        return CubicPC.spectrum() if system.scheme.is_cubic else system.spectrum()

    def _set_parameters(self) -> None:
        """Set through C, as the options database is global and petsc4py has no setters."""
        if not self.has_own_pc():
            return
        low, high = self.spectrum()
        if self.ksp.getType() == "richardson" and self._scale is None:
            call_petsc("KSPRichardsonSetScale", self.ksp, 2 / (low + high))
        if self.ksp.getType() == "chebyshev" and "chebyshev_e" not in self._chosen:
            call_petsc("KSPChebyshevSetEigenvalues", self.ksp, max(high, low * (1 + 1e-8)), low)

    def _choose_test(self) -> None:
        """PETSc's own test would allocate a vector and apply the PC once more in every solve."""
        ksp = self.ksp
        suits = (
            isinstance(_context(self._pc), PaperPC)
            and ksp.getType() in ("richardson", "chebyshev", "cg")
            and ksp.getNormType() == PETSc.KSP.NormType.PRECONDITIONED
            and not self._chosen & _TESTS
        )
        installed = ksp.getConvergenceTest()
        if suits and not installed:
            ksp.setConvergenceTest(self._test)
        elif not suits and installed and installed[0] == self._test:
            ksp.setConvergenceTest(None)
        self._own_test = suits

    def _test(self, ksp: PETSc.KSP, count: int, norm: float) -> int:
        if count == 0:
            self._first_norm = norm
        return verdict(ksp, norm, self._first_norm, self._reference)

    @functools.cached_property
    def _compact_rhs(self) -> PETSc.Vec:
        assert self.shell is not None
        return self.shell.system.grid.vector()

    def solve(self, rhs: PETSc.Vec, w: PETSc.Vec, where: str) -> int:
        """From the guess in `w`. Returns the iterations. A failure's message begins `where`."""
        assert self.shell is not None
        system, ksp = self.shell.system, self.ksp
        if self._own_test:
            system.work.pointwiseMult(rhs, system.inverse_rho)
            self._reference = system.work.norm()
        if isinstance(self.shell, CompactMat):
            self.shell.apply_average(rhs, self._compact_rhs)
            rhs = self._compact_rhs
        with petsc_errors_as(SolveError, f"{where}, the solve failed"):
            ksp.solve(rhs, w)
        reason = ksp.getConvergedReason()
        is_count = reason == PETSc.KSP.ConvergedReason.DIVERGED_MAX_IT and not has_norms(ksp)
        if reason < 0 and not is_count:  # CG calls the end of a fixed count a failure
            raise SolveError(f"{where}, {self._failure()}")
        return int(ksp.getIterationNumber())

    def _failure(self) -> str:
        reasons, ksp = PETSc.KSP.ConvergedReason, self.ksp
        code = ksp.getConvergedReason()
        if code == reasons.DIVERGED_NANORINF:
            return "the field is no longer finite (DIVERGED_NANORINF). Check the step and the data."
        names = {value: name for name, value in vars(reasons).items() if name.isupper()}
        name = (names | {reasons.DIVERGED_MAX_IT: "DIVERGED_ITS"}).get(code, code)
        return (
            f"the solve by {self.method()} failed with {name} after {ksp.getIterationNumber()} "
            f"iterations, at the residual {ksp.getResidualNorm():.3g}. Raise -ksp_max_it, loosen "
            "-ksp_rtol, or choose another -ksp_type; a fixed count needs -ksp_norm_type none."
        )

    def destroy(self) -> None:
        self.release_operator()
        note_gone(self._pc)
        self._pc.destroy()
        self.ksp.destroy()
