"""A steady state's whole solve: with its check by -wave_verify, and with its checkpoints."""

from __future__ import annotations

import dataclasses
import math
import os
import time
import warnings
from pathlib import Path

import numpy as np

from ..discretization.choices import Choices, Pinned
from ..discretization.domain import Domain
from ..errors import SolveError, WaveWarning
from ..explicit.discretization import Discretization, as_tuples
from ..io.checkpoint import STEADY, open_checkpoint, pinned_entries, write_checkpoint
from ..io.fingerprint import differing_parts, problem_digests
from ..parallel.grid import Grid, create_dmda, writing
from ..parallel.resources import require_memory
from ..problem.problem import Problem
from ..results.resampling import gather_part
from ..solver.verifying import (
    Reference,
    as_pressures,
    finer_reference,
    next_refinement,
    with_half_spacing,
)
from .figures import warn_if_nonlinear
from .focus import distances_from_sources
from .setup import PlanRequest
from .solver import Progress, SteadySolver
from .state import SteadyState

_SIGNAL_PERIODS, _SIGNAL_SAMPLES = 10, 97

_CHECKPOINT_SECONDS = 600


def solve_from_checkpoint(solver: SteadySolver, path: str | Path) -> float | None:
    """`solve_and_verify`, continuing from a checkpoint if it exists and writing it as it goes."""
    comm, path, saved = solver.comm, Path(path).expanduser(), time.monotonic()

    def save_if_due() -> None:
        nonlocal saved
        if comm.bcast(time.monotonic() - saved > _CHECKPOINT_SECONDS):
            save_steady(solver, path)
            saved = time.monotonic()

    if comm.bcast(os.path.lexists(path)):
        load_steady(solver, path)
    else:
        save_steady(solver, path)  # to learn at once if it cannot be written
    solver.monitor = save_if_due
    try:
        error = solve_and_verify(solver)
    except SolveError:
        if solver.has_run_out:
            save_steady(solver, path)
        raise
    save_steady(solver, path)
    return error


def require_field_fits(solver: SteadySolver) -> None:
    size, remedy = 32 * math.prod(solver.given.mesh.shape), "Give the problem a coarser mesh."
    require_memory(solver.comm, size, "The whole complex field", remedy)


def gather_steady(solver: SteadySolver, error: float | None) -> SteadyState:
    part, at_receivers = solver.field()
    field, counts = gather_part(solver.comm, part), (solver.progress.iterations, solver.steps)
    frequency = solver.problem.highest_frequency or 0.0
    warn_if_nonlinear(solver.given, field, frequency)
    return SteadyState(solver.given, frequency, field, at_receivers, *counts, solver.blur, error)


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
    """What -wave_verify compares: the field at the receivers or, without any, at the nodes that
    are clear of the sources."""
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
            finer.set_up(PlanRequest(solver.planned.dwell))
            finer.solve()
            return Reference(
                _values(finer, given, blur), np.array(finer.stepper.plan.spacings)[:, 0], 0
            )

    if solver.choices.accuracy is None:
        choices = dataclasses.replace(solver.choices, steps=2 * stepper.steps)
        true = solve(choices, with_half_spacing(given, stepper.plan.pml_cells)).values
    else:
        work = math.prod(stepper.summary().nodes) * solver.steps
        true = finer_reference(stepper.plan, work, solve).values
    return float(
        np.linalg.norm(_values(solver, given, blur) - true) / (np.linalg.norm(true) or 1.0)
    )


def _fingerprint(solver: SteadySolver) -> dict[str, list]:
    problem, choices = solver.problem, solver.choices
    dm = create_dmda(problem.mesh.shape, solver.comm)
    grid, domain = Grid(dm, problem.mesh), Domain(problem, np.zeros((problem.mesh.dim, 2), int))
    try:
        times = np.linspace(0, _SIGNAL_PERIODS * solver.tone.period, _SIGNAL_SAMPLES)
        found = problem_digests(problem, grid, domain, times)
    finally:
        grid.destroy()
        dm.destroy()
    named = ["accuracy", "sampling", "order", "fit", "parameters", "stepping", "steps"]
    scheme = choices.scheme if choices.needs_scheme else "explicit path"
    return found | {
        "frequency": [f"{1 / solver.tone.period:.12g}"],
        "absorbing sides": [f"{problem.absorb}, {problem.absorb_cells}"],
        "scheme": [scheme, *(str(getattr(choices, name)) for name in named)],
    }


def save_steady(solver: SteadySolver, path: str | Path) -> None:
    """Write the best vector so far and its plan: from the solver's monitor, or after its solve."""
    stepper, progress = solver.stepper, dataclasses.replace(solver.progress, steps=solver.steps)
    stepper.load(solver.present_state())
    chosen = stepper.discretization()
    contents = {
        "kind": STEADY,
        "problem": _fingerprint(solver),
        "dwell": solver.planned.dwell,
        "progress": dataclasses.asdict(progress),
        "design": chosen and chosen.to_stored(),
        **pinned_entries(stepper.pinned() or Pinned((), steps=stepper.steps)),
    }
    write_checkpoint(solver.comm, path, contents, stepper.checkpoint_arrays())


def load_steady(solver: SteadySolver, path: str | Path) -> None:
    """Continue from a checkpoint. The ranks, the KSP and -wave_periods may differ from its own."""
    _, header, stored = checkpoint = open_checkpoint(solver.comm, path, STEADY)
    if changed := differing_parts(header["problem"], _fingerprint(solver)):
        raise checkpoint.of_another_problem(changed)
    chosen = header["design"] and Discretization.from_stored(header["design"])
    pml_cells, cells = (as_tuples(header.get(name)) for name in ("pml_cells", "cells"))
    pinned = Pinned(pml_cells, cells, header["steps"], checkpoint.relaxation())
    solver.set_up(PlanRequest(header["dwell"], chosen, pinned))
    stepper = solver.stepper
    stepper.load(None)
    parts = stepper.checkpoint_arrays()
    checkpoint.check_sums(solver.comm, {name: part.box for name, part in parts.items()})
    for name, part in parts.items():
        part.values[...] = stored[name][part.box]
    stepper.run({0: 1.0}, writing(solver.x))
    solver.progress = Progress(**header["progress"])
