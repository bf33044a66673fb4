"""From settings to a run: the plan, the operators, the integrator."""

import dataclasses
import math
from collections.abc import Collection
from typing import Any

import numpy as np

from ..errors import InputError, warn
from ..grid.memory import check_traces_fit
from ..grid.team import Ranks
from ..grid.vectors import Vectors
from ..integrators.leapfrog import Leapfrog
from ..integrators.table import current_integrator, weight_for
from ..krylov.krylov import Krylov
from ..planning.choices import Choices, Pinned
from ..planning.contrast import require_moderate
from ..planning.domain import check_positions
from ..planning.lead import lead_time
from ..planning.masks import warn_of_staircase, without_masked_values
from ..planning.outlook import Outlook, look_ahead
from ..planning.plan import SchemePlan, make_plan
from ..planning.refining import refine_for_scheme
from ..planning.relaxation import LossTarget, settle, target_for, usual_band
from ..planning.rough_media import roughness_squares, warn_of_rough_medium
from ..planning.sampling import warn_of_oblique_jumps
from ..planning.space import plan_space
from ..problem import checks
from ..problem.medium import Medium
from ..problem.problem import Problem
from ..problem.sources import TOP_OVER_PEAK
from ..runtime import together
from ..settings.table import SolverSettings
from ..terms.matter import Matter
from ..terms.term import Stage
from ..terms.walls import check_initial_data
from ..units import Measure
from .fast_run import FastRun
from .fast_setup import start_fast_run
from .maps import Maps
from .resampled_state import ResampledState
from .run import Run
from .scheme_state import SchemeState
from .workspace import Workspace

_USUAL_ACCURACY = 3e-3  # of the fit to a law of attenuation, where none is asked
_OF_SCHEMES = (
    "scheme", "sigma", "beta", "gamma", "theta", "kappa", "fit", "inverse", "guess",
    "start_forcing",
)  # fmt: skip


def changed_problem(problem: Problem, settings: SolverSettings) -> Problem:
    changes = {
        "end_time": settings.end_time,
        "absorb": settings.absorb,
        "absorb_cells": settings.absorb_cells,
        "rigid": settings.rigid,
        "periodic": settings.periodic,
    }
    changes = {name: value for name, value in changes.items() if value is not None}
    if isinstance(settings.end_time, Measure):
        raise InputError("A Problem has no units. Give -wave_end_time without one.")
    return problem.replace(**changes) if changes else problem


def with_pinned(choices: Choices, pinned: Pinned | None) -> Choices:
    if pinned is None:
        return choices
    steps = choices.steps if choices.fixes_steps else pinned.steps
    return dataclasses.replace(
        choices, layers=pinned.layers, cells=pinned.cells, steps=steps, relaxation=pinned.relaxation
    )


def make_choices(
    settings: SolverSettings, named: Collection[str], krylov: Krylov, steps: Any, times: Any
) -> Choices:
    """`steps` and `times` are the program's, over which -wave_steps wins."""
    if settings.steps is not None and (times is None or np.size(times) - 1 != settings.steps):
        steps = settings.steps
    return Choices(
        accuracy=settings.accuracy,
        sampling=settings.sampling,
        scheme=settings.scheme,
        order=None if settings.order is None else int(settings.order),
        fit=settings.fit,
        parameters={
            "sigma": weight_for(settings.stepping, settings.scheme, settings.sigma),
            "beta": settings.beta,
            "gamma": settings.gamma,
            "theta": settings.theta,
            "kappa": settings.kappa,
        },
        stepping=settings.stepping,
        inverse=settings.inverse or krylov.wanted_inverse(),
        steps=steps,
        times=times,
        check_stability=settings.check_stability,
        start_forcing=settings.start_forcing,
        guess=settings.guess,
        is_assembled=settings.assemble,
        tracks_energy=settings.energy_monitor,
        makes_maps=settings.maps,
        needs_scheme=_needs_scheme(settings, named, krylov, times),
    )


def _needs_scheme(
    settings: SolverSettings, named: Collection[str], krylov: Krylov, times: Any
) -> bool:
    if settings.accuracy is None:
        return True
    iteration = krylov.inspect()
    has_own_ksp = bool(krylov.options.given) or not (iteration.is_fused and iteration.has_own_pc)
    levels = None if times is None else checks.increasing("The time levels", times, 2)
    is_uneven = levels is not None and not checks.evenly_spaced(levels)
    has_own_stepping = settings.stepping not in (None, Leapfrog.name)
    is_named = has_own_stepping or any(name in named for name in _OF_SCHEMES)
    return is_named or has_own_ksp or is_uneven or settings.assemble or settings.energy_monitor


def start_run(problem: Problem, choices: Choices, workspace: Workspace) -> Run | FastRun:
    run = _start(without_masked_values(problem, Ranks(workspace.comm)), choices, workspace)
    if choices.makes_maps and isinstance(run, Run):
        run.shown.maps = Maps(run.shown.own_part())
    return run


def _start(problem: Problem, choices: Choices, workspace: Workspace) -> Run | FastRun:
    if choices.accuracy is None:
        run = start_scheme_run(problem, choices, workspace)
        try:
            warn_of_rough_medium(run.state.plan, _grid_roughness(run.state))
        except BaseException:
            run.destroy()
            raise
        return run
    check_positions(problem)
    outlook = look_ahead(problem, choices.accuracy, Ranks(workspace.comm), choices.fixes_steps)
    if choices.sampling == "point" and not outlook.medium.is_uniform:
        warn("With -wave_sampling point, the accuracy holds only if the medium is smooth.")
    require_moderate(outlook.probes)
    warn_of_oblique_jumps(outlook.probes, choices.accuracy)
    warn_of_staircase(problem)
    if not choices.needs_scheme:
        return start_fast_run(outlook, choices, workspace)
    refined, choices = refine_for_scheme(outlook, choices)
    run = start_scheme_run(refined, choices, workspace, outlook)
    run.shown = ResampledState(run.state, problem, workspace.comm)
    return run


def _grid_roughness(state: SchemeState) -> float:
    if state.plan.problem.highest_frequency is None or state.plan.choices.sampling == "filtered":
        return 0.0
    grid = state.system.grid
    squares = roughness_squares(grid.nodal(state.stage.matter.rho), grid.mesh.shape)
    return math.sqrt(max(grid.add_up(*squares)))


def start_scheme_run(
    problem: Problem, choices: Choices, workspace: Workspace, outlook: Outlook | None = None
) -> Run:
    comm, krylov = workspace.comm, workspace.krylov
    with together(comm):
        space, lead = plan_space(problem, choices), lead_time(problem, choices.accuracy)
    system, levels, nodal = workspace.fit(space, choices)
    vectors = Vectors(system.grid.dm)
    try:
        matter = Matter(system, space.domain, nodal, vectors)
        integrator, least_rho = current_integrator(system, choices, krylov), matter.least_rho()

        def plan_for(mass: float) -> SchemePlan:
            return make_plan(space, choices, integrator, matter.rho_range, lead, mass * least_rho)

        plan = plan_for(1.0)
        if target := _loss_target(plan, outlook, Ranks(comm)):
            plan, fit = settle(target, plan, plan_for, choices.relaxation)
            plan = dataclasses.replace(plan, relaxation=fit, least_rho=fit.least_mass * least_rho)
            plan, matter.relaxation = plan.amended(integrator), fit
        check_initial_data(system, plan)
        check_traces_fit(comm, len(problem.receivers), plan.schedule.steps)
        return Run(Stage(plan, system, levels, vectors, matter), krylov, integrator)
    except BaseException:
        vectors.destroy()
        raise


def _loss_target(plan: SchemePlan, outlook: Outlook | None, team: Ranks) -> LossTarget | None:
    if not plan.problem.is_lossy:
        return None
    if outlook is not None:
        return outlook.loss_target(plan.is_warped)
    medium, problem = Medium(plan.problem), plan.problem
    peak = (problem.highest_frequency or 0) / TOP_OVER_PEAK or problem.reference_frequency
    assert peak is not None
    return target_for(
        medium, usual_band(peak), problem.end_time, _USUAL_ACCURACY, plan.is_warped, team
    )
