"""Figures and their panels, new or the user's own, with their colour scales."""

import dataclasses
import functools
import io
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from matplotlib import get_backend
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.ticker import Formatter, FuncFormatter, ScalarFormatter
from PIL import Image

from ..errors import InputError, KeywordError, suggestion
from ..problem import checks

# Margins in inches, with room for labels of seven characters.
_LEFT, _RIGHT, _BOTTOM, _TOP, _COLOUR_BAR = 1.0, 0.35, 0.55, 0.45, 1.0
_USUAL_DECIBELS = 40.0
# A unit's larger ones, in which a scale is labelled once it reaches them.
_MULTIPLES = {
    "Pa": {"kPa": 1e3, "MPa": 1e6}, "W/m²": {"W/cm²": 1e4}, "W/m³": {"W/cm³": 1e6},
}  # fmt: skip


class Picture(Figure):
    """A figure that a notebook shows, even if pyplot does not know it."""

    def _repr_png_(self) -> bytes:
        self.savefig(png := io.BytesIO(), format="png")
        return png.getvalue()


def _before_it_is_shown(figure: Figure, **_: object) -> dict[str, Any]:
    if (pyplot := sys.modules.get("matplotlib.pyplot")) and "inline" in get_backend():
        pyplot.close(figure)  # or it would be shown again at the cell's end
    return {}


def in_pyplot(figure: Figure) -> Figure:
    from matplotlib import pyplot

    return pyplot.figure(FigureClass=lambda **_: figure)


@dataclass(frozen=True)
class View:
    """The keywords that the package's docstring describes."""

    ax: Any = None
    db: Any = None
    vmin: float | None = None
    vmax: float | None = None
    cmap: Any = None
    zoom: Any = None
    plane: str | None = None
    through: Any = None

    @classmethod
    def of(cls, given: dict[str, Any], refused: Sequence[str] = ()) -> "View":
        known = [field.name for field in dataclasses.fields(cls) if field.name not in refused]
        for name in given.keys() - known:
            raise KeywordError(
                f"This picture takes no {name}.{suggestion(name, known)} It takes "
                f"{', '.join(known) or 'no keywords'}."
            )
        view = cls(**given)
        if view.db and view.db is not True:
            checks.positive("db, the range of the scale,", view.db)
        for name in ("vmin", "vmax"):
            if given.get(name) is not None:
                checks.finite(f"{name}, in the values' own unit,", given[name])
        return view

    @classmethod
    def of_curves(cls, given: dict[str, Any]) -> "View":
        return cls.of(given, [field.name for field in dataclasses.fields(cls)][1:])

    def panels(self, count: int) -> list[Axes]:
        """The user's panels, of which there must be so many; or none."""
        own = [] if self.ax is None else list(np.ravel(self.ax))
        if own and (len(own) != count or not all(isinstance(x, Axes) for x in own)):
            raise InputError(f"This picture has {count} panels. Give ax as many Matplotlib Axes.")
        return own

    def windows(self, axes: Sequence[np.ndarray]) -> list[slice]:
        """For each axis's rising coordinates, the indices that cover the zoom."""
        zoom = [None] * len(axes) if self.zoom is None else list(checks.as_tuple(self.zoom))
        zoom = [zoom] if len(axes) == 1 and len(zoom) == 2 else zoom
        if len(zoom) != len(axes) or any(x is not None and np.shape(x) != (2,) for x in zoom):
            raise InputError(
                f"zoom takes a pair (low, high), or None, for each of {len(axes)} axes."
            )
        found = []
        for x, ends in zip(axes, zoom, strict=True):
            low, high = sorted(
                edge if end is None else checks.finite("An end of the zoom", end)
                for end, edge in zip(x[[0, -1]] if ends is None else ends, x[[0, -1]], strict=True)
            )
            if not (low < high and low < x[-1] and high > x[0]):
                raise InputError(
                    f"The zoom from {low:g} to {high:g} shows nothing of an axis that runs from "
                    f"{x[0]:g} to {x[-1]:g}. Check its unit."
                )
            first, last = np.searchsorted(x, low, "right") - 1, np.searchsorted(x, high)
            found.append(slice(max(first, 0), min(last + 1, x.size)))
        return found

    def scaled(
        self,
        arrays: list[np.ndarray],
        quantity: "Quantity",
        style: dict[str, Any],
        whole: Any = None,
    ) -> tuple[list[np.ndarray], "Quantity", dict[str, Any]]:
        """The values, their name and their style, as the user's scale changes them. 0 dB is the
        greatest of the `whole` array that they are cut from."""
        if self.db:
            span = _USUAL_DECIBELS if self.db is True else self.db
            sizes = [np.abs(x) for x in arrays]
            greatest = max(np.abs(x).max() for x in (sizes if whole is None else [whole])) or 1.0
            per_decade = 10 if quantity.unit in ("W/m²", "W/m³", "K", "min") else 20
            arrays = [per_decade * np.log10((x / greatest).clip(1e-30)) for x in sizes]
            arrays = [x.clip(min(-span, self.vmin or 0)) for x in arrays]
            quantity = Quantity(quantity.name, "dB")
            is_grey = str(style.get("cmap")).startswith("gray")
            style = {"cmap": "gray" if is_grey else "inferno", "vmin": -span, "vmax": 0}
        own = {name: getattr(self, name) for name in ("vmin", "vmax", "cmap")}
        if self.vmax is not None and style.get("vmin", 0) == -style.get("vmax", 1):
            style = style | {"vmin": -self.vmax}
        style = {"vmin": min(map(np.min, arrays)), "vmax": max(map(np.max, arrays))} | style
        style |= {name: value for name, value in own.items() if value is not None}
        if style["vmin"] > style["vmax"]:
            raise InputError(f"The scale would run from {style['vmin']:g} to {style['vmax']:g}.")
        return arrays, quantity, style


class Quantity(NamedTuple):
    """What a colour bar or an axis shows."""

    name: str
    unit: str = ""

    def label_and_ticks(self, greatest: float) -> tuple[str, Formatter]:
        """In the multiple of the unit that suits the greatest value: 300 kPa, and not 300000."""
        fitting = [
            (x, size)
            for x, size in _MULTIPLES.get(self.unit, {}).items()
            if greatest >= size / 10 ** ("W" in x)
        ]
        if not fitting:
            ticks = ScalarFormatter(useMathText=True)
            ticks.set_powerlimits((-3, 5))
            return labelled(*self), ticks
        unit, size = fitting[-1]
        return labelled(self.name, unit), FuncFormatter(
            lambda x, _: Formatter.fix_minus(f"{x / size:.6g}")
        )


def labelled(name: str, unit: str) -> str:
    return f"{name} ({unit})" if unit else name


def single_panel(width: float, height: float, has_colour_bar: bool) -> Axes:
    """A panel of so many inches, in a new figure. A layout engine would double its drawing time."""
    size = _LEFT + width + _RIGHT + _COLOUR_BAR * has_colour_bar, _BOTTOM + height + _TOP
    box = np.array([(_LEFT, _BOTTOM), (width, height)]) / size
    return Picture(figsize=size, dpi=120, layout="none").add_axes(box.ravel())


def panels_in_a_row(view: View, count: int, size: tuple[float, float], **more: Any) -> list[Axes]:
    """The user's panels, or those of a new figure of this size in inches."""
    return view.panels(count) or list(
        Picture(figsize=size, dpi=120, layout="constrained").subplots(
            1, count, squeeze=False, **more
        )[0]
    )


def figure_of(panel: Axes) -> Figure:
    """The whole figure, even from a subfigure, prepared to be the value of a notebook's cell."""
    figure = panel.figure.figure
    vars(figure)["_repr_mimebundle_"] = functools.partial(_before_it_is_shown, figure)
    return figure


def label_values(panel: Axes, quantity: Quantity, style: dict[str, Any], view: View) -> None:
    """Label the vertical axis of curves, and give it the range that the user has asked for."""
    label, ticks = quantity.label_and_ticks(max(abs(style["vmin"]), abs(style["vmax"])))
    panel.set_ylabel(label)
    panel.yaxis.set_major_formatter(ticks)
    if view.db or (view.vmin, view.vmax) != (None, None):
        panel.set_ylim(style["vmin"], style["vmax"])


def add_colour_bar(
    images: Sequence[Artist], panels: Sequence[Axes], quantity: Quantity, is_own: bool
) -> None:
    """Its ends are arrows where values lie beyond the scale. `is_own` if we made the figure."""
    figure, last, (low, high) = panels[0].figure, panels[-1], images[0].get_clim()
    is_under = any(image.get_array().min() < low for image in images)
    is_over = any(image.get_array().max() > high for image in images)
    label, ticks = quantity.label_and_ticks(max(abs(low), abs(high)))
    style = {"label": label, "format": ticks}
    style["extend"] = [["neither", "max"], ["min", "both"]][is_under][is_over]
    if last.get_subplotspec() and len(panels) > 1:
        figure.colorbar(images[0], ax=panels, shrink=0.85, **style)
    elif last.get_subplotspec() or not is_own:  # this width makes it as tall as the picture
        ratio = last.get_data_ratio() if last.get_aspect() == 1 else 1
        figure.colorbar(
            images[0], ax=last, fraction=0.046 * np.clip(ratio, 0.5, 2), pad=0.04, **style
        )
    else:
        box, inch = last.get_position(), 1 / figure.get_figwidth()
        bar = figure.add_axes((box.x1 + 0.15 * inch, box.y0, 0.18 * inch, box.height))
        figure.colorbar(images[0], cax=bar, **style)


def rendered(figure: Figure) -> Image.Image:
    """A figure as an image. It is drawn once, where `savefig` draws twice with a layout engine."""
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")


def symmetric_limit(values: Sequence[np.ndarray], percentile: float = 99.7) -> float:
    """A colour limit from a percentile of |values|, so that a source's peak does not set it."""
    sizes = np.abs(np.concatenate([np.ravel(part) for part in values]))
    return float(max(np.percentile(sizes, percentile), 1e-3 * sizes.max()) or 1.0)


def cell_edges(nodes: np.ndarray) -> np.ndarray:
    padded = np.concatenate([[2 * nodes[0] - nodes[1]], nodes, [2 * nodes[-1] - nodes[-2]]])
    return (padded[:-1] + padded[1:]) / 2
