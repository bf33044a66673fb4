"""The progress line, with the time that is left, for the command and for Python.

Any loop may say what it is `counting`, at no cost to its turns. While a call is `watched`, a thread
looks at those counts now and then, and has tqdm draw the outermost one that has advanced.
"""

from __future__ import annotations

import contextlib
import os
import shutil
import sys
import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import TextIO

from .runtime import mpi_comm

# In seconds. In a log, the pause doubles after each line.
_QUIET_ON_SCREEN, _PAUSE_ON_SCREEN = 2.0, 0.25
_QUIET_IN_LOG, _LONGEST_PAUSE_IN_LOG = 5.0, 600.0
_ON_SCREEN = "{desc} |{bar}| {elapsed} gone, {remaining} left"
_IN_LOG = "{desc}, {elapsed} gone, {remaining} left"
_WIDEST = 100


@dataclass(eq=False)
class _Work:
    words: Callable[[], str]
    share: Callable[[], float]  # of the work that is done
    first_share: float
    start: float = field(default_factory=time.monotonic)


_works: list[_Work] = []  # the outermost first
_lines: list[_Line] = []  # one while a call is watched
_watching = threading.Lock()


@contextlib.contextmanager
def working(words: Callable[[], str] | str, share: Callable[[], float] = float) -> Iterator[None]:
    """Name the block's work. Without a `share`, it only prefixes the counts inside it.

    Another thread calls both functions, so they must use neither PETSc nor MPI.
    """
    _works.append(work := _Work(words if callable(words) else words.strip, share, share()))
    try:
        yield
    finally:
        _works.remove(work)


def counting(
    noun: str, total: int, done: Callable[[], float]
) -> contextlib.AbstractContextManager[None]:
    """A block of `total` steps, shots or the like, which take about equally long."""
    return working(
        lambda: f"{noun} {min(int(done()) + 1, total):,} of {total:,}",
        lambda: done() / max(total, 1),
    )


class _Line:
    """Is redrawn in place in a terminal and in Jupyter, and printed ever more rarely in a log."""

    def __init__(self) -> None:
        is_jupyter = hasattr(sys.stdout, "pub_thread")  # where stderr would look like an error
        self._stream = sys.stdout if is_jupyter else sys.stderr
        self._is_on_screen = is_jupyter or self._stream.isatty()
        self._start, self._drawn = time.monotonic(), 0
        self.lock, self.is_over = threading.RLock(), threading.Event()

    def keep_drawing(self) -> None:
        pause = _QUIET_ON_SCREEN if self._is_on_screen else _QUIET_IN_LOG
        with contextlib.suppress(OSError, ValueError):  # the stream has been closed
            while not self.is_over.wait(pause):
                self._draw(self._text())
                longer = min(2 * pause, _LONGEST_PAUSE_IN_LOG)
                pause = _PAUSE_ON_SCREEN if self._is_on_screen else longer
            self.clear()

    def _text(self) -> str:
        from tqdm import tqdm

        words, now = list[str](), time.monotonic()
        for work in list(_works):
            if (share := work.share()) >= 1:
                continue
            words += [text] if (text := work.words()) not in words else []
            if share > work.first_share:
                return tqdm.format_meter(
                    share, 1, now - self._start, prefix=", ".join(words), ascii=False,
                    ncols=self._width if self._is_on_screen else None,
                    rate=(share - work.first_share) / (now - work.start),
                    bar_format=_ON_SCREEN if self._is_on_screen else _IN_LOG,
                )  # fmt: skip
        return f"{', '.join(words) or 'working'}, {tqdm.format_interval(now - self._start)} gone"

    @property
    def _width(self) -> int:
        return min(shutil.get_terminal_size().columns - 1, _WIDEST)

    def _draw(self, text: str) -> None:
        with self.lock:
            if self._is_on_screen:
                print(f"\r{text:{self._drawn}}", end="", file=self._stream, flush=True)
                self._drawn = len(text)
            else:
                print(f"cwave: {text}", file=self._stream, flush=True)

    def clear(self) -> None:
        with self.lock:
            if self._drawn:
                print(f"\r{'':{self._drawn}}\r", end="", file=self._stream, flush=True)
            self._drawn = 0


@contextlib.contextmanager
def watched(is_wanted: bool = True) -> Iterator[None]:
    """Show the block's progress on the first rank, if it lasts. An outer block decides for all."""
    if not _watching.acquire(blocking=False):
        yield
        return
    with contextlib.ExitStack() as stack:
        stack.callback(_watching.release)
        is_wanted = is_wanted and sys.stderr is not None and not os.environ.get("TQDM_DISABLE")
        if is_wanted and mpi_comm().rank == 0:
            _lines.append(line := _Line())
            stack.callback(_lines.clear)
            (thread := threading.Thread(target=line.keep_drawing, daemon=True)).start()
            stack.callback(thread.join)
            stack.callback(line.is_over.set)
        yield


@contextlib.contextmanager
def cleared() -> Iterator[None]:
    """The progress line makes way for what the block prints."""
    with contextlib.ExitStack() as stack:
        for line in list(_lines):
            stack.enter_context(line.lock)
            line.clear()
        yield


def say(text: str, file: TextIO | None = None) -> None:
    with cleared():
        print(text, file=file, flush=True)
