"""The time-dispersion transforms, which remove leapfrog's error in time (Koene et al., 2018).

Leapfrog answers the frequency W exactly as the equation answers ω = (2/τ)·sin(Wτ/2).
"""

import math

import numpy as np

from .tasks import DELAY_PERIODS, Task

_EXTRA_PERIODS = 1.5
_HIGHEST = 4.5  # peak frequencies, beyond which a Ricker wavelet holds nothing in float32


def _level_count(task: Task, step: float) -> int:
    return math.ceil((task.end_time + _EXTRA_PERIODS / task.frequency) / step) + 1


def warped_wavelet(task: Task, step: float) -> np.ndarray:
    levels = _level_count(task, step)
    hertz = np.sin(np.pi * step * np.fft.rfftfreq(2 * levels, step)) / (np.pi * step)
    ratio = hertz / task.frequency
    spectrum = 2 * ratio**2 * np.exp(-(ratio**2) - 2j * np.pi * ratio * DELAY_PERIODS)
    return np.fft.irfft(spectrum / (np.sqrt(np.pi) * task.frequency * step))[:levels]


def _tapered(task: Task, step: float, traces: np.ndarray) -> np.ndarray:
    """The traces, brought to 0 over their last period."""
    periods_left = task.frequency * step * np.arange(traces.shape[1])[::-1]
    return traces * np.sin(np.pi / 2 * np.minimum(periods_left, 1)) ** 2


def unwarped_traces(task: Task, step: float, traces: np.ndarray) -> np.ndarray:
    """The equation's traces at the task's times, from leapfrog's at its levels."""
    times = step * np.arange(traces.shape[1])
    period = 2 * times[-1]
    highest = min(2 * np.pi * _HIGHEST * task.frequency, 2 / step)
    true = np.arange(0, highest, 2 * np.pi / period)
    stepped = 2 / step * np.arcsin(true * step / 2)
    spectra = _tapered(task, step, traces) @ np.exp(-1j * np.outer(times, stepped))
    spectra[:, 0] /= 2
    return 2 * step / period * (spectra @ np.exp(1j * np.outer(true, task.times))).real
