"""Many shots in one medium, on one plan."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ..errors import InputError, warn
from ..grid.memory import check_traces_fit, require_memory
from ..grid.timing import seconds_for
from ..imaging.derivative import Derivative, illumination
from ..planning.accuracy.survey_analysis import checked_bounds, checked_shots, with_all_shots
from ..problem import checks
from ..problem.problem import Problem
from ..problem.shots import Shot
from ..runtime import MPI, mpi_comm, together
from ..solver.setup import changed_problem
from .engine import Engine
from .groups import Groups
from .observed import Observed
from .options import FOR_LATER, applied, read_settings
from .shot_run import ShotRun
from .speeds import Planner, nodal_speed

if TYPE_CHECKING:
    from ..imaging.jacobian import Jacobian

Misfit = Callable[[np.ndarray, np.ndarray], tuple[float, np.ndarray]]
Progress = Callable[[int], object]


def least_squares(recorded: np.ndarray, observed: np.ndarray) -> tuple[float, np.ndarray]:
    residual = recorded - observed
    return float(np.vdot(residual, residual)) / 2, residual


class Survey:
    """The shots of a problem, with traces at equal intervals from 0 to its end time.

    It plans once, for any speed within `speed_bounds`, or else for speeds near the problem's. A
    speed is an array of the problem's nodes, or any other field; None stands for the problem's.
    All methods are collective, and give every rank the whole result.
    """

    def __init__(
        self, problem: Problem, shots: Sequence[Shot], *, interval: float | None = None,
        speed_bounds: Any = None, options: str = "", comm: Any = None,
    ) -> None:  # fmt: skip
        if not isinstance(problem, Problem):
            raise InputError(
                f"A survey's first argument is a Problem, not {type(problem).__name__}."
            )
        self.comm, self.options = mpi_comm(comm), options
        with applied(options, self.comm, FOR_LATER):
            settings = read_settings()
        with together(self.comm):
            self.problem = changed_problem(problem, settings)
            self.shots = checked_shots(self.problem, shots)
        self.speed_bounds = None if speed_bounds is None else checked_bounds(speed_bounds)
        if interval is not None:
            if checks.positive("The interval", interval) > self.problem.end_time:
                raise InputError(
                    f"The interval {interval:g} is longer than the run. Check its unit."
                )
            receivers = max(len(shot.receivers) for shot in self.shots)
            check_traces_fit(self.comm, receivers, round(self.problem.end_time / interval))
        self._groups = Groups(self.comm, settings.shot_ranks, len(self.shots))

        def build(problem: Problem) -> Engine:
            nonlocal interval
            engine = Engine(problem, settings, self.speed_bounds, interval, self._groups)
            interval = engine.timeline.interval
            return engine

        self._live_planner: Planner | None = Planner(
            build, with_all_shots(self.problem, self.shots)
        )
        timeline = self._planner.main.timeline
        self.interval, self.times = timeline.interval, timeline.times
        self._warn_of_doubts()

    def _warn_of_doubts(self) -> None:
        frequency = self._planner.main.problem.highest_frequency
        if frequency and 2 * frequency * self.interval > 1:
            warn(
                f"Traces at intervals of {self.interval:g} alias the wavelet, which needs "
                f"{0.5 / frequency:.3g} or less."
            )
        for number, shot in enumerate(self.shots, 1):
            if (found := shot.lies_on_source(min(self.problem.mesh.spacing))).any():
                warn(
                    f"Receiver {found.argmax() + 1} of shot {number} lies on a source, where the "
                    "field is infinite. Such a trace depends on the mesh, and has no accuracy."
                )
                return

    def __enter__(self) -> Survey:
        return self

    def __exit__(self, *details: object) -> None:
        self.destroy()

    @property
    def _planner(self) -> Planner:
        if self._live_planner is None:
            raise InputError("This Survey has been destroyed. Make a new one.")
        return self._live_planner

    def _engine(self, speed: Any, is_differentiated: bool = False) -> Engine:
        return self._planner.engine_for(self._planner.with_speed(speed), is_differentiated)

    def nodal(self, speed: Any = None) -> np.ndarray:
        """A speed at the problem's nodes."""
        problem = self._planner.with_speed(speed)
        with together(self.comm):
            return nodal_speed(problem)

    def record(self, speed: Any = None) -> list[np.ndarray]:
        """The traces, as [shot][receiver, time]."""
        shapes = [(len(shot.receivers), self.times.size) for shot in self.shots]
        size, remedy = 8 * sum(map(math.prod, shapes)), "Take it shot by shot, with `stream`."
        require_memory(self.comm, size, "The survey's data", remedy)
        data = list(map(np.empty, shapes))
        self.stream(lambda number, traces: np.copyto(data[number], traces), speed)
        for number, traces in enumerate(data):
            self.comm.Bcast(traces, number % self._groups.count * self._groups.comm.size)
        return data

    def stream(
        self, take: Callable[[int, np.ndarray], object], speed: Any = None, *,
        numbers: Sequence[int] | None = None, progress: Progress | None = None,
    ) -> None:  # fmt: skip
        """Call take(number, traces) for these shots, or for all, on one rank that has computed
        each. `progress` hears how many are done."""
        engine, groups, all_numbers = self._engine(speed), self._groups, range(len(self.shots))
        if numbers is not None and not all(number in all_numbers for number in numbers):
            raise InputError(f"The shots' numbers run from 0 to {all_numbers[-1]}.")

        def record(number: int) -> None:
            traces = ShotRun(engine, self.shots[number], number).record()
            with together(groups.comm):
                if groups.is_leader:
                    take(number, traces)

        groups.each(groups.in_turns(all_numbers if numbers is None else numbers), record, progress)

    def checked(self, data: Any) -> Observed:
        """The data as the misfit sees it. Passing that on saves checking it again."""
        if isinstance(data, Observed):
            return data
        return Observed(data, self.shots, self._planner.main)

    def gradient(
        self, data: Any, speed: Any = None, *, misfit: Misfit = least_squares, layers: bool = True,
        progress: Progress | None = None,
    ) -> tuple[float, np.ndarray]:  # fmt: skip
        """½Σ(recorded − data)², and its derivative by the speed at each node.

        Another `misfit(recorded, observed)` returns a shot's value and its derivative by
        `recorded`. Without `layers`, the edge's nodes lack the share of the absorbing layers.
        """
        observed, groups, values = self.checked(data), self._groups, np.zeros(len(self.shots))

        def adjoint_source(number: int, recorded: np.ndarray) -> np.ndarray:
            left_out = observed.left_out(number)
            recorded[left_out] = 0.0
            with together(groups.comm):
                value, source = _checked_misfit(misfit(recorded, observed[number]), recorded.shape)
            values[number], source[left_out] = value * groups.is_leader, 0.0
            return source

        derivative = Derivative(self._engine(speed, True), self.shots, layers)
        gradient = derivative.transposed(
            groups.in_turns(range(len(self.shots))), adjoint_source, progress
        )
        self.comm.Allreduce(MPI.IN_PLACE, values)
        return float(values.sum()), gradient

    def jacobian(self, speed: Any = None, *, layers: bool = True) -> Jacobian:
        """From a change of speed.ravel() to that of all samples, shot after shot."""
        from ..imaging.jacobian import Jacobian

        problem = self._planner.with_speed(speed)

        def derivative() -> Derivative:
            return Derivative(self._planner.engine_for(problem, False), self.shots, layers)

        self._planner.engine_for(problem, True)
        shapes = [(len(shot.receivers), self.times.size) for shot in self.shots]
        return Jacobian(derivative, self._groups, shapes, self.problem.mesh.shape)

    def illumination(self, speed: Any = None) -> np.ndarray:
        """The sum over the shots of ∫u_tt² dt, at each node."""
        return illumination(self._engine(speed), self.shots)

    def plan(self) -> dict[str, Any]:
        """What was chosen, and the steps that this rank has taken."""
        engine = self._planner.main
        discretization, timeline = engine.discretization, engine.timeline
        return {
            "accuracy": engine.analysis.accuracy,
            "computed_nodes": discretization.shape,
            "layers": [axis.pml_cells for axis in discretization.axes],
            "radius": discretization.radius,
            "precision": discretization.precision,
            "time_step": timeline.step,
            "steps": timeline.last,
            "steps_per_record": timeline.stride,
            "groups": self._groups.count,
            "ranks_per_shot": self._groups.comm.size,
            "array_bytes": engine.budget.arrays,
            "budget_bytes": engine.budget.total,
            "steps_taken": engine.wavefields.steps_taken,
        }

    def expected_seconds(self) -> float:
        """Of a `record`'s steps, from a few sweeps over the whole mesh."""
        wavefields, main = self._planner.main.wavefields, self._planner.main
        loop = wavefields.at_rest(wavefields.first, main.operator.bare.boxes, None, None)
        sweep = seconds_for(self.comm, lambda: main.operator.leap(loop, 1, 4, True)) / 4
        return sweep * main.timeline.last * math.ceil(len(self.shots) / self._groups.count)

    def destroy(self) -> None:
        if self._live_planner is not None:
            self._live_planner.destroy()
            self._groups.destroy()
        self._live_planner = None


def _checked_misfit(result: Any, shape: tuple[int, ...]) -> tuple[float, np.ndarray]:
    try:
        value, source = float(result[0]), np.array(result[1], dtype=float)
        if len(result) == 2 and source.shape == shape and np.isfinite(value + source.sum()):
            return value, source
    except (TypeError, ValueError, IndexError):
        pass
    raise InputError(
        "A misfit must return its value and its derivative by the recorded traces: a finite "
        f"number, and a finite array of the shape {shape}."
    )
