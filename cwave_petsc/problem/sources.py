"""Point sources and their wavelets."""

import numbers
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import InputError
from . import checks, fields

TOP_OVER_PEAK = 2.5  # a Ricker wavelet's highest frequency, over that of its peak
# Any wavelet's band ends where its spectrum has fallen as far as the Ricker's has there.
_BAND_EDGE = TOP_OVER_PEAK**2 * np.exp(1 - TOP_OVER_PEAK**2)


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
        return TOP_OVER_PEAK * self.frequency

    @property
    def start(self) -> float:
        return self.delay - 1.5 / self.frequency  # type: ignore[operator]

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

    def __call__(self, t: Any) -> Any:
        first, last = self._times[[0, -1]]
        slack = 1e-12 * (last - first)  # a time level may miss the last sample by rounding
        return np.where((t >= first - slack) & (t <= last + slack), self._spline(t), 0.0)


def start_of(wavelet: Callable[[float], Any]) -> float | None:
    """The time at which it begins, if it tells that. Otherwise it is switched on at t = 0."""
    start = getattr(wavelet, "start", None)
    return float(start) if isinstance(start, numbers.Real) else None


@dataclass(frozen=True)
class Fired:
    """amplitude·wavelet(t − delay)"""

    wavelet: Callable[[float], Any]
    delay: float
    amplitude: float

    @property
    def highest_frequency(self) -> float:
        return getattr(self.wavelet, "highest_frequency", 0)

    @property
    def start(self) -> float | None:
        own = start_of(self.wavelet)
        return None if own is None and self.delay >= 0 else (own or 0.0) + self.delay

    def __call__(self, t: Any) -> Any:
        if _takes_arrays(self) or start_of(self.wavelet) is not None or t >= self.delay:
            return self.amplitude * np.asarray(self.wavelet(t - self.delay))
        return 0.0


def _takes_arrays(wavelet: Callable[[float], Any]) -> bool:
    own = wavelet.wavelet if isinstance(wavelet, Fired) else wavelet
    return type(own) in (Ricker, SampledWavelet)


@dataclass(frozen=True)
class PointSource:
    """Adds δ(x − position)·amplitude·wavelet(t − delay) to f."""

    position: Any
    wavelet: Callable[[float], Any]
    delay: float = 0.0
    amplitude: float = 1.0

    @property
    def signal(self) -> Callable[[float], Any]:
        """The wavelet as it is fired."""
        is_plain = (self.delay, self.amplitude) == (0, 1)
        return self.wavelet if is_plain else Fired(self.wavelet, self.delay, self.amplitude)

    def __post_init__(self) -> None:
        position = checks.as_tuple(self.position)
        position = tuple(checks.finite("A source's coordinate", x) for x in position)
        object.__setattr__(self, "position", position)
        for name in ("delay", "amplitude"):
            object.__setattr__(self, name, checks.finite(f"A source's {name}", getattr(self, name)))
        if not callable(self.wavelet):
            raise InputError("A source's wavelet must be a function of t, such as Ricker(10).")
        fields.check_arguments("A source's wavelet", self.wavelet, ["t"])


def sample_wavelet(wavelet: Callable[[float], Any], times: np.ndarray, number: int) -> np.ndarray:
    """The checked values of source `number`'s wavelet. The user's own gets one time a call."""
    if _takes_arrays(wavelet):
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
