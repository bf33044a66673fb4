"""Keeping a filtered ρ positive, where a strong contrast makes it ring too low."""

import functools
from collections.abc import Callable, Sequence

import numpy as np

from ...problem.boxes import Box, intersect, relative, whole
from ..communicator import Communicator
from ..mesh.axis import Axis

LEAST_SHARE = 0.3  # of the medium's least ρ, under which ringing may not take it
AIM = 1.5  # in units of the floor
_PASSES, _RADIUS, _GAIN = 10, 4, 1.8


def _short_waves(values: np.ndarray) -> np.ndarray:
    from scipy.ndimage import convolve1d

    places, smooth = np.arange(-_RADIUS, _RADIUS + 1), values
    kernel = np.sinc(0.6 * places) * np.exp(-((places / 3) ** 2))
    for axis in range(values.ndim):
        smooth = convolve1d(smooth, kernel / kernel.sum(), axis, mode="mirror")
    return values - smooth


class PositivityCorrection:
    """Raises ρ to the floor in place, and takes back nearby the long waves in what was added.
    That is linear but for the places that are raised, which it keeps."""

    def __init__(self, rho: np.ndarray, floor: float) -> None:
        self._raised = []
        for _ in range(_PASSES):
            lacking = np.maximum(AIM * floor - rho, 0)
            self._raised.append(np.nonzero(lacking))
            rho += _short_waves(_GAIN * lacking)
        self._clipped = np.nonzero(rho < floor)
        rho[self._clipped] = floor

    def tangent(self, change: np.ndarray) -> np.ndarray:
        for raised in self._raised:
            lacking = np.zeros(change.shape)
            lacking[raised] = -_GAIN * change[raised]
            change = change + _short_waves(lacking)
        change[self._clipped] = 0.0
        return change

    def transposed(self, values: np.ndarray) -> np.ndarray:
        """A mirrored convolution is symmetric under the trapezoidal rule's weights."""
        shares = [np.pad(np.ones(n - 2), 1, constant_values=0.5) for n in values.shape]
        weights, values = functools.reduce(np.multiply, np.ix_(*shares)), values.copy()
        values[self._clipped] = 0.0
        for raised in reversed(self._raised):
            values[raised] -= _GAIN * weights[raised] * _short_waves(values / weights)[raised]
        return values


def positive(
    rho: np.ndarray, rho_in: Callable[[Box], np.ndarray], axes: Sequence[Axis], box: Box,
    least_rho: float, comm: Communicator,
) -> np.ndarray:  # fmt: skip
    """The filtered ρ on a box, lifted if it falls under the floor anywhere."""
    floor = LEAST_SHARE * least_rho
    if not comm.greatest(lambda: np.array([float(rho.min(initial=np.inf) < floor)]))[0]:
        return rho
    reach = _PASSES * _RADIUS * (rho.size > 0)
    wide = tuple(slice(part.start - reach, part.stop + reach) for part in box)
    wide = intersect(wide, whole([axis.count for axis in axes]))
    rho = rho.copy() if comm.size == 1 and wide == box else rho_in(wide)
    PositivityCorrection(rho, floor)
    return rho[relative(box, wide)]
