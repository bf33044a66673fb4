"""The paper's preconditioner, by fast Fourier transforms (FFT)."""

from .paper_pc import PaperPC


class FFTPC(PaperPC):
    """The preconditioner (B_h D_ρ)⁻¹, with B_h⁻¹ by sine, cosine or Fourier transforms.

    It suits every scheme but the unconditional one, on a uniform mesh, and needs a Mat from
    `create_operator`; otherwise it raises InputError. On the canonical form, which has B_h⁻¹
    inside, it applies D_ρ⁻¹. The preconditioned spectrum lies in [1, 1 + στ²α_h²/min ρ], where
    α_h² is the largest eigenvalue of B_h⁻¹A_h.

    Options:
        -pc_type python -pc_python_type cwave_petsc.FFTPC: Selects it.
    """

    kind = "fft"
