"""The cross-correlation traveltime misfit of Luo and Schuster, which skips no cycle of a trace that
has one main arrival."""

from typing import NamedTuple

import numpy as np

from ...surveys.observed import ShotFacts
from .misfit import is_audible, trace_weights

_OVERSAMPLING, _NEWTON_STEPS = 4, 6


class Lags(NamedTuple):
    """For each trace. Times are in samples."""

    is_found: np.ndarray
    values: np.ndarray  # by which the recorded trace is later
    slopes: np.ndarray  # their derivatives by its samples, as [receiver, time]
    periods: np.ndarray  # at the observed trace's mean frequency


def lags_of(recorded: np.ndarray, observed: np.ndarray) -> Lags:
    """The peaks of the cross-correlations C, between the samples. At one, C′ = 0, so a change of
    the recorded trace moves it by −δC′/C″."""
    from scipy.fft import irfft, next_fast_len, rfft, rfftfreq

    count = next_fast_len(2 * recorded.shape[1], real=True)
    omega = 2 * np.pi * rfftfreq(count)
    theirs = rfft(observed, count) * (omega < np.pi)
    cross, fine = rfft(recorded, count) * theirs.conj(), _OVERSAMPLING * count
    lags = ((irfft(cross, fine).argmax(axis=1) + fine // 2) % fine - fine // 2) / _OVERSAMPLING
    is_found = is_audible(recorded) & is_audible(observed)
    for _ in range(_NEWTON_STEPS):
        shifted = cross * np.exp(1j * np.outer(lags, omega))
        slopes, curvatures = -shifted.imag @ omega, -shifted.real @ omega**2
        is_found &= curvatures < 0
        curvatures = np.where(is_found, curvatures, -np.inf)
        lags -= (slopes / curvatures).clip(-0.25, 0.25)
    rates = irfft(1j * omega * theirs * np.exp(-1j * np.outer(lags, omega)), count)
    power = np.abs(theirs) ** 2
    periods = 2 * np.pi * power.sum(axis=1) / (power @ omega + 1e-300)
    slopes = rates[:, : recorded.shape[1]] * (count / 2 / curvatures)[:, None]
    return Lags(is_found, lags * is_found, slopes, periods)


def traveltime(
    recorded: np.ndarray, observed: np.ndarray, facts: ShotFacts
) -> tuple[float, np.ndarray]:
    """½Σ τ² over the traces, for the lag τ at which the two correlate best."""
    lags, interval = lags_of(recorded, observed), facts.times[1] - facts.times[0]
    weighted = trace_weights(facts) * lags.values * interval**2
    return float(weighted @ lags.values) / 2, weighted[:, None] * lags.slopes
