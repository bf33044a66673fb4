"""A field on a problem's mesh, drawn as a curve, a section, or three slices."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure

from ..discretization.medium.air import air_of
from ..errors import InputError, one_of
from ..problem import checks, fields
from ..problem.boxes import Box
from ..problem.elements import Shape
from ..problem.medium import FieldSampler
from ..problem.printing import axis_titles, voxels_of
from ..problem.problem import Problem
from ..units import LENGTH, unit_labels
from .figures import (
    Picture,
    Quantity,
    View,
    add_colour_bar,
    cell_edges,
    figure_of,
    label_values,
    labelled,
    panels_in_a_row,
    single_panel,
)

Reader = Callable[[Box], np.ndarray]
_MOST_PIXELS = 1500  # along an axis
_EDGE_SAMPLES, _AIR = 900, "#eaf4fb"
_SLICES = {"xz": (0, 2), "yz": (1, 2), "xy": (0, 1)}


def _planes_of(dim: int, view: View) -> list[tuple[int, ...]]:
    if dim < 3:
        if view.plane is not None:
            raise InputError(f"plane picks a slice of a 3D field, and this one is {dim}D. Drop it.")
        return [tuple(range(dim))]
    if view.plane is None and (view.ax is None or np.size(view.ax) > 1):
        return list(_SLICES.values())
    return [_SLICES[one_of("The plane", view.plane or "xz", _SLICES)]]


class Sections:
    """A panel for each plane. In 3D, the planes meet at the view's point, or else at `through`.

    The last axis points down, except in a head scan.
    """

    def __init__(
        self, problem: Problem, unit: str, view: View, through: Sequence[float] | None = None,
        within: SubFigure | None = None,
    ) -> None:  # fmt: skip
        """Draw into the view's panels, `within` a part of a figure, or in a new one."""
        self._problem, self._view, mesh = problem, view, problem.mesh
        self.mesh, self.pairs = mesh, _planes_of(mesh.dim, view)
        self._box = [
            slice(x.start, x.stop, (x.stop - x.start) // _MOST_PIXELS + 1)
            for x in view.windows(mesh.nodes)
        ]
        self._ends = [
            x[[part.start, part.stop - 1]] for x, part in zip(mesh.nodes, self._box, strict=True)
        ]
        self._node, self._whole = self._meeting_node(through), None
        self.panels = view.panels(len(self.pairs)) or self._new_panels(within)
        self._parent, self._slice_title = self.panels[0].figure, ""
        names, unit = axis_titles(problem), unit or unit_labels(problem.units)[LENGTH]
        for panel, pair in zip(self.panels, self.pairs, strict=True):
            panel.set_xlabel(labelled(names[pair[0]], unit))
            panel.ticklabel_format(scilimits=(-3, 6))
            if mesh.dim > 1:
                panel.set_ylabel(labelled(names[pair[1]], unit))
                if 0.1 < self._ratio(pair) < (5 if mesh.dim == 2 else 2.5):
                    panel.set_aspect("equal")
            if mesh.dim == 3:
                cut = 3 - sum(pair)
                place = mesh.nodes[cut][self._node[cut]]
                digits = 1 - int(np.floor(np.log10(mesh.spacing[cut])))
                self._slice_title = f"{names[cut]} = {place.round(digits) + 0:.12g} {unit}".strip()
                panel.set_title(self._slice_title, size=10)
        self._frame()

    def _meeting_node(self, through: Sequence[float] | None) -> list[int]:
        low, high = np.transpose(self._ends)
        if self._view.through is not None:
            through = checks.point("through", self._view.through, self.mesh.dim)
            if any(not x[0] <= p <= x[-1] for x, p in zip(self.mesh.nodes, through, strict=True)):
                raise InputError(f"through {checks.format_point(through)} is outside the mesh.")
        else:
            own = (low + high) / 2 if through is None else np.array(through)
            through = np.where((own >= low) & (own <= high), own, (low + high) / 2).tolist()
        return [int(np.abs(x - p).argmin()) for x, p in zip(self.mesh.nodes, through, strict=True)]

    def _ratio(self, pair: tuple[int, ...]) -> float:
        """A plane's height over its width."""
        return float(np.ptp(self._ends[pair[1]]) / np.ptp(self._ends[pair[0]])) if pair[1:] else 0.4

    def _new_panels(self, within: SubFigure | None) -> list[Axes]:
        widths = np.array([1 / self._ratio(pair) for pair in self.pairs]).clip(0.4, 2.5)
        shares = widths / widths.max()
        if within:
            return list(within.subplots(1, widths.size, squeeze=False, width_ratios=shares)[0])
        if widths.size > 1:
            return panels_in_a_row(
                View(), widths.size, (min(3.4 + 3.5 * widths.sum(), 15), 4.8), width_ratios=shares
            )
        width = 7 if (ratio := self._ratio(self.pairs[0])) < 0.7 else 5
        return [single_panel(width, width * min(max(ratio, 0.2), 1.2), self.mesh.dim > 1)]

    def _frame(self) -> None:
        order = 1 if voxels_of(self._problem) else -1
        for panel, pair in zip(self.panels, self.pairs, strict=True):
            panel.set_xlim(self._ends[pair[0]])
            if pair[1:]:
                panel.set_ylim(self._ends[pair[1]][::order])

    def finish(self, title: str) -> Figure:
        """Give the picture its title, and return its figure. The user's own keeps its title."""
        self._frame()
        if len(self.panels) == 1:
            self.panels[0].set_title(", ".join(filter(None, [title, self._slice_title])))
        elif self._view.ax is None:
            self._parent.suptitle(title)
        return figure_of(self.panels[0])

    def planes(self, read: Reader) -> list[np.ndarray]:
        planes = []
        for pair in self.pairs:
            box = [slice(i, i + 1) for i in self._node]
            for axis in pair:
                box[axis] = slice(self._box[axis].start, self._box[axis].stop)
            sizes = [box[axis].stop - box[axis].start for axis in pair]
            values = np.asarray(read(tuple(box))).reshape(sizes)
            planes.append(values[tuple(slice(None, None, self._box[axis].step) for axis in pair)])
        return planes

    def planes_of(self, values: Any) -> list[np.ndarray]:
        """The planes of an array on the mesh."""
        if np.shape(values) != self.mesh.shape or np.iscomplexobj(values):
            raise InputError(
                f"A picture needs real values of the mesh's shape, {self.mesh.shape}, and these "
                f"are {np.asarray(values).dtype} of the shape {np.shape(values)}."
            )
        self._whole = values
        return self.planes(np.asanyarray(values).__getitem__)

    def _nodes(self, pair: tuple[int, ...]) -> list[np.ndarray]:
        return [self.mesh.nodes[axis][self._box[axis]] for axis in pair]

    def _image(self, panel: Axes, pair: tuple[int, ...], plane: np.ndarray, style: dict) -> Artist:
        across, down = map(cell_edges, self._nodes(pair))
        if not self.mesh.is_uniform:
            return panel.pcolormesh(across, down, plane.T, rasterized=True, **style)
        extent = (*across[[0, -1]], *down[[-1, 0]])
        is_wave = style["vmin"] < 0 < style["vmax"]  # which may have few nodes to a wavelength
        how = {
            "interpolation": "spline16" if is_wave else "bilinear",
            "interpolation_stage": "data",
            "origin": "upper",
        }
        return panel.imshow(plane.T, extent=extent, aspect=panel.get_aspect(), **how, **style)

    def draw(
        self, planes: list[np.ndarray], quantity: Quantity | None, **style: Any
    ) -> list[Artist]:
        """Draw the planes. The quantity names a colour bar or, in 1D, the vertical axis. Without
        one they are a background, to which the view's scale does not apply."""
        view = self._view if quantity else View()
        planes, shown, style = view.scaled(planes, quantity or Quantity(""), style, self._whole)
        if self.mesh.dim == 1:
            lines = self.panels[0].plot(*self._nodes((0,)), planes[0])
            label_values(self.panels[0], shown, style, view)
            return lines
        if style["vmin"] == style["vmax"]:  # the colour bar would widen only the first panel's
            margin = 0.1 * abs(style["vmin"]) or 1
            style |= {"vmin": style["vmin"] - margin, "vmax": style["vmax"] + margin}
        artists = [
            self._image(panel, pair, plane, style)
            for panel, pair, plane in zip(self.panels, self.pairs, planes, strict=True)
        ]
        self._frame()
        if shown.name:
            add_colour_bar(artists, self.panels, shown, self._view.ax is None)
        return artists

    def shade_air(self) -> None:
        """Cover what lies above the topography or in the mask, and draw its edge."""
        problem = self._problem
        is_unknown = any(isinstance(x, fields.Unstored) for x in (problem.mask, problem.topography))
        if is_unknown or (air := air_of(problem)) is None:
            return
        read = air if air.is_faithful else FieldSampler(problem, "mask")
        for panel, pair in zip(self.panels, self.pairs, strict=True):
            places = [x[[i]] for x, i in zip(self.mesh.nodes, self._node, strict=True)]
            for axis in pair:
                low, high = self._ends[axis]
                places[axis] = np.linspace(low, high, _EDGE_SAMPLES)
            found = read(*np.ix_(*places)) if callable(read) else read.on(places)
            across, is_air = [places[axis] for axis in pair], np.squeeze(found >= 0.5)
            if self.mesh.dim == 1:
                tall = panel.get_xaxis_transform()
                panel.fill_between(*across, 0, 1, where=is_air, color=_AIR, transform=tall)
            elif is_air.any():
                panel.contourf(*across, is_air.T, [0.5, 1.5], colors=_AIR)
                if not is_air.all():
                    panel.contour(*across, is_air.T, [0.5], colors="black", linewidths=0.8)

    def update(self, artists: list[Artist], planes: list[np.ndarray]) -> None:
        for artist, plane in zip(artists, planes, strict=True):
            if self.mesh.dim == 1:
                artist.set_ydata(plane)
            else:
                artist.set_array(plane.T)

    def mark(self, points: np.ndarray, **style: object) -> None:
        """Mark points, given as [point, axis], in every panel."""
        low, high = np.transpose(self._ends) + np.outer([-1e-6, 1e-6], self.mesh.spacing)
        points = points[((points >= low) & (points <= high)).all(axis=1)]
        for panel, pair in zip(self.panels, self.pairs, strict=True):
            places = list(points[:, list(pair)].T)
            if self.mesh.dim == 1:  # on the panel's lower edge
                places.append(np.zeros(len(points)))
                style["transform"] = panel.get_xaxis_transform()
            panel.plot(*places, ls="", clip_on=False, in_layout=False, **style)

    def trace(self, shapes: Sequence[Shape], **style: object) -> None:
        """Draw shapes as dots: in 3D, only where a slice cuts them."""
        spacing = max(self.mesh.lengths) / (150 if self.mesh.dim == 3 else 600)
        points = np.vstack([one.sketch(spacing).points for one in shapes])
        if self.mesh.dim < 3:
            return self.mark(points, marker=".", ms=2.5 if self.mesh.dim > 1 else 12, **style)
        for panel, pair in zip(self.panels, self.pairs, strict=True):
            cut = 3 - sum(pair)
            is_cut = np.abs(points[:, cut] - self.mesh.nodes[cut][self._node[cut]]) < spacing
            panel.plot(*points[is_cut][:, pair].T, ".", ms=2.5, **style)

    def outline(self, planes: list[np.ndarray]) -> None:
        """Draw the contour halfway between the least and the greatest value, if they jump."""
        least, greatest = min(map(np.min, planes)), max(map(np.max, planes))
        level = (least + greatest) / 2
        if np.mean([np.mean(np.abs(x - level) < (greatest - least) / 10) for x in planes]) > 0.1:
            return
        for panel, pair, plane in zip(self.panels, self.pairs, planes, strict=True):
            if self.mesh.dim > 1 and plane.min() < level < plane.max():
                panel.contour(*self._nodes(pair), plane.T, [level], colors="white", linewidths=0.6)


def stacked(problem: Problem, unit: str, view: View, through: Any, count: int) -> list[Sections]:
    """Sections for several fields: one under the other, or in equal shares of the user's panels."""
    if view.ax is not None:
        if np.size(view.ax) % count:
            raise InputError(f"This picture shows {count} fields. Give ax as many Matplotlib Axes.")
        shares = np.reshape(view.ax, (count, -1))
        return [Sections(problem, unit, dataclasses.replace(view, ax=x), through) for x in shares]
    first = Sections(problem, unit, view, through)
    if count == 1:
        return [first]
    width, height = figure_of(first.panels[0]).get_size_inches()
    figure = Picture(figsize=(width, height * count), dpi=100, layout="constrained")
    figure.get_layout_engine().set(w_pad=0.15, h_pad=0.1)
    return [Sections(problem, unit, view, through, x) for x in figure.subfigures(count)]
