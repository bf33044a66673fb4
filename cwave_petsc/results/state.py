"""The state of a run, which checkpoints, snapshots and reports read."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..discretization.choices import Pinned
from ..discretization.domain import Domain
from ..discretization.time_steps import Plan
from ..explicit.discretization import Discretization
from ..parallel.grid import Grid, reading, writing
from ..parallel.runtime import PETSc
from ..problem.boxes import Part, extent, intersect, relative
from ..problem.problem import Problem
from ..problem.receivers import geophones_of


class Maps:
    """The peak and the root mean square of the field over time, at each node: -wave_maps."""

    def __init__(self, like: Part) -> None:
        self._like = like._replace(values=np.empty(0))
        self._peak, self._squares = (np.zeros(extent(like.box)) for _ in range(2))

    def add(self, field: np.ndarray, duration: float) -> None:
        """Add a field that stands for this `duration` of the run."""
        np.maximum(self._peak, np.abs(field), out=self._peak)
        self._squares += duration * np.square(field)

    def parts(self, time: float) -> dict[str, Part]:
        rms = np.sqrt(self._squares / (time or 1))
        return {
            "peak": self._like._replace(values=self._peak),
            "rms": self._like._replace(values=rms),
        }

    def checkpoint_arrays(self) -> dict[str, Part]:
        arrays = {"peak": self._peak, "squares": self._squares}
        return {name: self._like._replace(values=values) for name, values in arrays.items()}


def with_velocities(traces: np.ndarray, times: np.ndarray, problem: Problem) -> np.ndarray:
    """Turn the geophones' traces into velocities, in place, by integrating a spline of degree 9.

    `traces` is [receiver, time].
    """
    if rows := geophones_of(problem.receivers):
        from scipy.interpolate import make_interp_spline

        degree = next(k for k in (9, 5, 3, 1, 0) if k < times.size)
        if not degree:
            traces[rows] = 0.0
            return traces
        integral = make_interp_spline(times, traces[rows].T, degree).antiderivative()(times)
        traces[rows] = (integral - integral[0]).T
    return traces


@dataclass
class Record:
    """The time levels of a run so far, each step's iteration count, and the last step's size."""

    times: list[float] = dataclasses.field(default_factory=lambda: [0.0])
    iterations: list[int] = dataclasses.field(default_factory=list)
    last_size: float = 0.0


class Summary(NamedTuple):
    """The method of a run, in words for a report."""

    scheme: str
    sigma: float
    stepping: str
    solver: str
    inverse: str
    nodes: tuple[int, ...]  # of the computed mesh, with its PML
    sampling: str


class RunState:
    """A run of either solver, as files and reports see it. Its methods are collective."""

    plan: Plan
    record: Record
    grid: Grid  # of `field`
    domain: Domain  # where the problem's mesh lies in that grid
    is_watched = False  # True if it is checked for blow-up, as no theorem covers it
    steps_at_once = 1  # the steps to take between two looks at the clock and the signals
    maps: Maps | None = None  # with -wave_maps
    measured_error: float | None = None  # by -wave_verify
    accuracy_after: float | None = None  # the time from which the traces count for that error
    snapshot_steps: Collection[int] = ()  # at which the field will be asked for, if that is known
    # Restarts the solver with a checkpoint's choices, or None for its own. Returns the new run.
    start_with: Callable[[Pinned | None], RunState]

    @property
    def time(self) -> float:
        return self.record.times[-1]

    @property
    def step_number(self) -> int:
        return len(self.record.iterations)

    @property
    def steps_done(self) -> float:
        """The `step_number`, kept up to date even while many steps are taken in one call."""
        return self.step_number

    @property
    def is_over(self) -> bool:
        return self.plan.schedule.is_over(self.time)

    def next_step(self) -> tuple[float, float]:
        """The size of the next planned step, and the time that it reaches."""
        return self.plan.schedule.next_step(self.step_number, self.time, self.record.last_size)

    def field(self) -> PETSc.Vec:
        """u at the present time."""
        raise NotImplementedError

    def traces(self) -> np.ndarray:
        """u at the receivers so far, as [receiver, time level], on every rank."""
        raise NotImplementedError

    def own_part(self) -> Part:
        """This rank's part of the field on the problem's mesh. It may be empty."""
        grid, inner = self.grid, self.domain.inner
        box = intersect(grid.box, inner)
        values = grid.nodal(reading(self.field()))[relative(box, grid.box)]
        return Part(self.plan.problem.mesh.shape, relative(box, inner), values)

    def expected_seconds(self) -> float:
        """Estimate the seconds that all steps take, by timing a few calls of their kernels."""
        raise NotImplementedError

    def map_parts(self) -> dict[str, Part]:
        return self.maps.parts(self.time) if self.maps else {}

    def summary(self) -> Summary:
        raise NotImplementedError

    def label(self) -> list[str]:
        """The words by which a checkpoint tells this method's results from another's."""
        raise NotImplementedError

    def ksp(self) -> PETSc.KSP | None:
        """The KSP, if the steps have a use for it."""
        return None

    def pinned(self) -> Pinned:
        """The choices that a checkpoint stores, so that a later release can plan the same run."""
        return Pinned(tuple(map(tuple, self.plan.pml_cells.tolist())))

    def discretization(self) -> Discretization | None:
        """The explicit path's discretization, or None for a compact scheme."""
        return None

    def checkpoint_arrays(
        self, access: Callable[[PETSc.Vec], np.ndarray] = reading
    ) -> dict[str, Part]:
        """This rank's parts of the arrays that a checkpoint needs to continue the run."""
        raise NotImplementedError

    def restore(self, arrays: Mapping[str, np.ndarray], is_whole: bool = False) -> None:
        """Put back the `checkpoint_arrays`, from this rank's parts or from the whole arrays."""
        for name, part in self.checkpoint_arrays(writing).items():
            part.values[...] = arrays[name][part.box] if is_whole else arrays[name]

    def recorded(self) -> np.ndarray:
        """The raw traces, as a checkpoint stores them, on every rank."""
        raise NotImplementedError

    def resume(self, record: Record, recorded: np.ndarray) -> None:
        """After `restore`, continue from a checkpoint's record and its `recorded` traces."""
        raise NotImplementedError
