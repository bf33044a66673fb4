"""A figure's layout and its pixels."""

from collections.abc import Sequence

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

# Margins in inches, with room for labels of seven characters.
_LEFT, _RIGHT, _BOTTOM, _TOP, _COLOUR_BAR = 1.0, 0.35, 0.55, 0.45, 1.0


def single_panel(width: float, height: float, has_colour_bar: bool) -> Axes:
    """A panel of so many inches, in a new figure. A layout engine would double its drawing time."""
    size = _LEFT + width + _RIGHT + _COLOUR_BAR * has_colour_bar, _BOTTOM + height + _TOP
    box = np.array([(_LEFT, _BOTTOM), (width, height)]) / size
    return Figure(figsize=size, dpi=120, layout="none").add_axes(box.ravel())


def add_colour_bar(image: Artist, panels: Sequence[Axes], label: str) -> None:
    figure, last = panels[0].figure, panels[-1]
    if last.get_subplotspec():
        figure.colorbar(image, ax=panels, label=label, shrink=0.85)
        return
    box, inch = last.get_position(), 1 / figure.get_figwidth()
    bar = figure.add_axes((box.x1 + 0.15 * inch, box.y0, 0.18 * inch, box.height))
    figure.colorbar(image, cax=bar, label=label)


def rendered(figure: Figure) -> Image.Image:
    """It is drawn once, where `savefig` would draw a figure with a layout engine twice."""
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
