"""The limits that sources and receivers beside a jump put on the mesh: on its spacings and sides.

Each such point becomes a line of `discretization.beside_jumps`, which passes only part of the
mesh's band, and needs room. A point that has no room for its line errs to first order.
"""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..discretization.axis import Axis
from ..discretization.beside_jumps import LINE_CELLS, JumpFinder, Lines
from ..discretization.medium.air import air_test
from ..discretization.points import (
    VALUE,
    Footprints,
    joined,
    on_mesh_of,
    receiver_footprints,
    source_footprints,
)
from ..errors import warn
from ..problem.checks import format_point
from ..problem.problem import absorbing_sides
from ..problem.receivers import geophones_of
from ..problem.shots import without_fields
from .analysis import ProblemAnalysis
from .constants import MOST_BY_RIPPLES
from .shots import ShotPoints
from .surface_plan import room_to_refine
from .surface_trial import slownesses_at

_SHARE = 0.3  # of the accuracy: for a point left as it is, and for the waves that lines lose
_SHORTEST_THETA = 2.5  # for which a line's `errors` hold
_STEP = 1.2  # of a refinement that makes room for a line
_ROOM = 2.0  # by which that may go further than a surface's, as it is mostly along one axis
# At a dipping or curved jump by r, the mesh's field has ripples whose slope does not fall with the
# spacing. Its error is about this share times (ln r)⁴, within so many cells.
_OBLIQUE_SLOPES, _OBLIQUE_CELLS = 0.002, 3.0
_NO_ROOM = (
    "The source or receiver at {place} lies at a jump in the medium, and near the air or the other "
    "end of its path. The traces may be off by about {error:.1g}. Move it away from either, or "
    "smooth the medium there."
)
_OBLIQUE = (
    "The force or geophone at {place} lies at a strong jump in the density that dips or is curved. "
    "The traces may be off by about {error:.1g}, and weak ones by more. Move it a third of a "
    "wavelength away, or smooth the density there."
)


class _Trial(NamedTuple):
    """One shot's points beside jumps, on a trial mesh."""

    error: float  # of those that have no room for their lines, or read a slope at an oblique jump
    place: np.ndarray  # of the worst of them
    has_room: bool  # that one, for its line
    needs: np.ndarray  # whether each axis is to be refined for them
    excess: np.ndarray  # the factor by which each axis is too coarse for the lines' filters


class JumpPlan:
    """Refines a mesh until the lines fit it. Its methods are collective.

    Attributes:
        tolerance: The `line_tolerance` of the discretization.
        points: Points along all lines, as [point, axis].
    """

    def __init__(self, analysis: ProblemAnalysis, with_tails: bool) -> None:
        """An exact adjoint needs the `points` to include the lines' tails."""
        self._with_tails = with_tails
        self._analysis, self.points = analysis, np.zeros((0, analysis.problem.mesh.dim))
        self._least_error = _SHARE * analysis.accuracy / analysis.cancellation
        self.tolerance: float | None = None

    def capped(
        self, spacings: np.ndarray, axes_for: Callable[[np.ndarray], Sequence[Axis]]
    ) -> np.ndarray:
        """The widest spacings up to these that suit the points. `axes_for` makes a trial mesh. If
        those would cost too much, it warns, with the error that is left."""
        analysis, problem = self._analysis, self._analysis.problem
        is_directed = geophones_of(problem.receivers) or any(x.direction for x in problem.sources)
        if analysis.medium.is_uniform or not (analysis.medium.has_density or is_directed):
            return spacings

        def tried(spacings: np.ndarray) -> _Trial:
            axes = self._opened(axes_for(spacings))
            found = analysis.comm.each(lambda: [self._trial(axes, x) for x in analysis.shots])
            worst = max(found, key=lambda one: one.error)
            return worst._replace(excess=np.max([one.excess for one in found], axis=0))

        first = trial = tried(finer := spacings)
        least = spacings / (_ROOM * room_to_refine(axes_for(spacings)))
        while trial.error > 2 * _SHARE * analysis.accuracy and (finer / _STEP >= least).all():
            trial = tried(finer := finer / np.where(trial.needs, _STEP, 1))
        if trial.error > max(first.error / 2, analysis.accuracy):  # which is not worth its cost
            trial, finer = first, spacings
        if trial.excess.max() > 1:
            trial = tried(finer := finer / trial.excess)
        if trial.error > analysis.accuracy:
            warn(
                (_OBLIQUE if trial.has_room else _NO_ROOM).format(
                    place=format_point(trial.place), error=trial.error
                )
            )
        analysis.comm.each(functools.partial(self._find_all, self._opened(axes_for(finer))))
        return finer

    def _opened(self, axes: Sequence[Axis]) -> list[Axis]:
        """The axes with room for a line past each absorbing side, which is no wall to mirror it."""
        sides, opened = absorbing_sides(self._analysis.problem), []
        for k, axis in enumerate(axes):
            room = LINE_CELLS * ((k, 0) in sides), LINE_CELLS * ((k, 1) in sides)
            opened.append(replace(axis, pml_cells=room, undamped=room))
        return opened

    def _footprints(self, axes: Sequence[Axis], shot: ShotPoints) -> tuple[Footprints, Footprints]:
        medium, problem = self._analysis.medium, self._analysis.problem
        rule = on_mesh_of(min(axis.least_cell for axis in axes))
        own = without_fields(problem).replace(sources=problem.sources[shot.sources])
        return source_footprints(own, medium, rule), receiver_footprints(
            shot.receivers, medium, rule
        )

    def _finder(self, axes: Sequence[Axis]) -> JumpFinder:
        return JumpFinder(self._analysis.medium, axes, self._analysis.problem.a, self._least_error)

    def _find_all(self, axes: Sequence[Axis]) -> None:
        everything = ShotPoints(slice(None), self._analysis.problem.receivers)
        entries, finder = joined(self._footprints(axes, everything)), self._finder(axes)
        lines = finder.lines(entries)
        self.points = finder.along(entries, lines, self._with_tails).reshape(-1, len(axes))
        self.tolerance = self._least_error if lines.numbers.size else None

    def _trial(self, axes: Sequence[Axis], shot: ShotPoints) -> _Trial:
        analysis, finder = self._analysis, self._finder(axes)
        fired, read = self._footprints(axes, shot)
        band, squares, worst = analysis.main_band, 0.0, 0.0
        top = max(one.top(_SHARE * analysis.accuracy) for one in analysis.spectra)
        place, needs, excess = np.zeros(len(axes)), np.ones(len(axes), bool), np.ones(len(axes))
        has_room, is_air = False, air_test(analysis.problem)
        for own, others in ((fired, read), (read, fired)):
            if not (lines := finder.lines(own)).numbers.size:
                continue
            is_clear = finder.are_clear(own, lines, others, is_air)
            along = finder.along(own, lines)
            thetas = self._thetas(finder, own, lines, along)  # over ω, as [line, axis]
            passed = lines.passed_thetas(analysis.window_shape)[:, None]
            excess = np.maximum(excess, np.max(top * thetas / passed * is_clear[:, None], axis=0))
            # The error of a slope does not fall with the spacing, where the density jumps.
            is_stuck = (own.slopes[lines.numbers] != VALUE) & analysis.medium.has_density
            shares = np.where(is_stuck, 1, band.middle * thetas.max(axis=1) / _SHORTEST_THETA)
            errors, sizes = np.zeros(own.owners.size), np.abs(own.weights)
            oblique = self._oblique_errors(lines, along) if is_stuck.any() else 0.0
            errors[lines.numbers] = np.where(is_clear, is_stuck * oblique, lines.errors * shares)
            of_owners = np.bincount(own.owners, errors * sizes) / np.bincount(
                own.owners, sizes
            ).clip(1e-300)
            squares += np.mean(of_owners**2)
            if errors.max() > worst:
                line = errors[lines.numbers].argmax()
                worst, place = errors.max(), own.points[lines.numbers[line]]
                has_room = bool(is_clear[line])
                is_on_jump = is_stuck[line] and abs(lines.jumps[line]) < 2
                needs = is_on_jump | (thetas[line] > 0.4 * thetas[line].max())
        error = math.sqrt(squares) * min(analysis.cancellation, MOST_BY_RIPPLES)
        return _Trial(error, place, has_room, needs, excess)

    def _oblique_errors(self, lines: Lines, along: np.ndarray) -> np.ndarray:
        densities = self._analysis.medium.density_at(np.concatenate(along))
        jumps = np.ptp(np.log(densities).reshape(along.shape[:2]), axis=1)
        sines = np.sqrt((1 - np.max(lines.normals**2, axis=1)).clip(0))
        nearness = 1 / (1 + (lines.jumps / _OBLIQUE_CELLS) ** 4)
        return _OBLIQUE_SLOPES * jumps**4 * np.minimum(10 * sines, 1) * nearness

    def _thetas(
        self, finder: JumpFinder, own: Footprints, lines: Lines, along: np.ndarray
    ) -> np.ndarray:
        slownesses = slownesses_at(self._analysis, np.concatenate(along)).reshape(along.shape[:2])
        sizes = finder.cells(own.points[lines.numbers]) / self._analysis.problem.a
        return slownesses.max(axis=1, keepdims=True) * np.abs(lines.normals) * sizes
