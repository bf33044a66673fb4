"""The positivity correction, for where Gibbs ringing takes a filtered ρ too low."""

import functools
from collections.abc import Callable, Sequence

import numpy as np

from ...problem.boxes import Box, relative, widened
from ..communicator import Communicator
from ..mesh.axis import Axis

LEAST_SHARE = 0.3  # the floor, as a share of the least ρ of the unfiltered medium
AIM = 1.5  # each pass raises values toward this multiple of the floor
_PASSES, _RADIUS, _GAIN = 10, 4, 1.8
REACH = _PASSES * _RADIUS  # nodes, over which the correction spreads


def _high_pass(values: np.ndarray) -> np.ndarray:
    from scipy.ndimage import convolve1d

    places, smooth = np.arange(-_RADIUS, _RADIUS + 1), values
    kernel = np.sinc(0.6 * places) * np.exp(-((places / 3) ** 2))
    for axis in range(values.ndim):
        smooth = convolve1d(smooth, kernel / kernel.sum(), axis, mode="mirror")
    return values - smooth


class PositivityCorrection:
    """Raises ρ to the floor in place, by adding only short wavelengths, so that waves hardly
    notice.

    Each pass adds the high-pass filtered deficit, and what is still too low is clipped. The nodes
    that were raised are recorded: with those fixed the map is affine, and `tangent` is its
    derivative.
    """

    def __init__(self, rho: np.ndarray, floor: float) -> None:
        self._raised = []
        for _ in range(_PASSES):
            deficit = np.maximum(AIM * floor - rho, 0)
            self._raised.append(np.nonzero(deficit))
            rho += _high_pass(_GAIN * deficit)
        self._clipped = np.nonzero(rho < floor)
        rho[self._clipped] = floor

    def tangent(self, change: np.ndarray) -> np.ndarray:
        for raised in self._raised:
            deficit = np.zeros(change.shape)
            deficit[raised] = -_GAIN * change[raised]
            change = change + _high_pass(deficit)
        change[self._clipped] = 0.0
        return change

    def transposed(self, values: np.ndarray) -> np.ndarray:
        """The transpose of `tangent`. Trapezoidal weights make a mirrored filter symmetric."""
        shares = [np.pad(np.ones(n - 2), 1, constant_values=0.5) for n in values.shape]
        weights, values = functools.reduce(np.multiply, np.ix_(*shares)), values.copy()
        values[self._clipped] = 0.0
        for raised in reversed(self._raised):
            values[raised] -= _GAIN * weights[raised] * _high_pass(values / weights)[raised]
        return values


def positive(
    rho: np.ndarray, rho_in: Callable[[Box], np.ndarray], axes: Sequence[Axis], box: Box,
    least_rho: float, comm: Communicator,
) -> np.ndarray:  # fmt: skip
    """Correct ρ on a box if any rank's falls under the floor. `rho_in` filters a wider box."""
    floor = LEAST_SHARE * least_rho
    if not comm.greatest(lambda: np.array([float(rho.min(initial=np.inf) < floor)]))[0]:
        return rho
    wide = widened(box, REACH * (rho.size > 0), [axis.count for axis in axes])
    rho = rho.copy() if comm.size == 1 and wide == box else rho_in(wide)
    PositivityCorrection(rho, floor)
    return rho[relative(box, wide)]
