"""The wavelets, or signals, that sources send."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError, one_of
from . import checks
from .checks import Normalized

# A function of one time. It may tell its `start` and its `highest_frequency` as attributes.
Wavelet = Callable[[float], float | np.ndarray]

TOP_OVER_PEAK = 2.5  # a Ricker wavelet's highest frequency over its peak frequency
# The Ricker's amplitude spectrum is at 3% of its peak there. That level ends any wavelet's band.
_BAND_EDGE = TOP_OVER_PEAK**2 * np.exp(1 - TOP_OVER_PEAK**2)
ENVELOPES = ("hann", "gaussian", "rectangular")
_GAUSSIAN_TAIL = 6.1  # standard deviations, at which a Gaussian is under 1e-8
_DIFFERENCE_STEP = 1e-5  # of the time since a wavelet's start


def _band_edge(values: np.ndarray, step: float) -> float:
    """The frequency above which the samples' amplitude spectrum stays under 3% of its peak."""
    padded = max(4096, 2 * values.size)
    spectrum = np.abs(np.fft.rfft(values, padded))
    in_band = np.flatnonzero(spectrum >= _BAND_EDGE * spectrum.max())
    return float((in_band[-1] + 1) / (padded * step))


def smooth_step(x: np.ndarray) -> np.ndarray:
    """From 0 at x ≤ 0 to 1 at x ≥ 1, with four continuous derivatives. Its slope is a sin⁴."""
    turn = 2 * np.pi * np.clip(x, 0, 1)
    return (turn - 4 / 3 * np.sin(turn) + np.sin(2 * turn) / 6) / (2 * np.pi)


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
        times, values: Those of the samples.
        start: The time at which it begins: two samples before it passes 1e-8 of its peak.
        highest_frequency: Above this, in cycles per unit of time, its amplitude spectrum stays
            under 3% of its peak.

    Raises:
        InputError: The times do not increase, or the values do not match them or are all zero.
    """

    def __init__(self, times: ArrayLike, values: ArrayLike) -> None:
        from scipy.interpolate import CubicSpline

        self.times = checks.increasing("A wavelet's times", times, 4)
        values = np.asarray(values, dtype=float)
        if values.shape != self.times.shape or not np.isfinite(values).all() or not values.any():
            raise InputError(
                "A wavelet needs one finite value for each time, not all of them zero."
            )
        if np.diff(self.times).min() < 1e-12 * np.ptp(self.times):
            raise InputError("A wavelet's times are too uneven for a spline. Look for a stray one.")
        self.values, self._spline = values.copy(), CubicSpline(self.times, values)
        is_on = np.abs(values) > 1e-8 * np.abs(values).max()
        self.start = float(self.times[max(is_on.argmax() - 2, 0)])
        even, step = np.linspace(self.times[0], self.times[-1], values.size, retstep=True)
        self.highest_frequency = _band_edge(self(even), step)

    def __call__(self, t: ArrayLike, derivative: int = 0) -> np.ndarray:
        """w, or its `derivative` of that order, at a time or at an array of times."""
        first, last = self.times[[0, -1]]
        slack = 1e-12 * (last - first)  # a time level may miss the last sample by rounding
        is_inside = (t >= first - slack) & (t <= last + slack)
        return np.where(is_inside, self._spline(t, derivative), 0.0)


@dataclass(frozen=True)
class Harmonic:
    """A continuous wave, w(t) = amplitude·cos(2π·frequency·t + phase).

    It is the wavelet of `solve_steady`. In a run in time, it rises smoothly from zero at t = 0.

    Args:
        frequency: In cycles per unit of time: Hz, if times are in seconds.
        amplitude: The peak value.
        phase: In radians.
        ramp: The periods over which it rises. With fewer, its start needs a finer mesh.

    Raises:
        InputError: The frequency or the ramp is not positive, or a number is not finite.
    """

    frequency: float
    amplitude: float = 1.0
    phase: float = 0.0
    ramp: float = 5.0

    start = 0.0

    def __post_init__(self) -> None:
        vars(self).update(
            frequency=checks.positive("A Harmonic's frequency", self.frequency),
            amplitude=checks.finite("A Harmonic's amplitude", self.amplitude),
            phase=checks.finite("A Harmonic's phase", self.phase),
            ramp=checks.positive("A Harmonic's ramp", self.ramp),
        )

    @property
    def highest_frequency(self) -> float:
        """The wave's one frequency."""
        return self.frequency

    peak_frequency = highest_frequency

    def __call__(self, t: ArrayLike) -> np.ndarray:
        """w at a time, or at an array of times, with its ramp."""
        cycles = self.frequency * np.asarray(t)
        wave = self.amplitude * np.cos(2 * np.pi * cycles + self.phase)
        return smooth_step(cycles / self.ramp) * wave


@dataclass(frozen=True)
class ToneBurst:
    """A few cycles of a sine: w(t) = amplitude·e(t·frequency/cycles)·sin(2π·frequency·t).

    Args:
        frequency: In cycles per unit of time: Hz, if times are in seconds.
        cycles: The burst's length in periods, 1 or more.
        amplitude: The envelope's peak.
        envelope: e(s). "hann" is sin²(πs), and "rectangular" is 1, for 0 < s < 1. "gaussian" is
            exp(−18(s − ½)²) with all of its tails, so the run starts before t = 0.

    Raises:
        InputError: A number is out of range, or the envelope is none of these.
    """

    frequency: float
    cycles: float
    amplitude: float = 1.0
    envelope: str = "hann"

    def __post_init__(self) -> None:
        vars(self).update(
            frequency=checks.positive("A ToneBurst's frequency", self.frequency),
            cycles=checks.positive("A ToneBurst's count of cycles", self.cycles),
            amplitude=checks.finite("A ToneBurst's amplitude", self.amplitude),
        )
        one_of("A ToneBurst's envelope", self.envelope, ENVELOPES)
        if self.cycles < 1:
            raise InputError(f"A ToneBurst has 1 cycle or more, not {self.cycles:g}.")

    @property
    def peak_frequency(self) -> float:
        """The frequency of the sine."""
        return self.frequency

    @property
    def start(self) -> float:
        """The time at which it begins: 0, or earlier for a Gaussian."""
        lead = (_GAUSSIAN_TAIL / 6 - 0.5) * (self.envelope == "gaussian")
        return -lead * self.cycles / self.frequency

    @property
    def highest_frequency(self) -> float:
        """The frequency above which the amplitude spectrum stays under about 3% of its peak."""
        lobes = {"hann": 1.9, "gaussian": 2.5, "rectangular": 5.0}[self.envelope]
        return self.frequency * (1 + lobes / self.cycles)

    def __call__(self, t: ArrayLike) -> np.ndarray:
        """w at a time, or at an array of times."""
        s = np.asarray(t) * (self.frequency / self.cycles)
        if self.envelope == "gaussian":
            envelope = np.exp(-18 * (s - 0.5) ** 2)
        else:
            envelope = ((s > 0) & (s < 1)) * np.sin(np.pi * s) ** (2 * (self.envelope == "hann"))
        return self.amplitude * envelope * np.sin(2 * np.pi * self.cycles * s)


@dataclass(frozen=True)
class Sweep:
    """A linear sweep, or chirp: w(t) = amplitude·sin(2πt·(first + (last − first)·t/(2·duration))).

    Args:
        first: The frequency at t = 0, in cycles per unit of time.
        last: The frequency at its end, which may be the lower one.
        duration: Its length, after which it is zero.
        amplitude: The peak value.
        taper: The share of the duration over which each end fades smoothly, up to 0.5.

    Raises:
        InputError: A number is out of range, or the sweep has under one cycle.
    """

    first: float
    last: float
    duration: float
    amplitude: float = 1.0
    taper: float = 0.15

    start = 0.0

    def __post_init__(self) -> None:
        for name in ("first", "last", "duration", "taper"):
            vars(self)[name] = checks.positive(f"A Sweep's {name}", getattr(self, name))
        checks.finite("A Sweep's amplitude", self.amplitude)
        if self.taper > 0.5:
            raise InputError(f"A Sweep's taper is a share up to 0.5, not {self.taper:g}.")
        if not 1 <= (cycles := self.peak_frequency * self.duration) <= 1e6:
            raise InputError(
                f"The Sweep would have {cycles:.2g} cycles. Check the units of its frequencies and "
                "its duration."
            )

    @property
    def peak_frequency(self) -> float:
        """The middle of the swept band."""
        return (self.first + self.last) / 2

    @property
    def highest_frequency(self) -> float:
        """The frequency at which the amplitude spectrum has fallen to a few percent."""
        rate = abs(self.last - self.first) / self.duration
        spread = max(1.1 * math.sqrt(rate), 0.9 / (self.taper * self.duration))
        return max(self.first, self.last) + spread

    def __call__(self, t: ArrayLike) -> np.ndarray:
        """w at a time, or at an array of times."""
        s = np.asarray(t) / self.duration
        cycles = self.duration * s * (self.first + (self.last - self.first) * s / 2)
        fade = smooth_step(np.minimum(s, 1 - s) / self.taper)
        return self.amplitude * fade * np.sin(2 * np.pi * cycles)


_BY_FORMULA = (Ricker, Harmonic, ToneBurst, Sweep)


def wavelet_key(wavelet: Wavelet) -> object:
    """A dictionary key that is equal for wavelets that are known to be the same."""
    return wavelet if type(wavelet) in _BY_FORMULA else id(wavelet)


def peak_frequency_of(wavelet: Wavelet) -> float:
    """A wavelet's peak frequency: its own, that of a Ricker of the same band, or 0 if unknown."""
    own = getattr(wavelet, "peak_frequency", 0)
    return own or getattr(wavelet, "highest_frequency", 0) / TOP_OVER_PEAK


def start_of(wavelet: Wavelet) -> float | None:
    """A wavelet's `start` attribute, or None if it is switched on when its source fires."""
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


@dataclass(frozen=True)
class DifferentiatedWavelet:
    """A wavelet's derivative, by differences of 4th order that never reach across its start."""

    wavelet: Wavelet

    @property
    def highest_frequency(self) -> float:
        return getattr(self.wavelet, "highest_frequency", 0)

    @property
    def start(self) -> float | None:
        return start_of(self.wavelet)

    def __call__(self, t: float) -> float | np.ndarray:
        if isinstance(self.wavelet, SampledWavelet):
            return self.wavelet(t, derivative=1)
        step = _DIFFERENCE_STEP * abs(t - (self.start or 0.0)) + 1e-100
        t = t + 2e-100  # at the start itself, the differences then lie just after it
        far, before, after, farther = (
            np.asarray(self.wavelet(t + n * step)) * 1.0 for n in (-2, -1, 1, 2)
        )
        return (8 * (after - before) - (farther - far)) / (12 * step)


def _takes_arrays(wavelet: Wavelet) -> bool:
    if isinstance(wavelet, DelayedWavelet | DifferentiatedWavelet):
        return _takes_arrays(wavelet.wavelet)
    return type(wavelet) in (*_BY_FORMULA, SampledWavelet)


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
