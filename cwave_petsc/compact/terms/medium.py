"""The parts of the medium beyond ρ: density, attenuation, a mask, and rigid walls.

With b = density^(−1/2), the equation u_tt/(density·c²) − ∇·(∇u/density) = f is ρw_tt + (L − q)w =
f/b for the scaled field w = b·u and q = Lb/b. On a rigid wall, w is also scaled by √(the node's
share of a cell), which makes L symmetric. The upper level then has ρ − στ²q in the place of ρ, and
nothing else changes.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable

import numpy as np

from ...discretization.domain import Domain
from ...discretization.medium.attenuation import Relaxation, trapezoid
from ...discretization.medium.discrete import (
    MARGIN,
    DiscreteMedium,
    PointSamples,
    lines_along,
    require_definite,
)
from ...parallel.communicator import MPICommunicator
from ...parallel.grid import Grid, Vectors, reading, writing
from ...parallel.runtime import MPI, PETSc, collective_errors
from ...problem.boxes import Box, extent
from ...problem.sides import FIXED, RIGID, mirrored
from ..kernels import updates
from ..operators.operators import Operators, System
from ..schemes.formulas import Formula

_RATIO = math.sqrt(24) - 5  # between neighbouring entries in a column of s_N⁻¹
RIGID_DEPTH, _SLOPE_NODES = 16, 9  # the nodes that are corrected, and those that give the slope
_HELD = 1e20  # the factor on ρ that keeps a masked node at rest


def _slope(values: np.ndarray) -> np.ndarray:
    """The slope per cell at the first node, by Newton's forward differences.

    The first two terms limit it, so that a jump is not taken for a slope. A slope within the
    series' own error is set to zero, since an even function needs no correction.
    """
    terms = [(-1) ** (k + 1) / k * np.diff(values, k, axis=0)[0] for k in range(1, len(values))]
    slope, bound = sum(terms), 1.25 * np.abs(terms[0]) + 2.5 * np.abs(terms[1])
    is_real = np.abs(slope) > np.abs(terms[-1]) + np.abs(terms[-2])
    return np.clip(slope * is_real, -bound, bound)


def correct_at_rigid_walls(
    domain: Domain, fill: Callable[[Box, np.ndarray], None], box: Box, out: np.ndarray,
    is_positive: bool = False,
) -> None:  # fmt: skip
    """Correct ρ or f near a rigid wall, where its normal slope would cost the scheme its order.

    Mirroring the field assumes that the normal derivative ∂³u is zero, but it is ∂(ρu_tt − f). That
    leaves h/6 times it in the wall's row. So ρ and f each get s_N⁻¹ applied to h/6 times their
    slope, where s_N is the Numerov average (1, 10, 1)/12.

    `out` has the values on `box`, and is changed in place. `fill` samples them on any box.
    """
    for axis, (cells, ends) in enumerate(zip(domain.mesh.cells, domain.problem.ends, strict=True)):
        for end in (0, 1):
            depths = np.abs(np.arange(box[axis].start, box[axis].stop) - end * cells)
            if ends[end] != RIGID or depths.min() >= RIGID_DEPTH:
                continue
            count = min(_SLOPE_NODES, cells + 1)
            along = slice(cells + 1 - count, cells + 1) if end else slice(0, count)
            planes = (*box[:axis], along, *box[axis + 1 :])
            fill(planes, values := np.empty(extent(planes)))
            inward = np.moveaxis(values, axis, 0)[:: 1 - 2 * end]
            slope = _slope(inward)
            if is_positive:
                most = inward[:3].min(axis=0)
                slope = slope.clip(-most, most)
            near = np.flatnonzero(depths < RIGID_DEPTH)
            shares = 2 / (10 + 2 * _RATIO) * _RATIO ** depths[near]
            np.moveaxis(out, axis, 0)[near] += np.multiply.outer(shares, slope)


class CompactMedium:
    """The medium at this rank's nodes, as flat arrays. An array that would have no effect is None.

    `potential` is q, `scale` turns the field u into the scaled field, and `unscale` turns it back.
    """

    def __init__(
        self, system: System, domain: Domain, discrete: DiscreteMedium | None, vectors: Vectors
    ) -> None:
        self._system, grid, problem = system, system.grid, domain.problem
        self.rho_range, self._made_for = system.rho_range, (math.nan, math.nan)
        self.loss = None if discrete is None or discrete.loss is None else discrete.loss.ravel("F")
        self.relaxation: Relaxation | None = None
        self.potential: np.ndarray | None = None
        self.scale: np.ndarray | None = None
        self.unscale: np.ndarray | None = None
        self._held: np.ndarray | None = None
        buoyancy: float | np.ndarray = problem.uniform_density**-0.5
        if discrete is not None and discrete.buoyancy is not None:
            if not system.scheme.has_no_average:
                weights = [explicit_weights(system.scheme.basis.formula)] * grid.mesh.dim
                require_definite(discrete.buoyancy, weights, MPICommunicator(grid.comm))
            buoyancy = discrete.own_buoyancy.ravel("F")
            self.potential = _potential(system, discrete, vectors)
        if problem.mask is not None:
            with collective_errors(grid.comm):
                held = PointSamples(
                    problem, problem.mesh.nodes, domain.pml_cells, grid.box
                ).masked()
            self._held = held.ravel("F")
        if problem.density is not None or problem.rigid or problem.mask is not None:
            self.scale = buoyancy * grid.root_shares()
            self.unscale = 1 / self.scale
            if self._held is not None:
                self.scale[self._held] = self.unscale[self._held] = 0.0
        system.potential, system.buoyancy = self.potential, buoyancy
        is_changed = self.potential is not None or self._held is not None
        self._rho = reading(system.rho).copy() if is_changed or problem.is_lossy else None

    @property
    def rho(self) -> np.ndarray:
        return reading(self._system.rho) if self._rho is None else self._rho

    def keep_rho(self) -> None:
        """Hold a copy of ρ, for a caller that changes the system's diagonal for a while."""
        if self._rho is None:
            self._rho = reading(self._system.rho).copy()

    def set_rho(self, values: np.ndarray, shift: float, size: float) -> None:
        """Take another ρ, for a step of this size. Collective."""
        self._rho, self._made_for = values, (math.nan, math.nan)
        writing(self._system.work)[:] = values
        self.rho_range = self._system.grid.interior_range(self._system.work)
        self.set_step(shift, size)

    @functools.cached_property
    def force_factors(self) -> np.ndarray:
        """The factors that turn f into the forcing of the scaled field."""
        assert self.unscale is not None
        return self.unscale * self._system.grid.root_shares() ** 2

    def unscaled(self, level: PETSc.Vec) -> np.ndarray:
        """The field u, from a time level that holds the scaled field w."""
        return reading(level) if self.unscale is None else reading(level) * self.unscale

    def least_rho(self) -> float:
        """The ρ of a uniform medium, without q, whose CFL limit is safe for this medium."""
        if self.potential is None:
            return self.rho_range[0]
        largest, grid = self._system.scheme.largest_ratio(1, 0), self._system.grid
        values = self.rho * largest / (largest + np.maximum(-self.potential, 0))
        values[grid.boundary] = np.inf
        return float(grid.comm.allreduce(values.min(), op=MPI.MIN))

    def strengths(self) -> np.ndarray:
        """ρ times the strength a_l of each relaxation mechanism, as [mechanism, node]."""
        assert self.relaxation is not None
        shares = self.relaxation.share(self.loss)
        return self.rho * self.relaxation.mass(shares) * self.relaxation.strengths(shares)

    def set_step(self, shift: float, size: float) -> None:
        """Set the system's shift στ² and its diagonal for a step of this size."""
        self._system.shift = shift
        if self._rho is None or (shift, size) == self._made_for:
            return
        diagonal, self._made_for = self._rho.copy(), (shift, size)
        if relaxation := self.relaxation:
            diagonal *= relaxation.unrelaxed(relaxation.share(self.loss))
            diagonal += trapezoid(np.array(relaxation.frequencies), size)[1] @ self.strengths()
        if self._held is not None:
            diagonal[self._held] = _HELD * self.rho_range[1]
        writing(self._system.rho)[:] = self._system.diagonal(diagonal)
        self._system.note_new_rho()


def _potential(system: System, discrete: DiscreteMedium, vectors: Vectors) -> np.ndarray:
    """q = Lb/b, with the scheme's own L, so that a constant u stays at rest."""
    grid, scheme, given, image = system.grid, system.scheme, vectors.new(), system.work
    if scheme.basis.formula.is_wide:  # it reads past a wall only by reflection
        even = Grid(grid.dm, grid.mesh, tuple(map(mirrored, grid.ends)))
        writing(given)[:] = discrete.own_buoyancy.ravel("F") * even.root_shares()
        Operators(even, scheme, "lines").update(updates.SCALE, given, image, 1.0)
        even.destroy()
        return reading(image) / reading(given)
    scale = discrete.own_buoyancy.ravel("F") * grid.root_shares()
    stencils = system.operators.boundary_stencils
    on_walls = (_plain_stiffness(system, discrete).ravel("F") * grid.root_shares())[grid.boundary]
    writing(given)[:] = scale
    stencils.apply(scheme.stiffness, given, image)
    given.zeroEntries()
    writing(given)[grid.boundary] = on_walls
    stencils.apply(-scheme.average, given, image, add=True)
    system.operators.inverse().solve(image)
    writing(image)[grid.boundary] = on_walls
    return reading(image) / scale


def _plain_stiffness(system: System, discrete: DiscreteMedium) -> np.ndarray:
    """−Σa_k²∂_k²b to 2nd order, with each term extrapolated to the Dirichlet sides across it."""
    grid, total = system.grid, np.zeros(system.grid.shape)
    assert discrete.buoyancy is not None
    for axis, (part, cells, ends) in enumerate(
        zip(grid.box, grid.mesh.cells, grid.ends, strict=True)
    ):
        lines, numbers = lines_along(discrete.buoyancy, axis), np.arange(part.start, part.stop)
        bounds = int(ends[0] == FIXED), cells - (ends[1] == FIXED)
        near, steps = numbers.clip(*bounds), np.pad(grid.mesh.steps(axis), 1, "edge")
        for weight, centres in ((2, near), (-1, (2 * near - numbers).clip(*bounds))):
            before, here, after = (
                lines[..., centres - part.start + MARGIN + d] for d in (-1, 0, 1)
            )
            left, right = steps[centres], steps[centres + 1]
            second = 2 * ((after - here) / right - (here - before) / left) / (left + right)
            np.moveaxis(total, axis, -1)[...] -= weight * system.scheme.basis.a[axis] ** 2 * second
    return total


def explicit_weights(formula: Formula) -> np.ndarray:
    """The leading c_j of the explicit stencil that equals a compact formula; they decay fast."""
    average, difference = formula.symbols(np.sin(np.pi * np.arange(65) / 128) ** 2 / 3)
    return -np.fft.irfft(12 * difference / average)[1 : MARGIN // 2 + 1]
