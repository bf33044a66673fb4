"""A survey's one plan, and the arrays in which a group of ranks computes its shots."""

from __future__ import annotations

import dataclasses
import functools
import math
from typing import NamedTuple

import numpy as np

from ..grid.communicator import MPICommunicator
from ..grid.subdomain import Subdomain
from ..planning.accuracy.survey_analysis import FASTER, analyse_survey
from ..planning.choices import Choices
from ..planning.explicit.active_region import plan_active_region
from ..planning.explicit.discretization import discretize
from ..planning.explicit.partition import share_nodes
from ..planning.explicit.timeline import Timeline, usual_interval
from ..planning.medium.attenuation import settle
from ..planning.medium.discrete import DiscreteMedium, filtered_medium, held_nodes, node_places
from ..planning.medium.filtering import Quadrature
from ..planning.medium.masks import without_masked_values
from ..planning.medium.positivity import LEAST_SHARE
from ..planning.medium.probing import Probes, probe
from ..planning.medium.quadrature import quadratures
from ..planning.medium.sensitivity import Sensitivity
from ..planning.schedule import Schedule, plan_schedule, require_cfl
from ..problem.boxes import extent
from ..problem.medium import Medium
from ..problem.problem import Problem
from ..problem.shots import Shot
from ..propagator.operator import ExplicitOperator, default_step
from ..propagator.points import volumes
from ..propagator.stored_wavefield import TapedLeapfrog, no_storage
from ..runtime import MPI
from ..settings.table import SurveySettings
from .boxes import shot_boxes
from .budget import Budget
from .groups import Groups

# Of the least ρ within bounds, the share under which the filter may not ring. It sets the step.
_FLOOR_SHARE, _FLOOR_ACCURACY = 0.6, 3e-3


class Engine:
    """Its problem has the sources and the receivers of all shots."""

    def __init__(
        self, problem: Problem, settings: SurveySettings, bounds: tuple[float, float] | None,
        interval: float | None, groups: Groups,
    ) -> None:  # fmt: skip
        assert settings.accuracy is not None
        self.groups, self.ranks, self.bounds = groups, MPICommunicator(groups.world), bounds
        self.is_exact = settings.storage == "exact"
        self.problem = problem = without_masked_values(problem, self.ranks)
        self.analysis = analysis = analyse_survey(problem, settings.accuracy, bounds, self.ranks)
        order = None if settings.order is None else int(settings.order)
        discretization = discretize(analysis, Choices(order=order), for_adjoint=True)
        self.discretization = (
            dataclasses.replace(discretization, precision="float64")
            if self.is_exact
            else discretization
        )
        self.budget = Budget(analysis, self.discretization, settings.memory, groups)
        region = plan_active_region(analysis, discretization)
        counts = share_nodes(discretization, region, problem.end_time, groups.comm.size)
        self.subdomain = Subdomain(groups.comm, self.discretization, counts)
        self._boxes: dict[int, tuple[np.ndarray, np.ndarray]] = {}
        try:
            self._build(settings.steps, interval or usual_interval(discretization.top_frequency))
        except BaseException:
            self.destroy()
            raise

    def _build(self, steps: int | None, interval: float) -> None:
        analysis, subdomain = self.analysis, self.subdomain
        is_tight = self.bounds is not None and analysis.accuracy >= _FLOOR_ACCURACY
        self._floor = (_FLOOR_SHARE if is_tight else LEAST_SHARE) / analysis.speeds.range[1] ** 2
        discrete = self._matter()
        self._per_mass = 1.0 if discrete.per_mass is None else self.whole(discrete.per_mass)
        self._at: Sensitivity | None = None
        self._loaded = self.problem
        if self.bounds is None:
            self._at = self.sensitivity(self.problem)
        rho = (
            self._at.rho[subdomain.box] if self._at else np.full(extent(subdomain.box), self._floor)
        )
        held = None
        if self.problem.mask is not None:
            where = node_places(self.problem, self.discretization.axes, subdomain.box)
            held = self.ranks.each(lambda: held_nodes(*where))
        self.operator = ExplicitOperator(
            subdomain, analysis, self.discretization, dataclasses.replace(discrete, rho=rho), held,
            no_storage(subdomain.dtype),
        )  # fmt: skip
        limit = self.operator.find_limit() / (1 if self.bounds else FASTER)
        step = self._fix_step(self.groups.world.allreduce(limit, op=MPI.MIN), steps)
        self.wavefields = TapedLeapfrog(
            self.operator, self.operator.fix_step(step, self.discretization.relaxation)
        )
        self.timeline = Timeline(analysis, interval, step, not self.is_exact)
        self.factors = subdomain.nodal(self.operator.bare.factors)
        self._factors_by_rho = self.factors * rho
        self.factors[...] = self._factors_by_rho / rho  # rounded as `load` does it
        self._eigenvalue = np.inf if self.bounds else self.operator.greatest_eigenvalue()

    def _matter(self) -> DiscreteMedium:
        """The density and the losses, which no later speed changes."""
        analysis, discretization = self.analysis, self.discretization
        if not (analysis.medium.has_density or analysis.medium.has_uneven_loss):
            return DiscreteMedium(np.empty(0))
        return filtered_medium(
            analysis.medium, discretization.axes, self._rules(self.problem), self.subdomain.box,
            analysis.speeds.range[1] ** -2, MPICommunicator(self.groups.comm),
            discretization.weights[-1], True,
        )  # fmt: skip

    def _fix_step(self, limit: float, steps: int | None) -> float:
        end = self.problem.end_time

        def plan_for(mass: float) -> _Steps:
            own = limit * math.sqrt(mass)
            schedule = plan_schedule(
                end, steps, None, default_step(own, self.discretization.top_frequency)
            )
            require_cfl(schedule.largest_step, own, end)
            return _Steps(schedule)

        plan = plan_for(1.0)
        if target := self.analysis.loss_target(is_warped=True):
            plan, relaxation = settle(target, plan, plan_for, None)
            self.discretization = dataclasses.replace(self.discretization, relaxation=relaxation)
        return plan.schedule.largest_step

    def _rules(self, problem: Problem) -> list[Quadrature]:
        """For an array of speeds, they must not depend on its values."""
        medium, is_array = Medium(problem), isinstance(problem.speed, np.ndarray)
        probes: list[Probes] = []
        if not medium.kinks:
            probed = Medium(problem.replace(speed=1.0)) if is_array else medium
            spacing = self.analysis.wavelength / 32
            probes = self.ranks.each(
                lambda: [probe(probed, k, spacing) for k in range(problem.mesh.dim)]
            )
        rules = quadratures(medium, probes, self.analysis.accuracy)
        return [
            dataclasses.replace(x, locates_jumps=x.locates_jumps and not is_array) for x in rules
        ]

    def sensitivity(self, problem: Problem) -> Sensitivity:
        """At the speed of a problem that is otherwise ours."""
        rules = self._rules(problem)
        return Sensitivity(
            Medium(problem),
            self.discretization.axes,
            rules,
            self._per_mass,
            self._floor,
            self.ranks,
        )

    def load(self, problem: Problem) -> bool:
        """Compute in that problem's speed from now on. Returns whether the step is stable in it."""
        if self._at and problem is self._loaded:
            return True
        self._at = None  # or two would be in memory
        self._at, self._loaded = self.sensitivity(problem), problem
        self.factors[...] = self._factors_by_rho / self._at.rho[self.subdomain.box]
        is_stable = bool(self.bounds) or self.groups.world.allreduce(
            self.operator.greatest_eigenvalue() <= FASTER**2 * self._eigenvalue, op=MPI.LAND
        )
        self._at = self._at if is_stable else None
        return is_stable

    @functools.cached_property
    def slowest_medium(self) -> Medium:
        return Medium(self.problem.replace(speed=self.bounds[0]) if self.bounds else self.problem)

    @property
    def at(self) -> Sensitivity:
        """The speed that is loaded."""
        assert self._at is not None
        return self._at

    def boxes_of(self, shot: Shot, number: int) -> tuple[np.ndarray, np.ndarray]:
        """`shot_boxes`, which are kept."""
        if number not in self._boxes:
            plan = self.analysis, self.discretization, self.timeline
            self._boxes[number] = shot_boxes(shot, *plan, self.is_exact)
        return self._boxes[number]

    def whole(self, part: np.ndarray, comm: MPI.Comm | None = None) -> np.ndarray:
        """The sum of the patches' arrays over a group, or over another communicator."""
        values = np.zeros(self.discretization.shape)
        values[self.subdomain.box] = part
        (comm or self.groups.comm).Allreduce(MPI.IN_PLACE, values)
        return values

    def weights(self) -> np.ndarray:
        """From an image on the patch to the derivative by the `factors`' logarithm."""
        sizes = volumes(self.discretization, self.operator.softness)
        along = [
            some[part] / axis.spacing
            for some, part, axis in zip(
                sizes, self.subdomain.box, self.discretization.axes, strict=True
            )
        ]
        weights = functools.reduce(np.multiply, np.ix_(*along))
        return np.divide(
            weights, self.factors, np.zeros(self.factors.shape), where=self.factors > 0
        )

    def inside(self) -> np.ndarray:
        """Whether each node of the patch lies in the problem's box, and not in a layer."""
        places = [
            axis.xi(part)
            for axis, part in zip(self.discretization.axes, self.subdomain.box, strict=True)
        ]
        along = [
            (xi >= 0) & (xi <= x.cells)
            for xi, x in zip(places, self.discretization.axes, strict=True)
        ]
        return functools.reduce(np.logical_and.outer, along)

    def destroy(self) -> None:
        self.subdomain.destroy()


class _Steps(NamedTuple):
    schedule: Schedule
