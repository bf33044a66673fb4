"""Large matrix products by SciPy's BLAS. Debian's NumPy may have the reference one, which is
ten times slower."""

import numpy as np


def product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """left @ right, in C's order. BLAS computes its transpose, in Fortran's."""
    from scipy.linalg.blas import get_blas_funcs

    first, turns_first = _transposed(right)
    second, turns_second = _transposed(left)
    multiply = get_blas_funcs("gemm", (left, right))
    return multiply(1.0, first, second, trans_a=turns_first, trans_b=turns_second).T


def _transposed(matrix: np.ndarray) -> tuple[np.ndarray, bool]:
    """The view whose columns lie together, and whether BLAS must still transpose it."""
    is_by_rows = matrix.strides[0] >= matrix.strides[1]
    return (matrix.T, False) if is_by_rows else (matrix, True)
