"""The thickness of a compact scheme's absorbing layers, side by side."""

import itertools
import math

import numpy as np

from ...problem import fields
from ...problem.medium import Medium
from ...problem.problem import Problem, absorbing_sides, source_positions
from ...problem.sides import FIXED, Side
from ...problem.sources import TOP_OVER_PEAK

_PML_CELLS, _PML_CELLS_WITHOUT_WAVELET = (20, 80), 30
# The echo is exp(−cells·cos θ). From the first exponent down, a layer grows to give the second.
_TOLERATED, _AIMED_AT = 6.0, 9.0


def plan_pml(problem: Problem) -> np.ndarray:
    """The cells that are added, as [axis, end]."""
    pml_cells, sides = np.zeros((problem.mesh.dim, 2), dtype=int), absorbing_sides(problem)
    if not sides:
        return pml_cells
    pml_cells[tuple(zip(*sides, strict=True))] = usual = problem.absorb_cells or _usual_cells(
        problem
    )
    for axis, end in sides if problem.absorb_cells is None else ():
        spacing = problem.mesh.steps(axis)[-end]
        along, across = (x / spacing for x in grazing_paths(problem, (axis, end)))
        if thickness_for(along, across, _TOLERATED) > usual:
            pml_cells[axis, end] = math.ceil(thickness_for(along, across, _AIMED_AT))
    return pml_cells


def is_guided(problem: Problem, axis: int) -> bool:
    """Whether waves can run along this axis's sides for ever, between rigid or periodic ones."""
    return any(FIXED not in ends for k, ends in enumerate(problem.ends) if k != axis)


def grazing_paths(problem: Problem, side: Side) -> tuple[np.ndarray, np.ndarray]:
    """From the sources to each receiver by way of a side: how far along it, and to and from it."""
    sources, receivers, (axis, end) = source_positions(problem), problem.receivers, side
    if not (len(sources) and len(receivers)):
        return np.zeros(1), np.zeros(1)
    place = problem.mesh.nodes[axis][-end]
    apart = np.maximum(np.abs(receivers - sources.min(axis=0)), np.abs(receivers - sources.max(0)))
    along = np.linalg.norm(np.delete(apart / problem.a, axis, axis=1), axis=1) * problem.a[axis]
    if is_guided(problem, axis):
        speeds = Medium(problem).along(sources[:8]) * problem.a[axis]
        along = np.maximum(along, speeds.max() * problem.end_time)
    across = np.abs(sources[:, axis] - place).min() + np.abs(receivers[:, axis] - place)
    return along, across


def thickness_for(along: np.ndarray, across: np.ndarray, exponent: float) -> float:
    """The least d with d·cos θ ≥ exponent on all paths, which turn at the far end of the layer."""
    low, high = 0.0, exponent + math.sqrt(exponent * along.max())
    for _ in range(16):
        middle = (low + high) / 2
        cosine = np.min((across + 2 * middle) / np.hypot(along, across + 2 * middle))
        low, high = (low, middle) if middle * cosine >= exponent else (middle, high)
    return high


def _usual_cells(problem: Problem) -> int:
    """As measured, the thickness must grow as the root of the cells in a wavelength."""
    if (frequency := problem.highest_frequency) is None:
        return _PML_CELLS_WITHOUT_WAVELET
    mesh, name, longest = problem.mesh, Medium(problem).name, 0.0
    for axis, end in absorbing_sides(problem):
        probes = [sorted({round(n * k / 4) for k in range(5)}) for n in mesh.cells]
        probes[axis] = [end * mesh.cells[axis]]
        for node in itertools.product(*probes):
            box = tuple(slice(i, i + 1) for i in node)
            value = fields.sample(name, getattr(problem, name), mesh, box).item()
            speed = problem.a[axis] * (value if name == "speed" else value**-0.5)
            longest = max(longest, TOP_OVER_PEAK * speed / frequency / mesh.steps(axis)[-end])
    return int(np.clip(round(4.5 * math.sqrt(longest)), *_PML_CELLS))
