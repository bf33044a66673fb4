"""The paper's product scheme [num3eq], the default: B = s̄_N and A = Ā_N, in any dimension.

On a non-uniform mesh it is the scheme of section 5. Orders 6 and 8 are not the paper's.
"""

from .scheme import FOURTH_ORDER_SIGMA, Scheme
from .terms import Terms


def product(terms: Terms, sigma: float = FOURTH_ORDER_SIGMA) -> Scheme:
    name = "product" + terms.formula.suffix
    scheme = Scheme.compact(name, terms, sigma, terms.product_average, terms.product_stiffness)
    # Section 3's f_N and u_1N are only 4th order, and that only on a uniform mesh.
    is_plain = terms.mesh.is_uniform and not terms.formula.is_wide
    return scheme if is_plain else scheme.with_averaged_data()
