"""The KSP that solves for the new time level: its defaults, operator and exact parameters."""

from __future__ import annotations

import contextlib
import ctypes
import functools
import math
from collections.abc import Iterator, Sequence

from ...errors import InputError, SolveError, warn
from ...jit import denormals
from ...parallel.runtime import MPI, PETSc, call_petsc, petsc_errors_as
from ...settings.database import Database, find_users_modules
from ...settings.values import is_on
from ..operators.operators import System
from .context import context_of, note_alive, note_gone, reason_name
from .cubic_pc import CubicPC
from .defaults import USUAL_RTOL, Wishes, ksp_type, large_step_pc, suitable_shell
from .fused import FusedKSP
from .large_step_pc import LargeStepPC
from .leja import LejaKSP
from .matrices import Shell, assemble, create_assembled
from .multigrid import complete_levels
from .options import KSPOptions
from .paper_ksp import converged_reason, has_norms
from .paper_pc import PaperPC, default_pc
from .partial_fractions import FractionsMat
from .settings import PC_ONLY, IterationSettings

_OWN_MATRIX = "cwave_petsc_operator"  # the attribute that tells a solver's Mats from the user's
_MOST_ITERATIONS = 1000
_LONG_STEP = 100.0  # the condition number from which a failure is blamed on the step
# The prefixes that PETSc gives to the KSPs inside a preconditioner or inside Chebyshev's method.
_INNER_PREFIXES = (
    "sub_", "ksp_", "pc_", "mg_", "redundant_", "redistribute_", "telescope_", "fieldsplit_",
    "hmg_", "deflation_", "galerkin_", "mpi_", "esteig_",
)  # fmt: skip


class StepSolver:
    """Owns the KSP that solves 𝒜w = r in each step, and gives it the form of 𝒜 that suits it."""

    def __init__(self, comm: MPI.Comm) -> None:
        self.ksp = PETSc.KSP().create(comm)
        self.ksp.setTolerances(rtol=USUAL_RTOL, atol=1e-100, max_it=_MOST_ITERATIONS)
        self.ksp.setInitialGuessNonzero(True)
        self._default = LejaKSP()
        self.ksp.setType("python")
        self.ksp.setPythonContext(self._default)
        self._pc = self.ksp.getPC()
        self._pc.setType("python")
        note_alive(self._pc)  # it has no context until it is bound
        self._chosen_type: str | None = None  # what we have put in the default's place
        self._chosen_rtol = USUAL_RTOL
        self._chosen_pc: LargeStepPC | None = None
        self.options = KSPOptions()
        self.reads_options = self._corrects = self._has_own_test = False
        self._scale: float | None = None  # θ, for which PETSc's Richardson has no getter
        self._mat: PETSc.Mat | None = None
        self._users_matrices: tuple[PETSc.Mat | None, ...] = None, None  # as (A, P)
        self.shell: Shell | None = None
        self.iteration = self.inspect()  # as it was last bound

    def inspect(self) -> IterationSettings:
        """Read the KSP's present settings."""
        ksp, pc, options = self.ksp, self._pc, self.options
        kind, context, test = ksp.getType(), context_of(ksp), ksp.getConvergenceTest()
        rtol, _, _, max_it = ksp.getTolerances()
        is_pc_only = kind in PC_ONLY
        hooks = ksp.getMonitor(), ksp.getAttr("__presolve__"), ksp.getAttr("__postsolve__")
        has_test = bool(test) and test[0] != self._test
        return IterationSettings(
            kind=kind,
            context=context,
            pc_kind=pc.getType(),
            pc_context=context_of(pc),
            max_it=1 if is_pc_only else max_it,
            rtol=rtol,
            is_counted=is_pc_only or options.skips_test or not has_norms(ksp),
            theta=1.0
            if is_pc_only
            else context.theta
            if isinstance(context, FusedKSP)
            else self._scale,
            from_zero=is_pc_only or not ksp.getInitialGuessNonzero(),
            is_altered=options.alters_iterates or ksp.getInitialGuessKnoll(),
            has_callbacks=any(hooks) or has_test or options.has_inner_python,
            has_observers=options.observes,
            users_matrices=tuple(mat.handle for mat in _matrices_from_user(ksp, self._mat) if mat),
        )

    def set_from_options(self, corrects: bool) -> None:
        """Read the -ksp_ and -pc_ options. `corrects` stands for -wave_stepping corrected."""
        options = self.options.updated(self.ksp.getOptionsPrefix())
        if options.is_set("ksp_constant_null_space"):
            raise InputError("The operator has no null space. Drop -ksp_constant_null_space.")
        if options != self.options:
            self.release_operator()  # some need a new set-up, and PETSc crashes without it
        self._drop_own_test()  # or options for PETSc's test would find none to act on
        if corrects != self._corrects:
            self.take_defaults(corrects)
        self.options, self.reads_options = options, True
        self._read_options()
        if corrects:  # the options may have made a new context
            self._pass_on_scale()

    def take_defaults(self, corrects: bool) -> None:
        """Set the default tolerances. For corrected stepping they are one iteration with θ = 1."""
        if self._is_ksp_ours() and context_of(self._pc) is self._chosen_pc is not None:
            self._pc.setPythonContext(PaperPC())
            self._set_type(None)
        kinds = PETSc.KSP.NormType
        self.ksp.setTolerances(max_it=1 if corrects else _MOST_ITERATIONS)
        self.ksp.setNormType(kinds.NONE if corrects else kinds.DEFAULT)
        self._corrects, self._scale = corrects, 1.0 if corrects else None
        self._pass_on_scale()

    def _pass_on_scale(self) -> None:
        if isinstance(context := context_of(self.ksp), FusedKSP):
            context.theta = self._scale

    def _read_options(self) -> None:
        if not self.reads_options:
            return
        find_users_modules()
        try:
            with petsc_errors_as(InputError, "Cannot use the -ksp_ and -pc_ options"):
                self.ksp.setFromOptions()
                self.ksp.getNormType()  # fails if the method does not have the norm
        except (ImportError, AttributeError) as error:
            raise InputError(
                f"Cannot load a -ksp_python_type or -pc_python_type: {error}. A module of yours "
                "must lie in the present folder or on PYTHONPATH. Ours are "
                "cwave_petsc.LejaKSP, FusedKSP, NStepKSP, SteepestDescentKSP, FFTPC, LinePC and "
                "StiffPC."
            ) from None
        if self.ksp.getType() == "python" and context_of(self.ksp) is None:
            raise InputError("-ksp_type python needs a -ksp_python_type, as in fused.opts.")
        if self.ksp.getType() == "richardson" or isinstance(context_of(self.ksp), FusedKSP):
            database = Database(self.ksp.getOptionsPrefix())
            self._scale = database.number("ksp_richardson_scale", self._scale)

    def wanted_inverse(self) -> str | None:
        """The way to apply B_h⁻¹ that LinePC or FFTPC asks for, if the PC is one of them."""
        return getattr(context_of(self._pc), "kind", None)

    def is_assembled(self) -> bool:
        return self._mat is not None and self._mat.getType() != "python"

    def _is_ksp_ours(self) -> bool:
        """True if the KSP's type is our default, or what we have put in its place."""
        is_ours = context_of(self.ksp) is self._default or self.ksp.getType() == self._chosen_type
        return is_ours and not self.options.names_method

    def _is_pc_ours(self) -> bool:
        context = context_of(self._pc)
        is_ours = context in (None, self._chosen_pc) or type(context) in (CubicPC, PaperPC)
        return self._pc.getType() == "python" and is_ours

    def is_as_given(self) -> bool:
        """True if only we have chosen the KSP's type and its preconditioner."""
        return self._is_ksp_ours() and self._is_pc_ours()

    def choose_method(self, system: System, assembled: bool) -> IterationSettings:
        """Replace our default method if it does not suit, and the user has named no other."""
        if context_of(self.ksp) is self._default:
            self._choose_type(system, assembled)
        return self.inspect()

    def _choose_type(self, system: System, assembled: bool) -> None:
        if self._is_ksp_ours():
            kind = ksp_type(system, self.ksp, self.inspect(), self.options, assembled)
            self._set_type("richardson" if kind and self._corrects else kind)

    def _set_type(self, kind: str | None) -> None:
        """Give the KSP a type of our choice, or for None our default."""
        if kind == self._chosen_type and self.ksp.getType() == (kind or "python"):
            return
        if self._chosen_type in PC_ONLY:
            self.ksp.setInitialGuessNonzero(True)
        self._chosen_type = kind
        self.ksp.setType(kind or "python")
        if kind is None:
            self.ksp.setPythonContext(self._default)
        self._read_options()

    def bind(self, system: System, wishes: Wishes) -> None:
        """Give the KSP its operator, keeping the one that it has if that still suits."""
        assembled = wishes.assembled
        if self._is_ksp_ours() and self._chosen_type in PC_ONLY:
            self._set_type(None)  # so that the user's tolerances show again
        if (
            self.ksp.getTolerances()[0] == self._chosen_rtol
            and "ksp_rtol" not in self.options.given
        ):
            self._chosen_rtol = wishes.rtol
            self.ksp.setTolerances(rtol=wishes.rtol)
        self._choose_pc(system, wishes)
        self._choose_type(system, assembled)  # again, as the step now fixes the spectrum
        if self.ksp.getType() in PC_ONLY:
            self.ksp.setInitialGuessNonzero(False)
        self.iteration = iteration = self.inspect()
        self._check_diagonal_scaling(assembled)
        self._set_operator(suitable_shell(system, iteration, assembled), assembled)
        self._set_parameters()
        with petsc_errors_as(InputError, f"Cannot set up {iteration.description}"):
            self._complete_multigrid()
            self.ksp.setUp()
        self._choose_test()

    def _complete_multigrid(self) -> None:
        assert self.shell is not None
        if self._pc.getType() == "mg":
            complete_levels(self._pc, self.shell, self.options, self._read_options)
        for name, value in Database(self.ksp.getOptionsPrefix()).peek(*_INNER_PREFIXES).items():
            if name.endswith("_pc_type") and value == "mg":
                raise InputError(
                    f"-{name} mg would have no meshes, as only the outer preconditioner knows the "
                    "grid. Use -pc_type mg, or gamg inside."
                )

    def _check_diagonal_scaling(self, assembled: bool) -> None:
        """Refuse a diagonal scaling that cannot work.

        An inner KSP scales its matrix and its right-hand side in place, and these belong to the
        outer KSP. Only ASM and GASM hand copies to their blocks.
        """
        if self.options.is_set("ksp_diagonal_scale") and not assembled:
            raise InputError(
                "-ksp_diagonal_scale needs the matrix's entries. Drop it, or add -pc_type ilu."
            )
        database, has_copies = Database(self.ksp.getOptionsPrefix()), ("asm", "gasm")
        for name, value in database.peek(*_INNER_PREFIXES).items():
            is_harmless = self.iteration.pc_kind in has_copies and name.startswith("sub_")
            if name.endswith("_ksp_diagonal_scale") and is_on(value) and not is_harmless:
                raise InputError(
                    f"-{database.prefix}{name} would change the system that the outer KSP solves. "
                    f"Drop it, or scale the whole system by -{database.prefix}ksp_diagonal_scale."
                )

    def _choose_pc(self, system: System, wishes: Wishes) -> None:
        context, default = context_of(self._pc), default_pc(system)
        if self._is_pc_ours():
            chosen = large_step_pc(system, self.inspect(), wishes, not self._is_ksp_ours())
            if chosen is None and type(context) is not default:
                self._pc.setPythonContext(default())
            elif chosen is not None and not chosen.is_like(context):
                self.release_operator()
                self._pc.setPythonContext(chosen)
                self._chosen_pc = chosen
        elif isinstance(context, PaperPC) and default is not PaperPC:
            raise InputError(
                "The unconditional scheme has its own preconditioner. Drop -pc_python_type, and "
                "choose the FFT or line solves with -wave_inverse."
            )

    def _set_operator(self, shell: Shell, assembled: bool) -> None:
        old = self.shell
        is_alike = old and (type(old), old.system) == (type(shell), shell.system)
        if is_alike and assembled == self.is_assembled() and not self._is_scaled():
            self._keep_users_matrices()
            self._give_matrices()
            return self.refresh()
        self._create_operator(shell, assembled)

    def _create_operator(self, shell: Shell, assembled: bool) -> None:
        self.release_operator()
        self._mat = create_assembled(shell) if assembled else shell.create_mat()
        self._mat.setAttr(_OWN_MATRIX, True)
        self.shell, self._mat_data = shell, (shell.system.shift, shell.system.rho_version)
        self._mat_state = self._mat.stateGet()
        self._give_matrices()

    def _is_scaled(self) -> bool:
        """True if PETSc has scaled our entries in place, as -ksp_diagonal_scale makes it do.

        The KSP then holds the old scaling, so new entries need a new set-up.
        """
        assert self.shell and self._mat
        has_changed = not self.options.factors_in_place and self._mat.stateGet() != self._mat_state
        return self.is_assembled() and self.shell.system.grid.on_any_rank(has_changed)

    def _give_matrices(self) -> None:
        """Give the KSP our operator, with the user's P if there is one that it can use."""
        assert self.shell and self._mat
        (mat, pmat), reason = self._users_matrices, None
        if pmat and self.iteration.has_own_pc:
            reason = 'our preconditioner needs none. Choose another: getPC().setType("lu")'
        elif pmat and self.shell.system.grid.on_any_rank(pmat.getSizes() != self._mat.getSizes()):
            reason = "its sizes are not the operator's. Make it by solver.getDM().createMat()"
        self._users_matrices = None, None if reason else pmat
        wanted = self._mat, self._users_matrices[1] or self._mat
        if _matrices_of(self.ksp) != wanted:
            self.ksp.setOperators(*wanted)
        if reason:
            warn(f"The P of your setOperators(A, P) has no effect, as {reason}.")
        if mat:
            warn(
                "The A of your setOperators(A, P) has no effect, as the scheme fixes the operator. "
                "Pass ksp.getOperators()[0] for it."
            )

    def _keep_users_matrices(self) -> None:
        """Remember what the user gave to `setOperators`, which must outlast a reset of the KSP."""
        self._users_matrices = _matrices_from_user(self.ksp, self._mat) or self._users_matrices

    def release_operator(self) -> None:
        self._keep_users_matrices()
        if self._mat:
            self.ksp.reset()
            self._mat.destroy()
        self.shell = self._mat = None
        for vector in self.__dict__.pop("_vectors", ()):
            vector.destroy()

    def refresh(self) -> None:
        """Follow a change of the system's shift or of its ρ."""
        if not (self.shell and self._mat):
            return
        system = self.shell.system
        if self._mat_data != (system.shift, system.rho_version):
            if self.options.factors_in_place and self.is_assembled():  # PETSc would crash
                raise InputError(
                    "-pc_factor_in_place overwrites the matrix, which another time step or medium "
                    "must fill again. Drop it."
                )
            if self._is_scaled() or (self.is_assembled() and isinstance(self.shell, FractionsMat)):
                self._create_operator(self.shell, assembled=True)
                self._complete_multigrid()
            elif self.is_assembled():
                assemble(self._mat, self.shell)
                self._mat_state = self._mat.stateGet()
            else:
                self._mat.assemble()
            self._mat_data = (system.shift, system.rho_version)
            self._set_parameters()

    def spectrum(self) -> tuple[float, float]:
        """The bounds (λ_min, λ_max) of the operator under our own preconditioner."""
        assert self.shell is not None
        return default_pc(self.shell.system).spectrum(self.shell.system)

    def _set_parameters(self) -> None:
        """Set θ or Chebyshev's bounds by C calls, for which petsc4py has no setters.

        The options database would not do, since it is global.
        """
        if not self.iteration.has_own_pc:
            return
        assert self.shell is not None
        if self.shell.system.rho_range[0] <= 0:
            raise InputError(
                "The step is too long for so abrupt a density: the paper's preconditioner would be "
                "indefinite. Leave the KSP and the PC to us, or take more steps."
            )
        low, high = self.spectrum()
        if self.iteration.kind == "richardson":
            theta = 2 / (low + high) if self._scale is None else self._scale
            call_petsc("KSPRichardsonSetScale", self.ksp, theta)
        if self.iteration.kind == "chebyshev" and not self.options.names_bounds:
            call_petsc("KSPChebyshevSetEigenvalues", self.ksp, max(high, low * (1 + 1e-8)), low)

    def _choose_test(self) -> None:
        """Use our convergence test if we can. PETSc's allocates a vector and applies the PC once
        more in every solve."""
        ksp, iteration = self.ksp, self.iteration
        suits = (
            isinstance(iteration.pc_context, PaperPC)
            and iteration.kind in ("richardson", "chebyshev", "cg")
            and ksp.getNormType() == PETSc.KSP.NormType.PRECONDITIONED
            and not (self.options.changes_test or self.options.is_set("ksp_diagonal_scale"))
        )
        if not suits:
            self._drop_own_test()
        elif not ksp.getConvergenceTest():
            ksp.setConvergenceTest(self._test)
            self._has_own_test = True

    def _drop_own_test(self) -> None:
        installed = self.ksp.getConvergenceTest()
        if installed and installed[0] == self._test:
            self.ksp.setConvergenceTest(None)
        self._has_own_test = False

    def _test(self, ksp: PETSc.KSP, count: int, norm: float) -> int:
        if count == 0:
            # On its way down, CG's residual may grow by the root of the condition number.
            may_grow = self.iteration.kind == "cg" and "ksp_divtol" not in self.options.given
            growth = math.sqrt(self.spectrum()[1]) if may_grow and self._reference else 1.0
            self._first_norm = growth * norm
        return converged_reason(ksp, norm, self._first_norm, self._reference)

    @functools.cached_property
    def _vectors(self) -> tuple[PETSc.Vec, ...]:
        """The right-hand side of a compact form; for partial fractions, two more of their size."""
        assert self._mat is not None
        count = 3 if isinstance(self.shell, FractionsMat) else 1
        return tuple(self._mat.createVecRight() for _ in range(count))

    def solve_in_parts(self, parts: Sequence[PETSc.Vec], w: PETSc.Vec, where: str) -> int:
        """Solve the unconditional scheme's system by partial fractions, for r₀, r₁ and r₂."""
        self.refresh()
        assert isinstance(self.shell, FractionsMat)
        _, rhs, solution = self._vectors
        self.shell.spread(parts, rhs)
        iterations = self.solve(rhs, solution, where, from_zero=True)
        self.shell.add_up(solution, w)
        return iterations

    def solve(self, rhs: PETSc.Vec, w: PETSc.Vec, where: str, from_zero: bool = False) -> int:
        """Solve from the guess in `w`, and return the iterations. Errors begin with `where`."""
        assert self.shell is not None
        system, ksp = self.shell.system, self.ksp
        self.refresh()
        if self._has_own_test:
            system.work.pointwiseMult(rhs, system.inverse_rho)
            self._reference = system.work.norm()
        if self.shell.is_compact:
            self.shell.apply_average(rhs, self._vectors[0])
            rhs = self._vectors[0]
        with (
            self._starting_from_zero() if from_zero else contextlib.nullcontext(),
            petsc_errors_as(SolveError, f"{where}, the solve failed"),
            denormals.flushed(not self.iteration.runs_users_code),
        ):
            ksp.solve(rhs, w)
        reason = ksp.getConvergedReason()
        ran_out = reason == PETSc.KSP.ConvergedReason.DIVERGED_MAX_IT
        if reason < 0 and not (ran_out and self.iteration.is_counted):  # CG calls that a failure
            raise SolveError(f"{where}, {self.failure()}")
        return int(ksp.getIterationNumber())

    @contextlib.contextmanager
    def _starting_from_zero(self) -> Iterator[None]:
        """Tell PETSc that the guess is zero, which saves it a PCApply."""
        has_guess = self.ksp.getInitialGuessNonzero()
        self.ksp.setInitialGuessNonzero(False)
        try:
            yield
        finally:
            self.ksp.setInitialGuessNonzero(has_guess)

    @contextlib.contextmanager
    def inside_snes(self) -> Iterator[None]:
        """Let a SNES call the KSP, whose solves then start from zero."""
        self._reference = 0.0
        # The user's reaction runs inside, so denormal numbers are kept.
        with self._starting_from_zero(), denormals.flushed(False):
            yield

    def note_done(self, count: int) -> None:
        """Count iterations that a fused kernel has made in place of the KSP."""
        assert self.shell is not None
        self.shell.applications += count
        self.ksp.setIterationNumber(count)
        self.ksp.setConvergedReason(PETSc.KSP.ConvergedReason.CONVERGED_ITS)

    def failure(self) -> str:
        reasons, ksp = PETSc.KSP.ConvergedReason, self.ksp
        code = ksp.getConvergedReason()
        if code == reasons.DIVERGED_NANORINF:
            return "the field is no longer finite (DIVERGED_NANORINF). Check the step and the data."
        name = "DIVERGED_ITS" if code == reasons.DIVERGED_MAX_IT else reason_name(reasons, code)
        remedy = (
            "Raise -ksp_max_it, loosen -ksp_rtol, or choose another -ksp_type; a fixed count needs "
            "-ksp_norm_type none."
        )
        assert self.shell is not None
        is_made_for_it = isinstance(self.iteration.pc_context, LargeStepPC)
        if self.shell.system.spectrum()[1] > _LONG_STEP and not is_made_for_it:
            remedy += (
                " So long a step needs a preconditioner that is made for it: leave the KSP, the PC "
                "and -wave_inverse to us, or use multigrid.opts."
            )
        return (
            f"the solve by {self.iteration.description} failed with {name} after "
            f"{ksp.getIterationNumber()} iterations, at the residual {ksp.getResidualNorm():.3g}. "
            f"{remedy}"
        )

    def destroy(self) -> None:
        self.release_operator()
        self._users_matrices = None, None
        note_gone(self._pc)
        self._pc.destroy()
        self.ksp.destroy()


def _matrices_of(ksp: PETSc.KSP) -> tuple[PETSc.Mat, ...]:
    """The KSP's (A, P), or () if it has none. `getOperators` would then create an empty one."""
    has_mat, has_pmat = ctypes.c_int(0), ctypes.c_int(0)
    call_petsc("KSPGetOperatorsSet", ksp, ctypes.byref(has_mat), ctypes.byref(has_pmat))
    return tuple(ksp.getOperators()) if has_mat.value or has_pmat.value else ()


def _matrices_from_user(ksp: PETSc.KSP, own: PETSc.Mat | None) -> tuple[PETSc.Mat | None, ...]:
    """The KSP's (A, P), with None in place of each Mat that the user did not give.

    Ours have an attribute that says so. But a Mat that is factored in place loses its attributes,
    so the present one is also passed as `own`.
    """
    matrices = ksp.getOperators() if own else _matrices_of(ksp)
    if matrices == (own, own):  # as in nearly every step
        return None, None
    return tuple(
        mat if mat != own and mat.getType() and not mat.getAttr(_OWN_MATRIX) else None
        for mat in matrices
    )
