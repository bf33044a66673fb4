"""The orthonormal transform that diagonalises an axis's operators, by its boundary conditions."""

import numpy as np
import scipy

from ..problem.sides import BOTH_FIXED, FIXED, PERIODIC, RIGID, Ends, free_nodes

# SciPy's name and type, and the type of the inverse.
_KINDS = {
    BOTH_FIXED: ("dst", 1, 1),
    (RIGID, RIGID): ("dct", 1, 1),
    (FIXED, RIGID): ("dst", 3, 2),
    (RIGID, FIXED): ("dct", 3, 2),
}


def transform_name(ends: Ends) -> str:
    if PERIODIC in ends:
        return "Hartley"
    name, kind, _ = _KINDS[ends]
    return f"{name.upper()}-{'I' * kind}"


def transform(lines: np.ndarray, ends: Ends, is_inverse: bool = False) -> None:
    """In place, along the first axis. Nodes on Dirichlet ends are left alone."""
    # SciPy takes neighbouring lines together if the array is in C order.
    order = np.argsort(lines.strides, kind="stable")[::-1]
    inside = lines[free_nodes(len(lines) - (PERIODIC not in ends), ends)].transpose(order)
    axis = int(np.argmin(order))
    if PERIODIC in ends:  # the real form of Fourier's, which is its own inverse
        spectrum = scipy.fft.fft(inside, axis=axis, norm="ortho")
        np.subtract(spectrum.real, spectrum.imag, out=inside)
        return
    name, *kinds = _KINDS[ends]
    result = getattr(scipy.fft, name)(
        inside, type=kinds[is_inverse], axis=axis, norm="ortho", overwrite_x=True
    )
    if not np.may_share_memory(result, inside):
        inside[...] = result
