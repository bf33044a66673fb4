"""Pictures for reverse-time migration (RTM) and full-waveform inversion (FWI)."""

import numpy as np
from matplotlib.figure import Figure

from ..problem.problem import Problem
from .sections import Sections, labelled, symmetric_limit


def plot_image(
    problem: Problem, values: np.ndarray, title: str = "", length_unit: str = ""
) -> Figure:
    """Draw a migrated image or a gradient in grey; in 3D, as three slices through the middle.

    Args:
        problem: The problem, for its mesh.
        values: The image at the mesh's nodes, [ix, iy, iz].
        title: The figure's title.
        length_unit: The unit of lengths, for the labels.

    Returns:
        A Matplotlib figure. Write it with its `savefig`.
    """
    sections = Sections(problem.mesh, length_unit)
    planes = sections.planes(values.__getitem__)
    limit = symmetric_limit(planes, 99.5)
    sections.draw(planes, "amplitude", cmap="gray", vmin=-limit, vmax=limit)
    sections.shade_air(problem)
    sections.figure.suptitle(title)
    return sections.figure


def plot_speeds(
    problem: Problem, speeds: dict[str, np.ndarray], length_unit: str = "", time_unit: str = "s"
) -> Figure:
    """Draw several velocity models, one under the other and on one colour scale.

    Args:
        problem: The problem, for its mesh.
        speeds: For each title, the speeds at the mesh's nodes, [ix, iy, iz].
        length_unit: The unit of lengths, for the labels. Without it, the labels have no units.
        time_unit: The unit of time, for the labels.

    Returns:
        A Matplotlib figure. Write it with its `savefig`.
    """
    label = labelled("speed", length_unit and f"{length_unit}/{time_unit}")
    return plot_fields(problem, speeds, label, length_unit)


def plot_fields(
    problem: Problem, fields: dict[str, np.ndarray], label: str, length_unit: str
) -> Figure:
    width, height = Sections(problem.mesh, length_unit).figure.get_size_inches()
    figure = Figure(figsize=(width, height * len(fields)), dpi=100, layout="constrained")
    scale = {"vmin": min(map(np.min, fields.values())), "vmax": max(map(np.max, fields.values()))}
    parts = figure.subfigures(len(fields), squeeze=False)[:, 0]
    for part, (title, values) in zip(parts, fields.items(), strict=True):
        sections = Sections(problem.mesh, length_unit, within=part)
        sections.draw(sections.planes(values.__getitem__), label, **scale)
        sections.shade_air(problem)
        part.suptitle(title)
    return figure


def plot_misfits(misfits: np.ndarray, bands: np.ndarray) -> Figure:
    figure = Figure(figsize=(7, 4), dpi=120, layout="constrained")
    panel = figure.subplots()
    for band in np.unique(bands):
        own = np.flatnonzero(bands == band)
        shares = misfits[own] / misfits[own[0]] if misfits[own[0]] else np.ones(own.size)
        panel.semilogy(own, shares, ".-", label=f"band {band + 1}")
    panel.set(xlabel="saved iteration", ylabel="misfit, over the band's first", title="Misfit")
    panel.legend()
    return figure


def plot_race(histories: dict[str, tuple[list[float], list[float]]]) -> Figure:
    """For each optimizer, its misfits against its wave solves."""
    figure = Figure(figsize=(8, 4.5), dpi=120, layout="constrained")
    panel = figure.subplots()
    for name, (solves, misfits) in histories.items():
        panel.semilogy(solves, np.divide(misfits, misfits[0] or 1), ".-", label=name)
    panel.set(xlabel="wave solves for each shot", ylabel="misfit, over the first", title="FWI")
    if histories:
        panel.legend()
    return figure
