"""The analysis of a survey as a whole, so that one plan serves all its shots and speeds."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..discretization.domain import check_positions
from ..discretization.medium.probing import SpeedMap, map_speeds
from ..discretization.medium.profiles import Profiles
from ..errors import InputError, warn
from ..parallel.communicator import Communicator
from ..problem import checks
from ..problem.boxes import whole, widened
from ..problem.fields import DATA_NAMES
from ..problem.medium import Medium, medium_in
from ..problem.mesh import box_corners
from ..problem.problem import Problem, given_fields, require_linear
from ..problem.receivers import are_same, sensors_of, with_sensors
from ..problem.shots import Shot, points_of, without_fields
from ..problem.sides import PERIODIC
from ..problem.wavelets import wavelet_key
from .analysis import ProblemAnalysis, analyse_problem
from .measure import Window
from .shots import ShotPoints

Bounds = tuple[float, float]
FASTER, SLOWER = 1.1, 1.05  # a plan without bounds serves speeds within these factors
_LONGER = 1.3  # than the end time, for a run that starts early and ends late
_ASSUMED_JUMP, _MOST_KINDS = 1.5, 8
_PIECE_OVERLAP, _MOST_PIECES = 4, 32  # of a long profile; so many pieces begin within one's length
_LEAST_SAMPLES = 32  # of a piece


def checked_shots(problem: Problem, shots: Sequence[Shot]) -> list[Shot]:
    """The shots, with their receivers as arrays [receiver, axis]."""
    require_linear(problem, "A survey, with its adjoint,", "Run its shots one by one.")
    for name in given_fields(problem, DATA_NAMES):
        raise InputError(f"A survey's shots start from rest. Take {name} out of its problem.")
    shots, uniform, found = checks.as_tuple(shots), without_fields(problem), list[Shot]()
    if not shots or not all(isinstance(shot, Shot) for shot in shots):
        raise InputError("A survey needs a list of one or more Shot(sources, receivers).")
    for number, shot in enumerate(shots, 1):
        try:
            own = uniform.replace(sources=shot.sources, receivers=shot.receivers)
            check_positions(own)
            if not len(own.receivers):
                raise InputError("It has no receivers. Give it some, or leave it out.")
        except InputError as error:
            raise InputError(f"Shot {number}: {error}") from None
        is_fixed = found and are_same(own.receivers, found[-1].receivers)
        found.append(Shot(own.sources, found[-1].receivers if is_fixed else own.receivers))
    _warn_of_own_points(problem, found)
    return found


def _warn_of_own_points(problem: Problem, shots: list[Shot]) -> None:
    has_sources = not problem.sources or any(problem.sources == one.sources for one in shots)
    has_receivers = not len(problem.receivers) or any(
        are_same(problem.receivers, one.receivers) for one in shots
    )
    if not (has_sources and has_receivers):
        warn(
            f"A survey takes its {'receivers' if has_sources else 'sources'} from its shots, and "
            "the problem's own are those of none. Take them out, or put them into a Shot."
        )


def checked_bounds(bounds: Sequence[float], name: str = "speed") -> Bounds:
    values = [checks.positive(f"A bound of the {name}", x) for x in checks.as_tuple(bounds)]
    if len(values) != 2 or values[0] >= values[1]:
        raise InputError(f"The bounds of the {name} are two numbers: the least, then the greatest.")
    return values[0], values[1]


def with_all_shots(problem: Problem, shots: Sequence[Shot]) -> Problem:
    """The problem with the sources of all shots, and with each distinct receiver once."""
    spreads = {id(shot.receivers): shot.receivers for shot in shots}
    sensors = [sensors_of(spread) for spread in spreads.values()]
    pairs = zip(spreads.values(), sensors, strict=True)
    plain = np.unique(
        np.vstack([np.delete(np.asarray(x), list(own), 0) for x, own in pairs]), axis=0
    )
    others = list(dict.fromkeys(one for own in sensors for one in own.values()))
    positions = np.vstack([plain, *(one.position for one in others)])
    receivers = with_sensors(positions, [*[None] * len(plain), *others])
    return problem.replace(sources=[x for shot in shots for x in shot.sources], receivers=receivers)


@dataclass(frozen=True)
class SurveyAnalysis(ProblemAnalysis):
    """A survey's analysis. Within `bounds`, any place may have any speed, and may reflect."""

    bounds: Bounds | None
    reaches: np.ndarray  # [shot, end, axis]: the box from which a wave can return to each in time

    @property
    def least_jump(self) -> float:
        return math.log(_ASSUMED_JUMP if self.bounds else FASTER)

    @property
    def felt_lengths(self) -> np.ndarray:
        return np.minimum(np.ptp(self.reaches, axis=1).max(axis=0), self.problem.mesh.lengths)

    @property
    def runs(self) -> int:
        return len(self.reaches)

    def _felt_profiles(self, axis: int) -> list[Profiles]:
        lines = self.profiles[axis]
        first, last = lines.positions[[0, -1]]
        length = max(self.felt_lengths[axis], _LEAST_SAMPLES * (lines.positions[1] - first))
        pieces = [lines]
        if self.medium.is_uniform:
            positions = first + np.linspace(0, self.felt_lengths[axis], 3)
            pieces = [dataclasses.replace(lines, positions=positions)]
        elif length < last - first:
            step = max(length / _PIECE_OVERLAP, (last - first) / _MOST_PIECES)
            starts = np.unique(np.floor((self.reaches[:, 0, axis].clip(first) - first) / step))
            starts = (first + step * starts).clip(max=max(last - length - step, first))
            pieces = [lines.between(x, x + length + step) for x in np.unique(starts)]
        if self.bounds:
            pieces = [_with_interface(one, self.bounds, self.wavelength) for one in pieces]
        return pieces


def analyse_survey(
    problem: Problem,
    shots: Sequence[Shot],
    accuracy: float,
    bounds: Bounds | None,
    comm: Communicator,
    is_whole: bool = False,
    window: Window = Window(),  # noqa: B008
) -> SurveyAnalysis:
    """Analyse a survey. Unless `is_whole` is true, a part of the medium from which no wave can
    return in time does not make the mesh finer."""
    mesh = problem.mesh
    reaches = box_corners(mesh)[None]
    if not is_whole and mesh.dim > 1:
        fastest = bounds[1] if bounds else FASTER * map_speeds(Medium(problem), comm).range[1]
        reaches = _reaches(problem, shots, fastest)
    hull = zip(mesh.nodes, reaches[:, 0].min(axis=0), reaches[:, 1].max(axis=0), strict=True)
    box = widened(tuple(slice(*x.searchsorted(ends).tolist()) for x, *ends in hull), 2, mesh.shape)
    seen = None if box == whole(mesh.shape) else comm.each(lambda: Medium(medium_in(problem, box)))
    some = _representative_shots(shots)
    found = analyse_problem(problem, accuracy, comm, shots=some, seen=seen, window=window)
    if bounds is None:
        speeds = dataclasses.replace(found.speeds, fastest=FASTER * found.speeds.fastest)
    else:
        require_within(found.speeds.range, bounds)
        shape = found.speeds.slowest.shape
        speeds = SpeedMap(found.speeds.edges, *(np.full(shape, x) for x in bounds))
    fields = {field.name: getattr(found, field.name) for field in dataclasses.fields(found)}
    analysis = SurveyAnalysis(**fields, bounds=bounds, reaches=reaches)
    return dataclasses.replace(analysis, speeds=speeds)


def _reaches(problem: Problem, shots: Sequence[Shot], fastest: float) -> np.ndarray:
    """For each shot, the box from which a wave can return in time, as [shot, end, axis]. It spans
    all depths, and all of a periodic axis."""
    is_cut = [PERIODIC not in ends for ends in problem.ends[:-1]]
    lengths = _LONGER * np.array(problem.a) * fastest * problem.end_time / 2
    lengths = np.where([*is_cut, False], lengths, np.inf)
    boxes = [(x.min(axis=0) - lengths, x.max(axis=0) + lengths) for x in map(points_of, shots)]
    return np.clip(boxes, *box_corners(problem.mesh))


def _representative_shots(shots: Sequence[Shot]) -> list[ShotPoints]:
    """A few shots that stand for all: the middle, the last, and one of each kind and depth."""
    kinds: dict[object, int] = {}
    for number, shot in enumerate(shots):
        source = shot.sources[0]
        kind = type(source), not source.direction, wavelet_key(source.wavelet)
        kinds.setdefault((len(shot.sources), *kind, f"{source.position[-1]:.0e}"), number)
    some = list(kinds.values())
    starts = np.cumsum([0, *(len(shot.sources) for shot in shots)]).tolist()
    numbers = {*some[:: len(some) // _MOST_KINDS + 1], len(shots) // 2, len(shots) - 1}
    return [
        ShotPoints(slice(starts[n], starts[n + 1]), shots[n].receivers)
        for n in (sorted(numbers) if shots else ())
    ]


def _with_interface(lines: Profiles, bounds: tuple[float, float], wavelength: float) -> Profiles:
    """The profiles and as many again, each with an interface where the speed jumps from its
    least."""
    ends = lines.positions[[0, -1]]
    count = math.ceil(np.clip(48 * np.ptp(ends) / wavelength, 65, 2**16))
    x = lines.positions if lines.positions.size > 3 else np.linspace(ends[0], ends[1], count)

    def resampled(values: np.ndarray) -> np.ndarray:
        return np.array([np.interp(x, lines.positions, line) for line in values])

    jump = np.where(x < ends.mean(), bounds[0], min(bounds[1], _ASSUMED_JUMP * bounds[0]))
    return dataclasses.replace(
        lines,
        across=np.tile(lines.across, (2, 1)),
        positions=x,
        speeds=np.vstack([resampled(lines.speeds), np.tile(jump, (len(lines.speeds), 1))]),
        densities=None if lines.densities is None else np.tile(resampled(lines.densities), (2, 1)),
    )


def require_within(values: Bounds, bounds: Bounds, name: str = "speed") -> None:
    """Refuse values outside a survey's bounds. A little slack lets one on a bound be perturbed."""
    if values[0] < 0.99 * bounds[0] or values[1] > 1.01 * bounds[1]:
        raise InputError(
            f"The {name} runs from {values[0]:g} to {values[1]:g}, and the survey is planned for "
            f"{bounds[0]:g} to {bounds[1]:g}. Widen its {name} bounds, or check the units."
        )


def is_near(speeds: np.ndarray, nodes: Sequence[np.ndarray], planned: SpeedMap) -> bool:
    """Whether a survey's plan serves the speeds at these nodes.

    The mesh follows the least speed at each depth, and the active region the greatest.
    """
    is_seen = [(own >= x[0]) & (own <= x[-1]) for x, own in zip(planned.edges, nodes, strict=True)]
    speeds, nodes = speeds[np.ix_(*is_seen)], list(map(np.compress, is_seen, nodes))
    bins = [np.searchsorted(x[1:-1], own) for x, own in zip(planned.edges, nodes, strict=True)]
    least = planned.slowest.reshape(-1, planned.slowest.shape[-1]).min(axis=0)
    is_fine = (speeds * SLOWER >= least[bins[-1]]).all()
    return bool(is_fine and (speeds <= planned.fastest[np.ix_(*bins)]).all())
