"""Stiff problems with exact solutions, and the errors of -wave_accuracy on random ones.

python -m experiments.stiff [COUNT [FIRST_SEED]]
"""

import sys
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

import cwave_petsc as cw
from cwave_petsc.accuracy.measure import gather_error
from cwave_petsc.problem.mesh import graded
from cwave_petsc.settings.database import temporary_options

from .exact.box import Axis
from .exact.materials import Law, Material
from .exact.series import Ball, by_series
from .exact.synthesis import Response, synthesize
from .exact.transfer import Layers
from .exact.wavenumbers import by_wavenumbers
from .markdown import table

WATER = Material(1.0)
RICKER = cw.Ricker(1.0, 1.3)


class Shot(NamedTuple):
    problem: cw.Problem
    response: Response

    def error(self, result: cw.Result) -> float:
        """The root mean square of the traces' relative L² errors."""
        signal = np.vectorize(self.problem.sources[0].wavelet)
        exact = synthesize(self.response, [signal], self.problem.end_time, start=-1.0)
        return gather_error(result.traces, exact(result.times))


def _problem(
    lengths: np.ndarray, is_fast: Callable[..., np.ndarray], slow: Material, fast: Material,
    points: np.ndarray, wavelet: Callable[[float], float],
) -> cw.Problem:  # fmt: skip
    def field(name: str) -> Callable[..., np.ndarray]:
        return lambda *x: np.where(is_fast(*x), getattr(fast, name), getattr(slow, name))

    more = {"density": field("density")} if fast.density != slow.density else {}
    if slow.law:
        more |= {"quality": field("loss"), "reference_frequency": slow.law.reference / (2 * np.pi)}
    mesh = cw.Mesh(lengths, np.round(lengths * (50 if lengths.size < 3 else 20)))
    return cw.Problem(
        mesh, np.linalg.norm(lengths), speed=field("speed"), absorb="all", receivers=points[1:],
        sources=[cw.PointSource(points[0], wavelet)], **more,
    )  # fmt: skip


def _points(lengths: np.ndarray) -> np.ndarray:
    """A source over the middle, and receivers for the reflected and the transmitted waves."""
    shares = np.array([[0.37, 0.4, 0.2], [0.7, 0.5, 0.15], [0.9, 0.7, 0.33], [0.56, 0.45, 0.9]])
    return lengths * (shares if lengths.size == 3 else shares[:, ::2])


def fast_body(
    fast: Material, radius: float = 0.3, lengths: tuple[float, ...] = (8, 6),
    slow: Material = WATER, wavelet: Callable[[float], float] = RICKER,
) -> Shot:  # fmt: skip
    """A disc or a sphere in open space."""
    sizes = np.array(lengths, float)
    ball, points = Ball(sizes * np.append([0.507] * (sizes.size - 1), 0.6), radius), _points(sizes)

    def is_fast(*x: np.ndarray) -> np.ndarray:
        return sum((x_k - c) ** 2 for x_k, c in zip(x, ball.centre, strict=True)) < radius**2

    problem = _problem(sizes, is_fast, slow, fast, points, wavelet)
    return Shot(problem, by_series(slow, fast, ball, points[:1], points[1:]))


def fast_layer(
    fast: Material, thickness: float = 0.1, lengths: tuple[float, ...] = (8, 6),
    slow: Material = WATER, wavelet: Callable[[float], float] = RICKER,
) -> Shot:  # fmt: skip
    """A flat layer in open space."""
    sizes = np.array(lengths, float)
    top, bottom, points = 0.607 * sizes[-1], 0.607 * sizes[-1] + thickness, _points(sizes)
    problem = _problem(
        sizes, lambda *x: (x[-1] > top) & (x[-1] < bottom) & (x[0] == x[0]), slow, fast, points,
        wavelet,
    )  # fmt: skip
    layers = Layers([0, top, top, bottom, bottom, sizes[-1]], [slow, slow, fast, fast, slow, slow])
    # A thin layer guides nothing, so what runs along it dies out within a few wavelengths.
    duration = 4 * problem.end_time / fast.speed
    box = tuple(Axis(0, size) for size in sizes)
    return Shot(problem, by_wavenumbers(layers, box, points[:1], points[1:], duration))


def wall_layer(cells: tuple[int, int], grading: float, end_time: float = 2.0) -> tuple:
    """A problem whose wave has a thin layer at a driven wall, and its exact u(x, z, t)."""
    thickness, k, omega = 0.02, 2.0, 3.0

    def depths(z: np.ndarray, power: int = 0) -> np.ndarray:
        return np.exp(-z / thickness) / thickness**power + np.cos(z) * (-1) ** (power // 2)

    def u(x: np.ndarray, z: np.ndarray, t: float) -> np.ndarray:
        return np.sin(k * x - omega * t) * depths(z)

    def f(x: np.ndarray, z: np.ndarray, t: float) -> np.ndarray:
        return np.sin(k * x - omega * t) * ((k**2 - omega**2) * depths(z) - depths(z, 2))

    mesh = cw.Mesh.from_nodes(np.linspace(0, 1, cells[0] + 1), graded(0, 1, cells[1], grading))
    problem = cw.Problem(
        mesh, end_time, speed=1.0, g=u, u0=lambda x, z: u(x, z, 0),
        u1=lambda x, z: -omega * np.cos(k * x) * depths(z),
        f=f,
    )  # fmt: skip
    return problem, u


def drawn(seed: int) -> tuple[str, Shot, float]:
    """A random stiff shot in 2D, with its description and the accuracy to ask for."""
    rng = np.random.default_rng(seed)
    speed, size = 10 ** rng.uniform(1.3, 3.3), 10 ** rng.uniform(-1.3, -0.2)
    density, law = rng.choice([1, 1, 1, 1.5]), Law(2 * np.pi) if rng.random() < 0.3 else None
    slow, fast = Material(1.0, 1.0, 40.0, law), Material(speed, density, 100.0, law)
    wavelet = [RICKER, cw.Ricker(0.7, 1.8), cw.ToneBurst(1.0, 3)][rng.integers(3)]
    make = [fast_body, fast_layer][rng.integers(2)]
    shot = make(fast, size, (rng.uniform(5, 9), rng.uniform(4, 7)), slow, wavelet)
    name = f"{make.__name__} of {size:.2f}, speed {speed:.0f}, density {density:g}"
    return name + ", Q" * bool(law), shot, float(rng.choice([0.03, 0.01, 0.003]))


def main(count: int = 24, first: int = 0) -> None:
    rows = []
    for seed in range(first, first + count):
        name, shot, accuracy = drawn(seed)
        with (
            warnings.catch_warnings(record=True) as caught,
            temporary_options({"wave_accuracy": str(accuracy)}),
            cw.WaveSolver(shot.problem) as solver,
        ):
            solver.setFromOptions()
            solver.solve()
            error, stepping = shot.error(cw.gather(solver)), solver.getState().summary().stepping
        rows.append([seed, name, accuracy, stepping, f"{error / accuracy:.2f}", len(caught)])
        print(*rows[-1], sep="; ", file=sys.stderr)
    print(table(["seed", "problem", "asked", "stepping", "error ÷ asked", "warnings"], rows))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
