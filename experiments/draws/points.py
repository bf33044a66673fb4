"""Sources and receivers."""

from typing import NamedTuple

import numpy as np

from ..exact.box import FREE, OPEN, PERIODIC, Box
from ..exact.series import Ball
from .boxes import corners
from .chance import direction, log_uniform, pick

_CLEARANCE = 0.005  # in wavelengths, from a side that is not open
_OFF_A_BALL = 0.05  # in radii; nearer to the surface, a series needs many terms


class Layout(NamedTuple):
    sources: np.ndarray
    amplitudes: np.ndarray
    delays: np.ndarray  # in periods
    receivers: np.ndarray
    labels: dict[str, str]


def draw_layout(rng: np.random.Generator, box: Box, ball: Ball | None, wavelength: float) -> Layout:
    """The kinds are drawn once, and the places until they are valid."""
    dim = len(box)
    has = {kind: any(kind in axis.ends for axis in box) for kind in (FREE, OPEN)}
    firing = {"one": 10, "several": 3, "dipole": 2, "quadrupole": 1.5, "array": 2 * (dim > 1)}
    spreads = {"scattered": 4, "line": 3, "near the source": 2}
    spreads |= {"under a free side": 3 * has[FREE], "at an open side": 1.5 * has[OPEN]}
    kind, spread = pick(rng, firing), pick(rng, spreads)
    is_shallow = has[FREE] and rng.random() < 0.35
    count = round(log_uniform(rng, 1, 16 if dim > 1 else 8))
    # In 1D, points under the same side cannot be far apart.
    nearest = wavelength * (0.05 if dim == 1 else 0.1 if spread == "near the source" else 0.4)
    if dim == 3 and box[0].is_closed:
        nearest = 0.3 * wavelength  # any nearer takes too many modes
    for _ in range(10_000):
        sources, amplitudes, delays = _sources(rng, kind, box, wavelength)
        if is_shallow:
            sources = _moved_to(rng, FREE, box, sources, wavelength * log_uniform(rng, 0.01, 0.2))
        receivers = _receivers(rng, spread, count, box, sources[0], wavelength)
        gaps = np.abs(receivers[:, None] - sources)
        around = [axis.length if PERIODIC in axis.ends else np.inf for axis in box]
        distances = np.linalg.norm(np.minimum(gaps, np.abs(around - gaps)), axis=-1).min(axis=1)
        kept = (distances >= nearest) & _are_valid(receivers, box, ball, wavelength)
        if _are_valid(sources, box, ball, wavelength).all() and kept.sum() >= 0.6 * count:
            depth = "under a free side" if is_shallow else "anywhere"
            labels = {"sources": kind, "source depth": depth, "geometry": spread}
            return Layout(sources, amplitudes, delays, receivers[kept], labels)
    raise RuntimeError(f"No room for {kind} sources with receivers {spread}.")


def _anywhere(rng: np.random.Generator, box: Box, count: int) -> np.ndarray:
    low, high = corners(box)
    return low + (high - low) * rng.uniform(0.05, 0.95, (count, len(box)))


def _sources(
    rng: np.random.Generator, kind: str, box: Box, wavelength: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Positions, amplitudes, and delays in periods."""
    dim, centre = len(box), _anywhere(rng, box, 1)
    if kind == "one":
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
    rng: np.random.Generator, kind: str, count: int, box: Box, source: np.ndarray, wavelength: float
) -> np.ndarray:
    dim, points = len(box), _anywhere(rng, box, count)
    if kind == "near the source":
        offsets = [log_uniform(rng, 0.1, 0.8) * direction(rng, dim) for _ in points]
        return source + wavelength * np.array(offsets)
    if kind == "line":
        along = pick(rng, {0: 3, dim - 1: 1} if dim > 1 else {0: 1})
        shares = np.linspace(rng.uniform(0.03, 0.4), rng.uniform(0.7, 0.97), count)
        points[:] = source if rng.random() < 0.3 else points[0].copy()
        points[:, along] = box[along].low + box[along].length * shares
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


def _are_valid(points: np.ndarray, box: Box, ball: Ball | None, wavelength: float) -> np.ndarray:
    low, high = corners(box)
    gaps = _CLEARANCE * wavelength * np.array([[end != OPEN for end in axis.ends] for axis in box])
    are_valid = ((points >= low + gaps[:, 0]) & (points <= high - gaps[:, 1])).all(axis=1)
    if ball is None:
        return are_valid
    radii = np.linalg.norm(points - ball.centre, axis=1) / ball.radius
    return are_valid & (np.abs(radii - 1) > _OFF_A_BALL)
