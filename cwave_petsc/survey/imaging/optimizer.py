"""The optimizer of FWI: TAO, on Vecs of a DMDA with one value a node for each unknown."""

from __future__ import annotations

import copy
import itertools
import math
from collections.abc import Callable

import numpy as np

from ...errors import InputError, warn
from ...parallel.grid import reading, writing
from ...parallel.runtime import PETSc, petsc_errors_as
from ...problem.boxes import extent
from ...settings.database import Database, temporary_options
from ...settings.files import Options
from ..model_grid import ModelGrid
from .objective import Objective

_ITERATIONS, _INNER_ITERATIONS = 20, 10
# PETSc's own diagonal scaling takes 11 vectors, and gains nothing after our preconditioner. Each
# pair in the history takes 3.
_LEAN: Options = {"tao_blmvm_mat_lmvm_scale_type": "scalar", "tao_blmvm_mat_lmvm_hist_size": "3"}
# Other types need residuals or constraints, and PETSc may crash without them.
GRADIENT_TYPES = (
    "blmvm", "bqnls", "bqnkls", "bqnktr", "bqnktl", "bncg", "lmvm", "cg", "owlqn", "bmrm", "nm",
)  # fmt: skip
NEWTON_TYPES = ("bnls", "bntr", "bntl", "nls", "ntr", "ntl")
# By TaoConvergedReason, whose name in petsc4py differs between the versions.
_DIVERGED_MAXITS = -2
_REASONS = dict.fromkeys((3, 4, 5, 7), "its tolerance") | dict.fromkeys((-2, -5), "its limit")
_REASONS |= {6: "a tiny step", -4: "a NaN", -6: "a failed line search", -7: "a tiny trust region"}


def limits() -> tuple[int, float]:
    """The most iterations and the most evaluations that the -tao_ options allow."""
    iterations, evaluations = (
        Database().number(f"tao_max_{name}", None) for name in ("it", "funcs")
    )
    is_free = evaluations is None or evaluations < 0
    if iterations is None:
        iterations = _ITERATIONS if is_free else evaluations
    return int(iterations or 0), math.inf if is_free else evaluations or 0


def checked_type(has_hessian: bool) -> str:
    """The -tao_type, if it can run with a gradient and perhaps Gauss–Newton's Hessian."""
    kind = (Database().text("tao_type") or "blmvm").lower()
    if kind in NEWTON_TYPES and not has_hessian:
        raise InputError(
            f"-tao_type {kind} takes Gauss–Newton's Hessian, which is that of the misfit l2. Use "
            "that misfit, or -tao_type blmvm."
        )
    if kind not in GRADIENT_TYPES + NEWTON_TYPES:
        raise InputError(
            f"TAO cannot run as -tao_type {kind} with a gradient and a Hessian alone. Use one of "
            f"{', '.join(GRADIENT_TYPES[:6] + NEWTON_TYPES[:3])}."
        )
    for name, pc in Database().peek("tao_").items() if kind in NEWTON_TYPES else ():
        if name.endswith("pc_type") and pc.lower() not in ("none", "lmvm", "python"):
            raise InputError(
                f"-{name} {pc} needs the Hessian's entries, and that is a MatShell. Use lmvm or "
                "none, and even out the update by -wave_precondition."
            )
    if kind == "nm":
        warn("-tao_type nm begins with one evaluation for each node of the model. Prefer blmvm.")
    return kind


class Optimizer:
    """One run of TAO from x = 0, and the context of its Hessian's MatShell.

    TAO gets the objective divided by the size of its first value, or it would take a small
    objective for convergence.
    """

    def __init__(self, objective: Objective, grid: ModelGrid) -> None:
        self._objective, self._grid, self.evaluations = objective, grid, 0
        self._shape = len(objective.updates), *extent(grid.box)
        self._unit: float | None = None
        self._has_slope, self._shift, self._at = False, 0.0, np.zeros(0)

    def _nodal(self, values: np.ndarray) -> np.ndarray:
        return values.reshape(self._shape, order="F")

    def run(
        self,
        kind: str,
        limits: tuple[int, float],
        monitor: Callable[[int, float, np.ndarray], None],
    ) -> str:
        """Minimise, and return why TAO stopped. monitor(step, value, x) is called at the start, and
        after each iteration that has lowered the objective."""
        iterations, self._most = limits
        dm, tao = self._grid.dm, PETSc.TAO().create(self._grid.comm)
        dm = dm.duplicate(dof=self._shape[0]) if self._shape[0] > 1 else copy.copy(dm)
        x, gradient, *bounds = vectors = [dm.createGlobalVec() for _ in range(4)]
        hessian = PETSc.Mat().createPython((x.getSizes(),) * 2, self, comm=self._grid.comm)
        best, steps_down, steps = math.inf, -1, itertools.count()

        def watch(tao: PETSc.TAO) -> None:
            nonlocal best, steps_down
            step, value = next(steps), tao.getSolutionStatus()[1]  # some types count 0 twice
            if value < best:
                best, steps_down = value, steps_down + 1
                monitor(step, value * (self._unit or 1), self._nodal(reading(tao.getSolution())))
            if step >= iterations:
                tao.setConvergedReason(_DIVERGED_MAXITS)

        try:
            x.zeroEntries()
            for end, bound in enumerate(bounds):
                for k, update in enumerate(self._objective.updates):
                    self._nodal(writing(bound))[k] = update.limit(end)
            with petsc_errors_as(InputError, "TAO cannot run as the -tao_ options say"):
                tao.setType(kind)
                tao.setSolution(x)
                tao.setVariableBounds(*bounds)
                tao.setObjectiveGradient(self._evaluate, gradient)
                tao.setTolerances(0.0, 0.0, 1e-8)
                if kind in NEWTON_TYPES:
                    hessian.setUp()
                    hessian.setOption(PETSc.Mat.Option.SYMMETRIC, True)
                    tao.setHessian(self._move_hessian, hessian)
                    tao.getKSP().setTolerances(max_it=_INNER_ITERATIONS)
                    if not kind.startswith("b"):  # whose default needs the matrix's entries
                        tao.getKSP().getPC().setType("none")
                most: Options = {
                    "tao_max_it": str(max(iterations, 1)),  # PETSc 3.25 refuses 0; `watch` stops
                    "tao_max_funcs": str(int(min(self._most, 1e9))),
                }
                lean = {x: y for x, y in _LEAN.items() if kind == "blmvm" and not Database().has(x)}
                with temporary_options(most | lean):
                    tao.setFromOptions()
                    tao.setMonitor(watch)  # after -tao_cancelmonitors
                    tao.solve()
            return self._reason(tao.getConvergedReason(), steps_down > 0)
        finally:
            for owned in (tao, hessian, *vectors, dm):
                owned.destroy()

    def _reason(self, code: int, has_descended: bool) -> str:
        reason = "its limit" if self.evaluations >= self._most else _REASONS.get(code, "a failure")
        has_tried = reason != "its limit" or self.evaluations > 2
        if has_tried and self._has_slope and not has_descended:
            warn(
                f"TAO stopped at {reason}, with no lower misfit in {self.evaluations} "
                "evaluations, so the model is unchanged. If it is not at a minimum already, "
                "lower any regularisation's weight, check the sign of your own misfit's adjoint "
                "source, or choose another -tao_type."
            )
        return reason

    def _evaluate(self, tao: PETSc.TAO, x: PETSc.Vec, gradient: PETSc.Vec) -> float:
        if self.evaluations >= max(self._most, 1):  # a line search would go on past the limit
            return math.inf
        value = self._objective(self._nodal(reading(x)), self._nodal(writing(gradient)))
        self.evaluations, self._unit = self.evaluations + 1, self._unit or abs(value) or 1.0
        gradient.scale(1 / self._unit)
        self._has_slope |= gradient.norm() > 0
        return value / self._unit

    def _move_hessian(self, tao: PETSc.TAO, x: PETSc.Vec, *mats: PETSc.Mat) -> None:
        self._at, self._shift = self._nodal(reading(x).copy()), 0.0

    def mult(self, mat: PETSc.Mat, change: PETSc.Vec, product: PETSc.Vec) -> None:
        self._objective.curvature(
            self._at, self._nodal(reading(change)), self._nodal(writing(product))
        )
        product.axpby(self._shift, 1 / (self._unit or 1), change)

    multTranspose = mult

    def shift(self, mat: PETSc.Mat, amount: float) -> None:
        self._shift += amount
