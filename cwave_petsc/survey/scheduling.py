"""Who computes which of a survey's shots.

The ranks form groups, which share the shots. Within a rank, threads may compute several shots side
by side, each in a lane: a wavefield of its own.
"""

from __future__ import annotations

import collections
import contextlib
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..accuracy.timeline import Timeline
from ..errors import InputError
from ..explicit.memory import Budget
from ..explicit.stored_wavefield import StoredWavefield
from ..explicit.wavefield import Wavefield
from ..parallel.log import count_flops
from ..parallel.progress import counting, watched
from ..parallel.runtime import MPI, collective_errors
from ..parallel.threads import Stages, Turns, side_by_side

Progress = Callable[[int], object]  # gets the count of shots that are done
# With so many nodes each, threads lose little by sharing a shot, and that takes no more memory.
_AMPLE_NODES_A_THREAD = 400_000


class Groups:
    """Equal groups of ranks, each of which computes its own shots."""

    def __init__(
        self, world: MPI.Comm, size: int | None, shots: int, is_shown: bool = True
    ) -> None:
        """By default, the groups are the smallest that leave none without a shot. `is_shown` is
        -wave_progress."""
        divisors = [n for n in range(1, world.size + 1) if world.size % n == 0]
        size = size or next(n for n in divisors if world.size // n <= shots)
        if size not in divisors:
            raise InputError(
                f"{world.size} ranks make no whole groups of {size}. Give -wave_shot_ranks "
                f"{' or '.join(map(str, divisors))}, or start another number of ranks."
            )
        self.world, self.count, self.index = world, world.size // size, world.rank // size
        self._is_split = 1 < size < world.size
        self.comm = (
            world.Split(self.index) if self._is_split else world if size > 1 else MPI.COMM_SELF
        )
        self.is_leader = self.comm.rank == 0
        self._is_at_work, self._is_shown = False, is_shown

    def require_idle(self) -> None:
        """Refuse a call from a callback, as it would change the medium of the shots under way."""
        if self._is_at_work:
            raise InputError(
                "A Survey cannot be used from its own callback or misfit, while its shots are "
                "under way. Make a second Survey, or wait for the call to return."
            )

    @contextlib.contextmanager
    def _at_work(self) -> Iterator[None]:
        self.require_idle()
        self._is_at_work = True
        try:
            yield
        finally:
            self._is_at_work = False

    def each(self, count: int, turns: Turns, progress: Progress | None = None) -> None:
        """Go through the `turns` of this group's `count` shots. An error in any group is raised in
        all. The groups hear of each other one shot late, so that they seldom wait."""
        failure, done = None, 0
        pending: collections.deque[tuple[MPI.Request, np.ndarray]] = collections.deque()

        def have_failed(lag: int) -> bool:
            nonlocal done
            while len(pending) > lag:
                request, news = pending.popleft()
                request.Wait()
                done += int(news[1])
                if news[0]:
                    return True
                if progress:
                    progress(done)
            return False

        shown = counting("shot", self.world.allreduce(count * self.is_leader), lambda: done)
        with self._at_work(), contextlib.closing(turns), watched(self._is_shown), shown:
            for turn in range(self.world.allreduce(count, op=MPI.MAX)):
                if is_busy := failure is None and turn < count:
                    try:
                        next(turns)
                    except Exception as error:
                        failure = error
                news = np.array([failure is not None, is_busy and self.is_leader], np.intc)
                pending.append((self.world.Iallreduce(MPI.IN_PLACE, news), news))
                if have_failed(int(self.count > 1)):
                    break
        have_failed(0)
        with collective_errors(self.world):
            if failure is not None:
                raise failure

    def destroy(self) -> None:
        if self._is_split:
            self.comm.Free()
            self._is_split = False


class Lane(NamedTuple):
    forward: Wavefield
    stored: StoredWavefield


class Lanes:
    """The lanes of one window. The `first` is always there, and others are made when needed."""

    def __init__(
        self,
        forward: Wavefield,
        timeline: Timeline,
        budget: Budget,
        stored_fields: int,
        buffers: list[np.ndarray],
    ) -> None:
        """Each lane stores so many fields, and reuses one of an earlier window's `buffers`."""
        self._timeline, self._budget, self._stored_fields = timeline, budget, stored_fields
        self._buffers = buffers
        self.first = self._new(forward)
        self._lanes = [self.first]

    def _new(self, forward: Wavefield) -> Lane:
        stored = StoredWavefield(
            forward, self._timeline, self._budget.for_storage, self._stored_fields
        )
        stored.buffer = self._buffers.pop(0) if self._buffers else stored.buffer
        return Lane(forward, stored)

    @property
    def steps_taken(self) -> int:
        return sum(lane.stored.steps_taken for lane in self._lanes)

    def buffers(self) -> list[np.ndarray]:
        return [lane.stored.buffer for lane in self._lanes]

    def count(self, shots: int) -> int:
        """The number of shots to compute at one time, whose stored wavefields fit in memory."""
        forward, budget = self.first.forward, self._budget
        subdomain, threads = forward.subdomain, forward.operator.threads
        if subdomain.comm.size > 1 or any(subdomain.is_periodic):
            return 1  # its steps call MPI, which only one thread may do
        sharing = min(max(math.prod(subdomain.frame.shape) // _AMPLE_NODES_A_THREAD, 1), threads)
        records = self._timeline.records.size * subdomain.frame.size * subdomain.dtype.itemsize
        records *= self._stored_fields
        fitting = (budget.for_storage + budget.arrays) // (records + budget.arrays)
        return max(int(min(threads // sharing, shots, fitting)), 1)

    def each(self, numbers: Sequence[int], work: Callable[[int, Lane], Stages[None]]) -> Turns:
        """Do work(number, lane) for each shot, and yield whenever one is done."""
        count, threads = self.count(len(numbers)), self.first.forward.operator.threads
        while len(self._lanes) < count:
            self._lanes.append(self._new(self.first.forward.twin()))
        self._buffers.clear()
        for lane in self._lanes:
            lane.forward.threads = threads // count
        turns = side_by_side(lambda number, lane: work(number, self._lanes[lane]), numbers, count)
        try:
            yield from turns
        finally:
            self.first.forward.threads = threads
            count_flops(0)


def in_runs(costs: np.ndarray, count: int) -> list[range]:
    """Split the shots into `count` runs of neighbours, so that the dearest run costs least."""
    totals = np.append(0, np.cumsum(costs))

    def stops(most: float) -> list[int]:
        found = [0]
        for _ in range(count):
            found.append(int(np.searchsorted(totals, totals[found[-1]] + most, "right")) - 1)
        return found

    low, high = 0.0, float(totals[-1])
    for _ in range(50):
        middle = (low + high) / 2
        low, high = (low, middle) if stops(middle)[-1] == costs.size else (middle, high)
    return list(map(range, (ends := stops(high))[:-1], ends[1:]))


def evenly(costs: np.ndarray, count: int) -> list[list[int]]:
    """Share the shots by Graham's rule: the dearest first, each to the lightest share."""
    shares: list[list[int]] = [[] for _ in range(count)]
    loads = np.zeros(count)
    for number in np.argsort(-costs, kind="stable").tolist():
        shares[least := int(loads.argmin())].append(number)
        loads[least] += costs[number]
    return list(map(sorted, shares))
