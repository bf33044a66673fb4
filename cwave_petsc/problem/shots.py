"""Sources that fire together: a survey's shots."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..errors import InputError
from . import checks
from .checks import Normalized
from .printing import counted, source_words
from .problem import Problem
from .receivers import receiver_points, sensors_of
from .sources import Source


@dataclass(frozen=True, eq=False)
class Shot:
    """One experiment of a `Survey`: sources that fire together, and the receivers that record them.

    Args:
        sources: A `PointSource` or a `Transducer`, or a list of them. They are kept as a tuple.
        receivers: Positions as [receiver, axis], in the mesh's unit of length, or any receivers
            that a `Problem` takes. The survey checks that they and the sources lie in its domain.

    Raises:
        InputError: There is no source, or one is of neither kind.
    """

    sources: Normalized
    receivers: Normalized

    def __post_init__(self) -> None:
        sources = checks.as_tuple(self.sources)
        if not sources or not all(isinstance(one, Source) for one in sources):
            raise InputError("A Shot's first argument is a PointSource, a Transducer, or a list.")
        vars(self).update(sources=sources)

    def __repr__(self) -> str:
        where = checks.format_point(self.sources[0].position)
        receivers = counted(len(checks.as_tuple(self.receivers)), "receiver")
        return f"Shot({source_words(self.sources)}, at {where}; {receivers})"

    def lies_on_source(self, spacing: float) -> np.ndarray:
        """Tell which receivers lie on a source, where the field is infinite in 2D and 3D.

        Args:
            spacing: A cell's size. Points within 1e-6 of it coincide.

        Returns:
            Booleans as [receiver]. The receivers must be an array, as in a survey's own shots.
        """
        found = np.zeros(len(self.receivers), bool)
        for source in self.sources if self.receivers.shape[1] > 1 else ():
            if not source.support:
                found |= np.abs(self.receivers - source.position).max(axis=1) < 1e-6 * spacing
        found[[n for n, one in sensors_of(self.receivers).items() if one.support]] = False
        return found


def without_fields(problem: Problem) -> Problem:
    """The problem's mesh and sides with a uniform medium, which is cheap to copy for each shot."""
    return Problem(
        problem.mesh, problem.end_time, speed=1.0, a=problem.a, density=problem.uniform_density,
        absorb=problem.absorb, rigid=problem.rigid, periodic=problem.periodic,
    )  # fmt: skip


def points_of(shot: Shot) -> np.ndarray:
    """Points that outline a checked shot's sources and receivers, as [point, axis]."""
    return np.vstack(
        [*(source.outline for source in shot.sources), receiver_points(shot.receivers)]
    )
