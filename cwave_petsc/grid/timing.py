"""Timing a collective action, for the estimate of a run's duration."""

from __future__ import annotations

import time
from collections.abc import Callable

from ..runtime import MPI

_ENOUGH_SECONDS, _MOST_TURNS = 0.2, 50


def seconds_for(comm: MPI.Comm, action: Callable[[], object]) -> float:
    """The median time of a few calls on the slowest rank, after one call that may compile."""
    action()
    turns: list[float] = []
    while sum(turns) < _ENOUGH_SECONDS and len(turns) < _MOST_TURNS:
        start = time.perf_counter()
        action()
        turns.append(comm.allreduce(time.perf_counter() - start, op=MPI.MAX))
    return sorted(turns)[len(turns) // 2]
