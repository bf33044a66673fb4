"""Large matrix products by SciPy's BLAS. NumPy may be linked to the reference BLAS, as on Debian,
which is ten times slower."""

import numpy as np


def product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """left @ right in C order, which BLAS computes as its transpose in Fortran order."""
    from scipy.linalg.blas import get_blas_funcs

    first, transposes_first = _transposed(right)
    second, transposes_second = _transposed(left)
    multiply = get_blas_funcs("gemm", (left, right))
    return multiply(1.0, first, second, trans_a=transposes_first, trans_b=transposes_second).T


def _transposed(matrix: np.ndarray) -> tuple[np.ndarray, bool]:
    """A view with contiguous columns, and whether BLAS must transpose it to get matrix.T."""
    is_row_major = matrix.strides[0] >= matrix.strides[1]
    return (matrix.T, False) if is_row_major else (matrix, True)
