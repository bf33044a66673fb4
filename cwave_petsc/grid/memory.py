"""Checks that a run fits into memory, before any long work."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ..errors import InputError
from ..planning.compact.space import BYTES_PER_NODE
from ..planning.plan import trace_bytes
from ..problem.checks import format_shape
from ..runtime import MPI, PETSc, together
from .cgroups import cgroup_free_memory


def available_memory() -> int:
    """The bytes that this process can still take, on this host and within its cgroup's limit."""
    import psutil

    return int(min(psutil.virtual_memory().available, cgroup_free_memory()))


def require_memory(comm: MPI.Comm, bytes_per_rank: float, what: str, remedy: str) -> None:
    host = comm.Split_type(MPI.COMM_TYPE_SHARED)
    needed = bytes_per_rank * host.size
    host.Free()
    with together(comm):
        if needed > (available := available_memory()):
            raise InputError(
                f"{what} needs about {needed / 2**30:,.1f} GiB of memory on this machine, which "
                f"has {available / 2**30:,.1f} GiB free. {remedy}"
            )


def check_nodes_fit(
    comm: MPI.Comm, shape: Sequence[int], bytes_per_node: float = BYTES_PER_NODE
) -> None:
    nodes, what = math.prod(shape), f"A mesh of {format_shape(shape)} nodes"
    per_node = bytes_per_node + 16 * (comm.size > 1)
    remedy = "Use a coarser mesh or more machines, and check the units."
    require_memory(comm, per_node * nodes / comm.size, what, remedy)
    if nodes > np.iinfo(PETSc.IntType).max:
        raise InputError(f"{what} needs a PETSc that is built --with-64-bit-indices.")


def check_traces_fit(comm: MPI.Comm, receivers: int, steps: int) -> None:
    what = f"Recording {receivers} traces of {steps} steps"
    require_memory(
        comm, trace_bytes(receivers, steps), what, "Use fewer receivers, or an earlier end time."
    )
