"""[num3eq]: B = s̄_N and A = Ā_N, in any dimension; on a non-uniform mesh, section 5's scheme."""

from .scheme import FOURTH_ORDER_SIGMA, Scheme
from .terms import Terms


def product(terms: Terms, sigma: float = FOURTH_ORDER_SIGMA) -> Scheme:
    scheme = Scheme.compact("product", terms, sigma, terms.product_average, terms.product_stiffness)
    return scheme if terms.mesh.is_uniform else scheme.with_averaged_data()
