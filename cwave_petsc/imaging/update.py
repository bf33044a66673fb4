"""The map from the optimizer's unknowns to the speed: preconditioned, smoothed and bounded."""

import numpy as np


class Update:
    """speed = start + free·smoothed(scales·x), cut off at the bounds.

    TAO keeps the bounds by itself, so the cut matters only with smoothing.
    """

    def __init__(
        self,
        start: np.ndarray,
        free: np.ndarray,
        weights: np.ndarray,
        widths: np.ndarray,
        bounds: tuple[float, float],
    ) -> None:
        self._start, self._free, self._widths = start, free, widths
        # A dark node's large scale must not be smeared over a bright neighbour.
        curvature = np.where(free, self._smoothed(free / weights), 1)
        scales = (bounds[1] - bounds[0]) / np.sqrt(curvature)
        self._scales = scales * free
        self._bounds = np.minimum(bounds[0], start), np.maximum(bounds[1], start)
        self.lower, self.upper = ((bound - start) / scales for bound in self._bounds)

    def _smoothed(self, values: np.ndarray) -> np.ndarray:
        from scipy.ndimage import gaussian_filter

        return gaussian_filter(values, self._widths)  # which is symmetric

    def _uncut(self, x: np.ndarray) -> np.ndarray:
        return self._start + self._free * self._smoothed(self._scales * x.reshape(self._free.shape))

    def speed(self, x: np.ndarray) -> np.ndarray:
        return self._uncut(x).clip(*self._bounds)

    def transposed(self, x: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        is_uncut = np.isclose(self._uncut(x), self.speed(x), 1e-12, 0)
        return self._scales * self._smoothed(gradient * self._free * is_uncut)
