"""Forces and geophones beside a jump in the density, such as a sea floor.

Across the jump, ∂u/density is continuous, so ∂u jumps with the density. A mesh holds that slope
only as its anti-aliasing filter leaves it. So a slope is divided by the density as filtered along
its own axis. What is left is a ripple at Nyquist's wavenumber, which no finer mesh takes away from
a point right at the jump.
"""

from collections.abc import Sequence

import numpy as np

from ...errors import warn
from ...problem.checks import format_point
from ...problem.medium import Medium
from ..medium.filtering import RADIUS, WIDTH, kernel
from .footprints import VALUE, Footprints

_SAMPLES_PER_CELL, _ENTRIES_AT_ONCE = 32, 512
_RIPPLE = 0.15  # the error, per unit of ln(density)'s content at Nyquist's wavenumber
_USUAL_TOLERANCE = 0.01


def _seen_by_mesh(medium: Medium, entries: Footprints, cells: np.ndarray) -> np.ndarray:
    """The filtered density, and the likely error that it leaves."""
    xi = (np.arange(2 * RADIUS * _SAMPLES_PER_CELL) + 0.5) / _SAMPLES_PER_CELL - RADIUS
    steps = cells[:, None] * np.eye(entries.points.shape[1])[entries.slopes]
    lines = entries.points[:, None] + xi[:, None] * steps[:, None]
    densities = medium.density_at(np.vstack(lines)).reshape(len(lines), -1)
    weights = kernel(xi) / kernel(xi).sum()
    nyquist = np.exp(1j * np.pi * xi - 0.5 * (xi / WIDTH) ** 2) / _SAMPLES_PER_CELL
    logs = np.log(densities / densities[:, :1])
    filtered = np.maximum(densities @ weights, densities.min(axis=1) / 2)
    return np.array([filtered, _RIPPLE * np.abs(logs @ nyquist)])


def beside_density_jumps(
    footprints: Footprints, medium: Medium, nodes: Sequence[np.ndarray], accuracy: float | None
) -> Footprints:
    """The footprints for a mesh with these nodes. It warns if the ripple exceeds the accuracy."""
    places = np.flatnonzero(footprints.slopes != VALUE)
    if not (places.size and medium.has_density):
        return footprints
    entries = footprints.taken(places)
    along = zip(entries.points.T, nodes, strict=True)
    cells = np.choose(entries.slopes, [np.interp(x, own, np.gradient(own)) for x, own in along])
    batches = np.array_split(np.arange(places.size), places.size // _ENTRIES_AT_ONCE + 1)
    filtered, errors = np.hstack(
        [_seen_by_mesh(medium, entries.taken(x), cells[x]) for x in batches]
    )
    own = medium.density_at(entries.points)
    errors *= np.abs(entries.weights) * own
    if (error := np.sqrt(errors @ errors / footprints.count)) > (accuracy or _USUAL_TOLERANCE):
        warn(
            f"The force or geophone at {format_point(entries.points[errors.argmax()])} lies at a "
            f"jump in the density, which may leave an error of {error:.1%}. Move it "
            f"{8 * cells[errors.argmax()]:.2g} away, or smooth the density over that distance."
        )
    weights = footprints.weights.copy()
    weights[places] *= own / filtered
    return footprints._replace(weights=weights)
