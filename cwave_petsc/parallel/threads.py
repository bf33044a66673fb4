"""The threads of one process. Only the calling thread runs PETSc, MPI or the user's code."""

from __future__ import annotations

import collections
import concurrent.futures
import functools
import os
import threading
from collections.abc import Callable, Generator, Iterable, Sequence
from typing import Any, TypeAlias, TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")
# A generator that yields its long computations ("stages") as functions, and is sent their results.
Stages: TypeAlias = Generator[Callable[[], Any], Any, Result]
Turns: TypeAlias = Generator[object, None, None]  # yields whenever an item is done
MOST_THREADS = 1024
_helper = threading.local()


@functools.cache
def _pool() -> concurrent.futures.ThreadPoolExecutor:
    """The pool of helper threads. It starts a thread only when all existing ones are busy."""
    return concurrent.futures.ThreadPoolExecutor(MOST_THREADS, "cwave")


os.register_at_fork(after_in_child=_pool.cache_clear)


def in_background(
    action: Callable[[], Result], stop: threading.Event | None = None
) -> concurrent.futures.Future[Result]:
    """Run the action on a helper thread. Setting `stop` cancels it at its next `heed_stop`."""

    def run() -> Result:
        _helper.stop = stop or threading.Event()
        return action()

    try:
        return _pool().submit(run)
    except RuntimeError as error:
        if "shutdown" not in str(error):
            raise
    # Python closes its pools when the main thread ends, though other threads go on.
    try:
        future: concurrent.futures.Future[Result] = concurrent.futures.Future()
        threading.Thread(target=_fulfil, args=(future, run), name="cwave").start()
    except RuntimeError:  # Python 3.12.0 to 3.12.2 then start no thread at all
        return _Deferred(action)
    return future


def _fulfil(future: concurrent.futures.Future[Result], action: Callable[[], Result]) -> None:
    if future.set_running_or_notify_cancel():
        try:
            future.set_result(action())
        except BaseException as error:
            future.set_exception(error)


class _Deferred(concurrent.futures.Future[Result]):
    """A future without a thread: the action runs in the thread that asks for its result."""

    def __init__(self, action: Callable[[], Result]) -> None:
        super().__init__()
        self._action = action

    def result(self, timeout: float | None = None) -> Result:
        if not self.done():
            _fulfil(self, self._action)
        return super().result()


def is_helper() -> bool:
    return hasattr(_helper, "stop")


def heed_stop() -> None:
    """Raise CancelledError in a helper thread whose work was cancelled, as after Ctrl-C."""
    if is_helper() and _helper.stop.is_set():
        raise concurrent.futures.CancelledError


def share_out(action: Callable[[Item], object], items: Sequence[Item], threads: int) -> None:
    """Call the action for each item, in any order, on up to `threads` threads with this one."""
    # Only this queue may hold the action: a helper that outlives the call would keep a Vec's array
    # alive, and PETSc would go on using that Vec's stale norm.
    left = collections.deque(functools.partial(action, item) for item in items)

    def work() -> None:
        while True:
            try:
                call = left.popleft()
            except IndexError:
                return
            call()

    helpers = [in_background(work) for _ in range(min(threads, len(items)) - 1)]
    try:
        work()
    finally:
        left.clear()
        for helper in helpers:
            if not helper.cancel():
                helper.result()


def finish(stages: Stages[Result]) -> Result:
    """Run all stages in this thread, and return their result."""
    result = None
    while True:
        try:
            stage = stages.send(result)
        except StopIteration as end:
            return end.value
        result = stage()


def side_by_side(
    work: Callable[[Item, int], Stages[None]], items: Iterable[Item], lanes: int
) -> Turns:
    """Run work(item, lane) for up to `lanes` items at a time, and yield whenever one is done.

    Helper threads compute the stages. The code between stages runs in this thread and in the items'
    order, so that sums over the items do not depend on the number of lanes.
    """
    if lanes == 1:
        yield from (finish(work(item, 0)) for item in items)
        return
    waiting, stop = collections.deque(items), threading.Event()
    busy: collections.deque[tuple[Stages[None], int, Any]] = collections.deque()

    def start_next_stage(stages: Stages[None], lane: int, result: object) -> bool:
        try:
            busy.append((stages, lane, in_background(stages.send(result), stop)))
        except StopIteration:
            return False
        return True

    free = collections.deque(range(lanes))
    try:
        while waiting or busy:
            if waiting and free:
                lane, result = free.popleft(), None
                stages = work(waiting.popleft(), lane)
            else:
                result = busy[0][2].result()
                stages, lane, _ = busy.popleft()
            if not start_next_stage(stages, lane, result):
                free.append(lane)
                yield None
    finally:
        stop.set()
        concurrent.futures.wait([future for *_, future in busy if not future.cancel()])
