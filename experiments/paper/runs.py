"""The paper's runs, with the errors in the norms that its tables print."""

import functools

import numpy as np

import cwave_petsc as cw
from cwave_petsc.problem.examples import EXAMPLES, three_layer

PAPER = "-options_file paper"
Errors = tuple[float, float]


def _norms(difference: np.ndarray) -> Errors:
    """The root mean square over the interior nodes, and the greatest size."""
    return float(np.sqrt(np.mean(difference[1:-1, 1:-1] ** 2))), float(np.abs(difference).max())


def smooth_run(name: str, cells: int, steps: int, options: str = PAPER) -> tuple[Errors, int]:
    """The errors and the most iterations. Tables 1, 3 and 4 print twice the root mean square."""
    example = EXAMPLES[name]
    assert example.exact is not None
    result = cw.solve(example.problem(cells), steps, options=options)
    mean, most = _norms(result.u - example.exact(*np.ix_(*result.mesh.nodes), result.times[-1]))
    return (2 * mean, most), int(result.iterations.max())


def layered_problem(speeds: tuple[float, ...], cells: int, end_time: float) -> cw.Problem:
    return three_layer(cw.Mesh((3, 3), cells), speeds).replace(end_time=end_time)


def layered_iterations(speed: float, cells: int, end_time: float, steps: int | None) -> int:
    problem = layered_problem((speed, 1, speed), cells, end_time)
    return int(cw.solve(problem, steps, options=PAPER).iterations.max())


@functools.cache
def _layered_field(speed: float, cells: int, scheme: str) -> np.ndarray:
    options = f"-wave_scheme {scheme} -ksp_type cg"
    return cw.solve(layered_problem((speed, 1, speed), cells, 0.8), cells, options=options).u


def layered_errors(speed: float, cells: int, scheme: str, finer_cells: int) -> Errors:
    """Against S₀ on a finer mesh, as in Tables 6 and 7."""
    skip = finer_cells // cells
    finer = _layered_field(speed, finer_cells, "additive")
    return _norms(_layered_field(speed, cells, scheme) - finer[::skip, ::skip])
