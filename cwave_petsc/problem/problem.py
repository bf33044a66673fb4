"""The initial-boundary value problem."""

import contextlib
import dataclasses
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from ..errors import InputError, one_of
from . import checks, fields
from .fields import Field
from .mesh import Mesh
from .sources import PointSource

Side = tuple[int, int]  # the axis, and 0 for its lower end or 1 for its upper


def side_names(dim: int) -> dict[str, Side]:
    """The names of the sides. The last axis is depth, or z, so `top` is its lower end."""
    pairs = [(f"{checks.AXES[axis]}min", f"{checks.AXES[axis]}max", axis) for axis in range(dim)]
    pairs += [("left", "right", 0), ("top", "bottom", dim - 1)]
    pairs += [("front", "back", 1)] if dim == 3 else [("zmin", "zmax", dim - 1)]
    return {name: (axis, end) for *names, axis in pairs for end, name in enumerate(names)}  # type: ignore[misc]


@dataclass(frozen=True, eq=False)
class Problem:
    """ρu_tt − Σ a_k²∂_k²u = f for 0 < t ≤ end_time, with u = g on the boundary.

    Give `speed` or `rho` = 1/speed². These and the initial data `u0` = u and `u1` = u_t are
    numbers, arrays of nodal values, or functions of the coordinates; `f` and `g` take t last.
    Waves leave through the sides named in `absorb`, into layers of `absorb_cells` cells; by
    default, enough for the sources' wavelength.
    """

    mesh: Mesh
    end_time: float
    _: KW_ONLY
    speed: Field = None
    rho: Field = None
    a: Any = 1.0
    u0: Field = None
    u1: Field = None
    f: Field = None
    g: Field = None
    sources: Sequence[PointSource] = ()
    receivers: Any = ()
    absorb: Any = ()
    absorb_cells: int | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.mesh, Mesh):
            raise InputError("A problem's first argument is its Mesh.")
        if (self.speed is None) == (self.rho is None):
            raise InputError("Give the medium once: either speed= or rho=, where ρ = 1/speed².")
        a = checks.per_axis("a", self.a, self.mesh.dim)
        clean = {
            "end_time": checks.positive("end_time", self.end_time),
            "a": tuple(checks.positive("A coefficient a_k", value) for value in a),
            "sources": self._checked_sources(),
            "receivers": self._checked_positions(
                "Receiver", () if self.receivers is None else self.receivers
            ),
            "absorb": self._checked_sides(),
        }
        if self.absorb_cells is not None:
            clean["absorb_cells"] = checks.count("absorb_cells", self.absorb_cells, 4)
        for name in ("speed", "rho", "u0", "u1", "f", "g"):
            field = fields.checked(name, getattr(self, name), self.mesh, timed=name in ("f", "g"))
            clean[name] = None if isinstance(field, float) and field == 0 else field
        for name, value in clean.items():
            object.__setattr__(self, name, value)

    def replace(self, **changes: Any) -> "Problem":
        """A copy with some arguments changed."""
        if "speed" in changes or "rho" in changes:
            changes = {"speed": None, "rho": None} | changes
        return dataclasses.replace(self, **changes)

    @property
    def highest_frequency(self) -> float | None:
        """Of those of the sources' wavelets that tell theirs."""
        known = [getattr(source.wavelet, "highest_frequency", 0) for source in self.sources]
        return max(known, default=0) or None

    def _checked_sources(self) -> tuple[PointSource, ...]:
        sources = checks.as_tuple(() if self.sources is None else self.sources)
        for number, source in enumerate(sources, 1):
            if not isinstance(source, PointSource):
                raise InputError(f"Source {number} is no PointSource(position, wavelet).")
        self._checked_positions("Source", [source.position for source in sources])
        return sources

    def _checked_positions(self, name: str, given: Any) -> np.ndarray:
        mesh, positions = self.mesh, _as_positions(name, given, self.mesh.dim)
        low, high = np.array([x[[0, -1]] for x in mesh.nodes]).T
        slack = 1e-9 * np.array(mesh.spacing)
        # A float32 that stands for the edge lies just beside it.
        for edge in (low, high):
            is_edge = (positions == edge.astype(np.float32)) & (
                (positions < low) | (positions > high)
            )
            positions = np.where(is_edge, edge, positions)
        is_outside = (positions < low - slack) | (positions > high + slack)
        if is_outside.any():
            number, axis = np.argwhere(is_outside)[0]
            raise InputError(
                f"{name} {number + 1} at {checks.format_point(positions[number])} is outside the "
                f"domain, where {checks.axis_name(axis, mesh.dim)} runs from {low[axis]:.12g} to "
                f"{high[axis]:.12g}. Check its units, the order of its coordinates and the origin."
            )
        return positions

    def _checked_sides(self) -> tuple[str, ...]:
        names, given = side_names(self.mesh.dim), self.absorb
        if given is None or isinstance(given, int | np.bool_):
            given = "all" if given else "none"
        sides: set[Side] = set()
        for word in (
            given.replace(",", " ").split() if isinstance(given, str) else checks.as_tuple(given)
        ):
            one_of(f"An absorbing side in {self.mesh.dim}D", word, [*names, "all", "none"])
            sides |= {side for name, side in names.items() if word in (name, "all")}
        return tuple(checks.AXES[axis] + ("min", "max")[end] for axis, end in sorted(sides))


def _as_positions(name: str, given: Any, dim: int) -> np.ndarray:
    """As [point, axis]. Only what is no plain array is looked at point by point."""
    given = given if isinstance(given, np.ndarray) and given.ndim else checks.as_tuple(given)
    with contextlib.suppress(ValueError, TypeError):
        array = np.array(given)
        fits = array.shape[1:] == (dim,) or (array.ndim == dim == 1)
        if fits and array.dtype.kind in "iuf" and np.isfinite(array).all():
            return array.astype(float).reshape(-1, dim)
    rows = []
    for number, position in enumerate(map(checks.as_tuple, given), 1):
        rows.append([checks.finite(f"{name} {number}'s coordinate", x) for x in position])
        if len(position) != dim:
            raise InputError(
                f"{name} {number} is at {checks.format_point(position)}, but the mesh is {dim}D. "
                "Give each position as one coordinate for each axis."
            )
    return np.reshape(rows, (-1, dim))


def side_name(side: Side, dim: int) -> str:
    """The one that messages and reports use."""
    names = (
        ("top", "bottom")
        if 0 < side[0] == dim - 1
        else (("left", "right"), ("front", "back"))[side[0]]
    )
    return names[side[1]]


def absorbing_sides(problem: Problem) -> list[Side]:
    return [side_names(problem.mesh.dim)[name] for name in problem.absorb]


def source_positions(problem: Problem) -> np.ndarray:
    """As [source, axis]."""
    return np.reshape([source.position for source in problem.sources], (-1, problem.mesh.dim))
