"""`SteadyState`: the complex field at one frequency, and what is read off it."""

from __future__ import annotations

import contextlib
import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError, warn
from ..io.encoding import storable
from ..io.hdf5 import Variable, Variables, axis_variables, point_variables, space_dims
from ..io.results import BaseResult, Pictures, picture
from ..problem import checks, fields
from ..problem.boxes import whole
from ..problem.medium import Medium
from ..problem.mesh import Mesh, box_corners, fractional_indices
from ..problem.printing import Rows, counted, field_unit, mesh_words, value_range
from ..problem.problem import Problem, source_positions, units_of
from ..problem.shapes import Bowl, tangents
from ..units import FREQUENCY, LENGTH, METRES, SECONDS, unit_labels

_REACH = 0.4  # of the way from the sources to the aim, within which the focus is looked for
_ALIKE = 0.95  # of peaks so near the greatest, the farthest from the sources is the focus
_SAMPLES_PER_CELL, _LEAST_NODES = 8, 3.5
_SLOWEST, _FASTEST_GAS, _DENSEST_GAS = 20, 1100, 20  # m/s, m/s and kg/m³


@storable
class Focus(NamedTuple):
    """The focus of a steady state, in the problem's units.

    Attributes:
        position: Where the amplitude peaks, between the nodes.
        pressure: The amplitude there.
        size: The full widths at half of that amplitude (−6 dB): along the line from the sources,
            and then across it. A width is NaN if the amplitude does not fall so far in the box.
    """

    position: tuple[float, ...]
    pressure: float
    size: tuple[float, ...]


def distances_from_sources(problem: Problem, points: np.ndarray, reach: float) -> np.ndarray:
    """The distance of each of the points [point, axis] from the nearest source.

    It is good to a tenth of `reach`, and is inf beyond `reach`.
    """
    from scipy.spatial import cKDTree

    outlines = [
        one.support.sketch(reach / 5).points if one.support else one.outline
        for one in problem.sources
    ]
    return cKDTree(np.vstack(outlines)).query(points, distance_upper_bound=reach)[0]


def aim_of(problem: Problem) -> tuple[float, ...] | None:
    """The point that the sources aim at: the mean of the bowls' geometric foci, or None."""
    foci = [one.support.focus for one in problem.sources if isinstance(one.support, Bowl)]
    return tuple(np.mean(foci, axis=0)) if foci else None


def find_focus(
    problem: Problem, amplitude: np.ndarray, allowed: np.ndarray, aim: Sequence[float] | None
) -> Focus:
    from scipy import ndimage, optimize

    mesh, positions = problem.mesh, source_positions(problem)
    searched = amplitude * allowed  # so a peak may lie on the region's edge
    is_peak = (searched == ndimage.maximum_filter(searched, 3)) & (searched > 0)
    nodes, origin = np.argwhere(is_peak), positions.mean(axis=0)
    points = np.column_stack([x[i] for x, i in zip(mesh.nodes, nodes.T, strict=True)])
    wavelength = Medium(problem).at(positions).speed.max() / (problem.highest_frequency or 1)
    is_clear = np.isinf(distances_from_sources(problem, points, wavelength))
    points, peaks = points[is_clear], amplitude[tuple(nodes[is_clear].T)]
    if not len(points):
        raise InputError("The amplitude has no peak clear of the sources, so there is no focus.")
    if aim is None:
        distances = np.linalg.norm(points - origin, axis=1)
        start = points[np.argmax(distances * (peaks >= _ALIKE * peaks.max()))]
    else:
        misses = np.linalg.norm(points - aim, axis=1)
        reach = max(_REACH * math.dist(origin, aim), misses[peaks > peaks.max() / 4].min())
        start = points[np.argmax(peaks * (misses <= reach))]

    # The square of the amplitude is smooth even at its zeros, and has no carrier wave to resolve.
    spline = ndimage.spline_filter((amplitude / amplitude.max()) ** 2, mode="mirror")

    def square(points: np.ndarray) -> np.ndarray:
        places = fractional_indices(mesh.nodes, np.atleast_2d(points).T)
        return ndimage.map_coordinates(spline, places, mode="mirror", prefilter=False)

    cell, (low, high) = np.array(mesh.spacing), box_corners(mesh)
    bounds = np.column_stack([(low - start) / cell, (high - start) / cell]).clip(-1, 1)
    node = np.rint(fractional_indices(mesh.nodes, start)).astype(int)
    for axis, end in itertools.product(range(mesh.dim), (0, 1)):
        beside = (node + (2 * end - 1) * np.eye(mesh.dim, dtype=int)[axis]).clip(0, mesh.cells)
        bounds[axis, end] *= searched[tuple(beside)] > 0
    best = optimize.minimize(lambda x: -square(start + cell * x)[0], 0 * start, bounds=bounds)
    peak = start + cell * best.x
    own_wavelength = Medium(problem).at(peak[None]).speed[0] / (problem.highest_frequency or 1)
    if (count := own_wavelength * min(np.divide(problem.a, cell))) < _LEAST_NODES:
        warn(
            f"The mesh has {count:.2g} nodes in a wavelength at the focus, too few to read off its "
            "pressure and its size. Give the results a mesh with 4 or more."
        )
    beam = peak - origin if math.dist(peak, origin) else np.eye(mesh.dim)[0]
    beam = beam / np.linalg.norm(beam)
    directions = [beam, *(tangents(beam) if mesh.dim > 1 else ())]
    size = [sum(_half_width(square, peak, x * s, mesh) for s in (1, -1)) for x in directions]
    return Focus(tuple(peak.tolist()), math.sqrt(-best.fun) * float(amplitude.max()), tuple(size))


def _half_width(
    square: Callable[[np.ndarray], np.ndarray], peak: np.ndarray, direction: np.ndarray, mesh: Mesh
) -> float:
    """The distance from the peak along a direction at which the amplitude has halved, or NaN."""
    distances = np.arange(0, math.hypot(*mesh.lengths), min(mesh.spacing) / _SAMPLES_PER_CELL)
    points = peak + np.outer(distances, direction)
    inside = np.abs(points - mesh.origin - np.divide(mesh.lengths, 2)) / mesh.lengths <= 0.500001
    values = square(points[inside.all(axis=1)])
    if not (first := int(np.argmax(values < values[0] / 4))):
        return math.nan
    return float(
        np.interp(values[0] / 4, values[[first, first - 1]], distances[[first, first - 1]])
    )


@dataclass(frozen=True, eq=False, repr=False)
class SteadyState(BaseResult):
    """The result of `solve_steady`, whole on every rank. The field in time is Re(u·exp(iωt)).

    `plot` draws its "amplitude", "phase", "intensity", "heat" or "model".

    Attributes:
        problem: The problem, as the options have changed it.
        frequency: ω/2π, in cycles per unit of time.
        u: The complex field, of shape `mesh.shape` as [ix, iy, iz].
        at_receivers: The complex values at the receivers, of shape (receivers,).
        iterations: The count of the KSP with the prefix steady_.
        steps: The time steps of all wave solves.
        blur: The distance from a source within which the mesh smooths `u`, so that the accuracy
            does not hold. On the explicit path, `at_receivers` is right even there.
        error: The relative error that -wave_verify measured, or None.
        known: Private. What a file holds in place of the medium that it came from.
    """

    problem: Problem = field()  # which is optional in the base class
    frequency: float
    u: np.ndarray
    at_receivers: np.ndarray
    iterations: int
    steps: int
    blur: float
    error: float | None = None
    known: dict[str, Any] = field(default_factory=dict, kw_only=True)

    @property
    def mesh(self) -> Mesh:
        """The problem's mesh, on whose nodes `u` lies."""
        return self.problem.mesh

    @property
    def amplitude(self) -> np.ndarray:
        """|u|, the peak pressure at each node."""
        return np.abs(self.u)

    @property
    def phase(self) -> np.ndarray:
        """The angle of u in radians, from −π to π. It falls along a wave's way."""
        return np.angle(self.u)

    @property
    def intensity(self) -> np.ndarray:
        """|u|²/(2·density·speed), the mean intensity of a plane wave of that amplitude.

        It is in W/m² for u in Pa and a density in kg/m³. The problem's `units` convert the speed.
        """
        if "intensity" in self.known:
            return self.known["intensity"]
        problem, (length, time) = self.problem, self.problem.units
        speed = Medium(problem).speed(self.mesh.nodes) * (METRES[length] / SECONDS[time])
        density = fields.sample(
            "density",
            problem.density if problem.has_uneven_density else problem.uniform_density,
            self.mesh,
            whole(self.mesh.shape),
        )
        if speed.max() < _SLOWEST or (speed.min() > _FASTEST_GAS and density.max() < _DENSEST_GAS):
            warn(
                f"The intensity takes the medium to have {speed.max():.4g} m/s and "
                f"{density.max():.4g} kg/m³. If that is wrong, give the density in kg/m³, and the "
                "problem its units."
            )
        return self.amplitude**2 / (2 * density * speed)

    @property
    def heat(self) -> np.ndarray:
        """2α·`intensity`, the heat that the attenuation deposits, in W/m³.

        α is the attenuation at this frequency in Np/m, all of which is taken to be absorption.
        """
        if "heat" in self.known:
            return self.known["heat"]
        medium, nodes, omega = Medium(self.problem), self.mesh.nodes, 2 * np.pi * self.frequency
        if medium.law is None:
            return np.zeros(self.mesh.shape)
        factor = medium.law.rho_factor(np.array(omega), medium.loss(nodes))
        nepers = -np.sqrt(factor).imag * omega / medium.speed(nodes) / METRES[self.problem.units[0]]
        return 2 * nepers * self.intensity

    def focus(self, near: Sequence[float] | None = None, within: fields.Field = None) -> Focus:
        """Find the greatest peak of the amplitude that lies over a wavelength from the sources.

        Args:
            near: The point that the beam is aimed at; by default, a bowl's own focus. Peaks that
                miss it by over 0.4 of its distance from the sources are passed over. Without an
                aim, the focus is the farthest of the peaks within 5% of the greatest.
            within: A mask of where to look, such as the brain: an array like `u`, or a function.

        Returns:
            The Focus, with its `position`, `pressure` and −6 dB `size`.

        Raises:
            InputError: There is no peak in that region.
        """
        if near is None and within is None and self.known.get("focus"):
            return self.known["focus"]
        mesh, allowed = self.mesh, np.ones(1, bool)
        if within is not None:
            mask = fields.checked("mask", within, mesh, timed=False)
            allowed = fields.sample("mask", mask, mesh, whole(mesh.shape)) != 0
        own = aim_of(self.problem) if within is None else None
        aim = own if near is None else checks.point("The aim", near, mesh.dim)
        return find_focus(self.problem, self.amplitude, allowed, aim)

    def _map_units(self) -> dict[str, str]:
        """The maps that mean something for this problem, with their units."""
        problem = self.problem
        found = {"amplitude": field_unit(problem), "phase": "rad"}
        if "intensity" in self.known or (problem.density is not None and units_of(problem)):
            found["intensity"] = "W/m²"
        if "heat" in self.known or ("intensity" in found and problem.is_lossy):
            found["heat"] = "W/m³"
        return found

    def _rows(self) -> Rows:
        units = unit_labels(self.problem.units)
        return {
            "mesh": mesh_words(self.mesh, units[LENGTH]),
            "frequency": f"{self.frequency:g} {units[FREQUENCY]}",
            "amplitude": value_range(self.amplitude, field_unit(self.problem)),
            "at_receivers": self.at_receivers.size and counted(self.at_receivers.size, "value"),
            "iterations": self.steps
            and f"{self.iterations}, with {self.steps:,} time steps in all",
            "error": self.error is not None and f"{self.error:.2g}, as measured",
        }

    def variables(self) -> Variables:
        problem, dims, unit = self.problem, space_dims(self.problem), field_unit(self.problem)
        found = point_variables(problem) | axis_variables(problem)
        found["field"] = Variable(dims, self.u, unit)
        for name, own in self._map_units().items():
            if unit or name in self.known or not own.startswith("W"):  # watts need pascals
                found[name] = Variable(dims, getattr(self, name), own)
        if self.at_receivers.size:
            found["at_receivers"] = Variable(("receiver",), self.at_receivers, unit)
        return found

    def _attributes(self) -> dict[str, Any]:
        unit = unit_labels(self.problem.units)[FREQUENCY]
        return {"frequency": self.frequency, "frequency_units": unit, "measured_error": self.error}

    def pictures(self) -> Pictures:
        """The functions that draw this result, by the names that `plot` takes."""

        def drawing(name: str) -> Callable[..., Any]:
            def draw(**view: Any) -> Any:
                if self.mesh.dim == 3 and not view.keys() & {"through", "zoom"}:
                    with contextlib.suppress(InputError):
                        view["through"] = self.focus().position if self._is_aimed else None
                return picture("pictures.plot_steady", self.problem, getattr(self, name), name)(
                    **view
                )

            return draw

        found = {name: drawing(name) for name in self._map_units()}
        return found | {"model": picture("pictures.plot_model", self.problem)}

    @property
    def _is_aimed(self) -> bool:
        return bool(self.known.get("focus")) or any(one.support for one in self.problem.sources)
