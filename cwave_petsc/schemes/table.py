"""The table of the schemes, by the names that -wave_scheme takes."""

import inspect
from collections.abc import Callable, Sequence

from ..errors import InputError, one_of
from ..problem import checks
from ..problem.mesh import Mesh
from ..problem.sides import Ends
from .additive import additive
from .explicit2 import explicit2
from .family import family
from .formulas import PAPER, Formula
from .numerov import numerov
from .product import product
from .scheme import Scheme
from .terms import Terms
from .unconditional import unconditional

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
    """Parameters that are None take the scheme's own defaults."""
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
    if not mesh.is_uniform and name != "product":
        raise InputError(
            f"The scheme {name} needs a uniform mesh. On this one, use -wave_scheme product."
        )
    return build(Terms(mesh, a, formula, ends), **given)
