"""`cwave`: one run, with its progress, its checkpoints and its results."""

from __future__ import annotations

import signal
import sys
import time

from ...errors import SolveError, warn
from ...io.checkpoint import save_checkpoint
from ...runtime import MPI
from ...settings.files import Options
from ...settings.table import Settings
from ...solver.results.state import RunState
from ...solver.solver import WaveSolver
from ..inputs.case import make_case, set_up
from ..outputs import pipe
from ..outputs.clock import Clock
from ..outputs.progress import ProgressLine
from ..outputs.report import format_report, summarise, versions
from ..outputs.results import Output

_FILE_OPTIONS = (
    "output", "snapshots", "animation", "checkpoint_steps", "receivers", "receiver_line",
    "trace_formats", "trace_interval", "restart", "hdf5", "maps",
)  # fmt: skip


class _Stopped(Exception):
    """A signal has come, and all ranks know it."""


class _Keeper:
    """Writes snapshots and checkpoints between steps, and turns a signal into a clean stop."""

    def __init__(self, output: Output | None, settings: Settings, comm: MPI.Comm) -> None:
        self._output, self._settings, self._comm = output, settings, comm
        self._saved, self.signal, self.has_stepped = time.monotonic(), 0, False
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, self._note)

    def steps_to_take(self, state: RunState) -> int:
        """As many as go by before something may be due."""
        self.has_stepped, step = True, state.step_number
        counts = [state.steps_at_once]
        if every := self._settings.checkpoint_steps:
            counts.append(every - step % every)
        if self._output:
            counts += [int(due) - step for due in self._output.snapshot_steps if due > step]
        return min(counts)

    def _note(self, number: int, frame: object) -> None:
        self.signal = number

    def __call__(self, solver: WaveSolver) -> None:
        # Signals and clocks differ between ranks, so they take the most urgent word of any.
        is_late = time.monotonic() - self._saved > self._settings.checkpoint_seconds
        noted = self.signal or signal.SIGPIPE * pipe.is_closed()
        word = self._comm.allreduce(noted or int(is_late), op=MPI.MAX)
        is_stopping = word > 1 and solver.getStepNumber() < solver.getState().plan.schedule.steps
        every, step = self._settings.checkpoint_steps, solver.getStepNumber()
        if self._output:
            self._output.after_step()
            if word or (every and step and step % every == 0):
                try:
                    save_checkpoint(solver, self._output.checkpoint)
                except SolveError as error:
                    if is_stopping:
                        raise
                    warn(f"The run goes on without a new checkpoint. {error}")
                self._saved = time.monotonic()
        if is_stopping:
            self.signal = word
            raise _Stopped


def simulate(settings: Settings, options: Options, comm: MPI.Comm) -> int:
    clock = Clock()
    case = make_case(settings, comm)
    with WaveSolver(case.problem, comm=comm) as solver:
        set_up(solver, case, comm)
        is_asked = any(map(settings.has, _FILE_OPTIONS))
        output = Output(solver, case) if is_asked or case.exact is None else None
        is_quiet = not any("monitor" in name or "reason" in name for name in options)
        steps = solver.getState().plan.schedule.steps
        progress = ProgressLine("step", solver.getStepNumber(), steps, comm.rank == 0 and is_quiet)
        keeper = _Keeper(output, settings, comm)
        clock.begin_steps()
        try:
            while not solver.getState().is_over:
                solver.solve(keeper.steps_to_take(solver.getState()))
                progress(solver.getStepNumber())
                keeper(solver)
            if not keeper.has_stepped:  # the checkpoint was of the last step
                solver.solve()
        except _Stopped:
            progress.clear()
            if comm.rank == 0 and keeper.signal != signal.SIGPIPE:
                hint = (
                    f" To go on, add -wave_restart -wave_output {output.folder}" if output else ""
                )
                print(f"cwave: stopped after step {solver.getStepNumber()}.{hint}", file=sys.stderr)
            return 128 + keeper.signal
        finally:
            progress.clear()
        summary = summarise(solver, case, options, clock.seconds())
        report = format_report(summary)
        if output:
            output.finish(summary | {"versions": versions()})
            report += f"\n{'results':22}{output.folder}"
    if comm.rank == 0:
        print(report, flush=True)
    return 0
