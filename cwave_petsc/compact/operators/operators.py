"""A scheme's operators on a grid, and the linear system that an implicit step solves."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np

from ...jit import denormals
from ...parallel.grid import Grid, reading, writing
from ...parallel.log import count_flops, logged
from ...parallel.runtime import PETSc
from ...parallel.threads import share_out
from ..kernels import updates
from ..plan.plan import choose_inverse
from ..schemes.catalog import UNCONDITIONAL
from ..schemes.scheme import Scheme
from .fft import FFTInverse
from .lines import LineInverse, LineLaplacian
from .stencils import Stencils, Stretch

_PART = 2**18  # nodes that a thread takes at a time


class IdentityInverse:
    """B_h⁻¹ for B_h = I. Like the other inverses, it zeroes the boundary."""

    description = "nothing (B_h = I)"

    def __init__(self, grid: Grid) -> None:
        self._grid = grid

    def solve(self, vector: PETSc.Vec) -> None:
        writing(vector)[self._grid.boundary] = 0.0


Inverse = IdentityInverse | LineInverse | FFTInverse


class Operators:
    """A scheme's stencils, B_h⁻¹ and L = B_h⁻¹A_h, which depend neither on ρ nor on the time step.

    Each is built at its first use, which is collective.
    """

    def __init__(
        self, grid: Grid, scheme: Scheme, inverse: str | None = None, threads: int = 1
    ) -> None:
        self.grid, self.scheme, self._threads = grid, scheme, threads
        self._formula = scheme.basis.formula
        self.inverse_kind = choose_inverse(scheme, inverse)
        self.stretch: Sequence[Stretch] = [None] * grid.mesh.dim
        self._inverses: dict[tuple[str, bool], Inverse] = {}
        has_lines = self.inverse_kind == "lines"
        self._is_fused = [
            has_lines and scheme.is_product(a) for a in (scheme.stiffness, scheme.upper)
        ]

    @functools.cached_property
    def stencils(self) -> Stencils:
        """The stencils on the paper's space H_h, which read no value on a Dirichlet side."""
        return Stencils(self.grid, self._formula, self.stretch)

    @functools.cached_property
    def transposed_stencils(self) -> Stencils:
        return Stencils(self.grid, self._formula, self.stretch, transposed=True)

    @functools.cached_property
    def boundary_stencils(self) -> Stencils:
        return Stencils(self.grid, self._formula, self.stretch, reads_boundary=True)

    @property
    def is_stretched(self) -> bool:
        return any(along is not None for along in self.stretch)

    def set_stretch(self, stretch: Sequence[Stretch]) -> None:
        """Stretch the differences of the product scheme, as an implicit PML does."""
        self.stretch = stretch
        for name in ("stencils", "transposed_stencils", "boundary_stencils", "line_laplacian"):
            self.__dict__.pop(name, None)

    def inverse(self, kind: str | None = None, transposed: bool = False) -> Inverse:
        """B_h⁻¹ or its transpose, by "lines" or "fft"; by default in the way that the run uses."""
        key = (kind or self.inverse_kind, transposed and not self.grid.mesh.is_uniform)
        if key not in self._inverses:
            choose_inverse(self.scheme, key[0])
            if self.scheme.has_no_average:
                self._inverses[key] = IdentityInverse(self.grid)
            elif key[0] == "lines" or self.grid.mesh.dim == 1:  # 1D leaves no axis to transform
                self._inverses[key] = LineInverse(self.grid, self._formula, transposed=key[1])
            else:
                self._inverses[key] = FFTInverse(
                    self.grid, self.scheme.average, self._formula, self._threads
                )
        return self._inverses[key]

    @functools.cached_property
    def line_laplacian(self) -> LineLaplacian:
        scales = self.scheme.basis.scales
        return LineLaplacian.of_scheme(
            self.grid, scales, self._formula, self.stretch, self._threads
        )

    @functools.cached_property
    def _image(self) -> PETSc.Vec:
        return self.grid.vector()

    def in_parts(self, kernel: Callable[..., float], *arguments: np.ndarray | float) -> float:
        """Call a kernel that works node by node, on the threads. Returns the sum of its results,
        which does not depend on their count."""
        found = dict.fromkeys(range(0, self.grid.size, _PART), 0.0)

        def call(first: int) -> None:
            with denormals.flushed():
                own = (x[first : first + _PART] if np.ndim(x) else x for x in arguments)  # type: ignore[index]
                found[first] = kernel(*own)

        share_out(call, list(found), self._threads)
        return sum(found.values())

    def update(
        self, mode: int, x: PETSc.Vec, out: PETSc.Vec, s: float, t: float = 0.0, *,
        weight: PETSc.Vec | None = None, other: PETSc.Vec | None = None, upper: bool = False,
    ) -> tuple[float, float]:  # fmt: skip
        """Apply L to x, fused with the vector update `mode` of `compact.kernels.updates`.

        L is B⁻¹A, or B⁻¹A′ if `upper`. Returns this rank's part of the update's two sums.
        """
        weight, other = x if weight is None else weight, x if other is None else other
        if not self._is_fused[upper]:
            stiffness = self.scheme.upper if upper else self.scheme.stiffness
            self.stencils.apply(stiffness, x, self._image)
            self.inverse().solve(self._image)
        result = writing(out)
        if mode in updates.MOVES_OTHER:
            fields = reading(x), reading(weight), (moved := writing(other)), result, moved
        else:
            fields = reading(x), reading(weight), reading(other), result, result
        if self._is_fused[upper]:
            return self.line_laplacian.update(mode, s, t, fields)
        with logged("WaveUpdate"):
            count_flops(4 * self.grid.size)
            return updates.update.variant(mode=mode)(s, t, reading(self._image), fields)


class System:
    """The matrix 𝒜 = D_ρ + shift·B⁻¹A′ of the paper's canonical form, where `shift` is στ².

    Boundary rows hold ρ alone, and no interior row reads the boundary. With a density that varies,
    L is B⁻¹A′ − q, and the Vec `rho` holds the whole diagonal part, ρ − shift·q.
    """

    formula = "D_rho + s B_h^-1 A_h"

    def __init__(self, operators: Operators, rho: PETSc.Vec, shift: float = 0.0) -> None:
        self.operators, self.rho, self.shift = operators, rho, shift
        self.grid, self.scheme = operators.grid, operators.scheme
        self._largest_ratio = self.scheme.largest_ratio(0, 1)
        self._inverted_state: int | None = None
        self.rho_version = 0  # counts the changes of ρ, on all ranks alike
        self.rho_range = self.grid.interior_range(rho)
        # What `compact.terms.medium` adds, at this rank's nodes:
        self.potential: np.ndarray | None = None  # q
        self.buoyancy: float | np.ndarray = 1.0

    def diagonal(self, mass: np.ndarray) -> np.ndarray:
        """What the Vec `rho` is to hold, for this factor on w."""
        return mass if self.potential is None else mass - self.shift * self.potential

    def mass(self) -> np.ndarray:
        """The factor on w at this rank's nodes: the inverse of `diagonal`."""
        rho = reading(self.rho)
        return rho if self.potential is None else rho + self.shift * self.potential

    def constant_field(self) -> np.ndarray:
        """The scaled field of a constant u, on which L vanishes away from the Dirichlet sides."""
        return self.buoyancy * self.grid.root_shares()

    def is_symmetric(self) -> bool:
        return self.grid.mesh.is_uniform and not self.operators.is_stretched

    def cell_sizes(self) -> list[np.ndarray]:
        """Each axis's cells as the operator sees them: over a_k, and over the PML's stretch."""
        mesh, stretch = self.grid.mesh, self.operators.stretch
        return [
            mesh.steps(k) / a / (1 if stretch[k] is None else np.asarray(stretch[k])[1, :-1])
            for k, a in enumerate(self.scheme.basis.a)
        ]

    def volumes(self) -> np.ndarray:
        """The volume that each local node stands for, over that of the smallest cell."""
        padded = (np.pad(sizes / sizes.min(), 1, "edge") for sizes in self.cell_sizes())
        widths = [(h[1:] + h[:-1])[part] / 2 for h, part in zip(padded, self.grid.box, strict=True)]
        return functools.reduce(np.multiply.outer, widths).ravel("F")

    @functools.cached_property
    def work(self) -> PETSc.Vec:
        """Scratch for one application of the matrix."""
        return self.grid.vector()

    @functools.cached_property
    def _inverse_rho(self) -> PETSc.Vec:
        return self.grid.vector()

    @property
    def inverse_rho(self) -> PETSc.Vec:
        if self._inverted_state != self.rho.stateGet():
            self.rho.copy(self._inverse_rho)
            self._inverse_rho.reciprocal()
            self._inverted_state = self.rho.stateGet()
        return self._inverse_rho

    def note_new_rho(self) -> None:
        """Collective. Call this after ρ changes: PETSc misses a write through a held array."""
        self._inverted_state = None
        self.rho_version += 1
        self.rho_range = self.grid.interior_range(self.rho)

    def spectrum(self) -> tuple[float, float]:
        """The interval that holds the eigenvalues of D_ρ⁻¹𝒜: from 1 to 1 + στ²α_h²/min ρ."""
        end = 1 + self.shift * self._largest_ratio / self.rho_range[0]
        return min(1.0, end), max(1.0, end)

    def optimal_theta(self) -> float:
        return 2 / sum(self.spectrum())

    def condition(self) -> float:
        """A bound of the condition number of D_ρ⁻¹𝒜."""
        low, high = self.spectrum()
        return high / low if low > 0 else math.inf

    def relax(self, rhs: PETSc.Vec, w: PETSc.Vec, theta: float) -> tuple[float, float]:
        """w += θy in one sweep, for y = ρ⁻¹(rhs − 𝒜w). Returns this rank's Σy² and Σ(ρ⁻¹rhs)²."""
        return self.operators.update(
            updates.RELAX, w, w, self.shift, theta, weight=self.inverse_rho, other=rhs, upper=True
        )

    def residual_norms(self, rhs: PETSc.Vec, w: PETSc.Vec) -> tuple[float, float]:
        """‖ρ⁻¹(rhs − 𝒜w)‖ and ‖ρ⁻¹rhs‖."""
        residual, size = self.grid.add_up(*self.relax(rhs, w, 0.0))
        return math.sqrt(residual), math.sqrt(size)

    def apply_transpose(self, x: PETSc.Vec, out: PETSc.Vec) -> None:
        if self.is_symmetric():
            return self.apply(x, out)
        x.copy(self.work)
        self.operators.inverse(transposed=True).solve(self.work)
        out.pointwiseMult(x, self.rho)
        stencils = self.operators.transposed_stencils
        stencils.apply(self.shift * self.scheme.upper, self.work, out, add=True)

    def apply(self, x: PETSc.Vec, out: PETSc.Vec) -> None:
        self.operators.update(updates.SHIFT, x, out, self.shift, weight=self.rho, upper=True)

    def apply_stiffness(self, x: PETSc.Vec, out: PETSc.Vec, factor: float = 1.0) -> None:
        """out = factor·B⁻¹Ax"""
        self.operators.update(updates.SCALE, x, out, factor)


class CubicSystem(System):
    """The matrix 𝒜 = D_ρ + (τ²/4)CᵀLC of the unconditional scheme, from the paper's section 4.

    It is a cubic in μ = τ²ρ⁻¹L: 𝒜 = D_ρ(1 + (μ/4)(1 + μ/12)²). A density's q is part of L here,
    and the Vec `rho` holds ρ alone.
    """

    formula = "D_rho + s C^T L C, where L = B_h^-1 A_h and C = I + (s/3) D_rho^-1 L"

    def diagonal(self, mass: np.ndarray) -> np.ndarray:
        return mass

    def mass(self) -> np.ndarray:
        return reading(self.rho)

    def apply_laplacian(self, x: PETSc.Vec, out: PETSc.Vec, factor: float = 1.0) -> None:
        """out = factor·Lx. The two may be one Vec."""
        local = None if self.potential is None else factor * self.potential * reading(x)
        self.operators.update(updates.SCALE, x, out, factor)
        if local is not None:
            local[self.grid.boundary] = 0.0
            writing(out)[:] -= local

    def apply_factor(self, vector: PETSc.Vec) -> None:
        """vector ← Cᵀ·vector = (I + (τ²/12)Lρ⁻¹)·vector"""
        self.work.pointwiseMult(vector, self.inverse_rho)
        self.apply_laplacian(self.work, self.work, self.shift / 3)
        vector.axpy(1.0, self.work)

    def apply_stiffness(self, x: PETSc.Vec, out: PETSc.Vec, factor: float = 1.0) -> None:
        """out = factor·CᵀLCx, which is factor·CᵀCᵀLx"""
        self.apply_laplacian(x, out, factor)
        self.apply_factor(out)
        self.apply_factor(out)

    def apply(self, x: PETSc.Vec, out: PETSc.Vec) -> None:
        self.apply_stiffness(x, out, self.shift)
        self.work.pointwiseMult(x, self.rho)
        out.axpy(1.0, self.work)

    def residual_norms(self, rhs: PETSc.Vec, w: PETSc.Vec) -> tuple[float, float]:
        self.apply(w, self._residual)
        self._residual.axpy(-1.0, rhs)
        self._residual.pointwiseMult(self._residual, self.inverse_rho)
        self.work.pointwiseMult(rhs, self.inverse_rho)
        return self._residual.norm(), self.work.norm()

    @functools.cached_property
    def _residual(self) -> PETSc.Vec:
        return self.grid.vector()

    def condition(self) -> float:
        quarter_mu = self.spectrum()[1] - 1
        return 1 + quarter_mu * (1 + quarter_mu / 3) ** 2


def make_system(operators: Operators, rho: PETSc.Vec, shift: float = 0.0) -> System:
    kind = CubicSystem if operators.scheme.kind == UNCONDITIONAL else System
    return kind(operators, rho, shift)
