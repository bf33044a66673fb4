"""A scheme's operators on a grid. None of them depends on the medium or on the time step."""

from __future__ import annotations

import functools
from typing import Protocol

import numpy as np

from ..errors import InputError, one_of
from ..kernels import updates
from ..runtime import PETSc
from ..schemes.scheme import Scheme
from .fft import FFTInverse
from .grid import Grid, reading, writing
from .lines import LineInverse, LineLaplacian
from .log import count_flops, logged
from .stencils import Stencils

INVERSES = ("lines", "fft")


class Inverse(Protocol):
    description: str

    def solve(self, vector: PETSc.Vec) -> None:
        """vector ← B_h⁻¹·vector at the interior nodes, and zero on the boundary."""


class _IdentityInverse:
    description = "nothing (B_h = I)"

    def __init__(self, grid: Grid) -> None:
        self._grid = grid

    def solve(self, vector: PETSc.Vec) -> None:
        writing(vector)[self._grid.boundary] = 0.0


def choose_inverse(scheme: Scheme, kind: str | None) -> str:
    """The given way to apply B_h⁻¹ if it is exact for the scheme; by default the fastest."""
    has_lines = scheme.has_product_average or _has_no_average(scheme)
    if kind is None:
        return "lines" if has_lines else "fft"
    one_of("The inverse", kind, INVERSES)
    if kind == "fft" and not scheme.terms.mesh.is_uniform:
        raise InputError(
            "The FFT needs a uniform mesh: on this one, sines are not the eigenvectors of B_h. "
            "Use line solves (-wave_inverse lines, or cwave_petsc.LinePC)."
        )
    if kind == "lines" and not has_lines:
        raise InputError(
            f"Line solves invert only a B_h that is a product over the axes, and that of the "
            f"scheme {scheme.name} is none. Use the FFT (-wave_inverse fft, or cwave_petsc.FFTPC), "
            "or -wave_scheme product."
        )
    return kind


def _has_no_average(scheme: Scheme) -> bool:
    return np.array_equal(scheme.average, scheme.terms.average(1))


class Operators:
    """Builds each operator at its first use, which is collective."""

    def __init__(self, grid: Grid, scheme: Scheme, inverse: str | None = None) -> None:
        self.grid, self.scheme = grid, scheme
        self.inverse_kind = choose_inverse(scheme, inverse)
        self._inverses: dict[tuple[str, bool], Inverse] = {}
        has_lines = self.inverse_kind == "lines"
        self._is_fused = [
            has_lines and scheme.is_product(a) for a in (scheme.stiffness, scheme.upper)
        ]

    @functools.cached_property
    def stencils(self) -> Stencils:
        """On H_h: they read no boundary value."""
        return Stencils(self.grid)

    @functools.cached_property
    def transposed_stencils(self) -> Stencils:
        return Stencils(self.grid, transposed=True)

    @functools.cached_property
    def boundary_stencils(self) -> Stencils:
        return Stencils(self.grid, reads_boundary=True)

    def inverse(self, kind: str | None = None, transposed: bool = False) -> Inverse:
        key = (kind or self.inverse_kind, transposed and not self.grid.mesh.is_uniform)
        if key not in self._inverses:
            choose_inverse(self.scheme, key[0])
            if _has_no_average(self.scheme):
                self._inverses[key] = _IdentityInverse(self.grid)
            elif key[0] == "lines" or self.grid.mesh.dim == 1:  # 1D leaves no axis to transform
                self._inverses[key] = LineInverse(self.grid, transposed=key[1])
            else:
                self._inverses[key] = FFTInverse(self.grid, self.scheme.average)
        return self._inverses[key]

    @functools.cached_property
    def line_laplacian(self) -> LineLaplacian:
        return LineLaplacian(self.grid, self.scheme.terms.scales)

    @functools.cached_property
    def _image(self) -> PETSc.Vec:
        return self.grid.vector()

    def update(
        self, mode: int, x: PETSc.Vec, out: PETSc.Vec, s: float, t: float = 0.0, *,
        weight: PETSc.Vec | None = None, other: PETSc.Vec | None = None, upper: bool = False,
    ) -> tuple[float, float]:  # fmt: skip
        """An update of `kernels.updates`, with L = B⁻¹A, or B⁻¹A′ if `upper`."""
        weight, other = x if weight is None else weight, x if other is None else other
        if self._is_fused[upper]:
            return self.line_laplacian.update(mode, s, t, x, weight, other, out)
        self.stencils.apply(self.scheme.upper if upper else self.scheme.stiffness, x, self._image)
        self.inverse().solve(self._image)
        with logged("WaveUpdate"):
            count_flops(4 * self.grid.size)
            inputs = map(reading, (self._image, x, weight, other))
            return updates.update(mode, s, t, *inputs, writing(out))
