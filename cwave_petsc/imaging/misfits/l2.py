"""The least-squares (L²) misfit."""

import numpy as np


def least_squares(recorded: np.ndarray, observed: np.ndarray) -> tuple[float, np.ndarray]:
    """½Σ(recorded − observed)², whose adjoint source is the residual."""
    residual = recorded - observed
    return float(np.vdot(residual, residual)) / 2, residual
