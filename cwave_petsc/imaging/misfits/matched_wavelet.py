"""The misfit with each shot's wavelet estimated, by variable projection (Pratt, 1999).

At each frequency, the best factor for the recorded traces y is h = Σ ȳd/(Σ|y|² + ε). The misfit is
stationary in h, so its derivative is that with h held.
"""

from __future__ import annotations

import numpy as np

from ...problem.wavelets import sample_wavelet, start_of
from ...surveys.observed import Observed
from ..survey import Survey

_DAMPING = 1e-6  # ε, as a share of the greatest Σ|y|²


def _fit(recorded: np.ndarray, observed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """h, and the residual over twice the run, so that nothing wraps round."""
    ours, theirs = (np.fft.rfft(x, 2 * recorded.shape[1]) for x in (recorded, observed))
    power = np.square(np.abs(ours)).sum(axis=0)
    factors = (ours.conj() * theirs).sum(axis=0) / (power + (_DAMPING * power.max() or 1))
    return factors, factors * ours - theirs


def matched_misfit(recorded: np.ndarray, observed: np.ndarray) -> tuple[float, np.ndarray]:
    factors, residual = _fit(recorded, observed)
    value = float(np.square(np.fft.irfft(residual)).sum()) / 2
    return value, np.fft.irfft(factors.conj() * residual)[:, : recorded.shape[1]]


def matched_traces(recorded: np.ndarray, observed: np.ndarray) -> np.ndarray:
    return np.fft.irfft(_fit(recorded, observed)[1])[:, : recorded.shape[1]] + observed


def estimated_wavelets(survey: Survey, observed: Observed, speed: np.ndarray) -> np.ndarray:
    """The wavelet of each shot's first source, as [shot, time]."""
    wavelets, count = np.zeros((len(survey.shots), survey.times.size)), 2 * survey.times.size

    def estimate(number: int, recorded: np.ndarray) -> None:
        recorded[observed.left_out(number)] = 0.0
        signal, lags = survey.shots[number].sources[0].signal, np.fft.fftfreq(count, 1 / count)
        is_on = (lags >= 0) | (start_of(signal) is not None)
        own = np.zeros(count)
        own[is_on] = sample_wavelet(signal, survey.interval * lags[is_on], 1)
        spectrum = np.fft.rfft(own) * _fit(recorded, observed[number])[0]
        wavelets[number] = np.fft.irfft(spectrum)[: survey.times.size]

    survey.stream(estimate, speed)
    return survey.comm.allreduce(wavelets)
