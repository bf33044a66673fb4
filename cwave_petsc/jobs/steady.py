"""The field of a continuous wave and its heating, for `solve_steady` and for `cwave steady`."""

from __future__ import annotations

import dataclasses
import functools
import sys
from pathlib import Path
from typing import Any

from ..errors import InputError, SolveError
from ..io.hdf5 import require_h5py
from ..parallel.progress import say, working
from ..parallel.runtime import MPI, AnyComm, collective_errors, on_first_rank
from ..problem.boxes import whole
from ..problem.problem import Problem
from ..problem.tissues import THERMAL
from ..settings.keywords import GivenOptions, with_keywords
from ..settings.table import HEATING_OPTIONS, MESH_OPTIONS, OUTPUT_OPTIONS, SOLVER_OPTIONS
from ..steady.heating import Exposure, heated, thermal_medium, warn_of_units
from ..steady.solve import (
    gather_steady,
    load_steady,
    require_field_fits,
    save_steady,
    solve_and_verify,
    solve_from_checkpoint,
)
from ..steady.solver import SteadySolver
from ..steady.state import SteadyState
from .calls import called
from .inputs.case import Case, make_case
from .inputs.job import Job
from .outputs import report
from .outputs.folder import OutputFolder
from .outputs.report import Clock
from .outputs.results import take_folder
from .outputs.steady import (
    FILES,
    plan_rows,
    result_bytes,
    result_rows,
    summarise_plan,
    write_results,
)
from .outputs.stopping import Checkpointer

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
_KEYWORDS = [*SOLVER_OPTIONS, "periods", *MESH_OPTIONS, "focus", "steering", "targets"]
_KEYWORDS += [*HEATING_OPTIONS, *OUTPUT_OPTIONS]
_KEYWORDS = [name for name in _KEYWORDS if name not in _OF_RUNS]


def steady_case(job: Job, only_checks: bool = False) -> Case:
    job.settings.refuse(_IN_TIME, "in a steady state")
    if job.settings.signal not in (None, "harmonic"):
        raise InputError("A steady state's signal is harmonic. Drop -wave_signal.")
    case = make_case(job.settings, job.comm, only_checks=only_checks)
    if case.units:
        case.problem = case.problem.replace(units=case.labels)
    if only_checks:
        _exposure(case, job.comm)
    return case


def _exposure(case: Case, comm: MPI.Comm) -> Exposure | None:
    """The heating that the options ask for. It is checked, so that no solve is lost to it."""
    s, problem = case.settings, case.labelled(case.problem)
    if s.heating is None:
        s.refuse(HEATING_OPTIONS, "without -wave_heating")
        return None
    if not problem.is_lossy:
        raise InputError("Only a medium with losses is heated. Give it an attenuation.")
    properties = {name: getattr(s, name) for name in THERMAL}
    exposure = Exposure(s.heating, s.cooling, s.duty_cycle, s.pulse_period, s.baseline, properties)
    exposure.stages()
    with collective_errors(comm):
        medium = thermal_medium(problem, exposure, whole(problem.mesh.shape))
    warn_of_units(*(x.max() for x in medium))
    return exposure


def _with_heating(state: SteadyState, exposure: Exposure | None, comm: MPI.Comm) -> SteadyState:
    heating = exposure and heated(state.problem, state.heat, exposure, comm)
    return dataclasses.replace(state, heating=heating) if heating else state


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
        exposure = _exposure(case, job.comm)
        with SteadySolver(case.problem, job.comm) as solver:
            require_field_fits(solver)
            error = (
                solve_from_checkpoint(solver, checkpoint)
                if checkpoint
                else solve_and_verify(solver)
            )
            state = gather_steady(solver, error)
        return _with_heating(state, exposure, job.comm)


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
    comm, exposure = job.comm, _exposure(case, job.comm)
    if case.settings.hdf5:
        require_h5py()
    with SteadySolver(case.problem, comm) as solver:
        require_field_fits(solver)
        if path := take_folder(case.settings, folder, result_bytes(case), comm):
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
        rows["iterations"] = (
            f"{state.iterations}, with {state.steps} time steps in all"
            + "; the run from rest was enough" * (not state.iterations)
        )
        rows |= report.time_rows(summary, solver.stepper.plan, comm)
    state = _with_heating(state, exposure, comm)
    with working("writing the results"):
        found, tables = on_first_rank(comm, lambda: write_results(state, case, folder))
    summary["steady"] |= found
    report.finish(job, folder, state.problem, summary, rows | result_rows(summary))
    if tables and job.is_command and comm.rank == 0:
        say(tables.rstrip())
    return state
