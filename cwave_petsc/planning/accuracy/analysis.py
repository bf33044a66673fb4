"""The analysis of a problem: its band, its speeds and its reflectors, before any mesh is chosen."""

import functools
import math
from dataclasses import dataclass

import numpy as np

from ...errors import InputError
from ...problem.boxes import Box, whole
from ...problem.medium import Medium
from ...problem.problem import Problem, absorbing_sides, source_positions
from ...problem.sides import FIXED
from ..communicator import Communicator
from ..medium.attenuation import LossTarget, target_for
from ..medium.contrast import require_moderate
from ..medium.probing import Probes, SpeedMap, map_speeds, probe, probe_around
from ..medium.quadrature import warn_of_oblique_jumps
from ..mesh.axis import Axis, Stretch
from ..mesh.resolution import check_units
from ..mesh.sinc import window_errors, window_shape
from ..signals.bands import Band, Excitation, corners, mixed, of_initial_data, of_sources
from ..signals.early_start import early_start, started_early
from ..surface.air import has_air_within
from .error_model import AxisErrors, DensityErrors, Kinks, Media, Roughness, reflected_share
from .rays import Paths, direct_paths, strength_along_wall

_PROBES_PER_WAVELENGTH, _MOST_POINTS = 16, 24
_BEST_ACCURACY, _WORST_ACCURACY = 1e-6, 0.3


@dataclass(frozen=True)
class ProblemAnalysis:
    given: Problem
    early_start: float  # the time by which the run begins before t = 0
    problem: Problem  # the given one, with its clock put forward by that
    accuracy: float
    medium: Medium
    speeds: SpeedMap
    excitations: list[Excitation]
    bands: list[Band]  # the spectrum of the results, along each axis
    probes: list[Probes]
    comm: Communicator
    expects_echoes: bool = False  # plan for reflections, even if this medium has none

    @property
    def top_frequency(self) -> float:
        """The angular frequency above which nothing matters."""
        tops = [band.top(0.05 * self.accuracy) for band in self.bands]
        has_initial_data = self.problem.u0 is not None or self.problem.u1 is not None
        return math.hypot(*tops) if has_initial_data else max(tops)

    @property
    def wavelength(self) -> float:
        """The wavelength in the middle of the band, in the slowest medium."""
        slowest = min(self.problem.a) * self.speeds.range[0]
        return 2 * np.pi * slowest / max(band.middle for band in self.bands)

    @functools.cached_property
    def _paths(self) -> Paths | None:
        if self.expects_echoes:
            return None
        return direct_paths(
            self.problem, self.speeds, self.probes, self.excitations, self.wavelength
        )

    def strength(self, axis: int) -> float:
        """The traces' amplitude relative to the reflections that come back along an axis."""
        lines = self.probes[axis]
        return strength_along_wall(self.problem, axis, lines, self.excitations, self.wavelength)

    def _survey(self) -> Box:
        """The boxes of `speeds` around all that makes or records waves."""
        if not len(self.problem.receivers):
            return whole(self.speeds.slowest.shape)
        points = np.vstack([corners(self.excitations), self.problem.receivers])
        return self.speeds.bins(points.min(axis=0), points.max(axis=0))

    @property
    def duration(self) -> float:
        """The time for which the waves in the results have travelled."""
        run = self.problem.end_time - min(one.onset for one in self.excitations)
        return self._paths.duration if self._paths else run

    def loss_target(self, is_warped: bool) -> LossTarget | None:
        if self.medium.law is None:
            return None
        band = mixed(self.bands, 0.01 * self.accuracy)
        return target_for(self.medium, band, self.duration, self.accuracy, is_warped, self.comm)

    def errors(self, axis: int, stretch: Stretch, softens: bool = False) -> AxisErrors:
        """The error model of one axis. A method that `softens` applies the depth axis's
        anisotropic averaging of the density, as `medium.discrete` describes."""
        problem, lines, edges = self.problem, self.probes[axis], self.speeds.edges[axis]
        shape = Axis(edges[0], edges[-1] - edges[0], 256, stretch=stretch)
        nodes = np.arange(shape.cells + 1.0)
        sizes_at = functools.partial(np.interp, xp=shape.position(nodes), fp=shape.size(nodes))
        sizes, a = sizes_at(edges), problem.a[axis]
        slowest = np.moveaxis(self.speeds.slowest, axis, -1) * a
        slowness = np.moveaxis(np.maximum(sizes[1:], sizes[:-1]) / slowest, -1, axis)
        least = sizes.min() / (a * self.speeds.range[1])
        run = problem.end_time - min(one.onset for one in self.excitations)
        if paths := self._paths:
            met = slowness[paths.bins].max(axis=0) * paths.cosines[axis]
            media = Media.along_paths(slowness.max(), met, least)
        else:
            media = Media.of(slowness, self._survey(), least)
        share = reflected_share(problem.mesh.dim, self.accuracy, bool(lines.jumps.size))
        band, share = self.bands[axis], share / (1 if paths else self.strength(axis))
        roughness = Roughness(
            lines, sizes_at(lines.positions), band, a, run, share, problem.mesh.dim
        )
        step = lines.positions[1] - lines.positions[0]

        def around(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            points = points[:: len(points) // _MOST_POINTS + 1]
            found = self.comm.each(lambda: probe_around(self.medium, points, axis, step))
            return found, sizes_at(points[: found.shape[1], axis])

        near = around(source_positions(problem)), around(problem.receivers)
        first, second = (Kinks(found[0] / a**2, step, cells) for found, cells in near)
        density = None
        if lines.densities is not None:
            is_open = any(k == axis for k, _ in absorbing_sides(problem))
            crossings = min(roughness.passes, 2 if is_open else math.inf)
            is_softened = axis == problem.mesh.dim - 1 and (softens or axis == 0)
            density = DensityErrors(
                lines, near, sizes_at(lines.positions), a, crossings, is_softened
            )
        windows = window_errors(window_shape(self.accuracy))
        return AxisErrors(band, media, self.duration, roughness, (first, second), windows, density)


def _tilt(problem: Problem, wavelength: float) -> float:
    """The power of ω by which traces differ from the wavelet, by spreading and ghosts."""
    dim, open_sides = problem.mesh.dim, absorbing_sides(problem)
    walls = [
        (k, problem.mesh.nodes[k][-end])
        for k in range(dim)
        for end in (0, 1)
        if (k, end) not in open_sides and problem.ends[k][end] == FIXED
    ]
    ghosts = 0.0
    for points in (source_positions(problem), problem.receivers):
        if has_air_within(problem, points, wavelength / 8):
            ghosts += 1.0
        elif len(points) and walls:
            depth = min(np.abs(points[:, k] - place).min() for k, place in walls) / wavelength
            ghosts += 1.0 if depth < 1 / 8 else 0.5 * (depth < 2 and dim > 1)
        elif dim > 1 and has_air_within(problem, points, 2 * wavelength):
            ghosts += 0.5
    return (dim - 3) / 2 + ghosts


def analyse_problem(
    problem: Problem, accuracy: float, comm: Communicator, insists: bool = False
) -> ProblemAnalysis:
    """Units that look mixed are refused, but only warned of if the user `insists`."""
    if not _BEST_ACCURACY <= accuracy <= _WORST_ACCURACY:
        raise InputError(
            f"-wave_accuracy takes a relative error from {_BEST_ACCURACY:g} to "
            f"{_WORST_ACCURACY:g}, not {accuracy:g}. For 1%, give 0.01."
        )
    if problem.f is not None or problem.g is not None:
        raise InputError(
            "-wave_accuracy cannot judge a problem with a forcing f or boundary data g, whose "
            "frequencies it cannot know. Use point sources, or choose the mesh yourself and "
            "measure the error with -wave_verify."
        )
    given, early = problem, comm.each(lambda: early_start(problem, accuracy))
    problem = started_early(given, early)
    medium = Medium(problem)
    speeds = map_speeds(medium, comm)
    check_units(problem, speeds.range[0], insists, mesh_matters=medium.kinks is not None)
    fired = of_sources(problem, accuracy, comm)
    started = [
        one
        for name in ("u0", "u1")
        for one in of_initial_data(problem, name, speeds, accuracy, comm)
    ]
    if not (fired or started):
        raise InputError(
            "Nothing makes a wave before the end time, so there is no accuracy to plan for. Give a "
            "source or initial data."
        )
    slowest = min(problem.a) * speeds.range[0]
    heard = [one.bands[0] for one in fired]
    heard = [band.tilted(_tilt(problem, 2 * np.pi * slowest / band.middle)) for band in heard]
    bands = []
    for axis in range(problem.mesh.dim):
        # The wavelets share one band, in which the highest frequency of any counts in full.
        some = [max(heard, key=lambda band: band.top(accuracy))] if heard else []
        bands.append(mixed(some + [one.bands[axis] for one in started], 0.01 * accuracy))
    wavelength = 2 * np.pi * slowest / max(band.top(accuracy) for band in bands)
    if not (medium.kinks or medium.is_uniform) and wavelength / 3 < max(problem.mesh.spacing):
        speeds = map_speeds(medium, comm, wavelength / 3)
    spacing = wavelength / _PROBES_PER_WAVELENGTH
    probes = comm.each(lambda: [probe(medium, axis, spacing) for axis in range(problem.mesh.dim)])
    require_moderate(probes)
    warn_of_oblique_jumps(probes, accuracy)
    return ProblemAnalysis(
        given, early, problem, accuracy, medium, speeds, fired + started, bands, probes, comm
    )
