"""The time warp, or time-dispersion transform, which removes a scheme's error in time.

It is not the paper's, but that of Koene, Robertsson, Broggini and Andersson (2018).
Leapfrog responds to the frequency W as the equation does to ω = (2/τ)·sin(Wτ/2). So if its
forcing has the spectrum cos(Wτ/2)·f̂(ω) at W, and its u1 is √(1 − τ²K/4)·u1 for K = ρ⁻¹L, then by
the expansion of Jacobi and Anger its levels give

    u(nτ) = J₀(2n)·v⁰ + 2·Σ_{m>0} J_2m(2n)·v^m.

That sum continues the levels evenly to m < 0, which suits u0 and sources. The part that comes from
u1 is odd, and its first levels add a correction.

A scheme with the weight σ has ω = (2/τ)·s/√(1 − 4σs²), for s = sin(Wτ/2). Its forcing and its u1
get the factor √(1 + (σ − 1/4)ω²τ²), and the level m has the weight (2/π)∫cos(mWτ)·cos(nωτ)d(Wτ).
What happens at the step n then shows near the level n·dω/dW, which for σ > 1/12 is a later one.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import scipy

from ..problem.wavelets import TOP_OVER_PEAK

_GRIDDING_RADIUS, _OVERSAMPLING = 6, 2  # good to 1e-10
ODD_LEVELS = 40  # over which the odd part fades out
_COLUMNS_AT_ONCE = 2**21
TOLERANCE = 1e-4  # the time error that a scheme with σ ≠ 0 is left with, where none is asked
_MOST_LAG = 8.0  # frequencies that come later than this are given up
_UNKNOWN_TOP = 2.0  # ωτ at the top of a band that is not known


def _midpoints(count: int) -> np.ndarray:
    """The angles of the midpoint rule over 0 < θ < π/2."""
    return np.pi * (np.arange(count) + 0.5) / (2 * count)


def last_level(step: int) -> int:
    """The last level that the field at a step needs. Later ones have weights under 1e-9."""
    return step + math.ceil(4.6 * step ** (1 / 3)) + 2 * (step > 0)


def _fade(step: int, top: float) -> tuple[float, float]:
    """The middle and the width of the taper that drops the early levels from the sum.

    The weights near the level m respond to the frequency with cos(Wτ/2) = m/n, so those that lie
    well beyond the highest frequency, `top` = ωτ, are not needed.
    """
    sine = min(top / 2, 0.95)
    width = max(math.sqrt(step * sine / 2), 1.5 * step ** (1 / 3), 3.0)
    return step * math.sqrt(1 - sine * sine) - 4 * width, width


def first_level(step: int, top: float) -> int:
    """The first level that the field at a step needs."""
    middle, width = _fade(step, top)
    return max(math.floor(middle - 5 * width), 0)


def field_weights(step: int, top: float) -> np.ndarray:
    """The weights in u, at a step, of the levels from `first_level` to `last_level`."""
    levels = np.arange(first_level(step, top), last_level(step) + 1)
    weights = np.where(levels > 0, 2, 1) * scipy.special.jv(2 * levels, 2 * step)
    middle, width = _fade(step, top)
    return weights * scipy.special.ndtr((levels - middle) / width) if levels[0] else weights


def _odd_fade() -> np.ndarray:
    return scipy.special.ndtr((ODD_LEVELS / 2 - np.arange(ODD_LEVELS + 1)) * 10 / ODD_LEVELS)


@dataclass(frozen=True)
class Warp:
    """The levels and weights of the sum for any σ. Leapfrog's are the closed forms above.

    They keep the error under about the `tolerance` for a Ricker wavelet whose spectrum ends at
    ωτ = `top`. All frequencies here are in units of 1/τ.
    """

    sigma: float = 0.0
    top: float = _UNKNOWN_TOP
    tolerance: float = TOLERANCE

    @classmethod
    def of(cls, sigma: float, step: float, frequency: float, tolerance: float) -> "Warp":
        """The warp for a wavelet's highest `frequency`, in cycles. It is infinite if not known."""
        # At the top, a Ricker's amplitude spectrum x²·exp(1 − x²) is twice the tolerance.
        square = -scipy.special.lambertw(-2 * min(tolerance, 0.015) / math.e, -1).real
        margin = math.sqrt(square) / TOP_OVER_PEAK if sigma else 2.0
        top = 2 * math.pi * margin * frequency * step
        return cls(sigma, top if math.isfinite(top) else _UNKNOWN_TOP, tolerance)

    def gains(self, omega: np.ndarray) -> np.ndarray:
        """The factor on the forcing and on u1."""
        return np.sqrt(np.maximum(1 + (self.sigma - 0.25) * omega**2, 0))

    def lags(self, top: float) -> tuple[np.ndarray, np.ndarray]:
        """Frequencies ω up to `top` that the levels can restore, and dω/dW at each."""
        cutoff = (0.25 - self.sigma) ** -0.5 if self.sigma < 0.25 else math.inf
        omega = np.linspace(0, min(top, math.pi, cutoff), 257)
        lags = (1 + self.sigma * omega**2) * self.gains(omega)
        return omega[lags <= _MOST_LAG], lags[lags <= _MOST_LAG]

    @property
    def widest_top(self) -> float:
        """The highest ω that can be restored. Past π, the results' own samples would alias it."""
        return float(self.lags(math.inf)[0][-1])

    @property
    def greatest_lag(self) -> float:
        return float(self.lags(math.inf)[1].max())

    def frequencies(self, half_angles: np.ndarray) -> np.ndarray:
        """ω at these rising values of W/2, as far as it can be restored."""
        sines = np.sin(half_angles)
        omega = 2 * sines / np.sqrt(np.maximum(1 - 4 * self.sigma * sines**2, 1e-30))
        return omega[omega <= self.widest_top]

    def _margin(self, step: int) -> float:
        """The levels past those of the band that a smooth cut needs. The factors are empirical."""
        spread = max(abs(6 * self.sigma - 0.5), 0.1) * (step + 4)
        width = spread ** (1 / 3) + self.lags(self.top)[1].max() - 1
        return 2.9 * math.log10(1 / min(self.tolerance, 0.01)) * float(width)

    def last_level(self, step: int) -> int:
        if not self.sigma:
            return last_level(step)
        return math.ceil(step * self.lags(self.top)[1].max() + self._margin(step))

    def first_level(self, step: int) -> int:
        if not self.sigma:
            return first_level(step, min(self.top, 2))
        earliest = step * self.lags(1.3 * self.top)[1].min()
        return max(math.floor(earliest - 3 * self._margin(step)), 0)

    def end_taper(self, step: int) -> np.ndarray:
        """The factors that fade out the levels up to `last_level`."""
        return _ramp(np.arange(self.last_level(step) + 1, 0, -1) / (0.6 * self._margin(step)))

    def angles(self, step: int) -> np.ndarray:
        """The values of W/2 at which the midpoint rule gives the weights up to this step."""
        count = max(self.last_level(step) + 1, math.ceil(step * self.greatest_lag))
        return _midpoints(scipy.fft.next_fast_len(count + ODD_LEVELS + 16, real=True))

    def field_weights(self, step: int) -> np.ndarray:
        """The weights in u, at a step, of the levels from `first_level` to `last_level`."""
        if not self.sigma:
            return field_weights(step, min(self.top, 2))
        angles, first, taper = self.angles(step), self.first_level(step), self.end_taper(step)
        weights = scipy.fft.dct(np.cos(step * self.frequencies(angles)), 2, angles.size)
        weights[0] /= 2
        weights = (weights[: taper.size] * taper / angles.size)[first:]
        return (
            weights * _ramp(np.arange(weights.size) / self._margin(step) / 2) if first else weights
        )

    def odd_weights(self, step: int) -> np.ndarray:
        """The weights of the odd part's levels from 0 on, for a field whose `first_level` is 0."""
        angles = self.angles(step) if self.sigma else _midpoints(step + ODD_LEVELS + 32)
        omega = self.frequencies(angles)
        phases = step * omega + 2 * np.outer(np.arange(ODD_LEVELS + 1), angles[: omega.size])
        return -2 * (np.cos(phases).sum(axis=1) / angles.size) * _odd_fade()


LEAPFROG = Warp()


def _ramp(x: np.ndarray) -> np.ndarray:
    """From 0 at x ≤ 0 to 1 at x ≥ 1, with four continuous derivatives."""
    return scipy.special.betainc(5, 5, x.clip(0, 1))


def longest_warped_step(sigma: float, frequency: float, tolerance: float = TOLERANCE) -> float:
    """The longest useful step for a wavelet's highest `frequency`, in cycles, at a time error under
    the `tolerance`. With a longer one, the look-ahead would cost more steps than the run saves.

    The CFL limit is not considered.
    """
    warp = Warp.of(sigma, 1.0, frequency, tolerance)
    omega, lags = warp.lags(0.9 * warp.widest_top)
    return float(omega[(omega / np.maximum.accumulate(lags)).argmax()] / warp.top)


def total_warped_steps(
    sigma: float, frequency: float, step: float, steps: int, tolerance: float = TOLERANCE
) -> int:
    """The steps that a warped run takes for the results of so many `steps`, with its look-ahead."""
    return Warp.of(sigma, step, frequency, tolerance).last_level(steps)


def u1_series(terms: int = 12) -> np.ndarray:
    """The coefficients of √(1 − x) in x = (1/4 − σ)τ²K."""
    return np.cumprod([1.0, *((k - 0.5) / (k + 1) for k in range(terms))])


class _NonUniformFFT:
    """Σ_n x_n·exp(−iνn) at uneven ν, and its adjoint, by an FFT and Kaiser's gridding."""

    def __init__(self, count: int, frequencies: np.ndarray) -> None:
        self._length = scipy.fft.next_fast_len(_OVERSAMPLING * count + 2 * _GRIDDING_RADIUS)
        radius, middle = _GRIDDING_RADIUS, count // 2
        shape = np.pi * radius * (2 - 1 / _OVERSAMPLING)
        places = frequencies[:, None] * self._length / (2 * np.pi)
        bins = np.floor(places).astype(int) + np.arange(1 - radius, radius + 1)
        window = scipy.special.i0(
            shape * np.sqrt(np.maximum(1 - ((places - bins) / radius) ** 2, 0))
        )
        entries = window * np.exp(-1j * middle * frequencies)[:, None]
        self._gridding = scipy.sparse.csr_array(
            (entries.ravel(), bins.ravel() % self._length, 2 * radius * np.arange(len(bins) + 1)),
            (len(bins), self._length),
        )
        self._slots = np.arange(count) - middle
        root = np.sqrt(shape**2 - (2 * np.pi * radius * self._slots / self._length) ** 2)
        self._scale = (root / (2 * radius * np.sinh(root)))[:, None]

    def forward(self, samples: np.ndarray) -> np.ndarray:
        padded = np.zeros((self._length, samples.shape[1]))
        padded[self._slots] = samples * self._scale
        return self._gridding @ scipy.fft.fft(padded, axis=0)

    def real_adjoint(self, amplitudes: np.ndarray) -> np.ndarray:
        spectrum = scipy.fft.fft(self._gridding.T @ amplitudes, axis=0, overwrite_x=True)
        return spectrum[self._slots].real * self._scale


def warp_wavelets(
    samples: np.ndarray,
    warp: Warp = LEAPFROG,
    filtered: Callable[[np.ndarray], np.ndarray] | None = None,
    fine: int = 1,
) -> np.ndarray:
    """The scheme's forcing as [level, wavelet], from `fine` samples of the true forcing in each
    step. It is multiplied by any gain filtered(ωτ)."""
    count = len(samples) // fine
    length = 2 * scipy.fft.next_fast_len(math.ceil(count * max(0.6 * warp.greatest_lag, 1)))
    half_angles = np.pi * np.arange(length // 2 + 1) / length
    causal = np.vstack([samples[:1] / 2, samples[1:]])
    omega = warp.frequencies(half_angles)
    gains = warp.gains(omega) if warp.sigma else np.cos(half_angles)
    gains = gains * filtered(omega) if filtered else gains
    spectra = _NonUniformFFT(len(samples), omega / fine).forward(causal) / fine
    return scipy.fft.irfft(spectra * gains[:, None], length, axis=0)[:count]


def unwarp_traces(
    levels: np.ndarray,
    step: int,
    odd: np.ndarray | None = None,
    warp: Warp = LEAPFROG,
    integrated: Sequence[int] = (),
) -> np.ndarray:
    """u up to a step as [receiver, time], from the scheme's traces as [level, receiver], and from
    the first `ODD_LEVELS` + 1 of their odd part. The receivers `integrated` get ∫u dt/τ.

    J_2m(2n) is the mean of cos(2mθ)·cos(2n·sin θ) over 0 < θ < π/2, which midpoints give exactly.
    """
    levels = levels[: warp.last_level(step) + 1]
    if warp.sigma:
        levels, angles = levels * warp.end_taper(step)[:, None], warp.angles(step)
    else:
        angles = _midpoints(scipy.fft.next_fast_len(len(levels) + ODD_LEVELS + 16, real=True))
    count, omega = angles.size, warp.frequencies(angles)
    sums = _NonUniformFFT(step + 1, omega)
    traces, width = np.empty((levels.shape[1], step + 1)), max(_COLUMNS_AT_ONCE // count, 1)
    for start in range(0, len(traces), width):
        cosines = scipy.fft.dct(levels[:, start : start + width].astype(float), 3, count, axis=0)
        if odd is not None:
            turns = np.exp(-2j * np.outer(angles, np.arange(ODD_LEVELS + 1)))
            cosines = cosines - 2 * (turns * _odd_fade()) @ odd[:, start : start + width]
        cosines = cosines[: omega.size]
        if len(integrated):
            is_integrated = np.isin(start + np.arange(cosines.shape[1]), integrated)
            cosines = cosines * np.where(is_integrated, 1j / omega[:, None], 1)
        traces[start : start + width] = sums.real_adjoint(cosines / count).T
    traces[list(integrated)] -= traces[list(integrated), :1]
    return traces


class TraceMap:
    """`unwarp_traces` for a run from rest, at any equal intervals, and with its transpose."""

    def __init__(self, levels: int, samples: int, interval: float) -> None:
        """Map so many time `levels` to so many `samples`, which are `interval` steps apart."""
        self._levels, self._samples = levels, samples
        self._count = count = scipy.fft.next_fast_len(levels + 16, real=True)
        self._sums = _NonUniformFFT(samples, 2 * interval * np.sin(_midpoints(count)))

    def _pieces(self, receivers: int) -> list[slice]:
        width = max(_COLUMNS_AT_ONCE // max(self._count, self._samples) // 8, 1)
        return [slice(start, min(start + width, receivers)) for start in range(0, receivers, width)]

    def _gains(self, some: slice, integrated: Sequence[int], step: float) -> np.ndarray | float:
        """Factors that integrate some receivers: a cosine's integral is its sine over ω."""
        if not integrated:
            return 1.0
        is_integrated = np.isin(np.arange(some.start, some.stop), integrated)
        return np.where(is_integrated, 0.5j * step / np.sin(_midpoints(self._count))[:, None], 1)

    def traces(
        self, levels: np.ndarray, integrated: Sequence[int] = (), step: float = 1.0
    ) -> np.ndarray:
        """The traces as [receiver, time], from leapfrog's as [level, receiver]. Those of the
        receivers `integrated` are integrated from the start, with the time step `step`."""
        traces = np.empty((levels.shape[1], self._samples))
        for some in self._pieces(len(traces)):
            cosines = scipy.fft.dct(levels[:, some], 3, self._count, axis=0)
            cosines = cosines * self._gains(some, integrated, step)
            traces[some] = self._sums.real_adjoint(cosines / self._count).T
        return traces

    def transposed(
        self, traces: np.ndarray, integrated: Sequence[int] = (), step: float = 1.0
    ) -> np.ndarray:
        levels = np.empty((self._levels, len(traces)))
        for some in self._pieces(len(traces)):
            cosines = self._sums.forward(traces[some].T) * self._gains(some, integrated, step)
            cosines = cosines.real / self._count
            levels[:, some] = scipy.fft.dct(cosines, 2, axis=0)[: self._levels]
        levels[0] /= 2
        return levels


class ForcingMap:
    """`warp_wavelets` for band-limited samples at any equal intervals, and with its transpose."""

    def __init__(self, levels: int, samples: int, interval: float, spare: int) -> None:
        """The samples are `interval` steps apart. A signal may be delayed by `spare` steps."""
        self._levels, self._length = levels, 2 * scipy.fft.next_fast_len(levels + spare)
        half_angles = np.pi * np.arange(self._length // 2 + 1) / self._length
        half_angles = half_angles[2 * np.sin(half_angles) * interval < np.pi]
        self.frequencies = 2 * np.sin(half_angles)  # ωτ, at which the `gains` are to be given
        self._sums = _NonUniformFFT(samples, self.frequencies * interval)
        self._factors = interval * np.cos(half_angles)[:, None]

    def levels(self, samples: np.ndarray, gains: np.ndarray) -> np.ndarray:
        """The forcing as [level, source], from a wavelet's samples and filters [frequency,
        source]."""
        spectra = self._sums.forward(samples[:, None]) * self._factors * gains
        return scipy.fft.irfft(spectra, self._length, axis=0)[: self._levels]

    def transposed(self, levels: np.ndarray, gains: np.ndarray) -> np.ndarray:
        bins = np.arange(len(gains))[:, None]
        counts = np.where((bins == 0) | (2 * bins == self._length), 1, 2) / self._length
        spectra = scipy.fft.rfft(levels, self._length, axis=0)[: len(gains)].conj() * counts
        summed = (spectra * self._factors * gains).sum(1, keepdims=True)
        return self._sums.real_adjoint(summed)[:, 0]
