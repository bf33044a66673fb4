"""Builds the surrogate of a problem's shot, and forecasts what its receivers will record."""

import math
from collections.abc import Callable, Sequence
from operator import methodcaller
from typing import NamedTuple

import numpy as np

from ..discretization.bands import Excitation
from ..discretization.medium.air import nearest_surface, smooth_air_of
from ..discretization.medium.probing import SpeedMap
from ..discretization.medium.profiles import JumpSizes, Profiles
from ..discretization.points import VALUE, Footprints, joined, source_footprints
from ..discretization.wavelets import distinct_wavelets
from ..explicit.surface.geometry import find_crossings
from ..problem.medium import Medium, law_of
from ..problem.mesh import box_corners
from ..problem.problem import Problem, absorbing_sides
from ..problem.receivers import sensors_of
from ..problem.shots import without_fields
from .constants import COUNTED_DECAY, ECHO_LIFETIME
from .recording import Recording, Reflectors, everywhere, record
from .surrogate_shot import Emissions, Mirror, Sketch, SurrogateShot, Walls
from .surrogate_waves import radiated

MOST_RECEIVERS, _MOST_PAIRS = 24, 4000  # in a surrogate; a pair has a point of either kind
# A transducer stands in as points so many radians apart, for all but this share of its band.
_SKETCH_RADIANS, _SKETCHED_SHARE, _MOST_SKETCHED = 4.0, 0.1, 1500
_DIPOLE_RADIANS = 0.7  # from a force to each of its two points
_POINTS_ON_A_PATH, _MOST_REFLECTORS = 16, 200
_MOST_AT_SURFACE = 32  # points from which a free surface is looked for
_LEAST_REFLECTOR = 0.2  # of the greatest jump


class ShotPoints(NamedTuple):
    sources: slice  # which of the problem's sources fire
    receivers: np.ndarray
    window: np.ndarray | None = None  # [end, receiver]: the times between which each trace counts


class Surroundings(NamedTuple):
    """The parts of a problem's analysis that the forecasts of all its shots share."""

    problem: Problem
    medium: Medium
    emissions: Callable[[Sequence[Excitation]], Emissions]
    speeds: SpeedMap
    profiles: Sequence[Profiles]
    jumps: Sequence[JumpSizes]  # along each of the profiles
    least_loss: float
    least_jump: float  # in ln(speed), to plan for anywhere, even if this medium has none
    felt_lengths: np.ndarray  # the extent of the medium that one shot's waves can reach


class Forecast(NamedTuple):
    recording: Recording
    paths: tuple[np.ndarray, ...]  # for each axis, the speed map's bins as [point, receiver]


def without_paths(recording: Recording, dim: int) -> Forecast:
    return Forecast(recording, (np.zeros((1, 0), int),) * dim)


def _some_receivers(
    receivers: np.ndarray, centre: np.ndarray, pairs: int
) -> tuple[np.ndarray, np.ndarray]:
    """The numbers and the weights of a sample that goes evenly from the nearest to the farthest.
    Each receiver makes so many `pairs`."""
    order = np.argsort(np.linalg.norm(np.asarray(receivers) - centre, axis=1), kind="stable")
    count = min(len(order), MOST_RECEIVERS, max(_MOST_PAIRS // pairs, 3))
    chosen = np.linspace(0, len(order) - 1, count).round().astype(int)
    weights = np.diff([-0.5, *(chosen[1:] + chosen[:-1]) / 2, len(order) - 0.5])
    return order[chosen], weights / len(order)


def _heard(
    around: Surroundings, receivers: np.ndarray, fired: Sketch, spacing: float
) -> tuple[np.ndarray, np.ndarray, Sketch]:
    """A sample of the receivers, its weights, and its points. A shape that would need too many
    points is only its middle."""
    sensors, a, count = sensors_of(receivers), np.array(around.problem.a), len(fired.points)
    widest = max((one.support.size for one in sensors.values() if one.support), default=0.0)
    pairs = count * math.ceil(widest / spacing + 1e-9) ** (a.size - 1)
    is_sketched = pairs <= _MOST_PAIRS
    centre = fired.points.mean(axis=0) * a
    sample, shares = _some_receivers(receivers, centre, pairs if is_sketched else count)
    parts = []
    for number, (point, one) in enumerate((receivers[n], sensors.get(n)) for n in sample):
        points, areas = np.asarray(point)[None], np.ones(1)
        if one and one.support and is_sketched:
            points, areas, _ = one.support.sketch(spacing)
        directions = np.broadcast_to(one.direction if one and one.direction else 0.0, points.shape)
        flags = np.full(areas.size, number), np.full(areas.size, areas.size > 1)
        parts.append((points / a, areas / areas.sum(), *flags, directions))
    points, weights, owners, is_spread, directions = map(np.concatenate, zip(*parts, strict=True))
    surface = _surface_at(around.problem, points)
    return sample, shares, Sketch(points, weights, owners, is_spread, directions, surface)


def _surface_at(problem: Problem, points: np.ndarray) -> Mirror | None:
    """The tangent planes of a free surface that lies between the nodes, for points x_k/a_k."""
    tried = points[np.unique(np.linspace(0, len(points) - 1, _MOST_AT_SURFACE).astype(int))]
    if not (found := nearest_surface(problem, tried)):
        return None
    tried, depths, normals = found
    nearest = np.linalg.norm(points[:, None] - tried, axis=2).argmin(axis=1)
    depths = depths[nearest] + np.sum((points - tried[nearest]) * normals[nearest], axis=1)
    is_found = np.isfinite(depths)
    return Mirror(-1.0 * is_found, np.where(is_found, depths, 0), normals[nearest])


def _as_monopoles(around: Surroundings, shot: ShotPoints, top: float) -> Footprints:
    """Plain points that send a shot's waves up to this wavenumber. A force is two of them."""
    sources = around.problem.sources[shot.sources]
    problem = without_fields(around.problem).replace(sources=sources)
    spacing = _SKETCH_RADIANS / top
    while True:
        found = source_footprints(problem, around.medium, methodcaller("sketch", spacing))
        if found.owners.size <= max(_MOST_SKETCHED, 30 * len(sources)):
            break
        spacing *= 1.2
    pairs = found.taken(found.slopes != VALUE)
    half = _DIPOLE_RADIANS / top * np.eye(problem.mesh.dim)[pairs.slopes]
    weights = pairs.weights * top / (2 * _DIPOLE_RADIANS)
    poles = [pairs._replace(points=pairs.points + x * half, weights=x * weights) for x in (-1, 1)]
    return joined([found.taken(found.slopes == VALUE), *poles])


def forecast(
    around: Surroundings, shot: ShotPoints, fired: Sequence[Excitation]
) -> Forecast | None:
    """Predict what a shot's receivers will record, or return None if its sources are silent."""
    problem, speeds, a = around.problem, around.speeds, np.array(around.problem.a)
    places = distinct_wavelets(problem)[1][shot.sources]
    own = sorted((one for one in fired if one.signal in places), key=lambda one: one.onset)
    if not own:
        return None
    # The sketch must hold for a step's front too, which has little of its energy.
    top = max(one.bands[0].tilted(1).top(_SKETCHED_SHARE) for one in own)
    top /= a.min() * speeds.range[0]
    entries, dim = _as_monopoles(around, shot, top), problem.mesh.dim
    entries = entries.taken(np.isin(places[entries.owners], [one.signal for one in own]))
    numbers = {one.signal: number for number, one in enumerate(own)}
    signals = np.array([numbers[place] for place in places[entries.owners].tolist()])
    points, strengths = entries.points / a, entries.weights / np.abs(entries.weights).max()
    surface = _surface_at(problem, points)
    sent = Sketch(points, strengths, signals, entries.is_spread, 0 * points, surface)
    # Without receivers, the field counts. Its waves may have set out at the start.
    middle = box_corners(problem.mesh).mean(axis=0, keepdims=True)
    receivers, spacing = shot.receivers if len(shot.receivers) else middle, _SKETCH_RADIANS / top
    sample, weights, heard = _heard(around, receivers, sent, spacing)
    receivers, centre = np.asarray(receivers)[sample], entries.points.mean(axis=0)
    shares = (np.arange(_POINTS_ON_A_PATH) + 0.5)[:, None, None] / _POINTS_ON_A_PATH
    on_paths = centre + shares * (receivers - centre)
    paths = tuple(np.searchsorted(x[1:-1], on_paths[..., k]) for k, x in enumerate(speeds.edges))
    window = np.full((2, sample.size), [[-np.inf], [problem.end_time]])
    if shot.window is not None:
        window = np.minimum(shot.window[:, sample], problem.end_time)
    emissions = around.emissions(own)
    surrogate = SurrogateShot(
        Walls.of(problem),
        emissions,
        sent,
        heard,
        receivers / a,
        np.mean(1 / speeds.slowest[paths], axis=0),
        _decay(problem, emissions.omega, around.least_loss),
        window,
        spacing / 4 * entries.is_spread.any(),
    )
    if len(shot.receivers):
        reflectors = _reflectors(around, surrogate)
        if found := record(surrogate, weights, reflectors, absorbing_sides(problem)):
            return Forecast(found, paths)
    run = problem.end_time - own[0].onset
    return without_paths(everywhere(emissions.omega, radiated(surrogate), run, dim), dim)


def _decay(problem: Problem, omega: np.ndarray, least_loss: float) -> np.ndarray:
    law = law_of(problem)
    if law is None or least_loss <= 0:
        return np.zeros(omega.size)
    return -COUNTED_DECAY * omega * np.sqrt(law.rho_factor(omega, least_loss)).imag


def _detours(
    around: Surroundings, shot: SurrogateShot, are_reflecting: list[np.ndarray]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The paths to the receivers by way of some [line, position] of the profiles: the lengths of
    the shortest, the points at which those turn, and the lengths of the longest specular ones."""
    a, mesh, found, are_specular = np.array(around.problem.a), around.problem.mesh, [], []
    for k, (lines, is_reflecting) in enumerate(zip(around.profiles, are_reflecting, strict=True)):
        line, place = np.nonzero(is_reflecting)
        some = slice(None, None, line.size // _MOST_REFLECTORS + 1)
        points = np.insert(lines.across[line[some]], k, lines.positions[place[some]], 1) / a
        # A reflector may go on sideways, as far as the next line.
        slack = np.insert(np.delete(mesh.lengths, k) / lines.side_by_side, k, 0) / a
        up, down = (np.abs(points[:, k] - x[..., None, k]) for x in (shot.centre, shot.receivers))
        shares = (up / (up + down).clip(1e-300))[..., None]
        specular = shot.centre + shares * (shot.receivers - shot.centre)[:, None]
        found.append(specular.clip(points - slack, points + slack))
        are_specular.append(np.delete(found[-1] == specular, k, axis=2).all(axis=2))
    return _shortest(shot, np.hstack(found), np.hstack(are_specular))


def _shortest(
    shot: SurrogateShot, turns: np.ndarray, is_specular: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The results of `_detours`, for the points [receiver, point, axis] at which paths may turn."""
    lengths = sum(np.linalg.norm(turns - x, axis=2) for x in (shot.centre, shot.receivers[:, None]))
    shortest, longest = np.min(lengths, axis=1), np.max(lengths * is_specular, axis=1)
    return (
        shortest,
        turns[np.arange(len(turns)), np.argmin(lengths, axis=1)],
        longest.clip(shortest),
    )


def _extent(around: Surroundings, are_reflecting: list[np.ndarray]) -> float:
    """The greatest distance between reflectors on a profile; infinite if most profiles have any."""
    found = 0.0
    for lines, is_reflecting, a in zip(
        around.profiles, are_reflecting, around.problem.a, strict=True
    ):
        if is_reflecting.any(axis=1).mean() > 0.5:
            return math.inf
        for line in is_reflecting[is_reflecting.any(axis=1)]:
            found = max(found, np.ptp(lines.positions[line]) / a)
    return found or math.inf


def _tangent_planes(shot: SurrogateShot, turns: np.ndarray) -> Mirror:
    """The mirrors that send the sources' waves to the receivers, by way of these points."""
    rays = [x - turns for x in (shot.centre, shot.receivers)]
    normals = np.sum([x / np.linalg.norm(x, axis=1, keepdims=True).clip(1e-300) for x in rays], 0)
    sizes = np.linalg.norm(normals, axis=1, keepdims=True)
    normals = np.divide(normals, sizes, 0 * normals, where=sizes > 0.1)  # or the path goes straight
    owners = shot.heard.owners
    depths = np.sum((shot.heard.points - turns[owners]) * normals[owners], axis=1)
    return Mirror(np.ones(owners.size), depths, normals[owners])


def _edge_of_mask(problem: Problem) -> np.ndarray:
    """Some points x_k/a_k on the edge of a mask, which reflects fully."""
    if not ((air := smooth_air_of(problem)) and air.has_mask):
        return np.zeros((0, problem.mesh.dim))
    points = find_crossings(air, problem.mesh.nodes, 2).points
    return points[:: len(points) // _MOST_REFLECTORS + 1] / problem.a


def _reflectors(around: Surroundings, shot: SurrogateShot) -> Reflectors:
    a, speeds, jumps = np.array(around.problem.a), around.speeds, around.jumps
    greatest = max(float(some.sizes.max()) for some in jumps)
    are_strong = [x.sizes > _LEAST_REFLECTOR * greatest for x in jumps]
    own_detours, turns = np.zeros(len(shot.receivers)), (shot.centre + shot.receivers) / 2
    # A reflector that is only planned for is taken to lie where its echo comes in the window.
    detours = (shot.window[0] - shot.emissions.onset).clip(0) / shot.slowness
    own = [strong & x.is_central for strong, x in zip(are_strong, jumps, strict=True)]
    longest, size = detours, math.inf
    if greatest > 0:
        own_detours, turns, farthest = _detours(around, shot, own)
    if greatest > around.least_jump:
        detours = own_detours if shot.starts_late else _detours(around, shot, are_strong)[0]
        longest, size = farthest, _extent(around, own)
    if not greatest and len(edge := _edge_of_mask(around.problem)) and not shot.fired.surface:
        on_edge = np.broadcast_to(edge, (len(turns), *edge.shape))
        detours, turns, longest = _shortest(shot, on_edge, np.zeros(1))
        greatest, own_detours, size = 2.0, detours, float(np.ptp(edge, axis=0).max())
    crossing = math.hypot(*(around.felt_lengths / a)) * float(np.mean(1 / speeds.slowest))
    return Reflectors(
        max(greatest, around.least_jump),
        detours,
        own_detours,
        1 / speeds.range[1],
        ECHO_LIFETIME * crossing,
        _tangent_planes(shot, turns),
        size,
        longest,
    )
