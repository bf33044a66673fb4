"""From -wave_order and -wave_fit to the compact formula and a matching interpolation window."""

import math

from ...errors import InputError
from ...problem import checks
from ...problem.interpolation import Window
from ...problem.mesh import Mesh
from ...schemes import formulas, unconditional
from ...schemes.formulas import Formula
from ...schemes.table import SCHEMES
from ..features import Feature, require_compatible


def choose_formula(order: int | None, fit: float | None, scheme: str, mesh: Mesh) -> Formula:
    if order not in (None, *formulas.BY_ORDER):
        raise InputError(f"The order in space cannot be {order!r}. The choices are 4, 6 and 8.")
    formula = formulas.BY_ORDER[order or 4] if fit is None else _fitted(order, fit)
    present = {
        Feature.HIGH_ORDER: formula.is_wide,
        Feature.UNEVEN_MESH: not mesh.is_uniform,
        Feature.OTHER_SCHEME: scheme in SCHEMES.keys() - {"product", unconditional.NAME},
    }
    require_compatible([feature for feature, is_there in present.items() if is_there])
    return formula


def _fitted(order: int | None, fit: float) -> Formula:
    if order not in (None, 8):
        raise InputError(
            f"Fitted weights have the form of order 8, not {order}. Drop -wave_order or -wave_fit."
        )
    limit, (least, most) = float(checks.positive("The θ of a fit", fit)), formulas.FIT_RANGE
    if not least <= limit <= most:
        raise InputError(
            f"Weights cannot be fitted up to θ = {limit:g}. Give -wave_fit from {least:g} to "
            f"{most:g}: 2π over the nodes in the shortest wavelength. For a finer mesh, use "
            "-wave_order 8."
        )
    return formulas.fitted(limit)


def window_for(formula: Formula) -> Window:
    """A window whose error stays under the formula's, even on the formula's coarsest meshes."""
    if not formula.is_wide:
        return Window()
    radius = formula.order
    if formula.fit is None:
        return Window(radius, is_always_mirrored=True)
    # The main lobe of Kaiser's window then just spans the wavenumbers from the fit's end to π.
    beta = math.sqrt(max((radius * (math.pi - formula.fit)) ** 2 - math.pi**2, 0.0))
    return Window(radius, is_always_mirrored=True, kaiser_beta=beta)
