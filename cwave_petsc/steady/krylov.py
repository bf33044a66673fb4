"""The WaveHoltz iteration as a MatShell, and the KSP with the prefix steady_ that solves with it.

Π runs some periods from a state, with the sources on, and filters the states on the way with
weights that keep the frequency ω. The steady state is its fixed point. With Π₀ for the same without
sources, a correction δ of the state x solves (I − Π₀)δ = Πx − x.

The method is not the paper's, but that of Appelö, Garcia and Runborg, *WaveHoltz: iterative
solution of the Helmholtz equation via the wave equation* (2020).
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from ..errors import InputError, SolveError
from ..parallel.grid import reading, writing
from ..parallel.resources import available_memory, require_memory
from ..parallel.runtime import MPI, PETSc, petsc_errors_as
from ..settings.database import Database
from .stepper import Stepper

PREFIX = "steady_"
_FOR_SYMMETRIC = ("cg", "cr", "minres", "symmlq", "fcg", "pipecg", "pipecr", "groppcg", "chebyshev")
_NEED_TRANSPOSE = ("bicg", "lsqr", "cgne", "cgls", "qcg", "ibcgs", "tsirm")
_MOST_ITERATIONS = 10_000
_LONGEST_RESTART, _SHORTEST_RESTART, LEAST_VECTORS = 300, 3, 8
_MEMORY_SHARE = 0.5  # of what is free, for GMRES's basis
_NORM_INTERVAL = 8  # the iterations after which the field's norm is computed again
_SETTLED = 0.05  # a first residual under this share of that norm will hardly change it
_RICHARDSON_GAIN = 0.45  # GMRES takes over if two iterations leave more of the residual than this
_PATIENCE, _PROGRESS = 400, 0.9  # it has stalled if so many iterations gain less than this factor


def filter_weights(steps: int, periods: int, filtered: int, samples: int) -> dict[int, float]:
    """The filter's weight for each time level, over the last `filtered` of a run's `periods`.

    They are the weights of least norm that keep a state of the frequency ω and remove a constant
    one. A period has `steps` levels, of which `samples` get a weight.
    """
    places = periods - np.arange(filtered * samples)[::-1] / samples
    levels = np.unique(np.rint(steps * places).astype(int))
    phases = 2 * np.pi * levels / steps
    weights = np.linalg.lstsq([np.cos(phases), np.sin(phases), 1 + 0 * phases], [1, 0, 0], None)[0]
    return {n: w for n, w in zip(levels.tolist(), weights.tolist(), strict=True) if abs(w) > 1e-12}


def symmetric_weights(steps: int, periods: int) -> dict[int, float]:
    """The trapezoidal rule for (2/T)∫(cos ωt − α/2)·dt over all levels. α is near ½, and makes ω
    the peak of the filter's gain (Appelö, Banks, Henshaw and Schwendeman, 2025)."""
    phases, turn = 2 * np.pi * np.arange(steps * periods + 1) / steps, 2 * np.pi / steps
    weights = (np.cos(phases) - np.tan(turn / 2) / np.tan(turn) / 2) * 2 / (steps * periods)
    weights[[0, -1]] /= 2
    return dict(enumerate(weights.tolist()))


def require_vectors_fit(stepper: Stepper) -> None:
    size = 8 * stepper.comm.allreduce(stepper.size, op=MPI.MAX)
    remedy = "Allow a larger error, or use a smaller box or more machines."
    require_memory(stepper.comm, LEAST_VECTORS * size, "The steady state's KSP", remedy)


class WaveHoltz:
    """The context of the MatShell I − Π₀."""

    def __init__(self, stepper: Stepper, weights: dict[int, float]) -> None:
        self.stepper, self.weights = stepper, weights

    @property
    def _time(self) -> float:
        """The time by which one application of Π advances a wave."""
        return float(np.mean(list(self.weights))) / self.stepper.steps * self.stepper.tone.period

    def gain(self, dwell: float) -> float:
        """The ratio of the error to the residual, if waves stay in the box for this time."""
        return max(dwell / self._time, 1.0)

    def dwell(self, gain: float) -> float:
        """The inverse of `gain`."""
        return gain * self._time

    def create_mat(self) -> PETSc.Mat:
        sizes = (self.stepper.size, PETSc.DECIDE)
        mat = PETSc.Mat().createPython((sizes, sizes), self, comm=self.stepper.comm)
        mat.setUp()
        return mat

    def _filter(self, state: np.ndarray, signals: np.ndarray | None, out: np.ndarray) -> None:
        self.stepper.load(state)
        if signals is not None:
            self.stepper.drive(signals, max(self.weights))
        self.stepper.run(self.weights, out)

    def residual(self, x: PETSc.Vec, out: PETSc.Vec) -> None:
        """out = Πx − x"""
        self._filter(reading(x), self.stepper.tone.signals, writing(out))
        out.axpy(-1.0, x)

    def mult(self, mat: PETSc.Mat, x: PETSc.Vec, out: PETSc.Vec) -> None:
        self._filter(reading(x), None, writing(out))
        out.aypx(-1.0, x)


class SymmetricWaveHoltz(WaveHoltz):
    """A form of I − Π₀ that is symmetric and positive, as CG needs, without losses and open sides.

    Re U and Im U each have a run of their own, which starts with the other at zero.
    """

    def gain(self, dwell: float) -> float:
        return max(1.5 * (dwell / self._time) ** 2, 1.0)

    def dwell(self, gain: float) -> float:
        return (gain / 1.5) ** 0.5 * self._time

    def _filter(self, state: np.ndarray, signals: np.ndarray | None, out: np.ndarray) -> None:
        stepper, alone, filtered = self.stepper, np.empty(state.size), np.empty(state.size)
        out[:] = 0.0
        parts = (None, None) if signals is None else (signals.real, 1j * signals.imag)
        for which, own in enumerate(parts):
            alone[:] = 0.0
            stepper.parts(alone)[which][...] = stepper.parts(state)[which]
            if stepper.comm.allreduce(bool(alone.any())) or (own is not None and own.any()):
                super()._filter(alone, own, filtered)
                stepper.parts(out)[which][...] = stepper.parts(filtered)[which]


class SteadyKrylov:
    """Solves (I − Π₀)δ = r, until the residual is small beside the corrected state x + δ.

    Where waves leave quickly, Richardson's iteration is as good as any and needs the least memory.
    So as a `default`, it runs for as long as it gains fast, and then gives way to GMRES.
    """

    def __init__(self, comm: MPI.Comm, default: str) -> None:
        self.ksp, self._comm, database = PETSc.KSP().create(comm), comm, Database(PREFIX)
        self._mat: PETSc.Mat | None = None
        self._error: BaseException | None = None
        self.ksp.setOptionsPrefix(PREFIX)
        is_told = database.peek("ksp_type", "ksp_richardson_", "ksp_gmres_")
        self.is_told = bool(database.peek("ksp_", "pc_"))  # and so is to run, even if not needed
        self.may_switch = default == "richardson" and not is_told
        self.has_switched = False  # from Richardson's iteration to GMRES, in the last solve
        self.ksp.setType("gmres" if database.peek("ksp_gmres_") else default)
        self.ksp.getPC().setType("none")
        self.ksp.setTolerances(atol=0.0, max_it=_MOST_ITERATIONS)
        self._sets_restart = not database.has("ksp_gmres_restart")
        try:
            self.rtol = database.number("ksp_rtol", None)  # if the user gives one
            with petsc_errors_as(InputError, "Cannot use the -steady_ksp_ options"):
                self.ksp.setFromOptions()
            self._refuse_unsuitable()
        except BaseException:
            self.destroy()
            raise

    def _refuse_unsuitable(self) -> None:
        ksp = self.ksp
        if self.kind in (*_NEED_TRANSPOSE, "preonly", "none"):
            raise InputError(
                f"-steady_ksp_type {self.kind} needs more of the operator than its action. Use "
                "gmres, bcgs, richardson or, in a room without losses, cg."
            )
        if ksp.getPC().getType() not in ("none", "python"):
            raise InputError("A steady state's operator has no entries. Drop -steady_pc_type.")
        if ksp.getNormType() == PETSc.KSP.NormType.NONE:
            raise InputError("A steady state needs its residual. Drop -steady_ksp_norm_type none.")

    @property
    def kind(self) -> str:
        return str(self.ksp.getType())

    @property
    def needs_symmetry(self) -> bool:
        return self.kind in _FOR_SYMMETRIC

    def bind(self, shell: WaveHoltz) -> None:
        """Give the KSP its operator, and GMRES the longest restart that fits in memory."""
        self.release()
        require_vectors_fit(shell.stepper)
        size = 8 * self._comm.allreduce(shell.stepper.size, op=MPI.MAX)
        free = self._comm.allreduce(available_memory() / self._comm.size, op=MPI.MIN)
        fitting = int(_MEMORY_SHARE * free / size) - LEAST_VECTORS
        self._restart = min(max(fitting, _SHORTEST_RESTART), _LONGEST_RESTART)
        if self._sets_restart and self.kind.endswith("gmres"):
            self.ksp.setGMRESRestart(self._restart)
        self._mat = shell.create_mat()
        self.ksp.setOperators(self._mat)
        self.vectors: list[PETSc.Vec] = [self._mat.createVecRight() for _ in range(3)]

    def iterate(self, x: PETSc.Vec, out: PETSc.Vec) -> None:
        """During a solve: out = x + the present δ."""
        self.ksp.buildSolution(out)
        out.axpy(1.0, x)

    def solve(
        self,
        residual: PETSc.Vec,
        change: PETSc.Vec,
        size: Callable[[], float],
        tolerance: float,
        after_iteration: Callable[[int, float], None],
    ) -> None:
        """Solve for the `change` δ, until the residual's norm is under tolerance·size().

        `after_iteration` gets the count and that relative residual, and may raise an error.
        """
        reasons, ksp = PETSc.KSP.ConvergedReason, self.ksp
        _, atol, _, most = ksp.getTolerances()
        if self.has_switched:
            self.may_switch = self.has_switched = False
            ksp.setType("gmres")
            ksp.setGMRESRestart(self._restart)
        reference, history = 0.0, list[float]()

        def test(ksp: PETSc.KSP, count: int, norm: float) -> int:
            nonlocal reference
            if not math.isfinite(norm):
                return int(reasons.DIVERGED_NANORINF)
            is_changing = not history or history[0] > _SETTLED * reference
            is_due = not reference or norm <= 4 * tolerance * reference
            if count % _NORM_INTERVAL == 0 or (is_changing and is_due):
                reference = size()
            try:
                after_iteration(count, norm / reference if reference else 1.0)
            except BaseException as error:  # PETSc must leave its loop in good order
                self._error = error
                return int(reasons.DIVERGED_BREAKDOWN)
            if norm <= atol or (count and norm <= tolerance * reference):
                return int(reasons.CONVERGED_ATOL if norm <= atol else reasons.CONVERGED_RTOL)
            history.append(min([norm, *history[-1:]]))
            if self.may_switch and count > 2 and history[-1] > _RICHARDSON_GAIN * history[-3]:
                self.has_switched = True
                return int(reasons.CONVERGED_ITS)
            is_stalled = len(history) > _PATIENCE and history[-1] > _PROGRESS * history[-_PATIENCE]
            if is_stalled or norm > 1e6 * history[0]:
                return int(reasons.DIVERGED_DTOL)
            return int(reasons.DIVERGED_MAX_IT if count >= most else reasons.CONVERGED_ITERATING)

        ksp.setConvergenceTest(test)
        try:
            with petsc_errors_as(SolveError, f"The steady state's {self.kind} failed"):
                ksp.solve(residual, change)
        finally:
            ksp.setConvergenceTest(None)
        if error := self._error:
            self._error = None
            raise error

    def release(self) -> None:
        if self._mat is not None:
            self.ksp.reset()
            for thing in (*self.vectors, self._mat):
                thing.destroy()
        self._mat = None

    def destroy(self) -> None:
        self.release()
        self.ksp.destroy()
