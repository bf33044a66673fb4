"""From an accuracy to a run on the fast path."""

from __future__ import annotations

import functools
import math

import numpy as np

from ..grid.memory import check_traces_fit, require_memory
from ..grid.patch import Patch
from ..grid.team import Ranks
from ..integrators.fast import FastLeapfrog
from ..planning.choices import Choices
from ..planning.design import Design, make_design
from ..planning.filtering import filtered_rho
from ..planning.outlook import Outlook
from ..planning.plan import Plan, trace_bytes
from ..planning.reach import plan_reach
from ..planning.sampling import quadratures
from ..planning.schedule import plan_schedule
from ..planning.sharing import share_nodes
from ..problem import checks
from ..problem.boxes import extent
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
    try:
        return FastRun(functools.partial(_build, outlook, choices, grid.comm), grid, design)
    except BaseException:
        grid.destroy()
        raise


def _build(
    outlook: Outlook, choices: Choices, comm: MPI.Comm, design: Design, steps: int | None
) -> tuple[Plan, FastLeapfrog]:
    problem, reach = outlook.problem, plan_reach(outlook, design)
    patch = Patch(comm, design, share_nodes(design, reach, problem.end_time, comm.size))
    try:
        integrator = FastLeapfrog(patch, outlook, design, _rho(outlook, design, choices, patch))
        plan = _plan(outlook, design, choices, integrator.find_limit(), steps)
        check_traces_fit(comm, len(problem.receivers), plan.schedule.steps)
        integrator.set_up(plan.schedule.largest_step, plan.schedule.steps, reach)
    except BaseException:
        patch.destroy()
        raise
    return plan, integrator


def _bytes(outlook: Outlook, design: Design) -> float:
    layers = sum(sum(axis.layers) / axis.count for axis in design.axes)
    per_node = np.dtype(design.precision).itemsize * (_ARRAYS + 4 * layers) + _SET_UP_BYTES
    return per_node * math.prod(design.shape) + _RESULT_BYTES * math.prod(outlook.given.mesh.shape)


def _check_fits(comm: MPI.Comm, outlook: Outlook, design: Design) -> None:
    size = _bytes(outlook, design)
    what = (
        f"The accuracy {outlook.accuracy:g} takes {checks.format_shape(design.shape)} nodes, and so"
    )
    remedy = "Ask for less, lower the frequency, use more machines, or check the units."
    require_memory(comm, size / comm.size, what, remedy)


def _rho(outlook: Outlook, design: Design, choices: Choices, patch: Patch) -> np.ndarray:
    team, medium = Ranks(patch.comm), outlook.medium
    if choices.sampling != "point":
        rules = quadratures(medium, outlook.probes, outlook.accuracy)
        least = outlook.speeds.range[1] ** -2
        return filtered_rho(medium, design.axes, rules, patch.box, least, team)
    places = [
        axis.position(axis.xi(part)).clip(x[0], x[-1])
        for axis, part, x in zip(design.axes, patch.box, medium.mesh.nodes, strict=True)
    ]
    return team.each(lambda: np.ones(extent(patch.box)) if patch.is_idle else medium.rho(places))


def _plan(
    outlook: Outlook, design: Design, choices: Choices, limit: float, steps: int | None
) -> Plan:
    step = FastLeapfrog.default_step(limit, design.top_frequency)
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
        memory=_bytes(outlook, design) + trace_bytes(len(problem.receivers), schedule.steps),
    )
    plan.check_step(plan.schedule.largest_step)
    return plan
