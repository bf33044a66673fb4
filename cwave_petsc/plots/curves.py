"""Curves: errors against the cell size, the run time or an option's value; and a heating's."""

import itertools
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from .figures import View, figure_of, panels_in_a_row

Curves = Mapping[str, tuple[Sequence[Any], Sequence[float]]]  # x and y, by the variant's name
_MOST_TICKS = 6


def plot_curves(
    panels: Mapping[str, Curves],
    x_label: str,
    *,
    slopes: bool = False,
    counts: Collection[str] = (),
    **view: Any,
) -> Figure:
    """Draw one panel for each y label. Those of `counts` get a linear axis from 0. A single
    `ax` gets the first.

    With `slopes`, dotted lines show the orders that the curves reach.
    """
    seen = View.of_curves(view)
    if np.size(seen.ax) == 1 and seen.ax is not None:
        panels = dict(list(panels.items())[:1])
    row = panels_in_a_row(seen, len(panels), (1.8 + 3.6 * len(panels), 3.8))
    for panel, (y_label, curves) in zip(row, panels.items(), strict=True):
        for (name, (x, y)), marker in zip(curves.items(), itertools.cycle("osD^v<>ph")):
            panel.plot(x, y, marker=marker, mfc="none", lw=1, label=name)
        if y_label in counts:
            panel.set_ylim(0, 1.1 * max([1, *(value for _, y in curves.values() for value in y)]))
        elif any(value > 0 for _, y in curves.values() for value in y):
            panel.set_yscale("log", nonpositive="mask")
        _scale_x(panel, sorted({value for x, _ in curves.values() for value in x}))
        if slopes:
            _add_slopes(panel, curves)
        panel.set(xlabel=x_label, ylabel=y_label)
        panel.grid(alpha=0.3)
    if row[-1].get_legend_handles_labels()[1]:
        row[-1].legend(fontsize=9, loc="upper left", bbox_to_anchor=(1, 1))
    return figure_of(row[0])


def _scale_x(panel: Axes, values: Sequence[Any]) -> None:
    """Make a wide axis of positive numbers logarithmic, with labels that do not run together."""
    if not values or isinstance(values[0], str) or values[0] <= 0:
        return
    span, gaps = values[-1] / values[0], np.diff(np.log(values))
    is_spread = np.all(gaps > np.log(span) / _MOST_TICKS)
    if span < 4 and not is_spread:
        return
    panel.set_xscale("log")
    panel.xaxis.set_minor_formatter(NullFormatter())
    if is_spread:
        panel.set_xticks(values, [f"{value:.4g}" for value in values])
        panel.set_xticks([], minor=True)
    elif span < 100:
        panel.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        panel.xaxis.set_major_formatter("{x:g}")


def _add_slopes(panel: Axes, curves: Curves) -> None:
    """Draw hᵖ under the lowest curve of each whole order p."""
    lowest: dict[int, tuple[float, Sequence[float]]] = {}
    for h, errors in curves.values():
        if len(h) > 1 and min(errors[-2:]) > 0:
            order = round(np.log(errors[-2] / errors[-1]) / np.log(h[-2] / h[-1]))
            if order > 0 and (order not in lowest or errors[-1] < lowest[order][0]):
                lowest[order] = errors[-1], h[-2:]
    for order, (error, h) in lowest.items():
        line = error / 3 * (np.array(h) / h[-1]) ** order
        panel.plot(h, line, "k:", lw=1)
        middle = np.sqrt(h[0] * h[1]), np.sqrt(line.prod())
        panel.annotate(f"$h^{{{order}}}$", middle, (3, -11), textcoords="offset points")


def plot_history(times: np.ndarray, rises: np.ndarray, **view: Any) -> Figure:
    (panel,) = panels_in_a_row(View.of_curves(view), 1, (6, 3.5))
    panel.plot(times, rises)
    panel.set(xlabel="time (s)", ylabel="greatest rise (K)", title="Heating", xlim=times[[0, -1]])
    panel.grid(alpha=0.3)
    return figure_of(panel)
