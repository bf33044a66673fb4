"""`cwave`: one run, with its progress line, its checkpoints and its results."""

from __future__ import annotations

import functools

from ...io.checkpoint import save_checkpoint
from ...results.state import RunState
from ...solver.solver import WaveSolver
from ..inputs.case import CaseSolver, make_case
from ..inputs.job import Job
from ..outputs.folder import OutputFolder
from ..outputs.progress import Checkpointer, Clock, ProgressLine, shows_progress
from ..outputs.report import finish, run_rows, summarise_run
from ..outputs.results import RunOutput

# With one of these, even a problem whose solution is known gets an output folder.
_FILE_OPTIONS = (
    "output", "snapshots", "animation", "checkpoint_steps", "receivers", "receiver_line",
    "trace_formats", "trace_interval", "restart", "hdf5", "maps",
)  # fmt: skip


def _steps_to_take(state: RunState, every: int | None, output: RunOutput | None) -> int:
    """The number of steps before a snapshot or a checkpoint may be due."""
    counts, step = [state.steps_at_once], state.step_number
    if every:
        counts.append(every - step % every)
    if output:
        counts += [int(due) - step for due in output.snapshot_steps if due > step]
    return min(counts)


def _run_through(
    solver: WaveSolver, job: Job, output: RunOutput | None, checkpointer: Checkpointer
) -> int:
    """Step to the end, or until the solver refines its mesh. Returns a stopping signal, or 0."""
    state, every, stop = solver.getState(), job.settings.checkpoint_steps, 0
    steps = state.plan.schedule.steps
    with ProgressLine("step", state.step_number, steps, shows_progress(job)) as line:
        if state.is_over:  # the checkpoint was of the last step
            solver.solve(0)
        while not (state.is_over or stop):
            solver.solve(_steps_to_take(state, every, output))
            line(step := state.step_number)
            if solver.getState() is not state:
                continue
            is_due, stop = checkpointer.poll(bool(every and step and step % every == 0))
            stop *= step < steps
            if output:
                output.after_step()
                if is_due:
                    checkpointer.save(is_needed=stop > 0)
    return stop


def simulate(job: Job, folder: OutputFolder) -> int:
    clock, comm = Clock(), job.comm
    case = make_case(job.settings, comm)
    with CaseSolver(case, comm) as solver:
        solver.set_up_from_options()
        wants_files = any(map(job.settings.has, _FILE_OPTIONS)) or case.problem.exact is None
        wants_files = wants_files or len(case.problem.receivers) > 0
        output = RunOutput(solver, case, folder) if wants_files else None
        checkpointer = Checkpointer(job, folder, "run", functools.partial(save_checkpoint, solver))
        state = solver.getState()
        clock.begin_steps()
        while (
            not (stop := _run_through(solver, job, output, checkpointer))
            and solver.getState() is not state
        ):
            state = solver.getState()
            if comm.rank == 0:
                error = state.plan.choices.refinement.errors[-1]
                print(
                    f"cwave: the error is {error:.2g}, so the run starts again on a finer mesh",
                    flush=True,
                )
            if output:
                output.start_anew()
        if stop:
            return checkpointer.report_stop(stop, f"step {state.step_number}")
        summary = summarise_run(solver, case, clock.seconds())
        rows = run_rows(summary, state)
        if output:
            output.write_results()
    finish(job, folder, summary, rows)
    return 0
