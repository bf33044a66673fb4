"""`-wave_verify` and `-wave_refine_until_met` for a steady state."""

from __future__ import annotations

import dataclasses
import math
import warnings

import numpy as np

from ..errors import WaveWarning
from ..planning.choices import Choices
from ..problem.medium import on_mesh
from ..problem.mesh import Mesh
from ..problem.problem import Problem
from ..solver.results.gathering import gather_part
from ..solver.verifying import Reference, as_pressures, finer_reference, halved, next_refinement
from .focus import distances_from_sources
from .setup import Planned
from .solver import SteadySolver


def solve_and_verify(solver: SteadySolver) -> float | None:
    """Solve as the options say. Returns the measured error, if they ask for it."""
    settings = solver.settings
    while True:
        solver.solve()
        if not (settings.verify or settings.refine_until_met):
            return None
        error = _measure_error(solver)
        refinement = next_refinement(solver.stepper.plan, error, settings.refine_until_met)
        if refinement is None:
            return error
        solver.refine(dataclasses.replace(solver.choices, refinement=refinement))


def _values(solver: SteadySolver, like: Problem, blur: float) -> np.ndarray:
    """At the receivers or, without any, at the nodes that are clear of the sources."""
    part, at_receivers = solver.field()
    if len(like.receivers):
        return at_receivers * as_pressures(like)[:, 0]
    stride = 1 + (part.shape != like.mesh.shape)
    field = gather_part(solver.comm, part)[(slice(None, None, stride),) * like.mesh.dim]
    nodes = np.reshape(np.meshgrid(*like.mesh.nodes, indexing="ij"), (like.mesh.dim, -1)).T
    is_clear = np.isinf(distances_from_sources(like, nodes, blur))
    return field.ravel()[is_clear if is_clear.any() else slice(None)]


def _measure_error(solver: SteadySolver) -> float:
    given, stepper, blur = solver.given, solver.stepper, solver.blur

    def solve(choices: Choices, problem: Problem | None = None) -> Reference:
        problem = problem or given.replace(absorb_cells=None)
        with warnings.catch_warnings(), SteadySolver(problem, solver.comm, choices) as finer:
            warnings.simplefilter("ignore", WaveWarning)  # the first solve has said it all
            finer.monitor = solver.monitor
            finer.set_up(Planned(solver.planned.dwell))
            finer.solve()
            return Reference(
                _values(finer, given, blur), np.array(finer.stepper.plan.spacings)[:, 0], 0
            )

    if solver.choices.accuracy is None:
        finer = on_mesh(given, Mesh.from_nodes(*map(halved, given.mesh.nodes)))
        cells = 2 * int(stepper.plan.pml_cells.max()) or None
        choices = dataclasses.replace(solver.choices, steps=2 * stepper.steps)
        true = solve(choices, finer.replace(absorb_cells=cells)).values
    else:
        work = math.prod(stepper.summary().nodes) * solver.steps
        true = finer_reference(stepper.plan, work, solve).values
    return float(
        np.linalg.norm(_values(solver, given, blur) - true) / (np.linalg.norm(true) or 1.0)
    )
