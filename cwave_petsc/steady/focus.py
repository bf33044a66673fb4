"""The search for a steady state's foci and side lobes, and for its peak in a region."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..errors import InputError, warn
from ..io.encoding import storable
from ..problem.arrays import natural_foci
from ..problem.medium import Medium
from ..problem.mesh import Mesh, box_corners, fractional_indices, nearest_indices
from ..problem.problem import Problem, source_positions
from ..problem.shapes import Bowl, tangents
from ..problem.sources import Source

_REACH = 0.4  # of the way from the sources to the aim, within which the focus is looked for
_ALIKE = 0.95  # of peaks so near the greatest, the farthest from the sources is the focus
_SAMPLES_PER_CELL, _LEAST_NODES = 8, 3.5
_OTHER_SPEED = 0.2  # a speed that differs by this share from the aim's is that of a barrier
_ONE_SIDED = 0.3  # the least mean of the unit vectors from the sources, for a beam to have a way
_FAINT = 0.05  # of the greatest peak; no fainter one is taken for a focus without an aim
_MOST_PEAKS, _MOST_MONOPOLES, _POINTS_ON_A_RAY = 4000, 300, 48


@storable
class Focus(NamedTuple):
    """The focus of a steady state, in the problem's units.

    Attributes:
        position: Where the amplitude peaks, between the nodes.
        pressure: The amplitude there.
        size: The full widths at half of that amplitude (−6 dB): along the line from the sources,
            and then across it. A width is NaN if the amplitude does not fall so far in the box.
    """

    position: tuple[float, ...]
    pressure: float
    size: tuple[float, ...]


def distances_from_sources(problem: Problem, points: np.ndarray, reach: float) -> np.ndarray:
    """The distance of each of the points [point, axis] from the nearest source.

    It is good to a tenth of `reach`, and is inf beyond `reach`.
    """
    from scipy.spatial import cKDTree

    outlines = [
        one.support.sketch(reach / 5).points if one.support else one.outline
        for one in problem.sources
    ]
    return cKDTree(np.vstack(outlines)).query(points, distance_upper_bound=reach)[0]


class Peaks(NamedTuple):
    """Local maxima of the amplitude, the greatest first."""

    points: np.ndarray  # [peak, axis]
    values: np.ndarray

    def only(self, is_kept: np.ndarray | slice) -> Peaks:
        return Peaks(self.points[is_kept], self.values[is_kept])


def signal_of(source: Source, frequency: float) -> complex:
    """The complex amplitude with which a source fires."""
    own = source.wavelet
    phase = getattr(own, "phase", 0) - 2 * np.pi * frequency * source.delay
    return source.amplitude * getattr(own, "amplitude", 1) * np.exp(1j * phase)


class FocusSearch:
    """Finds the foci in the amplitude of a problem's steady state.

    Standing waves in a bone and in front of it are often stronger than the focus behind it. So a
    focus must lie near its aim, and in sight of it: with no such barrier between the two.
    """

    def __init__(self, problem: Problem, amplitude: np.ndarray, frequency: float) -> None:
        self._problem, self._mesh, self._amplitude = problem, problem.mesh, amplitude
        self._frequency, self._medium = frequency, Medium(problem)
        positions = source_positions(problem)
        self._origin = positions.mean(axis=0)
        self._wavelength = self._medium.speed_at(positions).max() / frequency
        self._barriers: dict[float, np.ndarray] = {}

    @functools.cached_property
    def speeds(self) -> np.ndarray:
        return self._medium.speed(self._mesh.nodes)

    def _nodes(self, points: np.ndarray) -> tuple[np.ndarray, ...]:
        """The index of the nearest node, for points [..., axis]."""
        return nearest_indices(self._mesh.nodes, np.moveaxis(points, -1, 0))

    def peaks(self, allowed: np.ndarray | None = None) -> Peaks:
        """Those over a wavelength from the sources. One may lie on the `allowed` region's edge."""
        from scipy import ndimage

        searched = self._amplitude if allowed is None else self._amplitude * allowed
        nodes = np.argwhere((searched == ndimage.maximum_filter(searched, 3)) & (searched > 0))
        points = np.column_stack([x[i] for x, i in zip(self._mesh.nodes, nodes.T, strict=True)])
        found = Peaks(points, searched[tuple(nodes.T)])
        found = found.only(
            np.isinf(distances_from_sources(self._problem, points, self._wavelength))
        )
        return found.only(np.argsort(-found.values, kind="stable"))

    @functools.cached_property
    def _all_peaks(self) -> Peaks:
        return self.peaks()

    @functools.cached_property
    def aims(self) -> list[np.ndarray]:
        """The problem's targets, or else the foci of sources that fire in phase, or none."""
        problem = self._problem
        if problem.targets:
            return list(np.array(problem.targets))
        foci = list[np.ndarray]()
        for focus in natural_foci(problem.sources):
            foci += [focus] * all(math.dist(focus, x) > self._wavelength for x in foci)
        for focus in foci:
            signals = np.array([signal_of(one, self._frequency) for one in self._sources_of(focus)])
            if abs(signals.sum()) < 0.99 * np.abs(signals).sum():
                return []
        return foci

    def _sources_of(self, aim: np.ndarray) -> Sequence[Source]:
        """The bowls that focus there, or else all sources."""
        sources = self._problem.sources
        bowls = [(x, x.support.focus) for x in sources if isinstance(x.support, Bowl)]
        return [x for x, focus in bowls if math.dist(focus, aim) <= self._wavelength] or sources

    def _farthest_of_alike(self, points: np.ndarray, values: np.ndarray) -> np.ndarray:
        distances = np.linalg.norm(points - self._origin, axis=1)
        return points[np.argmax(distances * (values >= _ALIKE * values.max()))]

    def _coherent_peak(self, peaks: Peaks) -> np.ndarray:
        """The peak at which the sources' waves are most in phase, whether their delays were made
        for an empty medium, or along straight rays through this one."""
        points, values = peaks.only(peaks.values > _FAINT * peaks.values[0]).only(
            np.s_[:_MOST_PEAKS]
        )
        sources, power = self._problem.sources, max(self._mesh.dim - 1, 1)
        widths = sum(one.support.size**power for one in sources if one.support)
        spacing = max(self._wavelength / 2, (widths / _MOST_MONOPOLES) ** (1 / power))
        shares = (np.arange(_POINTS_ON_A_RAY)[:, None, None] + 0.5) / _POINTS_ON_A_RAY
        totals = np.zeros((2, len(points)), complex)
        for one in sources:
            places, areas = (
                one.support.sketch(spacing)[:2] if one.support else ([one.position], [1])
            )
            for place, area in zip(places, areas, strict=True):
                slownesses = 1 / self.speeds[self._nodes(place + shares * (points - place))]
                times = np.linalg.norm(points - place, axis=1) * [slownesses[0], slownesses.mean(0)]
                waves = np.exp(-2j * np.pi * self._frequency * times)
                totals += area * signal_of(one, self._frequency) * waves
        coherence = np.abs(totals).max(axis=0)
        return points[np.argmax(values * (coherence >= _ALIKE * coherence.max()))]

    def _barrier(self, aim: np.ndarray) -> np.ndarray:
        """The nodes with another speed than that around the aim, less specks."""
        from scipy import ndimage

        corners = self._nodes(aim + np.outer([-0.5, 0.5], np.full(aim.size, self._wavelength)))
        speed = float(np.median(self.speeds[tuple(slice(a, b + 1) for a, b in corners)]))
        if speed not in self._barriers:
            parts = ndimage.label(np.abs(self.speeds / speed - 1) > _OTHER_SPEED)[0]
            sizes = np.bincount(parts.ravel()) * math.prod(self._mesh.spacing)
            is_barrier = sizes > (speed / self._frequency / 2) ** aim.size
            is_barrier[0] = False
            self._barriers[speed] = is_barrier[parts]
        return self._barriers[speed]

    def in_sight(self, aim: np.ndarray, peaks: Peaks | None = None) -> Peaks:
        """Those of the peaks, or of all, that no barrier hides from the aim."""
        peaks = peaks or self._all_peaks
        if self._medium.has_uniform_speed or not len(peaks.values):
            return peaks
        is_barrier, is_seen = self._barrier(aim), np.ones(len(peaks.values), bool)
        longest = np.linalg.norm(peaks.points - aim, axis=1).max()
        for share in np.linspace(1, 0, math.ceil(longest / min(self._mesh.spacing)) + 2):
            is_seen[is_seen] = ~is_barrier[self._nodes(aim + share * (peaks.points[is_seen] - aim))]
        return peaks.only(is_seen)

    def focus(self, aim: np.ndarray | None, allowed: np.ndarray | None = None) -> Focus:
        """The focus near an aim or, without one, that of the whole beam. A mask of where it is
        `allowed` replaces the test of what is in sight."""
        peaks = self._all_peaks if allowed is None else self.peaks(allowed)
        if (
            aim is None
            and allowed is None
            and len(peaks.values)
            and not self._medium.has_uniform_speed
        ):
            aim = self._coherent_peak(peaks)
        if aim is not None and allowed is None:
            peaks = self.in_sight(aim, peaks)
            is_weak = peaks.values.max(initial=0) < self._amplitude[self._nodes(aim)]
            if is_weak and not self._medium.has_uniform_speed:  # it falls from the barrier on
                allowed = ~self._barrier(aim)
                peaks = self.in_sight(aim, self.peaks(allowed))
        if not len(peaks.values):
            raise InputError(
                "The amplitude has no peak clear of the sources, so there is no focus."
            )
        if aim is None:
            return self.measured(self._farthest_of_alike(*peaks), allowed, self._problem.sources)
        sources, misses = self._sources_of(aim), np.linalg.norm(peaks.points - aim, axis=1)
        own = misses.copy()  # without the peaks that lie nearer to another target
        for other in self.aims if any(np.array_equal(aim, x) for x in self.aims) else ():
            own[np.linalg.norm(peaks.points - other, axis=1) < misses] = np.inf
        way = _REACH * float(np.mean([math.dist(one.position, aim) for one in sources]))
        if peaks.values[own <= way].max(initial=0) >= self._amplitude[self._nodes(aim)]:
            misses = own  # or else the aim lies on the flank of another's peak
        reach = max(way, misses[peaks.values > peaks.values[0] / 4].min())
        return self.measured(peaks.points[np.argmax(misses <= reach)], allowed, sources)

    def pressure_at(self, point: np.ndarray) -> float:
        return math.sqrt(max(self._square(point)[0], 0)) * float(self._amplitude.max())

    @functools.cached_property
    def _spline(self) -> np.ndarray:
        """Of the amplitude's square, which is smooth at its zeros, and has no carrier wave."""
        from scipy import ndimage

        return ndimage.spline_filter((self._amplitude / self._amplitude.max()) ** 2, mode="mirror")

    def _square(self, points: np.ndarray) -> np.ndarray:
        from scipy import ndimage

        places = fractional_indices(self._mesh.nodes, np.atleast_2d(points).T)
        return ndimage.map_coordinates(self._spline, places, mode="mirror", prefilter=False)

    def measured(
        self, start: np.ndarray, allowed: np.ndarray | None, sources: Sequence[Source]
    ) -> Focus:
        """The peak between the nodes around one of them, with its size."""
        from scipy import optimize

        mesh, node = self._mesh, np.array(self._nodes(start))
        cell, (low, high) = np.array(mesh.spacing), box_corners(mesh)
        bounds = np.column_stack([(low - start) / cell, (high - start) / cell]).clip(-1, 1)
        for axis, end in itertools.product(range(mesh.dim), (0, 1)):
            beside = tuple(
                (node + (2 * end - 1) * np.eye(mesh.dim, dtype=int)[axis]).clip(0, mesh.cells)
            )
            bounds[axis, end] *= self._amplitude[beside] > 0 and (
                allowed is None or allowed[beside]
            )
        first = self._square(start)[0]
        best = optimize.minimize(
            lambda x: -self._square(start + cell * x)[0] / first, 0 * start, bounds=bounds
        )
        peak = start + cell * best.x
        beam = _beam_direction(peak, sources)
        directions = [beam, *(tangents(beam) if mesh.dim > 1 else ())]
        size = [
            sum(_half_width(self._square, peak, x * s, mesh) for s in (1, -1)) for x in directions
        ]
        pressure = math.sqrt(-best.fun * first) * float(self._amplitude.max())
        return Focus(tuple(peak.tolist()), pressure, tuple(size))

    def warn_if_coarse(self, focus: Focus) -> None:
        wavelength = self._medium.speed_at(np.array([focus.position]))[0] / self._frequency
        if (
            count := wavelength * min(np.divide(self._problem.a, self._mesh.spacing))
        ) < _LEAST_NODES:
            warn(
                f"The mesh has {count:.2g} nodes in a wavelength at the focus, too few to read off "
                "its pressure and its size. Give the results a mesh with 4 or more, as by "
                "-wave_refine."
            )

    def side_lobe(self, focus: Focus, peaks: Peaks, mains: Sequence[Focus]) -> float | None:
        """In dB, the greatest of the peaks that lies outside the −6 dB volumes of the `mains`."""
        from scipy import ndimage

        for main in mains:
            parts = ndimage.label(self._amplitude > main.pressure / 2)[0]
            own = parts[self._nodes(np.array(main.position))]
            peaks = peaks.only((parts[self._nodes(peaks.points)] != own) | (own == 0))
        return 20 * math.log10(peaks.values[0] / focus.pressure) if len(peaks.values) else None


def _beam_direction(peak: np.ndarray, sources: Sequence[Source]) -> np.ndarray:
    """The way from the sources to the peak or, if they surround it, the line that most lie on."""
    ways = peak - np.array([one.position for one in sources])
    units = ways / np.linalg.norm(ways, axis=1, keepdims=True).clip(1e-300)
    if np.linalg.norm(units.mean(axis=0)) > _ONE_SIDED:
        return ways.mean(axis=0) / np.linalg.norm(ways.mean(axis=0))
    return np.linalg.eigh(units.T @ units)[1][:, -1]


def _half_width(
    square: Callable[[np.ndarray], np.ndarray], peak: np.ndarray, direction: np.ndarray, mesh: Mesh
) -> float:
    """The distance from the peak along a direction at which the amplitude has halved, or NaN."""
    distances = np.arange(0, math.hypot(*mesh.lengths), min(mesh.spacing) / _SAMPLES_PER_CELL)
    points = peak + np.outer(distances, direction)
    inside = np.abs(points - mesh.origin - np.divide(mesh.lengths, 2)) / mesh.lengths <= 0.500001
    values = square(points[inside.all(axis=1)])
    if not (first := int(np.argmax(values < values[0] / 4))):
        return math.nan
    return float(
        np.interp(values[0] / 4, values[[first, first - 1]], distances[[first, first - 1]])
    )
