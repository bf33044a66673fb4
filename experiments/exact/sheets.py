"""Sources and receivers as weighted points, so that each method can sum them where it is cheap."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np


class Sheet(NamedTuple):
    points: np.ndarray  # [point, axis]
    areas: np.ndarray  # or any other weights, such as those of a difference


Elements = np.ndarray | Sequence[Sheet]  # an array is of plain points, as [point, axis]


def as_sheets(elements: Elements) -> list[Sheet]:
    return [x if isinstance(x, Sheet) else Sheet(np.array([x]), np.ones(1)) for x in elements]


def gathered(elements: Elements) -> tuple[np.ndarray, np.ndarray]:
    """All the points as [point, axis], and their weights as [element, point]."""
    points, areas = zip(*as_sheets(elements), strict=True)
    owners = np.repeat(np.eye(len(areas)), list(map(len, areas)), axis=1)
    return np.vstack(points), owners * np.concatenate(areas)


def distinct(lengths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The lengths that differ by more than round-off, and the place of each length among them."""
    keys = np.round(lengths.ravel() / (lengths.max(initial=0) or 1), 14)
    _, first, places = np.unique(keys, return_index=True, return_inverse=True)
    return lengths.ravel()[first], places
