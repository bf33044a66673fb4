"""The initial-boundary value problem."""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Callable, Iterable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from ..errors import InputError
from ..units import NO_UNITS, Dimensionless, Units
from . import checks, fields
from .checks import Normalized
from .elements import Element, Shape
from .fields import Field
from .mesh import Mesh, box_corners
from .printing import printed, problem_rows
from .receivers import Receiver, SensorArray, sensors_of, with_sensors
from .sides import Ends, Side, checked_sides, ends_of, side_names
from .sources import Source
from .tissues import TissueMap
from .topography import checked_topography
from .wavelets import peak_frequency_of


@dataclass(frozen=True, eq=False, repr=False)
class Problem:
    """The wave equation ρu_tt − Σ a_k²∂_k²u = f on a box, for 0 < t ≤ end_time, with ρ = 1/speed².

    With a density d, it is ρu_tt/d − Σ a_k²∂_k(∂_k u/d) = f. A side is Dirichlet, u = g, unless
    `absorb`, `rigid` or `periodic` names it; with g = 0 that is a free surface. Any consistent
    units will do. A problem is immutable, and `replace` makes a changed copy. Its attributes are
    its arguments, normalized: `receivers` is an array of positions, which remembers the
    geophones and surfaces among them; the sides are tuples of names like "xmin"; and a u0, u1, f, g
    or mask of 0 is None.

    A field is a number, an array [ix, iy, iz] with the mesh's `shape`, or a function of the
    coordinates, such as `lambda x, z: 1500 + z`, whose arguments are arrays that broadcast. f, g
    and rho or speed may also be Vecs of a WaveSolver's DMDA, which each step reads for its end.

    Sides are named by a list, or by a string like "left,right,bottom". The names are left and right
    (x), front and back (y in 3D), top and bottom (the last axis), or xmin, xmax and so on. "all"
    means every side that no other argument names.

    Args:
        mesh: The box and its nodes. Arrays are given, and results returned, on these nodes.
        end_time: The time at which the run ends. A steady state needs none.
        speed: The wave speed, a positive field. Give either this or `rho`.
        rho: The squared slowness ρ, a positive field. It is not the density.
        a: The factors a_k on the speed along each axis, or one number for all.
        u0, u1: The fields u and u_t at t = 0; zero by default.
        f, g: The forcing and the Dirichlet data; zero by default. They are fields, whose functions
            take t after the coordinates.
        sources: The `PointSource`s and `Transducer`s, which all fire into one wavefield.
        receivers: The positions at which traces are recorded, as [receiver, axis]. A list may also
            hold `Receiver`s with a direction, and shapes such as a `Disc`, which record their mean.
        absorb: The open sides. Each gets a perfectly matched layer (PML) outside the box.
        absorb_cells: The PML's thickness in cells: 4 or more, and 8 or more on the explicit path of
            -wave_accuracy. By default it follows from the wavelength and the geometry.
        rigid: The sides with ∂u/∂n = 0.
        periodic: The periodic axes: x, y, z or depth.
        density: The mass density d, a positive field; 1 by default.
        quality: The quality factor Q of constant-Q attenuation, a field of 1 or more.
        attenuation: α₀ of the power law α = α₀·frequencyʸ, a field in dB/(cm·MHzʸ). It excludes
            `quality`.
        attenuation_power: The y of that law, over 0 and at most 2.
        reference_frequency: The frequency at which an attenuating medium has the given speed, in
            cycles per unit of time. By default it is the wavelet's peak frequency.
        units: The units of length and time, such as "mm,us". They convert the `attenuation`, and
            label pictures and results. None leaves those without units.
        mask: A field that is true where u is held at zero, as in air. With -wave_accuracy, a
            function's edge lies where it changes, between the nodes, and an array's is smoothed.
        topography: The depth of a free surface, above which u is zero: a function of x (of x and y
            in 3D), a number, or an array over those nodes, through which a cubic spline is laid.
        nonlinearity: B/A, a field. It adds Westervelt's β/(d²·speed⁴)·(u²)_tt to f, where
            β = 1 + B/2A. u is then in Pa and d in kg/m³, and `units` gives the speed's unit.
        reaction: A function of u, the coordinates and t, node by node, that is added to f.
            `lambda u, x, t: -np.sin(u)` gives the sine-Gordon equation.
        exact: The solution u, if it is known, as a function of the coordinates and t. `converge`
            and the command measure errors against it.
        targets: The points that a beam is aimed at, as [target, axis], for a steady state's
            `figures`. `steer` sets them.
        tissues: Where each tissue lies, for figures by tissue and for heating. It comes with the
            `medium` of `read_labels` and `read_ct`.

    Raises:
        InputError: A value is out of range, an array has the wrong shape, a point lies outside the
            box, or two arguments conflict. Functions are checked when a run samples them.
    """

    mesh: Mesh
    end_time: Normalized = None
    _: KW_ONLY
    speed: Field = None
    rho: Field = None
    a: Normalized = 1.0
    u0: Field = None
    u1: Field = None
    f: Field = None
    g: Field = None
    sources: Sequence[Source] = ()
    receivers: Normalized = ()
    absorb: Normalized = ()
    absorb_cells: int | None = None
    rigid: Normalized = ()
    periodic: Normalized = ()
    density: Field = None
    quality: Field = None
    attenuation: Field = None
    attenuation_power: float | None = None
    reference_frequency: float | None = None
    units: Normalized = ("m", "s")
    mask: Field = None
    topography: Field = None
    nonlinearity: Field = None
    reaction: Callable[..., Any] | None = None
    exact: Callable[..., Any] | None = None
    targets: Normalized = ()
    tissues: TissueMap | None = None

    def __post_init__(self) -> None:
        if not isinstance(mesh := self.mesh, Mesh):
            raise InputError("A problem's first argument is its Mesh.")
        if (self.speed is None) == (self.rho is None):
            raise InputError("Give the medium once: either speed= or rho=, where ρ = 1/speed².")
        a, end = checks.per_axis("a", self.a, mesh.dim), self.end_time
        vars(self).update(
            end_time=None if end is None else checks.positive("end_time", end),
            a=tuple(checks.positive("A coefficient a_k", value) for value in a),
            sources=_checked_sources(self.sources, mesh),
            receivers=_checked_receivers(self.receivers, mesh),
            **checked_sides(mesh.dim, absorb=self.absorb, rigid=self.rigid, periodic=self.periodic),
            reference_frequency=_checked_law(self),
            units=_checked_units(self.units),
            topography=checked_topography(self.topography, mesh),
            targets=tuple(map(tuple, _as_positions("Target", self.targets, mesh.dim).tolist())),
        )
        if not isinstance(self.tissues, TissueMap | None):
            raise InputError("tissues comes from the `medium` of read_labels or read_ct.")
        if self.reaction is not None:
            fields.check_function("reaction", self.reaction, ["u", *checks.AXES[: mesh.dim], "t"])
        if self.exact is not None:
            fields.check_function("exact", self.exact, [*checks.AXES[: mesh.dim], "t"])
        if self.absorb_cells is not None:
            vars(self).update(absorb_cells=checks.count("absorb_cells", self.absorb_cells, 4))
        for name, kind in fields.FIELDS.items():
            field = fields.checked(name, getattr(self, name), mesh, timed=kind.is_timed)
            is_zero = isinstance(field, float) and field == 0 and kind.role != fields.MATERIAL
            vars(self)[name] = None if is_zero else field

    def replace(self, **changes: Any) -> Problem:
        """Return a copy with some arguments changed, checked like a new problem.

        Args:
            **changes: Any arguments of `Problem`. A new `speed` or `rho` replaces the other too.
        """
        if "speed" in changes or "rho" in changes:
            changes = {"speed": None, "rho": None} | changes
        return dataclasses.replace(self, **changes)

    def __repr__(self) -> str:
        return printed("Problem", problem_rows(self))

    @property
    def highest_frequency(self) -> float | None:
        """The greatest `highest_frequency` of the sources' wavelets, or None if none has one."""
        known = [getattr(source.wavelet, "highest_frequency", 0) for source in self.sources]
        return max(known, default=0) or None

    @property
    def ends(self) -> tuple[Ends, ...]:
        """For each axis, its two ends: "fixed" (Dirichlet or absorbing), "rigid" or "periodic"."""
        return ends_of(self.mesh.dim, self.rigid, self.periodic)

    @property
    def has_uneven_density(self) -> bool:
        """True if the density is an array or a function."""
        return not isinstance(self.density, float | None)

    @property
    def uniform_density(self) -> float:
        """The density if it is one number, and otherwise 1."""
        return self.density if isinstance(self.density, float) else 1.0

    @property
    def is_lossy(self) -> bool:
        """True if the medium has a `quality` or an `attenuation`."""
        return self.quality is not None or self.attenuation is not None


def _checked_law(problem: Problem) -> float | None:
    """Check the arguments of the attenuation, and return its reference frequency."""
    power, frequency = problem.attenuation_power, problem.reference_frequency
    if problem.quality is not None and problem.attenuation is not None:
        raise InputError("Give the losses once: either a quality or an attenuation.")
    if (problem.attenuation is None) != (power is None):
        raise InputError("An attenuation in dB/(cm·MHzʸ) needs its power y. Give both.")
    if power is not None and checks.positive("attenuation_power", power) > 2:
        raise InputError(f"No causal medium has the power {power:g}. Give one up to 2.")
    if frequency is not None and not problem.is_lossy:
        raise InputError("A reference frequency needs a quality or an attenuation. Drop it.")
    return None if frequency is None else checks.positive("reference_frequency", frequency)


def _checked_units(given: str | Sequence[str] | None) -> tuple[str, str]:
    if given is None or isinstance(given, Dimensionless):
        return NO_UNITS
    names = given.replace(",", " ").split() if isinstance(given, str) else given
    if len(checks.as_tuple(names)) != 2:
        raise InputError('units names those of length and of time, as in "mm,us".')
    units = Units.named(*names)
    return units.length, units.time


def _checked_sources(given: object, mesh: Mesh) -> tuple[Source, ...]:
    sources = checks.as_tuple(() if given is None else given)
    for number, source in enumerate(sources, 1):
        if not isinstance(source, Source):
            raise InputError(
                f"Source {number} is no PointSource(position, wavelet), and no "
                "Transducer(shape, wavelet)."
            )
    _checked_positions("Source", [source.position for source in sources], mesh)
    for number, source in enumerate(sources, 1):
        if source.support:
            _require_inside(f"Source {number}", source, mesh)
    return sources


def _checked_receivers(given: object, mesh: Mesh) -> np.ndarray:
    if isinstance(given, np.ndarray) and given.dtype != object and not sensors_of(given):
        return _checked_positions("Receiver", given, mesh)
    items = checks.as_tuple(() if given is None else given)
    sensors = [one if isinstance(one, Receiver | Shape) else None for one in items]
    if isinstance(given, SensorArray):
        sensors = list(given.sensors or ())
    places = [one.position if one else item for one, item in zip(sensors, items, strict=True)]
    positions = _checked_positions("Receiver", places, mesh)
    for number, sensor in enumerate(sensors):
        if sensor and sensor.support:
            _require_inside(f"Receiver {number + 1}", sensor, mesh)
        elif sensor and sensor.direction is None:
            sensors[number] = None
    return with_sensors(positions, sensors)


def _require_inside(name: str, element: Element, mesh: Mesh) -> None:
    for axis, (x, nodes) in enumerate(zip(element.outline.T, mesh.nodes, strict=True)):
        beyond = np.maximum(nodes[0] - x, x - nodes[-1])
        if beyond.max() > 1e-6 * mesh.spacing[axis]:
            raise InputError(
                f"{name}, {element.description}, reaches out of the domain: to "
                f"{checks.axis_name(axis, mesh.dim)} = {x[beyond.argmax()]:.6g}, where the domain "
                f"runs from {nodes[0]:.12g} to {nodes[-1]:.12g}. Move it, or widen the domain."
            )


def _checked_positions(name: str, given: object, mesh: Mesh) -> np.ndarray:
    positions = _as_positions(name, given, mesh.dim)
    low, high = box_corners(mesh)
    slack = 1e-9 * np.array(mesh.spacing)
    # An edge's coordinate that was rounded to float32 may lie just outside. Move it back.
    for edge in (low, high):
        is_edge = (positions == edge.astype(np.float32)) & ((positions < low) | (positions > high))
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


def _as_positions(name: str, given: object, dim: int) -> np.ndarray:
    """Convert to [point, axis]. All but a plain array of numbers is checked point by point."""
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


def units_of(problem: Problem) -> Units | None:
    """The problem's units, or None if it has none."""
    return None if isinstance(problem.units, Dimensionless) else Units(*problem.units)


def is_nonlinear(problem: Problem) -> bool:
    return problem.reaction is not None or problem.nonlinearity is not None


def require_linear(problem: Problem, method: str, remedy: str) -> None:
    if is_nonlinear(problem):
        name = "nonlinearity" if problem.reaction is None else "reaction"
        raise InputError(f"{method} needs a linear equation, and this one has a {name}. {remedy}")


def given_fields(problem: Problem, names: Iterable[str]) -> dict[str, Any]:
    """The fields of these names that the problem has, which are those that are not None."""
    return {name: field for name in names if (field := getattr(problem, name)) is not None}


def absorbing_sides(problem: Problem) -> list[Side]:
    return [side_names(problem.mesh.dim)[name] for name in problem.absorb]


def source_positions(problem: Problem) -> np.ndarray:
    """The sources' positions, as [source, axis]."""
    return np.reshape([source.position for source in problem.sources], (-1, problem.mesh.dim))


def source_points(problem: Problem) -> np.ndarray:
    """The points of all sources' outlines, as [point, axis]."""
    return np.vstack([np.empty((0, problem.mesh.dim)), *(one.outline for one in problem.sources)])


def peak_frequency(problem: Problem) -> float:
    """The greatest peak frequency of the sources' wavelets, or 0 if none has one."""
    return max((peak_frequency_of(source.wavelet) for source in problem.sources), default=0)
