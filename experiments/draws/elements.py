"""The geometry of the solver's sources and receivers, found from their dimensions alone."""

import dataclasses
import math
from typing import Any

import numpy as np

import cwave_petsc as cw

from ..exact.radiators import flat_sheet, round_sheet
from ..exact.sheets import Sheet

_VECTORS = "position", "direction", "center", "normal", "along", "apex", "focus"


def as_element(given: Any) -> Any:
    """A bare position as a `Receiver`, and anything else as it is."""
    return given if hasattr(given, "position") else cw.Receiver(given)


def turned(element: Any, turn: np.ndarray) -> Any:
    """The element after a rotation about the origin."""
    if isinstance(element, cw.Transducer):
        return dataclasses.replace(element, shape=turned(element.shape, turn))
    vectors = {name: x for name, x in vars(element).items() if name in _VECTORS and x is not None}
    return dataclasses.replace(element, **{name: turn @ x for name, x in vectors.items()})


def quadrature(shape: Any, spacing: float, more: int = 0) -> Sheet:
    """A rule on a disc, a bowl or a rectangle, with `more` points than that spacing needs."""
    center, normal = np.array(shape.position), np.array(shape.normal)
    if center.size == 1:
        return Sheet(center[None], np.ones(1))
    if center.size == 2 and not isinstance(shape, cw.Bowl):
        sides = [shape.size * normal[::-1] * [1, -1]]
    elif isinstance(shape, cw.Rectangle):
        sides = [shape.width * np.array(shape.along), shape.length * np.cross(normal, shape.along)]
    else:
        curvature = 1 / shape.radius if isinstance(shape, cw.Bowl) else 0.0
        count = math.ceil(shape.diameter / 2 / spacing) + 2 + more
        return round_sheet(center, normal, (0, shape.diameter), curvature, count)
    # Two Gauss rules share no point if their counts differ by one.
    return flat_sheet(
        center, sides, math.ceil(np.linalg.norm(sides, axis=1).max() / spacing) + 2 + more
    )


def outline(element: Any) -> np.ndarray:
    """Points that show where an element lies, as [point, axis]."""
    shape = element.shape if isinstance(element, cw.Transducer) else as_element(element)
    if isinstance(shape, cw.PointSource | cw.Receiver):
        return np.array([shape.position])
    rim = shape.rim()
    count = 24 if rim.shape[1] == 2 else 2
    return np.vstack([rim[:: -(-len(rim) // 24)], quadrature(shape, shape.size / count).points])
