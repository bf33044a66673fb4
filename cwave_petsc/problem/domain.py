"""The mesh that is computed on: the problem's, with the absorbing layers around it."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from ..errors import InputError
from . import checks, fields
from .fields import Box
from .mesh import Mesh
from .problem import Problem, Side, side_names

_MOST_SAMPLED_NODES = 2**21
_LAYER_CELLS, _LAYER_CELLS_WITHOUT_WAVELET = (20, 80), 30


def intersect(first: Box, second: Box) -> Box:
    starts = [max(a.start, b.start) for a, b in zip(first, second, strict=True)]
    return tuple(
        slice(start, max(start, min(a.stop, b.stop)))
        for start, a, b in zip(starts, first, second, strict=True)
    )


def relative(box: Box, frame: Box) -> Box:
    """A box, counted from the corner of another."""
    return tuple(
        slice(a.start - b.start, a.stop - b.start) for a, b in zip(box, frame, strict=True)
    )


def extent(box: Box) -> tuple[int, ...]:
    return tuple(part.stop - part.start for part in box)


def whole(shape: Sequence[int]) -> Box:
    return tuple(slice(0, n) for n in shape)


def layer_cells(problem: Problem, sides: list[Side]) -> int:
    """The default thickness. As measured, it must grow as the root of the cells in a wavelength."""
    if problem.highest_frequency is None:
        return _LAYER_CELLS_WITHOUT_WAVELET
    mesh, name = problem.mesh, "speed" if problem.rho is None else "rho"
    longest = 0.0
    for axis, end in sides:
        probes = [sorted({round(n * k / 4) for k in range(5)}) for n in mesh.cells]
        probes[axis] = [end * mesh.cells[axis]]
        for node in itertools.product(*probes):
            box = tuple(slice(i, i + 1) for i in node)
            value = fields.sample(name, getattr(problem, name), mesh, box).item()
            speed = problem.a[axis] * (value if name == "speed" else value**-0.5)
            peak_wavelength = 2.5 * speed / problem.highest_frequency
            longest = max(longest, peak_wavelength / mesh.steps(axis)[-end])
    return int(np.clip(round(4.5 * math.sqrt(longest)), *_LAYER_CELLS))


class Domain:
    """`mesh` has `layers[axis][end]` more cells than the problem's, which fills the box `inner`."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        given = problem.mesh
        self.layers = np.zeros((given.dim, 2), dtype=int)
        sides = [side_names(given.dim)[name] for name in problem.absorb]
        if sides:
            self.layers[tuple(zip(*sides, strict=True))] = problem.absorb_cells or layer_cells(
                problem, sides
            )
        self.inner = tuple(
            slice(int(low), int(low) + n)
            for (low, _), n in zip(self.layers, given.shape, strict=True)
        )
        self.mesh = (
            Mesh.from_nodes(*map(self._padded, range(given.dim))) if problem.absorb else given
        )
        for number, source in enumerate(problem.sources, 1):
            self._check_free(f"Source {number}", source.position)
        for number, position in enumerate(problem.receivers, 1):
            self._check_free(f"Receiver {number}", position)

    def _padded(self, axis: int) -> np.ndarray:
        nodes, steps = self.problem.mesh.nodes[axis], self.problem.mesh.steps(axis)
        low, high = self.layers[axis]
        before = nodes[0] - steps[0] * np.arange(low, 0, -1)
        return np.concatenate([before, nodes, nodes[-1] + steps[-1] * np.arange(1, high + 1)])

    def _check_free(self, name: str, position: Sequence[float]) -> None:
        for axis, (x, nodes) in enumerate(zip(position, self.mesh.nodes, strict=True)):
            for end, inside, side in ((0, 1, "min"), (-1, -2, "max")):
                if abs(x - nodes[end]) <= 1e-9 * abs(nodes[inside] - nodes[end]):
                    raise InputError(
                        f"{name} at {checks.format_point(position)} lies on the Dirichlet side "
                        f"{checks.AXES[axis]}{side}, where the field is fixed. Move it inside, "
                        f"say from {x:g} to {nodes[inside]:g}, or make that side absorb."
                    )

    def fill(self, name: str, box: Box, out: np.ndarray, time: float | None = None) -> None:
        """Sample one of the problem's fields on a box of the computed mesh.

        In the layers, the medium and g keep their values at the edge, and the rest is zero.
        """
        slabs = max(1, _MOST_SAMPLED_NODES // math.prod(out.shape[:-1]))
        if time is None and out.shape[-1] > slabs:  # in pieces, to keep temporary arrays small
            for start in range(0, out.shape[-1], slabs):
                piece = out[..., start : start + slabs]
                along = slice(box[-1].start + start, box[-1].start + start + piece.shape[-1])
                self.fill(name, (*box[:-1], along), piece)
            return
        field, given = getattr(self.problem, name), self.problem.mesh
        part = intersect(box, self.inner)
        if field is not None and part == box:
            out[...] = fields.sample(name, field, given, relative(box, self.inner), time)
        elif field is not None and name in (*fields.MEDIUM_NAMES, "g"):
            nearest = [
                np.arange(along.start, along.stop).clip(0, n - 1)
                for along, n in zip(relative(box, self.inner), given.shape, strict=True)
            ]
            edge = tuple(slice(int(index[0]), int(index[-1]) + 1) for index in nearest)
            values = fields.sample(name, field, given, edge, time)
            out[...] = values[np.ix_(*(index - index[0] for index in nearest))]
        else:
            out[...] = 0.0
            if field is not None and all(extent(part)):
                values = fields.sample(name, field, given, relative(part, self.inner), time)
                out[relative(part, box)] = values

    def fill_density(self, box: Box, out: np.ndarray) -> None:
        if self.problem.rho is not None:
            self.fill("rho", box, out)
        else:
            self.fill("speed", box, out)
            np.reciprocal(np.square(out, out=out), out=out)
