"""All that is decided about a run before its first step."""

import dataclasses
import math
from dataclasses import dataclass

import numpy as np

from ..problem.problem import Problem
from ..schemes.scheme import FOURTH_ORDER_SIGMA, Scheme
from ..schemes.stability import step_limit
from .choices import Choices
from .domain import Domain
from .features import Feature, Method, require_compatible, warn_of_ignored
from .relaxation import Relaxation
from .resolution import check_resolution, warn_of_rough_mesh
from .schedule import SAFETY, Schedule, plan_schedule, require_stable
from .space import Space


@dataclass(frozen=True, eq=False)
class Plan:
    """What every run has, and reports show."""

    choices: Choices
    problem: Problem  # on whose mesh the results come
    speed_range: tuple[float, float]
    layers: np.ndarray  # the cells of the computed mesh, as [axis, end]
    spacings: tuple[tuple[float, float], ...]  # its least and its greatest, along each axis
    schedule: Schedule
    limit: float  # the largest stable step
    memory: float  # the bytes of all ranks, roughly

    @property
    def courant_number(self) -> float:
        """max a_k·c·τ/h_k, for the largest speed and step and the smallest cell."""
        rate = max(a / least for a, (least, _) in zip(self.problem.a, self.spacings, strict=True))
        return float(rate * self.speed_range[1] * self.schedule.largest_step)

    def check_step(self, size: float) -> None:
        if self.choices.check_stability:
            require_stable(size, self.limit, self.problem.end_time)


@dataclass(frozen=True, eq=False)
class SchemePlan(Plan):
    """For one of the paper's schemes."""

    domain: Domain
    scheme: Scheme
    rho_range: tuple[float, float]  # over the interior nodes
    least_rho: float  # that sets the step: less than that, with a density or losses
    relaxation: Relaxation | None
    features: frozenset[Feature]
    lead_time: float  # by which the run starts early
    is_warped: bool  # whether leapfrog's time error is taken out

    def amended(self, method: Method, *features: Feature) -> "SchemePlan":
        """The same time levels for another method, or with more features."""
        all_features = self.features.union(features)
        require_compatible(all_features, method)
        limit = _limit(method, self.problem, self.scheme, self.least_rho)
        return dataclasses.replace(self, limit=limit, features=all_features)


def trace_bytes(receivers: int, steps: int) -> float:
    """As they are recorded, gathered and written."""
    return 24.0 * receivers * steps


def make_plan(
    space: Space,
    choices: Choices,
    method: Method,
    rho_range: tuple[float, float],
    lead_time: float = 0.0,
    least_rho: float | None = None,
) -> SchemePlan:
    """The range of ρ is the caller's to measure, so that the medium is sampled only once."""
    problem, scheme = space.domain.problem, space.scheme
    warn_of_rough_mesh(scheme)
    if choices.accuracy is None:
        check_resolution(problem, rho_range[1] ** -0.5, choices.fixes_steps, scheme.terms.formula)
    least_rho = least_rho or rho_range[0]
    limit = _limit(method, problem, scheme, least_rho)
    step = min(_default_step(scheme, least_rho, limit), choices.longest_step)
    schedule = plan_schedule(problem.end_time, choices.steps, choices.times, step)
    features = _features(space, choices, schedule)
    scheme = scheme if schedule.is_uniform else scheme.with_averaged_data()
    is_warped = choices.stepping == "leapfrog" and schedule.is_uniform
    if is_warped := is_warped and problem.f is None and problem.g is None:
        zero = 0 * scheme.start_stiffness  # the warp does in full what these do to 4th order
        scheme = dataclasses.replace(scheme, forcing_correction=zero, start_stiffness=zero)
    steps = [problem.mesh.steps(k) for k in range(problem.mesh.dim)]
    plan = SchemePlan(
        choices=choices,
        problem=problem,
        speed_range=(rho_range[1] ** -0.5, rho_range[0] ** -0.5),
        layers=space.domain.layers,
        spacings=tuple((float(h.min()), float(h.max())) for h in steps),
        schedule=schedule,
        limit=limit,
        memory=space.bytes_per_node * math.prod(space.domain.mesh.shape)
        + trace_bytes(len(problem.receivers), schedule.steps),
        lead_time=lead_time,
        domain=space.domain,
        scheme=scheme,
        rho_range=rho_range,
        least_rho=least_rho,
        relaxation=None,
        features=features,
        is_warped=is_warped,
    )
    plan.check_step(schedule.largest_step)
    require_compatible(features, method)
    warn_of_ignored(features, method)
    return plan


def _features(space: Space, choices: Choices, schedule: Schedule) -> frozenset[Feature]:
    problem = space.domain.problem
    present = {
        Feature.BOUNDARY_DATA: problem.g is not None,
        Feature.ABSORBING: bool(problem.absorb),
        Feature.UNEVEN_MESH: not problem.mesh.is_uniform,
        Feature.UNEVEN_STEPS: not schedule.is_uniform,
        Feature.HIGH_ORDER: space.scheme.terms.formula.is_wide,
        Feature.RIGID: bool(problem.rigid),
        Feature.PERIODIC: bool(problem.periodic),
        Feature.DENSITY: problem.has_uneven_density,
        Feature.LOSSES: problem.is_lossy,
        Feature.MASK: problem.mask is not None,
        Feature.MAPS: choices.makes_maps,
        Feature.ENERGY: choices.tracks_energy,
        Feature.FILTERED: choices.sampling == "filtered",
        Feature.FFT: space.inverse == "fft",
        Feature.ASSEMBLED: choices.is_assembled,
        Feature.GUESS: choices.guess != Choices.guess,
        Feature.START_FORCING: choices.start_forcing != Choices.start_forcing,
    }
    return frozenset(feature for feature, is_there in present.items() if is_there)


def _limit(method: Method, problem: Problem, scheme: Scheme, least_rho: float) -> float:
    limit = method.limit(scheme, least_rho)
    if problem.has_uneven_density or problem.is_lossy:
        # Corrections leave out the diagonal terms, and are then only as stable as the solve.
        limit = min(limit, step_limit(scheme, least_rho))
    if problem.absorb and scheme.sigma > FOURTH_ORDER_SIGMA:
        # The layers' terms are explicit, so a larger σ buys no larger step.
        return min(limit, math.sqrt(6 * least_rho / scheme.largest_ratio(1, 0)))
    return limit


def _default_step(scheme: Scheme, least_rho: float, limit: float) -> float:
    """Where stability allows more, accuracy still asks for about the 4th-order scheme's step."""
    accurate = math.sqrt(12 * least_rho / scheme.largest_ratio(1, 0))
    return SAFETY * (min(limit, accurate) if math.isfinite(limit) else accurate / math.sqrt(2))
