"""The part of a compact plan that is made before the medium is sampled: mesh, scheme and memory."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...errors import InputError, one_of
from ...problem.mesh import Mesh
from ...problem.problem import Problem
from ...problem.sides import PERIODIC, RIGID, Ends
from ...schemes.scheme import Scheme
from ...schemes.table import make_scheme
from ..choices import Choices
from ..features import Feature, require_compatible
from ..medium.attenuation import MOST_MECHANISMS
from ..mesh.domain import Domain, check_positions
from .orders import choose_formula, window_for
from .pml import plan_pml

INVERSES = ("lines", "fft")
BYTES_PER_NODE = 88  # the default solver's, and one vector to spare


@dataclass(frozen=True, eq=False)
class Space:
    domain: Domain
    scheme: Scheme
    inverse: str  # how B_h⁻¹ is applied
    bytes_per_node: float


def plan_space(problem: Problem, choices: Choices) -> Space:
    check_positions(problem)
    require_fitting_sides(problem.mesh, problem.ends)
    formula = choose_formula(choices.order, choices.fit, choices.scheme, problem.mesh)
    pml_cells = plan_pml(problem) if choices.pml_cells is None else np.array(choices.pml_cells)
    domain = Domain(problem, pml_cells, window_for(formula))
    mesh = domain.mesh
    scheme = make_scheme(
        choices.scheme, mesh, problem.a, formula, problem.ends, **choices.parameters
    )
    size = BYTES_PER_NODE + 32 * (problem.f is not None)
    size += 24 * np.sum(domain.pml_cells.sum(axis=1) / mesh.shape)
    size += 24 * (bool(problem.rigid) or problem.mask is not None) + 24 * choices.makes_maps
    size += 56 * problem.has_uneven_density + 8 * (MOST_MECHANISMS + 5) * problem.is_lossy
    return Space(domain, scheme, choose_inverse(scheme, choices.inverse), float(size))


def require_fitting_sides(mesh: Mesh, ends: Sequence[Ends]) -> None:
    for kind, feature in ((RIGID, Feature.RIGID), (PERIODIC, Feature.PERIODIC)):
        if not mesh.is_uniform and any(kind in pair for pair in ends):
            require_compatible({feature, Feature.UNEVEN_MESH})
    if any(PERIODIC in pair and n < 3 for n, pair in zip(mesh.cells, ends, strict=False)):
        raise InputError("A periodic axis needs 3 cells or more. Refine it.")


def choose_inverse(scheme: Scheme, kind: str | None) -> str:
    """Check that the given way to apply B_h⁻¹ is exact for the scheme, or choose the fastest."""
    has_lines = scheme.has_product_average or scheme.has_no_average
    if kind is None:
        return "lines" if has_lines else "fft"
    one_of("The inverse", kind, INVERSES)
    if kind == "fft" and not scheme.terms.mesh.is_uniform:
        require_compatible({Feature.FFT, Feature.UNEVEN_MESH})
    if kind == "lines" and not has_lines:
        raise InputError(
            "Line solves invert only a B_h that is a product over the axes, and that of the "
            f"scheme {scheme.name} is not. Use the FFT (-wave_inverse fft, or cwave_petsc.FFTPC), "
            "or -wave_scheme product."
        )
    return kind
