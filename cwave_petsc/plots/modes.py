"""A picture of the modes of a closed box."""

import math
from typing import Any

import numpy as np
from matplotlib.figure import Figure, SubFigure

from ..problem.problem import Problem
from .figures import Picture, Quantity, View
from .sections import Sections

MOST_MODES = 24
_COLUMNS = {1: 2, 2: 3, 3: 2}  # by the dimension; a 3D mode takes three panels


def plot_modes(problem: Problem, modes: np.ndarray, titles: list[str], **view: Any) -> Figure:
    """Draw the first modes of [mode, ix, iy, iz]; in 3D, each as slices through its peak."""
    mesh, seen = problem.mesh, View.of(view)
    if seen.ax is not None or len(modes) == 1:
        return _draw_mode(problem, modes[0], titles[0], seen, None)
    modes = modes[:MOST_MODES]
    columns = min(_COLUMNS[mesh.dim] + (mesh.dim == 2 and len(modes) > 12), len(modes))
    rows, ratio = math.ceil(len(modes) / columns), mesh.lengths[-1] / mesh.lengths[0]
    width, height = {
        1: (5.5, 2.0),
        2: (4.0, 0.9 + 3.2 * min(max(ratio, 0.3), 1.3)),
        3: (8.0, 2.9),
    }[mesh.dim]
    figure = Picture(figsize=(columns * width, rows * height), dpi=100, layout="constrained")
    parts = figure.subfigures(rows, columns, squeeze=False).flat
    for part, mode, title in zip(parts, modes, titles, strict=False):
        figure = _draw_mode(problem, mode, title, seen, part)
    return figure


def _draw_mode(
    problem: Problem, mode: np.ndarray, title: str, view: View, part: SubFigure | None
) -> Figure:
    # Among equal peaks, the one nearest to the centre shows most of the mode.
    mesh, peaks = problem.mesh, np.argwhere(np.abs(mode) > 1 - 1e-6)
    node = peaks[np.square(peaks / mesh.cells - 0.5).sum(axis=1).round(9).argmin()]
    sections = Sections(
        problem, "", view, [x[i] for x, i in zip(mesh.nodes, node, strict=True)], part
    )
    quantity = Quantity("u" if mesh.dim == 1 or part is None else "")
    if mesh.dim == 1:
        sections.panels[0].set_ylim(-1.1, 1.1)
        sections.panels[0].axhline(0, color="gray", lw=0.5)
    sections.draw(sections.planes_of(mode), quantity, cmap="RdBu_r", vmin=-1, vmax=1)
    sections.shade_air()
    return sections.finish(title)
