"""Tridiagonal solves along the slowest axis, with separate coefficients for each sine mode."""

from .compiler import In, Out, Table, kernel
from .lanes import WIDTH, load, store


@kernel
def solve_modes(x: Out, coupling: In, inverse_pivots: Table) -> None:
    """Solve in place for the slabs between the first and the last, which must be zero.

    The pivots of a Toeplitz matrix settle quickly, and the table's last row serves from there on.
    """
    settled, modes = inverse_pivots.shape
    slabs = x.size // modes
    for slab in range(1, slabs - 1):
        at, row = slab * modes, min(slab - 1, settled - 1) * modes
        for i in range(0, modes, WIDTH):
            left = modes - i
            value = load(x, at + i, left) - load(coupling, i, left) * load(x, at - modes + i, left)
            store(x, at + i, left, value * load(inverse_pivots, row + i, left))
    for slab in range(slabs - 3, 0, -1):
        at, row = slab * modes, min(slab - 1, settled - 1) * modes
        for i in range(0, modes, WIDTH):
            left = modes - i
            upper = load(coupling, i, left) * load(inverse_pivots, row + i, left)
            store(x, at + i, left, load(x, at + i, left) - upper * load(x, at + modes + i, left))
