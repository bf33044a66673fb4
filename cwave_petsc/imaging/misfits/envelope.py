"""The envelope misfit, which has no cycles to skip for as long as the arrivals overlap."""

import numpy as np

_FLOOR = 1e-2  # of the greatest observed sample; it keeps the envelope smooth at 0


def _hilbert(traces: np.ndarray) -> np.ndarray:
    """Its transpose is its negative."""
    from scipy.fft import irfft, next_fast_len, rfft

    count = next_fast_len(2 * traces.shape[1], real=True)
    return irfft(-1j * rfft(traces, count), count)[:, : traces.shape[1]]


def envelope(recorded: np.ndarray, observed: np.ndarray) -> tuple[float, np.ndarray]:
    """½Σ(E[recorded] − E[observed])², for E[y] = √(y² + (Hy)² + ε²) and the Hilbert transform H."""
    floor, turned = (_FLOOR * np.abs(observed).max()) ** 2 + 1e-300, _hilbert(recorded)
    ours = np.sqrt(recorded**2 + turned**2 + floor)
    residual = ours - np.sqrt(observed**2 + _hilbert(observed) ** 2 + floor)
    shares = residual / ours
    return float(np.vdot(residual, residual)) / 2, shares * recorded - _hilbert(shares * turned)
