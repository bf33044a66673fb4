"""The state of a run of one of the paper's schemes."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..grid.vectors import reading
from ..integrators.integrator import Integrator
from ..planning.plan import SchemePlan
from ..problem.boxes import Part
from ..runtime import MPI, PETSc
from ..terms.table import make_terms
from ..terms.term import Stage
from .state import Record, RunState, Summary
from .unwarping import Unwarping

_STORED_LEVELS = ("field", "velocity", "change")


class SchemeState(RunState):
    plan: SchemePlan

    def __init__(self, stage: Stage, integrator: Integrator) -> None:
        self.plan, self.system, self.levels = stage.plan, stage.system, stage.levels
        self.grid, self.domain = stage.system.grid, stage.plan.domain
        self.terms, self.integrator, self.record = make_terms(stage), integrator, Record()
        self.shares: list[np.ndarray] = []  # this rank's, of the traces at each time level
        self.unwarping: Unwarping | None = None

    def field(self) -> PETSc.Vec:
        return self.unwarping.field() if self.unwarping and self.step_number else self.levels.field

    def traces(self) -> np.ndarray:
        if self.unwarping and self.step_number and len(self.plan.problem.receivers):
            return self._added_up(self.unwarping.traces(self.shares))
        return self.recorded()

    def recorded(self) -> np.ndarray:
        return self._added_up(np.array(self.shares).T)

    def _added_up(self, shares: np.ndarray) -> np.ndarray:
        traces = np.ascontiguousarray(shares)
        self.grid.comm.Allreduce(MPI.IN_PLACE, traces)
        return traces

    def summary(self) -> Summary:
        scheme, integrator = self.system.scheme, self.integrator
        return Summary(
            scheme=scheme.name,
            sigma=scheme.sigma,
            stepping="time-warped " * bool(self.unwarping) + integrator.name,
            solver=integrator.description,
            inverse=self.system.operators.inverse().description,
            nodes=self.grid.mesh.shape,
            sampling=self.plan.choices.sampling or "point",
        )

    def ksp(self) -> PETSc.KSP | None:
        return self.integrator.krylov.ksp if self.integrator.krylov.shell else None

    def label(self) -> list[str]:
        scheme = self.system.scheme
        more = ["filtered"] * (self.plan.choices.sampling == "filtered") + [
            "warped"
        ] * self.plan.is_warped
        return [scheme.name, repr(float(scheme.sigma)), self.integrator.label, *more]

    def kept(self, access: Callable[[PETSc.Vec], np.ndarray] = reading) -> dict[str, Part]:
        grid = self.grid
        parts = {
            name: Part(grid.mesh.shape, grid.box, grid.nodal(access(getattr(self.levels, name))))
            for name in _STORED_LEVELS
        }
        for term in self.terms:
            parts |= term.kept()
        return parts

    def resume(self, record: Record, recorded: np.ndarray) -> None:
        # Each rank records its share of a trace, so the earlier ones go to the first alone.
        self.record, self.shares = record, list(np.array(recorded.T) * (self.grid.comm.rank == 0))
        if self.unwarping:
            self.unwarping.note_resumed()
