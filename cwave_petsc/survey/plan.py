"""A survey's plan: one mesh and one time step for all its shots, and the windows of that mesh.

A window is the part of the mesh that some shots can feel, and has all depths. Where it cuts the
mesh past the reach of its shots, it ends in a wall that no wave meets in time. Where an aperture
cuts it, it ends in a PML. Windows depend on the shots alone, so that results do not depend on the
count of ranks.
"""

from __future__ import annotations

import dataclasses
import functools
import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..accuracy.active_region import meeting_boxes, plan_active_region, share_nodes, shot_boxes
from ..accuracy.analysis import ProblemAnalysis
from ..accuracy.constants import PML_SHARE
from ..accuracy.explicit_mesh import discretize
from ..accuracy.measure import Window
from ..accuracy.survey_analysis import FASTER, Bounds, analyse_survey
from ..accuracy.timeline import Timeline, usual_interval
from ..discretization.axis import WINDOW, Axis
from ..discretization.choices import Choices
from ..discretization.medium.attenuation import LossTarget, with_ringing
from ..discretization.medium.discrete import LEAST_SHARE, REACH
from ..discretization.medium.filtering import RADIUS
from ..discretization.medium.probing import map_field
from ..discretization.medium.profiles import Profiles, take_profiles
from ..explicit.discretization import Discretization
from ..explicit.memory import Budget, require_arrays_fit
from ..explicit.surface.ground import in_ground
from ..parallel.communicator import MPICommunicator
from ..parallel.grid import partition
from ..parallel.resources import free_bytes_of_each
from ..problem.boxes import Box, extent, hull, whole, widened
from ..problem.medium import FieldSampler, Medium
from ..problem.mesh import Mesh
from ..problem.problem import Problem
from ..problem.shots import Shot, points_of
from ..problem.sides import FIXED, PERIODIC
from ..settings.table import SurveySettings
from ..solver.explicit_setup import choose_time_steps
from .parameters import FIELDS, LEAST_QUALITY, MOST_QUALITY, uniform_as_arrays
from .scheduling import Groups, evenly, in_runs

_VECTOR_NODES = 16  # a window begins at a whole SIMD vector, as the active region does
_MOST_GROWTH = 2.0  # by which sharing a window may enlarge it; that saves filtering it again
_APERTURE_PML = 20  # cells
# A reach is found for a longer run, in stages: computed waves outrun the true ones, and the steps
# go on past the end time.
_LONGER, _STAGES = 1.3, 64

# Within bounds, the filtered ρ is kept above this share of the least one, which sets the step.
_FLOOR_SHARE, _FLOOR_ACCURACY = 0.6, 3e-3
_QUALITY_MARGIN = 1.5  # a plan without bounds serves a Q within this factor of its own range


@dataclass(frozen=True, eq=False)
class ShotWindow:
    """A part of the survey's mesh, in which these `shots` are computed."""

    discretization: Discretization
    starts: tuple[int, ...]  # the numbers of its first node in the whole mesh
    shots: list[int]
    is_cut: bool = False  # by an aperture

    def own(self, boxes: np.ndarray) -> np.ndarray:
        """Boxes [box, axis, end] of the whole mesh, in the window's own indices."""
        counts = np.array(self.discretization.shape)[:, None]
        return (boxes - np.array(self.starts)[:, None]).clip(0, counts)

    def holds(self, points: np.ndarray) -> np.ndarray:
        """Which points lie in the window. A receiver that does not is past its shot's reach."""
        ends = np.array([(x.origin, x.origin + x.length) for x in self.discretization.axes]).T
        slack = 1e-6 * np.diff(ends, axis=0)
        return (
            (np.asarray(points) >= ends[0] - slack) & (np.asarray(points) <= ends[1] + slack)
        ).all(1)

    def model_box(self, box: Box, mesh: Mesh) -> Box:
        """The problem's nodes that the filter reads for a box of the window's."""
        box, found = widened(box, RADIUS + REACH, self.discretization.shape), []
        for axis, part, x in zip(self.discretization.axes, box, mesh.nodes, strict=True):
            xi = np.array([part.start, part.stop], float) - axis.pml_cells[0]
            low, high = np.searchsorted(x, axis.position(xi.clip(0, axis.cells)))
            is_whole = PERIODIC in axis.ends
            found.append(slice(0, x.size) if is_whole else slice(int(low) - 1, int(high)))
        return widened(tuple(found), 2, mesh.shape)


class PlanRequest(NamedTuple):
    """What a survey's plan must serve."""

    settings: SurveySettings
    groups: Groups
    interval: float | None = None  # between the traces' samples
    bounds: Mapping[str, Bounds] = {}  # of the speed, the density and the quality
    shots: Sequence[Shot] = ()  # whose points the problem has, in this order
    is_joint: bool = False  # whether the density and Q may change too
    is_whole: bool = False  # whether the one window is the whole mesh


def window_of(settings: SurveySettings) -> Window:
    """The part of the traces that a survey's accuracy refers to."""
    return Window(settings.accuracy_after, settings.mute, settings.mute_after)


def _as_joint(problem: Problem) -> Problem:
    """The problem with its density and any Q as arrays, so that they count as uneven."""
    return problem.replace(**uniform_as_arrays(problem, problem.mesh.shape))


class SurveyPlan:
    """The mesh, the windows and the time step of a survey. Making one is collective.

    The problem has the sources and receivers of all shots. `Propagators` completes the plan by
    `fix_step`, as the step depends on the operator in each window.

    Attributes:
        fields: The names of the medium's fields that may differ from the problem's. A run for the
            adjoint stores one wavefield for each.
        qualities: The least and the greatest Q that the plan serves, if Q is among those fields.
        floor: The least ρ that the filtered medium may have.
        costs: Each shot's cost, in nodes.
    """

    def __init__(self, problem: Problem, request: PlanRequest) -> None:
        settings, self.groups, interval, bounds, self.shots, self.is_joint, is_whole = request
        world, self.bounds, accuracy = self.groups.world, dict(bounds), settings.accuracy
        self.ranks, self._is_exact = MPICommunicator(world), settings.storage == "exact"
        self.problem = in_ground(_as_joint(problem) if self.is_joint else problem, self.ranks)
        self.qualities = self._quality_range()
        self.fields = FIELDS[: 1 + self.is_joint + bool(self.qualities)]
        planned = self.problem
        if self.qualities:  # the least loss leaves the widest band
            planned = _as_joint(planned.replace(quality=self.qualities[1]))
        assert accuracy is not None
        window = window_of(settings)
        self.analysis = analyse_survey(
            planned, self.shots, accuracy, bounds.get("speed"), self.ranks, is_whole, window
        )
        self.choices = Choices.of(settings)
        chosen = discretize(self.analysis, self.choices, for_adjoint=True)
        chosen = dataclasses.replace(chosen, precision="float64") if self._is_exact else chosen
        is_tight = "speed" in bounds and accuracy >= _FLOOR_ACCURACY
        fastest = self.analysis.speeds.range[1]
        self.floor = (_FLOOR_SHARE if is_tight else LEAST_SHARE) / fastest**2
        self.discretization, self.aperture = chosen, settings.aperture
        self._interval, self._memory = interval, settings.memory
        self._counts: dict[ShotWindow, list[list[int]]] = {}
        self._plan_windows(is_whole)
        self.largest = max(self.windows, key=lambda one: math.prod(one.discretization.shape))
        largest, ranks = self.largest.discretization, self.groups.comm.size
        require_arrays_fit(self.analysis.given, accuracy, largest, ranks, True, world)
        self._free_bytes = free_bytes_of_each(world)  # before any propagator takes some
        self.own_profiles = self.profiles_for(self.problem, {})
        self._boxes: dict[int, tuple[np.ndarray, np.ndarray]] = {}

    def _quality_range(self) -> Bounds | None:
        if not self.is_joint or self.problem.quality is None:
            return None
        if not (bounds := self.bounds.get("quality")):
            read = FieldSampler(self.problem, "quality").on
            least, greatest = map_field(Medium(self.problem), self.ranks, read).range
            bounds = (
                min(max(least / _QUALITY_MARGIN, LEAST_QUALITY), least),
                greatest * _QUALITY_MARGIN,
            )
        return min(bounds[0], MOST_QUALITY / 2), min(bounds[1], MOST_QUALITY)

    def _plan_windows(self, is_whole: bool) -> None:
        chosen, self.costs = self.discretization, np.ones(len(self.shots))
        if is_whole:
            self.windows = [ShotWindow(chosen, (0,) * len(chosen.axes), [*range(len(self.shots))])]
            return
        own = [self.shots[number] for number in self.ranks.share(len(self.shots))]
        found = self.groups.world.allreduce(
            self.ranks.each(lambda: [_reach_of(x, self.analysis, chosen) for x in own])
        )
        points = [points_of(shot) for shot in self.shots]
        reaches, self.costs = [reach for reach, _ in found], np.array([cost for _, cost in found])
        self.windows = _shared_windows(self.analysis, chosen, reaches, points, self.aperture)

    def fix_step(self, own_limit: float) -> None:
        """Choose the time step and the memory budget, given this rank's CFL limit. Collective."""
        own_limit /= 1 if "speed" in self.bounds and not self.is_joint else FASTER
        given = self.analysis, self.discretization, self.choices, own_limit, self._loss_target()
        time_steps = choose_time_steps(*given)
        self.step, self.relaxation = time_steps.schedule.largest_step, time_steps.relaxation
        self.discretization = dataclasses.replace(self.discretization, relaxation=self.relaxation)
        interval = self._interval or usual_interval(self.discretization.top_frequency)
        self.timeline = Timeline(self.analysis, interval, self.step, not self._is_exact)
        largest = dataclasses.replace(self.largest.discretization, relaxation=self.relaxation)
        ranks, stored = self.groups.comm.size, len(self.fields)
        self.budget = Budget.of(
            self.problem, largest, ranks, self._memory, self._free_bytes, stored
        )

    def _loss_target(self) -> LossTarget | None:
        target = self.analysis.loss_target(True)
        if not (target and self.qualities):
            return target
        greatest, least = target.law.loss(np.array(self.qualities), 1.0).tolist()
        return target._replace(losses=with_ringing(least, greatest, 1.0))

    def profiles_for(self, problem: Problem, given: Mapping[str, Any]) -> list[Profiles]:
        """The profiles from which the filter's quadrature is chosen, where a field is a function.

        They must not depend on the values of an array, or a misfit would jump. Collective.
        """
        own = {name: getattr(problem, name) for name in ("speed", "density", "quality")}
        own |= {"speed": problem.rho} if problem.rho is not None else {}
        others = [x for x in (*(own | dict(given)).values(), problem.attenuation) if x is not None]
        uneven = [x for x in others if not isinstance(x, float)]
        if uneven and not any(callable(x) and not getattr(x, "mesh", None) for x in uneven):
            return []
        arrays = {name: 100.0 for name, x in own.items() if isinstance(x, np.ndarray)}
        changes = arrays | {name: x if callable(x) else 100.0 for name, x in given.items()}
        probed = self.ranks.each(lambda: Medium(problem.replace(**changes)))
        return take_profiles(probed, self.analysis.wavelength / 32, self.ranks)

    @functools.cached_property
    def _places(self) -> dict[int, int]:
        """The number of each shot's window."""
        return {number: place for place, one in enumerate(self.windows) for number in one.shots}

    def in_order(self, numbers: Sequence[int]) -> list[int]:
        """The shots sorted by their windows, so that each window is loaded once."""
        return sorted(numbers, key=self._places.__getitem__)

    def shared(self, numbers: Sequence[int]) -> list[list[int]]:
        """Each group's shots, at nearly equal costs. A group's lie in few windows."""
        ordered = np.array(self.in_order(numbers), int)
        share = evenly if len(self.windows) == 1 else in_runs
        return [ordered[list(x)].tolist() for x in share(self.costs[ordered], self.groups.count)]

    def by_window(self, numbers: Sequence[int]) -> list[tuple[ShotWindow, list[int]]]:
        """Split a list of shots wherever the window changes."""
        runs = itertools.groupby(numbers, self._places.__getitem__)
        return [(self.windows[place], list(some)) for place, some in runs]

    def counts(self, window: ShotWindow) -> list[list[int]]:
        """How a group's ranks split a window: along each axis, the count of nodes in each part."""
        own, ranks = window.discretization, self.groups.comm.size
        if ranks == 1:
            return [[count] for count in own.shape]
        if window not in self._counts:
            region, end = plan_active_region(self.analysis, own), self.analysis.problem.end_time
            self._counts[window] = share_nodes(own, region, end, ranks)
        return self._counts[window]

    def model_box(self, window: ShotWindow) -> Box:
        """The problem's nodes that this rank reads for a window."""
        boxes, rank = partition(self.counts(window)), self.groups.comm.rank
        box = boxes[rank] if rank < len(boxes) else whole([0] * self.problem.mesh.dim)
        return window.model_box(box, self.problem.mesh)

    def boxes_of(self, number: int) -> tuple[np.ndarray, np.ndarray]:
        """A shot's active region in the whole mesh, and the receivers that its waves reach."""
        if number not in self._boxes:
            plan = self.analysis, self.discretization, self.timeline
            self._boxes[number] = shot_boxes(self.shots[number], *plan, self._is_exact)
        return self._boxes[number]

    @functools.cached_property
    def slowest_medium(self) -> Medium:
        bounds = self.bounds.get("speed")
        return Medium(self.problem.replace(speed=bounds[0]) if bounds else self.problem)


def _reach_of(shot: Shot, analysis: ProblemAnalysis, whole: Discretization) -> tuple[Box, float]:
    """The nodes that can matter to a shot, and its cost: the mean size of its active region."""
    times = np.linspace(0, _LONGER * analysis.problem.end_time, _STAGES + 1)[1:]
    boxes, heard = meeting_boxes(shot, analysis, whole, times + times[0])
    points = points_of(Shot(shot.sources, shot.receivers[heard]))
    axes, sizes, found = whole.axes, np.diff(boxes)[:, :, 0].prod(axis=1, dtype=float), []
    live = boxes[sizes > 0]
    for k, axis in enumerate(axes):
        if k == len(axes) - 1 or PERIODIC in axis.ends:
            found.append(slice(0, axis.count))
            continue
        ends = np.append(live[:, k], _around(axis, points[:, k], whole.line_cells * axis.spacing))
        low, high = int(ends.min()) - RADIUS, int(ends.max()) + RADIUS + _VECTOR_NODES
        low = low // _VECTOR_NODES * _VECTOR_NODES if low > axis.pml_cells[0] + RADIUS else 0
        is_inside = high < axis.count - axis.pml_cells[1] - RADIUS
        found.append(slice(low, high if is_inside else axis.count))
    return tuple(found), float(sizes.mean()) + 1


def _around(axis: Axis, x: np.ndarray, length: float) -> tuple[int, int]:
    """The nodes within a length of the points, with their interpolation weights."""
    low, high = axis.locate(np.array([x.min(), x.max()])) + axis.pml_cells[0]
    cells = length / axis.spacing + WINDOW / 2
    return math.floor(low - cells), math.ceil(high + cells) + 1


def _window(
    analysis: ProblemAnalysis, whole: Discretization, reach: Box, aperture: Box, shots: list[int]
) -> ShotWindow:
    """The window that ends in a wall at the `reach`, or in a PML where the `aperture` is nearer."""
    axes, damping, starts, is_cut = [], [], [], False
    for k, (axis, part, allowed) in enumerate(zip(whole.axes, reach, aperture, strict=True)):
        edges, totals = [0, axis.cells], list(whole.damping[k])
        cells, ends, undamped = list(axis.pml_cells), list(axis.ends), list(axis.undamped)
        nodes = (part.start, allowed.start), (part.stop - 1, allowed.stop - 1)
        for end, (reached, limit) in enumerate(nodes):
            absorbs = limit < reached if end else limit > reached
            absorbs &= 0 < limit - axis.pml_cells[0] < axis.cells
            if absorbs or 0 < reached < axis.count - 1:
                edges[end] = (limit if absorbs else reached) - axis.pml_cells[0]
                cells[end], ends[end], undamped[end] = _APERTURE_PML * absorbs, FIXED, 0
                fastest = analysis.problem.a[k] * analysis.speeds.range[1] / axis.spacing
                totals[end] = absorbs * fastest * math.log(2 / (analysis.accuracy * PML_SHARE))
                is_cut |= absorbs
        starts.append(edges[0] + axis.pml_cells[0] - cells[0])
        damping.append((totals[0], totals[1]))
        if edges != [0, axis.cells]:
            count = edges[1] - edges[0]
            axis = Axis(
                axis.origin + edges[0] * axis.spacing, count * axis.spacing, count,
                (cells[0], cells[1]), axis.stretch, (ends[0], ends[1]), (undamped[0], undamped[1]),
            )  # fmt: skip
        axes.append(axis)
    own = dataclasses.replace(whole, axes=tuple(axes), damping=tuple(damping))
    return ShotWindow(own, tuple(starts), shots, is_cut)


def _shared_windows(
    analysis: ProblemAnalysis,
    whole: Discretization,
    reaches: Sequence[Box],
    points: Sequence[np.ndarray],
    aperture: float | None,
) -> list[ShotWindow]:
    """The windows, from each shot's reach and its points. Neighbours share a window, unless that
    would let one see past its aperture."""
    shared: list[tuple[Box, Box | None, list[int], int]] = []
    for number in sorted(range(len(reaches)), key=lambda n: [x.start for x in reaches[n]]):
        reach, allowed = reaches[number], None
        if aperture is not None:
            sides = [
                slice(
                    *_around(x, points[number][:, k], max(aperture, whole.line_cells * x.spacing))
                )
                if k < len(reach) - 1 and PERIODIC not in x.ends
                else reach[k]
                for k, x in enumerate(whole.axes)
            ]
            allowed = widened(tuple(sides), 0, whole.shape)
            allowed = allowed if _window(analysis, whole, reach, allowed, []).is_cut else None
        size = math.prod(extent(reach))
        for place, (box, limits, shots, largest) in enumerate(shared):
            joined, largest = hull([box, reach]), max(largest, size)
            if limits == allowed and math.prod(extent(joined)) <= _MOST_GROWTH * largest:
                shared[place] = joined, limits, [*shots, number], largest
                break
        else:
            shared.append((reach, allowed, [number], size))
    return [
        _window(analysis, whole, box, allowed or box, sorted(shots))
        for box, allowed, shots, _ in shared
    ]
