"""The data's preparation for a misfit: mutes, weights, filters, and the line-source correction."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..accuracy.measure import mute_times
from ..errors import InputError
from ..problem import checks, fields
from ..problem.checks import Normalized
from ..settings.table import SurveySettings

_BAND_ORDER, _LOW_PASS_ORDER = 4, 8  # of Butterworth's filters
_OFFSET_SLACK = 1e-3  # so that a range in horizontal offsets keeps its ends
_WRAP_DAMPING = 12  # in e-folds over the padded record


def _checked_mute(name: str, given: object) -> tuple[tuple[float, ...], ...] | None:
    if given is None:
        return None
    pairs = fields.real_array(name, given).astype(float)
    pairs = np.array([[0.0, pairs.item()]]) if pairs.size == 1 else np.atleast_2d(pairs)
    if pairs.shape[1:] != (2,) or not np.isfinite(pairs).all() or not len(pairs):
        raise InputError(f"{name} is one time, or pairs of an offset and a time.")
    if pairs[0, 0] < 0 or (np.diff(pairs[:, 0]) <= 0).any():
        raise InputError(f"The offsets of {name} are distances, and must rise. Sort them.")
    return tuple(map(tuple, pairs.tolist()))


def _checked_range(name: str, given: object) -> tuple[float, float] | None:
    if given is None:
        return None
    ends = fields.real_array(name, given).astype(float)
    if ends.shape != (2,) or not 0 <= ends[0] < ends[1]:
        raise InputError(f"{name} takes two numbers from 0 on: the least, then the greatest.")
    return float(ends[0]), float(ends[1])


@dataclass(frozen=True, kw_only=True)
class Preparation:
    """What is done alike to the observed and the modelled traces before they are compared.

    The traces are multiplied by the mutes, the gain and any weights, and then pass the band. The
    gradient goes through the transpose of that. An offset is the distance from a shot's first
    source.

    Args:
        mute: Pairs (offset, time), or one time. All before that line is zero. The line is straight
            between the pairs, and goes on straight past them.
        mute_after: The same, for all after the line.
        taper: The time over which a mute fades, on the side that is kept. By default it is a period
            of the wavelet.
        offsets: The least and the greatest offset to use, with a slack of 0.1%.
        band: The two corner frequencies of a zero-phase band-pass, at which it halves the
            amplitude: Butterworth's high-pass and low-pass of order 4, each forward and backward.
            The first may be 0.
        gain: A power p. The traces are multiplied by (t/end time)^p, to lift late arrivals.
        line_source: A speed c. The observed traces alone, which are of a point source, are turned
            into those of a 2D model's line source: times c·√(2t), and then convolved with 1/√t. The
            time t counts from the wavelet's peak. That is exact for far waves at that speed.

    Raises:
        InputError: A number is out of range, or out of order.
    """

    mute: Normalized = None
    mute_after: Normalized = None
    taper: float | None = None
    offsets: Normalized = None
    band: Normalized = None
    gain: float = 0.0
    line_source: float | None = None

    def __post_init__(self) -> None:
        vars(self).update(
            mute=_checked_mute("the mute", self.mute),
            mute_after=_checked_mute("the mute after", self.mute_after),
            offsets=_checked_range("The range of offsets", self.offsets),
            band=_checked_range("The band", self.band),
        )
        if self.line_source is not None:
            checks.positive("The speed of the line-source correction", self.line_source)
        for name in ("taper", "gain"):
            if checks.finite(f"The {name}", getattr(self, name) or 0) < 0:
                raise InputError(f"The {name} must not be negative.")
        if self.taper is not None and not (self.mute or self.mute_after):
            raise InputError("A taper is that of a mute. Give a mute, or drop it.")


def with_mutes(preparation: Preparation, settings: SurveySettings) -> Preparation:
    """The preparation, with the mutes of the options where it has none of its own."""
    mutes = {name: getattr(settings, name) for name in ("mute", "mute_after")}
    lacking = {name: x for name, x in mutes.items() if x and not getattr(preparation, name, x)}
    return dataclasses.replace(preparation, **lacking) if lacking else preparation


def is_in_range(preparation: Preparation, offsets: np.ndarray) -> np.ndarray:
    least, greatest = preparation.offsets or (0, np.inf)
    return (offsets >= least * (1 - _OFFSET_SLACK)) & (offsets <= greatest * (1 + _OFFSET_SLACK))


def sample_weights(
    preparation: Preparation, offsets: np.ndarray, times: np.ndarray, period: float
) -> np.ndarray:
    """The factors of the mutes, the offsets' range and the gain, as [receiver, time]; or as
    [receiver, 1] if they do not vary in time."""
    weights = is_in_range(preparation, offsets)[:, None] * 1.0
    taper = (period if preparation.taper is None else preparation.taper) or 1e-300
    for pairs, sign in ((preparation.mute, 1), (preparation.mute_after, -1)):
        if pairs:
            inside = sign * (times - mute_times(pairs, offsets)[:, None])
            weights = weights * np.sin(np.pi / 2 * inside.clip(0, taper) / taper) ** 2
    return weights * (times / times[-1]) ** preparation.gain if preparation.gain else weights


def low_pass(frequency: float, interval: float) -> Callable[[np.ndarray], np.ndarray]:
    """The causal filter of multiscale FWI, as a function that acts along an array's last axis."""
    from scipy.signal import butter, sosfilt

    sections = butter(_LOW_PASS_ORDER, frequency, fs=1 / interval, output="sos")
    return functools.partial(sosfilt, sections)


def band_passed(traces: np.ndarray, band: tuple[float, float], interval: float) -> np.ndarray:
    """The zero-phase band-pass along the last axis. It is its own transpose."""
    from scipy.fft import irfft, next_fast_len, rfft, rfftfreq

    count = next_fast_len(2 * traces.shape[-1], real=True)
    frequencies = rfftfreq(count, interval).clip(1e-9 / interval)
    lows, highs = ((x ** (2 * _BAND_ORDER)) for x in (band[0] / frequencies, frequencies / band[1]))
    return irfft(rfft(traces, count) / ((1 + lows) * (1 + highs)), count)[..., : traces.shape[-1]]


def as_of_line_source(traces: np.ndarray, times: np.ndarray, speed: float) -> np.ndarray:
    """Turn a point source's traces into a line source's. The `times` count from the wavelet's peak.

    The convolution with 1/√t is done by its Laplace transform, √(π/s).
    """
    from scipy.fft import irfft, next_fast_len, rfft, rfftfreq

    count, interval = next_fast_len(4 * times.size, real=True), times[1] - times[0]
    rate = _WRAP_DAMPING / (count * interval)
    damping = np.exp(-rate * interval * np.arange(times.size))
    spectra = rfft(traces * (speed * np.sqrt(2 * times.clip(0)) * damping), count)
    spectra *= np.sqrt(np.pi / (rate + 2j * np.pi * rfftfreq(count, interval)))
    return irfft(spectra, count)[..., : times.size] / damping


@dataclass(frozen=True, eq=False)
class ShotPreparation:
    """The linear map from a shot's traces to those that a misfit compares."""

    weights: np.ndarray  # [receiver, time] or [receiver, 1]
    interval: float
    band: tuple[float, float] | None = None
    under: float | None = None  # the frequency of a `low_pass`

    def __call__(self, traces: np.ndarray, receivers: slice = slice(None)) -> np.ndarray:
        """Prepare traces [..., receiver, time], which may be those of only some `receivers`."""
        traces = traces * self.weights[receivers]
        traces = band_passed(traces, self.band, self.interval) if self.band else traces
        return low_pass(self.under, self.interval)(traces) if self.under else traces

    def transposed(self, traces: np.ndarray) -> np.ndarray:
        if self.under:
            traces = low_pass(self.under, self.interval)(traces[..., ::-1])[..., ::-1]
        traces = band_passed(traces, self.band, self.interval) if self.band else traces
        return traces * self.weights
