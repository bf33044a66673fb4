"""What a free surface asks of the mesh: a cap on the spacings, and no mirror in the air."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...errors import warn
from ...problem import checks
from ...problem.problem import absorbing_sides, source_positions
from ...problem.sides import PERIODIC
from ..accuracy.analysis import ProblemAnalysis
from ..medium.masks import warn_of_staircase
from ..mesh.axis import Axis, Stretch
from . import errors
from .air import as_columns, smooth_air_of
from .crossings import find_crossings
from .geometry import Feet, SurfaceGeometry
from .points import NEAR_CELLS, RADII

_SHARE = 0.7  # of the accuracy; the surface's errors and the others add in squares
_MOST_SAMPLES, _MOST_POINTS = 8000, 400  # of the surface, and of sources or receivers
# For its shape and its points, a mesh is refined by at most this factor, or up to this many nodes.
_MOST_REFINEMENT, _FEW_NODES = {1: 16.0, 2: 2.0, 3: 1.3}, {1: 2e4, 2: 4e5, 3: 6e6}
_MOST_PATHS = 64  # from sources to receivers
_DARKEST = 5e-3  # of a shadow, into which a pulse's longest waves still bend
_GENTLE = 0.7  # wavelengths of PML, whose echo would be as large as the tilt
_ECHO = 4.0  # traces count in full from a jump of the inverse of this in ln(speed)
_ZONE = 2.0  # the wavelengths of surface that make one reflection
_IDLE_CELLS = (2, 4, 6, 9, 13, 19, 28, 42)  # that are tried past a side in the air
_OPEN_CELLS = 8  # that stand for a PML in a trial
_THICK = 10  # cells of air, through which nothing leaks


class _Trial(NamedTuple):
    """The errors that would be left on one mesh."""

    waves: float  # by the waves' shortness
    shape: float
    neighbours: float
    cause: str  # of the greater of the last two
    excess: np.ndarray  # by which factor each axis's cells exceed the others', along the normals
    parting: float = 1.0  # the refinement after which sources and receivers do not overlap
    dimming: float = 1.0
    least_pml: np.ndarray = np.zeros((3, 2))

    @property
    def total(self) -> float:
        return math.hypot(self.waves, self.shape, self.neighbours)


class SurfacePlan:
    """For a problem without air it changes nothing. Its methods are collective."""

    def __init__(self, analysis: ProblemAnalysis) -> None:
        self._analysis, problem = analysis, analysis.problem
        self._air = air = analysis.comm.each(lambda: smooth_air_of(problem))
        self.is_staircase = air is None and problem.mask is not None
        self.wavenumber: float | None = None  # the root mean square in the traces, at the surface
        self.dimming = 1.0  # the traces' size beside the PML's echoes, once `capped` has found it
        if air is None:
            reason = "The mask has parts under 3 cells thick, or takes only a tensor grid"
            warn_of_staircase(problem, reason)
            return
        self._band = max(analysis.bands, key=lambda band: band.middle).coarse(40)
        self._omega = math.sqrt(self._band.power @ self._band.omega**2)
        self._least_pml = np.zeros((problem.mesh.dim, 2))  # a length for each side
        self._given = analysis.comm.each(lambda: find_crossings(air, problem.mesh.nodes, 10).points)
        slownesses = self._slownesses(self._given)
        self.wavenumber = self._omega * slownesses.max(initial=1 / analysis.speeds.range[1])

    def _slownesses(self, positions: np.ndarray) -> np.ndarray:
        speeds = self._analysis.speeds
        bins = (np.searchsorted(e[1:-1], x) for e, x in zip(speeds.edges, positions.T, strict=True))
        return 1 / speeds.slowest[tuple(bins)]

    def _axes(self, spacings: np.ndarray, stretches: Sequence[Stretch]) -> list[Axis]:
        problem, axes = self._analysis.problem, []
        mesh, open_sides = problem.mesh, absorbing_sides(problem)
        for k, stretch in enumerate(stretches):
            cells = math.ceil(mesh.lengths[k] / stretch.mean / spacings[k])
            low, high = (_OPEN_CELLS * ((k, end) in open_sides) for end in (0, 1))
            axis = Axis(
                mesh.origin[k], mesh.lengths[k], cells, (low, high), stretch, problem.ends[k]
            )
            axes.append(self.with_sides(axes, axis, (0.0, 0.0))[0])
        return axes

    def with_sides(
        self, earlier: Sequence[Axis], axis: Axis, damping: Sequence[float]
    ) -> tuple[Axis, tuple[float, ...]]:
        """A side that lies wholly in the air gets idle cells in place of a mirror or a PML: enough
        for the surface to go on through the PML of the `earlier` axes. A PML that the surface enters
        at a tilt is made thicker, as it bends the surface, and must do so gently."""
        if (air := self._air) is None or PERIODIC in axis.ends:
            return axis, tuple(damping)
        k, given = len(earlier), self._analysis.problem.mesh.nodes
        inner = [np.linspace(x[0], x[-1], max(x.size, 129)) for x in given]
        outer = [x.position(x.xi(slice(0, x.count))) for x in earlier] + inner[k:]

        def is_air(across: list[np.ndarray], end: int, beyond: float) -> bool:
            xi = np.array([axis.cells + beyond if end else -beyond])
            places = np.ix_(*across[:k], axis.position(xi), *across[k + 1 :])
            return bool(self._analysis.comm.each(lambda: air(*places).all()))

        cells, totals = list(axis.pml_cells), list(damping)
        for end in (0, 1):
            if cells[end] and self._analysis.problem.absorb_cells is None:
                size = axis.spacing * axis.size(np.array([end * axis.cells])).item()
                cells[end] = max(cells[end], math.ceil(self._least_pml[k, end] / size))
            if is_air(inner, end, 1e-6):
                needed = next((n for n in _IDLE_CELLS if is_air(outer, end, n - 1)), None)
                if needed or not cells[end]:
                    cells[end], totals[end] = needed or _IDLE_CELLS[0], 0.0
        return dataclasses.replace(axis, pml_cells=(cells[0], cells[1])), tuple(totals)

    def capped(self, spacings: np.ndarray, stretches: Sequence[Stretch]) -> np.ndarray:
        """The widest spacings up to these that hold the accuracy. Where those would be too dear,
        it warns, with the error that is left."""
        if self._air is None:
            return spacings
        analysis, dim = self._analysis, len(spacings)
        budget, spacings = _SHARE * analysis.accuracy, np.array(spacings, float)
        spacings = np.minimum(spacings, np.array(analysis.problem.mesh.lengths) / 16)
        room = math.inf  # by which factor the mesh may yet be refined
        while True:
            axes = self._axes(spacings, stretches)
            trial = analysis.comm.each(functools.partial(self._try, axes))
            if trial.waves <= budget and room == math.inf:
                nodes = math.prod(axis.count for axis in axes)
                room = max(_MOST_REFINEMENT[dim], (_FEW_NODES[dim] / nodes) ** (1 / dim))
            # A receiver's error falls only once its weights have parted from the source's.
            can_part = trial.parting <= 1.25 * room
            error = trial.total if can_part else math.hypot(trial.waves, trial.shape)
            if (error <= budget and room < math.inf) or room < 1.03:
                break
            error = error if room < math.inf else trial.waves
            factor = min(max((error / budget) ** 0.25, 1.04), 1.5, room)
            spacings, room = spacings / np.maximum(factor * trial.excess, 1), room / factor
        self.dimming, self._least_pml = trial.dimming, trial.least_pml
        if trial.total > analysis.accuracy:
            warn(f"{trial.cause} The traces may be off by about {trial.total:.1g}.")
        return spacings

    def _try(self, axes: list[Axis]) -> _Trial:
        problem, air = self._analysis.problem, self._air
        assert air is not None
        geometry = SurfaceGeometry(air, axes, problem.a, bisections=18)
        low, high = np.array([x[[0, -1]] for x in problem.mesh.nodes]).T / geometry.a
        slack = 1e-6 * (high - low)
        is_inside = (geometry.crossings >= low - slack) & (geometry.crossings <= high + slack)
        crossings, even = geometry.crossings[is_inside.all(axis=1)], np.ones(len(axes))
        if len(given := self._given / geometry.a):
            is_missed = geometry.distances(given) > 2 * geometry.cell_sizes(given).max(axis=1)
            if is_missed.any():
                place = checks.format_point(self._given[is_missed.argmax()])
                cause = f"The air or the ground near {place} is too thin for any mesh that is affordable."
                return _Trial(0.0, 1.0, 0.0, cause, even)
        if not len(crossings):
            return _Trial(0.0, 0.0, 0.0, "", even)
        feet = geometry.feet(_some(crossings, _MOST_SAMPLES))
        slownesses = self._slownesses(feet.points * geometry.a)
        least_pml = self._gentle_pml(geometry, feet, slownesses)
        shape, place = self._shape_error(geometry, feet, slownesses)
        bounces = self._bounces(geometry, feet, len(crossings))
        thetas = np.quantile(feet.cells * slownesses, 0.98) * self._band.omega
        squares = (bounces * errors.reflection_error(thetas)) ** 2
        points = [
            self._point_squares(geometry, x) for x in (source_positions(problem), problem.receivers)
        ]
        across, along = (
            np.minimum(np.sum(points, axis=0) + [squares, 0 * squares], 1) @ self._band.power
        )
        waves = math.sqrt(across + along)
        neighbours, parting, cause = self._neighbour_error(geometry)
        shape *= math.sqrt(bounces)
        if shape > neighbours:
            cause = (
                f"Near {checks.format_point(place)}, the free surface has a corner, a tight bend or "
                "a thin part, which the mesh cannot follow. Smooth it, or ask for less."
            )
        sizes = geometry.cell_sizes(feet.points)
        # An axis along the surface adds little to a cell's size across it, and may stay coarser.
        shares = np.quantile(np.abs(feet.normals) * sizes, 0.98, axis=0)
        excess = (
            (shares / shares.max()) ** 0.15
            if across > max(along, shape**2, neighbours**2)
            else even
        )
        return _Trial(
            waves, shape, neighbours, cause, excess, parting, self._dimming(geometry), least_pml
        )

    def _gentle_pml(
        self, geometry: SurfaceGeometry, feet: Feet, slownesses: np.ndarray
    ) -> np.ndarray:
        """The bend's echo falls as the fifth power of the PML's thickness in wavelengths."""
        ends = (
            np.array([x[[0, -1]] for x in self._analysis.problem.mesh.nodes]) / geometry.a[:, None]
        )
        is_met = (
            np.abs(feet.points[:, :, None] - ends)
            < 2 * geometry.cell_sizes(feet.points)[:, :, None]
        )
        wavelengths = 2 * np.pi / (self._omega * slownesses[:, None]) * geometry.a
        lengths = _GENTLE * wavelengths * (np.abs(feet.normals) / self._analysis.accuracy) ** 0.2
        return np.max(lengths[:, :, None] * is_met, axis=0)

    def _bounces(self, geometry: SurfaceGeometry, feet: Feet, crossings: int) -> float:
        """How often a wave meets the surface before it leaves or the run ends, as in Sabine's law."""
        analysis, sizes = self._analysis, geometry.cell_sizes(feet.points)
        lines = np.sum(np.abs(feet.normals) * sizes, axis=1) / sizes.prod(axis=1)  # in a unit area
        area = crossings * np.mean(1 / lines)
        mesh = analysis.problem.mesh
        lengths = np.array(mesh.lengths) / geometry.a
        nodes = [
            np.linspace(x[0], x[-1], 48) / a for x, a in zip(mesh.nodes, geometry.a, strict=True)
        ]
        is_ground = ~geometry.is_air(*np.ix_(*nodes))
        exits = sum(
            is_ground.take(-end, k).mean() * lengths.prod() / lengths[k]
            for k, end in absorbing_sides(analysis.problem)
        )
        way = analysis.duration / np.mean(self._slownesses(feet.points * geometry.a))
        volume = max(is_ground.mean(), 1e-3) * lengths.prod()
        in_time = way * area / volume / {1: 2, 2: math.pi, 3: 4}[mesh.dim]
        return float(max(min(in_time, area / exits if exits else math.inf), 1))

    def _dimming(self, geometry: SurfaceGeometry) -> float:
        """Ghosts cancel a wave that grazes the surface, and a body casts a shadow."""
        problem = self._analysis.problem
        if not (problem.sources and len(problem.receivers)):
            return 1.0
        sources = _some(source_positions(problem), _MOST_PATHS // 8)
        points = np.vstack([sources, _some(problem.receivers, _MOST_PATHS // len(sources))])
        k, count = self._omega * self._slownesses(points).max(), len(sources)
        points = points / geometry.a
        ghosts = 2 * k * geometry.distances(points) + 0.1
        ways = points[count:] - points[:count, None]
        lengths = np.linalg.norm(ways, axis=2) + 1 / k
        grazing = np.outer(*np.split(ghosts, [count])) / (2 * k * lengths)
        steep = np.outer(*np.split(np.minimum(ghosts, 1), [count]))
        rays = points[:count, None] + np.multiply.outer(np.linspace(0, 1, 24), ways)
        is_air = geometry.is_air(*as_columns(rays.reshape(-1, ways.shape[2]))).reshape(
            rays.shape[:3]
        )
        heights = np.zeros(is_air.shape)
        heights[is_air] = geometry.distances(rays[is_air])
        # A creeping wave's decay over an arc of this height and chord.
        decay = np.cbrt(32 * k * heights.max(axis=0) ** 2 / (lengths * is_air.mean(axis=0) + 1 / k))
        shares = np.minimum(grazing / steep, 1) * np.maximum(np.exp(-decay), _DARKEST)
        # The medium's own reflections make the traces strong again.
        speeds = self._analysis.speeds
        contrasts = np.log(speeds.fastest / speeds.slowest)
        jump = np.median(np.ptp(contrasts, axis=-1))
        return float(np.clip(np.mean(shares**-2, axis=1).max() ** -0.5, min(_ECHO * jump, 1), 1))

    def _shape_error(
        self, geometry: SurfaceGeometry, feet: Feet, slownesses: np.ndarray
    ) -> tuple[float, np.ndarray]:
        """The root mean square over the worst zone of the surface, and the worst place in it."""
        steps = np.arange(1, 2 * _THICK + 1)[:, None] / 2
        rays = feet.points - (steps * feet.cells)[:, :, None] * feet.normals
        is_air = geometry.is_air(*as_columns(rays.reshape(-1, rays.shape[2])))
        is_air = is_air.reshape(len(steps), -1)
        thicknesses = np.where(is_air.all(axis=0), np.inf, is_air.argmin(axis=0) / 2)
        found = errors.shape_errors(feet, thicknesses, self._omega * slownesses) ** 2
        size = _ZONE * 2 * np.pi / (self._omega * slownesses.max())
        zones = np.unique(feet.points // size, axis=0, return_inverse=True)[1].ravel()
        counts = np.bincount(zones)
        means = np.bincount(zones, found) / np.maximum(counts, counts.max() / 2)
        worst = np.argmax(found * (zones == means.argmax()))
        return math.sqrt(means.max()), feet.points[worst] * geometry.a

    def _point_squares(self, geometry: SurfaceGeometry, positions: np.ndarray) -> np.ndarray:
        """The mean squared errors at each frequency: by the cells' sizes across the surface, and by
        their longest sides."""
        if not len(positions := _some(positions, _MOST_POINTS)):
            return np.zeros((2, self._band.omega.size))
        feet, longest = (
            geometry.feet(positions / geometry.a),
            geometry.cell_sizes(positions / geometry.a).max(axis=1),
        )
        wavenumbers = np.outer(self._slownesses(positions), self._band.omega)
        found = np.array(
            [
                errors.point_errors(feet, feet.cells[:, None] * wavenumbers),
                errors.interpolation_error(longest[:, None] * wavenumbers, positions.shape[1]),
            ]
        )
        return np.mean((found * (feet.depths < NEAR_CELLS * feet.cells)[:, None]) ** 2, axis=1)

    def _neighbour_error(self, geometry: SurfaceGeometry) -> tuple[float, float, str]:
        """The root mean square over the receivers, for the source at which that is greatest. With
        it come the refinement that would end it, and its cause."""
        problem, worst = self._analysis.problem, (0.0, 1.0, "")
        sources, receivers = np.unique(source_positions(problem), axis=0), problem.receivers
        if not (len(sources) and len(receivers)):
            return worst
        points, dim = np.vstack([sources, receivers]) / geometry.a, problem.mesh.dim
        sizes = geometry.cell_sizes(points)
        own, theirs = np.split(geometry.distances(points) / sizes.min(axis=1), [len(sources)])
        for source, size, depth in zip(sources, sizes * geometry.a, own, strict=False):
            apart = np.linalg.norm((receivers - source) / size, axis=1)
            is_met = (np.minimum(depth, theirs) < NEAR_CELLS + 1) & ((apart > 1e-6) | (dim == 1))
            found = errors.neighbour_errors(apart, depth, theirs, dim) * is_met
            if (error := math.sqrt(np.mean(found**2))) > worst[0]:
                nearest = np.argmin(np.where(is_met, apart, np.inf))
                worst = (
                    error,
                    2 * RADII[dim] / max(apart[nearest], 1e-6),
                    (
                        f"The receiver at {checks.format_point(receivers[nearest])} lies beside a free "
                        f"surface and {apart[nearest]:.1f} cells from a source, where the mesh cannot "
                        f"carry the near field. That spoils traces within {2 * RADII[dim] * size[0]:.2g} "
                        "of a source, and no others: leave them out."
                    ),
                )
        return worst


def _some(points: np.ndarray, most: int) -> np.ndarray:
    return points[:: len(points) // most + 1]
