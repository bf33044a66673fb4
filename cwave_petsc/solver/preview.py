"""The plan and the cost of a large explicit run, estimated without any array of its size.

The CFL limit and the time for a node are measured on a small box around the fastest medium.
"""

from __future__ import annotations

import dataclasses
import math

import numpy as np

from ..accuracy.active_region import box_times, plan_active_region
from ..accuracy.analysis import ProblemAnalysis
from ..compact.run.workspace import Workspace
from ..discretization.axis import Axis
from ..discretization.choices import Choices
from ..explicit.discretization import Discretization
from ..explicit.kernels.loop import STEPS_PER_BOX
from ..explicit.memory import require_arrays_fit
from ..explicit.wavefield import Wavefield
from ..parallel.runtime import MPI
from ..results.state import Record, RunState, Summary
from .explicit_run import explicit_summary
from .explicit_setup import PropagatorBase, choose_time_steps, explicit_plan

LEAST_PREVIEWED = 4_000_000  # nodes; a smaller run is set up in full, in a second or two
_SAMPLE_CELLS, _SAMPLE_PML = {1: 100_000, 2: 720, 3: 63}, 8


def _sample_mesh(analysis: ProblemAnalysis, chosen: Discretization) -> Discretization:
    """A few cells around the bin that limits the time step, and has a jump if any such bin does."""
    speeds, axes = analysis.speeds, []
    middles = [(edges[1:] + edges[:-1]) / 2 for edges in speeds.edges]
    sizes = [x.spacing * x.size(x.locate(at)) for x, at in zip(chosen.axes, middles, strict=True)]
    rates = speeds.fastest / sizes[-1] * (speeds.fastest / speeds.slowest) ** 0.01
    place = np.unravel_index(rates.argmax(), rates.shape)
    for axis, middle, size, n in zip(chosen.axes, middles, sizes, place, strict=True):
        cells = min(_SAMPLE_CELLS[len(place)], int(axis.length / size[n]))
        length = cells * size[n]
        origin = np.clip(middle[n] - length / 2, axis.origin, axis.origin + axis.length - length)
        axes.append(Axis(float(origin), float(length), cells, (_SAMPLE_PML, _SAMPLE_PML)))
    damping = tuple((max(ends), max(ends)) for ends in chosen.damping)
    return dataclasses.replace(chosen, axes=tuple(axes), damping=damping)


class Preview(RunState):
    """What a report needs of a run. It cannot step. Making one is collective."""

    is_watched = True

    def __init__(
        self, analysis: ProblemAnalysis, chosen: Discretization, choices: Choices, comm: MPI.Comm
    ) -> None:
        require_arrays_fit(analysis.given, analysis.accuracy, chosen, comm.size, False, comm)
        small, without_air = _sample_mesh(analysis, chosen), {"mask": None, "topography": None}
        ground = dataclasses.replace(analysis, problem=analysis.problem.replace(**without_air))
        sample = PropagatorBase(ground, small, choices, MPI.COMM_SELF, [[n] for n in small.shape])
        try:
            limit, losses = sample.operator.cfl_limit(), analysis.loss_target(True)
            steps = choose_time_steps(analysis, chosen, choices, limit, losses)
            sample.fix_step(steps.schedule.largest_step, steps.relaxation)
            seconds = Wavefield(sample.operator, sample.loop).seconds_per_step()
        finally:
            sample.destroy()
        self._analysis = analysis
        self._chosen = dataclasses.replace(chosen, relaxation=steps.relaxation)
        self._seconds_per_node = seconds / math.prod(small.shape) / comm.size
        self.plan, self.record = (
            explicit_plan(analysis, self._chosen, choices, steps, comm),
            Record(),
        )

    def seconds_per_step(self) -> float:
        """The time of a step over all nodes."""
        return self._seconds_per_node * math.prod(self._chosen.shape)

    def expected_seconds(self) -> float:
        chosen, step = self._chosen, self.plan.schedule.largest_step
        times = box_times(
            chosen, step, int(self._analysis.problem.end_time / step / STEPS_PER_BOX) + 1
        )
        boxes = plan_active_region(self._analysis, chosen).at(times)
        return self._seconds_per_node * STEPS_PER_BOX * np.diff(boxes).prod(axis=1).sum()

    def summary(self) -> Summary:
        return explicit_summary(self._chosen, self.plan.choices)

    def discretization(self) -> Discretization:
        return self._chosen

    def destroy(self) -> None:
        """It holds nothing."""


def preview_if_large(
    analysis: ProblemAnalysis, chosen: Discretization, choices: Choices, workspace: Workspace
) -> Preview | None:
    """A preview in place of a large run, if the solver is only to be checked."""
    if workspace.only_checks and math.prod(chosen.shape) >= LEAST_PREVIEWED:
        return Preview(analysis, chosen, choices, workspace.comm)
    return None
