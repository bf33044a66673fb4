"""The set-up of the explicit path, shared by single runs, steady states and surveys.

The path solves ρ(w^(m+1) − 2w^m + w^(m−1))/τ² = Σa_k²∂_k²w^m + f^m by a wide explicit stencil,
which is not one of the paper's schemes. The levels w give u once `discretization.time_warp` has
taken out their time dispersion. The step is stable while τ²λ < 4 for all eigenvalues λ of ρ⁻¹L.
"""

from __future__ import annotations

import contextlib
import dataclasses
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..accuracy.active_region import plan_active_region, share_nodes
from ..accuracy.analysis import ProblemAnalysis, map_step
from ..discretization.beside_jumps import JumpFinder, with_filtered_density
from ..discretization.choices import Choices
from ..discretization.medium.air import air_test
from ..discretization.medium.attenuation import LossTarget, Relaxation
from ..discretization.medium.depth_correction import depth_corrected_medium
from ..discretization.medium.discrete import (
    LEAST_SHARE,
    DiscreteMedium,
    PointSamples,
    filtered_medium,
)
from ..discretization.medium.filtering import Filtering
from ..discretization.medium.profiles import quadratures
from ..discretization.points import (
    Footprints,
    on_mesh_of,
    receiver_footprints,
    source_footprints,
)
from ..discretization.time_steps import Plan, StepLimits, TimeSteps, plan_time_steps
from ..explicit.discretization import Discretization
from ..explicit.memory import array_bytes, require_arrays_fit
from ..explicit.operator import ExplicitOperator
from ..explicit.subdomain import Subdomain
from ..parallel.resources import check_traces_fit, trace_bytes
from ..parallel.runtime import MPI
from ..problem.problem import Problem

_SAFETY = 0.98  # a chosen step's share of the CFL limit
_MOST_PHASE = 1.2  # ωτ at the top of the band, up to which traces can be warped and resampled


def choose_time_steps(
    analysis: ProblemAnalysis,
    discretization: Discretization,
    choices: Choices,
    own_limit: float,
    losses: LossTarget | None,
) -> TimeSteps:
    """Choose the time steps within the least of all ranks' CFL limits. Collective.

    If the discretization already has a fit to the attenuation, that fit is kept.
    """
    limit = -analysis.comm.greatest(lambda: np.array([-own_limit])).item()
    longest = _MOST_PHASE / discretization.top_frequency
    if choices.maps:
        longest = min(longest, map_step(analysis))

    def limits(mass: float) -> StepLimits:
        cfl = limit * math.sqrt(mass)
        return StepLimits(cfl, min(_SAFETY * cfl, longest))

    choices = dataclasses.replace(choices, relaxation=discretization.relaxation)
    return plan_time_steps(analysis.given, choices, limits, losses)


class ShotFootprints(NamedTuple):
    """What the kernel injects and reads, and the same before `beside_jumps` has changed it."""

    fired: Footprints
    read: Footprints
    as_given: tuple[Footprints, Footprints]


class PropagatorBase:
    """A rank's subdomain and the operator on it. After `fix_step`, a `Wavefield` can step on them.

    The ranks of `comm` share the mesh. `counts` lists the nodes on each rank along each axis.
    """

    def __init__(
        self,
        analysis: ProblemAnalysis,
        discretization: Discretization,
        choices: Choices,
        comm: MPI.Comm,
        counts: list[list[int]],
    ) -> None:
        self.analysis, self.discretization, self._choices = analysis, discretization, choices
        self.subdomain = Subdomain(comm, discretization, counts)
        with self._destroyed_on_error():
            medium = self._sample_medium()
            problem, slowest = analysis.problem, analysis.speeds.range[0]
            self.operator = ExplicitOperator(self.subdomain, problem, medium, slowest, choices)

    @contextlib.contextmanager
    def _destroyed_on_error(self) -> Iterator[None]:
        try:
            yield
        except BaseException:
            self.destroy()
            raise

    def fix_step(self, step: float, relaxation: Relaxation | None) -> None:
        self.step, self.loop = step, self.operator.fix_step(step, relaxation)
        self.discretization = dataclasses.replace(self.discretization, relaxation=relaxation)

    def _sample_medium(self) -> DiscreteMedium:
        analysis, axes, box = self.analysis, self.discretization.axes, self.subdomain.box
        if self._choices.sampling == "point":
            return analysis.comm.each(PointSamples.on_axes(analysis.problem, axes, box).medium)
        rules = quadratures(analysis.medium, analysis.profiles, analysis.accuracy)
        filtering = Filtering(analysis.medium, axes, rules, self._choices.threads)
        chosen = self.discretization
        given = filtering, box, LEAST_SHARE / analysis.speeds.range[1] ** 2, analysis.comm
        if chosen.link_tolerance is None and analysis.medium.has_density:
            return depth_corrected_medium(*given, chosen.weights[-1])
        return filtered_medium(*given, chosen.has_links)

    def footprints(self, problem: Problem) -> ShotFootprints:
        """The footprints of a problem's sources and receivers, on this mesh and medium."""
        chosen, medium = self.discretization, self.analysis.medium
        rule, is_air = on_mesh_of(chosen.least_cell), air_test(self.analysis.problem)

        def placed(found: Footprints, others: Footprints) -> Footprints:
            if chosen.link_tolerance is None:  # as when the checkpoint was written
                nodes = [x.position(np.arange(x.cells + 1.0)) for x in chosen.axes]
                return with_filtered_density(found, medium, nodes, self.analysis.accuracy)
            if chosen.line_tolerance is None:
                return found
            finder = JumpFinder(medium, chosen.axes, problem.a, chosen.line_tolerance)
            return finder.corrected(found, others, chosen.window_shape, is_air)

        def find() -> ShotFootprints:
            fired = source_footprints(problem, medium, rule)
            read = receiver_footprints(problem.receivers, medium, rule)
            return ShotFootprints(placed(fired, read), placed(read, fired), (fired, read))

        return self.operator.ranks.each(find)

    def destroy(self) -> None:
        self.subdomain.destroy()


class Propagator(PropagatorBase):
    """The propagator of a single run on the whole mesh, with its time step and its plan."""

    def __init__(
        self,
        analysis: ProblemAnalysis,
        discretization: Discretization,
        choices: Choices,
        comm: MPI.Comm,
    ) -> None:
        problem, accuracy = analysis.given, analysis.accuracy
        require_arrays_fit(problem, accuracy, discretization, comm.size, False, comm)
        self.active_region = region = plan_active_region(analysis, discretization)
        counts = share_nodes(discretization, region, analysis.problem.end_time, comm.size)
        super().__init__(analysis, discretization, choices, comm, counts)
        with self._destroyed_on_error():
            limit, losses = self.operator.cfl_limit(), analysis.loss_target(True)
            time_steps = choose_time_steps(analysis, discretization, choices, limit, losses)
            self.discretization = dataclasses.replace(
                discretization, relaxation=time_steps.relaxation
            )
            self.plan = explicit_plan(analysis, self.discretization, choices, time_steps, comm)
            self.fix_step(time_steps.schedule.largest_step, time_steps.relaxation)


def explicit_plan(
    analysis: ProblemAnalysis,
    chosen: Discretization,
    choices: Choices,
    time_steps: TimeSteps,
    comm: MPI.Comm,
) -> Plan:
    problem, axes = analysis.given, chosen.axes
    memory = comm.size * array_bytes(problem, chosen, comm.size, False)
    check_traces_fit(comm, len(problem.receivers), time_steps.schedule.steps)
    sizes = [axis.spacing * axis.size(np.arange(axis.cells + 1.0)) for axis in axes]
    return Plan(
        choices=choices,
        problem=problem,
        speed_range=analysis.speeds.range,
        pml_cells=np.array([axis.pml_cells for axis in axes]),
        spacings=tuple((float(h.min()), float(h.max())) for h in sizes),
        schedule=time_steps.schedule,
        limit=time_steps.limit,
        memory=memory + trace_bytes(len(problem.receivers), time_steps.schedule.steps),
    )
