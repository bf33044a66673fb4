"""The signals that end a command early: Ctrl-C, SIGTERM, and SIGPIPE from a reader like `head`."""

import os
import select
import signal
from collections.abc import Callable

PIPE_STATUS = 128 + signal.SIGPIPE
_pipe_is_closed = False


class Stopped(KeyboardInterrupt):
    """A signal has ended a survey at once. All work that was finished is on the disk."""

    def __init__(self, number: int, message: str) -> None:
        super().__init__(message)
        self.status = 128 + number


def on_stop(action: Callable[[int], None]) -> None:
    """Call the action with the signal's number at Ctrl-C and at SIGTERM."""
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda number, frame: action(number))


def pipe_is_closed() -> bool:
    return _pipe_is_closed


def silence_output() -> None:
    """Send the rest of the standard output, PETSc's too, nowhere."""
    global _pipe_is_closed
    _pipe_is_closed = True
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)


def watch_pipe() -> None:
    """Call it once PETSc has started, as PETSc takes SIGPIPE for a crash."""

    def note(number: int, frame: object) -> None:
        output = select.poll()  # the signal may as well be from one of MPI's sockets
        output.register(1, select.POLLERR)
        if output.poll(0):
            silence_output()

    signal.signal(signal.SIGPIPE, note)
