"""Pictures of a survey: migrated images, inverted models, and observed data with its fit."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..problem.problem import Problem
from ..units import FREQUENCY, LENGTH, SPEED, Units
from .figures import Quantity, View, figure_of, labelled, panels_in_a_row, symmetric_limit
from .pictures import label_units, material
from .sections import Sections, stacked

_MOST_WIGGLES = 24
_CROPPED_SHARE = 1e-4  # of the energy, which may lie past each end of a cropped axis


def plot_image(
    problem: Problem, values: np.ndarray, title: str = "", length_unit: str = "", **view: Any
) -> Figure:
    """Draw a migrated image or a gradient in grey; in 3D, as three slices through the middle.

    No value is clipped. To bring out weak reflectors, give `vmax` or `db`.

    Args:
        problem: The problem, for its mesh.
        values: The image at the mesh's nodes, [ix, iy, iz].
        title: The figure's title.
        length_unit: The unit for the labels, in place of the problem's.
        **view: ax, db, vmax, zoom and the others of `help(cw.plots)`.

    Returns:
        A Matplotlib figure. Write it with its `savefig`.
    """
    sections = Sections(problem, label_units(problem, length_unit)[LENGTH], View.of(view))
    planes = sections.planes_of(values)
    limit = symmetric_limit(planes, 100)
    sections.draw(planes, Quantity("amplitude"), cmap="gray", vmin=-limit, vmax=limit)
    sections.shade_air()
    return sections.finish(title)


def plot_speeds(
    problem: Problem, speeds: dict[str, np.ndarray], length_unit: str = "", time_unit: str = "s",
    **view: Any,
) -> Figure:  # fmt: skip
    """Draw several velocity models, one under the other and on one colour scale.

    Args:
        problem: The problem, for its mesh.
        speeds: For each title, the speeds at the mesh's nodes, [ix, iy, iz].
        length_unit, time_unit: The units for the labels, in place of the problem's.
        **view: ax, with panels for each model; vmin, vmax, zoom and the others of `help(cw.plots)`.

    Returns:
        A Matplotlib figure. Write it with its `savefig`.
    """
    return plot_fields(problem, speeds, "speed", length_unit, time_unit, **view)


def plot_fields(
    problem: Problem, fields: dict[str, np.ndarray], name: str, length_unit: str = "",
    time_unit: str = "s", **view: Any,
) -> Figure:  # fmt: skip
    """Like `plot_speeds`, for the medium's field of this name."""
    units = label_units(problem, length_unit, time_unit)
    rows = stacked(problem, units[LENGTH], View.of(view), None, len(fields))
    scale = {"vmin": min(map(np.min, fields.values())), "vmax": max(map(np.max, fields.values()))}
    for sections, (title, values) in zip(rows, fields.items(), strict=True):
        sections.draw(sections.planes_of(values), material(problem, name, units[SPEED]), **scale)
        sections.shade_air()
        figure = sections.finish(title)
    return figure


def plot_misfits(misfits: np.ndarray, bands: np.ndarray, **view: Any) -> Figure:
    (panel,) = panels_in_a_row(View.of_curves(view), 1, (7, 4))
    for band in np.unique(bands):
        own = np.flatnonzero(bands == band)
        shares = misfits[own] / misfits[own[0]] if misfits[own[0]] else np.ones(own.size)
        panel.semilogy(own, shares, ".-", label=f"band {band + 1}")
    panel.set(xlabel="saved iteration", ylabel="misfit, over the band's first", title="Misfit")
    panel.legend()
    return figure_of(panel)


def plot_race(histories: dict[str, tuple[list[float], list[float]]]) -> Figure:
    """Draw each optimizer's misfits against its count of wave solves."""
    figure = Figure(figsize=(8, 4.5), dpi=120, layout="constrained")
    panel = figure.subplots()
    for name, (solves, misfits) in histories.items():
        panel.semilogy(solves, np.divide(misfits, misfits[0] or 1), ".-", label=name)
    panel.set(xlabel="wave solves for each shot", ylabel="misfit, over the first", title="FWI")
    if histories:
        panel.legend()
    return figure


def _draw_gather(
    panel: Axes, times: np.ndarray, traces: np.ndarray, limit: float, title: str
) -> None:
    extent = (0.5, len(traces) + 0.5, times[-1], times[0])
    style = {
        "cmap": "gray_r",
        "aspect": "auto",
        "interpolation": "nearest" if len(traces) < 300 else None,
    }
    panel.imshow(traces.T, extent=extent, vmin=-limit, vmax=limit, **style)
    panel.set(title=title, xlabel="receiver number")


def _span(energies: np.ndarray) -> slice:
    """The samples that hold nearly all of the energy, with a margin."""
    total = np.cumsum(energies)
    if not total[-1] > 0:
        return slice(None)
    first, last = np.searchsorted(total, total[-1] * np.array([_CROPPED_SHARE, 1 - _CROPPED_SHARE]))
    margin = (last - first) // 10 + 2
    return slice(max(first - margin, 0), last + margin)


def _peaks(traces: np.ndarray) -> np.ndarray:
    """Each trace's peak, as a column, with a floor that keeps silent ones from showing noise."""
    peaks = np.abs(traces).max(axis=1, keepdims=True)
    return peaks.clip(1e-3 * peaks.max() or 1)


def _draw_spectra(
    panel: Axes, interval: float, named: dict[str, np.ndarray], time_unit: str
) -> None:
    top = 0.0
    for name, traces in named.items():
        count = max(2 * traces.shape[-1], 1024)
        sizes = np.abs(np.fft.rfft(np.atleast_2d(traces), count)).mean(axis=0)
        if sizes.any():
            frequencies = np.fft.rfftfreq(count, interval)
            decibels = 20 * np.log10((sizes / sizes.max()).clip(1e-9))
            panel.plot(frequencies, decibels, label=name)
            top = max(top, frequencies[decibels > -30][-1])
    unit = time_unit and Units(time=time_unit).of(FREQUENCY).symbol
    panel.set(xlabel=labelled("frequency", unit), ylabel="dB", ylim=(-60, 3), title="Mean spectrum")
    panel.set_xlim(0, min(1.3 * top, 0.5 / interval) or None)
    panel.legend(handles=panel.get_lines())


def plot_preparation(
    times: np.ndarray,
    gathers: tuple[np.ndarray, np.ndarray],
    weights: np.ndarray,
    wavelet: np.ndarray | None,
    title: str,
    time_unit: str,
) -> Figure:
    """Draw a gather as it was read, with its mutes in red; as it is prepared; and the spectra."""
    figure = Figure(figsize=(13, 5.5), dpi=120, layout="constrained")
    panels, (raw, prepared) = figure.subplots(1, 3), gathers
    _draw_gather(panels[0], times, raw / _peaks(raw), 0.5, "As read, each trace to its own scale")
    _draw_gather(panels[1], times, prepared, symmetric_limit([prepared], 99), "Prepared")
    red = np.zeros((times.size, len(raw), 4))
    red[..., 0], red[..., 3] = 1, 0.25 * (np.broadcast_to(weights, raw.shape).T == 0)
    panels[0].imshow(red, extent=panels[0].images[0].get_extent(), aspect="auto")
    panels[0].set_ylabel(labelled("time", time_unit))
    named = {"as read": raw, "prepared": prepared} | (
        {} if wavelet is None else {"wavelet": wavelet}
    )
    _draw_spectra(panels[2], times[1], named, time_unit)
    figure.suptitle(title)
    return figure


def plot_fit(
    times: np.ndarray, observed: np.ndarray, modelled: np.ndarray, shot: int, time_unit: str
) -> Figure:
    """Draw observed and modelled gathers on one scale, and some traces on top of each other."""
    figure = Figure(figsize=(14, 5.5), dpi=120, layout="constrained")
    kept = _span(np.square([x / _peaks(x) for x in (observed, modelled)]).sum(axis=(0, 1)))
    times, observed, modelled = times[kept], observed[:, kept], modelled[:, kept]
    panels, limit = figure.subplots(1, 4, sharey=True), symmetric_limit([observed], 98)
    gathers = {"Observed": observed, "Modelled": modelled, "Difference": modelled - observed}
    for panel, (title, traces) in zip(panels, gathers.items(), strict=False):
        _draw_gather(panel, times, traces, limit, title)
    step = (len(observed) - 1) // _MOST_WIGGLES + 1
    numbers = np.arange(1, len(observed) + 1)[::step]
    for traces, colour in ((observed, "black"), (modelled, "tab:red")):
        wiggles = numbers[:, None] + 0.9 * step * (traces / _peaks(traces))[::step]
        panels[3].plot(wiggles.T, times, color=colour, linewidth=0.7)
    panels[3].set(title="Modelled in red, each to its own scale", xlabel="receiver number")
    panels[0].set(ylabel=labelled("time", time_unit), ylim=(times[-1], times[0]))
    figure.suptitle(f"Shot {shot}")
    return figure


def plot_wavelets(
    times: np.ndarray, wavelets: Sequence[np.ndarray], mean: np.ndarray, time_unit: str
) -> Figure:
    figure = Figure(figsize=(11, 4), dpi=120, layout="constrained")
    panels, kept = figure.subplots(1, 2), _span(np.square(wavelets).sum(axis=0))
    panels[0].plot(times[kept], np.transpose(wavelets)[kept], color="0.7", linewidth=0.7)
    panels[0].plot(times[kept], mean[kept], color="black")
    panels[0].set(
        xlabel=labelled("time", time_unit), title="The estimated wavelets, and their mean"
    )
    _draw_spectra(panels[1], times[1] - times[0], {"wavelets": np.array(wavelets)}, time_unit)
    return figure
