"""The number of threads that a run takes."""

import math
import os

from ..errors import InputError
from ..runtime import mpi_comm
from ..threads import MOST_THREADS
from .cgroups import cgroup_cores


def usable_cores() -> int:
    """Those that this process may run on, within its cgroup's quota."""
    own = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return math.ceil(min(own or 1, cgroup_cores()))


def thread_count(given: int | None) -> int:
    """`given` is -wave_threads."""
    if given is not None:
        if given > MOST_THREADS:
            raise InputError(f"-wave_threads is at most {MOST_THREADS}, not {given}. Give fewer.")
        return given
    # OpenMP's variable may list a count for each level of nesting.
    text = os.getenv("OMP_NUM_THREADS", "").partition(",")[0].strip()
    if text.isdecimal() and int(text) > 0:
        return min(int(text), MOST_THREADS)
    return usable_cores() if mpi_comm().size == 1 else 1
