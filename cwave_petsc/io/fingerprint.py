"""Fingerprints: digests that tell whether a stored file is of this problem, on any rank count."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from ..compact.terms.boundary import boundary_values
from ..discretization.domain import Domain
from ..discretization.wavelets import distinct_wavelets
from ..parallel.grid import Grid, reading, writing
from ..parallel.runtime import PETSc, collective_errors
from ..problem.elements import Element
from ..problem.fields import OPTIONAL_MATERIALS
from ..problem.medium import law_of
from ..problem.problem import Problem, given_fields
from ..problem.receivers import sensors_of
from ..problem.topography import Topography
from ..results.state import RunState

_ROUNDING = 1e-12  # functions may round otherwise on another machine
_MOST_WAVELET_SAMPLES = 2000
_RATES = (0.0, 0.7548776662466927, 2.0943951)  # of the weights cos(rate·index + 1); any would do


def digest(values: ArrayLike, starts: tuple[int, ...] | None = None) -> np.ndarray:
    """Σ|values|, then sums under oscillating weights. The digests of an array's parts add up."""
    values = np.asarray(values, dtype=float)
    sums = [np.abs(values).sum()]
    for rate in _RATES:
        total = values
        for axis in reversed(range(values.ndim)):
            index = np.arange(values.shape[axis]) + (starts[axis] if starts else 0)
            total = total @ np.cos(rate * (axis + 1) * index + 1)
        sums.append(total)
    return np.array(sums)


def topography_digest(problem: Problem) -> list[float]:
    """The digest of the surface's depths at the nodes, and at two places within each cell."""
    across = [
        np.interp(np.arange(3 * x.size - 2) / 3, np.arange(x.size), x)
        for x in problem.mesh.nodes[:-1]
    ]
    return digest(Topography(problem.topography, problem.mesh)(*np.ix_(*across))).tolist()


def _kinds_digest(owners: Mapping[int, Element]) -> list[list[float]]:
    """The numbers and the digests of those sources or receivers that are not plain points."""
    found = []
    for number, owner in owners.items():
        if arrays := owner.digested_arrays():
            found += [[float(number + 1)], *(digest(values).tolist() for values in arrays)]
    return found


def kinds_digests(problem: Problem, spreads: Sequence[np.ndarray]) -> dict[str, list]:
    """The parts of a fingerprint for forces, geophones and surfaces, if there are any."""
    found = {
        "kinds of sources": _kinds_digest(dict(enumerate(problem.sources))),
        "kinds of receivers": [x for spread in spreads for x in _kinds_digest(sensors_of(spread))],
    }
    return {name: digests for name, digests in found.items() if digests}


def _field_digest(grid: Grid, vector: PETSc.Vec) -> list[float]:
    starts = tuple(part.start for part in grid.box)
    return grid.comm.allreduce(digest(grid.nodal(reading(vector)).T, starts[::-1])).tolist()


def fingerprint(state: RunState) -> dict[str, list]:
    """A run's fingerprint: for each part of its problem and method, words and digests."""
    problem = state.plan.problem
    times, pml_cells = state.plan.schedule.times, str(state.plan.pml_cells.tolist())
    if state.discretization():  # the checkpoint brings its own steps and PML
        times = np.linspace(0, problem.end_time, _MOST_WAVELET_SAMPLES)
        pml_cells = f"{problem.absorb}, {problem.absorb_cells}"
    found = problem_digests(problem, state.grid, state.domain, times)
    found |= {"maps": ["peak, rms"]} if state.maps else {}
    return found | {
        "absorbing sides": [pml_cells],
        "scheme": state.label(),
        "time levels": [str(times.size), digest(times).tolist()],
    }


def problem_digests(
    problem: Problem, grid: Grid, domain: Domain, times: np.ndarray
) -> dict[str, list]:
    """The parts of a fingerprint that depend on the problem alone, with signals at the `times`."""
    scratch = PETSc.Vec().createMPI((grid.size, PETSc.DECIDE), comm=grid.comm)
    try:
        return _digests(problem, grid, domain, times, scratch)
    finally:
        scratch.destroy()


def _digests(
    problem: Problem, grid: Grid, domain: Domain, times: np.ndarray, scratch: PETSc.Vec
) -> dict[str, list]:
    def medium() -> list[float]:
        with collective_errors(grid.comm):
            domain.fill_rho(grid.box, grid.nodal(writing(scratch)))
        return _field_digest(grid, scratch)

    def sampled(name: str, time: float | None = None) -> list[float]:
        domain.sample(grid, name, scratch, time)
        return _field_digest(grid, scratch)

    def on_boundary(time: float) -> list[float]:
        scratch.zeroEntries()
        writing(scratch)[grid.boundary] = boundary_values(grid, domain, time)
        return _field_digest(grid, scratch)

    probes = sorted({float(times[round(s * (times.size - 1))]) for s in (0, 0.03, 0.11, 0.47, 1)})
    some_times = list(map(float, times[:: times.size // _MOST_WAVELET_SAMPLES + 1]))
    numbers, places = distinct_wavelets(problem)
    with collective_errors(grid.comm):
        signals = [problem.sources[number].signal for number in numbers]
        digests = [digest(np.array([w(t) for t in some_times])).tolist() for w in signals]
    more: dict[str, list] = {
        name: [sampled(name)] for name in given_fields(problem, (*OPTIONAL_MATERIALS, "mask"))
    }
    if problem.topography is not None:
        with collective_errors(grid.comm):
            more["topography"] = [topography_digest(problem)]
    if problem.reaction is not None:
        corners = np.ix_(*(x[[0, x.size // 3, -1]] for x in problem.mesh.nodes))
        u = np.linspace(0.05, 0.9, 3**problem.mesh.dim).reshape([3] * problem.mesh.dim)
        with collective_errors(grid.comm):
            values = [problem.reaction(u.copy(), *corners, t) + 0 * u for t in probes]
        more["reaction"] = [digest(some).tolist() for some in values]
    if problem.nonlinearity is not None:
        more["units"] = [str(problem.units)]
    if problem.rigid or problem.periodic:
        more["rigid or periodic sides"] = [str(problem.ends)]
    if law := law_of(problem):
        more["law of attenuation"] = [
            digest([law.reference]).tolist(),
            str((law.power, problem.units)),
        ]
    more |= kinds_digests(problem, [problem.receivers])
    return more | {
        "mesh": [str(problem.mesh.shape), *(digest(x).tolist() for x in problem.mesh.nodes)],
        "medium": [medium(), digest(problem.a).tolist()],
        "initial data": [sampled("u0"), sampled("u1")],
        "forcing": [sampled("f", t) for t in probes if problem.f is not None],
        "boundary data": [on_boundary(t) for t in probes if problem.g is not None],
        "sources": [digest(source.position).tolist() for source in problem.sources],
        "wavelets": [digests[place] for place in places],
        "receivers": [str(len(problem.receivers)), digest(problem.receivers).tolist()],
    }


def differences(first: dict[str, list], second: dict[str, list]) -> list[str]:
    """The parts in which a checkpoint's fingerprint, the `first`, differs from a run's."""
    if first["scheme"][1] == "0.0":  # with σ = 0, the stored count of corrections had no effect
        first = first | {
            "scheme": [*first["scheme"][:2], second["scheme"][2], *first["scheme"][3:]]
        }
    return differing_parts(first, second)


def differing_parts(first: dict[str, list], second: dict[str, list]) -> list[str]:
    """The names of the parts in which two fingerprints differ by more than round-off."""

    def agree(one: str | list[float], other: str | list[float]) -> bool:
        if isinstance(one, str) or isinstance(other, str):
            return bool(one == other)
        return bool(np.abs(np.subtract(one, other)).max() <= _ROUNDING * one[0])

    return [
        part
        for part in first | second
        if len(first.get(part, ())) != len(second.get(part, ()))
        or not all(map(agree, first[part], second[part]))
    ]
