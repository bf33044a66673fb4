"""The map from the optimizer's unknowns to a field: preconditioned, smoothed and bounded."""

import numpy as np

from ..grid.model_grid import Layout
from ..planning.accuracy.survey_analysis import Bounds


class Update:
    """field = start + free·smoothed(scales·x), cut off at the bounds. Arrays are on the layout's
    box, and the methods are collective.

    TAO keeps the bounds by itself, so the cut matters only with smoothing.
    """

    def __init__(
        self,
        layout: Layout,
        start: np.ndarray,
        free: np.ndarray,
        weights: np.ndarray,
        widths: np.ndarray,
        bounds: Bounds,
        scale: float,
    ) -> None:
        """At the greatest of the `weights`, x = 1 stands for a change by the `scale`."""
        self._layout, self._start, self._free, self._widths = layout, start, free, widths
        self._bounds = bounds
        # A dark node's large scale must not be smeared over a bright neighbour.
        self._scales = scale / np.sqrt(np.where(free, self._smoothed(free / weights), 1))

    def _smoothed(self, values: np.ndarray) -> np.ndarray:
        return self._layout.smoothed(values, self._widths)

    def _bound(self, end: int) -> np.ndarray:
        return (np.minimum, np.maximum)[end](self._bounds[end], self._start)

    def limit(self, end: int) -> np.ndarray:
        """The lower or the upper bound of x."""
        return (self._bound(end) - self._start) / self._scales

    def tangent(self, x: np.ndarray) -> np.ndarray:
        return self._free * self._smoothed(self._free * self._scales * x)

    def field(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """With the nodes at which it is not cut off."""
        uncut = self._start + self.tangent(x)
        values = uncut.clip(self._bound(0), self._bound(1))
        uncut -= values
        return values, np.abs(uncut, out=uncut) <= 1e-12 * values

    def transposed(self, gradient: np.ndarray) -> np.ndarray:
        return self._free * self._scales * self._smoothed(gradient * self._free)
