"""Point sources and their wavelets."""

from __future__ import annotations

import numbers
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from . import checks, fields
from .checks import Normalized

# A function of one time. It may tell its `start` and its `highest_frequency` as attributes.
Wavelet = Callable[[float], float | np.ndarray]

TOP_OVER_PEAK = 2.5  # a Ricker wavelet's highest frequency over its peak frequency
# The Ricker's amplitude spectrum is at 3% of its peak there. That level ends any wavelet's band.
_BAND_EDGE = TOP_OVER_PEAK**2 * np.exp(1 - TOP_OVER_PEAK**2)


@dataclass(frozen=True)
class Ricker:
    """The Ricker wavelet w(t) = amplitude·(1 − 2s²)·exp(−s²), with s = π·frequency·(t − delay).

    Args:
        frequency: The peak frequency, in cycles per unit of time: Hz, if times are in seconds.
        delay: The time of the peak. The default, 1.5/frequency, puts w(0) at 1e-8 of the peak. With
            a much shorter one, the run starts before t = 0, and its results still begin at 0.
        amplitude: The value at the peak.

    Raises:
        InputError: The frequency is not positive, or a number is not finite.
    """

    frequency: float
    delay: Normalized = None
    amplitude: float = 1.0

    def __post_init__(self) -> None:
        checks.positive("The Ricker frequency", self.frequency)
        checks.finite("The Ricker amplitude", self.amplitude)
        delay = 1.5 / self.frequency if self.delay is None else self.delay
        vars(self).update(delay=checks.finite("The Ricker delay", delay))

    @property
    def highest_frequency(self) -> float:
        """2.5 times the peak frequency, where the amplitude spectrum has fallen to 3%."""
        return TOP_OVER_PEAK * self.frequency

    @property
    def start(self) -> float:
        """The time at which the wavelet begins: 1.5 periods before its peak."""
        return self.delay - 1.5 / self.frequency

    def __call__(self, t: ArrayLike) -> np.ndarray:
        """w at a time, or at an array of times."""
        square = (np.pi * self.frequency * (np.asarray(t) - self.delay)) ** 2
        return self.amplitude * (1 - 2 * square) * np.exp(-square)


class SampledWavelet:
    """A wavelet from samples: the cubic spline through them, and zero outside their times.

    Args:
        times: 4 or more strictly increasing times, as [sample]. They may be uneven, or negative.
        values: The wavelet at those times, as [sample].

    Attributes:
        start: The time at which it begins: two samples before it passes 1e-8 of its peak.
        highest_frequency: Above this, in cycles per unit of time, its amplitude spectrum stays
            under 3% of its peak.

    Raises:
        InputError: The times do not increase, or the values do not match them or are all zero.
    """

    def __init__(self, times: ArrayLike, values: ArrayLike) -> None:
        from scipy.interpolate import CubicSpline

        self._times = checks.increasing("A wavelet's times", times, 4)
        values = np.asarray(values, dtype=float)
        if values.shape != self._times.shape or not np.isfinite(values).all() or not values.any():
            raise InputError(
                "A wavelet needs one finite value for each time, not all of them zero."
            )
        if np.diff(self._times).min() < 1e-12 * np.ptp(self._times):
            raise InputError("A wavelet's times are too uneven for a spline. Look for a stray one.")
        self._spline = CubicSpline(self._times, values)
        is_on = np.abs(values) > 1e-8 * np.abs(values).max()
        self.start = float(self._times[max(is_on.argmax() - 2, 0)])
        even, step = np.linspace(self._times[0], self._times[-1], values.size, retstep=True)
        padded = max(4096, 2 * values.size)
        spectrum = np.abs(np.fft.rfft(self(even), padded))
        in_band = np.flatnonzero(spectrum >= _BAND_EDGE * spectrum.max())
        self.highest_frequency = float((in_band[-1] + 1) / (padded * step))

    def __call__(self, t: ArrayLike) -> np.ndarray:
        """w at a time, or at an array of times."""
        first, last = self._times[[0, -1]]
        slack = 1e-12 * (last - first)  # a time level may miss the last sample by rounding
        return np.where((t >= first - slack) & (t <= last + slack), self._spline(t), 0.0)


def start_of(wavelet: Wavelet) -> float | None:
    """A wavelet's `start` attribute. One that has none is switched on when its source fires."""
    start = getattr(wavelet, "start", None)
    return float(start) if isinstance(start, numbers.Real) else None


@dataclass(frozen=True)
class DelayedWavelet:
    """amplitude·wavelet(t − delay). A wavelet without a `start` is zero before the delay."""

    wavelet: Wavelet
    delay: float
    amplitude: float

    @property
    def highest_frequency(self) -> float:
        return getattr(self.wavelet, "highest_frequency", 0)

    @property
    def start(self) -> float | None:
        own = start_of(self.wavelet)
        return None if own is None and self.delay >= 0 else (own or 0.0) + self.delay

    def __call__(self, t: float) -> float | np.ndarray:
        if _takes_arrays(self) or start_of(self.wavelet) is not None or t >= self.delay:
            return self.amplitude * np.asarray(self.wavelet(t - self.delay))
        return 0.0


def _takes_arrays(wavelet: Wavelet) -> bool:
    own = wavelet.wavelet if isinstance(wavelet, DelayedWavelet) else wavelet
    return type(own) in (Ricker, SampledWavelet)


@dataclass(frozen=True)
class PointSource:
    """A point source, which adds δ(x − position)·amplitude·wavelet(t − delay) to the forcing f.

    Args:
        position: One coordinate for each axis, kept as a tuple. It may lie between the nodes or on
            an absorbing side, but not on a Dirichlet side.
        wavelet: A `Ricker`, a `SampledWavelet`, or any function from one time to one real number. A
            function is switched on at t = delay, unless its attribute `start` says when it begins.
            Give it an attribute `highest_frequency` to have the mesh's resolution checked.
        delay: The time at which the source fires. It adds to the wavelet's own delay.
        amplitude: A factor on the wavelet.

    Raises:
        InputError: A number is not finite, or the wavelet is no function of t.
    """

    position: Normalized
    wavelet: Wavelet
    delay: float = 0.0
    amplitude: float = 1.0

    def __post_init__(self) -> None:
        position = checks.as_tuple(self.position)
        vars(self).update(
            position=tuple(checks.finite("A source's coordinate", x) for x in position),
            delay=checks.finite("A source's delay", self.delay),
            amplitude=checks.finite("A source's amplitude", self.amplitude),
        )
        if not callable(self.wavelet):
            raise InputError("A source's wavelet must be a function of t, such as Ricker(10).")
        fields.check_arguments("A source's wavelet", self.wavelet, ["t"])

    @property
    def signal(self) -> Wavelet:
        """The function t ↦ amplitude·wavelet(t − delay)."""
        is_plain = (self.delay, self.amplitude) == (0, 1)
        return (
            self.wavelet if is_plain else DelayedWavelet(self.wavelet, self.delay, self.amplitude)
        )


def sample_wavelet(wavelet: Wavelet, times: np.ndarray, number: int) -> np.ndarray:
    """Sample a wavelet. A user's function gets one time a call; errors name source `number`."""
    if _takes_arrays(wavelet):
        return np.asarray(wavelet(times))  # type: ignore[arg-type]
    return np.array([wavelet_value(wavelet, time, number) for time in times.tolist()])


def wavelet_value(wavelet: Wavelet, time: float, number: int) -> float:
    value = np.asarray(wavelet(time))
    if value.size != 1 or value.dtype.kind not in "biuf" or not np.isfinite(value).all():
        raise InputError(
            f"The wavelet of source {number} is {value} at t = {time:g}. "
            "It must give one finite real number at every time."
        )
    return float(value.item())
