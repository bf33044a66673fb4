"""The paper's unconditionally stable scheme, of section 4.

σ = 1/4 and A_h = CᵀLC, with L = s̄_N⁻¹Ā_N and C = I + (τ²/12)ρ⁻¹L.
"""

import dataclasses

from .product import product
from .scheme import Scheme
from .terms import Terms

NAME = "unconditional"


def unconditional(terms: Terms) -> Scheme:
    scheme = product(terms, sigma=0.25).with_averaged_data()
    return dataclasses.replace(scheme, name=NAME + terms.formula.suffix)
