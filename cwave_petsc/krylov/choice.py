"""The default KSP type and form of the operator, for where the user names none."""

from __future__ import annotations

from ..errors import InputError
from ..operators.system import System
from ..runtime import PETSc
from .cubic_pc import CubicPC
from .iteration import Iteration
from .matrices import NO_DIAGONAL, Shell, make_shell
from .options import KSPOptions
from .paper_ksp import PaperKSP
from .paper_pc import SYMMETRIC_KSP_TYPES, PaperPC, require_symmetry
from .preconditioners import default_pc
from .steepest_descent import SteepestDescentKSP

# Past this condition number, the one-step method needs over 30 iterations, and CG is faster.
_WIDE_SPECTRUM = 3.0


def fallback_type(
    system: System, ksp: PETSc.KSP, iteration: Iteration, options: KSPOptions, assembled: bool
) -> str | None:
    """The PETSc KSP type that replaces LejaKSP where that does not suit, or else None."""
    is_uniform = system.grid.mesh.is_uniform
    is_real = is_uniform or all(axis.imaginary == 0 for axis in system.scheme.axis_spectra)
    is_left = ksp.getPCSide() == PETSc.PC.Side.LEFT or options.given.get("ksp_pc_side") is None
    if assembled or not (iteration.has_own_pc and is_real and is_left):
        return "gmres"
    if default_pc(system) is CubicPC:
        return "cg"
    if system.condition() > _WIDE_SPECTRUM and iteration.is_exact:
        return "cg" if is_uniform else "gmres"
    has_other_norm = ksp.getNormType() > PETSc.KSP.NormType.PRECONDITIONED
    is_self_scaled = options.is_set("ksp_richardson_self_scale")
    return "richardson" if options.changes_test or has_other_norm or is_self_scaled else None


def suitable_shell(system: System, iteration: Iteration, assembled: bool) -> Shell:
    needs_symmetry = iteration.kind in SYMMETRIC_KSP_TYPES
    is_one_sweep = (
        type(iteration.pc_context) is PaperPC and system.operators.inverse_kind == "lines"
    )
    is_ours = isinstance(iteration.context, PaperKSP)
    shell = make_shell(system, not assembled and (needs_symmetry or is_one_sweep or is_ours))
    if needs_symmetry or isinstance(iteration.context, SteepestDescentKSP):
        require_symmetry(f"The method {iteration.description}", shell)
    if iteration.pc_kind in ("cholesky", "icc"):
        require_symmetry(f"-pc_type {iteration.pc_kind}", shell)
    if iteration.pc_kind == "jacobi" and not shell.has_diagonal():
        raise InputError(NO_DIAGONAL)  # a newer PETSc cannot clean up if its set-up raises
    return shell
