"""One step of a three-level scheme.

The state is v and z = δ̄_t v rather than two levels of v: it loses less to round-off, lets the
step change, and keeps each in one Vec for the whole run.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..errors import SolveError, warn
from ..kernels import updates
from ..kernels.denormals import denormals_flushed
from ..linalg.grid import Vectors, reading, writing
from ..linalg.krylov import Krylov
from ..linalg.log import count_flops, logged
from ..linalg.system import System
from ..problem.domain import Domain
from ..runtime import MPI, PETSc
from .data import boundary_values, fill_vector
from .points import Points
from .right_side import CubicRightSide, RightSide
from .rule import Rule, first_rule, later_rule


@dataclass
class History:
    """What a run has recorded. The traces are this rank's shares, one array for each level."""

    times: list[float] = field(default_factory=lambda: [0.0])
    iterations: list[int] = field(default_factory=list)
    traces: list[np.ndarray] = field(default_factory=list)
    last_size: float = 0.0


@dataclass
class State:
    field: PETSc.Vec  # v
    velocity: PETSc.Vec  # z, or u1 before the first step
    change: PETSc.Vec  # w
    rhs: PETSc.Vec


class Stepper:
    def __init__(
        self, system: System, krylov: Krylov, domain: Domain, state: State,
        settings: dict[str, Any], graded: bool,
    ) -> None:  # fmt: skip
        self.system, self.krylov, self.domain, self.state = system, krylov, domain, state
        self.grid, self._settings = system.grid, settings
        self.vectors = Vectors(self.grid.dm)
        side = CubicRightSide if system.scheme.is_cubic else RightSide
        self.right_side = side(system, domain, self.vectors, graded)
        self._receivers = Points(self.grid, domain, domain.problem.receivers, as_delta=False)
        self.history = History()
        self.may_leap = False  # whether a step may be two sweeps that pass the KSP by
        self.size = 0.0  # the Euclidean norm of the field
        self.edge_values = np.empty(0)  # g at the present time
        self.kept_guess: PETSc.Vec | None = None  # gets each initial guess, if it is set

        fill_vector(self.grid, domain, "u0", state.field)
        fill_vector(self.grid, domain, "u1", state.velocity)
        state.change.zeroEntries()
        self._start()

    def _start(self) -> None:
        """Make the initial data agree with the boundary data."""
        grid, state = self.grid, self.state
        given = boundary_values(grid, self.domain, 0.0)
        gap = np.abs(reading(state.field)[grid.boundary] - given).max(initial=0)
        gap = grid.comm.allreduce(gap, op=MPI.MAX)
        if gap > 0 and gap > 1e-6 * state.field.norm(PETSc.NormType.INFINITY):
            warn(
                f"On the boundary, u0 differs from g at t = 0 by up to {gap:.3g}. g holds there, "
                "and the jump costs the scheme its order."
            )
        writing(state.field)[grid.boundary] = given
        if self.domain.problem.g is None:
            writing(state.velocity)[grid.boundary] = 0.0
        self.history.traces = [self._receivers.read(state.field)]

    def rule(self, size: float, new_time: float) -> Rule:
        history, sigma = self.history, self.system.scheme.sigma
        if not history.iterations:
            return first_rule(size, sigma, self._settings["start_forcing"])
        times = (history.times[-2], history.times[-1], new_time)
        return later_rule(len(history.times), times, history.last_size, size, sigma)

    def advance(self, rule: Rule) -> None:
        if rule.is_first:
            self._start()  # again, as the caller may have set the state by hand
        self.system.shift = rule.shift
        self.krylov.refresh()
        with logged("WaveStep"), denormals_flushed():
            leaps = self.may_leap and self.right_side.is_sparse(rule)
            squares, iterations = self._leap(rule) if leaps else self._solve(rule)
        self.size = math.sqrt(self.grid.add_up(squares)[0])
        if not math.isfinite(self.size):
            raise SolveError(
                f"{rule.where}, the field is no longer finite. Take a smaller step, and check the "
                "size of the data."
            )
        history = self.history
        history.times.append(rule.new_time)
        history.iterations.append(iterations)
        history.traces.append(self._receivers.read(self.state.field))
        history.last_size = rule.size

    def _leap(self, rule: Rule) -> tuple[float, int]:
        """One correction with θ = 1, fused with the update of z and v."""
        state, system = self.state, self.system
        with logged("WaveRHS"):
            self.right_side.assemble_guess(rule, state.field, state.change)
        assert self.krylov.shell is not None
        self.krylov.shell.applications += 1
        squares, _ = system.operators.update(
            updates.LEAP, state.change, state.field, rule.shift, rule.size,
            weight=system.inverse_rho, other=state.velocity, upper=True,
        )  # fmt: skip
        return squares, 1

    def _solve(self, rule: Rule) -> tuple[float, int]:
        state, boundary = self.state, self.grid.boundary
        has_g, edge = self.domain.problem.g is not None, self.edge_values
        if has_g:
            self.edge_values = boundary_values(self.grid, self.domain, rule.new_time)
            slope = (self.edge_values - reading(state.field)[boundary]) / rule.size
            edge = (slope - (0 if rule.is_first else reading(state.velocity)[boundary])) / rule.kick
        with logged("WaveRHS"):
            self.right_side.assemble(rule, state.field, state.velocity, edge, state.rhs)
            self._guess(rule, has_g)
            if self.kept_guess is not None:
                state.change.copy(self.kept_guess)
            self.right_side.add_upper_edge(rule, edge, state.rhs)
        iterations = self.krylov.solve(state.rhs, state.change, rule.where) if rule.shift else 0

        with logged("WaveUpdate"):
            if rule.is_first:
                state.velocity.zeroEntries()
            writing(state.change)[boundary] = edge if has_g else 0.0
            squares = updates.advance(
                writing(state.field), writing(state.velocity), rule.kick,
                reading(state.change), rule.size,
            )  # fmt: skip
            if has_g:
                writing(state.field)[boundary] = self.edge_values
            count_flops(6 * self.grid.size)
        return squares, iterations

    def _guess(self, rule: Rule, has_g: bool) -> None:
        state, guess = self.state, self._settings["guess"]
        if self.system.scheme.is_cubic and guess == "sigma0":
            guess = "previous_w"  # the σ = 0 scheme is far off at the steps that this one takes
        if guess == "sigma0" or not rule.shift:
            state.change.pointwiseMult(state.rhs, self.system.inverse_rho)
            if rule.is_first and not self.krylov.is_exact() and state.velocity.norm() > 0:
                self.right_side.refine_first_guess(rule, state.velocity, state.change)
            return
        if guess == "extrapolated" or rule.is_first:
            state.change.zeroEntries()
        elif guess == "previous":
            state.velocity.copy(state.change)
            state.change.scale(-1 / rule.kick)
        if has_g:
            writing(state.change)[self.grid.boundary] = 0.0
