"""Devito's fields and loops for a shot, on a mesh of unit spacing with the axes (z, (y,) x).

With depth slowest, the mirror copies whole rows and the vectorised loop is the longest one.
"""

import functools
import math
from typing import Any

import numpy as np
from devito import Buffer, Constant, Eq, Function, Grid, Operator, SparseTimeFunction, TimeFunction

VECTOR = 16  # floats; with a halo and rows of whole vectors, every row is aligned


def make_fields(
    shape: tuple[int, ...], levels: int, receivers: int, point_radius: int, order: int
) -> dict[str, Any]:
    grid = Grid(shape, extent=tuple(n - 1 for n in shape), dtype=np.float32)
    points = {"grid": grid, "nt": levels, "interpolation": "sinc", "r": point_radius}
    fields = [
        TimeFunction(name="u", grid=grid, space_order=VECTOR, time_order=2, save=Buffer(2)),
        Function(name="courant2", grid=grid, space_order=VECTOR),
        SparseTimeFunction(name="source", npoint=2, **points),  # with its image above the top
        SparseTimeFunction(name="receivers", npoint=receivers, **points),
        # A sponge that is a product along the axes costs no pass through memory.
        *(
            Function(name=f"sponge{axis}", grid=grid, dimensions=(d,), shape=(n,), space_order=0)
            for axis, (d, n) in enumerate(zip(grid.dimensions, shape, strict=True))
        ),
    ]
    if order == 4:
        fields.append(TimeFunction(name="change", grid=grid, space_order=VECTOR, time_order=0))
    return {field.name: field for field in fields}


@functools.cache
def operator(dim: int, radius: int, point_radius: int, order: int) -> Operator:
    """Of this order in time, for any mesh and weights. Devito flushes denormals by itself."""
    fields = make_fields((32,) * dim, 4, 1, point_radius, order)
    u, courant2, source = fields["u"], fields["courant2"], fields["source"]
    axes = u.grid.dimensions
    weights = [Constant(name=f"w{j}", dtype=np.float32) for j in range(radius + 1)]

    def laplacian(field: Any) -> Any:
        return weights[0] * field + sum(
            weights[j] * sum(field.subs(d, d + k * d.spacing) for d in axes for k in (-j, j))
            for j in range(1, radius + 1)
        )

    def mirror(field: Any, rows: int) -> list[Eq]:
        nodes = field.indexify()
        return [Eq(nodes.subs(axes[0], -j), -nodes.subs(axes[0], j)) for j in range(1, rows + 1)]

    def advance(change: Any) -> Eq:
        sponge = math.prod(fields[f"sponge{axis}"] for axis in range(dim))
        return Eq(u.forward, u.backward + sponge * (2 * (u - u.backward) + change))

    if order == 2:
        equations = [advance(courant2 * laplacian(u)), source.inject(u.forward, source * courant2)]
    else:  # the modified equation, in two passes
        change = fields["change"]
        equations = [
            Eq(change, courant2 * laplacian(u)),
            source.inject(change, source * courant2),
            *mirror(change, radius),
            advance(change + courant2 * laplacian(change) / 12),
        ]
    equations += [*mirror(u.forward, max(radius, point_radius)), fields["receivers"].interpolate(u)]
    return Operator(equations, opt="advanced", subs=u.grid.spacing_map)
