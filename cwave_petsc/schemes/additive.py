"""The paper's scheme S₀, [num1eq]: B = s_N and A = A_N, in 1D and 2D."""

from ..errors import InputError
from .scheme import FOURTH_ORDER_SIGMA, Scheme
from .terms import Terms


def refuse_additive_average_in_3d(name: str, terms: Terms) -> None:
    if terms.dim == 3:
        raise InputError(
            f"The scheme {name} has B_h = s_N, which in 3D tends to a singular operator as the "
            "mesh is refined, so that no step of the order of h is stable. "
            "Use -wave_scheme product."
        )


def additive(terms: Terms, sigma: float = FOURTH_ORDER_SIGMA) -> Scheme:
    refuse_additive_average_in_3d("additive", terms)
    return Scheme.compact("additive", terms, sigma, terms.average(1, 1), terms.stiffness(1, 1))
