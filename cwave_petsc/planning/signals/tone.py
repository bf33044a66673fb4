"""The sources of a steady state: their one frequency, and each one's complex amplitude."""

from __future__ import annotations

import cmath
import dataclasses
import math
from typing import NamedTuple

import numpy as np

from ...errors import InputError
from ...problem.problem import Problem
from ...problem.sources import Transducer
from ...problem.wavelets import Harmonic


class Tone(NamedTuple):
    """Each source's `signal` is Re(signals·exp(iωt))."""

    omega: float
    signals: np.ndarray

    @property
    def period(self) -> float:
        return 2 * math.pi / self.omega


def with_phases(problem: Problem) -> tuple[Problem, Tone]:
    """The problem with its sources' delays and amplitudes in their wavelets, and its tone."""
    for name in ("u0", "u1", "f", "g"):
        if getattr(problem, name) is not None:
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
        sources.append(dataclasses.replace(source, wavelet=own, delay=0, amplitude=1))
        signals.append(cmath.rect(size, own.phase) * (1j * omega) ** isinstance(source, Transducer))
    if not any(signals):
        raise InputError("Nothing makes a wave. Give a source whose wavelet is a Harmonic.")
    return problem.replace(sources=sources), Tone(omega, np.array(signals))
