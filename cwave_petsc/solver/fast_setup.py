"""From an accuracy to a run on the fast path."""

from __future__ import annotations

import dataclasses
import functools
import math

import numpy as np

from ..grid.memory import check_traces_fit, require_memory
from ..grid.patch import Patch
from ..grid.team import Ranks
from ..integrators.fast import FastLeapfrog
from ..integrators.fast_operator import default_step
from ..planning.choices import Choices
from ..planning.design import Design, make_design
from ..planning.map_times import map_interval, map_step
from ..planning.nodal import Nodal, filtered_nodal, held_nodes, node_places, point_rho, point_values
from ..planning.outlook import Outlook
from ..planning.plan import Plan, trace_bytes
from ..planning.reach import plan_reach
from ..planning.relaxation import settle
from ..planning.sampling import quadratures
from ..planning.schedule import plan_schedule
from ..planning.sharing import share_nodes
from ..problem import checks
from ..runtime import MPI
from .fast_run import FastRun
from .workspace import Workspace

_ARRAYS = 4  # two levels, the factors and a sum, each of the mesh's size
_SET_UP_BYTES = 8  # for a node: ρ, as it is filtered
_RESULT_BYTES = 8  # for a node of the problem's mesh


def start_fast_run(outlook: Outlook, choices: Choices, workspace: Workspace) -> FastRun:
    design = make_design(outlook, choices)
    _check_fits(workspace.comm, outlook, design)
    grid = workspace.bare_grid(outlook.problem.mesh)
    build = functools.partial(_build, outlook, choices, grid.comm)
    try:
        return FastRun(build, grid, design, map_interval(outlook) if choices.makes_maps else None)
    except BaseException:
        grid.destroy()
        raise


def _build(
    outlook: Outlook, choices: Choices, comm: MPI.Comm, design: Design, steps: int | None
) -> tuple[Design, Plan, FastLeapfrog]:
    problem, reach = outlook.problem, plan_reach(outlook, design)
    patch = Patch(comm, design, share_nodes(design, reach, problem.end_time, comm.size))
    try:
        integrator = FastLeapfrog(patch, outlook, design, *_medium(outlook, design, choices, patch))
        limit = integrator.operator.find_limit()

        def plan_for(mass: float) -> Plan:
            return _plan(outlook, design, choices, limit * math.sqrt(mass), steps)

        plan = plan_for(1.0)
        if target := outlook.loss_target(is_warped=True):
            plan, relaxation = settle(target, plan, plan_for, design.relaxation)
            design, steps = dataclasses.replace(design, relaxation=relaxation), plan.schedule.steps
            plan = plan_for(relaxation.least_mass)
        check_traces_fit(comm, len(problem.receivers), plan.schedule.steps)
        integrator.set_up(plan.schedule.largest_step, plan.schedule.steps, reach, design.relaxation)
    except BaseException:
        patch.destroy()
        raise
    return design, plan, integrator


def run_bytes(outlook: Outlook, design: Design) -> float:
    lossy, dense = outlook.given.is_lossy, outlook.given.has_uneven_density
    layers = sum(sum(axis.layers) / axis.count for axis in design.axes)
    per_node = np.dtype(design.precision).itemsize * (_ARRAYS + 4 * layers + 6 * lossy + 2 * dense)
    per_node += _SET_UP_BYTES * (1 + lossy + 7 * dense)
    return per_node * math.prod(design.shape) + _RESULT_BYTES * math.prod(outlook.given.mesh.shape)


def _check_fits(comm: MPI.Comm, outlook: Outlook, design: Design) -> None:
    size = run_bytes(outlook, design)
    what = (
        f"The accuracy {outlook.accuracy:g} takes {checks.format_shape(design.shape)} nodes, and so"
    )
    remedy = "Ask for less, lower the frequency, use more machines, or check the units."
    require_memory(comm, size / comm.size, what, remedy)


def _medium(
    outlook: Outlook, design: Design, choices: Choices, patch: Patch
) -> tuple[Nodal, np.ndarray | None]:
    """And the nodes that are held at zero."""
    team, medium, problem = Ranks(patch.comm), outlook.medium, outlook.problem
    where = node_places(problem, design.axes, patch.box)
    held = None if problem.mask is None else team.each(lambda: held_nodes(*where))
    if choices.sampling == "point":
        return team.each(lambda: Nodal(point_rho(*where), *point_values(*where))), held
    rules = quadratures(medium, outlook.probes, outlook.accuracy)
    least = outlook.speeds.range[1] ** -2
    nodal = filtered_nodal(medium, design.axes, rules, patch.box, least, team, design.weights[-1])
    return nodal, held


def _plan(
    outlook: Outlook, design: Design, choices: Choices, limit: float, steps: int | None
) -> Plan:
    step = default_step(limit, design.top_frequency)
    if choices.makes_maps:
        step = min(step, map_step(outlook))
    times = choices.times if steps is None else None
    sizes = [axis.spacing * axis.size(np.arange(axis.cells + 1.0)) for axis in design.axes]
    problem = outlook.given
    schedule = plan_schedule(problem.end_time, steps or choices.steps, times, step)
    plan = Plan(
        choices=choices,
        problem=problem,
        speed_range=outlook.speeds.range,
        layers=np.array([axis.layers for axis in design.axes]),
        spacings=tuple((float(h.min()), float(h.max())) for h in sizes),
        schedule=schedule,
        limit=limit,
        memory=run_bytes(outlook, design) + trace_bytes(len(problem.receivers), schedule.steps),
    )
    plan.check_step(plan.schedule.largest_step)
    return plan
