"""Sources and receivers."""

from typing import Any, NamedTuple

import numpy as np

import cwave_petsc as cw

from ..exact.box import FREE, OPEN, PERIODIC, RIGID, Box
from .boxes import corners
from .chance import direction, log_uniform, pick
from .elements import outline
from .scene import Medium

PULSE_ECHO, TRANSDUCER, ELEMENTS = "pulse-echo", "transducer", "elements"
_CLEARANCE = 0.005  # in wavelengths, from a side that is not open
_OFF_A_BALL = 0.05  # in radii; nearer to the surface, a series needs many terms
_OFF_A_JUMP = 0.25  # in wavelengths, for a shape, whose quadrature needs one material


class Layout(NamedTuple):
    shots: list[list[Any]]  # the sources of each
    receivers: list[Any]
    labels: dict[str, str]


class Setting(NamedTuple):
    """Where the elements are to lie, and what they send."""

    box: Box
    medium: Medium
    wavelet: Any
    wavelength: float
    period: float


def draw_layout(
    rng: np.random.Generator, features: dict[str, str], setting: Setting, shots: int
) -> Layout | None:
    """The kinds are drawn once, and the places until they are valid. None if there is no room."""
    box, medium, _, wavelength, _ = setting
    dim, kind, sensor = len(box), features["sources"], features["receivers"]
    has = {kind: any(kind in axis.ends for axis in box) for kind in (FREE, OPEN)}
    has_topography, has_shapes = features["surface"] == "topography", kind in (TRANSDUCER, ELEMENTS)
    spreads = {"scattered": 4, "line": 3}
    if sensor != "surfaces":
        spreads |= {"near the source": 2 * (not has_topography), "at an open side": 1.5 * has[OPEN]}
        spreads["under a free side"] = has[FREE] * (10 if has_topography else 3)
        spreads["at an interface"] = bool(medium.interfaces) * (8 if sensor == "geophones" else 1.5)
    spread = pick(rng, spreads)
    is_shallow = has[FREE] and not has_shapes and rng.random() < (0.7 if has_topography else 0.35)
    most = 4 if sensor == "surfaces" else 8 if has_shapes or dim == 1 or shots > 1 else 16
    count = round(log_uniform(rng, 1, most))
    # In 1D, points under the same side cannot be far apart.
    nearest = 0.05 if dim == 1 else 0.1 if spread == "near the source" else 0.4
    if has_shapes or (dim == 3 and box[0].is_closed):
        nearest = 0.4  # any nearer takes too many points, or too many modes
    if has_topography or (medium.ball and medium.ball.core):
        nearest = 1.5  # the solver warns of a receiver that is near both a source and a surface
    around = [axis.length if PERIODIC in axis.ends else np.inf for axis in box]
    for _ in range(40):
        firing = [_firing(rng, kind, setting, is_shallow) for _ in range(shots)]
        if not all(_is_valid(one, setting) for shot in firing for one in shot):
            continue
        sent, receivers = np.vstack([outline(one) for shot in firing for one in shot]), []
        for point in _receivers(rng, spread, count, setting, np.array(firing[0][0].position)):
            one = _sensor(rng, sensor, point, setting)
            gaps = np.abs(outline(one)[:, None] - sent)
            distance = np.linalg.norm(np.minimum(gaps, np.abs(around - gaps)), axis=-1).min()
            receivers += [one] * bool(distance >= nearest * wavelength and _is_valid(one, setting))
        if len(receivers) >= 0.6 * count:
            depth = "under a free side" if is_shallow else "anywhere"
            return Layout(firing, receivers, {"source depth": depth, "geometry": spread})
    return None


def draw_probe(
    rng: np.random.Generator, kind: str, setting: Setting, shots: int, pulse: float
) -> tuple[Box, Layout] | None:
    """Elements that send and receive, in a box whose top is raised to make room for them.

    They lie so far from the target that its echo comes after their own `pulse` has ended.
    """
    box, medium, _, wavelength, period = setting
    ball, speed, centre = medium.ball, medium.materials[0].speed, _anywhere(rng, box, 1)[0]
    if ball:
        centre[:-1] = ball.centre[:-1] + wavelength * rng.uniform(-1, 1, len(box) - 1)
    target = ball.centre[-1] - ball.radius if ball else medium.interfaces[0]
    width = min(_width(rng, setting), 3 * wavelength) * (len(box) > 1)
    centre[-1] = target - (speed * (pulse + period) + width) / 2 - wavelength * rng.uniform(0.5, 3)
    top = centre[-1] - (box[-1].ends[0] != RIGID) * wavelength * rng.uniform(1, 2)
    setting = setting._replace(box=(*box[:-1], box[-1]._replace(low=float(top))))
    if kind == TRANSDUCER:
        shapes = [_shape(rng, centre, width or wavelength / 100, setting)]
    else:
        shapes = _row(rng, centre, setting)
    if not all(_is_valid(one, setting) for one in shapes):
        return None
    firing = [_steered(rng, shapes, setting) for _ in range(shots)]
    return setting.box, Layout(firing, shapes, {"source depth": "anywhere", "geometry": PULSE_ECHO})


def _firing(rng: np.random.Generator, kind: str, setting: Setting, is_shallow: bool) -> list[Any]:
    """The sources of one shot."""
    box, _, wavelet, wavelength, period = setting
    if kind in (TRANSDUCER, ELEMENTS):
        centre = _anywhere(rng, box, 1)[0]
        if box[-1].ends[0] == RIGID and rng.random() < 0.7:
            centre[-1] = box[-1].low
        if kind == ELEMENTS:
            return _steered(rng, _row(rng, centre, setting), setting)
        return [cw.Transducer(_shape(rng, centre, _width(rng, setting), setting), wavelet)]
    points, amplitudes, delays = _sources(rng, kind, box, wavelength)
    if is_shallow:
        points = _moved_to(rng, FREE, box, points, wavelength * log_uniform(rng, 0.01, 0.2))
    along = _pointing(rng, len(box)) if kind == "force" else None
    return [
        cw.PointSource(point, wavelet, delay * period, amplitude, along)
        for point, amplitude, delay in zip(points, amplitudes, delays, strict=True)
    ]


def _pointing(rng: np.random.Generator, dim: int) -> np.ndarray:
    return np.eye(dim)[-1] if rng.random() < 0.5 else direction(rng, dim)


def _width(rng: np.random.Generator, setting: Setting) -> float:
    widest = 0.7 * setting.box[0].length / setting.wavelength
    return setting.wavelength * log_uniform(
        rng, 0.6, min(widest, 10 if len(setting.box) < 3 else 2)
    )


def _shape(rng: np.random.Generator, centre: np.ndarray, width: float, setting: Setting) -> Any:
    """A disc, a bowl or a rectangle. One on the top is flat, and lies along it."""
    dim, box = centre.size, setting.box
    is_free = dim > 1 and centre[-1] > box[-1].low
    # Each further depth of a shape's points costs the sums in layers much, most of all in 3D.
    may_tilt = is_free and not (dim == 3 and setting.medium.interfaces)
    normal = np.eye(dim)[-1] + (may_tilt and rng.random() < 0.4) * 0.6 * direction(rng, dim)
    kind = pick(rng, {cw.Disc: 3, cw.Bowl: 2 * is_free, cw.Rectangle: 2 * (dim == 3)})
    if kind is cw.Bowl:
        radius = width * log_uniform(rng, 0.7, 2.5)
        return cw.Bowl(centre, centre + radius * normal / np.linalg.norm(normal), width)
    if kind is cw.Rectangle:
        return cw.Rectangle(centre, normal, *(width * rng.uniform(0.4, 0.8, 2)))
    return cw.Disc(centre, normal, width)


def _row(rng: np.random.Generator, centre: np.ndarray, setting: Setting) -> list[Any]:
    """The elements of a linear array along x."""
    dim, pitch = centre.size, setting.wavelength * rng.uniform(0.4, 0.8)
    count = min(rng.integers(3, 13 if dim == 2 else 5), int(0.7 * setting.box[0].length / pitch))
    steps = np.arange(max(count, 2)) - (max(count, 2) - 1) / 2
    sides = 0.9 * pitch, *[setting.wavelength * rng.uniform(0.4, 0.8)] * (dim - 2)
    return [
        cw.Rectangle(centre + n * pitch * np.eye(dim)[0], np.eye(dim)[-1], *sides) for n in steps
    ]


def _steered(rng: np.random.Generator, shapes: list[Any], setting: Setting) -> list[cw.Transducer]:
    """The shapes with delays that steer or focus their beam, and perhaps with an apodization."""
    x, angle = np.array([one.position[0] for one in shapes]), rng.uniform(-0.5, 0.5)
    distance = setting.wavelength * pick(rng, {1e4: 1, rng.uniform(3, 10): 1})
    paths = np.hypot(x - x.mean() - distance * np.sin(angle), distance * np.cos(angle))
    delays = (paths.max() - paths) * setting.period / setting.wavelength
    amplitudes = np.hanning(x.size + 2)[1:-1] ** rng.integers(2)
    rows = zip(shapes, delays, amplitudes, strict=True)
    return [cw.Transducer(shape, setting.wavelet, *rest) for shape, *rest in rows]


def _sensor(rng: np.random.Generator, kind: str, point: np.ndarray, setting: Setting) -> Any:
    if kind == "surfaces":
        width = setting.wavelength * log_uniform(rng, 0.3, 1.5 if point.size < 3 else 0.7)
        return _shape(rng, point, width, setting)
    if kind == "geophones" and point[-1] in setting.medium.interfaces:
        return cw.Receiver(point, np.eye(point.size)[-1])  # only this part has one value there
    return cw.Receiver(point, _pointing(rng, point.size) if kind == "geophones" else None)


def _anywhere(rng: np.random.Generator, box: Box, count: int) -> np.ndarray:
    low, high = corners(box)
    return low + (high - low) * rng.uniform(0.05, 0.95, (count, len(box)))


def _sources(
    rng: np.random.Generator, kind: str, box: Box, wavelength: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Positions, amplitudes, and delays in periods."""
    dim, centre = len(box), _anywhere(rng, box, 1)
    if kind in ("one", "force"):
        return centre, np.ones(1), np.zeros(1)
    if kind == "several":
        count = rng.integers(2, 5)
        amplitudes = rng.uniform(0.3, 2, count) * rng.choice([-1, 1], count)
        return _anywhere(rng, box, count), amplitudes, rng.uniform(0, 3, count)
    if kind == "array":
        steps = np.arange(rng.integers(3, 7))
        along = np.eye(dim)[rng.integers(dim)] * wavelength * rng.uniform(0.2, 0.5)
        return centre + np.outer(steps, along), np.ones(steps.size), steps * rng.uniform(0, 0.25)
    gap = wavelength * log_uniform(rng, 0.03, 0.2)
    first, second = gap * direction(rng, dim), gap * direction(rng, dim)
    if kind == "dipole":
        offsets, amplitudes = [0 * first, first], [1, -1]
    elif dim == 1 or rng.random() < 0.3:
        offsets, amplitudes = [-first, 0 * first, first], [1, -2, 1]
    else:
        second -= first * (first @ second) / gap**2
        second *= gap / np.linalg.norm(second)
        offsets, amplitudes = [0 * first, first, second, first + second], [1, -1, -1, 1]
    return centre + offsets, np.array(amplitudes, float), np.zeros(len(offsets))


def _receivers(
    rng: np.random.Generator, kind: str, count: int, setting: Setting, source: np.ndarray
) -> np.ndarray:
    box, medium, _, wavelength, _ = setting
    dim, points = len(box), _anywhere(rng, box, count)
    if kind == "near the source":
        offsets = [log_uniform(rng, 0.1, 0.8) * direction(rng, dim) for _ in points]
        return source + wavelength * np.array(offsets)
    if kind == "line":
        along = pick(rng, {0: 3, dim - 1: 1} if dim > 1 else {0: 1})
        shares = np.linspace(rng.uniform(0.03, 0.4), rng.uniform(0.7, 0.97), count)
        points[:] = source if rng.random() < 0.3 else points[0].copy()
        points[:, along] = box[along].low + box[along].length * shares
    elif kind == "at an interface":
        gap = pick(rng, {0: 2, -1: 2, 1: 1}) * wavelength * log_uniform(rng, 0.01, 0.2)
        points[:, -1] = rng.choice(medium.interfaces, count if dim == 1 else 1) + gap
    elif kind != "scattered":
        end = FREE if kind == "under a free side" else OPEN
        gap = wavelength * log_uniform(rng, 0.01, 0.2) * (end == FREE or rng.random() < 0.7)
        k, side = _side(rng, end, box)
        gaps = gap * (np.arange(1, count + 1) if dim == 1 and gap else 1)
        points[:, k] = box[k].high - gaps if side else box[k].low + gaps
    return points


def _side(rng: np.random.Generator, end: str, box: Box) -> tuple[int, int]:
    """The axis and the end of a side of that kind; the top, if that is free."""
    if end == FREE == box[-1].ends[0]:
        return len(box) - 1, 0
    sides = [(k, side) for k, axis in enumerate(box) for side in (0, 1) if axis.ends[side] == end]
    return sides[rng.integers(len(sides))]


def _moved_to(
    rng: np.random.Generator, end: str, box: Box, points: np.ndarray, gap: float
) -> np.ndarray:
    """The points, moved together until the nearest is at the `gap` from a side of that kind."""
    k, side = _side(rng, end, box)
    x = points[:, k]
    shift = box[k].high - gap - x.max() if side else box[k].low + gap - x.min()
    return points + shift * np.eye(len(box))[k]


def _is_valid(element: Any, setting: Setting) -> bool:
    box, medium, _, wavelength, _ = setting
    points, (low, high) = outline(element), corners(box)
    is_shape = len(points) > 1
    is_clear = [[end != OPEN for end in axis.ends] for axis in box]
    is_clear[-1][0] &= not (is_shape and box[-1].ends[0] == RIGID)
    gaps = _CLEARANCE * wavelength * np.array(is_clear)
    if (points < low + gaps[:, 0]).any() or (points > high - gaps[:, 1]).any():
        return False
    heights, least = points[:, -1:] - medium.interfaces, is_shape * _OFF_A_JUMP * wavelength
    if ball := medium.ball:
        heights = np.linalg.norm(points - ball.centre, axis=1, keepdims=True) - ball.radius
        least = max(least, _OFF_A_BALL * ball.radius)
    is_inside = (heights <= -least).all(axis=0) & (not (ball and ball.core))
    return bool(((heights >= least).all(axis=0) | is_inside).all())
