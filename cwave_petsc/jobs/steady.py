"""The field of a continuous wave, for `solve_steady` and for `cwave steady`, with its files."""

from __future__ import annotations

import contextlib
import csv
import dataclasses
import functools
import math
import sys
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError, SolveError
from ..io.blocks import replacing
from ..io.hdf5 import require_h5py
from ..parallel.runtime import AnyComm, on_first_rank
from ..problem.checks import axis_name
from ..problem.problem import Problem
from ..settings.keywords import GivenOptions, with_keywords
from ..settings.table import MESH_OPTIONS, OUTPUT_OPTIONS, SOLVER_OPTIONS
from ..steady.solve import (
    gather_steady,
    load_steady,
    require_field_fits,
    save_steady,
    solve_and_verify,
    solve_from_checkpoint,
)
from ..steady.solver import SteadySolver
from ..steady.state import Focus, SteadyState
from .calls import called
from .inputs.case import Case, make_case
from .inputs.job import Job
from .outputs import report
from .outputs.folder import CHECKPOINT, SUMMARY, Contents, OutputFolder
from .outputs.report import Clock
from .outputs.results import HDF5, save_beside, take_folder
from .outputs.stopping import Checkpointer

_MAPS = ("amplitude", "phase", "intensity", "heat")
_RECEIVERS = "at_receivers.csv"
FILES = Contents(
    (
        SUMMARY, "field.npy", _RECEIVERS, HDF5, "model.png",
        *(f"{name}.{ending}" for name in _MAPS for ending in ("npy", "png")),
    ),
    progress=(CHECKPOINT,),
)  # fmt: skip
_IN_TIME = (
    "snapshots", "animation", "trace_formats", "trace_interval", "times", "time_grading", "ramp",
    "wavelet", "initial", "exact",
)  # fmt: skip

_OF_RUNS = (
    *_IN_TIME,
    "end_time",
    "accuracy_after",
    "maps",
    "view",
    "view_solution",
    "monitor",
    "energy_monitor",
)
_KEYWORDS = [*SOLVER_OPTIONS, "periods", *MESH_OPTIONS, "focus", *OUTPUT_OPTIONS]
_KEYWORDS = [name for name in _KEYWORDS if name not in _OF_RUNS]


def _result_bytes(case: Case) -> float:
    return math.prod(case.problem.mesh.shape) * (16 + 8 * len(_MAPS) * (1 + case.settings.hdf5))


def _focus(state: SteadyState, case: Case) -> Focus | None:
    """The focus of a transducer or of a steered array, or None."""
    if case.settings.focus or any(one.support for one in state.problem.sources):
        with contextlib.suppress(InputError):
            return state.focus(case.settings.focus)
    return None


def _write_results(state: SteadyState, case: Case, folder: OutputFolder) -> dict[str, Any]:
    """Write the files, on one rank. Returns the figures for the summary."""
    problem, focus = state.problem, _focus(state, case)
    maps = {name: getattr(state, name) for name in _MAPS if name in state.pictures()}
    for name, values in (maps | {"field": state.u}).items():
        folder.save_array(name, values)
    if len(problem.receivers):
        _write_receivers(state, folder)
    state = dataclasses.replace(
        state, known={x: maps[x] for x in _MAPS[2:] if x in maps} | {"focus": focus}
    )
    if case.settings.hdf5:
        save_beside(folder, state)
    if case.settings.pictures:
        folder.save_figures({name: draw() for name, draw in state.pictures().items()})
    found = focus and {
        "position": focus.position,
        "pressure": focus.pressure,
        "size": [None if np.isnan(x) else x for x in focus.size],
    }
    greatest = {name: float(maps[name].max()) for name in _MAPS[2:] if name in maps}
    return {"focus": found, **greatest}


def _write_receivers(state: SteadyState, folder: OutputFolder) -> None:
    values, dim = state.at_receivers, state.mesh.dim
    titles = [*(axis_name(k, dim) for k in range(dim)), "real", "imaginary", "amplitude", "phase"]
    columns = state.problem.receivers, values.real, values.imag, np.abs(values), np.angle(values)
    with replacing(folder.path / _RECEIVERS) as path, path.open("w", newline="") as file:
        csv.writer(file).writerows([titles, *np.column_stack(columns).tolist()])


def steady_case(job: Job) -> Case:
    job.settings.refuse(_IN_TIME, "in a steady state")
    if job.settings.signal not in (None, "harmonic"):
        raise InputError("A steady state's signal is harmonic. Drop -wave_signal.")
    case = make_case(job.settings, job.comm)
    if case.units:
        case.problem = case.problem.replace(units=case.labels)
    return case


@with_keywords(_KEYWORDS)
def solve_steady(
    problem: Problem,
    options: GivenOptions = "",
    *,
    comm: AnyComm = None,
    checkpoint: str | Path | None = None,
    **keywords: Any,
) -> SteadyState:
    """Find the complex field u that continuous waves of one frequency settle to. Collective.

    u solves the Helmholtz equation −ω²ρu − Σ a_k²∂_k²u = f, with the problem's density, losses,
    sides and surface. It is found by the WaveHoltz iteration, which is not the paper's: a KSP with
    the prefix steady_, whose MatShell steps the wave equation through a few periods.

    Args:
        problem: Its sources' wavelets are `Harmonic`s of one frequency, in which a delay is a
            phase. Its `end_time` is not used, and may be None.
        options: A command line or a dict. `accuracy=0.01` chooses the mesh for that relative error;
            without it, one of the paper's schemes runs on the problem's mesh. -steady_ksp_type and
            the like choose the KSP, whose -steady_ksp_rtol is relative to the field. `steps` counts
            the steps of one period. With `output`, the command's folder is written too.
        comm: PETSc's or mpi4py's communicator; by default PETSc's world.
        checkpoint: A file that the solve goes on from if it exists. It is written every ten
            minutes, at the end, and if the KSP runs out of iterations.

    Returns:
        The SteadyState, with `u` and `at_receivers`.

    Raises:
        InputError: For bad input or options, or too little memory.
        SolveError: At a resonance without losses, or if the KSP stalls.
    """
    with called(problem, options, keywords, comm, _KEYWORDS) as (job, case):
        if case.settings.output:
            if checkpoint is not None:
                raise InputError("The folder of `output` has the checkpoint. Use restart=True.")
            with OutputFolder(job, FILES) as folder:
                return _solve_and_report(job, case, folder, Clock())
        with SteadySolver(case.problem, job.comm) as solver:
            require_field_fits(solver)
            error = (
                solve_from_checkpoint(solver, checkpoint)
                if checkpoint
                else solve_and_verify(solver)
            )
            return gather_steady(solver, error)


def steady(job: Job, folder: OutputFolder) -> int:
    clock = Clock()
    _solve_and_report(job, steady_case(job), folder, clock)
    return 0


def _solve_with_checkpoints(solver: SteadySolver, job: Job, folder: OutputFolder) -> float | None:
    """`solve_and_verify`, which a signal stops cleanly."""
    checkpointer = Checkpointer(job, folder, "solve", functools.partial(save_steady, solver))
    saved_steps, every = solver.steps, job.settings.checkpoint_steps or sys.maxsize

    def save_if_due() -> None:
        nonlocal saved_steps
        is_due, stop = checkpointer.poll(solver.steps - saved_steps >= every)
        if is_due:
            checkpointer.save(is_needed=stop > 0)
            saved_steps = solver.steps
        if stop:
            raise checkpointer.stopped(stop, f"{solver.steps} steps")

    solver.monitor = save_if_due
    try:
        return solve_and_verify(solver)
    except SolveError as failure:
        if not solver.has_run_out:
            raise
        checkpointer.save(is_needed=False)
        raise SolveError(f"{failure}{folder.restart_hint}") from None


def _solve_and_report(job: Job, case: Case, folder: OutputFolder, clock: Clock) -> SteadyState:
    comm = job.comm
    if case.settings.hdf5:
        require_h5py()
    with SteadySolver(case.problem, comm) as solver:
        require_field_fits(solver)
        if path := take_folder(case.settings, folder, _result_bytes(case), comm):
            load_steady(solver, path)
        assert solver.stepper  # which plans it
        clock.begin_steps()
        error = _solve_with_checkpoints(solver, job, folder)
        state = gather_steady(solver, error)
        state = dataclasses.replace(state, problem=case.labelled(state.problem))
        summary = summarise_plan(solver, case) | report.summarise_points(state.problem)
        summary |= {"measured_error": error, "seconds": clock.seconds()}
        summary["steady"] |= dataclasses.asdict(solver.progress) | {"steps": state.steps}
        rows = plan_rows(summary, solver)
        rows["KSP"] = f"{solver.krylov.kind}, to the residual {solver.progress.residual:.1e}"
        rows["iterations"] = f"{state.iterations}, with {state.steps} time steps in all"
        rows |= report.time_rows(summary, solver.stepper.plan, comm)
    summary["steady"] |= on_first_rank(comm, lambda: _write_results(state, case, folder))
    report.finish(job, folder, state.problem, summary, rows | _result_rows(summary))
    return state


def summarise_plan(solver: SteadySolver, case: Case) -> dict[str, Any]:
    """The part of summary.json that is known before the solve. Its steps are those of a period."""
    own = {
        "frequency": solver.problem.highest_frequency,
        "ksp": solver.krylov.kind,
        "periods_per_iteration": solver.periods,
        "blur": solver.blur,
    }
    return report.summarise_plan(solver.stepper, solver.given, case) | {"steady": own}


def plan_rows(s: dict[str, Any], solver: SteadySolver) -> report.Rows:
    rows, own = report.plan_rows(s, solver.stepper), s["steady"]
    rows["time step"] = str(rows["time step"]).partition(" steps to")[0] + " steps in a period"
    return rows | {
        "steady state": "by WaveHoltz, which is not the paper's, with "
        f"{own['periods_per_iteration']} period{'s' * (own['periods_per_iteration'] > 1)} "
        "in an iteration",
        "near the sources": f"the field is smoothed within {own['blur']:.2g} {s['length_unit']}",
        "KSP": own["ksp"],
    }


def _result_rows(s: dict[str, Any]) -> report.Rows:
    own, unit, rows = s["steady"], s["length_unit"], report.Rows()
    if focus := own["focus"]:
        place = ", ".join(f"{round(x, _decimals(s)) + 0:.12g}" for x in focus["position"])
        widths = " × ".join("(past the box)" if x is None else f"{x:.3g}" for x in focus["size"])
        rows["focus"] = f"at ({place}) {unit}, with the amplitude {focus['pressure']:.4g}"
        across = " and across it" * (len(focus["size"]) > 1)
        rows["−6 dB size"] = f"{widths} {unit}, along the beam{across}"
    if "intensity" not in own:
        return rows | {"intensity": "needs -wave_density, in kg/m³"}
    rows["intensity"] = f"up to {own['intensity'] / 1e4:.4g} W/cm² anywhere, if the field is in Pa"
    return rows | {"heat": "heat" in own and f"up to {own['heat'] / 1e6:.4g} W/cm³"}


def _decimals(s: dict[str, Any]) -> int:
    """Enough for a tenth of a cell."""
    cell = min(size / count for size, count in zip(s["lengths"], s["cells"], strict=True))
    return max(math.ceil(-math.log10(cell / 10)), 0)
