"""Steps far past the explicit CFL limit: their iterations, their cost, and where they win."""

import functools
import json
import sys
import time

import numpy as np

import cwave_petsc as cw
from cwave_petsc.parallel.runtime import mpi_comm
from cwave_petsc.problem.mesh import graded

from ..exact.materials import Material
from ..markdown import table
from ..stiff import Shot, fast_body, fast_layer, wall_layer
from .contenders import set_up
from .one_core import size_name
from .processes import launch
from .timing import best_seconds

WEIGHTED, UNCONDITIONAL = "-wave_sigma 1/4", "-wave_scheme unconditional"
MEDIA = {
    "uniform": lambda n, *x: False,
    "a small body": lambda n, *x: sum((x_k - 0.45) ** 2 for x_k in x) < 0.05**2,
    "a thin layer": lambda n, *x: abs(x[-1] - 0.4 - 0.2 * x[0]) < 2 / n,
    "a half-space": lambda n, *x: x[-1] > 0.5 + 0.1 * np.sin(7 * x[0]),
    "graded": lambda n, *x: False,
}
CONTRAST, PLANNED_STEPS = 1000, 100
SIZES = [(2, 64), (2, 256), (2, 1024), (3, 32), (3, 64), (3, 128)]


def random_start(dim: int, cells: int, medium: str, courant: float) -> cw.Problem:
    """Random data, whose solves are the hardest, and `PLANNED_STEPS` steps of this CFL number."""
    depths = graded(0, 1, cells, CONTRAST if medium == "graded" else 1)
    mesh = cw.Mesh.from_nodes(*[np.linspace(0, 1, cells + 1)] * (dim - 1), depths)
    is_fast = np.broadcast_to(MEDIA[medium](cells, *np.ix_(*mesh.nodes)), mesh.shape)
    speed = np.where(is_fast, CONTRAST, 1.0)
    u0 = np.pad(np.random.default_rng(0).standard_normal((cells - 1,) * dim), 1)
    step = courant * np.diff(depths).min() / speed.max()
    return cw.Problem(mesh, PLANNED_STEPS * step, speed=speed, u0=u0)


def most_iterations(dim: int, cells: int) -> list[int]:
    """For each medium, the most iterations in two steps at any of the CFL numbers."""

    def count(medium: str, courant: float) -> int:
        problem = random_start(dim, cells, medium, courant)
        with set_up(problem, f"{WEIGHTED} -wave_steps {PLANNED_STEPS}") as solver:
            solver.solve(2)
            return int(solver.getIterations().max())

    return [max(count(medium, courant) for courant in (2, 20, 500)) for medium in MEDIA]


def iterations() -> str:
    rows = []
    for dim, cells in SIZES:
        found = [json.loads(launch("-m", __name__, dim, cells, ranks=n)) for n in (1, 2, 3)]
        by_medium = [", ".join(map(str, counts)) for counts in zip(*found, strict=True)]
        rows.append([size_name(dim, cells), *by_medium])
        print(rows[-1], file=sys.stderr)
    return "The most iterations on 1, 2 and 3 ranks:\n\n" + table(["cells", *MEDIA], rows)


def _step_times(dim: int, cells: int, medium: str) -> list[str]:
    seconds = {}
    for courant in (2, 10, 100):
        problem = random_start(dim, cells, medium, courant)
        with set_up(problem, f"{UNCONDITIONAL} -wave_steps {PLANNED_STEPS}") as solver:
            solver.step()
            seconds[courant] = best_seconds({"": solver.step}, 3)[""]
    per_node = [f"{t / (cells + 1) ** dim * 1e9:,.0f}" for t in seconds.values()]
    return [f"{size_name(dim, cells)}, {medium}", *per_node, f"{seconds[100] / seconds[10]:.2f}"]


def unconditional() -> str:
    media = "uniform", "a small body", "graded"
    rows = [_step_times(*size, medium) for size in ((2, 256), (3, 48)) for medium in media]
    return table(["ns a node and step", "CFL number 2", "10", "100", "100 ÷ 10"], rows)


def _timed(problem: cw.Problem, options: str) -> tuple[float, cw.Result]:
    start = time.perf_counter()
    result = cw.solve(problem, options=f"{options} -wave_threads 1")
    return time.perf_counter() - start, result


def wall() -> str:
    """Each method takes the fewest steps that reach the error, and the mesh is the same."""
    (problem, u), target = wall_layer((32, 224), 1000), 1e-6
    exact = u(*np.ix_(*problem.mesh.nodes), problem.end_time)

    def run(options: str) -> tuple[float, int, float]:
        seconds, result = _timed(problem, options)
        error = problem.mesh.norm(result.u - exact) / problem.mesh.norm(exact)
        return seconds, result.times.size - 1, error

    def fewest(options: str, order: int) -> str:
        steps = 50
        while (error := run(f"{options} -wave_steps {steps}")[2]) > target:
            steps = round(steps * max((error / target) ** (1 / order), 1.1))
            assert steps < 20_000, "The mesh's own error is over the target."
        return f"{options} -wave_steps {steps}"

    with set_up(problem, "-wave_stepping corrected") as solver:
        at_limit = int(problem.end_time / solver.getStabilityLimit()) + 1
    methods = {
        "corrected, at its CFL limit": f"-wave_stepping corrected -wave_steps {at_limit}",
        "σ = 1/4": fewest(WEIGHTED, 2),
        "unconditional": fewest(UNCONDITIONAL, 4),
    }
    found = {name: min(run(options) for _ in range(2)) for name, options in methods.items()}
    first = next(iter(found.values()))[0]
    rows = [
        [name, f"{steps:,}", f"{error:.1e}", f"{seconds:.2f}", f"{first / seconds:.1f}"]
        for name, (seconds, steps, error) in found.items()
    ]
    return table(["", "steps", "error", "seconds", "corrected ÷ it"], rows)


PATHS = {
    "explicit path": "-wave_stepping leapfrog",
    "local": "-wave_stepping local",
    "σ = 1/4, warped": f"{WEIGHTED} -wave_time_warp",
    "the same with StiffPC": f"{WEIGHTED} -wave_time_warp -options_file stiff",
    "the default": "",
}


def _shot_row(name: str, shot: Shot) -> list[str]:
    found = [_timed(shot.problem, f"-wave_accuracy 0.01 {path}") for path in PATHS.values()]
    cells = [f"{seconds:.2f} ({100 * shot.error(result):.2f}%)" for seconds, result in found]
    print(name, cells, file=sys.stderr)
    return [name, *cells, f"{found[0][0] / found[-1][0]:.1f}"]


def stiff_shots() -> str:
    kinds = {"thin layer": fast_layer, "small body": functools.partial(fast_body, lengths=(6, 5))}
    _shot_row("To load the kernels", fast_layer(Material(10.0), lengths=(4, 3)))
    rows = [
        _shot_row(f"{name}, speed {speed}", make(Material(float(speed))))
        for name, make in kinds.items()
        for speed in (10, 30, 100, 1000)
    ]
    return table(["seconds (error)", *PATHS, "explicit ÷ default"], rows)


if __name__ == "__main__":
    counts = most_iterations(*map(int, sys.argv[1:]))
    if mpi_comm().rank == 0:
        print(json.dumps(counts))
