"""The paper's preconditioner, by tridiagonal line solves."""

from .paper_pc import PaperPC


class LinePC(PaperPC):
    """The preconditioner (B_h D_ρ)⁻¹, with B_h⁻¹ = Π_k s_kN⁻¹ by tridiagonal solves on each axis.

    It suits a B_h that is such a product, as the product scheme's is, on any mesh, and needs a Mat
    from `create_operator`; otherwise it raises InputError. On the canonical form, which has B_h⁻¹
    inside, it applies D_ρ⁻¹. The preconditioned spectrum is that of FFTPC, at less cost.

    Options:
        -pc_type python -pc_python_type cwave_petsc.LinePC: Selects it.
    """

    kind = "lines"
