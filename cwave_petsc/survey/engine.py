"""The engine of a survey: it plans the shots, and runs them in any medium for any unknowns.

`Survey`, migration, inversion, PyTorch and the commands all work on an `Engine`. Its methods take
checked `Parameters`, and their results on the mesh are arrays on those parameters' layout.
"""

from __future__ import annotations

import contextlib
import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from ..accuracy.measure import in_words
from ..accuracy.survey_analysis import Bounds, checked_shots, require_within, with_all_shots
from ..errors import InputError, warn
from ..parallel.resources import check_traces_fit, require_memory
from ..parallel.runtime import MPI, PETSc, collective_errors
from ..problem import checks, fields
from ..problem.medium import law_of
from ..problem.problem import Problem
from ..problem.shots import Shot
from ..problem.sides import PERIODIC
from ..solver.setup import changed_problem
from .arguments import (
    SurveyOptions,
    checked_parameters,
    checked_unknowns,
    require_one_wavelet,
    survey_bounds,
)
from .compact import CompactShots
from .model_grid import ModelGrid, ModelLayout
from .observed import Data, Observed, Weights
from .parameters import (
    FIELDS,
    Given,
    Law,
    Parameters,
    checked_field,
    checked_law,
    is_distributed,
    speed_of,
)
from .plan import PlanRequest, SurveyPlan, window_of
from .preparation import Preparation, with_mutes
from .propagator import Propagators
from .scheduling import Groups, Progress
from .shot_pass import ShotPass, Take

_MOST_APERTURE = 10  # widths of the model


class Engine:
    """A survey's shots, with their plan and the MPI and PETSc objects that compute them.

    The arguments are those of `Survey`, with the options already read, and the bounds by the names
    of their fields. All methods are collective.
    """

    def __init__(
        self,
        problem: Problem,
        shots: Sequence[Shot],
        options: SurveyOptions,
        comm: MPI.Comm,
        interval: float | None,
        bounds: Mapping[str, Sequence[float] | None],
        density_law: Law | str | None,
    ) -> None:
        self.comm, self.options, settings = comm, options, options.settings
        with collective_errors(comm):
            problem = changed_problem(problem, settings)
            self.shots = checked_shots(problem, shots)
            self.law = checked_law(density_law, problem)
            if self.law:
                problem = problem.replace(density=self.law.field(speed_of(problem), problem.mesh))
            self.problem, self.bounds = problem, survey_bounds(problem, bounds, self.law)
        self._check_interval(interval)
        self._grid: ModelGrid | None = None
        self._compact: CompactShots | None = None
        self._main: Propagators | None = None
        self._spare: Propagators | None = None  # for a medium that the main plan does not serve
        self._spare_token: object = None  # of the parameters that it was planned for
        self._earlier_steps = 0  # those of the spare plans that were dropped
        self.groups = Groups(comm, settings.shot_ranks, len(self.shots), settings.progress)
        self._is_alive = True
        try:
            self._make_plans(interval)
            self._warn_of_doubtful_traces()
        except BaseException:
            self.destroy()
            raise

    def _check_interval(self, interval: float | None) -> None:
        if interval is None:
            return
        if checks.positive("The interval", interval) > self.problem.end_time:
            raise InputError(f"The interval {interval:g} is longer than the run. Check its unit.")
        receivers = max(len(shot.receivers) for shot in self.shots)
        check_traces_fit(self.comm, receivers, round(self.problem.end_time / interval))

    def _make_plans(self, interval: float | None) -> None:
        """With a KSP but no named scheme, a scheme records, and the explicit path derives."""
        options = self.options
        if options.settings.accuracy is None and options.settings.accuracy_after is not None:
            raise InputError("-wave_accuracy_after needs an accuracy. Add -wave_accuracy 0.01.")
        if not options.names_scheme:
            is_joint = bool(self.law or self.bounds.keys() - {"speed"})
            whole = with_all_shots(self.problem, self.shots)
            self._main = self._planned(whole, interval, is_joint)
            timeline = self._main.plan.timeline
            interval = self.interval = timeline.interval
            self.times = timeline.times
        if options.records_by_scheme:
            self._compact = CompactShots(self.problem, self.shots, options, self.groups, interval)
            self.interval, self.times = self._compact.interval, self._compact.times

    def _planned(self, problem: Problem, interval: float | None, is_joint: bool) -> Propagators:
        settings, shots = self.options.settings, self.shots
        request = PlanRequest(settings, self.groups, interval, self.bounds, shots, is_joint)
        return Propagators(SurveyPlan(problem, request))

    def _warn_of_doubtful_traces(self) -> None:
        wavelets = (source.wavelet for shot in self.shots for source in shot.sources)
        frequency = max(getattr(wavelet, "highest_frequency", 0) for wavelet in wavelets)
        if 2 * frequency * self.interval > 1:
            warn(
                f"Traces at intervals of {self.interval:g} alias the wavelet, which needs "
                f"{0.5 / frequency:.3g} or less."
            )
        if aperture := self.options.settings.aperture:
            across = zip(self.problem.mesh.lengths[:-1], self.problem.ends, strict=False)
            if not (widths := [length for length, ends in across if PERIODIC not in ends]):
                warn(
                    "The aperture cuts nothing, as only a horizontal axis that is not periodic "
                    "has one."
                )
            elif aperture > _MOST_APERTURE * max(widths):
                warn(
                    f"The aperture of {aperture:g} cuts nothing in a model that is "
                    f"{max(widths):g} wide. Check its unit, and the problem's units."
                )
        for number, shot in enumerate(self.shots, 1):
            if (found := shot.lies_on_source(min(self.problem.mesh.spacing))).any():
                warn(
                    f"Receiver {found.argmax() + 1} of shot {number} lies on a source, where the "
                    "field is infinite. Such a trace depends on the mesh, and has no accuracy."
                )
                return

    def __enter__(self) -> Engine:
        return self

    def __exit__(self, *details: object) -> None:
        self.destroy()

    def _require_alive(self) -> None:
        if not self._is_alive:
            raise InputError("This Survey has been destroyed. Make a new one.")

    def _explicit(self) -> Propagators:
        """The main plan's propagators, for a call that needs the explicit path."""
        self._require_alive()
        self.groups.require_idle()
        if self._main is None:
            raise InputError(
                "The paper's schemes have no adjoint, so a survey that names one can only record. "
                "For gradients, migration and inversion, drop the scheme's options."
            )
        return self._main

    @property
    def plan(self) -> SurveyPlan:
        """The explicit path's plan for the survey's own problem."""
        return self._explicit().plan

    @property
    def grid(self) -> ModelGrid:
        """The problem's nodes on a DMDA, which the first use makes."""
        self._require_alive()
        if self._grid is None:
            self._grid = ModelGrid(self.problem.mesh.shape, self.comm)
        return self._grid

    def parameters(
        self,
        speed: Given = None,
        density: Given = None,
        quality: Given = None,
        wavelets: Any = None,
        layout: ModelLayout | None = None,
    ) -> Parameters:
        """Check the fields and the wavelets that replace the problem's in one call.

        With a `layout`, the fields are only to be read on it. They then keep their values in the
        air, and are not checked against the plan.
        """
        self._require_alive()
        if layout is None:
            self.groups.require_idle()
        pairs = zip(FIELDS, (speed, density, quality), strict=True)
        given = {name: values for name, values in pairs if values is not None}
        base = self._main.plan.problem if self._main else self.problem
        plan = self._main.plan if self._main and not layout else None
        if any(map(is_distributed, given.values())):
            layout = self.grid
        layout = layout or ModelLayout(base.mesh.shape, self.comm)
        return checked_parameters(Parameters(base, layout, given, wavelets, self.law), plan)

    def unknowns(self, of: str | Sequence[str], given: Parameters) -> tuple[str, ...]:
        """Check the names of the unknowns of a derivative at these parameters."""
        names = checked_unknowns(of, self.law is not None)
        if "wavelets" in names:
            require_one_wavelet(self.shots)
        has_quality = "quality" in given.fields or self.problem.quality is not None
        if any("quality" in name for name in names) and not has_quality:
            raise InputError("A derivative by Q needs one to be taken at. Give a quality.")
        return names

    def observed(
        self, data: Data, preparation: Preparation | None, weights: Weights | None
    ) -> Observed:
        """Check observed data against the shots, unless that is done, and add its preparation."""
        if not isinstance(data, Observed):
            data = Observed(data, self.shots, self.plan)
            preparation = preparation or (Preparation() if self.is_muted else None)
        return data.prepared(
            preparation and with_mutes(preparation, self.options.settings), weights
        )

    @property
    def is_muted(self) -> bool:
        """Whether the options have a mute, which then applies to all observed data."""
        return bool(self.options.settings.mute or self.options.settings.mute_after)

    def vec(self, values: Given = None) -> PETSc.Vec:
        """A field, by default the problem's speed, as a new Vec of the grid."""
        grid, mesh = self.grid, self.problem.mesh
        if values is None:
            return grid.vec(self.parameters(layout=grid).nodal("speed"))
        if is_distributed(values):
            return grid.vec(grid.own(values))
        with collective_errors(self.comm):
            checked = checked_field("The field", values, mesh)
            own = fields.sample("The field", checked, mesh, grid.box)
        return grid.vec(own)

    def own_shots(self, numbers: Sequence[int]) -> Sequence[int]:
        """Those of the shots that this rank's group computes."""
        if self._main is None:
            return numbers[self.groups.index :: self.groups.count]
        return self._main.plan.shared(numbers)[self.groups.index]

    def record(self, given: Parameters, numbers: Sequence[int]) -> list[np.ndarray]:
        """The traces of these shots, on every rank."""
        shapes = {n: (len(self.shots[n].receivers), self.times.size) for n in numbers}
        size = 8 * sum(map(math.prod, shapes.values()))
        require_memory(self.comm, size, "The survey's data", "Take it shot by shot, with `stream`.")
        data, owners = {n: np.empty(shape) for n, shape in shapes.items()}, {}

        def take(number: int, traces: np.ndarray) -> None:
            data[number][...], owners[number] = traces, self.comm.rank

        self.stream(take, given, self._main.plan.in_order(list(data)) if self._main else list(data))
        for ranks in self.comm.allgather(owners):
            for number, rank in ranks.items():
                self.comm.Bcast(data[number], rank)
        return [data[number] for number in numbers]

    def stream(
        self,
        take: Take,
        given: Parameters,
        numbers: Sequence[int] | None = None,
        progress: Progress | None = None,
    ) -> None:
        """Model these shots, or all. One rank of each shot's group calls take(number, traces)."""
        groups, everything = self.groups, range(len(self.shots))
        if numbers is not None and not all(number in everything for number in numbers):
            raise InputError(f"The shots' numbers run from 0 to {everything[-1]}.")
        own = [int(number) for number in (everything if numbers is None else numbers)]
        own = own if groups.count == 1 else list(self.own_shots(own))  # one group keeps the order

        def hand_over(number: int, traces: np.ndarray) -> object:
            with collective_errors(groups.comm):
                return take(number, traces) if groups.is_leader else None

        if compact := self._compact:
            problem = self._for_scheme(given)
            groups.each(len(own), (hand_over(n, compact.record(problem, n)) for n in own), progress)
            compact.warn_of_unread_options()
        else:
            self.shot_pass(given, own=own).record(hand_over, progress)

    def _for_scheme(self, given: Parameters) -> Problem:
        if given.wavelets is not None:
            raise InputError(
                "The paper's schemes take their wavelets from the shots. Put them there."
            )
        for name, bounds in self.bounds.items():
            require_within(given.layout.extremes(given.nodal(name)), bounds, name)
        return given.in_problem(given.problem)

    def shot_pass(
        self,
        given: Parameters,
        unknowns: Sequence[str] = (),
        *,
        own: Sequence[int] | None = None,
        with_pml: bool = True,
        warns: bool = True,
    ) -> ShotPass:
        """A pass over this group's shots, on a plan that serves the parameters and the unknowns.

        Args:
            given, unknowns, with_pml: As for `ShotPass`.
            own: This group's shots, in their order; by default its share of all.
            warns: Whether to warn of a derivative that needs a plan of its own.
        """
        main, spare = self._explicit(), self._spare
        shots = self.own_shots(range(len(self.shots))) if own is None else own
        is_joint = main.plan.is_joint or not {*given.fields, *unknowns} <= {"speed", "wavelets"}
        is_lossy = "quality" in given.fields or main.plan.problem.is_lossy

        def pass_on(propagators: Propagators) -> ShotPass:
            return ShotPass(propagators, given, shots, unknowns, with_pml)

        for one in filter(None, (main, spare)):
            if (one.plan.is_joint, one.plan.problem.is_lossy) != (is_joint, is_lossy):
                continue
            found = pass_on(one)
            if one is spare and self._is_spare_for(given):
                is_expected = is_joint  # the call that made the plan has warned, if it had to
                break
            if (one is main or is_joint) and found.is_served():
                return found
        else:  # the first change of the density or of Q always takes a new plan
            is_expected = is_joint and not any(x and x.plan.is_joint for x in (main, spare))
            found = self._on_new_spare(given, is_joint, pass_on)
        if warns and unknowns and not is_expected:
            warn(
                f"This {'medium' if is_joint else 'speed'} is too far from the problem's for the "
                "survey's plan, so it has one of its own, and misfits are not smooth from one to "
                f"the other. Give speed_bounds{', density_bounds and quality_bounds' * is_joint}."
            )
        return found

    def _is_spare_for(self, given: Parameters) -> bool:
        """Whether the spare plan was made for these very parameters, or for the same speed."""
        assert self._spare
        if given.token is self._spare_token:
            return True
        speed, plan = given.fields.get("speed"), self._spare.plan
        is_same = not plan.is_joint and isinstance(speed, np.ndarray)
        is_same = is_same and np.array_equal(speed, plan.problem.speed)  # type: ignore[arg-type]
        return self.comm.allreduce(is_same, op=MPI.LAND)

    def _on_new_spare(
        self, given: Parameters, is_joint: bool, pass_on: Callable[[Propagators], ShotPass]
    ) -> ShotPass:
        """Replace the spare plan by one for these parameters, and return the pass on it."""
        base, interval = given.problem, self.plan.timeline.interval
        if self._spare:
            self._earlier_steps += self._spare.steps_taken
            self._spare.destroy()
        self._spare = self._spare_token = None
        if not given.is_distributed:
            self._spare = self._planned(given.in_problem(base), interval, is_joint)
            self._spare_token = given.token
            return pass_on(self._spare)
        if is_joint and (base.is_lossy or "quality" not in given.fields):
            self._spare = self._planned(base, interval, is_joint)
            if (found := pass_on(self._spare)).is_served():
                return found
        raise InputError(
            "This medium is too far from the problem's for the survey's plan, and no rank has "
            "all of it to make another. Give the survey bounds for each field that changes, "
            "and its problem a quality if there is to be one."
        )

    def derived(
        self,
        pads: tuple[int, int],
        shots: Sequence[Shot] | None = None,
        bounds: Mapping[str, Bounds] | None = None,
        **changes: Any,
    ) -> contextlib.AbstractContextManager[Engine]:
        """An engine like this one, for a `with` block. If nothing differs, it is this one.

        Args:
            pads: How many more samples its traces have, before and after this one's.
            shots: Other shots, such as these with filtered wavelets.
            bounds: More bounds, or other ones.
            changes: Of the problem.
        """
        bounds = self.bounds | dict(bounds or {})
        if not (any(pads) or shots or changes) and bounds == self.bounds:
            return contextlib.nullcontext(self)
        problem = self.problem.replace(**changes, **({"density": None} if self.law else {}))
        if law := law_of(with_all_shots(problem, self.shots)):  # or it would follow the shots
            problem = problem.replace(reference_frequency=law.reference / (2 * np.pi))
        early, options = pads[0] * self.interval, self.options
        shots = [
            Shot(
                [dataclasses.replace(x, delay=x.delay + early) for x in one.sources], one.receivers
            )
            for one in shots or self.shots
        ]
        if any(pads):
            end = float(self.times[-1] + sum(pads) * self.interval)
            after, mute, mute_after = window_of(options.settings).shifted(early)
            settings = dataclasses.replace(
                options.settings,
                end_time=end,
                accuracy_after=after,
                mute=mute,
                mute_after=mute_after,
            )
            options = options._replace(settings=settings)
        problem = problem.replace(sources=(), receivers=())
        return Engine(problem, shots, options, self.comm, self.interval, bounds, self.law)

    def description(self) -> dict[str, Any]:
        """What was chosen, by the keys that `Survey.plan` lists."""
        self._require_alive()
        found: dict[str, Any] = {"measure": in_words(self.options.settings.accuracy_after)}
        if self._main:
            found = self._main.description()
            found["steps_taken"] += self._earlier_steps
            found["steps_taken"] += self._spare.steps_taken if self._spare else 0
        found |= {"groups": self.groups.count, "ranks_per_shot": self.groups.comm.size}
        return found | (self._compact.description() if self._compact else {})

    def expected_seconds(self) -> float:
        """A rough bound on the seconds that recording all shots takes, from a few timed steps."""
        seconds = (self._compact or self._explicit()).seconds_per_shot()
        return max(self.comm.allgather(seconds)) * math.ceil(len(self.shots) / self.groups.count)

    def destroy(self) -> None:
        """Free the MPI and PETSc objects. A second call does nothing."""
        self.groups.require_idle()
        for owned in (self._compact, self._main, self._spare, self.groups, self._grid):
            if owned:
                owned.destroy()
        self._compact = self._main = self._spare = self._grid = None
        self._is_alive = False
