"""The order of section 5's scheme on smooth and on rough meshes, in 1D and 2D."""

import warnings
from collections.abc import Callable

import numpy as np

import cwave_petsc as cw
from cwave_petsc.problem.examples import manufactured
from cwave_petsc.problem.mesh import graded

from .markdown import table

Steps = Callable[[int, np.random.Generator], np.ndarray]
SIZES = (16, 32, 64, 128)
KINDS: dict[str, Steps] = {
    "smoothly graded, by 2": lambda n, rng: np.diff(graded(0, 1, n, 2)),
    "one jump, by 1.5": lambda n, rng: np.where(np.arange(n) < n // 2, 1, 1.5),
    "alternating, by 1.5": lambda n, rng: np.where(np.arange(n) % 2, 1, 1.5),
    "periodic 1, 1.2, 1.5": lambda n, rng: np.array([1, 1.2, 1.5])[np.arange(n) % 3],
    "random, ±20%": lambda n, rng: rng.uniform(0.8, 1.2, n),
}


def _levels(steps: np.ndarray, length: float) -> np.ndarray:
    return np.append(0, np.cumsum(steps)) * (length / steps.sum())


def error(dim: int, cells: int, in_space: Steps, in_time: Steps, seed: int) -> float:
    example, rng = manufactured(dim), np.random.default_rng(seed)
    assert example.exact is not None
    mesh = cw.Mesh.from_nodes(*(_levels(in_space(cells, rng), size) for size in example.lengths))
    times = _levels(in_time(2 * cells, rng), 0.5)
    result = cw.solve(example.build(mesh), times=times, options="-ksp_rtol 1e-13")
    return mesh.norm(result.u - example.exact(*np.ix_(*mesh.nodes), 0.5))


def main() -> None:
    warnings.simplefilter("error", cw.WaveWarning)

    def even(n: int, rng: np.random.Generator) -> np.ndarray:
        return np.ones(n)

    rows = []
    for name, kind in KINDS.items():
        row, seeds = [name], range(8 if "random" in name else 1)
        for dim, in_space, in_time in (
            (1, kind, even),
            (2, kind, even),
            (2, even, kind),
            (2, kind, kind),
        ):
            errors = [np.mean([error(dim, n, in_space, in_time, s) for s in seeds]) for n in SIZES]
            row.append(f"{-np.polyfit(np.log(SIZES), np.log(errors), 1)[0]:.2f}")
        rows.append(row)
    print(table(["steps", "1D, in space", "2D, in space", "2D, in time", "2D, in both"], rows))


if __name__ == "__main__":
    main()
