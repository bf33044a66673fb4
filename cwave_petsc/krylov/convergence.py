"""PETSc's default convergence test, without the vector that it allocates in every solve."""

from __future__ import annotations

import math

from ..runtime import PETSc


def converged_reason(ksp: PETSc.KSP, norm: float, first_norm: float, reference: float) -> int:
    """The KSPConvergedReason of a residual norm. `reference` is the right-hand side's norm."""
    reasons = PETSc.KSP.ConvergedReason
    rtol, atol, divtol, _ = ksp.getTolerances()
    if not math.isfinite(norm + reference):
        return reasons.DIVERGED_NANORINF
    if norm <= max(rtol * (reference or first_norm), atol):
        return reasons.CONVERGED_ATOL if norm <= atol else reasons.CONVERGED_RTOL
    has_grown = norm > divtol * max(reference, first_norm)
    return reasons.DIVERGED_DTOL if has_grown else reasons.ITERATING


def has_norms(ksp: PETSc.KSP) -> bool:
    return ksp.getNormType() != PETSc.KSP.NormType.NONE
