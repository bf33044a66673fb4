"""A sum of tensor products of tridiagonal matrices: any compact operator, on any mesh."""

from .compiler import In, Indices, Out, Table, Triple, kernel
from .lanes import WIDTH, load, splat, store


@kernel
def apply_stencil(
    weights: In, bands_z: Table, bands_y: Table, bands_x: Table,
    x: In, ghosted: Triple, corner: Triple, add: bool, out: Out,
    scratch: Out, neighbours: Indices,
) -> None:  # fmt: skip
    """out (+)= Σ_e weights[4e_z + 2e_y + e_x] · (M_z[e_z] ⊗ M_y[e_y] ⊗ M_x[e_x]) x.

    Row 3e + d of an axis's bands is the diagonal at offset d − 1 of its matrix M[e], for the
    nodes of `out`. These start at `corner` of the `ghosted` box that x fills.
    """
    nz, ny, nx = bands_z.shape[1], bands_y.shape[1], bands_x.shape[1]
    # The scratch holds 9 pairs of row weights, then the two weighted sums of rows.
    first_sum = 3 * WIDTH
    second_sum = first_sum + ghosted[2] + 2 * WIDTH
    for k in range(nz):
        for j in range(ny):
            count = 0
            for dz in range(3):
                for dy in range(3):
                    z, y = corner[0] + k + dz - 1, corner[1] + j + dy - 1
                    if 0 <= z < ghosted[0] and 0 <= y < ghosted[1]:
                        first = second = 0.0
                        for e in range(4):
                            factor = bands_z[3 * (e // 2) + dz, k] * bands_y[3 * (e % 2) + dy, j]
                            first += weights[2 * e] * factor
                            second += weights[2 * e + 1] * factor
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
                for d in range(3):
                    near = corner[2] + i + d - 1
                    value += load(bands_x, d * nx + i, left) * load(scratch, first_sum + near, left)
                    band = load(bands_x, (3 + d) * nx + i, left)
                    value += band * load(scratch, second_sum + near, left)
                store(out, at + i, left, value)
