"""Pictures, as Matplotlib figures. They stand apart because Matplotlib is slow to import."""

from .pictures import animate, plot_field, plot_gather, plot_map, plot_model

__all__ = ["animate", "plot_field", "plot_gather", "plot_map", "plot_model"]
