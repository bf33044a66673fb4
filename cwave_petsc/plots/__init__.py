"""Pictures, as Matplotlib figures. They stand apart because Matplotlib is slow to import.

The labels follow the problem's `units`. A 3D field is drawn as three slices. These keywords choose
the view, in the functions here and in the `plot` of every result:

    ax: Your own Axes to draw into, or a list with one for each panel. One Axes gets one slice.
    db: Draw 20·log₁₀(|value|/greatest), over a range of so many dB. True stands for 40.
    vmin, vmax: The ends of the colour scale, in the values' own unit or in dB.
    cmap: The name of a Matplotlib colour map.
    zoom: The (low, high) of each axis, or None for all of one. A gather's are receiver and time.
    plane: In 3D, the one slice to draw: "xz", "yz" or "xy".
    through: In 3D, the point where the slices meet.
"""

from .imaging import plot_image, plot_speeds
from .pictures import animate, plot_field, plot_gather, plot_map, plot_model, plot_steady

__all__ = [
    "animate",
    "plot_field",
    "plot_gather",
    "plot_image",
    "plot_map",
    "plot_model",
    "plot_speeds",
    "plot_steady",
]
