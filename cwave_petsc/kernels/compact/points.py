"""Interpolation of a field at many points, by tensor products of weights along the axes."""

import numpy as np

from .compiler import In, Indices, Out, Table, Triple, kernel


@kernel
def read_points(
    field: In, widths: Triple, rows: Indices, offsets: Indices, weights: Table, out: Out
) -> None:
    """Each point has three `rows`, for z, y and x, in the tables of weights and of offsets."""
    pitch = weights.shape[1]
    for point in range(out.size):
        z, y, x = rows[3 * point], rows[3 * point + 1], rows[3 * point + 2]
        value, factors, places = 0.0, weights[x], offsets[x * pitch :]
        for k in range(widths[0]):
            for j in range(widths[1]):
                share = weights[z, k] * weights[y, j]
                if share != 0:
                    at, along = offsets[z * pitch + k] + offsets[y * pitch + j], 0.0
                    for i in range(widths[2]):  # unsigned, or each index is tested for its sign
                        along += factors[i] * field[np.uint64(at + places[i])]
                    value += share * along
        out[point] = value
