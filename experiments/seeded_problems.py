"""Seeded surveys: layers, salt, a slow lens at depth and an ultrasound phantom, in 1D to 3D."""

from collections.abc import Callable
from typing import Any

import numpy as np

import cwave_petsc as cw

Speed = Callable[..., Any]  # of coordinates from 0 to 1, in units of the speed at the top
_TRAVEL = {1: (10, 200), 2: (10, 200), 3: (10, 14)}  # peak wavelengths


def _layers(rng: np.random.Generator, dim: int) -> Speed:
    count = rng.integers(2, 8)
    tops, dips = np.sort(rng.uniform(0.2, 0.9, count)), rng.uniform(-0.15, 0.15, (count, dim - 1))
    dips *= rng.random() < 0.5
    steps = rng.uniform(-0.15, 0.5, count)

    def speed(*x: Any) -> Any:
        total = 1.0
        for top, dip, step in zip(tops, dips, steps, strict=True):
            tilt = sum(slope * (x_k - 0.5) for slope, x_k in zip(dip, x, strict=False))
            total = total + step * (x[-1] > top + tilt)
        return total

    return speed


def _inside(rng: np.random.Generator, dim: int, depth: float, size: float) -> Speed:
    """Under 1 inside an ellipsoid."""
    centre, radii = [*rng.uniform(0.3, 0.7, dim - 1), depth], size * rng.uniform(0.6, 1.2, dim)
    return lambda *x: sum(((x_k - c) / r) ** 2 for x_k, c, r in zip(x, centre, radii, strict=True))


def _salt(rng: np.random.Generator, dim: int) -> Speed:
    body, floor = _inside(rng, dim, 0.6, 0.25), rng.uniform(0.15, 0.3)
    return lambda *x: np.where(body(*x) < 1, 3.0, np.where(x[-1] < floor, 1.0, 1 + x[-1]))


def _lens(rng: np.random.Generator, dim: int) -> Speed:
    lens, drop = _inside(rng, dim, rng.uniform(0.5, 0.75), 0.18), rng.uniform(0.4, 0.65)
    return lambda *x: (1 + 1.2 * x[-1]) * (1 - drop * np.exp(-(lens(*x) ** 2)))


def _phantom(rng: np.random.Generator, dim: int) -> Speed:
    bodies = [(_inside(rng, dim, 0.5, 0.3), 1.04)]
    bodies += [(_inside(rng, dim, rng.uniform(0.35, 0.65), 0.08), c) for c in (0.96, 1.08, 1.9)]

    def speed(*x: Any) -> Any:
        total = 1.0
        for body, value in bodies:
            total = np.where(body(*x) < 1, value, total)
        return total

    return speed


KINDS = {"layers": _layers, "salt": _salt, "lens": _lens, "phantom": _phantom}
DIMENSIONS = (2, 1, 2, 2, 1, 3, 2)


def seeded_problem(seed: int) -> tuple[str, cw.Problem]:
    """Every 28 seeds go through each kind in each of the `DIMENSIONS`."""
    rng = np.random.default_rng(seed)
    kind, dim = list(KINDS)[seed % 4], DIMENSIONS[seed // 4 % len(DIMENSIONS)]
    travel = np.exp(rng.uniform(*np.log(_TRAVEL[dim])))
    frequency = 1e6 if kind == "phantom" else rng.uniform(5, 30)
    wavelength = 1500 / frequency
    width = travel * wavelength * rng.uniform(0.6, 0.9)
    depth = width if dim == 1 else min(width * (1 if kind == "phantom" else 0.6), 25 * wavelength)
    lengths = np.array([width] * (dim - 1) + [depth])
    mesh = cw.Mesh(lengths, np.ceil(lengths / wavelength * rng.uniform(5, 12)))
    relative = KINDS[kind](rng, dim)

    def function(*x: Any) -> Any:
        return 1500 * relative(*(x_k / size for x_k, size in zip(x, lengths, strict=True)))

    is_array, has_surface = rng.random() < 0.5, kind != "phantom" and rng.random() < 0.6
    speed = np.broadcast_to(function(*np.ix_(*mesh.nodes)), mesh.shape) if is_array else function
    shallow = rng.uniform(0.15, 0.6, 2) * wavelength
    source = [*(rng.uniform(0.1, 0.25, dim - 1) * width), shallow[0]]
    receivers = rng.uniform(0.05, 0.95, (24, dim)) * lengths
    if dim > 1 and (kind == "phantom" or rng.random() < 0.7):  # a line, and else scattered
        receivers[:, -1] = depth - shallow[1] if kind == "phantom" else shallow[1]
    distances = np.linalg.norm(receivers - source, axis=1) / wavelength
    sides = ["left", "right"] * (dim > 1) + ["front", "back"] * (dim == 3)
    problem = cw.Problem(
        mesh,
        (travel + 1.5) / frequency,
        speed=speed,
        sources=[cw.PointSource(source, cw.Ricker(frequency))],
        receivers=receivers[(distances > 1.5) & (distances < travel - 1.5)],
        absorb=[*sides, "bottom"] + ["top"] * (not has_surface),
    )
    form = "array" if is_array else "function"
    return f"{kind}, {dim}D, {form}, {travel:.0f} wavelengths", problem
