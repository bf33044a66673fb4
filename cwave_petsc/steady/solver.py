"""The solve for a steady state: a run from rest, and then corrections by the KSP.

The dwell time is how long a wave stays in the box, and so how much the error exceeds the residual.
It is first estimated, by `accuracy.steady_analysis`. If the solve finds it longer, the tolerance
and, with an accuracy, the mesh are chosen again.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..accuracy.steady_analysis import expected_times
from ..accuracy.surrogate_shot import Walls
from ..compact.run.workspace import Workspace
from ..discretization.choices import Choices
from ..discretization.medium.air import without_masked_values
from ..discretization.wavelets import with_phases
from ..errors import InputError, SolveError, warn
from ..parallel.communicator import MPICommunicator
from ..parallel.grid import reading, writing
from ..parallel.log import logged
from ..parallel.progress import counting, working
from ..parallel.runtime import MPI, PETSc, collective_errors
from ..problem.boxes import Part
from ..problem.problem import Problem
from ..problem.receivers import geophones_of
from ..solver.setup import changed_problem
from .krylov import (
    SteadyKrylov,
    SymmetricWaveHoltz,
    WaveHoltz,
    filter_weights,
    require_vectors_fit,
    symmetric_weights,
)
from .setup import PlanRequest, least_residual, make_stepper, read_options
from .stepper import Stepper

_SOLVE_SHARE = 0.3  # the share of the accuracy that the KSP's error may take
_DUCT_SHARE = 0.2  # a further factor in a lossless duct, where a weak mode hardly shows
_USUAL_ERROR = 1e-6  # the KSP's relative error, where no accuracy is asked
_LEAST_TIGHTENING, _MOST_TIGHTENING = 2.0, 30.0  # of the tolerance, for faint receivers
_SAMPLES = 4  # the levels that the filter reads in a period, unless it needs all
_LEAST_WITH_FEW_SAMPLES = 5e-6  # the least relative residual that so few can reach
_RUNS_PER_DWELL = 8  # the wave solves that span a dwell time, by default
# A room's solve spans about so many resolving times, or at most so many dwell times.
_RESOLVING_TIMES, _LIFETIMES, _GOOD_ITERATIONS = 3, 6, 80
_MOST_ROUNDS, _MOST_PLANS = 5, 8  # KSP solves for one plan, and plans
_DWELL_TOLERANCE = 0.05  # of the solve that measures the dwell time, beside its right-hand side
_DWELL_MARGIN = 1.5  # the factor on a measured dwell time, in the next plan
_BLUR_CELLS = 9
_HIDDEN_DWELL = 10.0  # the factor on the dwell time if the symmetric solve misses a resonance
_DOUBTFUL, _LOST = 0.1, 0.7  # errors that a given mesh's phase speed causes near a resonance
_BLOWN_UP = 1e3  # a relative residual that no stable run leaves
_GREATEST_Q = 1e5  # the sharpest resonance that a mesh is planned for


@dataclass
class Progress:
    periods: int = 0  # of the run from rest
    iterations: int = 0
    steps: int = 0  # the time steps before those of the present stepper
    residual: float | None = None  # relative to the state


class SteadySolver:
    """Finds a steady state. It reads PETSc's options when it is made, and is collective."""

    def __init__(
        self,
        problem: Problem,
        comm: MPI.Comm,
        choices: Choices | None = None,
        only_checks: bool = False,
    ) -> None:
        """`choices`, if given, replace the scheme and the accuracy of the options. A solver that
        `only_checks` has a plan, but cannot solve."""
        if not isinstance(problem, Problem):
            raise InputError(f"A steady state takes a Problem, not {type(problem).__name__}.")
        self.comm, self.progress = comm, Progress()
        self._stepper: Stepper | None = None
        self.monitor: Callable[[], None] = lambda: None  # called between periods and iterations
        with contextlib.ExitStack() as owned:
            self._workspace = Workspace(comm)
            owned.callback(self._workspace.destroy)
            self._workspace.only_checks = only_checks
            self.settings, self.choices = read_options(self._workspace)
            with collective_errors(comm):
                self.given = problem if choices else changed_problem(problem, self.settings, False)
                problem, self.tone = with_phases(self.given)
            self.choices, ranks = choices or self.choices, MPICommunicator(comm)
            self.problem = without_masked_values(problem, ranks)
            self.times = expected_times(self.problem, self.tone, ranks)
            self.is_conservative = not (problem.absorb or problem.is_lossy)
            is_symmetric = self.is_conservative and not self.choices.needs_scheme
            self._is_open = not any(walls.is_closed for walls in Walls.of(problem))
            default = "cg" if is_symmetric else "richardson" if self._is_open else "gmres"
            self.krylov = SteadyKrylov(comm, default)
            owned.callback(self.krylov.destroy)
            if self.krylov.needs_symmetry and not self.is_conservative:
                raise InputError(
                    f"-steady_ksp_type {self.krylov.kind} needs a symmetric operator, which open "
                    "sides and losses rule out. Use gmres or bcgs."
                )
            self._owned = owned.pop_all()

    def __enter__(self) -> SteadySolver:
        return self

    def __exit__(self, *details: object) -> None:
        self._drop_stepper()
        self._owned.close()

    def _drop_stepper(self) -> None:
        self.krylov.release()
        if self._stepper is not None:
            self._stepper.destroy()
        self._stepper = None

    @property
    def stepper(self) -> Stepper:
        if self._stepper is None:
            self.set_up(PlanRequest(self.times.dwell))
        assert self._stepper is not None
        return self._stepper

    @property
    def steps(self) -> int:
        """The time steps of all wave solves so far."""
        return self.progress.steps + self.stepper.steps_taken

    def set_up(self, planned: PlanRequest) -> None:
        """Plan the wave solves, and start from rest."""
        self.progress = Progress(0, self.progress.iterations, self.steps if self._stepper else 0)
        self._drop_stepper()
        self.planned = planned
        self.periods = self.settings.periods or self._usual_periods()
        accuracy = self.choices.accuracy and self.choices.planned_accuracy
        self._error = _SOLVE_SHARE * accuracy if accuracy else _USUAL_ERROR
        if accuracy and self._may_resonate() and not self.is_conservative:
            self._error *= _DUCT_SHARE
        share = min(self.periods * self.tone.period / planned.dwell, 1)
        likely = self.krylov.rtol or self._error * share ** (1 + self.krylov.needs_symmetry)
        self._needs_all_levels = likely < _LEAST_WITH_FEW_SAMPLES
        with logged("Wave set-up"), working("set-up"):
            self._stepper = stepper = make_stepper(
                self.problem, self.tone, self.choices, planned, likely, self._workspace
            )
        if self._workspace.only_checks:
            return require_vectors_fit(stepper)
        kind = SymmetricWaveHoltz if self.krylov.needs_symmetry else WaveHoltz
        self.shell = kind(stepper, self._filter_weights())
        self.krylov.bind(self.shell)
        self.x, self._residual, self._change = self.krylov.vectors
        self.x.zeroEntries()
        self._is_stepping = self._is_solving = False

    @property
    def _samples(self) -> int:
        """The levels of a period that a filter needs to read."""
        return self.stepper.steps if self._needs_all_levels else _SAMPLES

    def _filter_weights(self) -> dict[int, float]:
        steps, periods = self.stepper.steps, self.periods
        if self.krylov.needs_symmetry:
            return symmetric_weights(steps, periods)
        is_plain = self.krylov.kind == "richardson" and not self.krylov.has_switched
        if is_plain and not self._is_open:  # the other filter would let a mode just above ω grow
            return {n + (periods - 1) * steps: w for n, w in symmetric_weights(steps, 1).items()}
        # Few samples are quicker, but take the frequency 3ω for ω. A Krylov method would excite it.
        samples = self._samples if is_plain else steps
        return filter_weights(
            steps, periods, 1 if self._is_open else math.ceil(periods / 2), samples
        )

    def _usual_periods(self) -> int:
        """The default for -wave_periods, the length of one wave solve.

        One period takes the fewest steps in all, but GMRES's own work grows with the square of its
        iterations.
        """
        if self.times.resolving:
            return math.ceil(self._expected_periods / _GOOD_ITERATIONS)
        dwell = max(self.times.crossing, self.planned.dwell)
        return max(round(dwell / self.tone.period / _RUNS_PER_DWELL), 1)

    @property
    def _expected_periods(self) -> float:
        _, dwell, resolving = (time / self.tone.period for time in self.times)
        in_room = min(_RESOLVING_TIMES * resolving, _LIFETIMES * dwell)
        return in_room or self.first_periods + dwell / 2

    @property
    def expected_steps(self) -> float:
        return (self._expected_periods + 3 * self.periods) * self.stepper.steps

    @property
    def first_periods(self) -> int:
        """The periods of the run from rest. A closed room has none, as the KSP gains more there."""
        if not self.problem.absorb:
            return 0
        crossing = math.ceil(self.times.crossing / self.tone.period)
        return self.stepper.ramp + crossing + self.stepper.settling

    def tolerance(self, dwell: float) -> float:
        """The residual to reach, relative to the state, for this dwell time."""
        return self.krylov.rtol or self._error / self.shell.gain(dwell)

    def solve(self) -> None:
        for _ in range(_MOST_PLANS):
            assert self.stepper
            with logged("Wave steps"):
                with counting("period", self.first_periods, lambda: self.progress.periods):
                    self._run_from_rest()
                dwell = self._correct(planned := self.planned.dwell)
                if dwell <= planned and self._tighten_for_faint_receivers():
                    dwell = max(dwell, self._correct(planned))
                if self._may_resonate() or dwell > planned:
                    dwell = self._measure_dwell()
                if self.krylov.needs_symmetry and self._still_grows():
                    dwell = max(dwell, _HIDDEN_DWELL * planned)
            self._judge_resonance(dwell)
            if dwell <= planned:
                return self._warn_of_loose_tolerance(dwell)
            if self.choices.accuracy is None:
                self.planned = self.planned._replace(dwell=_DWELL_MARGIN * dwell)
            else:
                self.set_up(PlanRequest(_DWELL_MARGIN * dwell))
        raise self._resonance()

    def _tighten_for_faint_receivers(self) -> bool:
        """The KSP's error is spread over the field, and counts for more where that is faint. This
        lowers the tolerance to match, as far as round-off allows, and returns whether it has."""
        if self.choices.accuracy is None or self.krylov.rtol:
            return False
        least = least_residual(self.stepper)
        least = least if self._needs_all_levels else max(least, _LEAST_WITH_FEW_SAMPLES)
        room = min(self.tolerance(self.planned.dwell) / least, _MOST_TIGHTENING)
        if (factor := min(self.stepper.faintness(reading(self.x)), room)) <= _LEAST_TIGHTENING:
            return False
        self._error /= factor
        return True

    def _warn_of_loose_tolerance(self, dwell: float) -> None:
        accuracy, residual = self.choices.accuracy, self.progress.residual or 0.0
        if accuracy and self.krylov.rtol and residual * self.shell.gain(dwell) > accuracy:
            warn(f"-steady_ksp_rtol is too loose for the accuracy {accuracy:g}. Lower it.")

    def _still_grows(self) -> bool:
        """True if a resonant mode grows in quadrature, which the symmetric filter cannot see."""
        steps, dwell = self.stepper.steps, self.planned.dwell
        WaveHoltz(self.stepper, filter_weights(steps, 1, 1, steps)).residual(self.x, self._change)
        allowed = 4 * self.shell.gain(dwell) * self.tolerance(dwell)
        return bool(self._change.norm() > allowed * self.x.norm())

    def _may_resonate(self) -> bool:
        """True if nothing bounds the dwell time: there are two opposite walls, and no losses."""
        return not (self.problem.is_lossy or self._is_open)

    def _run_from_rest(self) -> None:
        stepper, progress = self.stepper, self.progress
        last = self.first_periods * stepper.steps
        while progress.periods < self.first_periods and progress.residual is None:
            if not self._is_stepping:
                stepper.load(reading(self.x), progress.periods * stepper.steps)
                stepper.drive(self.tone.signals, last, stepper.rise)
                stepper.follow_front(last)
                self._is_stepping = True
            if progress.periods + 1 < self.first_periods or not stepper.settling:
                stepper.advance((progress.periods + 1) * stepper.steps)
            else:  # the filter removes the constants that the start has left in the PML's memory
                weights = filter_weights(stepper.steps, self.first_periods, 1, self._samples)
                stepper.run(weights, writing(self.x))
                self._is_stepping = False
            progress.periods += 1
            self.monitor()
        self.present_state()

    def present_state(self) -> np.ndarray:
        """This rank's part of the best vector so far. The stepper is then free for other use."""
        if self._is_stepping:
            self.stepper.run({self.stepper.level: 1.0}, writing(self.x))
            self._is_stepping = False
        if not (self._is_solving and self.krylov.ksp.getIterationNumber()):
            return reading(self.x)
        best = self.x.duplicate()
        self.krylov.iterate(self.x, best)
        values = reading(best).copy()
        best.destroy()
        return values

    def _norm_of_state(self) -> float:
        values = self.present_state()
        return math.sqrt(self.comm.allreduce(float(values @ values)))

    def _correct(self, dwell: float) -> float:
        """Bring the true residual under its tolerance. Returns a lower bound on the dwell time."""
        x, residual, change, progress = self.x, self._residual, self._change, self.progress
        tolerance, gain = self.tolerance(dwell), 0.0
        atol = self.krylov.ksp.getTolerances()[1]
        for done in range(_MOST_ROUNDS + 1):
            self.shell.residual(x, residual)
            if not math.isfinite(norm := residual.norm()):
                raise self._failure()
            progress.residual = norm / (x.norm() or norm or 1.0)
            if (done or not self.krylov.is_told) and (
                progress.residual <= 2 * tolerance or norm <= atol
            ):
                x.axpy(1.0, residual)
                return self.shell.dwell(gain)
            if done == _MOST_ROUNDS:
                break
            self._is_solving = True
            try:
                self._iterate(residual, self._norm_of_state, tolerance, notes_residual=True)
            finally:
                self._is_solving = False
            if math.isfinite(size := change.norm()):
                x.axpy(1.0, change)
            if self.krylov.ksp.getConvergedReason() < 0:
                break
            gain = max(gain, size / (norm or 1.0))
            if self.krylov.kind == "richardson" and not self.krylov.has_switched:
                return self.shell.dwell(gain)  # its own residual is the true one
        raise self._failure()

    def _iterate(
        self, rhs: PETSc.Vec, size: Callable[[], float], tolerance: float, notes_residual: bool
    ) -> None:
        progress, before, residuals = self.progress, self.progress.iterations, list[float]()

        def note(count: int, relative: float) -> None:
            progress.iterations = before + count
            progress.residual = relative if notes_residual else progress.residual
            residuals.append(relative)
            self.monitor()

        def share() -> float:
            """The residual falls about geometrically."""
            if len(residuals) < 2 or not residuals[0] > residuals[-1] > tolerance > 0:
                return 0.0
            return math.log(residuals[0] / residuals[-1]) / math.log(residuals[0] / tolerance)

        def words() -> str:
            left = f", residual {residuals[-1]:.1e} until {tolerance:.1e}" if residuals else ""
            return f"iteration {progress.iterations + 1}{left}"

        with working(words, share):
            self.krylov.solve(rhs, self._change, size, tolerance, note)
        if self.krylov.has_switched:
            self.shell.weights = self._filter_weights()

    def _measure_dwell(self) -> float:
        """The dwell time from |(I − Π₀)⁻¹x|/|x|, the field's sensitivity to the frequency."""
        size = self.x.norm()
        self._iterate(self.x, lambda: size, _DWELL_TOLERANCE, notes_residual=False)
        if self.krylov.has_switched:
            return self._measure_dwell()
        if self.krylov.ksp.getConvergedReason() < 0:
            raise self._failure()
        return self.shell.dwell(self._change.norm() / (size or 1.0))

    def _judge_resonance(self, dwell: float) -> None:
        """Refuse, or warn of, a frequency so near a resonance that the mesh cannot resolve it."""
        if self.problem.is_lossy:
            return
        radians = self.tone.omega * dwell
        error = radians * self.stepper.speed_error() * (self.choices.accuracy is None)
        if radians > 2 * _GREATEST_Q or (error > _LOST and dwell > self.times.dwell):
            raise self._resonance()
        if error > _DOUBTFUL and self.times.dwell < dwell <= self.planned.dwell:
            warn(
                f"The frequency is so near a resonance that the mesh's error may be {error:.0%} of "
                "the field. Refine the mesh, or give -wave_accuracy."
            )

    def _resonance(self) -> SolveError:
        return SolveError(
            f"The frequency {1 / self.tone.period:.8g} is at a resonance, as far as the mesh can "
            "tell, and without losses the field there grows for ever. Give the medium a quality "
            "factor or an attenuation, move the frequency or, if it is off the resonance, refine "
            "the mesh."
        )

    def _failure(self) -> SolveError:
        reasons, progress = PETSc.KSP.ConvergedReason, self.progress
        reason = self.krylov.ksp.getConvergedReason()
        is_huge = not (progress.residual or 0) < _BLOWN_UP
        is_huge = is_huge or not math.isfinite(self._residual.norm())
        if reason == reasons.DIVERGED_NANORINF or is_huge:
            return SolveError(
                "The steady state's wave solves blow up. Give more -wave_steps in a period, and "
                "check the size of the data."
            )
        how = "has stalled"
        remedy = "Use gmres with more -wave_periods, or loosen -steady_ksp_rtol."
        if self.has_run_out:
            how, remedy = "has not converged", "Raise -steady_ksp_max_it, or -wave_periods."
        if self._may_resonate():
            remedy += " At a resonance without losses there is no steady state: add some losses."
        return SolveError(
            f"The steady state's {self.krylov.kind} {how} after {progress.iterations} iterations, "
            f"at the relative residual {progress.residual:.2g}. {remedy}"
        )

    @property
    def has_run_out(self) -> bool:
        """True if the KSP stopped at -steady_ksp_max_it, so that a checkpoint is worth writing."""
        reason = self.krylov.ksp.getConvergedReason()
        return bool(reason == PETSc.KSP.ConvergedReason.DIVERGED_MAX_IT)

    @property
    def blur(self) -> float:
        """The distance from a source within which its interpolation weights smooth the field."""
        return _BLUR_CELLS * max(least for least, _ in self.stepper.plan.spacings)

    def refine(self, choices: Choices) -> None:
        self.choices = choices
        self.set_up(PlanRequest(self.planned.dwell))

    def field(self) -> tuple[Part, np.ndarray]:
        """This rank's part of the complex field on the problem's mesh, and the receivers'."""
        stepper = self.stepper
        real, imaginary = (
            stepper.read(part * stepper.inverse_root_mass)
            for part in stepper.parts(self.present_state())[:2]
        )
        at_receivers = real.at_receivers + 1j * imaginary.at_receivers
        with collective_errors(self.comm):
            stepper.correct_near_field(at_receivers)
        at_receivers[geophones_of(self.problem.receivers)] /= 1j * self.tone.omega
        values = real.field.values + 1j * imaginary.field.values
        return real.field._replace(values=values), at_receivers
