"""Stopping a running job at a signal, and its checkpoints.

The signals are Ctrl-C, SIGTERM, and SIGPIPE from a reader such as `head`.
"""

import contextlib
import os
import select
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path

from ...errors import SolveError, warn
from ...parallel.progress import say
from ...parallel.runtime import MPI
from ..inputs.job import Job
from .folder import CHECKPOINT, OutputFolder

PIPE_STATUS = 128 + signal.SIGPIPE
_pipe_is_closed = False


class Stopped(KeyboardInterrupt):
    """A signal has ended a job. All work that was finished is on the disk."""

    def __init__(self, number: int, message: str, is_collective: bool = False) -> None:
        super().__init__(message)
        self.status, self.is_collective = 128 + number, is_collective


def on_stop(action: Callable[[int], None]) -> None:
    """Call the action with the signal's number at Ctrl-C and at SIGTERM."""
    for number in _stopping_signals():
        signal.signal(number, lambda number, frame: action(number))


def _stopping_signals() -> list[int]:
    is_main = threading.current_thread() is threading.main_thread()  # no other gets signals
    return [signal.SIGINT, signal.SIGTERM] if is_main else []


@contextlib.contextmanager
def own_signals() -> Iterator[None]:
    """Give a program its handlers back after the block, and any signal that has stopped it."""
    handlers = {number: signal.getsignal(number) for number in _stopping_signals()}
    try:
        try:
            yield
        finally:
            for number, handler in handlers.items():
                signal.signal(number, signal.SIG_DFL if handler is None else handler)
    except Stopped as stop:
        if str(stop):
            say(f"cwave: {stop}", sys.stderr)
        signal.raise_signal(stop.status - 128)
        raise


def pipe_is_closed() -> bool:
    return _pipe_is_closed


def silence_output() -> None:
    """Send the rest of the standard output, PETSc's too, nowhere."""
    global _pipe_is_closed
    _pipe_is_closed = True
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)


def watch_pipe() -> None:
    """Handle SIGPIPE. Call it once PETSc has started, as PETSc takes that signal for a crash."""

    def note(number: int, frame: object) -> None:
        output = select.poll()  # the signal may as well be from one of MPI's sockets
        output.register(1, select.POLLERR)
        if output.poll(0):
            silence_output()

    signal.signal(signal.SIGPIPE, note)


class Checkpointer:
    """Writes a single run's checkpoints, and turns Ctrl-C and SIGTERM into a clean stop.

    Args:
        what: The job's name in a warning: "run" or "solve".
        write: Writes a checkpoint to a path. It is collective.
    """

    def __init__(
        self, job: Job, folder: OutputFolder, what: str, write: Callable[[Path], None]
    ) -> None:
        self._job, self._folder, self._what, self._write = job, folder, what, write
        self._saved, self._signal = time.monotonic(), 0
        on_stop(lambda number: setattr(self, "_signal", number))

    def poll(self, is_due: bool) -> tuple[bool, int]:
        """Whether to save now, and the signal that stops all ranks, or 0. Collective."""
        # Signals and clocks differ between ranks, so they take the most urgent news of any.
        is_due |= time.monotonic() - self._saved > self._job.settings.checkpoint_seconds
        noted = self._signal or signal.SIGPIPE * pipe_is_closed()
        news = self._job.comm.allreduce(noted or int(is_due), op=MPI.MAX)
        return news > 0, news if news > 1 else 0

    def save(self, is_needed: bool) -> None:
        """Write the checkpoint. Unless it `is_needed`, a failure is only a warning."""
        self._folder.delete_earlier()
        try:
            self._write(self._folder.path / CHECKPOINT)
        except SolveError as error:
            if is_needed:
                raise
            warn(f"The {self._what} goes on without a new checkpoint. {error}")
        self._saved = time.monotonic()

    def stopped(self, number: int, done: str) -> Stopped:
        """The exception that says how far the job came before this signal."""
        is_said = self._job.comm.rank == 0 and number != signal.SIGPIPE
        message = f"stopped after {done}.{self._folder.restart_hint}" * is_said
        return Stopped(number, message, is_collective=True)
