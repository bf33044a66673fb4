"""The delays that make an array's waves meet at a point: by rays, or by phase conjugation."""

from __future__ import annotations

import cmath
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..errors import InputError, one_of, warn
from ..parallel.progress import working
from ..parallel.runtime import MPI, AnyComm, collective_errors, mpi_comm
from ..problem import checks
from ..problem.arrays import natural_foci
from ..problem.fields import DATA_NAMES
from ..problem.medium import Medium
from ..problem.problem import Problem, source_positions
from ..problem.receivers import Receiver
from ..problem.sources import PointSource, Source
from ..problem.wavelets import Harmonic, peak_frequency_of
from ..settings.database import applied_options, temporary_options
from ..settings.keywords import GivenOptions, with_keywords
from ..settings.table import SOLVER_OPTIONS
from .focus import signal_of
from .solver import SteadySolver

_POINTS_ON_A_RAY, _MOST_RAYS_ACROSS = 256, 40
_AS_WELL = 0.995  # of the amplitude at the focus
FROM_CENTRES = "centres"  # the steering of checkpoints whose header names none
# Phases are rounded to so many in a turn, so that round-off seldom keeps a run from its checkpoint.
_PHASES = 256
# The options that the solve from the focus shares with the run that it steers.
_SHARED = ("accuracy", "absorb", "rigid", "periodic", "absorb_cells", "threads", "progress")


def _ray_times(
    points: np.ndarray, target: np.ndarray, problem: Problem, medium: Medium
) -> np.ndarray:
    shares = (np.arange(_POINTS_ON_A_RAY)[:, None, None] + 0.5) / _POINTS_ON_A_RAY
    rays = (points + shares * (target - points)).reshape(-1, target.size)
    slownesses = np.reciprocal(medium.speed_at(rays)).reshape(_POINTS_ON_A_RAY, -1).mean(axis=0)
    return np.linalg.norm((target - points) / problem.a, axis=1) * slownesses


def _surface_time(source: Source, target: np.ndarray, problem: Problem, medium: Medium) -> float:
    """The mean time from the source's surface along straight rays. For a continuous wave, it is the
    nearest time that has the phase of those rays' sum."""
    points, areas = np.array([source.position]), np.ones(1)
    frequency = peak_frequency_of(source.wavelet)
    if shape := source.support:
        wavelength = medium.speed_at(points)[0] / frequency if frequency else math.inf
        spacing = np.clip(wavelength / 2, shape.size / _MOST_RAYS_ACROSS, shape.size / 4)
        points, areas, _ = shape.sketch(spacing)
    mean = float(np.average(times := _ray_times(points, target, problem, medium), weights=areas))
    if not (isinstance(source.wavelet, Harmonic) and times.all()):
        return mean
    omega, spreading = 2 * np.pi * frequency, times ** ((1 - target.size) / 2)
    return mean + cmath.phase((areas * spreading) @ np.exp(1j * omega * (times - mean))) / omega


def _travel_times(problem: Problem, target: np.ndarray, from_surfaces: bool) -> np.ndarray:
    """The times from the elements' surfaces, unless those from their centres focus as well. Small
    elements so keep the plain delays that a driver would give them."""
    medium, centres = Medium(problem), source_positions(problem)
    times = _ray_times(centres, target, problem, medium)
    if not (from_surfaces and any(one.support for one in problem.sources)):
        return times
    better = np.array([_surface_time(one, target, problem, medium) for one in problem.sources])
    frequency = problem.highest_frequency or medium.speed_at(centres).min() / max(
        problem.mesh.spacing
    )
    kept = abs(np.exp(2j * np.pi * frequency * (better - times)).mean())
    return times if kept > _AS_WELL else better


def _responses(
    problem: Problem, target: np.ndarray, frequency: float, comm: MPI.Comm
) -> np.ndarray:
    """Each source's complex field at the target, up to a positive factor. By reciprocity, one solve
    with a point source there gives them all."""
    receivers = [x.support or Receiver(x.position, x.direction) for x in problem.sources]
    reversed_problem = problem.replace(
        sources=PointSource(target, Harmonic(frequency)), receivers=receivers, nonlinearity=None,
        reaction=None, **dict.fromkeys(DATA_NAMES),
    )  # fmt: skip
    hidden = [f"wave_{name}" for name in (*SOLVER_OPTIONS, "periods") if name not in _SHARED]
    with (
        temporary_options({}, hidden),
        working("phase conjugation"),
        SteadySolver(reversed_problem, comm) as solver,
    ):
        solver.solve()
        recorded = solver.field()[1]
    # A transducer sends its wavelet's derivative, and a force is minus a geophone's transpose.
    return recorded * [
        1j if x.sends_derivative else -1j if x.direction else 1 for x in problem.sources
    ]


def _warn_of_doubtful_aim(problem: Problem, target: np.ndarray, steering: str) -> None:
    if len(problem.sources) == 1:
        warn("One source cannot be steered, so the focus changes no delay. Move it, or tilt it.")
    if len({one.delay for one in problem.sources}) > 1:
        if steering == "conjugate":
            warn(
                "Phase conjugation replaces the delays and the phases that the sources were given."
            )
        elif problem.targets:
            warn("These delays add to those of an earlier steering. Steer the unsteered problem.")
    if len(foci := natural_foci(problem.sources)) == 1:
        length = np.linalg.norm(source_positions(problem) - foci[0], axis=1).max()
        if math.dist(target, foci[0]) > length:
            own = checks.format_point(foci[0].round(6) + 0)
            warn(
                f"The focus lies farther from the array's own, at {own}, than the elements do. "
                "Check its coordinates, or move the array with -wave_place."
            )


def steered(problem: Problem, focus: Sequence[float], steering: str, comm: MPI.Comm) -> Problem:
    """`steer`, with its options in PETSc's database."""
    with collective_errors(comm):
        target = np.array(
            checks.point("The focus", checks.per_axis("The focus", focus, problem.mesh.dim))
        )
        if not problem.sources:
            raise InputError("There is nothing to steer. Give the problem its sources first.")
        _warn_of_doubtful_aim(problem, target, steering)
        times = _travel_times(problem, target, steering != FROM_CENTRES)
    given = np.array([one.delay for one in problem.sources], float)
    if steering == "conjugate":
        frequency, *others = {peak_frequency_of(one.wavelet) for one in problem.sources}
        if others or not frequency:
            raise InputError("Phase conjugation needs sources of one known frequency.")
        if any(not x[0] <= p <= x[-1] for x, p in zip(problem.mesh.nodes, target, strict=True)):
            raise InputError("Phase conjugation needs a focus inside the box. Widen the box.")
        # What the rays have not foreseen is taken as the least lag that explains it.
        left = _responses(problem, target, frequency, comm) * np.exp(2j * np.pi * frequency * times)
        signals = np.array([signal_of(x.replace(delay=0), frequency) for x in problem.sources])
        left *= np.exp(1j * np.angle(signals)) * (signals != 0)
        given[:] = given.min()
        turns = np.angle(left * np.conj(left.sum())) / (2 * np.pi)
        times -= np.rint(turns * _PHASES) / _PHASES / frequency
    delays = given + (times.max() - times)
    sources = [x.replace(delay=d) for x, d in zip(problem.sources, delays, strict=True)]
    return problem.replace(sources=sources, targets=[target])


@with_keywords(_SHARED)
def steer(
    problem: Problem, focus: Sequence[float], *, steering: str = "rays", options: GivenOptions = "",
    comm: AnyComm = None, **keywords: Any,
) -> Problem:  # fmt: skip
    """Delay the sources so that their waves meet at a point, as -wave_focus does.

    With rays, each delay grows by the longest travel time less the source's own. Phase conjugation
    replaces the delays.

    Args:
        problem: A problem with several sources or transducers.
        focus: One coordinate for each axis. For rays, it may lie outside the box.
        steering: "rays" takes the times along straight rays through the medium, from all over each
            element's surface. "conjugate" corrects them by phase conjugation: one steady solve, at
            the wavelet's frequency, with a point source at the focus. That is collective.
        options: For that solve, a command line or a dict. Give it an `accuracy`.
        comm: PETSc's or mpi4py's communicator for that solve; by default PETSc's world.

    Returns:
        A copy of the problem with the new delays, and with the focus as its one target.
    """
    if one_of("The steering", steering, ("rays", "conjugate")) == "rays" and not (
        options or keywords
    ):
        return steered(problem, focus, steering, MPI.COMM_SELF)
    with applied_options(options, keywords, comm := mpi_comm(comm)):
        return steered(problem, focus, steering, comm)
