"""The profiles of Example 3 along y = 1.5 km."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import cwave_petsc as cw

from .runs import layered_problem

FIGURES = {
    "figure1": [((1.5, 1, 1.5), (0.25, 0.75, 1.05, 1.15)), ((1, 1, 1), (0.25, 0.75, 1.05, 1.15))],
    "figure2": [((1.5, 1, 3), (0.25, 0.6, 0.7))],
}


def profiles(speeds: tuple[float, ...], times: tuple[float, ...], cells: int) -> np.ndarray:
    """u at the interior nodes of the middle line, as [time, node]."""
    step = 1 / cells / (2 if max(speeds) > 1.5 else 1)
    problem = layered_problem(speeds, cells, times[-1])
    problem = problem.replace(receivers=[(x, 1.5) for x in problem.mesh.nodes[0][1:-1]])
    result = cw.solve(
        problem, round(times[-1] / step), options="-wave_scheme additive -ksp_type cg"
    )
    return result.traces[:, [round(time / step) for time in times]].T


def draw(folder: Path, quick: bool) -> None:
    cells = 100 if quick else 400
    for name, cases in FIGURES.items():
        figure = Figure(figsize=(6 * len(cases), 3.8), dpi=100, layout="constrained")
        panels = figure.subplots(1, len(cases), squeeze=False)[0]
        for panel, (speeds, times) in zip(panels, cases, strict=True):
            for time, profile in zip(times, profiles(speeds, times, cells), strict=True):
                panel.plot(np.linspace(0, 3, cells + 1)[1:-1], profile, lw=1.1, label=f"t = {time}")
            if len(set(speeds)) > 1:
                panel.axvspan(1, 2, color="0.93", zorder=0)
            title = "speeds " + ", ".join(f"{1000 * speed:g}" for speed in speeds) + " m/s"
            panel.set(xlabel="x (km)", ylabel="u", xlim=(0, 3), title=title)
            panel.legend(fontsize=8)
        figure.savefig(folder / f"{name}.png")
