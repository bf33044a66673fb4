"""Samples of the sources' wavelets, for planning and for the time-dispersion transform."""

import math

import numpy as np

from ...problem.problem import Problem
from ...problem.wavelets import sample_wavelet, wavelet_key
from ...schemes.warp import last_level, warp_wavelets
from ..communicator import Communicator


def tapered_wavelet(problem: Problem, number: int, times: np.ndarray) -> np.ndarray:
    """A source's signal, tapered to zero after the end time so that an FFT sees no jump."""
    from scipy.special import ndtr

    values = sample_wavelet(problem.sources[number].signal, times, number + 1)
    return values * ndtr((1.25 - times / problem.end_time) / 0.04)


def distinct_wavelets(problem: Problem) -> tuple[list[int], np.ndarray]:
    """One source's number for each distinct signal, and each source's index into that list."""
    keys = [(wavelet_key(s.wavelet), s.delay, s.amplitude, type(s)) for s in problem.sources]
    numbers = {key: number for number, key in reversed(list(enumerate(keys)))}
    places = {key: place for place, key in enumerate(numbers)}
    return list(numbers.values()), np.array([places[key] for key in keys], dtype=np.int64)


def warped_wavelets(problem: Problem, step: float, count: int, comm: Communicator) -> np.ndarray:
    """The wavelets after the forward time-dispersion transform (`schemes.warp`), which leapfrog
    injects. They are [time level, each of `distinct_wavelets`], for the first `count` levels."""
    # The transform would spread the jump of a signal that is cut before its taper over all times.
    length = max(last_level(count) + 16, math.ceil(1.45 * problem.end_time / step))
    times, numbers = step * np.arange(length), distinct_wavelets(problem)[0]
    samples = comm.each(lambda: [tapered_wavelet(problem, number, times) for number in numbers])
    return warp_wavelets(np.array(samples).T)[:count]
