"""What each source or receiver touches of the field: a weighted sum of values or slopes at points.

A source adds to f the transpose of what the same receiver would read.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ...errors import InputError
from ...problem.medium import Medium
from ...problem.problem import Problem, source_positions
from ...problem.receivers import Receiver, sensors_of
from ...problem.shapes.shape import Shape, SurfacePoints
from ...problem.sources import PointSource, Transducer

VALUE = -1  # in place of the axis of a slope
QUADRATURE_CELLS = 0.7  # between a surface's points; their own pattern is then past the mesh's band
Rule = Callable[[Shape], SurfacePoints]


class Footprints(NamedTuple):
    """The entries of `count` sources or receivers, which are their owners."""

    count: int  # type: ignore[assignment]
    owners: np.ndarray
    points: np.ndarray  # [entry, axis]
    weights: np.ndarray
    slopes: np.ndarray  # the axis along which an entry is differentiated, or VALUE
    is_spread: np.ndarray  # whether an entry is one of a surface's many

    @classmethod
    def at(cls, positions: np.ndarray) -> Footprints:
        """Of plain points."""
        count = len(positions)
        plain = np.ones(count), np.full(count, VALUE), np.zeros(count, bool)
        return cls(count, np.arange(count), np.asarray(positions), *plain)

    def taken(self, which: np.ndarray | slice) -> Footprints:
        """Some entries, of the same owners."""
        return Footprints(self.count, *(values[which] for values in self[1:]))

    def sizes(self, cell: float) -> np.ndarray:
        """Each entry's weight on the nodes, roughly."""
        return np.abs(self.weights) / np.where(self.slopes == VALUE, 1.0, cell)

    def replaced(self, others: Sequence[Footprints]) -> Footprints:
        """With other entries in the place of those of their owners."""
        if not others:
            return self
        kept = self.taken(~np.isin(self.owners, [one.owners[0] for one in others]))
        return joined([kept, *others])


def joined(parts: Sequence[Footprints]) -> Footprints:
    """All entries, in the order of their owners, whose count is that of the first part's."""
    columns = zip(*(one[1:] for one in parts), strict=True)
    whole = Footprints(parts[0].count, *map(np.concatenate, columns))
    return whole.taken(np.argsort(whole.owners, kind="stable"))


def on_mesh_of(cell: float) -> Rule:
    """The rule for a mesh whose least cell has this size."""
    return lambda shape: shape.quadrature(QUADRATURE_CELLS * cell)


def _of_direction(owner: int, point: PointSource | Receiver, factor: float) -> Footprints:
    axes = np.flatnonzero(point.direction)
    places, weights = np.tile(point.position, (axes.size, 1)), np.take(point.direction, axes)
    return Footprints(
        0, 0 * axes + owner, places, factor * weights, axes, np.zeros(axes.size, bool)
    )


def _of_surface(owner: int, points: np.ndarray, weights: np.ndarray) -> Footprints:
    count, is_spread = len(points), points.shape[1] > 1
    plain = np.full(count, VALUE), np.full(count, is_spread)
    return Footprints(0, np.full(count, owner), points, weights, *plain)


def _normal_factors(a: Sequence[float], found: SurfacePoints) -> np.ndarray | float:
    """The factor of the a_k on the speed along the normal."""
    if len(set(a)) == 1:
        return a[0]
    if found.normals is None:
        raise InputError(
            "A Surface has no normals, so its speed is not known where the a_k differ. Use a Disc, "
            "a Bowl or Rectangles."
        )
    return np.linalg.norm(found.normals * a, axis=1)


def source_footprints(problem: Problem, medium: Medium, rule: Rule) -> Footprints:
    """f is the sum of each entry's weight·δ, or −weight·∂δ, times its owner's `signal`."""
    sources, others = list(enumerate(problem.sources)), []
    forces = [(n, one) for n, one in sources if isinstance(one, PointSource) and one.direction]
    if forces:
        densities = medium.at(np.array([one.position for _, one in forces])).density
        others += [_of_direction(*one, 1 / d) for one, d in zip(forces, densities, strict=True)]
    if rules := {n: rule(one.shape) for n, one in sources if isinstance(one, Transducer)}:
        local = medium.at(np.vstack([found.points for found in rules.values()]))
        stops = np.cumsum([len(found.points) for found in rules.values()])
        impedances = np.split(local.density * local.speed, stops[:-1])
        for (number, found), impedance in zip(rules.items(), impedances, strict=True):
            weights = 2 * found.areas * _normal_factors(problem.a, found) / impedance
            others.append(_of_surface(number, found.points, weights))
    return Footprints.at(source_positions(problem)).replaced(others)


def receiver_footprints(receivers: np.ndarray, medium: Medium, rule: Rule) -> Footprints:
    """A geophone's is v_t, which its trace integrates."""
    sensors, others = sensors_of(receivers).items(), []
    if geophones := [(n, one) for n, one in sensors if isinstance(one, Receiver)]:
        densities = medium.at(np.array([one.position for _, one in geophones])).density
        others += [_of_direction(*one, -1 / d) for one, d in zip(geophones, densities, strict=True)]
    for number, shape in sensors:
        if isinstance(shape, Shape):
            points, areas, _ = rule(shape)
            others.append(_of_surface(number, points, areas / areas.sum()))
    return Footprints.at(receivers).replaced(others)
