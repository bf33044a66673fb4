"""A sum of tensor products of banded matrices: any compact operator, on any mesh."""

import functools
from collections.abc import Callable

from .compiler import In, Indices, Out, Table, Triple, kernel
from .lanes import WIDTH, load, splat, store


def scratch_size(radius: int, row_length: int) -> int:
    return _weights_size(radius) + 2 * row_length + 5 * WIDTH


def _weights_size(radius: int) -> int:
    return (2 * (2 * radius + 1) ** 2 // WIDTH + 1) * WIDTH


@functools.cache
def stencil_kernel(radius: int) -> Callable[..., None]:
    """Each radius is compiled separately, with loops of a fixed length."""
    span, weights_size = 2 * radius + 1, _weights_size(radius)

    def apply_stencil(
        weights: In, bands_z: Table, bands_y: Table, bands_x: Table,
        x: In, ghosted: Triple, corner: Triple, add: bool, out: Out,
        scratch: Out, neighbours: Indices,
    ) -> None:  # fmt: skip
        """out (+)= Σ_e weights[4e_z + 2e_y + e_x] · (M_z[e_z] ⊗ M_y[e_y] ⊗ M_x[e_x]) x.

        Row span·e + d of an axis's bands is the diagonal at offset d − radius of its matrix M[e],
        for the nodes of `out`. These start at `corner` of the `ghosted` box that x fills.
        """
        nz, ny, nx = bands_z.shape[1], bands_y.shape[1], bands_x.shape[1]
        # The scratch holds span² pairs of row weights, then the two weighted sums of rows.
        first_sum = weights_size
        second_sum = first_sum + ghosted[2] + 2 * WIDTH
        for k in range(nz):
            for j in range(ny):
                count = 0
                for dz in range(span):
                    for dy in range(span):
                        z, y = corner[0] + k + dz - radius, corner[1] + j + dy - radius
                        if 0 <= z < ghosted[0] and 0 <= y < ghosted[1]:
                            first = second = 0.0
                            for e in range(4):
                                factor = bands_z[span * (e // 2) + dz, k]
                                factor *= bands_y[span * (e % 2) + dy, j]
                                first += weights[2 * e] * factor
                                second += weights[2 * e + 1] * factor
                            if radius > 1 and first == second == 0:
                                continue
                            neighbours[count] = (z * ghosted[1] + y) * ghosted[2]
                            scratch[2 * count], scratch[2 * count + 1] = first, second
                            count += 1

                for i in range(0, ghosted[2], WIDTH):
                    firsts = seconds = splat(0.0)
                    for n in range(count):
                        values = load(x, neighbours[n] + i, ghosted[2] - i)
                        firsts += scratch[2 * n] * values
                        seconds += scratch[2 * n + 1] * values
                    store(scratch, first_sum + i, WIDTH, firsts)
                    store(scratch, second_sum + i, WIDTH, seconds)

                at = (k * ny + j) * nx
                for i in range(0, nx, WIDTH):
                    left = nx - i
                    value = load(out, at + i, left) if add else splat(0.0)
                    for d in range(span):
                        near = corner[2] + i + d - radius
                        band = load(bands_x, d * nx + i, left)
                        value += band * load(scratch, first_sum + near, left)
                        band = load(bands_x, (span + d) * nx + i, left)
                        value += band * load(scratch, second_sum + near, left)
                    store(out, at + i, left, value)

    return kernel(apply_stencil)
