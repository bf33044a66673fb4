"""The KSP, the preconditioner and the form of the matrix that we take where the user names none.

Up to a few times the explicit CFL limit, that is the paper's preconditioner, whose iterations are
the cheapest. Past that, it is one of `compact.krylov.large_step_pc`.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from ...errors import InputError
from ...parallel.runtime import PETSc
from ..operators.operators import CubicSystem, System
from .large_step_pc import DirectPC, LargeStepPC, Solves, cheapest_pc
from .matrices import NO_DIAGONAL, Shell, make_shell
from .options import KSPOptions
from .paper_ksp import PaperKSP
from .paper_pc import SYMMETRIC_KSP_TYPES, PaperPC, require_symmetry
from .partial_fractions import FractionsMat
from .settings import IterationSettings
from .steepest_descent import SteepestDescentKSP

# Past this condition number, the one-step method needs over 30 iterations, and CG is faster.
WIDE_SPECTRUM = 3.0
# Up to this 1 + τ²α_h²/(4·min ρ), CubicPC's polynomials cost less than partial fractions do.
_MILD_CUBIC = 30.0
USUAL_RTOL = 1e-10
_MOST_ITERATIONS = 15  # that the default may need for a scheme of the paper's section 3
_NEED_SPECTRUM = ("richardson", "chebyshev")  # whose parameters we set from the paper's bounds


class Wishes(NamedTuple):
    """What a run asks of its solves, beside the -ksp_ and -pc_ options."""

    assembled: bool
    solves: int = 1  # that one set-up of the preconditioner serves
    names_inverse: bool = False  # -wave_inverse, which asks for the paper's preconditioner
    rtol: float = USUAL_RTOL  # unless the user sets one


def needs_fractions(system: System, assembled: bool) -> bool:
    """True for an unconditional scheme that CubicPC does not suit at any step."""
    is_plain = system.is_symmetric() and system.potential is None and not assembled
    return isinstance(system, CubicSystem) and not is_plain


def large_step_pc(
    system: System, iteration: IterationSettings, wishes: Wishes, names_ksp: bool
) -> LargeStepPC | None:
    """The preconditioner that replaces the paper's, or None where that suits or is asked for."""
    solves = Solves(wishes.solves, iteration.rtol)
    is_papers = names_ksp and (iteration.kind in _NEED_SPECTRUM or bool(iteration.context))
    is_papers = is_papers or wishes.names_inverse or not iteration.is_exact
    if isinstance(system, CubicSystem):
        is_papers = is_papers or (names_ksp and iteration.kind in SYMMETRIC_KSP_TYPES)
        is_mild = is_papers or system.spectrum()[1] <= _MILD_CUBIC
        if is_mild and not needs_fractions(system, wishes.assembled):
            return None
        return cheapest_pc(FractionsMat(system, False), solves, math.inf)
    condition = system.condition()
    if is_papers or condition <= WIDE_SPECTRUM or solves.iterations(condition) <= _MOST_ITERATIONS:
        return None
    return cheapest_pc(make_shell(system, True), solves, _MOST_ITERATIONS)


def ksp_type(
    system: System,
    ksp: PETSc.KSP,
    iteration: IterationSettings,
    options: KSPOptions,
    assembled: bool,
) -> str | None:
    """The PETSc KSP type that replaces LejaKSP where that does not suit, or else None."""
    is_symmetric, is_cubic = system.is_symmetric(), isinstance(system, CubicSystem)
    is_left = ksp.getPCSide() == PETSc.PC.Side.LEFT or options.given.get("ksp_pc_side") is None
    if isinstance(iteration.pc_context, DirectPC) and not options.needing_a_system():
        return "preonly"
    if isinstance(iteration.pc_context, LargeStepPC):
        return "cg" if is_symmetric and is_left and not (assembled or is_cubic) else "gmres"
    is_uniform = system.grid.mesh.is_uniform
    is_real = is_uniform or all(axis.imaginary == 0 for axis in system.scheme.axis_spectra)
    if assembled or not (iteration.has_own_pc and is_real and is_left):
        return "gmres"
    if is_cubic or (system.condition() > WIDE_SPECTRUM and iteration.is_exact):
        return "cg" if is_symmetric else "gmres"
    has_other_norm = ksp.getNormType() > PETSc.KSP.NormType.PRECONDITIONED
    is_self_scaled = options.is_set("ksp_richardson_self_scale")
    return "richardson" if options.changes_test or has_other_norm or is_self_scaled else None


def suitable_shell(system: System, iteration: IterationSettings, assembled: bool) -> Shell:
    """The form of the matrix for this KSP and PC. Raises an InputError if no form suits."""
    needs_symmetry = iteration.kind in SYMMETRIC_KSP_TYPES
    is_large = isinstance(iteration.pc_context, LargeStepPC)
    is_one_sweep = (
        type(iteration.pc_context) is PaperPC and system.operators.inverse_kind == "lines"
    )
    is_canonical = needs_symmetry or is_one_sweep or isinstance(iteration.context, PaperKSP)
    if isinstance(system, CubicSystem) and (is_large or needs_fractions(system, assembled)):
        shell: Shell = FractionsMat(system, is_compact=assembled)
    else:
        shell = make_shell(system, not assembled and (is_canonical or is_large))
    if needs_symmetry or isinstance(iteration.context, SteepestDescentKSP):
        require_symmetry(f"The method {iteration.description}", shell)
    if iteration.pc_kind in ("cholesky", "icc"):
        require_symmetry(f"-pc_type {iteration.pc_kind}", shell)
    if iteration.pc_kind == "jacobi" and not (shell.has_diagonal() or assembled):
        raise InputError(NO_DIAGONAL)  # a newer PETSc cannot clean up if its set-up raises
    return shell
