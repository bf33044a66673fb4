"""Where the waves in a trace have been, for how long, and how strong they arrive."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...problem.problem import Problem, absorbing_sides
from ...problem.sides import FIXED
from ..medium.probing import Probes, SpeedMap
from ..signals.bands import Excitation

_MOST_PATHS, _POINTS_ON_A_PATH = 64, 32
_DETOUR = 1.5  # for bent rays, and for the errors of the axes, which add up along an oblique one
_LEAST_SHARE = 0.25  # of the run
_LEAST_COSINE = 0.9  # between a ray and any axis: it may turn so far from the straight line
_USUAL_STRENGTH = 0.4
_ECHOING_JUMP = 0.015  # in the logarithm of the speed: along a free surface, direct waves are weak


class Paths(NamedTuple):
    """Straight lines to the receivers, from the farthest corner of the sources and by the walls."""

    bins: tuple[np.ndarray, ...]  # of the map of speeds, each as [point, path]
    cosines: np.ndarray  # the greatest that each may have with each axis, as [axis, path]
    duration: float  # for which the phases drift


def direct_paths(
    problem: Problem,
    speeds: SpeedMap,
    probes: Sequence[Probes],
    excitations: Sequence[Excitation],
    wavelength: float,
) -> Paths | None:
    """None if waves may as well come from anywhere, and at any time."""
    open_sides = absorbing_sides(problem)
    if len({axis for axis, _ in open_sides}) < problem.mesh.dim or not len(problem.receivers):
        return None
    echoes = max(_greatest_jump(lines, wavelength) for lines in probes) / _ECHOING_JUMP
    if echoes >= 1:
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
    duration = math.hypot(_DETOUR * math.sqrt(np.mean(times**2)), echoes * run)
    straight = np.abs(apart) / lengths.clip(1e-300) if np.array_equal(low, high) else 1 + 0 * apart
    cosines = np.hypot(_LEAST_COSINE, straight * math.sqrt(1 - _LEAST_COSINE**2))
    return Paths(tuple(bins), cosines, min(max(duration, _LEAST_SHARE * run), run))


def strength_along_wall(
    problem: Problem, k: int, lines: Probes, excitations: Sequence[Excitation], wavelength: float
) -> float:
    """Of the traces beside an echo from across a wall, where 1 is as usual.

    A wave along a wall nearly cancels with its image, and an echo does not. At depths d and d′ and
    a distance x, they go as 2κdd′/x and as 4·sin(κd·cos)·sin(κd′·cos). The medium's own echoes may
    make up for that.
    """
    walls = [end for end in (0, 1) if (k, end) not in absorbing_sides(problem)]
    if len(walls) != 1 or problem.ends[k][walls[0]] != FIXED or not len(problem.receivers):
        return 1.0
    starts = np.array([corner for one in excitations for corner in (one.low, one.high)])
    starts, ends = (x[:: len(x) // _MOST_PATHS + 1] for x in (starts, problem.receivers))
    nodes, wavenumber = problem.mesh.nodes[k], 2 * np.pi / wavelength
    first, second = (wavenumber * np.abs(x[:, k] - nodes[-walls[0]]) for x in (starts, ends))
    along = wavenumber * np.linalg.norm(np.delete(starts[:, None] - ends, k, axis=2), axis=2)
    there_and_back = 2 * wavenumber * np.ptp(nodes)
    cosine = there_and_back / np.hypot(along, there_and_back)
    direct = np.minimum(2 * np.outer(first, second) / along.clip(1e-9), 1)
    echo = 4 * np.minimum(first[:, None] * cosine, 0.7) * np.minimum(second * cosine, 0.7)
    ratio = (np.mean((echo / direct.clip(1e-12)) ** 2) + 1e-12) ** -0.5
    return float(np.clip(max(ratio, _greatest_jump(lines, wavelength)) / _USUAL_STRENGTH, 1e-3, 1))


def _greatest_jump(lines: Probes, wavelength: float) -> float:
    """By fourth differences over a quarter of a wavelength, which see just what reflects."""
    lag = max(round(wavelength / 4 / (lines.positions[1] - lines.positions[0])), 1)
    values = np.log(
        lines.speeds if lines.densities is None else np.vstack([lines.speeds, lines.densities])
    )
    values = np.pad(values, [(0, 0), (2 * lag, 2 * lag)], "reflect", reflect_type="odd")
    for _ in range(4):
        values = values[:, lag:] - values[:, :-lag]
    return float(np.abs(values).max()) / 3
