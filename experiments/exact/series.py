"""A disc or a sphere in open space, by series of Bessel functions.

The functions of high order overflow, so only their ratios are computed, by recurrence.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from .materials import Material
from .synthesis import Response

_DECAY = 27.0  # the series ends where its terms have fallen by exp(−this)
_MOST_ORDERS = 20_000
_FREQUENCIES_AT_ONCE = 128


class Ball(NamedTuple):
    """A disc or a sphere, as its centre has two or three coordinates."""

    centre: np.ndarray
    radius: float


def by_series(
    outside: Material, inside: Material, ball: Ball, sources: np.ndarray, receivers: np.ndarray
) -> Response:
    """The response of a penetrable ball. Points are [point, axis], inside it or outside."""
    return _series(outside, inside, ball, sources, receivers)


def by_soft_series(
    outside: Material, ball: Ball, sources: np.ndarray, receivers: np.ndarray
) -> Response:
    """The response of a ball on which u = 0. Points are [point, axis], and outside it."""
    if (np.linalg.norm(np.vstack([sources, receivers]) - ball.centre, axis=1) < ball.radius).any():
        raise ValueError("A point is inside the soft ball. Move it out.")
    return _series(outside, None, ball, sources, receivers)


def _series(
    outside: Material,
    inside: Material | None,
    ball: Ball,
    sources: np.ndarray,
    receivers: np.ndarray,
) -> Response:
    dim, count = len(ball.centre), len(sources)
    points = (np.vstack([sources, receivers]) - ball.centre) / ball.radius
    points[~points.any(axis=1), 0] = 1e-12  # the centre has no direction
    radii = np.linalg.norm(points, axis=1)
    is_inside, directions = radii < 1, points / radii[:, None]
    cosines = np.clip(directions[:count] @ directions[count:].T, -1, 1)
    remoteness = np.abs(np.log(radii))
    rate = remoteness[:count].min() + remoteness[count:].min()
    if rate < _DECAY / _MOST_ORDERS:
        raise ValueError("A source and a receiver are both on the ball's surface. Move one off it.")
    media = [outside] if inside is None else [outside, inside]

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
        # Each order's Green's function on the surface: with the ball, and in each medium alone.
        whole = 0 if inside is None else 1 / (slopes[1][0] - slopes[0][1])
        scattered = [whole - 1 / (regular - outgoing) for regular, outgoing in slopes]
        angular = _angular(dim, orders, cosines[..., None]) * ball.radius ** (2 - dim)
        values = np.empty((s.size, *cosines.shape), complex)
        for i, j in np.ndindex(cosines.shape):
            side, is_across = int(is_inside[i]), is_inside[i] != is_inside[count + j]
            radial = (whole if is_across else scattered[side]) * profiles[i] * profiles[count + j]
            values[:, i, j] = np.einsum("n,nf->f", angular[i, j], radial)
            if not is_across:
                values[:, i, j] += media[side].green(
                    dim, s, np.linalg.norm(sources[i] - receivers[j])
                )
        return values

    return lambda s: np.concatenate(
        [some(part) for part in np.array_split(s, -(-s.size // _FREQUENCIES_AT_ONCE))]
    )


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
