"""A free surface on the computed mesh, and the weights of sources and receivers near it.

A point whose sinc window would reach into the air needs other interpolation weights. At the depth d
the field is d·v, where v is smooth and even in d. The nodes hold φ·v (see `barrier`), plus a ripple
that the stencil's residual on φ·v excites. Both are known for a plane wave v. The weights are the
least-squares fit over a Gaussian spectrum of such waves, so their relative error stays small as d →
0.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...discretization.medium.air import Reader, air_of
from ...discretization.points import VALUE, NodeWeights
from ...problem.boxes import Box
from ...problem.interpolation import product
from ...problem.medium import at_points
from ...problem.problem import Problem
from ..discretization import Discretization
from .barrier import STIFFEST, Barrier, make_barrier, nodal_profile, nodes_near, profile
from .geometry import MARGIN, ClosestPoints, SurfaceGeometry

NEAR_CELLS = 7.5  # the depth down to which a point takes these weights
RADII = {1: 7.99, 2: 6.5, 3: 5.2}  # of the ball of nodes, in cells
_WIDTH = 0.6  # of the spectrum along each axis, over the traces' root mean square wavenumber
_TOP = 4.2  # the greatest wavenumber, in those widths
_UNEVEN = 0.02  # the size of the part of v that is not even, over (kd)³
_RIPPLE_ERROR = 0.1  # the share of the ripple that may be wrong
_NOISE = 4e-3  # of any node's value, over kh·h·v. It keeps the weights small.
_RIPPLE_CELLS = 4.0  # the depth under which the ripple is negligible
_SHORT_STEP = 1e-3  # cells
_LEAST_PROFILE = 0.15  # cells; nodes with less are not read
_MOST_CACHED = 2**23  # weights, cached since a survey's shots share their points
_POINTS_AT_ONCE = 128


class _Waves(NamedTuple):
    """Plane waves v = cos(across·d)·exp(i·along·x), for pairs of the two wavenumbers."""

    across: np.ndarray
    along: np.ndarray  # [wave, axis], in half of the tangent plane
    pairs: tuple[np.ndarray, np.ndarray]  # the indices into those two of each wave that is used
    amplitudes: np.ndarray  # of the pairs


@functools.cache
def _spectrum(dim: int, across: int, along: int) -> _Waves:
    """The fit's plane waves, in units of the spectrum's width and with the tangents as axes.

    `across` and `along` are the numbers of positive normal and tangential wavenumbers.
    """
    ranges = [(0, along), (-along, along)][: dim - 1]
    normal = _TOP * (np.arange(across) + 0.5) / across
    tangential = np.array(list(itertools.product(*(np.arange(*r) + 0.5 for r in ranges))))
    tangential *= _TOP / along
    squares = np.add.outer(normal**2, np.sum(tangential**2, axis=1))
    first, second = np.nonzero(squares < _TOP**2)
    amplitudes = np.exp(-squares[first, second] / 4)
    return _Waves(normal, tangential, (first, second), amplitudes / np.linalg.norm(amplitudes))


def _spreading(closest: ClosestPoints) -> np.ndarray:
    """The geometric spreading 1/√(relative area of the parallel surface) at each point's depth."""
    areas = 1 + closest.depths * (closest.bends.sum(axis=-1) + closest.depths * closest.gaussian)
    return np.maximum(areas, 0.2) ** -0.5


class _Targets(NamedTuple):
    """The quantity to interpolate: Σ weights·v, at these depths and offsets along the surface."""

    depths: np.ndarray
    offsets: np.ndarray  # [target, axis]
    weights: np.ndarray


def _targets(own: ClosestPoints, slope: int, a: np.ndarray) -> _Targets:
    """The targets for u at a point or, by a central difference, for its slope along an axis."""
    steps, weights = np.zeros((1, a.size)), np.ones(1)
    if slope != VALUE:
        half = _SHORT_STEP * own.cells * np.array([-1, 1])
        steps, weights = np.outer(half, np.eye(a.size)[slope]), 0.5 / (half * a[slope])
    rises = steps @ own.normals
    moved = own._replace(depths=own.depths + rises)
    widening = _spreading(own) ** (-2 / max(a.size - 1, 1))  # of the parallel surface
    offsets = (steps - np.outer(rises, own.normals)) / widening
    return _Targets(moved.depths, offsets, weights * moved.depths * _spreading(moved))


class _Stencil:
    """A node's neighbours: their `steps` [neighbour, axis], and their weights for unit cells."""

    def __init__(self, stencils: Sequence[Sequence[float]]) -> None:
        dim, radius = len(stencils), len(stencils[0])
        along = np.append(-np.arange(1, radius + 1), np.arange(1, radius + 1))
        self.steps = np.kron(np.eye(dim, dtype=int), along[:, None])
        self.weights, self.axes = np.tile(stencils, 2).ravel(), np.repeat(range(dim), 2 * radius)
        self._strides = (4 * MARGIN) ** np.arange(dim)
        self._numbers = np.full((4 * MARGIN) ** dim, -1)
        self._numbers[self.steps @ self._strides] = np.arange(len(self.steps))

    def matrix(self, nodes: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The matrix of the neighbours' `weights` between some nodes of a ball."""
        keys = nodes @ self._strides
        return np.append(weights, 0)[self._numbers[np.subtract.outer(keys, keys)]]


class _Ball(NamedTuple):
    """The nodes around a source or a receiver, from which its value is interpolated."""

    nodes: np.ndarray
    closest: ClosestPoints  # of the nodes
    phi: np.ndarray
    own: ClosestPoints  # of the source or the receiver
    sizes: np.ndarray  # of its cell

    def weights(self, stencil: _Stencil, width: float, targets: _Targets) -> np.ndarray:
        """Fit the nodes' weights to the targets, over a spectrum of this width."""
        closest, own, dim = self.closest, self.own, self.sizes.size
        width = math.hypot(width, own.bends.sum() / max(dim - 1, 1))  # wider near a small body
        # A sum of evenly spaced waves is periodic, and its period must exceed the ball.
        spans = closest.depths.max(), RADII[dim] * self.sizes.max()
        waves = _spectrum(dim, *(int(_TOP * (span * width + 1.5) / np.pi) + 1 for span in spans))
        tangents = np.linalg.svd(own.normals[None])[2][1:]
        waves = waves._replace(across=width * waves.across, along=width * waves.along @ tangents)
        (first, second), apart = waves.pairs, closest.points - own.points
        turns = np.arccos((closest.normals @ own.normals).clip(-1, 1))
        apart /= np.sinc(turns / np.pi)[:, None]  # so that its tangential part is the arc's length
        tangential = np.exp(1j * (apart @ waves.along.T)).take(second, 1) * waves.amplitudes
        data = np.cos(np.outer(closest.depths, waves.across)).take(first, 1) * tangential
        data, cells = data.view(float), closest.depths / closest.cells
        errors = closest.misfits / closest.cells / np.maximum(cells, 0.3) ** 2
        errors += _NOISE * (width * own.cells) * own.cells / self.phi
        if (shallow := np.flatnonzero(cells < _RIPPLE_CELLS)).size:
            ripples = self._ripples(shallow, stencil, waves, tangential[shallow])
            data[shallow] += ripples
            errors[shallow] += _RIPPLE_ERROR * np.sqrt(np.einsum("nw,nw->n", ripples, ripples))
        exact = np.cos(np.outer(targets.depths, waves.across[first])) * waves.amplitudes
        exact = exact * np.exp(1j * (targets.offsets @ waves.along[second].T))
        wanted = data @ (targets.weights @ exact).view(float)

        # Curvature and the medium's gradient add a part that is not even in the depth.
        depths = width * np.append(closest.depths, targets.depths)
        places = width * np.vstack([apart, targets.offsets]) @ tangents.T
        places = np.column_stack([np.ones(depths.size), places, depths - width * own.depths])
        uneven = _UNEVEN * np.abs(depths) ** 3 / (1 + depths**4)
        uneven = places * (uneven * np.exp(-np.sum(places[:, 1:] ** 2, axis=1) / 4))[:, None]
        at_nodes, at_targets = np.split(uneven, [len(apart)])
        data = np.hstack([data, at_nodes])
        matrix = product(data, data.T)
        matrix.flat[:: len(matrix) + 1] += errors**2
        return _solve(matrix, wanted + at_nodes @ (targets.weights @ at_targets)) / self.phi

    def _ripples(
        self, which: np.ndarray, stencil: _Stencil, waves: _Waves, tangential: np.ndarray
    ) -> np.ndarray:
        """The ripple over φ at some nodes, with the surface taken as the point's tangent plane.

        The result is [node, each wave's real and imaginary part].
        """
        depths, cell, phi = self.closest.depths[which], self.own.cells, self.phi[which]
        offsets = stencil.steps * self.sizes
        weights = stencil.weights / self.sizes[stencil.axes] ** 2
        rises, (first, second) = offsets @ self.own.normals, waves.pairs
        theirs = depths[:, None] + np.append(rises, 0)
        excess = cell * profile()(theirs / cell) - theirs
        terms = excess[:, :-1] * weights
        sideways = np.exp(1j * (offsets @ waves.along.T)).take(second, 1)
        turns = np.exp(1j * np.outer(rises, waves.across)).take(first, 1)
        even, odd = (
            product(terms, factor.view(float)).view(complex)
            for factor in (sideways * turns.real - 1, sideways * turns.imag)
        )
        potential = (terms.sum(axis=1) - excess[:, -1] * weights.sum()) / phi
        surplus = np.maximum(potential * cell**2 / STIFFEST, 1) * phi - depths  # of the mass
        phases, across = np.outer(depths, waves.across), waves.across
        # By the wave equation, (ω/c)²·v is −Δv − 2(∂v/∂d)/d.
        even += np.outer(surplus, across[first] ** 2 + np.sum(waves.along**2, axis=1)[second])
        slopes = 2 * surplus[:, None] * across**2 * np.sinc(phases / np.pi)
        residuals = even * np.cos(phases).take(first, 1) - odd * np.sin(phases).take(first, 1)
        residuals += slopes.take(first, 1)
        residuals *= tangential
        operator = stencil.matrix(self.nodes[which], -weights)
        operator.flat[:: which.size + 1] = np.maximum(potential, -0.25 / cell**2) + weights.sum()
        return product(_solve(operator, np.diag(1 / phi)).T, residuals.view(float))


def _solve(matrix: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Solve a symmetric system with SciPy's LAPACK; `problem.interpolation` has the reason."""
    from scipy.linalg.lapack import dgesv

    return dgesv(matrix.T, right, overwrite_a=True)[2]


class FreeSurface:
    """A problem's free surface on a discretization: its barrier, and its points' weights."""

    def __init__(self, problem: Problem, discretization: Discretization) -> None:
        air, wavenumber = air_of(problem), discretization.surface_wavenumber
        assert air is not None and wavenumber is not None
        self.air, self._corners = air, np.array([x[[0, -1]] for x in problem.mesh.nodes]).T
        self._geometry = SurfaceGeometry(air, discretization.axes, problem.a)
        self._stencils, self._wavenumber = discretization.weights, wavenumber
        self._cache: dict[bytes, NodeWeights] = {}

    def barrier(self, box: Box, softness: np.ndarray | None) -> Barrier:
        return make_barrier(self._geometry, box, self._stencils, softness)

    def as_held(self, values: np.ndarray, box: Box, read: Reader) -> np.ndarray:
        """Convert a field u that vanishes on the surface to the values φ·u/d that the nodes hold.

        Nodes at or above the surface take u/d from a point under it, which `read` evaluates.
        """
        geometry, nodes = self._geometry, nodes_near(self._geometry, box)[1]
        held = np.array(values, float)
        if len(nodes):
            closest = geometry.closest_to_nodes(nodes + np.array([part.start for part in box]))
            depths, phi = (
                np.maximum(np.abs(closest.depths), closest.cells / 8),
                nodal_profile(closest),
            )
            moved = (depths != closest.depths) & (phi > 0)
            positions = (closest.points + depths[:, None] * closest.normals)[moved] * geometry.a
            held[tuple(nodes[moved].T)] = at_points(read, positions.clip(*self._corners))
            held[tuple(nodes.T)] *= phi / depths
        return held

    def is_near(self, positions: np.ndarray) -> np.ndarray:
        """Which of the positions [point, axis] need `weights_at` in place of sinc weights."""
        geometry, points = self._geometry, positions / self._geometry.a
        reach = (NEAR_CELLS + 1) * geometry.cell_sizes(points).max(axis=1)
        found = geometry.distances(points) < reach
        if found.any():
            closest = geometry.closest_points(points[found])
            found[found] = closest.depths < NEAR_CELLS * closest.cells
        return found

    def weights_at(self, positions: np.ndarray, slopes: np.ndarray) -> list[NodeWeights]:
        """The weights that interpolate u at positions [point, axis], or its derivatives along the
        axes `slopes` of `Footprints`. They are cached."""
        if sum(kept.weights.size for kept in self._cache.values()) > _MOST_CACHED:
            self._cache.clear()
        keys = [row.tobytes() for row in np.column_stack([positions, slopes])]
        new = [number for number, key in enumerate(keys) if key not in self._cache]
        for start in range(0, len(new), _POINTS_AT_ONCE):
            some = new[start : start + _POINTS_AT_ONCE]
            found = self._fit_weights(positions[some], slopes[some])
            self._cache.update(zip((keys[number] for number in some), found, strict=True))
        return [self._cache[key] for key in keys]

    def _fit_weights(self, positions: np.ndarray, slopes: np.ndarray) -> list[NodeWeights]:
        geometry, axes, radius = self._geometry, self._geometry.axes, RADII[positions.shape[1]]
        centres = np.column_stack(
            [axis.locate(x) + axis.pml_cells[0] for axis, x in zip(axes, positions.T, strict=True)]
        )
        cube = np.indices([2 * int(radius) + 2] * len(axes)).reshape(len(axes), -1).T - int(radius)
        balls = np.floor(centres).astype(int)[:, None] + cube
        owners, slots = np.nonzero(np.linalg.norm(balls - centres[:, None], axis=2) < radius)
        nodes, points = balls[owners, slots], positions / geometry.a
        closest, own = geometry.closest_to_nodes(nodes), geometry.closest_points(points)
        sizes = geometry.cell_sizes(points)
        folded, factors = np.empty_like(nodes), np.ones(len(nodes))
        for k, axis in enumerate(axes):
            folded[:, k], signs = axis.folded(nodes[:, k], np.ones(len(nodes)))
            growth = geometry.sizes[k][nodes[:, k] + MARGIN] * geometry.a[k] / axis.spacing
            factors *= signs * np.sqrt(growth)
        factors /= _spreading(closest)
        phi = nodal_profile(closest)
        is_used = np.all((folded >= 0) & (folded < [axis.count for axis in axes]), axis=1)
        is_used &= phi > _LEAST_PROFILE * closest.cells
        # Nodes on the far side of a thin body of air are left out.
        is_used &= np.sum(closest.normals * own.normals[owners], axis=1) > -0.5
        found, stencil = [], _Stencil(self._stencils)
        starts = np.searchsorted(owners, np.arange(len(points) + 1))
        for number, (start, stop) in enumerate(itertools.pairwise(starts)):
            used = start + np.flatnonzero(is_used[start:stop])
            point = own.taken(number)
            ball = _Ball(nodes[used], closest.taken(used), phi[used], point, sizes[number])
            targets = _targets(point, slopes[number], geometry.a)
            weights = ball.weights(stencil, _WIDTH * self._wavenumber, targets)
            found.append(NodeWeights(folded[used], weights * factors[used]))
        return found
