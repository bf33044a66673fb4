"""The paper's families of schemes, [sNbeta] and [ANtheta], in 2D and 3D.

B = s_N + β·s̄_N⁽²⁾ + γ·s̄_N⁽³⁾ and A = A_N + θ·Ā_N⁽³⁾.
β = γ = θ = 1 is the product scheme, and β = γ = 1 with θ = 0 is [num2eq].
[family tsynkov] has one parameter: β = 2, γ = 12(1 − κ) and θ = 4(κ − 1).
"""

from ..errors import InputError
from .additive import refuse_additive_average_in_3d
from .scheme import FOURTH_ORDER_SIGMA, Scheme
from .terms import Terms


def family(
    terms: Terms,
    sigma: float = FOURTH_ORDER_SIGMA,
    beta: float | None = None,
    gamma: float | None = None,
    theta: float | None = None,
    kappa: float | None = None,
) -> Scheme:
    if terms.dim == 1:
        raise InputError("The families are 2D and 3D. In 1D, use -wave_scheme product.")
    if terms.dim == 2 and (gamma, theta, kappa) != (None, None, None):
        raise InputError("The 2D family has only β. Drop -wave_gamma, -wave_theta and -wave_kappa.")
    if kappa is not None:
        if (beta, gamma, theta) != (None, None, None):
            raise InputError("-wave_kappa sets β, γ and θ. Give either it or them.")
        beta, gamma, theta = 2, 12 * (1 - kappa), 4 * (kappa - 1)
    beta, gamma, theta = (1.0 if value is None else value for value in (beta, gamma, theta))
    if beta == gamma == 0:
        refuse_additive_average_in_3d("family with β = γ = 0", terms)
    parameters = f"β = {beta:g}" + (f", γ = {gamma:g}, θ = {theta:g}" if terms.dim == 3 else "")
    average, stiffness = terms.average(1, 1, beta, gamma), terms.stiffness(1, 1, theta)
    scheme = Scheme.compact(f"family ({parameters})", terms, sigma, average, stiffness)
    scheme.check_definite(parameters)
    return scheme
