"""A reader of our output that has gone, as `head` does."""

import os
import select
import signal

STATUS = 128 + signal.SIGPIPE
_closed = False


def is_closed() -> bool:
    return _closed


def silence() -> None:
    """Send the rest of the output, PETSc's too, nowhere."""
    global _closed
    _closed = True
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)


def watch() -> None:
    """Call it once PETSc has started, as PETSc takes the signal for a crash."""

    def note(number: int, frame: object) -> None:
        output = select.poll()  # the signal may as well be from one of MPI's sockets
        output.register(1, select.POLLERR)
        if output.poll(0):
            silence()

    signal.signal(signal.SIGPIPE, note)
