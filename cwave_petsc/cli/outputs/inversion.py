"""An inversion's models, which all ranks write together, and their pictures."""

from __future__ import annotations

import functools

import numpy as np

from ...imaging.fwi import Inversion
from ...imaging.internals import internals
from ...imaging.survey import Survey
from ...problem.boxes import Box
from ...problem.medium import on_mesh
from ...problem.mesh import Mesh
from ...problem.problem import Problem
from ...runtime import PETSc, on_first_rank, together
from ...surveys.parameters import FIELDS, held_at_zero, nodal_values
from .folder import OutputFolder
from .imaging import save_section

MODEL_FILES = (
    *(f"{name}.{x}" for name in FIELDS for x in ("npy", "sgy")),
    "models.png",
    "density.png",
    "quality.png",
)
_MOST_DRAWN = 2**21


def save_models(
    folder: OutputFolder,
    survey: Survey,
    found: Inversion,
    start: PETSc.Vec,
    labels: tuple[str, str],
    draws: bool,
) -> None:
    """Collective."""
    grid, mesh = internals(survey).grid(), survey.problem.mesh
    stride = min(grid.stride_for(_MOST_DRAWN), (min(mesh.shape) - 1) // 2)
    for name in (name for name in FIELDS if getattr(found, name) is not None):
        values = grid.own(getattr(found, name))
        with together(grid.comm):
            saved = _with_given_air(survey.problem, name, values, grid.box)
        save_section(folder, name, mesh, grid, saved, labels[0])
        if draws:
            first = (
                grid.own(start)
                if name == "speed"
                else internals(survey).parameters(None, layout=grid).nodal(name)
            )
            models = {
                "Start": grid.thinned(first, stride),
                "Inverted": grid.thinned(values, stride),
            }
            on_first_rank(
                grid.comm, functools.partial(_draw, folder, survey, name, models, stride, labels)
            )


def _with_given_air(problem: Problem, name: str, values: np.ndarray, box: Box) -> np.ndarray:
    """An inversion continues the ground into the air, but -wave_air must find that again."""
    if problem.mask is None and problem.topography is None:
        return values
    return np.where(held_at_zero(problem, box), nodal_values(problem, name, box), values)


def _draw(
    folder: OutputFolder, survey: Survey, name: str, models: dict[str, np.ndarray], stride: int,
    labels: tuple[str, str],
) -> None:  # fmt: skip
    from ...plots.imaging import plot_fields, plot_speeds

    problem = survey.problem.replace(sources=(), receivers=())
    if stride > 1:
        problem = on_mesh(problem, Mesh.from_nodes(*(x[::stride] for x in problem.mesh.nodes)))
    if name == "speed":
        folder.save_figures({"models": plot_speeds(problem, models, *labels)})
    else:
        label = "Q" if name == "quality" else name
        folder.save_figures({name: plot_fields(problem, models, label, labels[0])})
