"""Interpolation weights for sources and receivers whose sinc window would reach into the air.

The field is d·v at the depth d, where v is smooth and even in d. The nodes hold φ·v (see
`barrier`), and a ripple with which the mesh answers the stencil's residual on that. Both are known
for a plane wave v. The weights are the least-squares fit over a Gaussian spectrum of such waves, so
their relative error stays small as d → 0.
"""

import functools
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...problem.sides import PERIODIC
from ..mesh.axis import Axis
from .barrier import STIFFEST, nodal_profile, profile, spreading
from .geometry import MARGIN, Feet, SurfaceGeometry

NEAR_CELLS = 7.5  # the depth down to which a point takes these weights
_RADII = {1: 7.99, 2: 6.5, 3: 5.2}  # of the ball of nodes, in cells
_WIDTH = 0.6  # of the spectrum along each axis, over the traces' root mean square wavenumber
_TOP = 4.2  # the greatest wavenumber, in those widths
_UNEVEN = 0.02  # the size of the part of v that is not even, over (kd)³
_DOUBT = 0.1  # the share of the ripple that may be wrong
_LEAST_PROFILE = 0.02  # cells; nodes with less are not read


class NodeWeights(NamedTuple):
    """u at a point is Σ weights·w at the nodes, which are [node, axis] and may repeat."""

    nodes: np.ndarray
    weights: np.ndarray


def is_near(geometry: SurfaceGeometry, positions: np.ndarray) -> np.ndarray:
    """Which of the positions [point, axis] need these weights."""
    points = positions / geometry.a
    reach = (NEAR_CELLS + 1) * geometry.cell_sizes(points).max(axis=1)
    found = geometry.distances(points) < reach
    if found.any():
        feet = geometry.feet(points[found])
        found[found] = feet.depths < NEAR_CELLS * feet.cells
    return found


@functools.cache
def _spectrum(dim: int, across: int, along: int) -> np.ndarray:
    """Wave vectors [wave, direction] in widths: the normal's part, which is positive, and half of
    the tangents' plane."""
    ranges = [(0, across), (0, along), (-along, along)][:dim]
    waves = _TOP * np.array(list(itertools.product(*((np.arange(*r) + 0.5) / r[1] for r in ranges))))
    return waves[np.linalg.norm(waves, axis=1) < _TOP]


def node_weights(
    geometry: SurfaceGeometry,
    stencils: Sequence[Sequence[float]],
    positions: np.ndarray,
    wavenumber: float,
) -> list[NodeWeights]:
    """For positions [point, axis]. `wavenumber` is the root mean square of those in the traces."""
    axes, radius = geometry.axes, _RADII[positions.shape[1]]
    centres = np.column_stack(
        [axis.locate(x) + axis.pml_cells[0] for axis, x in zip(axes, positions.T, strict=True)]
    )
    cube = np.indices([2 * int(radius) + 2] * len(axes)).reshape(len(axes), -1).T - int(radius)
    balls = np.floor(centres).astype(int)[:, None] + cube
    owners, slots = np.nonzero(np.linalg.norm(balls - centres[:, None], axis=2) < radius)
    nodes, points = balls[owners, slots], positions / geometry.a
    feet, own, sizes = geometry.node_feet(nodes), geometry.feet(points), geometry.cell_sizes(points)
    folded, factors = np.empty_like(nodes), np.ones(len(nodes))
    for k, axis in enumerate(axes):
        folded[:, k], signs = _folded(axis, nodes[:, k])
        growth = geometry.sizes[k][nodes[:, k] + MARGIN] * geometry.a[k] / axis.spacing
        factors *= signs * np.sqrt(growth)
    factors /= spreading(feet.depths, feet.bends.sum(axis=1))
    factors *= (own.depths * spreading(own.depths, own.bends.sum(axis=1)))[owners]
    phi = nodal_profile(feet)
    is_used = np.all((folded >= 0) & (folded < [axis.count for axis in axes]), axis=1)
    is_used &= phi > _LEAST_PROFILE * feet.cells
    is_used &= np.sum(feet.normals * own.normals[owners], axis=1) > -0.5  # not beyond a thin body
    found = []
    for number in range(len(points)):
        start, stop = np.searchsorted(owners, [number, number + 1])
        used = start + np.flatnonzero(is_used[start:stop])
        ball = _Ball(nodes[used], feet.taken(used), phi[used], own.taken(number), sizes[number])
        weights = ball.weights(stencils, _WIDTH * wavenumber)
        found.append(NodeWeights(folded[used], weights * factors[used]))
    return found


class _Ball(NamedTuple):
    """The nodes around a point, with their feet and their φ; the point's foot; its cell."""

    nodes: np.ndarray
    feet: Feet
    phi: np.ndarray
    own: Feet
    sizes: np.ndarray

    def weights(self, stencils: Sequence[Sequence[float]], width: float) -> np.ndarray:
        """Those that give v at the point, for a spectrum of this width."""
        feet, own, dim = self.feet, self.own, self.sizes.size
        # A sum of evenly spaced waves repeats itself, which it must not do within the ball.
        spans = feet.depths.max(), _RADII[dim] * self.sizes.max()
        waves = _spectrum(dim, *(int(_TOP * (span * width + 2) / np.pi) + 1 for span in spans))
        amplitudes = np.exp(-np.sum(waves**2, axis=1) / 4)
        amplitudes /= np.linalg.norm(amplitudes)
        frame = np.linalg.svd(own.normals[None])[2]
        frame[0] = own.normals
        across, along = width * waves[:, 0], width * waves[:, 1:] @ frame[1:]
        apart = feet.points - own.points
        tangential = np.exp(1j * (apart @ along.T)) * amplitudes
        normal = np.exp(1j * np.outer(feet.depths, across))
        ripples = self._ripples(stencils, across, along, normal, tangential)
        data = normal.real * tangential + ripples / self.phi[:, None]
        data = np.ascontiguousarray(data).view(float)
        matrix, wanted = data @ data.T, data[:, ::2] @ (np.cos(across * own.depths) * amplitudes)

        depths = width * np.append(feet.depths, own.depths)
        places = np.column_stack([width * np.vstack([apart, np.zeros(dim)]), depths])
        uneven = _UNEVEN * np.abs(depths) ** 3 / (1 + depths**4)
        uneven *= np.exp(-np.sum(places**2, axis=1) / 2)
        extra = np.exp(places @ places.T) * np.outer(uneven, uneven)
        cells = feet.depths / feet.cells
        errors = feet.misfits / feet.cells / np.maximum(cells, 0.3) ** 2 + 1e-6 + 5e-4 * (width * own.cells) ** 2
        errors += _DOUBT * np.linalg.norm(ripples, axis=1) / self.phi
        matrix += extra[:-1, :-1] + np.diag(errors**2)
        return np.linalg.solve(matrix, wanted + extra[:-1, -1]) / self.phi

    def _ripples(
        self,
        stencils: Sequence[Sequence[float]],
        across: np.ndarray,
        along: np.ndarray,
        normal: np.ndarray,
        tangential: np.ndarray,
    ) -> np.ndarray:
        """What the nodes hold beside φ·v, as [node, wave], under the point's tangent plane."""
        depths, cell, phi = self.feet.depths, self.own.cells, self.phi
        radius = len(stencils[0])
        steps = np.append(-np.arange(1, radius + 1), np.arange(1, radius + 1))
        offsets = np.kron(np.diag(self.sizes), steps[:, None])  # [neighbour, axis]
        weights = (np.tile(stencils, 2) / self.sizes[:, None] ** 2).ravel()
        rises = offsets @ self.own.normals
        theirs = depths[:, None] + np.append(rises, 0)
        excess = cell * profile()(theirs / cell) - theirs
        terms = excess[:, :-1] * weights
        sideways = np.exp(1j * (offsets @ along.T))
        turns = np.outer(rises, across)
        even, odd = (
            (terms @ factor.view(float)).view(complex)
            for factor in (sideways * np.cos(turns) - 1, sideways * np.sin(turns))
        )
        potential = (terms.sum(axis=1) - excess[:, -1] * weights.sum()) / phi
        mass = np.maximum(potential * cell**2 / STIFFEST, 1)
        # The wave equation gives the squared wavenumber times v.
        squares = (across**2 + np.sum(along**2, axis=1)) * normal.real
        squares += 2 * across * normal.imag / np.where(depths, depths, 1)[:, None]
        residuals = even * normal.real - odd * normal.imag + (mass * phi - depths)[:, None] * squares

        apart = np.abs(self.nodes[:, None] - self.nodes)
        total = apart.sum(axis=2)
        operator = np.diag(np.maximum(potential, -0.25 / cell**2) + weights.sum())
        for k, row in enumerate(weights.reshape(-1, 2 * radius)):
            table = np.pad(row[:radius], (1, 2 * MARGIN))
            operator -= table[apart[:, :, k]] * (apart[:, :, k] == total)
        residuals = np.ascontiguousarray(residuals * tangential).view(float)
        return (np.linalg.inv(operator) @ residuals).view(complex)


def _folded(axis: Axis, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The nodes whose values those past a wall or a periodic end have, and their signs."""
    signs = np.ones(nodes.size)
    if PERIODIC in axis.ends:
        return nodes % axis.cells, signs
    for wall, outward, parity in zip((0, axis.count - 1), (-1, 1), axis.parities, strict=True):
        if parity:
            beyond = outward * (nodes - wall)
            nodes = np.where(beyond > 0, 2 * wall - nodes, nodes)
            signs = -np.sign(beyond) * signs if parity < 0 else signs
    return nodes, signs
