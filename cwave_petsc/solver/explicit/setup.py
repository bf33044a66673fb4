"""From an accuracy to a run on the fast path."""

from __future__ import annotations

import dataclasses
import functools
import math

import numpy as np

from ...grid.communicator import MPICommunicator
from ...grid.memory import check_traces_fit, require_memory
from ...grid.subdomain import Subdomain
from ...planning.accuracy.analysis import ProblemAnalysis
from ...planning.accuracy.map_times import map_interval, map_step
from ...planning.choices import Choices
from ...planning.explicit.active_region import plan_active_region
from ...planning.explicit.discretization import Discretization, discretize
from ...planning.explicit.partition import share_nodes
from ...planning.medium.attenuation import settle
from ...planning.medium.discrete import (
    DiscreteMedium,
    filtered_medium,
    held_nodes,
    node_places,
    point_rho,
    point_values,
)
from ...planning.medium.quadrature import quadratures
from ...planning.plan import Plan, trace_bytes
from ...planning.schedule import plan_schedule
from ...problem import checks
from ...propagator.operator import default_step
from ...runtime import MPI
from ..compact.workspace import Workspace
from .levels import FastLeapfrog
from .run import ExplicitRun

_ARRAYS = 4  # two levels, the factors and a sum, each of the mesh's size
_SET_UP_BYTES = 8  # for a node: ρ, as it is filtered
_RESULT_BYTES = 8  # for a node of the problem's mesh


def start_explicit_run(
    analysis: ProblemAnalysis, choices: Choices, workspace: Workspace
) -> ExplicitRun:
    discretization = discretize(analysis, choices)
    _check_fits(workspace.comm, analysis, discretization)
    grid = workspace.bare_grid(analysis.problem.mesh)
    build = functools.partial(_build, analysis, choices, grid.comm)
    try:
        return ExplicitRun(
            build, grid, discretization, map_interval(analysis) if choices.makes_maps else None
        )
    except BaseException:
        grid.destroy()
        raise


def _build(
    analysis: ProblemAnalysis,
    choices: Choices,
    comm: MPI.Comm,
    discretization: Discretization,
    steps: int | None,
) -> tuple[Discretization, Plan, FastLeapfrog]:
    problem, region = analysis.problem, plan_active_region(analysis, discretization)
    subdomain = Subdomain(
        comm, discretization, share_nodes(discretization, region, problem.end_time, comm.size)
    )
    try:
        integrator = FastLeapfrog(
            subdomain,
            analysis,
            discretization,
            *_medium(analysis, discretization, choices, subdomain),
        )
        limit = integrator.operator.find_limit()

        def plan_for(mass: float) -> Plan:
            return _plan(analysis, discretization, choices, limit * math.sqrt(mass), steps)

        plan = plan_for(1.0)
        if target := analysis.loss_target(is_warped=True):
            plan, relaxation = settle(target, plan, plan_for, discretization.relaxation)
            discretization, steps = (
                dataclasses.replace(discretization, relaxation=relaxation),
                plan.schedule.steps,
            )
            plan = plan_for(relaxation.least_mass)
        check_traces_fit(comm, len(problem.receivers), plan.schedule.steps)
        integrator.set_up(
            plan.schedule.largest_step, plan.schedule.steps, region, discretization.relaxation
        )
    except BaseException:
        subdomain.destroy()
        raise
    return discretization, plan, integrator


def run_bytes(analysis: ProblemAnalysis, discretization: Discretization) -> float:
    lossy, dense = analysis.given.is_lossy, analysis.given.has_uneven_density
    pml_cells = sum(sum(axis.pml_cells) / axis.count for axis in discretization.axes)
    per_node = np.dtype(discretization.precision).itemsize * (
        _ARRAYS + 4 * pml_cells + 6 * lossy + 2 * dense
    )
    per_node += _SET_UP_BYTES * (1 + lossy + 7 * dense)
    return per_node * math.prod(discretization.shape) + _RESULT_BYTES * math.prod(
        analysis.given.mesh.shape
    )


def _check_fits(comm: MPI.Comm, analysis: ProblemAnalysis, discretization: Discretization) -> None:
    size = run_bytes(analysis, discretization)
    nodes = checks.format_shape(discretization.shape)
    what = f"The accuracy {analysis.accuracy:g} takes {nodes} nodes, and so"
    remedy = "Ask for less, lower the frequency, use more machines, or check the units."
    require_memory(comm, size / comm.size, what, remedy)


def _medium(
    analysis: ProblemAnalysis,
    discretization: Discretization,
    choices: Choices,
    subdomain: Subdomain,
) -> tuple[DiscreteMedium, np.ndarray | None]:
    """And the nodes that are held at zero."""
    ranks, medium, problem = MPICommunicator(subdomain.comm), analysis.medium, analysis.problem
    where = node_places(problem, discretization.axes, subdomain.box)
    held = None if problem.mask is None else ranks.each(lambda: held_nodes(*where))
    if choices.sampling == "point":
        return ranks.each(lambda: DiscreteMedium(point_rho(*where), *point_values(*where))), held
    rules = quadratures(medium, analysis.probes, analysis.accuracy)
    least = analysis.speeds.range[1] ** -2
    discrete = filtered_medium(
        medium, discretization.axes, rules, subdomain.box, least, ranks, discretization.weights[-1]
    )
    return discrete, held


def _plan(
    analysis: ProblemAnalysis,
    discretization: Discretization,
    choices: Choices,
    limit: float,
    steps: int | None,
) -> Plan:
    step = default_step(limit, discretization.top_frequency)
    if choices.makes_maps:
        step = min(step, map_step(analysis))
    times = choices.times if steps is None else None
    sizes = [axis.spacing * axis.size(np.arange(axis.cells + 1.0)) for axis in discretization.axes]
    problem = analysis.given
    schedule = plan_schedule(problem.end_time, steps or choices.steps, times, step)
    plan = Plan(
        choices=choices,
        problem=problem,
        speed_range=analysis.speeds.range,
        pml_cells=np.array([axis.pml_cells for axis in discretization.axes]),
        spacings=tuple((float(h.min()), float(h.max())) for h in sizes),
        schedule=schedule,
        limit=limit,
        memory=run_bytes(analysis, discretization)
        + trace_bytes(len(problem.receivers), schedule.steps),
    )
    plan.check_step(plan.schedule.largest_step)
    return plan
