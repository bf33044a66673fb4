"""A disc or a sphere in open space, by series of Bessel functions.

The functions of high order overflow, so only their ratios are computed, by recurrence.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from .box import Axis
from .images import by_images
from .materials import Material
from .sheets import Elements, as_sheets, gathered
from .synthesis import Response

_DECAY = 27.0  # the series ends where its terms have fallen by exp(−this)
_MOST_ORDERS = 20_000
_FREQUENCIES_AT_ONCE = 128


class Ball(NamedTuple):
    """A disc or a sphere, as its centre has two or three coordinates."""

    centre: np.ndarray
    radius: float
    core: float = 0.0  # the radius within which u = 0


def by_series(
    outside: Material, inside: Material, ball: Ball, sources: Elements, receivers: Elements
) -> Response:
    """The response of a penetrable ball. Elements may lie inside it, unless it has a core."""
    return _series(outside, inside, ball, sources, receivers)


def by_soft_series(
    outside: Material, ball: Ball, sources: Elements, receivers: Elements
) -> Response:
    """The response of a ball on which u = 0."""
    return _series(outside, None, ball._replace(core=ball.radius), sources, receivers)


def _series(
    outside: Material,
    inside: Material | None,
    ball: Ball,
    sources: Elements,
    receivers: Elements,
) -> Response:
    sources, receivers = as_sheets(sources), as_sheets(receivers)
    points, weights = gathered([*sources, *receivers])
    members = list(map(np.flatnonzero, weights))
    dim, count = len(ball.centre), members[len(sources)][0]
    points = (points - ball.centre) / ball.radius
    points[~points.any(axis=1), 0] = 1e-12  # the centre has no direction
    radii = np.linalg.norm(points, axis=1)
    is_inside, directions = radii < 1, points / radii[:, None]
    if ball.core and is_inside.any():
        raise ValueError("A point is inside the soft ball. Move it out.")
    cosines = np.clip(directions[:count] @ directions[count:].T, -1, 1)
    remoteness = np.abs(np.log(radii))
    rate = remoteness[:count].min() + remoteness[count:].min()
    if rate < _DECAY / _MOST_ORDERS:
        raise ValueError("A source and a receiver are both on the ball's surface. Move one off it.")
    media = [outside] if inside is None else [outside, inside]
    sides, space = [int(is_inside[own[0]]) for own in members], (Axis(0, 1),) * dim
    direct = {
        (i, j): by_images(media[sides[i]], space, [sources[i]], [receivers[j]], np.inf)
        for i, j in np.ndindex(len(sources), len(receivers))
        if sides[i] == sides[len(sources) + j]
    }

    def some(s: np.ndarray) -> np.ndarray:
        sizes = [medium.propagation(s) * ball.radius for medium in media]
        largest = np.abs(sizes).max()
        orders = np.arange(int(largest + 8 * largest ** (1 / 3) + _DECAY / rate) + 5)
        profiles = np.empty((radii.size, orders.size, s.size), complex)
        slopes = []  # r·u′/(u·d) at the surface, of each medium's regular and outgoing waves
        for side, (medium, z) in enumerate(zip(media, sizes, strict=True)):
            here = is_inside == side
            inner, outer = (radii[here], []) if side else ([], radii[here])
            regular, regular_slope = _regular(dim, orders.size, z, inner)
            outgoing, outgoing_slope = _outgoing(dim, orders.size, z, outer)
            profiles[here] = regular if side else outgoing
            slopes.append((regular_slope / medium.density, outgoing_slope / medium.density))
        if ball.core and inside is not None:
            slopes[1] = _coated(dim, orders.size, sizes[1], ball.core / ball.radius, *slopes[1])
        # Each order's Green's function on the surface: with the ball, and in each medium alone.
        whole = 0 if inside is None else 1 / (slopes[1][0] - slopes[0][1])
        scattered = [whole - 1 / (regular - outgoing) for regular, outgoing in slopes]
        angular = _angular(dim, orders[:, None, None], cosines) * ball.radius ** (2 - dim)
        profiles = (weights.sum(axis=0)[:, None, None] * profiles).transpose(1, 0, 2)
        values = np.empty((s.size, len(sources), len(receivers)), complex)
        for j, to in enumerate(members[len(sources) :]):
            heard = angular[:, :, to - count].astype(complex) @ profiles[:, to]
            for i, at in enumerate(members[: len(sources)]):
                radial = scattered[sides[i]] if (i, j) in direct else whole
                values[:, i, j] = np.einsum("nf,npf,npf->f", radial, profiles[:, at], heard[:, at])
        for (i, j), response in direct.items():
            values[:, i, j] += response(s)[:, 0, 0]
        return values

    return lambda s: np.concatenate(
        [some(part) for part in np.array_split(s, -(-s.size // _FREQUENCIES_AT_ONCE))]
    )


def _coated(
    dim: int, count: int, size: np.ndarray, core: float, regular: np.ndarray, outgoing: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The slopes of a shell's waves, with the one that vanishes on the core for the regular one."""
    share = _regular(dim, count, size, [core])[0][0] / _outgoing(dim, count, size, [core])[0][0]
    return (regular - share * outgoing) / (1 - share), outgoing


def _angular(dim: int, orders: np.ndarray, cosines: np.ndarray) -> np.ndarray:
    if dim == 2:
        return np.where(orders, 2, 1) * np.cos(orders * np.arccos(cosines)) / (2 * np.pi)
    return (2 * orders + 1) * special.eval_legendre(orders, cosines) / (4 * np.pi)


def _regular(dim: int, count: int, size: np.ndarray, radii) -> tuple[np.ndarray, np.ndarray]:
    """Iₙ(size·r)/Iₙ(size) as [radius, n, frequency], and its slope at r = 1; in 3D with iₙ."""
    shift, z = dim / 2 - 1, np.outer([1, *radii], size)
    ratios, ratio = np.empty((len(z), count, size.size), complex), np.zeros_like(z)
    for n in range(count + 30, 0, -1):  # downward, the ratio forgets its start
        ratio = z / (2 * (n + shift) + z * ratio)
        if n <= count:
            ratios[:, n - 1] = ratio
    first = special.ive(shift, z) * np.exp(z.real - size.real) / z**shift
    return _profiles(first, ratios), np.arange(count)[:, None] + size * ratios[0]


def _outgoing(dim: int, count: int, size: np.ndarray, radii) -> tuple[np.ndarray, np.ndarray]:
    """Kₙ(size·r)/Kₙ(size) as [radius, n, frequency], and its slope at r = 1; in 3D with kₙ."""
    shift, z = dim / 2 - 1, np.outer([1, *radii], size)
    ratios, scaled = np.empty((len(z), count, size.size), complex), special.kve(shift, z)
    ratios[:, 0] = special.kve(shift + 1, z) / scaled
    for n in range(1, count):
        ratios[:, n] = 1 / ratios[:, n - 1] + 2 * (n + shift) / z
    first = scaled * np.exp(size - z) / z**shift
    return _profiles(first, ratios), np.arange(count)[:, None] - size * ratios[0]


def _profiles(first: np.ndarray, ratios: np.ndarray) -> np.ndarray:
    """From order 0 and the ratios of each order to the one before; row 0 is the surface's."""
    factors = np.concatenate([first[:, None], ratios[:, :-1]], axis=1)
    return np.cumprod(factors[1:] / factors[0], axis=1)
