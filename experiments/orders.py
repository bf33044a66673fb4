"""The order in space of -wave_order 4, 6 and 8: inside, at walls, and with points between nodes."""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy import cos, pi, sin

import cwave_petsc as cw

from .markdown import table

ORDERS = (4, 6, 8)


def _field_error(problem: cw.Problem, order: int) -> float:
    """The steps are so short that the error is that in space."""
    assert problem.exact is not None
    result = cw.solve(problem, steps=200, options=f"-wave_order {order} -ksp_rtol 1e-13")
    exact = problem.exact(*np.ix_(*problem.mesh.nodes), problem.end_time)
    return float(np.abs(result.u - exact).max())


def even_medium(dim: int, cells: int, order: int) -> float:
    """ρ is even across each wall, and u and f are odd."""
    u = "cos(2*t)" + "".join(f" * sin(3*pi*{x})" for x in "xyz"[:dim])
    rho = "1.5 + 0.5" + "".join(f" * cos(pi*{x})" for x in "xyz"[:dim])
    return _field_error(cw.manufactured(u, cw.Mesh((1,) * dim, cells), 0.3, rho), order)


def sloping_medium(cells: int, order: int) -> float:
    """A standing wave of c = 1 + x."""
    kappa = pi / np.log(2)

    def exact(x: Any, t: float) -> Any:
        return np.sqrt(1 + x) * sin(kappa * np.log1p(x)) * cos(np.hypot(kappa, 0.5) * t)

    problem = cw.Problem(cw.Mesh(1, cells), 0.3, speed=lambda x: 1 + x, u0=lambda x: exact(x, 0))
    return _field_error(problem.replace(exact=exact), order)


def curved_forcing(cells: int, order: int) -> float:
    """f vanishes on the walls, but f_xx does not."""
    u = "(sin(3*pi*x) + x - 2*x^3 + x^4) * cos(2*t)"
    return _field_error(cw.manufactured(u, cw.Mesh(1, cells), 0.3), order)


def points(cells: int, order: int) -> float:
    """The traces' relative error against d'Alembert's solution, with its images in the walls."""
    source, receivers, delay = 0.0137, np.array([0.4391, 0.9829]), 0.45
    sources = [cw.PointSource(source, cw.Ricker(4, delay))]
    problem = cw.Problem(cw.Mesh(1, cells), 1.6, speed=1, sources=sources, receivers=receivers)
    result = cw.solve(problem, steps=6400, options=f"-wave_order {order} -wave_stepping corrected")
    exact = np.zeros_like(result.traces)
    for image, sign in (source, 1), (-source, -1), (2 - source, -1), (2 + source, 1):
        lag = result.times - np.abs(receivers - image)[:, None] - delay
        exact += sign * lag * np.exp(-((4 * pi * lag) ** 2)) / 2
    return float(np.abs(result.traces - exact).max() / np.abs(exact).max())


CASES: dict[str, tuple[Callable[[int, int], float], int]] = {
    **{
        f"{n}D, ρ even across the walls": (functools.partial(even_medium, n), 32) for n in (1, 2, 3)
    },
    "1D, a source and receivers between the nodes": (points, 128),
    "1D, c = 1 + x": (sloping_medium, 64),
    "1D, f_xx ≠ 0 on the walls": (curved_forcing, 256),
}


def main() -> None:
    warnings.simplefilter("error", cw.WaveWarning)
    rows = []
    for name, (error, cells) in CASES.items():
        pairs = [(error(cells // 2, order), error(cells, order)) for order in ORDERS]
        rows.append([name, cells, *(f"{np.log2(a / b):.2f}, {b:.1e}" for a, b in pairs)])
    print(table(["problem", "N", *(f"`-wave_order {order}`" for order in ORDERS)], rows))


if __name__ == "__main__":
    main()
