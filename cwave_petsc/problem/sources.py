"""Point sources and their wavelets."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import InputError
from . import checks, fields

# A wavelet's band ends where its spectrum falls to this share of its peak: 2.5 f for a Ricker.
_BAND_EDGE = 2.5**2 * np.exp(1 - 2.5**2)


@dataclass(frozen=True)
class Ricker:
    """w(t) = amplitude·(1 − 2s²)·exp(−s²), with s = π·frequency·(t − delay).

    The delay is 1.5 periods by default, which puts w(0) at 1e-8 of the peak.
    """

    frequency: float
    delay: float | None = None
    amplitude: float = 1.0

    def __post_init__(self) -> None:
        checks.positive("The Ricker frequency", self.frequency)
        checks.finite("The Ricker amplitude", self.amplitude)
        delay = 1.5 / self.frequency if self.delay is None else self.delay
        object.__setattr__(self, "delay", checks.finite("The Ricker delay", delay))

    @property
    def highest_frequency(self) -> float:
        return 2.5 * self.frequency

    def __call__(self, t: Any) -> Any:
        square = (np.pi * self.frequency * (np.asarray(t) - self.delay)) ** 2
        return self.amplitude * (1 - 2 * square) * np.exp(-square)


class SampledWavelet:
    """The cubic spline through (times, values), and zero outside them."""

    def __init__(self, times: Any, values: Any) -> None:
        from scipy.interpolate import CubicSpline

        self._times = checks.increasing("A wavelet's times", times, 4)
        values = np.asarray(values, dtype=float)
        if values.shape != self._times.shape or not np.isfinite(values).all() or not values.any():
            raise InputError(
                "A wavelet needs one finite value for each time, not all of them zero."
            )
        self._spline = CubicSpline(self._times, values)
        even, step = np.linspace(self._times[0], self._times[-1], values.size, retstep=True)
        padded = max(4096, 2 * values.size)
        spectrum = np.abs(np.fft.rfft(self(even), padded))
        in_band = np.flatnonzero(spectrum >= _BAND_EDGE * spectrum.max())
        self.highest_frequency = float((in_band[-1] + 1) / (padded * step))

    def __call__(self, t: Any) -> Any:
        first, last = self._times[[0, -1]]
        slack = 1e-12 * (last - first)  # a time level may miss the last sample by rounding
        return np.where((t >= first - slack) & (t <= last + slack), self._spline(t), 0.0)


@dataclass(frozen=True)
class PointSource:
    """Adds δ(x − position)·wavelet(t) to f."""

    position: Any
    wavelet: Callable[[float], Any]

    def __post_init__(self) -> None:
        position = checks.as_tuple(self.position)
        position = tuple(checks.finite("A source's coordinate", x) for x in position)
        object.__setattr__(self, "position", position)
        if not callable(self.wavelet):
            raise InputError("A source's wavelet must be a function of t, such as Ricker(10).")
        fields.check_arguments("A source's wavelet", self.wavelet, ["t"])


def sample_wavelet(wavelet: Callable[[float], Any], times: np.ndarray, number: int) -> np.ndarray:
    """The checked values of source `number`'s wavelet. The user's own gets one time a call."""
    if type(wavelet) in (Ricker, SampledWavelet):
        return np.asarray(wavelet(times))  # type: ignore[arg-type]
    return np.array([wavelet_value(wavelet, time, number) for time in times.tolist()])


def wavelet_value(wavelet: Callable[[float], Any], time: float, number: int) -> float:
    value = np.asarray(wavelet(time))
    if value.size != 1 or value.dtype.kind not in "biuf" or not np.isfinite(value).all():
        raise InputError(
            f"The wavelet of source {number} is {value} at t = {time:g}. "
            "It must give one finite real number at every time."
        )
    return float(value.item())
