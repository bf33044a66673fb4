"""The mesh norms in which a convergence study measures an error at the end time."""

import math
from typing import NamedTuple

import numpy as np

from ..problem import fields
from ..problem.boxes import whole
from ..problem.problem import Problem

# Each norm's subscript in LaTeX, which Matplotlib reads too.
SYMBOLS = {
    "l2": "L^2", "max": r"L^\infty", "energy": "E", "rms": r"\mathrm{rms}",
    "twice_rms": r"2\,\mathrm{rms}",
}  # fmt: skip


class LastStep(NamedTuple):
    """A field at all nodes, at the two ends of the last time step."""

    before: np.ndarray
    after: np.ndarray


def error_norms(problem: Problem, error: LastStep, step: float) -> dict[str, float]:
    """The error in each norm of `SYMBOLS`. `step` is the size of the last time step."""
    mesh = problem.mesh
    rms = math.sqrt(np.mean(error.after[(slice(1, -1),) * mesh.dim] ** 2))
    return {
        "l2": mesh.norm(error.after),
        "max": float(np.abs(error.after).max()),
        "energy": _energy_norm(problem, error, step),
        "rms": rms,
        "twice_rms": 2 * rms,
    }


def _energy_norm(problem: Problem, error: LastStep, step: float) -> float:
    """√(‖√(ρ/d) δ̄_t e‖² + Σ a_k²‖δ̄_k s̄_t e/√d‖²), which is the same for every scheme."""
    mesh = problem.mesh

    def nodal(name: str) -> np.ndarray:
        field = getattr(problem, name)
        values = fields.sample(name, 1.0 if field is None else field, mesh, whole(mesh.shape))
        return values.astype(float, copy=False)

    def integral(values: np.ndarray, cell_axis: int | None = None) -> float:
        """By the midpoint rule along an axis whose values are in cells, else by trapezoids."""
        for axis in reversed(range(mesh.dim)):
            h = mesh.steps(axis)
            values = values @ (h if axis == cell_axis else np.convolve(h, [0.5, 0.5]))
        return float(values)

    rho, density = nodal("rho") / nodal("speed") ** 2, nodal("density")
    energy = integral(rho / density * ((error.after - error.before) / step) ** 2)
    mean = (error.before + error.after) / 2
    for axis, a in enumerate(problem.a):
        lines, masses = (np.moveaxis(x, axis, -1) for x in (mean, density))
        slopes = np.diff(lines) / mesh.steps(axis)
        squares = slopes**2 / ((masses[..., :-1] + masses[..., 1:]) / 2)
        energy += a**2 * integral(np.moveaxis(squares, -1, axis), axis)
    return math.sqrt(energy)
