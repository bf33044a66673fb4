"""Boxes of nodes: a slice for each axis."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

Box = tuple[slice, ...]


def intersect(first: Box, second: Box) -> Box:
    starts = [max(a.start, b.start) for a, b in zip(first, second, strict=True)]
    return tuple(
        slice(start, max(start, min(a.stop, b.stop)))
        for start, a, b in zip(starts, first, second, strict=True)
    )


def relative(box: Box, frame: Box) -> Box:
    """A box, counted from the corner of another."""
    return tuple(
        slice(a.start - b.start, a.stop - b.start) for a, b in zip(box, frame, strict=True)
    )


def extent(box: Box) -> tuple[int, ...]:
    return tuple(part.stop - part.start for part in box)


def whole(shape: Sequence[int]) -> Box:
    return tuple(slice(0, n) for n in shape)


class Part(NamedTuple):
    """This rank's box of an array of the given shape."""

    shape: tuple[int, ...]
    box: Box
    values: np.ndarray
