"""Checks that a run makes sense and fits, before any long work."""

from __future__ import annotations

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ..errors import InputError, warn
from ..problem.checks import format_shape
from ..problem.domain import Domain
from ..problem.problem import Problem
from ..runtime import MPI, PETSc, together

FEW_NODES_PER_WAVELENGTH = 5.0  # where the phase speed is off by 0.5%
_ABSURDLY_FEW, _ABSURDLY_MANY = 0.05, 1000.0
_BYTES_PER_NODE = 88  # the default solver's, and one vector to spare
_BYTES_PER_ENTRY = 40  # of an assembled matrix, with the arrays that fill it
_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def nodes_per_wavelength(problem: Problem, slowest: float, frequency: float) -> float:
    mesh = problem.mesh
    return min(a * slowest / frequency / mesh.steps(k).max() for k, a in enumerate(problem.a))


def check_resolution(problem: Problem, slowest: float, steps_are_given: bool) -> None:
    """Mixed units show as an absurd wavelength. Whoever gives the steps may insist."""
    frequency = problem.highest_frequency
    if frequency is None:
        return
    nodes, wavelength = nodes_per_wavelength(problem, slowest, frequency), slowest / frequency
    facts = (
        f"The shortest wavelength, {wavelength:.3g} (speed {slowest:g} at frequency "
        f"{frequency:g}), spans {nodes:.3g} cells."
    )
    is_too_long = nodes > _ABSURDLY_MANY and wavelength > 2 * max(problem.mesh.lengths)
    if nodes < _ABSURDLY_FEW or is_too_long:
        mix = "m/s with kilometres" if is_too_long else "km/s with metres"
        message = f"{facts} That looks like {mix}: give speeds and lengths in matching units."
        if not steps_are_given:
            raise InputError(f"{message} If it is meant, give the number of steps.")
        warn(message)
    elif round(nodes, 2) < FEW_NODES_PER_WAVELENGTH:
        warn(
            f"{facts} With under {FEW_NODES_PER_WAVELENGTH:g} nodes per wavelength, the waves "
            "disperse. Refine the mesh (-wave_nodes_per_wavelength 8), or lower the frequency."
        )


def available_memory() -> int:
    import psutil

    available = int(psutil.virtual_memory().available)
    for path in map(Path, _CGROUP_LIMITS):
        if path.is_file() and (limit := path.read_text().strip()).isdigit():
            available = min(available, int(limit))
    return available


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


def check_nodes_fit(comm: MPI.Comm, shape: Sequence[int], more_bytes_per_node: float = 0) -> None:
    nodes, what = math.prod(shape), f"A mesh of {format_shape(shape)} nodes"
    per_node = _BYTES_PER_NODE + 16 * (comm.size > 1) + more_bytes_per_node
    remedy = "Use a coarser mesh or more machines, and check the units."
    require_memory(comm, per_node * nodes / comm.size, what, remedy)
    if nodes > np.iinfo(PETSc.IntType).max:
        raise InputError(f"{what} needs a PETSc that is built --with-64-bit-indices.")


def check_domain_fits(comm: MPI.Comm, domain: Domain, assembled: bool) -> None:
    mesh = domain.mesh
    more = 32 * (domain.problem.f is not None) + assembled * _BYTES_PER_ENTRY * 3**mesh.dim
    check_nodes_fit(comm, mesh.shape, more + 24 * np.sum(domain.layers.sum(axis=1) / mesh.shape))


def check_traces_fit(comm: MPI.Comm, receivers: int, steps: int) -> None:
    what = f"Recording {receivers} traces of {steps} steps"
    require_memory(
        comm, 24 * receivers * steps, what, "Use fewer receivers, or an earlier end time."
    )
