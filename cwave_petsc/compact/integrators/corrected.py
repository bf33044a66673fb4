"""`-wave_stepping corrected`: a fixed count of the paper's iterations, as an explicit scheme."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from ...errors import SolveError
from ...parallel.log import logged
from ...parallel.runtime import PETSc
from ..kernels import updates
from ..plan.features import Feature
from ..plan.step_coefficients import StepCoefficients
from ..schemes.scheme import Scheme, corrected_step_limit
from ..terms.term import Target
from .implicit import warn_of_fixed_count
from .integrator import Integrator, Outcome

NOT_CORRECTIONS = (
    "Corrected stepping is up to 20 iterations of the one-step method with θ = 1, our "
    "preconditioner and no norms, and the KSP's options ask for something else. Drop them, or use "
    "-wave_stepping implicit."
)


@dataclass
class Corrected(Integrator):
    """Steps with w = ρ⁻¹r, and then `count` times w ← ρ⁻¹(r − στ²Lw): the one-step method at θ = 1.

    One correction is 4th order, and stable while τ²α_h² < 12·min ρ. If it starts `from_zero`, the
    first iteration only makes the guess. In the energy, M = D_ρ, and S and F are those of the
    implicit scheme times Σ_j (−στ²Lρ⁻¹)^j, up to j = count.
    """

    count: int = 1
    from_zero: bool = False

    name = "corrected"
    refused: ClassVar[Mapping[Feature, str]] = {
        Feature.GUESS: "Corrected stepping starts from the σ = 0 guess. Drop -wave_guess.",
        Feature.TIME_WARP: "The time warp is for steps that solve the scheme's system, which "
        "corrected stepping does not. Use -wave_stepping implicit or leapfrog, without a fixed "
        "count of iterations, or drop -wave_time_warp.",
    }

    refused_pairs: ClassVar[Mapping[tuple[Feature, Feature], str]] = {
        (Feature.DENSITY, Feature.ENERGY): "With a density that varies, the energy of corrected "
        "stepping has no formula. Use -wave_stepping implicit or leapfrog."
    }

    @property
    def _degree(self) -> int:
        return self.count - self.from_zero

    def limit(self, scheme: Scheme, least_rho: float) -> float:
        return corrected_step_limit(scheme, least_rho, self._degree)

    def solution_factor(self, shift: Any) -> Any:
        return sum((-shift) ** j for j in range(self._degree + 1))

    @functools.cached_property
    def is_proven(self) -> bool:
        return np.array_equal(self.system.scheme.stiffness, self.system.scheme.upper)

    @property
    def label(self) -> str:
        return str(self._degree and self.count)

    def expected_sweeps(self) -> float:
        return 1.0 + self.count + (self.count > 1)

    def _bind(self, assembled: bool) -> None:
        super()._bind(assembled)
        iteration = self.krylov.iteration
        if self.from_zero or not self.count:
            warn_of_fixed_count(iteration)
        is_watched = iteration.has_observers or iteration.runs_users_code
        self._checks_left = 3
        self._needs_ksp = is_watched or not iteration.is_fused

    def _step(self, step: StepCoefficients) -> Outcome:
        is_plain = self.count == 1 and not (self.from_zero or self._needs_ksp or self.tracks_energy)
        if is_plain and self.right_side.is_sparse(step):
            return self._sweep_twice(step)
        rhs, change = self.levels.rhs, self.levels.change
        with logged("WaveRHS"):
            self.right_side.assemble(step, rhs)
            self._take_sigma0_guess(step, is_refined=True)
            self.right_side.add_upper(step, rhs)
            if self.from_zero:
                change.zeroEntries()
            if self._needs_ksp or self.tracks_energy:
                change.copy(self._guess)
        if self._needs_ksp:
            self._let_ksp_correct(step)
        else:
            self._correct(change, self.count)
            self.krylov.note_done(self.count)
        return Outcome(self._update(step), self.count)

    def _sweep_twice(self, step: StepCoefficients) -> Outcome:
        """One sweep makes the guess, and a second the correction with the update of z and v."""
        levels, update, weight = self.levels, self.system.operators.update, self.system.inverse_rho
        with logged("WaveRHS"):
            update(updates.WEIGHT, levels.field, levels.change, -1.0, weight=weight)
            self.right_side.add_direct(step, Target(levels.change, weight))
        squares, _ = update(
            updates.CORRECT, levels.change, levels.field, step.shift, step.size,
            weight=weight, other=levels.velocity, upper=True,
        )  # fmt: skip
        self.krylov.note_done(1)
        return Outcome(squares, 1)

    @functools.cached_property
    def _guess(self) -> PETSc.Vec:
        return self.setup.vectors.new()

    def _correct(self, w: PETSc.Vec, count: int) -> None:
        for _ in range(count):
            self.system.relax(self.levels.rhs, w, 1.0)

    def _let_ksp_correct(self, step: StepCoefficients) -> None:
        """Correct through the KSP, for its monitors. The first results are checked against ours."""
        change, expected = self.levels.change, self.system.work
        self.krylov.solve(self.levels.rhs, change, step.where)
        if self._checks_left:
            self._checks_left -= 1
            self._guess.copy(expected)
            self._correct(expected, self.count)
            expected.axpy(-1.0, change)
            if expected.norm() > 1e-8 * change.norm() + 1e-100:
                raise SolveError(f"{step.where}: {NOT_CORRECTIONS}")

    def mass(self, x: PETSc.Vec, out: PETSc.Vec) -> None:
        out.pointwiseMult(x, self.system.rho)

    def stiffness(self, x: PETSc.Vec, out: PETSc.Vec) -> None:
        system, iterate = self.system, self.system.work
        system.apply_stiffness(x, out)
        iterate.pointwiseMult(out, system.inverse_rho)
        for _ in range(self._degree):
            system.relax(out, iterate, 1.0)
        out.pointwiseMult(iterate, system.rho)

    def load(self, out: PETSc.Vec) -> None:
        self._guess.copy(out)
        self._correct(out, self.count)
        out.pointwiseMult(out, self.system.rho)
