"""From a response at complex frequencies to traces in time.

The traces are a Fourier series of u·exp(−σt), so what comes a period later is damped away. Both
laws of attenuation are analytic for Re s > 0, so the shift by σ leaves their traces as they are on
the real axis. A power over 1 is not quite causal, and so a wavelet is tapered well after the end.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import fft, special
from scipy.interpolate import make_interp_spline

Response = Callable[[np.ndarray], np.ndarray]  # s as [frequency] ↦ [frequency, source, receiver]
Signal = Callable[[np.ndarray], np.ndarray]  # a source's w, at an array of times

_DAMPING = 18.0  # σ times the period
_WIDENING = 1.15  # of the band, from one try to the next
_MOST_FREQUENCIES = 2**16
LEAST_WINDOW = 1e-3  # the share of the strongest whole trace that a window is taken to hold
_FAINT = 1e-2  # a trace that is weaker than this share of the strongest is judged against that


class Traces(NamedTuple):
    """Samples as [receiver, time], so dense that a spline through them loses nothing."""

    times: np.ndarray
    samples: np.ndarray

    def __call__(self, times: np.ndarray) -> np.ndarray:
        """The traces at any times of the record, as [receiver, time]."""
        if np.min(times) < self.times[0] or np.max(times) > self.times[-1]:
            raise ValueError("These times are outside the record.")
        return make_interp_spline(self.times, self.samples, k=7, axis=1)(times)


def synthesize(
    response: Response,
    signals: Sequence[Signal],
    end_time: float,
    start: float = 0.0,
    tolerance: float = 3e-6,
    after: np.ndarray | float = -np.inf,
    is_blurred: bool = False,
) -> Traces:
    """The traces of sources that are silent before `start`, from then to the `end_time`.

    The band is widened until that changes no trace by more than the `tolerance`, in relative L².
    Only the samples from the times `after` on count, one for each receiver. A response that
    `is_blurred` near its sources depends there on the band, and so is found anew for each band.
    """
    span = end_time - start

    def tapered(elapsed: np.ndarray) -> np.ndarray:
        taper = special.erfc((elapsed / span - 1.4) / 0.07) / 2
        return np.array([signal(start + elapsed) for signal in signals]) * taper

    edge = band_edge(tapered, 2 * span, tolerance) * _WIDENING / 0.8
    # With few frequencies, exp(σt) would outgrow the decay of the low-pass filter's ringing.
    period = max(2 * span, 100 / edge)
    spectra = np.empty((0, 0), complex)
    while (count := int(edge * period)) < _MOST_FREQUENCIES:
        s = (_DAMPING + 2j * np.pi * np.arange(count)) / period
        elapsed = np.linspace(0, period, fft.next_fast_len(8 * count, True), endpoint=False)
        # A spline through samples has faint images far above its band, which must not alias.
        fine = np.linspace(0, period, 8 * elapsed.size, endpoint=False)
        spectra = spectra[:, :0] if is_blurred else spectra
        new = slice(spectra.shape[1], count)
        wavelets = fft.rfft(tapered(fine) * np.exp(-s[0].real * fine), norm="forward")[:, new]
        added = np.einsum("fsr,sf->rf", response(s[new]), wavelets)
        spectra = np.hstack([spectra, added]) if spectra.size else added
        kept = slice(np.searchsorted(elapsed, span) + 4)
        wide, narrow = (
            fft.irfft(spectra * _low_pass(count, top), elapsed.size, norm="forward")[:, kept]
            * np.exp(s[0].real * elapsed[kept])
            for top in (count, count / _WIDENING)
        )
        if not np.isfinite(wide).all():
            raise ValueError("The response is not finite. Is a receiver on a source?")
        counts = start + elapsed[kept] >= np.reshape(after, (-1, 1))
        sizes = np.linalg.norm(wide * counts, axis=1)
        strongest = max(sizes.max(), LEAST_WINDOW * np.linalg.norm(wide, axis=1).max())
        allowed = tolerance * np.maximum(sizes, _FAINT * strongest)
        if (np.linalg.norm((wide - narrow) * counts, axis=1) <= allowed).all():
            return Traces(start + elapsed[kept], wide)
        edge *= _WIDENING ** (3 if is_blurred else 1)
    raise ValueError("The traces do not converge. Give a smoother wavelet or a looser tolerance.")


def _low_pass(count: int, top: float) -> np.ndarray:
    """From 1 at 0.8·top to 0 at top. It is smooth, so that what it cuts stays local in time."""
    return special.erfc((np.arange(count) / top - 0.9) / 0.03) / 2


def band_edge(signals: Signal, span: float, tolerance: float) -> float:
    """The frequency above which the signals have only that share of their L² norm."""
    for count in 2 ** np.arange(12, 21):
        samples = signals(np.linspace(0, span, count, endpoint=False))
        power = (np.abs(fft.rfft(samples)) ** 2).sum(axis=0)
        above = np.cumsum(power[::-1])[::-1]
        last = np.count_nonzero(above > tolerance**2 * above[0])
        if 0 < last < count / 8:
            return last / span
    raise ValueError("The wavelets are zero, or have a jump. Give ones that start smoothly.")
