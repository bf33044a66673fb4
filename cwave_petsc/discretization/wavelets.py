"""The sources' wavelets as the solvers need them.

For a run they are samples in time. The run starts before t = 0 if a wavelet does, and its results
still begin at 0. For a steady state they are one frequency and a complex amplitude for each source.
"""

from __future__ import annotations

import cmath
import math
from typing import NamedTuple

import numpy as np

from ..errors import InputError, warn
from ..parallel.communicator import Communicator
from ..problem.fields import DATA_NAMES
from ..problem.problem import Problem, given_fields, require_linear
from ..problem.wavelets import (
    DelayedWavelet,
    Harmonic,
    SampledWavelet,
    sample_wavelet,
    start_of,
    wavelet_key,
)
from .time_warp import LEAPFROG, Warp, last_level, warp_wavelets

_NEGLIGIBLE = 2e-3  # of a wavelet's peak; a Ricker that peaks after one period stays under it
_LONGEST = 100  # early start that is accepted, in units of the end time
_SAMPLES = 64
_ZOOMS = 6
_OVERSAMPLING = 4  # of a wavelet that is low-passed, whose weakest frequencies must not alias
_CUT_WIDTH = 0.08  # of the `low_pass`, as a share of its cut-off
CUT_RADIANS = 4 / _CUT_WIDTH  # of that frequency, by which the filter makes a wavelet start earlier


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


def low_pass(shares: np.ndarray) -> np.ndarray:
    """The gain of a zero-phase low-pass filter, at frequencies as shares of its cut-off."""
    from scipy.special import ndtr

    return ndtr((1 - shares) / _CUT_WIDTH)


def warped_wavelets(
    problem: Problem,
    step: float,
    count: int,
    comm: Communicator,
    warp: Warp = LEAPFROG,
    cutoff: float | None = None,
) -> np.ndarray:
    """The wavelets after the forward time-dispersion transform (`discretization.time_warp`), which
    the scheme injects. They are [time level, each of `distinct_wavelets`], for the first `count`
    levels, and are low-passed at any angular frequency `cutoff`."""
    # The transform would spread the jump of a signal that is cut before its taper over all times.
    length = max(last_level(count) + 16, math.ceil(1.45 * problem.end_time / step))
    fine = 1 if cutoff is None else _OVERSAMPLING
    times, numbers = step / fine * np.arange(fine * length), distinct_wavelets(problem)[0]
    samples = comm.each(lambda: [tapered_wavelet(problem, number, times) for number in numbers])
    gains = None if cutoff is None else lambda omega: low_pass(omega / (cutoff * step))
    return warp_wavelets(np.array(samples).T, warp, gains, fine)[:count]


def highest_frequency(problem: Problem) -> float:
    """The highest frequency of all wavelets, or 0. It is measured for those that do not tell it."""
    highest, times = problem.highest_frequency or 0.0, np.linspace(0, 1.5 * problem.end_time, 8192)
    for number in distinct_wavelets(problem)[0]:
        if getattr(problem.sources[number].wavelet, "highest_frequency", 0):
            continue
        if (values := tapered_wavelet(problem, number, times)).any():
            highest = max(highest, SampledWavelet(times, values).highest_frequency)
    return highest


class Tone(NamedTuple):
    """The signals of a steady state: each source's is Re(signals·exp(iωt))."""

    omega: float
    signals: np.ndarray

    @property
    def period(self) -> float:
        return 2 * math.pi / self.omega


def with_phases(problem: Problem) -> tuple[Problem, Tone]:
    """A steady problem with its sources' delays and amplitudes in their wavelets, and its
    `Tone`."""
    require_linear(problem, "A steady state of one frequency", "Run it in time.")
    for name in given_fields(problem, DATA_NAMES):
        raise InputError(
            f"A steady state is driven by its sources alone. Take {name} out of the problem."
        )
    sources, signals, frequencies = [], [], []
    for number, source in enumerate(problem.sources, 1):
        if not isinstance(wavelet := source.wavelet, Harmonic):
            raise InputError(
                f"The wavelet of source {number} is no Harmonic(frequency), so it has no steady "
                "state. Give it one, or run it in time."
            )
        frequencies.append(wavelet.frequency)
        if not math.isclose(frequencies[0], frequencies[-1], rel_tol=1e-12):
            raise InputError(
                f"Source {number} has the frequency {frequencies[-1]:.12g}, and source 1 has "
                f"{frequencies[0]:.12g}. Solve for one frequency at a time."
            )
        omega, size = 2 * math.pi * frequencies[0], source.amplitude * wavelet.amplitude
        own = Harmonic(frequencies[0], size, wavelet.phase - omega * source.delay)
        sources.append(source.replace(wavelet=own, delay=0, amplitude=1))
        signals.append(cmath.rect(size, own.phase) * (1j * omega) ** source.sends_derivative)
    if not any(signals):
        raise InputError("Nothing makes a wave. Give a source whose wavelet is a Harmonic.")
    return problem.replace(sources=sources), Tone(omega, np.array(signals))


def early_start(problem: Problem, accuracy: float | None) -> float:
    """How long before t = 0 the run must start."""
    negligible, early = min(_NEGLIGIBLE, 0.01 * (accuracy or 1)), 0.0
    for number in distinct_wavelets(problem)[0]:
        signal = problem.sources[number].signal
        if problem.sources[number].sends_derivative:
            _require_no_jump(problem, number)
        if (start := start_of(signal)) is None:
            _warn_if_cut(problem, number)
        elif start < 0:
            before, after = (
                np.abs(sample_wavelet(signal, np.linspace(0, end, 8 * _SAMPLES), number + 1)).max()
                for end in (start, min(problem.end_time, -4 * start))
            )
            if before > negligible * after and before > negligible * _peak(problem, number):
                early = max(early, -start)
    if early > _LONGEST * problem.end_time:
        raise InputError(
            f"A wavelet starts at t = {-early:g}, and the run ends at {problem.end_time:g}. Check "
            "the units of its times and delays."
        )
    if early and given_fields(problem, DATA_NAMES):
        warn_of_lost_start(early)
        return 0.0
    return early


def warn_of_lost_start(early: float) -> None:
    warn(
        f"A wavelet starts at t = {-early:g}, but the other data fix the state at t = 0, so its "
        f"part before that is lost. Delay it by {early:g}."
    )


def _peak(problem: Problem, number: int, count: int = 4096) -> float:
    times = np.linspace(0, problem.end_time, count)
    return float(np.abs(sample_wavelet(problem.sources[number].signal, times, number + 1)).max())


def _require_no_jump(problem: Problem, number: int) -> None:
    """Refuse a jump in a transducer's wavelet, as the derivative that it sends would miss it."""
    source = problem.sources[number]
    pressure = DelayedWavelet(source.wavelet, source.delay, source.amplitude)
    first = min((start_of(source.wavelet) or 0.0) + source.delay, 0.0)
    times = np.linspace(first, problem.end_time, 16 * _SAMPLES)
    values = sample_wavelet(pressure, times, number + 1)
    peak, jump, place = np.abs(values).max(), abs(values[0]), first
    for _ in range(_ZOOMS if jump <= _NEGLIGIBLE * peak else 0):
        # What the slopes fail to explain shrinks with the interval, unless that holds a jump.
        slopes = sample_wavelet(source.signal, (times[1:] + times[:-1]) / 2, number + 1)
        worst = np.abs(np.diff(values) - slopes * np.diff(times)).argmax()
        jump, place = abs(values[worst + 1] - values[worst]), times[worst]
        times = np.linspace(times[worst], times[worst + 1], 16)
        values = sample_wavelet(pressure, times, number + 1)
        peak = max(peak, np.abs(values).max())
    if jump > _NEGLIGIBLE * peak:
        raise InputError(
            f"The wavelet of source {number + 1} jumps by {jump / peak:.1g} of its peak at "
            f"t = {place:.4g}, which a transducer's surface cannot follow. Let it start and end at "
            "zero, as a ToneBurst or a Harmonic does."
        )


def _warn_if_cut(problem: Problem, number: int) -> None:
    """Warn if a pulse without a `start` is already under way when its source switches it on."""
    wavelet = problem.sources[number].wavelet
    first = abs(sample_wavelet(wavelet, np.zeros(1), number + 1)[0])
    if not first or first <= _NEGLIGIBLE * _peak(problem, number, 4 * _SAMPLES):
        return
    try:
        with np.errstate(all="ignore"):
            times = -problem.end_time * np.geomspace(1e-4, 1, _SAMPLES)
            earlier = np.abs(np.array([wavelet(time) for time in times.tolist()])).ravel()
    except Exception:  # it need not be defined there
        return
    if earlier[0] > first / 2 and earlier[-4:].max() < _NEGLIGIBLE * first:
        warn(
            f"The wavelet of source {number + 1} is a pulse that is under way at t = 0, and its "
            "earlier part is lost. Delay it, or give the function an attribute `start`: the time "
            "at which it begins."
        )


def count_early_steps(early: float, step: float) -> int:
    return math.ceil(early / step - 1e-9)


def started_early(problem: Problem, early: float) -> Problem:
    """The same problem on a time axis that is shifted by `early`, so that it starts at 0."""
    if not early:
        return problem
    sources = [one.replace(delay=one.delay + early) for one in problem.sources]
    return problem.replace(end_time=problem.end_time + early, sources=sources)
