"""The checkpoint schedule by which an adjoint reads a forward run that does not fit in memory.

The run is cut into segments whose records fit. The checkpoints lie as in Griewank's binomial
schedule, which recomputes the fewest of them.
"""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

_MOST_CHECKPOINTS = 200


class Turn(NamedTuple):
    """Go back to a checkpoint, make new ones on the way, and store a segment."""

    held: int  # the checkpoints that stay, of which the last is restored; 0 means the start
    stops: list[int]  # the first segment, and then those at which checkpoints are made
    segment: int


def _repeats(segments: int, checkpoints: int) -> int:
    """The most times that one segment is run before it is stored."""
    return next(r for r in itertools.count() if math.comb(checkpoints + 1 + r, r) >= segments)


def extra_runs(segments: int, checkpoints: int) -> float:
    """The recomputed steps, in units of a whole run."""
    repeats = _repeats(segments, checkpoints)
    return repeats - math.comb(checkpoints + 1 + repeats, checkpoints + 2) / segments


def share_room(sizes: np.ndarray, state: int, room: int) -> tuple[np.ndarray, int]:
    """The records at which the segments begin and end, and the number of checkpoints.

    All sizes are in one unit, and the room holds the largest record.
    """
    total, largest = int(sizes.sum()), int(sizes.max(initial=0))
    if total <= room:
        return np.array([0, sizes.size]), 0

    def cost(count: int) -> float:
        return extra_runs(
            math.ceil(total / max(room - count * state - largest / 2, largest)), count
        )

    count = min(range(min((room - largest) // state, _MOST_CHECKPOINTS) + 1), key=cost)
    return cut(sizes, room - count * state), count


def cut(sizes: np.ndarray, room: int) -> np.ndarray:
    """Segments that fit in the room, from the end on, as the last segment is never recomputed."""
    before, cuts = np.append(0, sizes.cumsum()), [sizes.size]
    while cuts[-1]:
        cuts.append(int(np.searchsorted(before, before[cuts[-1]] - room)))
    return np.array(cuts[::-1])


def turns(segments: int, checkpoints: int) -> Iterator[Turn]:
    places = [0]
    for segment in reversed(range(segments)):
        places = [place for place in places if place <= segment]
        held = len(places) - 1
        while (free := checkpoints + 1 - len(places)) and (left := segment + 1 - places[-1]) > 2:
            repeats = _repeats(left, free)
            least = math.comb(free + repeats - 1, free + 1)
            ahead = max(left - math.comb(free + repeats, free), least, 1)
            if ahead >= left - 1:
                break
            places.append(places[-1] + ahead)
        yield Turn(held, places[held:], segment)
