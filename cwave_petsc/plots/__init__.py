"""Pictures, as Matplotlib figures. They stand apart because Matplotlib is slow to import."""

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
