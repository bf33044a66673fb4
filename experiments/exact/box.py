"""The sides of a box, axis by axis."""

from typing import NamedTuple

OPEN, FREE, RIGID, PERIODIC = "open", "free", "rigid", "periodic"


class Axis(NamedTuple):
    """An interval and the kinds of its two ends. Past an open end, the medium goes on for ever."""

    low: float
    high: float
    ends: tuple[str, str] = (OPEN, OPEN)

    @property
    def length(self) -> float:
        return self.high - self.low

    @property
    def is_closed(self) -> bool:
        return OPEN not in self.ends


Box = tuple[Axis, ...]  # the last axis is depth
