"""A snapshot of a KSP's settings, and what follows from them for the steps."""

from __future__ import annotations

from typing import NamedTuple

from .cubic_pc import CubicPC
from .fused import FusedKSP
from .large_step_pc import DirectPC, LargeStepPC
from .leja import LejaKSP
from .nstep import NStepKSP
from .paper_pc import PRECONDITIONERS, PaperPC
from .steepest_descent import SteepestDescentKSP

_DIRECT_PCS = ("lu", "cholesky", "redundant", "svd", "qr")
_MATRIX_FREE_PCS = ("python", "shell", "none", "jacobi", "ksp")
_NESTING_PCS = ("shell", "ksp", "composite", "fieldsplit", "mg")
_OWN_KSPS = (FusedKSP, LejaKSP, NStepKSP, SteepestDescentKSP)
PC_ONLY = ("preonly", "none")


class IterationSettings(NamedTuple):
    """A snapshot of a KSP's settings, which the user may change between any two steps."""

    kind: str
    context: object
    pc_kind: str
    pc_context: object  # None for our default, until it is bound
    max_it: int
    rtol: float
    is_counted: bool  # it stops after max_it iterations, whatever the residual
    theta: float | None  # of the one-step method; None for the optimal one
    from_zero: bool  # it discards the initial guess
    is_altered: bool  # by another guess, a scaling or a line search
    has_callbacks: bool
    has_observers: bool
    users_matrices: tuple[int, ...]  # the handles of those that the user has given to the KSP

    @property
    def has_own_pc(self) -> bool:
        """True for the paper's preconditioner or its like, whose spectrum is known."""
        return self.pc_kind == "python" and isinstance(self.pc_context, PaperPC | CubicPC | None)

    @property
    def wants_entries(self) -> bool:
        return self.pc_kind not in _MATRIX_FREE_PCS

    @property
    def is_fused(self) -> bool:
        return type(self.context) in (FusedKSP, LejaKSP)

    @property
    def is_exact(self) -> bool:
        """True if a solve is direct or ends by a tolerance, and not by a fixed count."""
        is_direct = self.pc_kind in _DIRECT_PCS or isinstance(self.pc_context, DirectPC)
        return is_direct if self.kind in PC_ONLY else not self.is_counted

    @property
    def is_one_step(self) -> bool:
        """True if each iteration is the paper's w ← w + θρ⁻¹(r − 𝒜w), and nothing else."""
        is_richardson = isinstance(self.context, FusedKSP) or self.kind in ("richardson", *PC_ONLY)
        return is_richardson and self.has_own_pc and not self.is_altered

    @property
    def runs_users_code(self) -> bool:
        contexts = [c for c in (self.context, self.pc_context) if c is not None]
        contexts = [c for c in contexts if not isinstance(c, LargeStepPC)]
        is_foreign = any(type(context) not in _OWN_KSPS + PRECONDITIONERS for context in contexts)
        return is_foreign or self.has_callbacks or self.pc_kind in _NESTING_PCS

    @property
    def description(self) -> str:
        if isinstance(self.pc_context, LargeStepPC):
            method = "" if self.kind in PC_ONLY else f"{self.kind} with "
            return method + self.pc_context.description
        parts = (self.kind, self.context), (self.pc_kind, self.pc_context)
        return " with ".join(type(context).__name__ if context else kind for kind, context in parts)
