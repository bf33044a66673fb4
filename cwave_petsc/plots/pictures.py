"""Pictures of a run: the model, the wavefield, the gather, an animation and KSP residuals."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.artist import Artist
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure

from ..compact.schemes.scheme import contraction_rates
from ..errors import InputError, one_of, warn
from ..problem import fields
from ..problem.printing import axis_titles, field_unit
from ..problem.problem import Problem
from ..problem.receivers import geophones_of, sensors_of
from ..units import LENGTH, SPEED, TIME, find_unit, unit_labels
from .figures import (
    Quantity,
    View,
    add_colour_bar,
    cell_edges,
    figure_of,
    label_values,
    labelled,
    panels_in_a_row,
    rendered,
    single_panel,
    symmetric_limit,
)
from .sections import Sections, stacked

_MOST_CURVES = 8  # more traces than these make an image
_MOST_MARKS, _MOST_TRACES = 5000, 2000
MOST_FRAMES = 400
_MATERIALS = ("speed", "density", "quality", "attenuation", "nonlinearity")
_STEADY_UNITS = {"amplitude": "", "phase": "rad", "intensity": "W/m²", "heat": "W/m³"}


def label_units(problem: Problem, length_unit: str, time_unit: str = "s") -> dict[str, str]:
    """The symbols for the labels: those that are given, or else the problem's."""
    own = unit_labels(problem.units)
    if not length_unit:
        length_unit, time_unit = own[LENGTH], own[TIME] if time_unit == "s" else time_unit
    length, time = (unit.symbol if (unit := find_unit(x)) else x for x in (length_unit, time_unit))
    if problem.units != ("m", "s") and length != own[LENGTH]:
        warn(
            f"The problem is in {own[LENGTH]}. The unit {length} changes the labels, and no number."
        )
    return {LENGTH: length, TIME: time, SPEED: length and f"{length}/{time}"}


def material(problem: Problem, name: str, speed_unit: str) -> Quantity:
    power = problem.attenuation_power
    return {
        "speed": Quantity(name, speed_unit),
        "quality": Quantity("Q"),
        "attenuation": Quantity(
            name, "dB/(cm·MHz)" if power == 1 else f"dB/(cm·MHz$^{{{power}}}$)"
        ),
        "nonlinearity": Quantity("B/A"),
    }.get(name, Quantity(name))


def _given(problem: Problem, name: str) -> Any:
    """A field of the medium, or None if it cannot be drawn."""
    field = problem.rho if name == "speed" and problem.speed is None else getattr(problem, name)
    return None if isinstance(field, fields.Unstored) or fields.is_vec(field) else field


def _material_planes(sections: Sections, problem: Problem, name: str) -> list[np.ndarray]:
    own = "rho" if name == "speed" and problem.speed is None else name
    planes = sections.planes(
        lambda box: fields.sample(own, getattr(problem, own), problem.mesh, box)
    )
    return [plane**-0.5 for plane in planes] if own == "rho" else planes


def _varying(sections: Sections, problem: Problem) -> dict[str, list[np.ndarray]]:
    """The planes of the properties that vary in them. Of labels, one shows all the tissues."""
    found = {}
    for name in (name for name in _MATERIALS if _given(problem, name) is not None):
        planes = _material_planes(sections, problem, name)
        if min(map(np.min, planes)) < max(map(np.max, planes)):
            found[name] = planes
            if hasattr(_given(problem, name), "labels"):
                break
    return found


def _meeting_point(problem: Problem) -> Sequence[float] | None:
    """The point where the slices of a 3D model meet: its first target, or its first source."""
    return next(iter([*problem.targets, *(one.position for one in problem.sources[:1])]), None)


def _field(problem: Problem, name: str = "") -> Quantity:
    unit = field_unit(problem)
    return Quantity(name or ("pressure" if unit else "u"), unit)


def _field_title(time: float, time_unit: str) -> str:
    return f"Wavefield at t = {time:.4g} {time_unit}".strip()


def _draw_shapes(sections: Sections, problem: Problem, colour: str) -> None:
    """Draw the transducers and the receiving surfaces."""
    if read := [one.support for one in sensors_of(problem.receivers).values() if one.support]:
        sections.trace(read, color="white", label="receiving surfaces")
    for legend in dict.fromkeys(one.legend for one in problem.sources):
        if fired := [x.support for x in problem.sources if x.support and x.legend == legend]:
            sections.trace(fired, color=colour, label=legend)


def _mark_points(sections: Sections, problem: Problem) -> None:
    if len(problem.receivers):
        some = problem.receivers[:: len(problem.receivers) // _MOST_MARKS + 1]
        sections.mark(some, marker="v", ms=4, mfc="white", mec="black", mew=0.4, label="receivers")
    _draw_shapes(sections, problem, "red")
    if points := [one.position for one in problem.sources if not one.support]:
        positions, size = np.array(points), 13 if len(points) < 5 else 7
        sections.mark(
            positions, marker="*", ms=size, mfc="red", mec="white", mew=0.5, label="sources"
        )


def plot_model(
    problem: Problem, length_unit: str = "", time_unit: str = "s", *, quantity: str | None = None,
    **view: Any,
) -> Figure:  # fmt: skip
    """Draw the medium, the sources and the receivers; in 3D, as slices through the first source.

    Args:
        problem: The problem to draw.
        length_unit, time_unit: The units for the labels, in place of the problem's.
        quantity: "speed", "density", "quality", "attenuation" or "nonlinearity". By default each
            one that varies is drawn or, into your own `ax`, the first of those.
        **view: ax, vmin, vmax, zoom and the others of `help(cw.plots)`.

    Returns:
        A Matplotlib figure. Write it with its `savefig`.
    """
    units, seen = label_units(problem, length_unit, time_unit), View.of(view)
    rows = stacked(problem, units[LENGTH], seen, _meeting_point(problem), 1)
    given = [name for name in _MATERIALS if _given(problem, name) is not None]
    shown = {} if quantity else _varying(rows[0], problem)
    for name in [one_of("The quantity", quantity, given)] if quantity else given[: not shown]:
        shown[name] = _material_planes(rows[0], problem, name)
    if len(shown) > 1 and not view.keys() & {"ax", "vmin", "vmax"}:
        rows = stacked(problem, units[LENGTH], seen, _meeting_point(problem), len(shown))
    for sections, (name, planes) in zip(rows, shown.items(), strict=False):
        sections.draw(planes, material(problem, name, units[SPEED]))
    for sections in rows:
        sections.shade_air()
        _mark_points(sections, problem)
        sections.finish("")
    if problem.sources or len(problem.receivers):
        rows[0].panels[0].legend(loc="lower right", fontsize=8)
    return rows[0].finish("Model")


def _draw_field(
    sections: Sections, problem: Problem, planes: list[np.ndarray], limit: float
) -> list[Artist]:
    """Draw the field over the model in grey, which shows through where the field is weak."""
    for model in list(_varying(sections, problem).values())[: problem.mesh.dim > 1]:
        sections.draw(model, None, cmap=ListedColormap(colormaps["gray"](np.linspace(1, 0.6, 64))))
    colours = colormaps["RdBu_r"](np.linspace(0, 1, 255))
    colours[:, 3] = np.minimum(1, 5 * np.abs(np.linspace(-1, 1, 255)))
    style = {"cmap": ListedColormap(colours), "vmin": -limit, "vmax": limit}
    artists = sections.draw(planes, _field(problem), **style)
    sections.shade_air()
    _draw_shapes(sections, problem, "black")
    return artists


def plot_field(
    problem: Problem, u: np.ndarray, time: float, length_unit: str = "", time_unit: str = "s",
    **view: Any,
) -> Figure:  # fmt: skip
    """Draw a wavefield over the model; in 3D, as three slices through the first source.

    Args:
        problem: The problem, for its mesh and its medium.
        u: The field at the mesh's nodes, [ix, iy, iz].
        time: The field's time, for the title.
        length_unit, time_unit: The units for the labels, in place of the problem's.
        **view: ax, db, vmax, zoom and the others of `help(cw.plots)`.

    Returns:
        A Matplotlib figure. Write it with its `savefig`.
    """
    units = label_units(problem, length_unit, time_unit)
    sections = Sections(problem, units[LENGTH], View.of(view), _meeting_point(problem))
    planes = sections.planes_of(u)
    _draw_field(sections, problem, planes, symmetric_limit(planes))
    return sections.finish(_field_title(time, units[TIME]))


def position_of_maximum(problem: Problem, values: np.ndarray) -> list[float]:
    node = np.unravel_index(np.argmax(values), np.shape(values))
    return [
        float(x[min(int(i), x.size - 1)]) for x, i in zip(problem.mesh.nodes, node, strict=False)
    ]


def draw_map(
    problem: Problem, values: np.ndarray, quantity: Quantity, title: str, length_unit: str,
    view: View, through: Sequence[float] | None = None,
) -> Figure:  # fmt: skip
    """Draw a positive map or a phase, with the transducers and the outline of the medium."""
    if through is None and problem.mesh.dim == 3:
        through = position_of_maximum(problem, values)
    sections = Sections(problem, label_units(problem, length_unit)[LENGTH], view, through)
    planes = sections.planes_of(values)
    if quantity.unit == "rad":
        artists = sections.draw(planes, quantity, cmap="twilight", vmin=-np.pi, vmax=np.pi)
        for image in artists if problem.mesh.dim > 1 and problem.mesh.is_uniform else ():
            image.set_interpolation("nearest")  # any other would ring at each jump of 2π
    else:
        has_poles = problem.mesh.dim > 1 and not all(one.support for one in problem.sources)
        has_poles = has_poles and quantity.unit not in ("K", "min")  # a hot spot must show
        limit = symmetric_limit(planes, 99.9 if has_poles else 100)
        sections.draw(planes, quantity, cmap="inferno", vmin=0, vmax=limit)
    for model in list(_varying(sections, problem).values())[:1]:
        sections.outline(model)
    sections.shade_air()
    _draw_shapes(sections, problem, "cyan")
    return sections.finish(title)


def plot_quantity(
    problem: Problem, values: np.ndarray, name: str, unit: str, title: str, **view: Any
) -> Figure:
    least = {} if view.get("db") else {"vmin": float(np.min(values))}
    return draw_map(problem, values, Quantity(name, unit), title, "", View.of(least | view))


def plot_map(
    problem: Problem, values: np.ndarray, title: str = "", length_unit: str = "", **view: Any
) -> Figure:
    """Draw a positive map, such as the peak pressure; in 3D, as slices through its maximum.

    Args:
        problem: The problem, for its mesh.
        values: The map at the mesh's nodes, [ix, iy, iz].
        title: The figure's title.
        length_unit: The unit for the labels, in place of the problem's.
        **view: ax, db, vmax, zoom and the others of `help(cw.plots)`.

    Returns:
        A Matplotlib figure. Write it with its `savefig`.
    """
    return draw_map(problem, values, _field(problem), title, length_unit, View.of(view))


def plot_steady(
    problem: Problem,
    values: np.ndarray,
    quantity: str = "amplitude",
    length_unit: str = "",
    through: Sequence[float] | None = None,
    **view: Any,
) -> Figure:
    """Draw a map of a steady state, with its transducers and the outline of the medium.

    Args:
        problem: The problem, for its mesh and its medium.
        values: The `SteadyState`'s attribute of the name `quantity`, [ix, iy, iz].
        quantity: "amplitude", "phase", "intensity" or "heat".
        length_unit: The unit for the labels, in place of the problem's.
        through: In 3D, the point where the three slices meet; by default, the greatest value's.
        **view: ax, db, vmax, zoom and the others of `help(cw.plots)`.

    Returns:
        A Matplotlib figure. Write it with its `savefig`.
    """
    unit = _STEADY_UNITS[one_of("The quantity", quantity, _STEADY_UNITS)]
    seen = View.of(view | {"through": through}, ["db"] * (quantity == "phase"))
    shown = Quantity(quantity, unit or field_unit(problem))
    return draw_map(problem, values, shown, f"Steady state: {quantity}", length_unit, seen)


def plot_gather(
    problem: Problem,
    times: np.ndarray,
    traces: np.ndarray,
    length_unit: str = "",
    time_unit: str = "s",
    **view: Any,
) -> Figure:
    """Draw a shot gather: up to 8 traces as curves, and more as an image with time downwards.

    Args:
        problem: The problem, for its receivers. Without any, the traces are numbered.
        times: The times of the samples, [time].
        traces: The samples, [receiver, time].
        length_unit, time_unit: The units for the labels, in place of the problem's.
        **view: ax, db, vmin, vmax, cmap and zoom, as in `help(cw.plots)`.

    Returns:
        A Matplotlib figure. Write it with its `savefig`.
    """
    units, seen = label_units(problem, length_unit, time_unit), View.of(view, ["plane", "through"])
    times, traces, receivers = np.asarray(times), np.asanyarray(traces), problem.receivers
    if traces.shape != (len(receivers) or len(traces), times.size) or not len(traces):
        raise InputError(
            f"A gather of {len(receivers)} receivers and {times.size} times cannot have traces of "
            f"the shape {traces.shape}. Give them as [receiver, time]."
        )
    is_image, time_label = len(traces) > _MOST_CURVES, labelled("time", units[TIME])
    geophones, quantity = geophones_of(receivers), _field(problem)
    if geophones:
        quantity = Quantity(
            f"{labelled(*quantity)}, or " * (len(geophones) < len(traces)) + "particle velocity"
        )
    places, label = _receiver_axis(problem, len(traces), units[LENGTH])
    order = np.argsort(places)
    margins = np.r_[places.min() - 1, places[order], places.max() + 1]
    some, during = seen.windows([places[order] if len(traces) > 1 else margins, times])
    order, times = order[some] if len(traces) > 1 else order, times[during]
    (panel,) = seen.panels(1) or [single_panel(6, 5, has_colour_bar=is_image)]
    panel.set_title("Shot gather")
    if not is_image:
        (curves,), quantity, style = seen.scaled(
            [traces[np.sort(order), during]], quantity, {}, traces
        )
        for number, curve in zip(np.sort(order), curves, strict=True):
            position = receivers[number] if len(receivers) else [number + 1]
            name = ", ".join(f"{x:.8g}" for x in position)
            panel.plot(times, curve, lw=1, label=name + " (geophone)" * int(number in geophones))
        label_values(panel, quantity, style, seen)
        panel.set_xlabel(time_label)
        panel.legend(title=labelled("receiver", units[LENGTH] * bool(len(receivers))), fontsize=8)
        return figure_of(panel)
    order, skip = order[:: order.size // _MOST_TRACES + 1], times.size // 2000 + 1
    values = traces[order, during][:, ::skip].T
    limit = symmetric_limit([values], 98)
    style = {"cmap": "gray_r", "vmin": -limit, "vmax": limit}
    (values,), quantity, style = seen.scaled([values], quantity, style, traces)
    image = panel.pcolorfast(cell_edges(places[order]), cell_edges(times[::skip]), values, **style)
    panel.set(xlabel=label, ylabel=time_label, ylim=(times[-1], times[0]))
    add_colour_bar([image], [panel], quantity, seen.ax is None)
    return figure_of(panel)


def _receiver_axis(problem: Problem, count: int, unit: str) -> tuple[np.ndarray, str]:
    """Where a gather's traces lie, with the label: along their line, or else by their numbers."""
    if len(problem.receivers):
        axis = int(np.ptp(problem.receivers, axis=0).argmax())
        places = problem.receivers[:, axis]
        if (np.diff(places) > 0).all() or (np.diff(places) < 0).all():
            return places, labelled(f"receiver {axis_titles(problem)[axis]}", unit)
    return np.arange(1, count + 1), "receiver number"


def animate(
    path: str | Path,
    problem: Problem,
    frames: Sequence[tuple[float, np.ndarray]],
    length_unit: str = "",
    time_unit: str = "s",
    **view: Any,
) -> None:
    """Write wavefields as an animated GIF, drawn as by `plot_field` on one colour scale.

    Args:
        path: The file to write.
        problem: The problem, for its mesh and its medium.
        frames: One or more pairs of a time and a field, [ix, iy, iz].
        length_unit, time_unit: The units for the labels, in place of the problem's.
        **view: vmin, vmax, cmap, zoom, plane and through, as in `help(cw.plots)`.
    """
    units, seen = label_units(problem, length_unit, time_unit), View.of(view, ["ax", "db"])
    sections = Sections(problem, units[LENGTH], seen, _meeting_point(problem))
    figure, frames = figure_of(sections.panels[0]), list(frames)
    figure.set_dpi(80)
    planes = [sections.planes_of(u) for _, u in frames]
    limits = [symmetric_limit(some) for some in planes if any(map(np.any, some))]
    limit = float(np.median(limits or [1]))
    artists = _draw_field(sections, problem, planes[0], limit)
    if problem.mesh.dim == 1 and seen.vmax is None:
        sections.panels[0].set_ylim(np.array([-1.05, 1.05]) * (np.abs(planes).max() or 1))
    images = []
    for (time, _), some in zip(frames, planes, strict=True):
        sections.update(artists, some)
        sections.finish(_field_title(time, units[TIME]))
        images.append(rendered(figure).quantize())
        figure.set_layout_engine("none")  # so that the frames do not shake
    images[0].save(path, "GIF", save_all=True, append_images=images[1:], duration=80, loop=0)


def plot_residuals(
    histories: dict[str, list[float]],
    spectrum: tuple[float, float] | None,
    title: str,
    **view: Any,
) -> Figure:
    (panel,) = panels_in_a_row(View.of_curves(view), 1, (9, 5))
    shown = {
        name: np.array(norms) / norms[0] for name, norms in histories.items() if norms and norms[0]
    }
    for (name, norms), marker in zip(shown.items(), "osD^v<>ph" * len(shown), strict=False):
        panel.semilogy(norms, marker=marker, mfc="none", lw=1, label=name)
    if spectrum and shown and spectrum[0] < spectrum[1]:
        q0, q1 = contraction_rates(spectrum)
        steps, limits = np.arange(max(map(len, shown.values()))), panel.get_ylim()
        panel.semilogy(q0**steps, "k--", lw=1, label=f"$q_0^l$, $q_0$ = {q0:.3g}")
        chebyshev = 2 * q1**steps / (1 + q1 ** (2 * steps))
        panel.semilogy(chebyshev, "k:", lw=1, label=f"$2q_1^l/(1 + q_1^{{2l}})$, $q_1$ = {q1:.3g}")
        panel.set_ylim(limits)
    panel.set(xlabel="iteration $l$", ylabel="residual / first residual", title=title)
    panel.xaxis.get_major_locator().set_params(integer=True)
    if shown:
        panel.legend(fontsize=9, loc="upper left", bbox_to_anchor=(1, 1))
    return figure_of(panel)
