"""The measure of the accuracy: the error of a gather, and the part of the record that counts."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..discretization.bands import Excitation
from ..errors import InputError, warn
from ..problem.medium import Medium
from ..problem.problem import Problem
from ..problem.receivers import sensors_of
from ..problem.sources import Source

FLOOR = 0.01  # a trace's norm counts as at least this share of the strongest trace's
WINDOW_FLOOR = 1e-4  # and its part in a window as at least this share of the strongest whole one
_ENDED, _FADED, _FADING_PERIODS = 1e-6, 1e-3, 3  # a pulse has ended, or has faded that long ago
_SURPRISE = 10.0  # by which a window may be weaker than the plan has feared
_SAME_PLACE = 1e-6  # of a cell
Line = tuple[tuple[float, float], ...]  # pairs of an offset and a time


def gather_error(traces: np.ndarray, true: np.ndarray, kept: np.ndarray | None = None) -> float:
    """The root mean square of the traces' relative L² errors; both are [receiver, time].

    Only the samples that are `kept` count, if those are given. A trace that holds almost nothing,
    such as a wave's leading edge, has no relative error to speak of. So there are the floors.
    """
    scale, weights = np.abs(true).max(initial=0) or 1.0, 1 if kept is None else kept
    whole, sizes, errors = (
        np.linalg.norm(x / scale, axis=1) for x in (true, weights * true, weights * (traces - true))
    )
    least = max(FLOOR * sizes.max(), WINDOW_FLOOR * whole.max()) or 1.0
    return float(np.sqrt(np.mean((errors / np.maximum(sizes, least)) ** 2)))


def mute_times(pairs: Line, offsets: np.ndarray) -> np.ndarray:
    """The times of a mute at these offsets. Its line goes on straight past its ends."""
    x, t = np.transpose(pairs)
    if x.size == 1:
        return np.full(offsets.shape, t[0])
    piece = np.searchsorted(x[1:-1], offsets)
    return t[piece] + (offsets - x[piece]) * (np.diff(t) / np.diff(x))[piece]


class Window(NamedTuple):
    """The part of the record that the user has asked the accuracy for. None leaves an end open."""

    accuracy_after: float | None = None
    mute: Line | None = None
    mute_after: Line | None = None

    def check(self, problem: Problem) -> None:
        if self.accuracy_after is None:
            return
        if not len(problem.receivers):
            raise InputError(
                "-wave_accuracy_after refers to the traces, and there are no receivers. Give some, "
                "or drop it."
            )
        if self.accuracy_after < 0:
            raise InputError("-wave_accuracy_after takes a time in the record, which starts at 0.")
        if self.accuracy_after >= problem.end_time:
            raise InputError(
                f"-wave_accuracy_after {self.accuracy_after:g} leaves nothing of a record that "
                f"ends at {problem.end_time:g}. Check its unit, or give a later end time."
            )

    @property
    def starts_late(self) -> bool:
        return self.accuracy_after is not None or self.mute is not None

    def shifted(self, delay: float) -> Window:
        """The window of a record that is later by this time."""
        after, *lines = self
        moved = (line and tuple((x, time + delay) for x, time in line) for line in lines)
        return Window(after if after is None else after + delay, *moved)

    def times(self, sources: Sequence[Source], receivers: np.ndarray) -> np.ndarray:
        """The times between which each trace of a shot counts, as [end, receiver]."""
        found = np.outer([-np.inf, np.inf], np.ones(len(receivers)))
        for times, line in zip(found, (self.mute, self.mute_after), strict=True):
            if line and sources:
                offsets = np.asarray(receivers) - sources[0].position
                times[:] = mute_times(line, np.linalg.norm(offsets, axis=1))
        found[0] = np.maximum(found[0], -np.inf if (x := self.accuracy_after) is None else x)
        return found


def in_words(after: float | None, is_muted: bool = False) -> str:
    """What the accuracy refers to, for a report."""
    if after is None:
        return "what the mutes keep" if is_muted else "the whole record"
    return f"{'what the mutes keep' if is_muted else 'the record'} after t = {after:.4g}"


def warn_if_faint(traces: np.ndarray, kept: np.ndarray, loudness: float) -> None:
    """Warn if the traces exceed their `kept` part by far more than the planned `loudness`."""
    whole, late = (np.linalg.norm(x, axis=1) for x in (traces, traces * kept))
    least = max(FLOOR * late.max(), WINDOW_FLOOR * whole.max()) or 1.0
    if (found := np.sqrt(np.mean((whole / np.maximum(late, least)) ** 2))) > _SURPRISE * loudness:
        warn(
            f"The part of the traces that the accuracy refers to is {found:.2g} times weaker than "
            "the whole, which is far less than was planned for. Its error may be larger than was "
            "asked: -wave_refine_until_met measures and mends it."
        )


def echoing_sources(
    problem: Problem, sources: Sequence[Source], receivers: np.ndarray
) -> list[int]:
    """The numbers of a shot's sources that also receive.

    A point counts only if every receiver is a source, since a long line often passes through one.
    """
    if not (sources and len(receivers)):
        return []
    from scipy.spatial import KDTree

    slack = _SAME_PLACE * min(problem.mesh.spacing)
    places = np.array([source.position for source in sources])
    apart, numbers = KDTree(places).query(np.asarray(receivers))
    is_met, sensors = apart < slack, sensors_of(receivers)
    if not is_met.all():
        is_met &= np.isin(np.arange(is_met.size), [n for n, one in sensors.items() if one.support])
    met = KDTree(places[numbers[is_met]]).query(places)[0] < slack
    return np.flatnonzero(met).tolist()


def end_of_pulse(source: Source, sent: Excitation, problem: Problem, medium: Medium) -> float:
    """The time one period after a source's pulse has ended, and has crossed its surface."""
    sizes, period = np.abs(sent.samples), 2 * np.pi / sent.bands[0].middle
    ended, faded = (
        np.flatnonzero(sizes > share * sizes.max())[-1] * (1.5 * problem.end_time / sizes.size)
        for share in (_ENDED, _FADED)
    )
    width = source.support.size if source.support and problem.mesh.dim > 1 else 0.0
    crossing = width / min(problem.a) / medium.along(np.array([source.position])).item()
    return float(min(ended, faded + _FADING_PERIODS * period) + crossing + period)
