"""The state of a run, which checkpoints, snapshots and reports read."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ..grid.grid import Grid
from ..grid.vectors import reading
from ..integrators.integrator import Integrator
from ..operators.system import System
from ..planning.plan import Plan
from ..problem.boxes import intersect, relative
from ..runtime import MPI, PETSc
from ..terms.term import Levels, Part, Term

_STORED_LEVELS = ("field", "velocity", "change")


@dataclass
class Record:
    """The run so far. The traces are this rank's shares, one array for each time level."""

    times: list[float] = dataclasses.field(default_factory=lambda: [0.0])
    iterations: list[int] = dataclasses.field(default_factory=list)
    traces: list[np.ndarray] = dataclasses.field(default_factory=list)
    last_size: float = 0.0


@dataclass(eq=False)
class RunState:
    plan: Plan
    system: System
    levels: Levels
    terms: Sequence[Term]
    integrator: Integrator
    record: Record = dataclasses.field(default_factory=Record)
    is_watched: bool = False  # for growth, as no theorem covers it

    @property
    def grid(self) -> Grid:
        return self.system.grid

    @property
    def time(self) -> float:
        return self.record.times[-1]

    @property
    def step_number(self) -> int:
        return len(self.record.iterations)

    def next_step(self) -> tuple[float, float]:
        """The size of the next planned step, and the time that it reaches."""
        return self.plan.schedule.next_step(self.step_number, self.time, self.record.last_size)

    def traces(self) -> np.ndarray:
        """Collective. The field at the receivers, as [receiver, time level], on every rank."""
        traces = np.ascontiguousarray(np.array(self.record.traces).T)
        self.grid.comm.Allreduce(MPI.IN_PLACE, traces)
        return traces

    def own_part(self) -> Part:
        """This rank's part of the field on the problem's mesh. It may be empty."""
        grid, inner = self.grid, self.plan.domain.inner
        box = intersect(grid.box, inner)
        values = grid.nodal(reading(self.levels.field))[relative(box, grid.box)]
        return Part(self.plan.problem.mesh.shape, relative(box, inner), values)

    def kept(self, access: Callable[[PETSc.Vec], np.ndarray] = reading) -> dict[str, Part]:
        """Beside the record, all that the run needs to go on. To restore it, give `writing`."""
        grid = self.grid
        parts = {
            name: Part(grid.mesh.shape, grid.box, grid.nodal(access(getattr(self.levels, name))))
            for name in _STORED_LEVELS
        }
        for term in self.terms:
            parts |= term.kept()
        return parts
