"""`-wave_stepping implicit`: a linear solve in each step, and checks of its accuracy."""

from __future__ import annotations

import math

import numpy as np

from ...errors import warn
from ...parallel.grid import writing
from ...parallel.log import logged
from ...parallel.runtime import PETSc
from ..krylov.defaults import WIDE_SPECTRUM
from ..krylov.large_step_pc import LargeStepPC
from ..krylov.settings import PC_ONLY, IterationSettings
from ..krylov.step_solver import StepSolver
from ..operators.operators import System
from ..plan.step_coefficients import StepCoefficients
from ..schemes.scheme import FOURTH_ORDER_SIGMA, contraction_rates
from .integrator import Integrator, Outcome

# By the order in space, since a higher one reaches smaller errors on the same mesh.
_HARMLESS_ERROR = {4: 1e-6, 6: 1e-7, 8: 1e-8}  # of a solve, relative to w
_ALLOWED_RESIDUAL, _ALLOWED_AT_SECOND_ORDER = {4: 1e-7, 6: 1e-8, 8: 1e-8}, 1e-4
_LARGE_STEP_SWEEPS = 100.0  # roughly, for any of the preconditioners for long steps
_ALWAYS_CHECKED, _CHECK_PERIOD = 2, 16  # solves


class Implicit(Integrator):
    """Steps in which a KSP solves 𝒜w = r.

    They are stable while (1/4 − σ)τ²α_h² < min ρ. In the energy, M = 𝒜 and S = L.
    """

    name = "implicit"

    @property
    def is_proven(self) -> bool:
        return self._audit.is_clean

    def expected_sweeps(self) -> float:
        """A step's cost, by the paper's convergence rate. PETSc's KSPs add vector operations."""
        iteration = self.krylov.iteration
        if isinstance(iteration.pc_context, LargeStepPC):
            return _LARGE_STEP_SWEEPS
        rate = contraction_rates(self.krylov.spectrum())[not iteration.is_one_step]
        count = math.log(max(iteration.rtol, 1e-16)) / math.log(min(max(rate, 1e-3), 0.999))
        count = min(0.6 * count, iteration.max_it)  # as the guess is good, and waves are smooth
        return 3 + count * (1 if iteration.is_fused else 2.5)

    def _bind(self, assembled: bool) -> None:
        super()._bind(assembled)
        self._audit = Audit(self.system, self.krylov, self._is_fourth_order())

    def _is_fourth_order(self) -> bool:
        return bool(np.isclose(self.system.scheme.sigma, FOURTH_ORDER_SIGMA))

    def _step(self, step: StepCoefficients) -> Outcome:
        with logged("WaveRHS"):
            self._assemble(step)
        iterations = self._solve(step)
        schedule = self.plan.schedule
        is_last = schedule.is_over(step.new_time) and not schedule.is_over(step.time)
        self._audit.check(self.levels.rhs, self.levels.change, step, is_last)
        return Outcome(self._update(step), iterations)

    def _assemble(self, step: StepCoefficients) -> None:
        self.right_side.assemble(step, self.levels.rhs)

    def _solve(self, step: StepCoefficients) -> int:
        rhs, iteration, guess = self.levels.rhs, self.krylov.iteration, self.plan.choices.guess
        # At a long step, the σ = 0 guess is off by up to the condition number.
        is_long = not iteration.has_own_pc and self.system.condition() > WIDE_SPECTRUM
        from_zero = is_long and guess == "sigma0"
        with logged("WaveRHS"):
            if not from_zero:
                self._guess(step, guess)
            self.right_side.add_upper(step, rhs)
        return self.krylov.solve(rhs, self.levels.change, step.where, from_zero)

    def _guess(self, step: StepCoefficients, guess: str) -> None:
        change = self.levels.change
        if guess == "sigma0":
            return self._take_sigma0_guess(step, is_refined=not self.krylov.iteration.is_exact)
        if guess == "extrapolated" or step.is_first:
            change.zeroEntries()
        elif guess == "previous":
            self.levels.velocity.copy(change)
            change.scale(-1 / step.kick)
        writing(change)[self.system.grid.boundary] = 0.0


class Audit:
    """Warns if the linear solves are too inexact to keep the scheme's order.

    Each solve leaves a relative error in w, which spoils the order unless it falls as the mesh is
    refined. Loose KSP settings get a warning at once. Options can spoil a solve in more ways than
    we can list, so the true residual of some solves is also computed with our own operator.
    """

    def __init__(self, system: System, krylov: StepSolver, is_fourth_order: bool) -> None:
        self._system, self._krylov = system, krylov
        self._solves, self._worst, self._largest = 0, 0.0, 0.0
        formula = system.scheme.basis.formula
        # Fitted weights are for one coarse mesh, where their own error is far over the solve's.
        self._order = formula.order if formula.fit is None else 4
        self._harmless = _HARMLESS_ERROR[self._order]
        asked = 10 * min(krylov.iteration.rtol, 2 * self._harmless)  # perhaps in another norm
        self._allowed = max(
            asked, _ALLOWED_RESIDUAL[self._order] if is_fourth_order else _ALLOWED_AT_SECOND_ORDER
        )
        self._has_warned = is_fourth_order and self._warn_of_settings(krylov.iteration)
        self.is_clean = krylov.iteration.is_exact and not self._has_warned

    def _warn_of_settings(self, iteration: IterationSettings) -> bool:
        if iteration.is_exact:
            is_loose = iteration.kind not in PC_ONLY and iteration.rtol > 10 * self._harmless
            if is_loose:
                warn(
                    f"-ksp_rtol {iteration.rtol:g} is loose enough to cost the scheme its "
                    f"{self._order}th order on a fine mesh. For speed, -wave_stepping corrected "
                    "keeps the order."
                )
            return is_loose
        low, high = self._krylov.spectrum()
        theta = iteration.theta if iteration.is_one_step else None
        theta = 2 / (low + high) if theta is None else theta
        rate = min(max(abs(1 - theta * low), abs(1 - theta * high)), 1.0)
        is_short = not iteration.has_own_pc or rate**iteration.max_it > self._harmless
        if is_short:
            warn_of_fixed_count(iteration)
        return is_short

    def check(self, rhs: PETSc.Vec, w: PETSc.Vec, step: StepCoefficients, is_last: bool) -> None:
        self._solves += 1
        is_due = self._solves <= _ALWAYS_CHECKED or self._solves % _CHECK_PERIOD == 0 or is_last
        if self._has_warned or not is_due:
            return
        residual, size = self._system.residual_norms(rhs, w)
        self._worst, self._largest = max(self._worst, residual), max(self._largest, size)
        # A small error leaves a residual that is larger by up to the condition number.
        iteration = self._krylov.iteration
        error = 10 * iteration.rtol if isinstance(iteration.pc_context, LargeStepPC) else 0
        allowed = max(self._allowed, max(error, 1e-9) * self._system.condition())
        if self._worst <= allowed * self._largest:
            return
        self.is_clean, reasons = False, PETSc.KSP.ConvergedReason
        # An absolute tolerance rightly skips the solves of a wave that has hardly begun.
        if is_last or self._krylov.ksp.getConvergedReason() != reasons.CONVERGED_ATOL:
            self._has_warned = True
            warn(
                f"{step.where}, {self._krylov.iteration.description} has left a true residual of "
                f"{self._worst / self._largest:.1g} of the right-hand side, which can cost the "
                "scheme its order. Drop the -ksp_ and -pc_ options that loosen or change the "
                "solve; for a field under 1e-90, lower -ksp_atol."
            )


def warn_of_fixed_count(iteration: IterationSettings) -> None:
    warn(
        f"A fixed count of {iteration.max_it} iterations of {iteration.description} can leave the "
        "scheme only 2nd order, or unstable. Plain corrections with θ = 1 from the σ = 0 guess "
        "keep the 4th order: use -wave_stepping corrected, without other KSP options."
    )
