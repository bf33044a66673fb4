"""The PML thickness for the compact schemes: the cells of perfectly matched layer on each side.

`absorb_cells` (-wave_absorb_cells) overrides it. With -wave_accuracy,
`compact/plan/refining.py` thickens it further, and the explicit path chooses its own in
`accuracy/explicit_mesh.py`.
"""

import itertools
import math

import numpy as np

from ...discretization.domain import least_cosine
from ...problem import fields
from ...problem.medium import Medium
from ...problem.problem import Problem, absorbing_sides, peak_frequency, source_points
from ...problem.receivers import receiver_points
from ...problem.sides import FIXED, Side

_THICKNESS_RANGE, _THICKNESS_WITHOUT_WAVELET = (20, 80), 30  # of the default, in cells
# A PML reflects exp(−cells·cos θ) of a wave at the angle θ to its normal. If that exponent is under
# the first value for some source and receiver, the PML is thickened until it reaches the second.
_LEAST_EXPONENT, _TARGET_EXPONENT = 6.0, 9.0
_MOST_EXCESS, _USUAL_EXCESS = 8.0, 2.0


def plan_pml(problem: Problem) -> np.ndarray:
    """The PML thickness in cells, as [axis, end]. It is 0 where a side does not absorb."""
    pml_cells, sides = np.zeros((problem.mesh.dim, 2), dtype=int), absorbing_sides(problem)
    if not sides:
        return pml_cells
    default = problem.absorb_cells or _default_thickness(problem)
    pml_cells[tuple(zip(*sides, strict=True))] = default
    for axis, end in sides if problem.absorb_cells is None else ():
        spacing = problem.mesh.steps(axis)[-end]
        along, across = (x / spacing for x in grazing_paths(problem, (axis, end)))
        if thickness_for(along, across, _LEAST_EXPONENT) > default:
            pml_cells[axis, end] = math.ceil(thickness_for(along, across, _TARGET_EXPONENT))
    return pml_cells


def speed_to_damp(own: float, fastest: float) -> float:
    """The speed that a layer is made for, from that of its mean ρ and the medium's greatest.

    A layer that is made for a far greater speed than its own would reflect.
    """
    return fastest if fastest <= _MOST_EXCESS * own else _USUAL_EXCESS * own


def is_guided(problem: Problem, axis: int) -> bool:
    """True if rigid or periodic sides keep waves running along this axis's PML for ever."""
    return any(FIXED not in ends for k, ends in enumerate(problem.ends) if k != axis)


def grazing_paths(problem: Problem, side: Side) -> tuple[np.ndarray, np.ndarray]:
    """Two lengths of the path from the sources to each receiver that reflects off a side: along
    the side, and to the side and back."""
    sources, receivers = source_points(problem), receiver_points(problem.receivers)
    axis, end = side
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
    """The least PML thickness d with d·cos θ ≥ exponent on all paths, in their unit of length."""
    low, high = 0.0, exponent + math.sqrt(exponent * along.max())
    for _ in range(16):
        middle = (low + high) / 2
        is_enough = middle * least_cosine(along, across, middle) >= exponent
        low, high = (low, middle) if is_enough else (middle, high)
    return high


def _default_thickness(problem: Problem) -> int:
    """The PML's cells, by an empirical rule: 4.5·√(cells in the longest peak wavelength on it)."""
    if not (frequency := peak_frequency(problem)):
        return _THICKNESS_WITHOUT_WAVELET
    mesh, name, longest = problem.mesh, Medium(problem).name, 0.0
    for axis, end in absorbing_sides(problem):
        samples = [sorted({round(n * k / 4) for k in range(5)}) for n in mesh.cells]
        samples[axis] = [end * mesh.cells[axis]]
        for node in itertools.product(*samples):
            box = tuple(slice(i, i + 1) for i in node)
            value = fields.sample(name, getattr(problem, name), mesh, box).item()
            speed = problem.a[axis] * (value if name == "speed" else value**-0.5)
            longest = max(longest, speed / frequency / mesh.steps(axis)[-end])
    return int(np.clip(round(4.5 * math.sqrt(longest)), *_THICKNESS_RANGE))
