"""The optimizer of FWI: TAO, on whole arrays that every rank holds."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from ..errors import InputError, warn
from ..grid.vectors import gathered, put_own
from ..runtime import MPI, PETSc, keep_communicator, petsc_errors_as
from ..settings.database import Database, lent
from ..settings.files import Options

_ITERATIONS = 20
# Other types need a Hessian, residuals or constraints, and PETSc may crash without them.
_TYPES = "blmvm bqnls bqnkls bqnktr bqnktl bncg lmvm cg owlqn bmrm nm"
# By TaoConvergedReason.
_REASONS = dict.fromkeys((3, 4, 5, 7), "its tolerance") | dict.fromkeys((-2, -5), "its limit")
_REASONS |= {6: "a tiny step", -4: "a NaN", -6: "a failed line search", -7: "a tiny trust region"}
Objective = Callable[[np.ndarray], tuple[float, np.ndarray]]


def limits() -> tuple[int, float]:
    """The most iterations and the most evaluations that the -tao_ options allow."""
    iterations, evaluations = (
        Database().number(f"tao_max_{name}", None) for name in ("it", "funcs")
    )
    is_free = evaluations is None or evaluations < 0
    if iterations is None:
        iterations = _ITERATIONS if is_free else evaluations
    return int(iterations or 0), math.inf if is_free else evaluations or 0


def _refuse_unsuitable_type() -> None:
    if (kind := Database().text("tao_type")) and kind.lower() not in _TYPES.split():
        raise InputError(
            f"TAO cannot run as -tao_type {kind} with a gradient alone. Use one of "
            f"{', '.join(_TYPES.split()[:8])}."
        )


class Optimizer:
    """It starts from x = 0. TAO gets the objective divided by the size of its first value, or it
    would take a small objective for convergence."""

    def __init__(self, objective: Objective, comm: MPI.Comm) -> None:
        self._objective, self._comm, self.evaluations = objective, comm, 0
        self._unit: float | None = None
        self._has_slope = False

    def run(
        self,
        lower: np.ndarray,
        upper: np.ndarray,
        limits: tuple[int, float],
        monitor: Callable[[int, float, np.ndarray], None],
    ) -> str:
        """The monitor hears of the start, and of each iteration that has lowered the objective.
        Returns why TAO stopped."""
        _refuse_unsuitable_type()
        keep_communicator(self._comm)
        iterations, self._most = limits
        x = PETSc.Vec().createMPI(lower.size, comm=self._comm)
        vectors, tao = [x, *(x.duplicate() for _ in range(3))], PETSc.TAO().create(self._comm)
        best, steps_down = math.inf, -1

        def watch(tao: PETSc.TAO) -> None:
            nonlocal best, steps_down
            step, value = tao.getSolutionStatus()[:2]
            if value < best:
                best, steps_down = value, steps_down + 1
                monitor(step, value * (self._unit or 1), gathered(tao.getSolution()))

        try:
            x.zeroEntries()
            put_own(lower, vectors[1])
            put_own(upper, vectors[2])
            with petsc_errors_as(InputError, "TAO cannot run as the -tao_ options say"):
                tao.setType("blmvm")
                tao.setSolution(x)
                tao.setVariableBounds(*vectors[1:3])
                tao.setObjectiveGradient(self._evaluate, vectors[3])
                tao.setTolerances(0.0, 0.0, 1e-8)
                most: Options = {
                    "tao_max_it": str(iterations),
                    "tao_max_funcs": str(int(min(self._most, 1e9))),
                }
                with lent(most):
                    tao.setFromOptions()
                    tao.setMonitor(watch)  # after -tao_cancelmonitors
                    tao.solve()
            reason = (
                "its limit"
                if self.evaluations >= self._most
                else _REASONS.get(tao.getConvergedReason(), "a failure")
            )
            has_tried = reason != "its limit" or self.evaluations > 2
            if has_tried and self._has_slope and steps_down < 1:
                warn(
                    f"TAO stopped at {reason}, with no lower misfit in {self.evaluations} "
                    "evaluations, so the model is unchanged. If it is not at a minimum already, "
                    "check the sign of the misfit's adjoint source, or choose another -tao_type."
                )
            return reason
        finally:
            for owned in (tao, *vectors):
                owned.destroy()

    def _evaluate(self, tao: PETSc.TAO, x: PETSc.Vec, gradient: PETSc.Vec) -> float:
        if self.evaluations >= max(self._most, 1):  # a line search would go on past the limit
            return math.inf
        value, slope = self._objective(gathered(x))
        self.evaluations, self._unit = self.evaluations + 1, self._unit or abs(value) or 1.0
        self._has_slope |= bool(slope.any())
        put_own(slope / self._unit, gradient)
        return value / self._unit
