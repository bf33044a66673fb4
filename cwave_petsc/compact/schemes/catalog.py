"""The paper's schemes, each as a function that gives its B_h and A_h, and their table by name."""

import dataclasses
import inspect
from collections.abc import Callable, Sequence

from ...errors import InputError, one_of
from ...problem import checks
from ...problem.mesh import Mesh
from ...problem.sides import Ends
from .formulas import PAPER, Formula
from .scheme import FOURTH_ORDER_SIGMA, Basis, Scheme

UNCONDITIONAL = "unconditional"


def _refuse_additive_average_in_3d(name: str, basis: Basis) -> None:
    if basis.dim == 3:
        raise InputError(
            f"The scheme {name} has B_h = s_N, which in 3D tends to a singular operator as the "
            "mesh is refined, so that no step of the order of h is stable. "
            "Use -wave_scheme product."
        )


def additive(basis: Basis, sigma: float = FOURTH_ORDER_SIGMA) -> Scheme:
    """B = s_N = I + Σh_k²Λ_k/12 and A = A_N, in 1D and 2D."""
    _refuse_additive_average_in_3d("additive", basis)
    return Scheme.compact("additive", basis, sigma, basis.average(1, 1), basis.stiffness(1, 1))


def numerov(basis: Basis, sigma: float = FOURTH_ORDER_SIGMA) -> Scheme:
    """The paper's preliminary scheme: the additive one with A′ = −Σa_k²Λ_k on the upper level."""
    _refuse_additive_average_in_3d("numerov", basis)
    return dataclasses.replace(additive(basis, sigma), name="numerov", upper=basis.stiffness(1))


def product(basis: Basis, sigma: float = FOURTH_ORDER_SIGMA) -> Scheme:
    """The default [num3eq]: B = s̄_N = Πs_kN and A = Ā_N, in any dimension.

    On a non-uniform mesh it is the scheme of section 5. Orders 6 and 8 are not the paper's.
    """
    name = "product" + basis.formula.suffix
    scheme = Scheme.compact(name, basis, sigma, basis.product_average, basis.product_stiffness)
    # Section 3's f_N and u_1N are only 4th order, and that only on a uniform mesh.
    is_plain = basis.mesh.is_uniform and not basis.formula.is_wide
    return scheme if is_plain else scheme.with_averaged_data()


def family(
    basis: Basis,
    sigma: float = FOURTH_ORDER_SIGMA,
    beta: float | None = None,
    gamma: float | None = None,
    theta: float | None = None,
    kappa: float | None = None,
) -> Scheme:
    """The families [sNbeta] and [ANtheta], in 2D and 3D.

        B = s_N + β·s̄_N⁽²⁾ + γ·s̄_N⁽³⁾  and  A = A_N + θ·Ā_N⁽³⁾

    β = γ = θ = 1 is the product scheme, and β = γ = 1 with θ = 0 is [num2eq]. [family tsynkov] has
    one parameter: β = 2, γ = 12(1 − κ) and θ = 4(κ − 1).
    """
    if basis.dim == 1:
        raise InputError("The families are 2D and 3D. In 1D, use -wave_scheme product.")
    if basis.dim == 2 and (gamma, theta, kappa) != (None, None, None):
        raise InputError("The 2D family has only β. Drop -wave_gamma, -wave_theta and -wave_kappa.")
    if kappa is not None:
        if (beta, gamma, theta) != (None, None, None):
            raise InputError("-wave_kappa sets β, γ and θ. Give either it or them.")
        beta, gamma, theta = 2, 12 * (1 - kappa), 4 * (kappa - 1)
    beta, gamma, theta = (1.0 if value is None else value for value in (beta, gamma, theta))
    if beta == gamma == 0:
        _refuse_additive_average_in_3d("family with β = γ = 0", basis)
    parameters = f"β = {beta:g}" + (f", γ = {gamma:g}, θ = {theta:g}" if basis.dim == 3 else "")
    average, stiffness = basis.average(1, 1, beta, gamma), basis.stiffness(1, 1, theta)
    scheme = Scheme.compact(f"family ({parameters})", basis, sigma, average, stiffness)
    scheme.check_definite(parameters)
    return scheme


def explicit2(basis: Basis) -> Scheme:
    """The standard 2nd-order scheme ρΛ_t v − Σa_k²Λ_k v = f, which the paper compares with."""
    identity, plain, zero = basis.average(1), basis.stiffness(1), basis.zero()
    return Scheme("explicit2", basis, 0.0, identity, plain, plain, identity, zero, zero)


def unconditional(basis: Basis) -> Scheme:
    """Section 4's scheme: σ = 1/4 and A_h = CᵀLC, for L = s̄_N⁻¹Ā_N and C = I + (τ²/12)ρ⁻¹L."""
    scheme = product(basis, sigma=0.25).with_averaged_data()
    return dataclasses.replace(scheme, name=UNCONDITIONAL + basis.formula.suffix)


SCHEMES: dict[str, Callable[..., Scheme]] = {
    "product": product,
    "additive": additive,
    "family": family,
    "numerov": numerov,
    "unconditional": unconditional,
    "explicit2": explicit2,
}


def make_scheme(
    name: str,
    mesh: Mesh,
    a: Sequence[float],
    formula: Formula = PAPER,
    ends: Sequence[Ends] = (),
    /,
    **parameters: float | None,
) -> Scheme:
    """Build the scheme that -wave_scheme names. A parameter that is None takes its default."""
    build = SCHEMES[one_of("The scheme", name, SCHEMES)]
    given = {
        key: checks.finite(key, value) for key, value in parameters.items() if value is not None
    }
    for key in given:
        if key not in inspect.signature(build).parameters:
            takers = [
                n for n, other in SCHEMES.items() if key in inspect.signature(other).parameters
            ]
            raise InputError(
                f"The scheme {name} has no parameter {key}. Drop -wave_{key}, or use -wave_scheme "
                f"{' or '.join(takers) or 'product'}."
            )
    if not mesh.is_uniform and name not in ("product", UNCONDITIONAL):
        raise InputError(
            f"The scheme {name} needs a uniform mesh. On this one, use -wave_scheme product."
        )
    return build(Basis(mesh, a, formula, ends), **given)
