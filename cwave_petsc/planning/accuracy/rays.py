"""Straight-ray estimates for the error model: the direct waves' paths, times and amplitudes."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...problem.problem import Problem, absorbing_sides
from ...problem.sides import FIXED
from ..medium.probing import Probes, SpeedMap
from ..signals.bands import Excitation, corners

_MOST_PATHS, _POINTS_ON_A_PATH = 64, 32
# A factor on travel times, for bent rays and because the axes' errors add along an oblique one.
_DETOUR = 1.5
_LEAST_SHARE = 0.25  # the travel time is taken as at least this share of the run
_LEAST_COSINE = 0.9  # assumed between a ray and any axis, since a ray may bend toward it
_USUAL_AMPLITUDE_RATIO = 0.4  # of a direct wave to a reflection, from which on no care is needed
# From this jump in ln(speed) on, reflections matter: direct waves along a free surface are weak.
_REFLECTING_JUMP = 0.015


class Paths(NamedTuple):
    """Straight rays from the sources' farthest corner to the receivers, by way of each wall."""

    bins: tuple[np.ndarray, ...]  # for each axis, the speed map's bin as [point, path]
    cosines: np.ndarray  # upper bounds on the direction cosines, as [axis, path]
    duration: float  # the travel time over which the phase drifts


def direct_paths(
    problem: Problem,
    speeds: SpeedMap,
    probes: Sequence[Probes],
    excitations: Sequence[Excitation],
    wavelength: float,
) -> Paths | None:
    """The rays, or None if walls or reflectors may bring waves from anywhere and at any time."""
    open_sides = absorbing_sides(problem)
    if len({axis for axis, _ in open_sides}) < problem.mesh.dim or not len(problem.receivers):
        return None
    reflectivity = max(_greatest_jump(lines, wavelength) for lines in probes) / _REFLECTING_JUMP
    if reflectivity >= 1:
        return None
    walls = {
        k: problem.mesh.nodes[k][end - 1] for k, end in open_sides if (k, 1 - end) not in open_sides
    }
    ends = problem.receivers[:: len(problem.receivers) // _MOST_PATHS + 1].copy()
    for k, wall in walls.items():
        ends[:, k] = 2 * wall - ends[:, k]
    low = np.min([one.low for one in excitations], axis=0)
    high = np.max([one.high for one in excitations], axis=0)
    starts = np.where(np.abs(ends - low) > np.abs(ends - high), low, high)
    shares, bins = (np.arange(_POINTS_ON_A_PATH) + 0.5) / _POINTS_ON_A_PATH, []
    for k, edges in enumerate(speeds.edges):
        x = starts[:, k] + np.outer(shares, ends[:, k] - starts[:, k])
        if k in walls:
            x = walls[k] + np.abs(x - walls[k]) * np.sign(edges.mean() - walls[k])
        bins.append(np.searchsorted(edges[1:-1], x))
    apart = ((ends - starts) / problem.a).T
    lengths = np.linalg.norm(apart, axis=0)
    times = lengths * np.mean(1 / speeds.slowest[tuple(bins)], axis=0)
    run = problem.end_time - min(one.onset for one in excitations)
    duration = math.hypot(_DETOUR * math.sqrt(np.mean(times**2)), reflectivity * run)
    straight = np.abs(apart) / lengths.clip(1e-300) if np.array_equal(low, high) else 1 + 0 * apart
    cosines = np.hypot(_LEAST_COSINE, straight * math.sqrt(1 - _LEAST_COSINE**2))
    return Paths(tuple(bins), cosines, min(max(duration, _LEAST_SHARE * run), run))


def strength_along_wall(
    problem: Problem, k: int, lines: Probes, excitations: Sequence[Excitation], wavelength: float
) -> float:
    """How weak the traces are beside a wave that returns along axis k: from 1e-3 to 1, the usual.

    A direct wave along a free surface nearly cancels with its ghost, and a reflection from the far
    side does not, so errors in that reflection weigh more. For a source and a receiver at the
    depths d and d′ and the offset x, the two go as 2κdd′/x and 4·sin(κd·cos)·sin(κd′·cos), with the
    wavenumber κ and the reflection's cosine to the normal. The medium's own reflections may make
    the traces strong again.
    """
    walls = [end for end in (0, 1) if (k, end) not in absorbing_sides(problem)]
    if len(walls) != 1 or problem.ends[k][walls[0]] != FIXED or not len(problem.receivers):
        return 1.0
    starts, ends = (
        x[:: len(x) // _MOST_PATHS + 1] for x in (corners(excitations), problem.receivers)
    )
    nodes, wavenumber = problem.mesh.nodes[k], 2 * np.pi / wavelength
    first, second = (wavenumber * np.abs(x[:, k] - nodes[-walls[0]]) for x in (starts, ends))
    along = wavenumber * np.linalg.norm(np.delete(starts[:, None] - ends, k, axis=2), axis=2)
    there_and_back = 2 * wavenumber * np.ptp(nodes)
    cosine = there_and_back / np.hypot(along, there_and_back)
    direct = np.minimum(2 * np.outer(first, second) / along.clip(1e-9), 1)
    reflected = 4 * np.minimum(first[:, None] * cosine, 0.7) * np.minimum(second * cosine, 0.7)
    ratio = (np.mean((reflected / direct.clip(1e-12)) ** 2) + 1e-12) ** -0.5
    return float(
        np.clip(max(ratio, _greatest_jump(lines, wavelength)) / _USUAL_AMPLITUDE_RATIO, 1e-3, 1)
    )


def _greatest_jump(lines: Probes, wavelength: float) -> float:
    """The largest jump in ln(speed) or ln(density). Fourth differences over a quarter of a
    wavelength see what reflects, and ignore smooth trends."""
    lag = max(round(wavelength / 4 / (lines.positions[1] - lines.positions[0])), 1)
    values = np.log(
        lines.speeds if lines.densities is None else np.vstack([lines.speeds, lines.densities])
    )
    values = np.pad(values, [(0, 0), (2 * lag, 2 * lag)], "reflect", reflect_type="odd")
    for _ in range(4):
        values = values[:, lag:] - values[:, :-lag]
    return float(np.abs(values).max()) / 3
