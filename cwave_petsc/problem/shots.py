"""One of a survey's experiments."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import InputError
from . import checks
from .problem import Problem
from .sources import PointSource


@dataclass(frozen=True, eq=False)
class Shot:
    """Sources that fire together, and the positions that record them."""

    sources: Sequence[PointSource]
    receivers: Any

    def __post_init__(self) -> None:
        sources = checks.as_tuple(self.sources)
        if not sources or not all(isinstance(one, PointSource) for one in sources):
            raise InputError("A Shot's first argument is a PointSource, or a list of them.")
        object.__setattr__(self, "sources", sources)

    def lies_on_source(self, spacing: float) -> np.ndarray:
        """For each receiver of a checked shot, whether the field is infinite there."""
        found = np.zeros(len(self.receivers), bool)
        for source in self.sources if self.receivers.shape[1] > 1 else ():
            found |= np.abs(self.receivers - source.position).max(axis=1) < 1e-6 * spacing
        return found


def without_fields(problem: Problem) -> Problem:
    """Its box and its sides, which is quick to copy for each shot."""
    return Problem(
        problem.mesh, problem.end_time, speed=1.0, a=problem.a, density=problem.uniform_density,
        absorb=problem.absorb, rigid=problem.rigid, periodic=problem.periodic,
    )  # fmt: skip
