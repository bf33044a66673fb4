"""The paper's preliminary scheme [num0eq]: S₀ with −Σa_k²Λ_k for A_N on the upper level."""

import dataclasses

from .additive import additive, refuse_additive_average_in_3d
from .scheme import FOURTH_ORDER_SIGMA, Scheme
from .terms import Terms


def numerov(terms: Terms, sigma: float = FOURTH_ORDER_SIGMA) -> Scheme:
    refuse_additive_average_in_3d("numerov", terms)
    return dataclasses.replace(additive(terms, sigma), name="numerov", upper=terms.stiffness(1))
