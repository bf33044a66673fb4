"""Pennes's bioheat equation on a DMDA, stepped by a TS with the prefix heating_.

Finite volumes around the nodes give M·T′ + K·T = on·s for the rise T. M has the heat capacities, K
the conduction and the perfusion, and s the heat. No heat leaves through the box's sides.
"""

from __future__ import annotations

import contextlib
import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..errors import InputError, SolveError
from ..parallel.grid import Grid, reading, writing
from ..parallel.runtime import PETSc, petsc_errors_as
from ..problem.boxes import extent
from ..settings.database import Database, temporary_options
from ..settings.files import Options

PREFIX = "heating_"
_EXPLICIT = ("euler", "rk", "ssp")
_MOST_EXPLICIT_STEPS = 400  # for more, the CG's iterations of an implicit TS are cheaper
# The TS's estimate, τ²·T″/2, also bounds the error of the dose's linear interpolation in time.
_SHARE_OF_RISE, _MOST_KELVIN = 5e-4, 0.03


class Coefficients(NamedTuple):
    """SI values at this rank's nodes, [ix, iy, iz]."""

    capacity: np.ndarray  # J/(m³·K)
    conductivity: np.ndarray  # W/(m·K)
    cooling: np.ndarray  # by the blood, in W/(m³·K)
    heat: np.ndarray  # W/m³


class Stage(NamedTuple):
    seconds: float
    share: float  # of the heat that is on


def _cells(grid: Grid, metres: float) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """For each axis, the distances from this rank's nodes to the ones before and after them, as
    [side, node], and the widths of their volumes. A distance past a wall is 0."""
    gaps = []
    for axis, (part, wraps) in enumerate(zip(grid.box, grid.is_periodic, strict=True)):
        steps = np.pad(metres * grid.mesh.steps(axis), 1, "wrap" if wraps else "constant")
        gaps.append(np.array([steps[:-1][part], steps[1:][part]]))
    return gaps, [x.mean(axis=0) for x in gaps]


def _assembled(
    grid: Grid, given: Coefficients, gaps: list[np.ndarray], volumes: np.ndarray
) -> PETSc.Mat:
    """K. A face conducts by the harmonic mean of its two nodes, as an interface lies halfway."""
    own, dim = grid.vector(), len(grid.shape)

    def around(values: np.ndarray) -> np.ndarray:
        writing(own)[:] = values.ravel("F")
        ghosts = grid.with_ghosts(own).reshape(extent(grid.ghost_box), order="F")
        pairs = zip(grid.box, grid.ghost_box, strict=True)
        return np.pad(
            ghosts, [(1 - a.start + b.start, 1 - b.stop + a.stop) for a, b in pairs], "edge"
        )

    numbers = around(np.arange(*own.getOwnershipRange(), dtype=float)).astype(PETSc.IntType)
    resistances, inner = around(1 / given.conductivity), (slice(1, -1),) * dim
    columns = np.empty((grid.size, 2 * dim + 1), PETSc.IntType)
    entries = np.zeros(columns.shape)
    for slot, (axis, side) in enumerate(np.ndindex(dim, 2), 1):
        beside = (*inner[:axis], np.s_[2:] if side else np.s_[:-2], *inner[axis + 1 :])
        lengths = gaps[axis][side] * gaps[axis].mean(axis=0)
        scale = np.divide(2, lengths, np.zeros(lengths.size), where=lengths > 0)
        faces = volumes * scale.reshape(-1, *[1] * (dim - 1 - axis))
        columns[:, slot] = numbers[beside].ravel("F")
        entries[:, slot] = -(faces / (resistances[inner] + resistances[beside])).ravel("F")
    columns[:, 0] = numbers[inner].ravel("F")
    entries[:, 0] = (volumes * given.cooling).ravel("F") - entries.sum(axis=1)
    counts = min(2 * dim + 1, grid.size), min(2 * dim, own.getSize() - grid.size)
    matrix = PETSc.Mat().createAIJ((own.getSizes(),) * 2, nnz=counts, comm=grid.comm)
    rows = np.arange(0, columns.size + 1, columns.shape[1], dtype=PETSc.IntType)
    matrix.setValuesCSR(rows, columns.ravel(), entries.ravel(), addv=True)
    matrix.assemble()
    return matrix


class Bioheat:
    """The rise `x` as a Vec of the grid, from zero. Its methods are collective."""

    def __init__(self, grid: Grid, given: Coefficients, metres: float) -> None:
        """`metres` is the size of the mesh's unit."""
        gaps, widths = _cells(grid, metres)
        volumes = functools.reduce(np.multiply.outer, widths)
        volumes = volumes / grid.greatest(volumes.max())
        self._grid, self._stiffness = grid, _assembled(grid, given, gaps, volumes)
        self.x, self._masses, self._source, self._work = (grid.vector() for _ in range(4))
        writing(self._masses)[:] = (volumes * given.capacity).ravel("F")
        writing(self._source)[:] = (volumes * given.heat).ravel("F")
        self._stiffness.getDiagonal(self._work)
        self._stable_step = 0.95 / grid.greatest(
            (reading(self._work) / reading(self._masses)).max()
        )
        self._fastest = grid.greatest(np.abs(given.heat / given.capacity).max())  # in K/s
        self._share = 0.0

    def _slope(self, ts: PETSc.TS, time: float, x: PETSc.Vec, out: PETSc.Vec) -> None:
        self._stiffness.mult(x, out)
        out.axpby(self._share, -1.0, self._source)
        out.pointwiseDivide(out, self._masses)

    def _residual(
        self, ts: PETSc.TS, time: float, x: PETSc.Vec, rate: PETSc.Vec, out: PETSc.Vec
    ) -> None:
        self._work.pointwiseMult(self._masses, rate)
        self._stiffness.multAdd(x, self._work, out)
        out.axpy(-self._share, self._source)

    def _jacobian(
        self,
        ts: PETSc.TS,
        time: float,
        x: PETSc.Vec,
        rate: PETSc.Vec,
        shift: float,
        *mats: PETSc.Mat,
    ) -> None:
        self._stiffness.copy(mats[0], structure=True)
        self._work.axpby(shift, 0.0, self._masses)
        mats[0].setDiagonal(self._work, addv=True)

    def _stepper(self, stages: Sequence[Stage], stack: contextlib.ExitStack) -> PETSc.TS:
        """Heun's method or, for a long time on a fine mesh, a Rosenbrock method with CG."""
        steps = sum(x.seconds for x in stages) / self._stable_step
        is_brief = steps < _MOST_EXPLICIT_STEPS * math.sqrt(len(stages))
        kind = Database(PREFIX).text("ts_type") or ("rk" if is_brief else "rosw")
        usual: Options = {"ts_type": kind, "ts_adapt_wnormtype": "infinity", "ts_max_reject": "100"}
        stack.callback((ts := PETSc.TS().create(self._grid.comm)).destroy)
        ts.setOptionsPrefix(PREFIX)
        if kind in _EXPLICIT:
            ts.setRHSFunction(self._slope, self._grid.vector())
            usual |= {"ts_rk_type": "2a", "ts_adapt_dt_max": repr(self._stable_step)}
        else:
            stack.callback((jacobian := self._stiffness.duplicate(copy=True)).destroy)
            ts.setIFunction(self._residual, self._grid.vector())
            ts.setIJacobian(self._jacobian, jacobian)
            usual |= {"ts_rosw_type": "2m", "snes_type": "ksponly", "ksp_type": "cg"}
            usual |= {"pc_type": "jacobi", "ksp_rtol": "1e-5"}
        ts.setExactFinalTime(PETSc.TS.ExactFinalTime.MATCHSTEP)
        ts.setMaxSteps(10**9)
        own = {PREFIX + name: x for name, x in usual.items() if not Database(PREFIX).has(name)}
        stack.enter_context(temporary_options(own))
        with petsc_errors_as(InputError, "The heating's TS cannot run as the options say"):
            ts.setFromOptions()
        return ts

    def run(self, stages: Sequence[Stage], monitor: Callable[[float], None]) -> None:
        """Go through the stages, and call monitor(time) after each step."""
        with contextlib.ExitStack() as stack:
            stack.callback(self._stiffness.destroy)
            ts, now, peak = self._stepper(stages, stack), 0.0, 0.0
            is_told = any(map(Database(PREFIX).has, ("ts_atol", "ts_rtol")))
            first = min(self._stable_step, *(x.seconds for x in stages)) / 4
            least = self._fastest * first or 1.0

            def after_step(ts: PETSc.TS, step: int, time: float, x: PETSc.Vec) -> None:
                nonlocal now, peak
                peak = max(peak, x.norm(PETSc.NormType.INFINITY))
                if not is_told:
                    ts.setTolerances(
                        1e-12,
                        min(_SHARE_OF_RISE * max(peak, least), max(_MOST_KELVIN, 1e-4 * peak)),
                    )
                if time > now:
                    monitor(now := time)

            ts.setMonitor(after_step)
            for stage in stages:
                self._share = stage.share
                ts.setMaxTime(now + stage.seconds)
                ts.setTimeStep(min(Database(PREFIX).number("ts_dt", first) or first, stage.seconds))
                with petsc_errors_as(SolveError, "The heating's TS has failed"):
                    ts.solve(self.x)
                if ts.getConvergedReason() != PETSc.TS.ConvergedReason.CONVERGED_TIME:
                    raise SolveError(
                        f"The heating's TS has stopped early, at {now:.3g} s. Drop the "
                        "-heating_ts_ options that limit its steps."
                    )
