"""Forward modelling of many shots in one medium. `imaging.survey` adds the derivatives."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np

from ..errors import InputError, warn
from ..grid.communicator import MPICommunicator
from ..grid.memory import check_traces_fit, require_memory
from ..planning.accuracy.survey_analysis import (
    checked_bounds,
    checked_shots,
    require_within,
    with_all_shots,
)
from ..problem import checks
from ..problem.fields import Field
from ..problem.problem import Problem
from ..problem.shots import Shot
from ..runtime import AnyComm, mpi_comm, together
from ..solver.setup import changed_problem
from ..threads import Stages, Turns
from .compact import CompactShots
from .groups import Groups
from .lanes import Lane
from .observed import Data, Observed, Weights
from .options import FOR_IMAGING, applied, has_scheme, has_step_solver, read_settings
from .preparation import Preparation
from .propagator import Request
from .shot_run import ShotRun
from .speeds import Propagators, nodal_speed, with_speed

Progress = Callable[[int], object]
AnySurvey = TypeVar("AnySurvey", bound="ForwardSurvey")


class ForwardSurvey:
    """The part of `Survey` that models shots."""

    def __init__(
        self,
        problem: Problem,
        shots: Sequence[Shot],
        *,
        interval: float | None = None,
        speed_bounds: Sequence[float] | None = None,
        options: str = "",
        comm: AnyComm = None,
    ) -> None:
        if not isinstance(problem, Problem):
            raise InputError(
                f"A survey's first argument is a Problem, not {type(problem).__name__}."
            )
        self.comm, self.options = mpi_comm(comm), options
        with applied(options, self.comm, FOR_IMAGING) as given:
            settings = read_settings()
            names_scheme = has_scheme(settings)
        with together(self.comm):
            self.problem = changed_problem(problem, settings)
            self.shots = checked_shots(self.problem, shots)
        self.speed_bounds = None if speed_bounds is None else checked_bounds(speed_bounds)
        self._check_interval(interval)
        self._explicit: Propagators | None = None
        self._compact: CompactShots | None = None
        with contextlib.ExitStack() as owned:
            self._groups = Groups(self.comm, settings.shot_ranks, len(self.shots))
            owned.callback(self._groups.destroy)
            request = Request(settings, self._groups, interval, self.speed_bounds, self.shots)
            if not names_scheme:
                self._explicit = Propagators(with_all_shots(self.problem, self.shots), request)
                owned.callback(self._explicit.destroy)
                timeline = self._explicit.main.timeline
                self.interval, self.times = timeline.interval, timeline.times
                request = request._replace(interval=self.interval)
                given = given | {"wave_accuracy": repr(settings.accuracy)}
            if names_scheme or has_step_solver(given):
                self._compact = CompactShots(self.problem, self.shots, request, given)
                owned.callback(self._compact.destroy)
                self.interval, self.times = self._compact.interval, self._compact.times
            self._warn_of_doubtful_traces()
            self._owned: contextlib.ExitStack | None = owned.pop_all()

    def _check_interval(self, interval: float | None) -> None:
        if interval is None:
            return
        if checks.positive("The interval", interval) > self.problem.end_time:
            raise InputError(f"The interval {interval:g} is longer than the run. Check its unit.")
        receivers = max(len(shot.receivers) for shot in self.shots)
        check_traces_fit(self.comm, receivers, round(self.problem.end_time / interval))

    def _warn_of_doubtful_traces(self) -> None:
        wavelets = (source.wavelet for shot in self.shots for source in shot.sources)
        frequency = max(getattr(wavelet, "highest_frequency", 0) for wavelet in wavelets)
        if 2 * frequency * self.interval > 1:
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

    def __enter__(self: AnySurvey) -> AnySurvey:
        return self

    def __exit__(self, *details: object) -> None:
        self.destroy()

    def _require_alive(self) -> None:
        if self._owned is None:
            raise InputError("This Survey has been destroyed. Make a new one.")

    @property
    def _propagators(self) -> Propagators:
        self._require_alive()
        self._groups.require_idle()
        if self._explicit is None:
            raise InputError(
                "The paper's schemes have no adjoint, so a survey that names one can only record. "
                "For gradients, migration and inversion, drop the scheme's options."
            )
        return self._explicit

    def _with_speed(self, speed: Field) -> Problem:
        self._require_alive()
        ranks = MPICommunicator(self.comm)
        base = self._explicit.main.problem if self._explicit else self.problem
        return with_speed(base, speed, ranks)

    def nodal(self, speed: Field = None) -> np.ndarray:
        """A speed, by default the problem's, as an array of the mesh's shape."""
        problem = self._with_speed(speed)
        with together(self.comm):
            return nodal_speed(problem)

    def record(self, speed: Field = None) -> list[np.ndarray]:
        """Model all shots.

        Args:
            speed: The speed to model them in; by default the problem's.

        Returns:
            For each shot an array [receiver, time] of u at the survey's `times`.

        Raises:
            InputError: The speed is outside `speed_bounds`, or the data would not fit in memory.
            SolveError: A shot blows up, or a scheme's KSP does not converge.
        """
        self._groups.require_idle()
        shapes = [(len(shot.receivers), self.times.size) for shot in self.shots]
        size, remedy = 8 * sum(map(math.prod, shapes)), "Take it shot by shot, with `stream`."
        require_memory(self.comm, size, "The survey's data", remedy)
        data = list(map(np.empty, shapes))
        self.stream(lambda number, traces: np.copyto(data[number], traces), speed)
        for number, traces in enumerate(data):
            self.comm.Bcast(traces, number % self._groups.count * self._groups.comm.size)
        return data

    def stream(
        self,
        take: Callable[[int, np.ndarray], object],
        speed: Field = None,
        *,
        numbers: Sequence[int] | None = None,
        progress: Progress | None = None,
    ) -> None:
        """Model shots as `record` does, and hand each over as soon as it is done.

        Args:
            take: Called as take(number, traces) on one of the ranks that computed the shot. The
                traces are [receiver, time].
            speed: The speed to model them in; by default the problem's.
            numbers: The shots to model, counted from 0; by default all.
            progress: Called on every rank with the count of shots that are done.
        """
        groups, all_numbers = self._groups, range(len(self.shots))
        groups.require_idle()
        if numbers is not None and not all(number in all_numbers for number in numbers):
            raise InputError(f"The shots' numbers run from 0 to {all_numbers[-1]}.")

        def hand_over(number: int, traces: np.ndarray) -> None:
            with together(groups.comm):
                if groups.is_leader:
                    take(number, traces)

        own = groups.in_turns(all_numbers if numbers is None else numbers)
        groups.each(len(own), self._modelled(own, speed, hand_over), progress)
        if self._compact:
            self._compact.warn_of_unread_options()

    def _modelled(
        self, numbers: Sequence[int], speed: Field, take: Callable[[int, np.ndarray], object]
    ) -> Turns:
        if compact := self._compact:
            if self.speed_bounds:
                values = self.nodal(speed)
                require_within((values.min(), values.max()), self.speed_bounds)
            problem = self._with_speed(speed)
            return (take(number, compact.record(problem, number)) for number in numbers)
        propagator = self._propagators.loaded_with(self._propagators.with_speed(speed))

        def record(number: int, lane: Lane) -> Stages[None]:
            traces = yield from ShotRun(propagator, self.shots[number], number, lane).forward()
            take(number, traces)

        return propagator.lanes.each(numbers, record)

    def checked(
        self, data: Data, *, preparation: Preparation | None = None, weights: Weights | None = None
    ) -> Observed:
        """Check observed data against the survey, once for all later calls that are given it.

        Args:
            data: An array [receiver, time] for each shot, in a sequence that may read lazily.
            preparation: Mutes and filters that go with it from now on.
            weights: Likewise; see `gradient`.

        Returns:
            The data as a misfit sees it. Traces that hold NaN or are dead are left out, with a
            warning.

        Raises:
            InputError: The shapes do not fit the shots and the `times`, or no trace is left.
        """
        if not isinstance(data, Observed):
            data = Observed(data, self.shots, self._propagators.main)
        return data.prepared(preparation, weights)

    def plan(self) -> dict[str, Any]:
        """What was chosen, by these keys.

        For `record`: the `scheme`, its KSP as `solver` if it has one, the `accuracy`, the
        `computed_nodes`, the `precision`, the PML's cells as `layers` [axis][end], the `time_step`,
        the `steps` of a shot, and each rank's `array_bytes`. The ranks form `groups`, with
        `ranks_per_shot` in each, and `steps_taken` counts this rank's steps so far.

        For the derivatives, if the survey has them: the explicit stencil's `radius`, the
        `steps_per_record` of the stored wavefield, and each rank's `budget_bytes`.
        """
        self._require_alive()
        plan = {"groups": self._groups.count, "ranks_per_shot": self._groups.comm.size}
        explicit = self._explicit.main.description() if self._explicit else {}
        return explicit | plan | (self._compact.plan() if self._compact else {})

    def expected_seconds(self) -> float:
        """A rough bound on the seconds that `record` will step for, from a few timed steps."""
        if self._compact:
            self._require_alive()
            seconds = self._compact.seconds_per_shot()
        else:
            main = self._propagators.main
            main.lanes.first.forward.start()
            seconds = main.lanes.first.forward.seconds_per_step() * main.timeline.last
        turns = math.ceil(len(self.shots) / self._groups.count)
        return max(self.comm.allgather(seconds)) * turns

    def destroy(self) -> None:
        """Free the survey's MPI and PETSc objects. The end of a `with` block does so too."""
        if self._owned is not None:
            self._groups.require_idle()
            self._owned.close()
        self._owned = self._explicit = self._compact = None
