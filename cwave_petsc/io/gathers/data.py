"""The traces of some files as a sequence of shots, which are read on demand."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...planning.mesh.sinc import WINDOW, sinc_weights

_WINDOW_SHAPE = 6.0  # Kaiser's β: a shift errs by under 0.2% up to three quarters of Nyquist
_WHOLE = 1e-4  # of a sample, within which a delay is a whole number of them


@dataclass(frozen=True, eq=False)
class ShotData(Sequence[np.ndarray]):
    """[shot][receiver, time], from t = 0 on. The arrays have an entry for each trace."""

    readers: list[Callable[[np.ndarray], np.ndarray]]
    files: np.ndarray  # the reader's number
    places: np.ndarray  # the trace's number in its file
    factors: np.ndarray  # 0 for a dead trace
    shifts: np.ndarray  # the delay, in samples
    lengths: np.ndarray  # the stored samples
    kinds: np.ndarray  # of sensor; a dead trace has the usual one
    rows: list[np.ndarray]  # each shot's traces
    samples: int

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, number: Any) -> Any:
        if isinstance(number, slice):
            return self.regrouped(self.rows[number])
        rows = self.rows[number]
        traces, keys = np.zeros((rows.size, self.samples)), (self.files, self.shifts, self.lengths)
        kinds, slots = np.unique([x[rows] for x in keys], axis=1, return_inverse=True)
        for slot, (file, shift, length) in enumerate(kinds.T):
            some = np.flatnonzero((slots.ravel() == slot) & (self.factors[rows] != 0))
            if some.size:
                stored = self.readers[int(file)](self.places[rows[some]])[:, : int(length)]
                traces[some] = (
                    _shifted(stored, shift, self.samples) * self.factors[rows[some], None]
                )
        return traces

    def recorded(self, number: int) -> np.ndarray | None:
        """True at the samples that were recorded, as [receiver, time]; None if all were."""
        rows, samples = self.rows[number], np.arange(self.samples)
        first = self.shifts[rows, None] - _WHOLE
        last = first + self.lengths[rows, None] - 1 + 2 * _WHOLE
        is_whole = first.max() <= 0 and last.min() >= samples[-1]
        return None if is_whole else (samples >= first) & (samples <= last)

    def regrouped(self, rows: list[np.ndarray], samples: int | None = None) -> ShotData:
        return dataclasses.replace(self, rows=rows, samples=samples or self.samples)


def count_samples(shifts: np.ndarray, lengths: np.ndarray) -> int:
    """From t = 0 to the last that any trace has."""
    return int(np.floor(np.max(shifts + lengths) + _WHOLE))


def _shifted(stored: np.ndarray, shift: float, count: int) -> np.ndarray:
    """Samples 0 to count − 1 of traces whose first is at `shift`, and zeros outside them."""
    whole, length = int(np.ceil(shift - _WHOLE)), stored.shape[1]
    if whole - shift > _WHOLE:
        weights = sinc_weights(np.array([whole - shift]), _WINDOW_SHAPE)[1][0]
        ends = [(0, 0), (WINDOW // 2 - 1, WINDOW // 2 - 1)]
        padded, length = (
            np.pad(stored.astype(float), ends, "reflect", reflect_type="odd"),
            length - 1,
        )
        stored = np.sum([w * padded[:, k : k + length] for k, w in enumerate(weights)], axis=0)
    traces, first, last = np.zeros((len(stored), count)), max(whole, 0), min(whole + length, count)
    if first < last:
        traces[:, first:last] = stored[:, first - whole : last - whole]
    return traces
