"""The initial-boundary value problem."""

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
            "receivers": self._checked_receivers(),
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
            self._check_inside(f"Source {number}", source.position)
        return sources

    def _checked_receivers(self) -> np.ndarray:
        given = checks.as_tuple(() if self.receivers is None else self.receivers)
        positions = []
        for number, position in enumerate(map(checks.as_tuple, given), 1):
            name = f"Receiver {number}"
            positions.append([checks.finite(f"{name}'s coordinate", x) for x in position])
            self._check_inside(name, position)
        return np.array(positions).reshape(len(given), self.mesh.dim)

    def _check_inside(self, name: str, position: Sequence[float]) -> None:
        if len(position) != self.mesh.dim:
            raise InputError(
                f"{name} is at {checks.format_point(position)}, but the mesh is "
                f"{self.mesh.dim}D. Give each position as one coordinate for each axis."
            )
        for axis, (x, nodes) in enumerate(zip(position, self.mesh.nodes, strict=True)):
            slack = 1e-9 * self.mesh.spacing[axis]
            if not nodes[0] - slack <= x <= nodes[-1] + slack:
                raise InputError(
                    f"{name} at {checks.format_point(position)} is outside the domain, where "
                    f"{checks.AXES[axis]} runs from {nodes[0]:g} to {nodes[-1]:g}. Check its "
                    "units, the order of its coordinates and the origin."
                )

    def _checked_sides(self) -> tuple[str, ...]:
        names = side_names(self.mesh.dim)
        given = self.absorb or ()
        sides: set[Side] = set()
        for word in given.replace(",", " ").split() if isinstance(given, str) else given:
            one_of(f"An absorbing side in {self.mesh.dim}D", word, [*names, "all", "none"])
            sides |= {side for name, side in names.items() if word in (name, "all")}
        return tuple(checks.AXES[axis] + ("min", "max")[end] for axis, end in sorted(sides))


def absorbing_sides(problem: Problem) -> list[Side]:
    return [side_names(problem.mesh.dim)[name] for name in problem.absorb]


def source_positions(problem: Problem) -> np.ndarray:
    """As [source, axis]."""
    return np.reshape([source.position for source in problem.sources], (-1, problem.mesh.dim))
