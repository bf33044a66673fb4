"""From settings to a run: the plan, the operators, the integrator."""

import dataclasses
import math
from collections.abc import Collection
from typing import Any

import numpy as np

from ..errors import InputError, warn
from ..grid.memory import check_traces_fit
from ..grid.team import Ranks
from ..grid.vectors import Vectors, reading
from ..integrators.leapfrog import Leapfrog
from ..integrators.table import current_integrator, weight_for
from ..krylov.krylov import Krylov
from ..planning.choices import Choices, Pinned
from ..planning.domain import check_positions
from ..planning.lead import lead_time
from ..planning.outlook import look_ahead
from ..planning.plan import make_plan
from ..planning.refining import refine_for_scheme
from ..planning.rough_media import roughness_squares, warn_of_rough_medium
from ..planning.sampling import warn_of_oblique_jumps
from ..planning.space import plan_space
from ..problem import checks
from ..problem.problem import Problem
from ..runtime import together
from ..settings.table import SolverSettings
from ..terms.term import Stage
from ..terms.walls import check_initial_data
from ..units import Measure
from .fast_run import FastRun
from .fast_setup import start_fast_run
from .resampled_state import ResampledState
from .run import Run
from .scheme_state import SchemeState
from .workspace import Workspace

_OF_SCHEMES = (
    "scheme",
    "sigma",
    "beta",
    "gamma",
    "theta",
    "kappa",
    "fit",
    "inverse",
    "guess",
    "start_forcing",
)


def changed_problem(problem: Problem, settings: SolverSettings) -> Problem:
    changes = {
        "end_time": settings.end_time,
        "absorb": settings.absorb,
        "absorb_cells": settings.absorb_cells,
    }
    changes = {name: value for name, value in changes.items() if value is not None}
    if isinstance(settings.end_time, Measure):
        raise InputError("A Problem has no units. Give -wave_end_time without one.")
    return problem.replace(**changes) if changes else problem


def with_pinned(choices: Choices, pinned: Pinned | None) -> Choices:
    if pinned is None:
        return choices
    steps = choices.steps if choices.fixes_steps else pinned.steps
    return dataclasses.replace(choices, layers=pinned.layers, cells=pinned.cells, steps=steps)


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
        needs_scheme=_needs_scheme(settings, named, krylov, times),
    )


def _needs_scheme(
    settings: SolverSettings, named: Collection[str], krylov: Krylov, times: Any
) -> bool:
    if settings.accuracy is None:
        return True
    iteration = krylov.inspect()
    has_own_ksp = bool(krylov.options.given) or not (iteration.is_fused and iteration.has_own_pc)
    is_uneven = times is not None and not checks.evenly_spaced(
        checks.increasing("The time levels", times, 2)
    )
    is_named = any(name in named for name in _OF_SCHEMES) or settings.stepping not in (
        None,
        Leapfrog.name,
    )
    return is_named or has_own_ksp or is_uneven or settings.assemble or settings.energy_monitor


def start_run(problem: Problem, choices: Choices, workspace: Workspace) -> Run | FastRun:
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
    warn_of_oblique_jumps(outlook.probes, choices.accuracy)
    if not choices.needs_scheme:
        return start_fast_run(outlook, choices, workspace)
    refined, choices = refine_for_scheme(outlook, choices)
    run = start_scheme_run(refined, choices, workspace)
    run.shown = ResampledState(run.state, problem, workspace.comm)
    return run


def _grid_roughness(state: SchemeState) -> float:
    if state.plan.problem.highest_frequency is None or state.plan.choices.sampling == "filtered":
        return 0.0
    grid = state.grid
    squares = roughness_squares(grid.nodal(reading(state.system.rho)), grid.mesh.shape)
    return math.sqrt(max(grid.add_up(*squares)))


def start_scheme_run(problem: Problem, choices: Choices, workspace: Workspace) -> Run:
    comm, krylov = workspace.comm, workspace.krylov
    with together(comm):
        space = plan_space(problem, choices)
    system, levels = workspace.fit(space, choices)
    integrator = current_integrator(system, choices, krylov)
    with together(comm):
        lead = lead_time(problem, choices.accuracy)
    plan = make_plan(space, choices, integrator, system.rho_range, lead)
    check_initial_data(system, plan)
    check_traces_fit(comm, len(problem.receivers), plan.schedule.steps)
    vectors = Vectors(system.grid.dm)
    try:
        return Run(Stage(plan, system, levels, vectors), krylov, integrator)
    except BaseException:
        vectors.destroy()
        raise
