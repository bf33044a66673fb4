"""The thickness of the absorbing layers."""

import itertools
import math

import numpy as np

from ..problem import fields
from ..problem.problem import Problem, Side, absorbing_sides

_LAYER_CELLS, _LAYER_CELLS_WITHOUT_WAVELET = (20, 80), 30


def plan_layers(problem: Problem) -> np.ndarray:
    """The cells that are added, as [axis, end]."""
    layers = np.zeros((problem.mesh.dim, 2), dtype=int)
    sides = absorbing_sides(problem)
    if sides:
        cells = problem.absorb_cells or _default_cells(problem, sides)
        layers[tuple(zip(*sides, strict=True))] = cells
    return layers


def _default_cells(problem: Problem, sides: list[Side]) -> int:
    """As measured, the thickness must grow as the root of the cells in a wavelength."""
    if problem.highest_frequency is None:
        return _LAYER_CELLS_WITHOUT_WAVELET
    mesh, name = problem.mesh, "speed" if problem.rho is None else "rho"
    longest = 0.0
    for axis, end in sides:
        probes = [sorted({round(n * k / 4) for k in range(5)}) for n in mesh.cells]
        probes[axis] = [end * mesh.cells[axis]]
        for node in itertools.product(*probes):
            box = tuple(slice(i, i + 1) for i in node)
            value = fields.sample(name, getattr(problem, name), mesh, box).item()
            speed = problem.a[axis] * (value if name == "speed" else value**-0.5)
            peak_wavelength = 2.5 * speed / problem.highest_frequency
            longest = max(longest, peak_wavelength / mesh.steps(axis)[-end])
    return int(np.clip(round(4.5 * math.sqrt(longest)), *_LAYER_CELLS))
