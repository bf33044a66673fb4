"""The initial-boundary value problem."""

import contextlib
import dataclasses
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from ..errors import InputError
from ..units import Units
from . import checks, fields
from .fields import Field
from .mesh import Mesh
from .sides import Ends, Side, checked_sides, ends_of, side_names
from .sources import PointSource


@dataclass(frozen=True, eq=False)
class Problem:
    """ρu_tt − Σ a_k²∂_k²u = f for 0 < t ≤ end_time, with u = g on the boundary.

    Give `speed` or `rho` = 1/speed². These and the initial data `u0` = u and `u1` = u_t are
    numbers, arrays of nodal values, or functions of the coordinates; `f` and `g` take t last.
    Waves leave through the sides named in `absorb`, into layers of `absorb_cells` cells; by
    default, enough for the sources' wavelength. `rigid` sides have ∂u/∂n = 0, and `periodic` axes
    repeat. Where `mask` is true, u is held at zero.

    With a `density` d, the equation is ρu_tt/d − Σ a_k²∂_k(∂_k u/d) = f. Waves are damped by a
    `quality` Q, or by an `attenuation` in dB/(cm·MHzʸ) with y = `attenuation_power`, for which
    `units` names those of length and time. The speed is then that at the `reference_frequency`.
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
    rigid: Any = ()
    periodic: Any = ()
    density: Field = None
    quality: Field = None
    attenuation: Field = None
    attenuation_power: float | None = None
    reference_frequency: float | None = None
    units: Any = ("m", "s")
    mask: Field = None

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
            **checked_sides(
                self.mesh.dim, absorb=self.absorb, rigid=self.rigid, periodic=self.periodic
            ),
            **self._checked_losses(),
        }
        if self.absorb_cells is not None:
            clean["absorb_cells"] = checks.count("absorb_cells", self.absorb_cells, 4)
        for name in (*fields.MEDIUM_NAMES, "u0", "u1", "f", "g"):
            field = fields.checked(name, getattr(self, name), self.mesh, timed=name in ("f", "g"))
            is_nothing = isinstance(field, float) and field == 0 and name != "attenuation"
            clean[name] = None if is_nothing else field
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

    @property
    def ends(self) -> tuple[Ends, ...]:
        return ends_of(self.mesh.dim, self.rigid, self.periodic)

    @property
    def has_uneven_density(self) -> bool:
        return not isinstance(self.density, float | None)

    @property
    def uniform_density(self) -> float:
        """1 for one that varies."""
        return self.density if isinstance(self.density, float) else 1.0

    @property
    def is_lossy(self) -> bool:
        return self.quality is not None or self.attenuation is not None

    def _checked_losses(self) -> dict[str, Any]:
        power, frequency = self.attenuation_power, self.reference_frequency
        if self.quality is not None and self.attenuation is not None:
            raise InputError("Give the losses once: either a quality or an attenuation.")
        if (self.attenuation is None) != (power is None):
            raise InputError("An attenuation in dB/(cm·MHzʸ) needs its power y. Give both.")
        if power is not None and checks.positive("attenuation_power", power) > 2:
            raise InputError(f"No causal medium has the power {power:g}. Give one up to 2.")
        if frequency is not None and not self.is_lossy:
            raise InputError("A reference frequency needs a quality or an attenuation. Drop it.")
        if frequency is not None:
            frequency = checks.positive("reference_frequency", frequency)
        names = self.units.replace(",", " ").split() if isinstance(self.units, str) else self.units
        if len(checks.as_tuple(names)) != 2:
            raise InputError('units names those of length and of time, as in "mm,us".')
        units = Units.named(*names)
        return {"reference_frequency": frequency, "units": (units.length, units.time)}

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


def absorbing_sides(problem: Problem) -> list[Side]:
    return [side_names(problem.mesh.dim)[name] for name in problem.absorb]


def source_positions(problem: Problem) -> np.ndarray:
    """As [source, axis]."""
    return np.reshape([source.position for source in problem.sources], (-1, problem.mesh.dim))
