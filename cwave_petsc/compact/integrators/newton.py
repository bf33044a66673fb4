"""Implicit steps with nonlinear terms: Newton's method by a SNES, around the step's own KSP."""

from __future__ import annotations

import ctypes
from collections.abc import Mapping
from typing import ClassVar

import numpy as np

from ...errors import InputError, SolveError, warn
from ...parallel.grid import reading, writing
from ...parallel.log import logged
from ...parallel.runtime import PETSc, call_petsc, petsc_errors_as
from ...settings.database import Database
from ..krylov.context import reason_name
from ..krylov.defaults import WIDE_SPECTRUM, Wishes
from ..plan.features import Feature
from ..plan.step_coefficients import StepCoefficients
from ..terms.nonlinear import Nonlinear
from .implicit import Implicit
from .integrator import Outcome

_LINEAR_RTOL, _RTOL, _STOL = 1e-5, 1e-9, 1e-10  # two iterations then do, as a rule
_ALLOWED_RESIDUAL = 1e-6  # of the linear part's right-hand side


def _take_full_steps(snes: PETSc.SNES) -> None:
    """Plain Newton is the default, since the guess is close. Before PETSc 3.24, a line search also
    cuts each step to the length 1e8, whatever the units are."""
    search, default = ctypes.c_void_p(), -2
    call_petsc("SNESGetLineSearch", snes, ctypes.byref(search))
    call_petsc("SNESLineSearchSetType", search, b"basic")
    if PETSc.Sys.getVersion() < (3, 24):
        lengths = float(default), 1e300, *[float(default)] * 3
        call_petsc("SNESLineSearchSetTolerances", search, *lengths, default)


class Newton(Implicit):
    """Steps in which a SNES solves 𝒜w = r + n(w).

    n acts node by node, so the Jacobian is 𝒜 with ρ − dn/dw in the place of ρ. Every KSP and
    preconditioner of the linear step therefore works on it.
    """

    refused: ClassVar[Mapping[Feature, str]] = {
        Feature.ENERGY: "The discrete energy is that of the linear equation. Drop the energy "
        "monitor, or the nonlinear terms."
    }
    snes: PETSc.SNES | None = None

    @property
    def is_proven(self) -> bool:
        return False

    @property
    def description(self) -> str:
        assert self.snes is not None
        return f"SNES {self.snes.getType()}, around {super().description}"

    def expected_sweeps(self) -> float:
        return 30 + 2 * super().expected_sweeps()

    def _wishes(self, assembled: bool) -> Wishes:
        return super()._wishes(assembled)._replace(solves=1, rtol=_LINEAR_RTOL)

    def _bind(self, assembled: bool) -> None:
        self.krylov.bind(self.system, self._wishes(assembled))
        (self._term,) = (term for term in self.terms if isinstance(term, Nonlinear))
        self._in_jacobian: np.ndarray | float = 0.0  # the dn/dw that the system's ρ has lost
        self._has_warned = False
        self._image = self.setup.vectors.new()
        self.snes = snes = self.setup.vectors.keep(PETSc.SNES().create(self.system.grid.comm))
        snes.setOptionsPrefix(prefix := self.krylov.ksp.getOptionsPrefix())
        snes.setType("newtonls")
        _take_full_steps(snes)
        snes.setTolerances(rtol=_RTOL, atol=1e-100, stol=_STOL, max_it=50)
        snes.setFunction(self._residual, self.setup.vectors.new())
        snes.setJacobian(self._jacobian, *self.krylov.ksp.getOperators())
        if self.krylov.reads_options:
            self._read_options(snes, Database(prefix))
        snes.setKSP(self.krylov.ksp)

    @staticmethod
    def _read_options(snes: PETSc.SNES, database: Database) -> None:
        for name in database.peek("snes_mf", "snes_fd", "snes_ksp_ew"):
            raise InputError(
                f"-{database.prefix}{name} would replace the step's own Jacobian or tolerance. "
                "Drop it; -ksp_rtol sets that tolerance."
            )
        snes.getKSP().setOptionsPrefix("unused_")  # ours has read the -ksp_ options already
        with petsc_errors_as(InputError, "Cannot use the -snes_ options"):
            snes.setFromOptions()
        if snes.getType().startswith("vi"):
            raise InputError("The step has no bounds to keep. Use -snes_type newtonls.")

    def _residual(self, snes: PETSc.SNES, w: PETSc.Vec, out: PETSc.Vec) -> None:
        assert self.krylov.shell is not None
        image = self._image if self.krylov.shell.is_compact else out
        self.system.apply(w, image)
        values = reading(w)
        rest = self._in_jacobian * values - self._term.values(values) - reading(self.levels.rhs)
        writing(image)[:] += rest
        if image is not out:
            self.krylov.shell.apply_average(image, out)

    def _jacobian(self, snes: PETSc.SNES, w: PETSc.Vec, mat: PETSc.Mat, pmat: PETSc.Mat) -> None:
        self._set_diagonal(self._term.derivative(reading(w)))
        if self.system.rho_range[0] <= 0 and self.system.potential is None:
            raise SolveError(
                "the nonlinear terms outweigh ρ. In Westervelt's equation, the pressure must stay "
                "under density·speed²/(2β): check the units. A reaction needs more steps."
            )
        self.krylov.refresh()

    def _set_diagonal(self, derivative: np.ndarray | float) -> None:
        np.subtract(self._diagonal, derivative, out=writing(self.system.rho))
        self._in_jacobian = derivative
        self.system.note_new_rho()

    def _step(self, step: StepCoefficients) -> Outcome:
        assert self.snes is not None
        rhs, change = self.levels.rhs, self.levels.change
        with logged("WaveRHS"):
            self._assemble(step)
            self._guess_with_terms(step)
            self.right_side.add_upper(step, rhs)
        self._diagonal = reading(self.system.rho).copy()
        self.medium.keep_rho()
        try:
            with self.krylov.inside_snes(), petsc_errors_as(SolveError, "the SNES failed"):
                self.snes.solve(None, change)
        except SolveError as error:
            raise SolveError(f"{step.where}, {error}") from None
        finally:
            self._set_diagonal(0.0)
        self._check(step)
        return Outcome(self._update(step), int(self.snes.getLinearSolveIterations()))

    def _guess_with_terms(self, step: StepCoefficients) -> None:
        """The σ = 0 guess has the nonlinear terms at the last step's w."""
        change, guess = self.levels.change, self.plan.choices.guess
        if guess != "sigma0" or self.system.condition() > WIDE_SPECTRUM:
            return self._guess(step, "previous_w" if guess == "sigma0" else guess)
        last = reading(self.levels.velocity) / step.kick if step.is_first else reading(change)
        values = self._term.values(last) * reading(self.system.inverse_rho)
        self._take_sigma0_guess(step, is_refined=False)
        writing(change)[:] += values
        writing(change)[self.system.grid.boundary] = 0.0

    def _check(self, step: StepCoefficients) -> None:
        assert self.snes is not None
        snes, reasons = self.snes, PETSc.SNES.ConvergedReason
        if (reason := snes.getConvergedReason()) == reasons.DIVERGED_LINEAR_SOLVE:
            raise SolveError(f"{step.where}, {self.krylov.failure()}")
        residual = snes.getFunction()[0].norm()
        size = max(self.levels.rhs.norm(), self.system.rho_range[0] * self.levels.change.norm())
        is_small = residual <= _ALLOWED_RESIDUAL * size * self.system.condition()
        # Round-off can stop a line search that has nothing left to gain.
        if reason < 0 and not (is_small and reason == reasons.DIVERGED_LINE_SEARCH):
            raise SolveError(
                f"{step.where}, the SNES failed with {reason_name(reasons, reason)} after "
                f"{snes.getIterationNumber()} iterations. Take more steps, or see -snes_monitor."
            )
        if not (is_small or self._has_warned or snes.getType() == "ksponly"):
            self._has_warned = True
            warn(
                f"{step.where}, the SNES has left a residual of {residual / size:.1g} of the "
                "right-hand side, which can cost the scheme its order. Drop the -snes_ options "
                "that loosen it."
            )
