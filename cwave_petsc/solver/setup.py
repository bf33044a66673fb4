"""From settings to a run: the plan, the operators, the integrator."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..grid.memory import check_traces_fit
from ..grid.vectors import Vectors
from ..integrators.table import current_integrator, weight_for
from ..krylov.krylov import Krylov
from ..planning.choices import Choices
from ..planning.plan import make_plan
from ..planning.space import plan_space
from ..problem.problem import Problem
from ..runtime import together
from ..settings.table import SolverSettings
from ..terms.term import Stage
from ..terms.walls import check_initial_data
from .run import Run
from .workspace import Workspace


def changed_problem(problem: Problem, settings: SolverSettings) -> Problem:
    changes = {
        "end_time": settings.end_time,
        "absorb": settings.absorb,
        "absorb_cells": settings.absorb_cells,
    }
    changes = {name: value for name, value in changes.items() if value is not None}
    return problem.replace(**changes) if changes else problem


def make_choices(settings: SolverSettings, krylov: Krylov, steps: Any, times: Any) -> Choices:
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
    )


def start_run(problem: Problem, choices: Choices, workspace: Workspace) -> Run:
    comm, krylov = workspace.comm, workspace.krylov
    with together(comm):
        space = plan_space(problem, choices)
    # The workspace keeps its operators while the name stays, and the full name has the order.
    system, levels = workspace.fit(space, replace(choices, scheme=space.scheme.name))
    integrator = current_integrator(system, choices, krylov)
    plan = make_plan(space, choices, integrator, system.rho_range)
    check_initial_data(system, plan)
    check_traces_fit(comm, len(problem.receivers), plan.schedule.steps)
    vectors = Vectors(system.grid.dm)
    try:
        return Run(Stage(plan, system, levels, vectors), krylov, integrator)
    except BaseException:
        vectors.destroy()
        raise
