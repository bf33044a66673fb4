"""One run in time, for `solve` and for `cwave`: its steps, its checkpoints and its results."""

from __future__ import annotations

import functools
import math
from typing import Any

from numpy.typing import ArrayLike

from ..io.checkpoint import save_checkpoint
from ..parallel.progress import counting, say
from ..parallel.resources import require_memory
from ..parallel.runtime import AnyComm
from ..problem.problem import Problem
from ..settings.keywords import GivenOptions, with_keywords
from ..settings.table import MESH_OPTIONS, OUTPUT_OPTIONS, SOLVER_OPTIONS
from ..solver.solver import WaveSolver
from .calls import called
from .inputs.case import Case, CaseSolver, make_case
from .inputs.job import Job
from .outputs.folder import OutputFolder
from .outputs.report import Clock, finish, run_rows, summarise_run
from .outputs.results import FILES, RunOutput, Snapshots, check_trace_interval, with_frames
from .outputs.stopping import Checkpointer
from .result import Result, gather, resampled

_KEYWORDS = [*SOLVER_OPTIONS, *MESH_OPTIONS, "time_grading", "focus", "steering", *OUTPUT_OPTIONS]
# With one of these, even a problem whose solution is known gets an output folder.
_FILE_OPTIONS = (
    "output", "snapshots", "animation", "checkpoint_steps", "receivers", "receiver_line",
    "trace_formats", "trace_interval", "restart", "hdf5", "maps",
)  # fmt: skip


@with_keywords(_KEYWORDS)
def solve(
    problem: Problem, steps: int | None = None, *, times: ArrayLike | None = None,
    options: GivenOptions = "", comm: AnyComm = None, **keywords: Any,
) -> Result:  # fmt: skip
    """Solve a problem to its end time, and give every rank the whole result. Collective.

    The paper's product scheme runs on the problem's mesh, unless the options say otherwise.
    `accuracy=0.01` takes the explicit path, which chooses its own mesh and is not the paper's.
    With `output`, it also writes the command's folder. Calls from several threads take turns.

    Args:
        problem: The equation's medium, data, sources and receivers.
        steps: The number of equal time steps. By default the step is chosen under the CFL limit.
        times: In place of `steps`, an increasing 1D array of time levels, from 0 to the end time.
        options: A command line or a dict of -wave_, -ksp_ and -pc_ options. It overrides PETSc's
            database, which is read too and left as it was. An unused option gets a WaveWarning.
        comm: PETSc's or mpi4py's communicator; by default PETSc's world.

    Returns:
        The Result, with the last field and the traces.

    Raises:
        InputError: For bad input or options, a step over the CFL limit, or too little memory.
        SolveError: If a linear solve fails, or the run blows up.
    """
    clock = Clock()
    with (
        called(problem, options, keywords, comm, _KEYWORDS) as (job, case),
        CaseSolver(case, job.comm, steps=steps, times=times) as solver,
    ):
        solver.set_up_from_options()
        settings, snapshots = case.settings, Snapshots(solver, case)
        if job.comm.size > 1 or settings.snapshots:
            size = 8 * math.prod(case.problem.mesh.shape) * (1 + len(snapshots.snapshot_steps))
            what = "The whole field" + ", with its snapshots," * bool(settings.snapshots)
            require_memory(job.comm, size, what, "Use WaveSolver, which gathers nothing.")
        if settings.output:
            with OutputFolder(job, FILES) as folder:
                snapshots = RunOutput(solver, case, folder)
                _run_and_report(solver, job, case, folder, snapshots, clock)
        else:
            check_trace_interval(case, solver.getProblem(), job.comm)
            _run_to_end(solver, job, snapshots, None)
        return with_frames(resampled(gather(solver), settings.trace_interval), snapshots.frames())


def simulate(job: Job, folder: OutputFolder) -> int:
    clock, case = Clock(), make_case(job.settings, job.comm)
    with CaseSolver(case, job.comm) as solver:
        solver.set_up_from_options()
        wants_files = any(map(job.settings.has, _FILE_OPTIONS)) or case.problem.exact is None
        wants_files = wants_files or len(case.problem.receivers) > 0
        snapshots = RunOutput(solver, case, folder) if wants_files else Snapshots(solver, case)
        _run_and_report(solver, job, case, folder, snapshots, clock)
    return 0


def _run_and_report(
    solver: WaveSolver, job: Job, case: Case, folder: OutputFolder, snapshots: Snapshots,
    clock: Clock,
) -> None:  # fmt: skip
    checkpointer = Checkpointer(job, folder, "run", functools.partial(save_checkpoint, solver))
    clock.begin_steps()
    _run_to_end(solver, job, snapshots, checkpointer)
    summary = summarise_run(solver, case, clock.seconds())
    if isinstance(snapshots, RunOutput):
        snapshots.write_results()
    rows = run_rows(summary, solver.getState())
    finish(job, folder, case.labelled(solver.getProblem()), summary, rows)


def _run_to_end(
    solver: WaveSolver, job: Job, snapshots: Snapshots, checkpointer: Checkpointer | None
) -> None:
    """Take all steps, and again whenever the solver has refined its mesh."""
    while True:
        state = solver.getState()
        _run_through(solver, job, snapshots, checkpointer)
        if solver.getState() is state:
            return
        if job.is_command and job.comm.rank == 0:
            error = solver.getState().plan.choices.refinement.errors[-1]
            say(f"cwave: the error is {error:.2g}, so the run starts again on a finer mesh")
        snapshots.start_anew()


def _run_through(
    solver: WaveSolver, job: Job, snapshots: Snapshots, checkpointer: Checkpointer | None
) -> None:
    state, every = solver.getState(), job.settings.checkpoint_steps
    steps = state.plan.schedule.steps
    if state.is_over:  # the checkpoint was of the last step
        solver.solve(0)
    with counting("step", steps, lambda: state.steps_done):
        while not state.is_over:
            step = state.step_number
            counts = [int(due) - step for due in snapshots.snapshot_steps if due > step]
            counts += [every - step % every] if every else []
            solver.solve(min([*counts, state.steps_at_once if checkpointer else steps]))
            if solver.getState() is not state:
                return
            snapshots.after_step()
            if checkpointer:
                step = state.step_number
                is_due, stop = checkpointer.poll(bool(every and step % every == 0))
                stop *= step < steps
                if is_due and isinstance(snapshots, RunOutput):
                    checkpointer.save(is_needed=stop > 0)
                if stop:
                    raise checkpointer.stopped(stop, f"step {step}")
