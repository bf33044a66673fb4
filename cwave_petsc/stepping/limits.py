"""What a scheme and its iteration allow together: the largest step, and the order."""

from __future__ import annotations

import math

import numpy as np

from ..errors import warn
from ..linalg.krylov import Krylov
from ..linalg.system import System
from ..problem.checks import AXES
from ..schemes.eigenvalues import MOST_DENSE_NODES
from ..schemes.scheme import FOURTH_ORDER_SIGMA, Scheme
from ..schemes.stability import corrected_step_limit, step_limit
from .schedule import SAFETY

_MOST_ANALYSED_CORRECTIONS = 20
_HARMLESS_ERROR = 1e-6  # of a solve, relative to w


def unit_corrections(system: System, krylov: Krylov, guess: str) -> int | None:
    """The count, if a solve is that many corrections with θ = 1 from the σ = 0 guess."""
    count, theta = krylov.fixed_iteration() or (0, None)
    suits = theta == 1 and (guess == "sigma0" or count == 0) and not system.scheme.is_cubic
    return count if suits and count <= _MOST_ANALYSED_CORRECTIONS else None


def largest_step(system: System, corrections: int | None) -> float:
    if corrections is None:
        return step_limit(system.scheme, system.rho_range[0])
    return corrected_step_limit(system.scheme, system.rho_range[0], corrections)


def default_step(system: System, limit: float) -> float:
    """Where stability allows more, accuracy still asks for about the 4th-order scheme's step."""
    accurate = math.sqrt(12 * system.rho_range[0] / system.scheme.largest_ratio(1, 0))
    return SAFETY * (min(limit, accurate) if math.isfinite(limit) else accurate / math.sqrt(2))


def warn_of_lost_order(system: System, krylov: Krylov, corrections: int | None) -> None:
    """Each step's error is a share of w, so a share that stays as the mesh is refined is fatal."""
    scheme, ksp = system.scheme, krylov.ksp
    if corrections or not (scheme.is_cubic or np.isclose(scheme.sigma, FOURTH_ORDER_SIGMA)):
        return
    if krylov.is_exact():
        if ksp.getType() != "preonly" and ksp.rtol > 10 * _HARMLESS_ERROR:
            warn(
                f"-ksp_rtol {ksp.rtol:g} is loose enough to cost the scheme its 4th order on a "
                "fine mesh. For speed, options/fast.opts keeps the order."
            )
        return
    count, theta = krylov.fixed_iteration() or (ksp.max_it, None)
    low, high = krylov.spectrum()
    theta = 2 / (low + high) if theta is None else theta
    rate = min(max(abs(1 - theta * low), abs(1 - theta * high)), 1.0)
    if not krylov.has_own_pc() or rate**count > _HARMLESS_ERROR:
        warn(
            f"A fixed count of {count} iterations of {krylov.method()} can leave the scheme only "
            "2nd order. One-step corrections with θ = 1 (-ksp_richardson_scale 1) from the σ = 0 "
            "guess keep the 4th order: see options/fast.opts."
        )


def warn_of_rough_mesh(scheme: Scheme) -> None:
    if scheme.terms.mesh.is_uniform:
        return
    for name, spectrum in zip(AXES, scheme.axis_spectra, strict=False):
        remedy = "Keep the ratio of neighbouring steps between 0.62 and 1.6."
        if spectrum.imaginary is None:
            warn(
                f"The mesh along {name} is rough, and with over {MOST_DENSE_NODES} cells too long "
                f"to check for complex eigenvalues, which would make the run grow. {remedy}"
            )
        elif spectrum.imaginary:
            warn(
                f"The mesh along {name} gives complex eigenvalues (|Im λ|/|λ| up to "
                f"{spectrum.imaginary:.2g}), so the run can grow whatever the step. {remedy}"
            )
