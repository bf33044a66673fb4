"""The choice of the quadrature rules by which the anti-aliasing filter integrates a medium."""

import math
from collections.abc import Sequence

import numpy as np

from ...errors import warn
from ...problem.boxes import Box
from ...problem.medium import Medium
from ..communicator import Communicator
from ..features import Feature, require_compatible
from ..mesh.axis import plain_axes
from ..mesh.domain import Domain
from .discrete import DiscreteMedium, filtered_medium
from .filtering import Filtering, Quadrature
from .probing import map_speeds
from .profiles import Profiles, take_profiles

_MOST_PIECES = {1: 1, 2: 24, 3: 8}  # of a cell, by the dimension
_BEST_WITH_OBLIQUE_JUMPS = {2: 3e-5, 3: 3e-4}  # the error that may remain, by the dimension


def quadratures(medium: Medium, profiles: Sequence[Profiles], accuracy: float) -> list[Quadrature]:
    """A rule for each axis, whose pieces end at an array's nodes or at a function's flat
    interfaces.

    An oblique interface falls anywhere in a piece. So the axis that crosses such interfaces most
    gets many pieces, and the jumps are located within them. If all axes cross them, the errors
    average out along the interface, and fewer pieces suffice.
    """
    if medium.kinks:
        points = {1: 6, 2: 3, 3: 2}[medium.mesh.dim] + (accuracy < 5e-3) + (accuracy < 5e-4)
        return [Quadrature(kinks, 1, points) for kinks in medium.kinks]
    crossings, pieces = (
        np.array([lines.oblique_jumps for lines in profiles]),
        np.ones(len(profiles)),
    )
    if crossings.any():
        most = min(0.4 / math.sqrt(accuracy), _MOST_PIECES[medium.mesh.dim])
        pieces = np.maximum(most * crossings / crossings.max(), 1)
        pieces /= max(pieces.prod() / (4 * most), 1) ** (1 / pieces.size)
    points = 2 if medium.mesh.dim == 3 and crossings.any() else 3
    located = int(crossings.argmax()) if crossings.any() else None
    return [
        Quadrature(np.union1d(lines.jumps, medium.breaks[k]), math.ceil(n), points, k == located)
        for k, (lines, n) in enumerate(zip(profiles, pieces, strict=True))
    ]


def warn_of_oblique_jumps(profiles: Sequence[Profiles], accuracy: float) -> None:
    """The number of pieces is limited, and so is how exactly they place an oblique interface."""
    best = _BEST_WITH_OBLIQUE_JUMPS.get(len(profiles), 0)
    if accuracy < best and any(lines.oblique_jumps for lines in profiles):
        warn(
            "The speed jumps across a surface that follows no axis, so the error may stay near "
            f"{best:g}. Ask for no less, or give the medium as an array, or as a smooth function."
        )


def filtered_on(domain: Domain, box: Box, comm: Communicator) -> DiscreteMedium:
    """The filtered medium on a box of a compact scheme's mesh."""
    mesh, medium = domain.problem.mesh, Medium(domain.problem)
    if not mesh.is_uniform:
        require_compatible({Feature.FILTERED, Feature.UNEVEN_MESH})
    axes = plain_axes(domain)
    profiles = take_profiles(medium, min(mesh.spacing) / 8, comm)
    rules, least = quadratures(medium, profiles, 1e-4), map_speeds(medium, comm).range[1] ** -2
    return filtered_medium(Filtering(medium, axes, rules), box, least, comm)
