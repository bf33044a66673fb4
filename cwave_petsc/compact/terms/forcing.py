"""The terms that drive the waves: the forcing f, and point sources, forces and transducers."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable

import numpy as np

from ...discretization.wavelets import distinct_wavelets, started_early, warped_wavelets
from ...parallel.communicator import MPICommunicator
from ...parallel.grid import reading, writing
from ...parallel.runtime import PETSc, collective_errors
from ...problem.wavelets import wavelet_value
from ..operators.points import Points
from ..plan.step_coefficients import StepCoefficients
from .boundary import WallCheck
from .medium import correct_at_rigid_walls
from .term import InputBound, RunSetup, Target, Term


class Forcing(Term):
    """The term f_N = Pf + Q(s_tN − I)f. It evaluates f once at each time that a step needs."""

    is_averaged = is_forcing = True

    def __init__(self, setup: RunSetup) -> None:
        super().__init__(setup)
        self._samples: dict[float, PETSc.Vec] = {}
        is_wide = self.plan.scheme.basis.formula.is_wide
        self._wall_check = WallCheck(self.system, self.plan.domain, "f") if is_wide else None

    def prepare(self, step: StepCoefficients) -> None:
        times = [time for time, _ in step.samples]
        for time in times:
            if time not in self._samples:
                stale = next((known for known in self._samples if known not in times), None)
                vector = self.vectors.new() if stale is None else self._samples.pop(stale)
                self.plan.domain.sample(self.grid, "f", vector, time)
                self._samples[time] = vector
                if self.medium.unscale is not None:
                    self._weigh(vector, time)
                if self._wall_check:
                    self._wall_check.warn_at(vector, time)

    def _weigh(self, vector: PETSc.Vec, time: float) -> None:
        """Turn f into the forcing of the scaled field of `compact.terms.medium`."""
        grid, domain = self.grid, self.plan.domain
        with collective_errors(grid.comm):
            fill = functools.partial(domain.fill, "f", time=time)
            correct_at_rigid_walls(domain, fill, grid.box, grid.nodal(writing(vector)))
        writing(vector)[:] *= self.medium.force_factors

    def _in_time(self, step: StepCoefficients) -> tuple[PETSc.Vec, PETSc.Vec]:
        """The step's mean of f in time, and f at its middle level."""
        mean = self.system.work
        mean.zeroEntries()
        mean.maxpy([w for _, w in step.samples], [self._samples[t] for t, _ in step.samples])
        return mean, self._samples[step.time]

    def add(self, step: StepCoefficients, target: Target) -> None:
        scheme, stencils = self.plan.scheme, self.system.operators.boundary_stencils
        mean, middle = self._in_time(step)
        if scheme.corrects_in_time:
            stencils.apply(scheme.forcing_correction, mean, target.vector, add=True)
        rest = scheme.forcing_average - scheme.forcing_correction
        if rest.any():
            stencils.apply(rest, middle, target.vector, add=True)

    def input_bound(self) -> InputBound:
        return InputBound(force=max(float(vector.norm()) for vector in self._samples.values()))


class SourceTerm(Term):
    """The term Σ_j δ(x − x_j)·w_j(t), which enters f_N through B_h, as in the paper's section 5.

    B_h⁻¹ then cancels that B_h, and a source and a receiver are reciprocal.
    """

    is_forcing = True

    def __init__(self, setup: RunSetup) -> None:
        super().__init__(setup)
        problem, sources = setup.plan.problem, setup.plan.problem.sources
        distinct, self._columns = distinct_wavelets(problem)
        self._wavelets = [(sources[n].signal, n + 1) for n in distinct]
        points = Points(self.grid, setup.plan.domain, as_delta=True)
        self.footprints, (self._points, nodes, self._weights) = points.footprints, points.entries()
        if setup.medium.unscale is not None:
            self._weights *= setup.medium.unscale[nodes]
        self._nodes, self._slots = np.unique(nodes, return_inverse=True)
        squares = np.bincount(self._points, self._weights**2, len(sources))
        self._norms = np.sqrt(self.grid.comm.allreduce(squares))  # of each source's δ
        self._known: dict[float, np.ndarray] = {}
        self._amplitudes: Callable[[float], np.ndarray] = self._own_amplitudes

    def drive(self, amplitudes: Callable[[float], np.ndarray]) -> None:
        """Take the sources' signals from `amplitudes(time)`, in place of their wavelets."""
        self._amplitudes, self._known = amplitudes, {}

    def _own_amplitudes(self, time: float) -> np.ndarray:
        return np.array([wavelet_value(w, time, n) for w, n in self._wavelets])[self._columns]

    def prepare(self, step: StepCoefficients) -> None:
        known, times = self._known, [time for time, _ in step.samples]
        with collective_errors(self.grid.comm):
            self._known = {t: known[t] if t in known else self._amplitudes(t) for t in times}

    def add(self, step: StepCoefficients, target: Target) -> None:
        amplitudes = sum((share * self._known[t] for t, share in step.samples), np.zeros(1))
        shares = self._weights * (target.factor * amplitudes)[self._points]
        values = np.bincount(self._slots, shares, self._nodes.size)
        if target.weight is not None:
            values = values * reading(target.weight)[self._nodes]
        writing(target.vector)[self._nodes] += values

    def input_bound(self) -> InputBound:
        return InputBound(force=float(self._norms @ np.abs(list(self._known.values())).max(axis=0)))


class WarpedSourceTerm(SourceTerm):
    """The sources with the wavelets of `discretization.time_warp`, for equal steps."""

    _step, _table = 0.0, np.empty((0, 0))

    def prepare(self, step: StepCoefficients) -> None:
        level, problem = step.number - 1, self.plan.problem
        elapsed = step.time + step.early_steps * step.size
        if not math.isclose(elapsed, level * step.size, rel_tol=1e-7):
            return super().prepare(step)
        if step.size != self._step or level >= len(self._table):
            problem = started_early(problem.replace(receivers=()), step.early_steps * step.size)
            steps = round(problem.end_time / step.size)
            warp = self.plan.warp_band.warp(step.size, is_from_rest=False)
            steps = 2 * level if level > warp.last_level(steps) else steps
            count = warp.last_level(steps) + 1
            # A run may go on past its end, and read levels that were made for the look-ahead.
            problem = problem.replace(end_time=step.size * (count if warp.sigma else steps))
            self._step, ranks = step.size, MPICommunicator(self.grid.comm)
            self._table = warped_wavelets(problem, step.size, count, ranks, warp)
        # The table halves the first level, and so does the first step: one of the two is undone.
        self._known = {step.time: self._table[level, self._columns] * (1 + step.is_first)}
