"""The quadrature that the filter takes a medium by."""

import math
from collections.abc import Sequence

import numpy as np

from ..problem.boxes import Box
from ..problem.medium import Medium
from .axis import plain_axes
from .domain import Domain
from .features import Feature, require_compatible
from .filtering import Quadrature, filtered_rho
from .probing import Probes, map_speeds, probe
from .team import Team


def quadratures(medium: Medium, probes: Sequence[Probes], accuracy: float) -> list[Quadrature]:
    """Rules that resolve a file's kinks or a function's jumps.

    A jump that follows no axis falls anywhere in a piece, so its errors average out along it.
    """
    if medium.kinks:
        points = {1: 6, 2: 3, 3: 2}[medium.mesh.dim] + (accuracy < 5e-3) + (accuracy < 5e-4)
        return [Quadrature(kinks, 1, points) for kinks in medium.kinks]
    pieces = 1
    if any(lines.has_other_jumps for lines in probes):
        pieces = min(math.ceil(0.12 / math.sqrt(accuracy)) + 1, 3 if medium.mesh.dim == 3 else 8)
    return [
        Quadrature(lines.jumps, pieces, 3 if medium.mesh.dim < 3 or pieces == 1 else 2)
        for lines in probes
    ]


def filtered_on(domain: Domain, box: Box, team: Team) -> np.ndarray:
    """The filtered ρ on a box of a scheme's mesh."""
    mesh, medium = domain.problem.mesh, Medium(domain.problem)
    if not mesh.is_uniform:
        require_compatible({Feature.FILTERED, Feature.UNEVEN_MESH})
    axes = plain_axes(domain)
    probes = team.each(lambda: [probe(medium, k, h / 8) for k, h in enumerate(mesh.spacing)])
    rules, least = quadratures(medium, probes, 1e-4), map_speeds(medium, team).range[1] ** -2
    return filtered_rho(medium, axes, rules, box, least, team)
