"""The standard explicit 2nd-order scheme ρΛ_t v − Σa_k²Λ_k v = f.

It is not one of the paper's own schemes: the paper compares those with it.
"""

from .scheme import Scheme
from .terms import Terms


def explicit2(terms: Terms) -> Scheme:
    identity, plain, zero = terms.average(1), terms.stiffness(1), terms.zero()
    return Scheme("explicit2", terms, 0.0, identity, plain, plain, identity, zero, zero)
