"""A free surface on a trial mesh: the traces' relative errors, and the PML that it needs.

θ = kh, for the cell's size h along the surface's normal. The constants are envelopes of what
`experiments.surfaces` measures against exact solutions.
"""

import functools
import math
from collections.abc import Sequence

import numpy as np

from ..discretization.axis import Axis
from ..discretization.bands import Band, initial_values
from ..discretization.medium.air import Air
from ..explicit.surface.free_surface import NEAR_CELLS, RADII
from ..explicit.surface.geometry import ClosestPoints, SurfaceGeometry
from ..problem import checks
from ..problem.medium import at_points
from ..problem.problem import absorbing_sides, source_points
from ..problem.receivers import geophones_of, receiver_points
from ..problem.sides import PERIODIC
from .analysis import ProblemAnalysis
from .constants import MOST_BY_GHOSTS

_MOST_SAMPLES, _MOST_POINTS = 8000, 400  # of the surface, and of sources or receivers
_MOST_PATHS = 64  # from sources to receivers
_DARKEST = 5e-3  # of a shadow, into which a pulse's longest waves still bend
_ECHO = 4.0  # traces count in full from a jump of the inverse of this in ln(speed)
_GENTLE = 0.7  # wavelengths of PML, whose echo would be as large as the surface's tilt
_BALL = 10  # the radius in cells of the ball by which a corner is judged
_GUIDED = 4.0  # reflections, from which waves are modes: steep ones, and none under the cut-off
_ZONE = 2.0  # the wavelengths of surface that make one reflection
_OF_SLOPES = 3.0  # the error of a force or a geophone, over that of a plain point
_USUAL_ENERGY = 10.0  # over that of a trace, up to which the envelopes hold
_THICK = 14  # cells of air or ground, whose two sides do not feel each other


def _bends(closest: ClosestPoints) -> np.ndarray:
    return np.abs(closest.bends).max(axis=1) * closest.cells


def _nearness(closest: ClosestPoints) -> np.ndarray:
    return np.exp(-closest.depths / closest.cells / 3)


def reflection_error(theta: np.ndarray) -> np.ndarray:
    """The error of one reflection by a plane surface."""
    return 2e-3 * theta**3 * (1 + (theta / 1.5) ** 6)


def point_errors(closest: ClosestPoints, thetas: np.ndarray) -> np.ndarray:
    """The errors of sources or receivers near the surface, for θ as [point, frequency]."""
    of_plane = 1.8e-3 * thetas**2 * (1 + thetas) * (1 + (thetas / 1.5) ** 4)
    return _nearness(closest)[:, None] * (of_plane + 0.06 * _bends(closest)[:, None] * thetas)


def point_shape_errors(closest: ClosestPoints, misfits: np.ndarray) -> np.ndarray:
    """The errors that a tight bend or a corner adds to `point_errors`. `misfits` are the greatest
    around each closest point."""
    bends = _bends(closest)
    return _nearness(closest) * bends**2 * (0.2 + 3 * bends) + misfits / closest.cells


def sinc_errors(closest: ClosestPoints) -> np.ndarray:
    """The errors of deeper points, whose sinc window still meets the profile's ripples."""
    return 4e-5 * np.exp(np.minimum(NEAR_CELLS - closest.depths / closest.cells, 0) / 2)


def interpolation_error(theta: np.ndarray, dim: int) -> np.ndarray:
    """The interpolation error of a point near the surface, for the θ of its cell's longest side."""
    return (theta / np.pi) ** (1.5 * RADII[dim])


def start_error(theta: np.ndarray) -> np.ndarray:
    """The error of initial data that reach the surface, and lack the mesh's ripple there."""
    return 0.02 * theta**2


def field_error(theta: float) -> float:
    """The error of the field on the problem's mesh, whose sinc rounds the surface's kink."""
    return 0.15 * theta


def shape_errors(
    closest: ClosestPoints,
    thicknesses: np.ndarray,
    openness: np.ndarray,
    wavenumbers: np.ndarray,
    bounces: float,
) -> np.ndarray:
    """What curvature, corners and thin parts add at some points of the surface.

    `thicknesses` are the air's and the ground's, in cells. `openness` is the ground's share of a
    ball around each point: little field reaches into a corner where it is under a half.
    """
    air, ground = thicknesses
    thetas, bends = wavenumbers * closest.cells, _bends(closest)
    shifts = (
        2 * closest.misfits / (closest.cells + 10 * closest.misfits)
        + 0.1 * bends**2
        + 0.5 * np.exp(-0.9 * air)
    )
    # In thin ground the two sides' profiles overlap, which matters if a wave fits in.
    # That error is the same at each of the `bounces`, so it adds up in full.
    overlaps = 4 * np.exp(-0.6 * ground) * np.minimum(thetas * ground / 1.5, 1) ** 4
    return np.maximum(thetas, bends) * (
        bounces**0.5 * shifts * np.minimum(2 * openness, 1) ** 6 + bounces * overlaps
    )


def neighbour_errors(
    apart: np.ndarray, depths: np.ndarray, dim: int, accuracy: float, reach: float
) -> np.ndarray:
    """The errors of receivers whose weights overlap a source's. The distances `apart` and the
    `depths` are in cells, and the first depth is the source's. `reach` is in the weights' radii."""
    x, deepness = apart / RADII[dim], (1 + depths[0]) * (1 + depths[1:])
    near = (0.8 / deepness**1.2 + 0.1 / (1 + apart)) * np.exp(-(x**2) - (0.55 * x) ** 12)
    # On the coarse mesh of a loose accuracy the weights swing widely, and leak out to their rims.
    leak = (accuracy / 0.01) ** 0.85 / deepness**1.2 * np.exp(-((x / 1.5) ** 2) - (x / reach) ** 24)
    return np.hypot(near, leak)


def main_frequency(analysis: ProblemAnalysis, band: Band) -> float:
    """The root mean square of the angular frequency, for a band with a total power of 1."""
    return max(math.sqrt(band.power @ band.omega**2), analysis.least_frequency)


def slownesses_at(analysis: ProblemAnalysis, positions: np.ndarray) -> np.ndarray:
    """Upper bounds on the slowness at positions [point, axis]."""
    edges = analysis.speeds.edges
    bins = (np.searchsorted(e[1:-1], x) for e, x in zip(edges, positions.T, strict=True))
    return 1 / analysis.speeds.slowest[tuple(bins)]


def _directions(dim: int) -> np.ndarray:
    """Unit vectors in opposite pairs, none of which lies along an axis or a diagonal."""
    half = np.sin(np.outer(np.arange(1, 4 ** (dim - 1) + 3), (1.0, 2.4, 4.1)[:dim]) + 0.5)
    half /= np.linalg.norm(half, axis=1, keepdims=True)
    return np.vstack([half, -half])


def _above(band: Band, cutoff: float) -> Band:
    power = band.power * (band.omega >= min(cutoff, band.omega[-1]))
    return Band(band.omega, power / power.sum())


def _thinned(points: np.ndarray, most: int) -> np.ndarray:
    return points[:: len(points) // most + 1]


class SurfaceTrial:
    """The traces' relative errors that a free surface leaves on one mesh. They add in squares.

    Attributes:
        across, along: The errors of waves that are short compared with the cells' sizes across
            the surface, and compared with the cells' longest sides.
        shape: The error from bends, corners and thin parts.
        neighbours: The error of receivers whose interpolation weights overlap a source's.
        parting: The factor of refinement after which no weights would overlap.
        cause: A message that explains the greater of `shape` and `neighbours`.
    """

    def __init__(
        self, analysis: ProblemAnalysis, air: Air, band: Band, axes: Sequence[Axis],
        known: np.ndarray,
    ) -> None:  # fmt: skip
        """`known` are points of the surface that the mesh must not miss, as [point, axis]."""
        self._analysis, self._problem, self._band = analysis, analysis.problem, band
        self._omega = main_frequency(analysis, band)
        self._geometry = geometry = SurfaceGeometry(air, axes, self._problem.a, bisections=18)
        self._ends = np.array([x[[0, -1]] for x in self._problem.mesh.nodes]) / geometry.a[:, None]
        low, high = self._ends.T + 1e-6 * np.outer([-1, 1], np.ptp(self._ends, axis=1))
        is_inside = (geometry.crossings >= low) & (geometry.crossings <= high)
        self._crossings = geometry.crossings[is_inside.all(axis=1)]
        self.across = self.along = self.shape = self.neighbours = 0.0
        self.parting, self.cause = 1.0, ""
        points = known / geometry.a
        is_missed = geometry.distances(points) > 2 * geometry.cell_sizes(points).max(axis=1)
        if is_missed.any():
            place = checks.format_point(known[is_missed.argmax()])
            self.shape, self.cause = 1.0, f"The mesh misses a small part of the mask near {place}."
        elif len(self._crossings):
            bounces, width = self._bounces()
            if bounces > _GUIDED:
                bounces *= 2
                self._band = _above(band, np.pi / width / self._slownesses.mean())
            self._judge_waves(bounces)
            self._judge_shape(bounces)
            self._judge_neighbours()

    @property
    def waves(self) -> float:
        return math.hypot(self.across, self.along)

    @functools.cached_property
    def _closest(self) -> ClosestPoints:
        return self._geometry.closest_points(_thinned(self._crossings, _MOST_SAMPLES))

    @functools.cached_property
    def _sizes(self) -> np.ndarray:
        return self._geometry.cell_sizes(self._closest.points)

    @functools.cached_property
    def _slownesses(self) -> np.ndarray:
        return slownesses_at(self._analysis, self._closest.points * self._geometry.a)

    def _bounces(self) -> tuple[float, float]:
        """How often a wave meets the surface before it leaves or the run ends, by Sabine's law;
        and the width of a duct that has the ground's volume and surface."""
        lines = np.sum(np.abs(self._closest.normals) * self._sizes, axis=1) / self._sizes.prod(
            axis=1
        )
        area, lengths = len(self._crossings) * np.mean(1 / lines), np.ptp(self._ends, axis=1)
        nodes = [np.linspace(low, high, 48) for low, high in self._ends]
        is_ground = ~self._geometry.is_air(*np.ix_(*nodes))
        exits = sum(
            is_ground.take(-end, k).mean() * lengths.prod() / lengths[k]
            for k, end in absorbing_sides(self._problem)
        )
        volume = max(is_ground.mean(), 1e-3) * lengths.prod()
        free_path = (2, math.pi, 4)[lengths.size - 1] * volume / area
        in_time = self._analysis.duration / self._slownesses.mean() / free_path
        return float(max(min(in_time, area / exits if exits else math.inf), 1)), 2 * volume / area

    def _judge_waves(self, bounces: float) -> None:
        geometry, omega = self._geometry, self._band.omega
        thetas = np.quantile(self._closest.cells * self._slownesses, 0.98) * omega
        squares = np.array([bounces * reflection_error(thetas), 0 * omega]) ** 2
        squares[0] += (self.initial_share(1.0) * start_error(thetas)) ** 2
        problem = self._problem
        # A slope, or a difference of points, has more of the error than of the wave.
        of_sources = _OF_SLOPES if any(source.direction for source in problem.sources) else 1.0
        for positions, gain in (
            (source_points(problem), np.clip(self._analysis.source_cancellation, of_sources, 10)),
            (
                receiver_points(problem.receivers),
                _OF_SLOPES if geophones_of(problem.receivers) else 1,
            ),
        ):
            if len(positions := _thinned(positions, _MOST_POINTS)):
                wavenumbers = np.outer(slownesses_at(self._analysis, positions), omega)
                closest = geometry.closest_points(points := positions / geometry.a)
                longest = geometry.cell_sizes(points).max(axis=1, keepdims=True)
                across = point_errors(closest, closest.cells[:, None] * wavenumbers)
                along = interpolation_error(longest * wavenumbers, points.shape[1])
                is_near = closest.depths < NEAR_CELLS * closest.cells
                squares += np.mean(np.square([gain * across, along]) * is_near[:, None], axis=1)
                misfits = geometry.greatest_misfits(closest.points, RADII[points.shape[1]] / 2)
                found = np.where(
                    is_near, point_shape_errors(closest, misfits), sinc_errors(closest)
                )
                self._add_shape(math.sqrt(np.mean(found**2)), positions[found.argmax()])
        # Beside weak traces, the waves that carry an error have more than a trace's energy.
        energy = max(max(one.energy.sum() for one in self._analysis.spectra) / _USUAL_ENERGY, 1)
        self.across, self.along = np.sqrt(energy * np.minimum(squares, 1) @ self._band.power)

    def _judge_shape(self, bounces: float) -> None:
        """Add the error of the surface's shape: its root mean square over the worst zone."""
        closest, wavenumbers = self._closest, self._omega * self._slownesses
        steps = np.arange(0.5, _THICK)[:, None]
        rays = (steps * closest.cells)[:, :, None] * closest.normals
        up, down = (self._geometry.is_air_at(closest.points + sign * rays) for sign in (-1, 1))
        is_past = np.array([~up, down])
        thicknesses = np.where(is_past.any(axis=1), is_past.argmax(axis=1), np.inf)
        directions = _directions(closest.points.shape[1])[:, None]
        openness = 1 - self._geometry.is_air_at(closest.points + _BALL * self._sizes * directions)
        squares = (
            shape_errors(closest, thicknesses, openness.mean(axis=0), wavenumbers, bounces) ** 2
        )
        places = (
            (closest.points - closest.points.min(axis=0)) * wavenumbers.max() / (2 * np.pi * _ZONE)
        )
        numbers = places.astype(int).T
        zones = np.unique(np.ravel_multi_index(numbers, numbers.max(axis=1) + 1), False, True)[1]
        counts = np.bincount(zones)
        means = np.bincount(zones, squares) / np.maximum(counts, counts.max() / 2)
        worst = closest.points[np.argmax(squares * (zones == means.argmax()))] * self._geometry.a
        self._add_shape(math.sqrt(means.max()), worst)

    def _add_shape(self, error: float, place: np.ndarray) -> None:
        if error >= self.shape:
            self.cause = (
                f"Near {checks.format_point(place.round(6))}, the free surface has a corner, a "
                "tight bend or a thin part, which the mesh cannot follow. Smooth it, or ask for "
                "less."
            )
        self.shape = math.hypot(self.shape, error)

    def _judge_neighbours(self) -> None:
        """Find the RMS error of the receivers beside a source, for the worst source."""
        geometry, receivers, dim = self._geometry, self._problem.receivers, self._problem.mesh.dim
        if not (self._problem.sources and len(receivers)):
            return
        sources = np.unique(source_points(self._problem), axis=0)
        sizes = geometry.cell_sizes(points := np.vstack([sources, receivers]) / geometry.a)
        own, theirs = np.split(geometry.distances(points) / sizes.min(axis=1), [len(sources)])
        periods = np.multiply(
            self._problem.mesh.lengths, [PERIODIC in x for x in self._problem.ends]
        )
        # The weights' rims matter from further off if the traces are weak.
        reach = 2.05 + 0.1 * math.log(min(self._analysis.cancellation, MOST_BY_GHOSTS))
        for source, size, depth in zip(sources, sizes * geometry.a, own, strict=False):
            ways = np.abs(receivers - source)
            apart = np.linalg.norm(np.minimum(ways, np.abs(periods - ways)) / size, axis=1)
            is_met = (np.minimum(depth, theirs) < NEAR_CELLS + 1) & ((apart > 1e-6) | (dim == 1))
            depths = np.append(depth, theirs)
            found = neighbour_errors(apart, depths, dim, self._analysis.accuracy, reach) * is_met
            if (error := math.sqrt(np.mean(found**2))) <= self.neighbours:
                continue
            nearest, clear = np.argmin(np.where(is_met, apart, np.inf)), (reach - 0.05) * RADII[dim]
            self.neighbours, self.parting = error, 2 * RADII[dim] / max(apart[nearest], 1e-6)
            if error > self.shape:
                self.cause = (
                    f"The receiver at {checks.format_point(receivers[nearest])} lies beside a free "
                    f"surface and {apart[nearest]:.1f} cells from a source, where the mesh cannot "
                    f"carry the near field. Leave out traces within {clear * size.max():.2g} of a "
                    "source, as only those are spoilt."
                )

    def initial_share(self, depth: float = 0.0) -> float:
        """The initial data's greatest size this many radians under the surface, over their peak."""
        problem, found = self._problem, 0.0
        for name in ("u0", "u1") if len(self._crossings) else ():
            if getattr(problem, name) is not None:
                read, closest = functools.partial(initial_values, problem, name), self._closest
                points = (
                    closest.points
                    + depth / (self._omega * self._slownesses[:, None]) * closest.normals
                )
                size = np.abs(at_points(read, points.clip(*self._ends.T) * self._geometry.a)).max()
                found = max(found, size / max(np.abs(read(problem.mesh.nodes)).max(), size, 1e-300))
        return found

    def needs(self) -> np.ndarray:
        """Each axis's share of a refinement. One along the surface adds little to a cell's size
        across it, and may stay coarser."""
        if self.across <= max(self.along, self.shape, self.neighbours):
            return np.ones(len(self._ends))
        shares = np.quantile(np.abs(self._closest.normals) * self._sizes, 0.98, axis=0)
        return (shares / shares.max()) ** 0.15

    def least_pml(self) -> np.ndarray:
        """The least thickness of each PML, as lengths [axis, end]. A PML bends a surface that
        enters it at a tilt, and that bend's echo falls as the fifth power of the thickness in
        wavelengths. It counts for more where the traces are weak beside what that side meets."""
        analysis, found = self._analysis, np.zeros(self._ends.shape)
        if not len(self._crossings):
            return found
        is_met = np.abs(self._closest.points[:, :, None] - self._ends) < 2 * self._sizes[:, :, None]
        for k, end in absorbing_sides(self._problem):
            if not (met := is_met[:, k, end]).any():
                continue
            tilt, band = (
                np.abs(self._closest.normals[met, k]).max(),
                analysis.sent_back_by((k, end)),
            )
            periods = 2 * np.pi / np.maximum(band.omega, analysis.least_frequency / 2)
            gentle = _GENTLE * periods / self._slownesses[met].min() * self._geometry.a[k]
            echo = tilt * math.sqrt(band.power @ gentle**10)  # for a thickness of 1
            found[k, end] = (echo / analysis.accuracy) ** 0.2
        return found

    def ghost_attenuation(self) -> float:
        """The traces' size beside what a PML would send back: ghosts cancel a wave that grazes the
        surface, and a body casts a shadow."""
        problem, geometry, speeds = self._problem, self._geometry, self._analysis.speeds
        if not (problem.sources and len(problem.receivers) and len(self._crossings)):
            return 1.0
        sources = _thinned(source_points(problem), _MOST_PATHS // 8)
        points = np.vstack([sources, _thinned(problem.receivers, _MOST_PATHS // len(sources))])
        k, count = self._omega * slownesses_at(self._analysis, points).max(), len(sources)
        points = points / geometry.a
        ghosts = 2 * k * geometry.distances(points) + 0.1
        ways = points[count:] - points[:count, None]
        lengths = np.linalg.norm(ways, axis=2) + 1 / k
        grazing = np.outer(*np.split(ghosts, [count])) / (2 * k * lengths)
        steep = np.outer(*np.split(np.minimum(ghosts, 1), [count]))
        rays = points[:count, None] + np.multiply.outer(np.linspace(0, 1, 24), ways)
        is_air, heights = geometry.is_air_at(rays), np.zeros(rays.shape[:-1])
        heights[is_air] = geometry.distances(rays[is_air])
        # A creeping wave's decay over an arc of this height and chord.
        decay = np.cbrt(32 * k * heights.max(axis=0) ** 2 / (lengths * is_air.mean(axis=0) + 1 / k))
        shares = np.minimum(grazing / steep, 1) * np.maximum(np.exp(-decay), _DARKEST)
        # The medium's own reflections make the traces strong again.
        jump = np.median(np.ptp(np.log(speeds.fastest / speeds.slowest), axis=-1))
        return float(np.clip(np.mean(shares**-2, axis=1).max() ** -0.5, min(_ECHO * jump, 1), 1))
