"""Interpolation weights for sources and receivers. Each rank holds those of its own nodes."""

import functools
import itertools
import math

import numpy as np

from ...discretization.beside_jumps import with_filtered_density
from ...discretization.domain import Domain
from ...discretization.points import (
    Footprints,
    by_owner,
    on_mesh_of,
    receiver_footprints,
    source_footprints,
    spread,
)
from ...jit.native import In, Indices, Kernel, Out, Table, Triple
from ...jit.tracing import Variable, span, when
from ...parallel.grid import Grid, triple
from ...parallel.runtime import collective_errors
from ...problem.interpolation import point_weights
from ...problem.medium import Medium

Entries = tuple[np.ndarray, np.ndarray, np.ndarray]  # the owner, the local node and the weight


@Kernel
def read_points(
    field: In, widths: Triple, rows: Indices, offsets: Indices, weights: Table, out: Out
) -> None:
    """Each point has three `rows`, for z, y and x, in the tables of weights and of offsets."""
    for point in span(0, out.size):
        z, y, x = (rows[3 * point + axis] for axis in range(3))
        in_z, in_y, in_x = (offsets.flat(row * weights.shape[1]) for row in (z, y, x))
        value, factors = Variable(field.zero(False)), weights[x]
        for k in span(0, widths[0]):
            for j in span(0, widths[1]):
                share = weights[z, k] * weights[y, j]
                with when(share != 0):
                    line, along = field.flat(in_z[k] + in_y[j]), Variable(field.zero(False))
                    for i in span(0, widths[2]):
                        along.value += (factors[i] * line[in_x[i]]).rounded()
                    value.value += share * along.value
        out[point] = value.value


class Points:
    """The weights by which the sources spread onto the nodes, or the receivers read from them.

    A single point has a row of weights for each axis, which points with an equal coordinate share.
    A surface has one weight for each node. Making them is collective.
    """

    def __init__(self, grid: Grid, domain: Domain, as_delta: bool) -> None:
        """With `as_delta`, take the problem's sources; without it, its receivers."""
        problem, self._grid = domain.problem, grid
        self._box = grid.interior if as_delta else grid.box
        rule = on_mesh_of(min(problem.mesh.steps(k).min() for k in range(problem.mesh.dim)))
        with collective_errors(grid.comm):
            medium = Medium(problem)
            found = (
                source_footprints(problem, medium, rule)
                if as_delta
                else receiver_footprints(problem.receivers, medium, rule)
            )
            self.footprints = with_filtered_density(found, medium, problem.mesh.nodes, None)
        # The field is odd across a Dirichlet side only if nothing drives it there.
        mirrored = problem.f is None and problem.g is None
        self._weights_along = functools.partial(
            point_weights, mirrored=mirrored, as_delta=as_delta, shape=domain.window
        )
        self.count, is_spread = self.footprints.count, self.footprints.is_spread
        self._single = self.footprints.taken(~is_spread)
        self._tabulate(2 * domain.window.radius)
        self._spread = self._on_nodes(self.footprints.taken(is_spread))

    def _windows(
        self, axis: int, x: np.ndarray, as_slope: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        nodes, ends = self._grid.mesh.nodes[axis], self._grid.ends[axis]
        return self._weights_along(nodes, x, ends=ends, as_slope=as_slope)

    def _tabulate(self, width: int) -> None:
        grid, box, single = self._grid, self._box, self._single
        offsets, weights = [np.zeros((1, width), np.int64)], [np.eye(1, width)]  # for absent axes
        rows = np.zeros((single.owners.size, 3), np.int64)
        for axis, as_slope in itertools.product(range(grid.mesh.dim), (False, True)):
            if not (some := (single.slopes == axis) == as_slope).any():
                continue
            distinct, slots = np.unique(single.points[some, axis], return_inverse=True)
            numbers, shares = self._windows(axis, distinct, as_slope)
            own = (numbers >= box[axis].start) & (numbers < box[axis].stop)
            stride, rest = math.prod(grid.shape[:axis]), [(0, 0), (0, width - numbers.shape[1])]
            rows[some, 2 - axis] = sum(map(len, weights)) + slots
            offsets.append(np.pad((numbers - grid.box[axis].start) * stride * own, rest))
            weights.append(np.pad(shares * own, rest))
        self._rows, self._widths = rows, triple((width,) * grid.mesh.dim, 1)
        self._offsets, self._weights = np.vstack(offsets).astype(np.int64), np.vstack(weights)

    def _on_nodes(self, footprints: Footprints) -> Entries:
        grid, none = self._grid, np.zeros(0, int)
        found: list[Entries] = [(none, none, np.zeros(0))]
        for owner, entries in by_owner(footprints):
            nodes, weights = spread(
                entries, lambda k, x: self._windows(k, x.points[:, k]), self._box
            )
            own = (nodes - [part.start for part in grid.box]).T
            flat = np.ravel_multi_index(tuple(own), grid.shape, order="F")
            distinct, slots = np.unique(flat, return_inverse=True)
            found.append((0 * distinct + owner, distinct, np.bincount(slots, weights)))
        return _joined(found)

    def entries(self) -> Entries:
        """The nonzero weights on this rank."""
        count = self._single.owners.size
        nodes, weights = np.zeros((count, 1), np.int64), self._single.weights[:, None]
        for rows, width in zip(self._rows.T, self._widths, strict=True):
            shape = count, nodes.shape[1] * width
            nodes = (nodes[:, :, None] + self._offsets[rows, None, :width]).reshape(shape)
            weights = (weights[:, :, None] * self._weights[rows, None, :width]).reshape(shape)
        is_used = weights != 0
        owners = self._single.owners[np.nonzero(is_used)[0]]
        return _joined([(owners, nodes[is_used], weights[is_used]), self._spread])

    def read(self, field: np.ndarray) -> np.ndarray:
        """This rank's share of what each receiver reads of the field."""
        single, (owners, nodes, weights) = self._single, self._spread
        values = np.zeros(single.owners.size)
        if values.size:
            rows, offsets = self._rows.ravel(), self._offsets.ravel()
            read_points(field, self._widths, rows, offsets, self._weights, values)
        values = np.bincount(single.owners, single.weights * values, self.count).astype(float)
        return values + np.bincount(owners, weights * field[nodes], self.count)


def _joined(parts: list[Entries]) -> Entries:
    owners, nodes, weights = map(np.concatenate, zip(*parts, strict=True))
    return owners, nodes, weights
