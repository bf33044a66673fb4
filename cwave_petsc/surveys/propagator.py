"""A survey's propagator: one plan for all its shots, into which any speed can be loaded."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..grid.communicator import MPICommunicator
from ..grid.cores import thread_count
from ..planning.accuracy.survey_analysis import FASTER, analyse_survey
from ..planning.choices import Choices
from ..planning.explicit.active_region import shot_boxes
from ..planning.explicit.discretization import discretize
from ..planning.explicit.timeline import Timeline, usual_interval
from ..planning.medium.discrete import DiscreteMedium, filtered_medium
from ..planning.medium.filtering import Filtering
from ..planning.medium.positivity import LEAST_SHARE
from ..planning.medium.profiles import Profiles, take_profiles
from ..planning.medium.quadrature import quadratures
from ..planning.medium.sensitivity import Sensitivity
from ..planning.surface.ground import in_ground, nearest_ground
from ..problem.boxes import extent
from ..problem.medium import Medium
from ..problem.problem import Problem
from ..problem.shots import Shot
from ..propagator.memory import Budget, free_bytes
from ..propagator.propagator import Propagator
from ..propagator.wavefield import Wavefield
from ..runtime import MPI
from ..settings.table import SurveySettings
from .groups import Groups
from .lanes import Lanes

# Within bounds, the filtered ρ is kept above this share of the least one, which sets the step.
_FLOOR_SHARE, _FLOOR_ACCURACY = 0.6, 3e-3


class Request(NamedTuple):
    """What a survey's plan must serve."""

    settings: SurveySettings
    groups: Groups
    interval: float | None = None  # between the traces' samples
    speed_bounds: tuple[float, float] | None = None
    shots: Sequence[Shot] = ()  # whose points the problem has, in this order


class SurveyPropagator(Propagator):
    """Each group of ranks has its own. Its problem has the sources and receivers of all shots."""

    has_adjoint = True

    def __init__(self, problem: Problem, request: Request) -> None:
        settings, self.groups, interval, self.bounds, shots = request
        world, self._is_exact = self.groups.world, settings.storage == "exact"
        self.ranks, self.speed_margin = MPICommunicator(world), 1 if self.bounds else FASTER
        self.problem = self._loaded = in_ground(problem, self.ranks)
        assert settings.accuracy is not None
        analysis = analyse_survey(self.problem, shots, settings.accuracy, self.bounds, self.ranks)
        order = None if settings.order is None else int(settings.order)
        threads = thread_count(settings.threads)
        choices = Choices(settings.accuracy, order=order, steps=settings.steps, threads=threads)
        chosen, free = discretize(analysis, choices, for_adjoint=True), free_bytes(world)
        chosen = dataclasses.replace(chosen, precision="float64") if self._is_exact else chosen
        super().__init__(analysis, chosen, choices, self.groups.comm, world)
        try:
            ranks = self.groups.comm.size
            self.budget = Budget.of(self.problem, self.discretization, ranks, settings.memory, free)
            interval = interval or usual_interval(chosen.top_frequency)
            self.timeline = Timeline(analysis, interval, self.step, not self._is_exact)
            forward = Wavefield(self.operator, self.loop)
            self.lanes = Lanes(forward, self.timeline, self.budget)
        except BaseException:
            self.destroy()
            raise
        self._boxes: dict[int, tuple[np.ndarray, np.ndarray]] = {}
        rho, factors = self._own_rho(), self.operator.factors
        self._factors_by_rho = factors * rho
        factors[...] = self._factors_by_rho / rho  # rounded as `load` does it
        self._eigenvalue = np.inf if self.bounds else self.operator.greatest_eigenvalue()

    def _sample_medium(self) -> DiscreteMedium:
        """With bounds, ρ is its floor everywhere, so that the step is stable in any speed."""
        analysis, medium = self.analysis, self.analysis.medium
        is_tight = self.bounds is not None and analysis.accuracy >= _FLOOR_ACCURACY
        self._floor = (_FLOOR_SHARE if is_tight else LEAST_SHARE) / analysis.speeds.range[1] ** 2
        fixed = DiscreteMedium(np.empty(0))  # the density and the losses, which no speed changes
        if medium.has_density or medium.has_uneven_loss:
            fixed = filtered_medium(
                self._filtering(self.problem),
                self.subdomain.box,
                analysis.speeds.range[1] ** -2,
                MPICommunicator(self.groups.comm),
                self.discretization.weights[-1],
                with_per_mass=True,
            )
        self._per_mass = 1.0 if fixed.per_mass is None else self.whole(fixed.per_mass)
        self._sensitivity = None if self.bounds else self._linearized(self.problem)
        return dataclasses.replace(fixed, rho=self._own_rho())

    def _own_rho(self) -> np.ndarray:
        box, found = self.subdomain.box, self._sensitivity
        return found.rho[box] if found else np.full(extent(box), self._floor)

    def _filtering(self, problem: Problem) -> Filtering:
        """Its rules must not depend on the values of an array of speeds, or a misfit would jump."""
        medium, is_array = Medium(problem), isinstance(problem.speed, np.ndarray)
        profiles: list[Profiles] = []
        if not medium.kinks:
            probed = Medium(problem.replace(speed=1.0)) if is_array else medium
            profiles = take_profiles(probed, self.analysis.wavelength / 32, self.ranks)
        rules = quadratures(medium, profiles, self.analysis.accuracy)
        if is_array:
            rules = [dataclasses.replace(rule, locates_jumps=False) for rule in rules]
        return Filtering(medium, self.discretization.axes, rules)

    def _linearized(self, problem: Problem) -> Sensitivity:
        return Sensitivity(self._filtering(problem), self._per_mass, self._floor, self.ranks)

    def load(self, problem: Problem) -> bool:
        """Compute in that problem's speed from now on. Returns whether the step is stable in it."""
        if self._sensitivity and problem is self._loaded:
            return True
        self._sensitivity = None  # or two would be in memory
        self._sensitivity, self._loaded = self._linearized(problem), problem
        self.operator.factors[...] = self._factors_by_rho / self._own_rho()
        is_stable = bool(self.bounds) or self.groups.world.allreduce(
            self.operator.greatest_eigenvalue() <= FASTER**2 * self._eigenvalue, op=MPI.LAND
        )
        self._sensitivity = self._sensitivity if is_stable else None
        return is_stable

    @property
    def sensitivity(self) -> Sensitivity:
        """The filtered ρ of the speed that is loaded, with its derivative."""
        assert self._sensitivity is not None
        return self._sensitivity

    @functools.cached_property
    def nearest_ground(self) -> np.ndarray | None:
        """For each of the problem's nodes, the one whose speed it takes; None without air."""
        if self.problem.mask is None:
            return None
        return self.ranks.each(lambda: nearest_ground(self.problem, self.problem.mesh))

    @functools.cached_property
    def slowest_medium(self) -> Medium:
        return Medium(self.problem.replace(speed=self.bounds[0]) if self.bounds else self.problem)

    def description(self) -> dict[str, Any]:
        """Its part of `Survey.plan`."""
        chosen = self.discretization
        return {
            "scheme": f"explicit stencil of radius {chosen.radius}, time-warped leapfrog stepping",
            "accuracy": self.analysis.accuracy,
            "computed_nodes": chosen.shape,
            "layers": [axis.pml_cells for axis in chosen.axes],
            "radius": chosen.radius,
            "precision": chosen.precision,
            "time_step": self.step,
            "steps": self.timeline.last,
            "steps_per_record": self.timeline.stride,
            "array_bytes": self.budget.arrays,
            "budget_bytes": self.budget.total,
            "steps_taken": self.lanes.steps_taken,
        }

    def boxes_of(self, shot: Shot, number: int) -> tuple[np.ndarray, np.ndarray]:
        """A shot's active region, and the receivers that its waves reach."""
        if number not in self._boxes:
            plan = self.analysis, self.discretization, self.timeline
            self._boxes[number] = shot_boxes(shot, *plan, self._is_exact)
        return self._boxes[number]

    def whole(self, part: np.ndarray, comm: MPI.Comm | None = None) -> np.ndarray:
        """The sum of the subdomains' arrays over a group, or over another communicator."""
        values = np.zeros(self.discretization.shape)
        values[self.subdomain.box] = part
        (comm or self.groups.comm).Allreduce(MPI.IN_PLACE, values)
        return values

    def adjoint_weights(self) -> np.ndarray:
        """What turns an adjoint run's image into the derivative by the logarithm of 1/ρ."""
        return self.operator.masses()

    def outside_pml(self) -> np.ndarray:
        """Whether each node of the subdomain lies in the problem's box."""
        parts = zip(self.discretization.axes, self.subdomain.box, strict=True)
        along = [(x.xi(part) >= 0) & (x.xi(part) <= x.cells) for x, part in parts]
        return functools.reduce(np.logical_and.outer, along)
