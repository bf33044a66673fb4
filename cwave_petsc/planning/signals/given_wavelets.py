"""A shot's wavelet as samples at a survey's times, from which its sources' forcing is linear."""

import math
from collections.abc import Sequence

import numpy as np

from ...problem.sources import Source, Transducer
from ...schemes.warp import ForcingMap
from ..explicit.timeline import Timeline


def source_gains(sources: Sequence[Source], omega: np.ndarray) -> np.ndarray:
    """What turns the spectrum of a wavelet into that of each `signal`, as [frequency, source]."""
    return np.column_stack(
        [
            one.amplitude
            * np.exp(-1j * omega * one.delay)
            * (1j * omega) ** isinstance(one, Transducer)
            for one in sources
        ]
    )


class GivenWavelet:
    """The sources keep their delays and their amplitudes. Between its samples, the wavelet is the
    band-limited one."""

    def __init__(self, sources: Sequence[Source], timeline: Timeline) -> None:
        step, spare = timeline.step, max(abs(one.delay) for one in sources)
        sizes = timeline.last, timeline.times.size
        self._map = ForcingMap(*sizes, timeline.interval / step, math.ceil(spare / step))
        self._gains = source_gains(sources, self._map.frequencies / step)

    def levels(self, samples: np.ndarray) -> np.ndarray:
        """Leapfrog's forcing, as [level, source]."""
        return self._map.levels(samples, self._gains)

    def transposed(self, levels: np.ndarray) -> np.ndarray:
        return self._map.transposed(levels, self._gains)
