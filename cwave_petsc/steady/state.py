"""`SteadyState`: the complex field at one frequency, and what is read off it."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..errors import InputError, warn
from ..io.hdf5 import Variable, Variables, axis_variables, point_variables, space_dims
from ..io.results import BaseResult, Pictures, picture
from ..problem import checks, fields
from ..problem.boxes import whole
from ..problem.medium import Medium
from ..problem.mesh import Mesh
from ..problem.printing import Rows, counted, field_unit, mesh_words, value_range
from ..problem.problem import Problem, units_of
from ..units import FREQUENCY, LENGTH, METRES, SECONDS, unit_labels
from .figures import Figures, find_figures
from .focus import Focus, FocusSearch
from .heating import Heating

_SLOWEST, _FASTEST_GAS, _DENSEST_GAS = 20, 1100, 20  # m/s, m/s and kg/m³


def is_beam(problem: Problem) -> bool:
    """Whether the problem has a focus to look for: it has transducers, or a target."""
    return bool(problem.targets) or any(one.support for one in problem.sources)


@dataclass(frozen=True, eq=False, repr=False)
class SteadyState(BaseResult):
    """The result of `solve_steady`, whole on every rank. The field in time is Re(u·exp(iωt)).

    `plot` draws its "amplitude", "phase", "intensity", "heat" or "model", and its heating's.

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
        heating: With the option `heating`, the `Heating` by this field; or None.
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
    heating: Heating | None = field(default=None, kw_only=True)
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

    @functools.cached_property
    def _search(self) -> FocusSearch:
        return FocusSearch(self.problem, self.amplitude, self.frequency)

    def focus(self, near: Sequence[float] | None = None, within: fields.Field = None) -> Focus:
        """Find the greatest peak of the amplitude that lies over a wavelength from the sources.

        Args:
            near: The point that the beam is aimed at; by default the problem's first target, or
                the focus of the sources' shapes and phases. Peaks that miss it by over 0.4 of its
                distance from the sources are passed over, as are those in or behind a bone.
            within: A mask of where to look, such as the brain: an array like `u`, or a function.
                Without `near`, the focus is the farthest of its peaks within 5% of the greatest.

        Returns:
            The Focus, with its `position`, `pressure` and −6 dB `size`.

        Raises:
            InputError: There is no peak in that region.
        """
        if near is None and within is None and self.known.get("focus"):
            return self.known["focus"]
        mesh, allowed = self.mesh, None
        if within is not None:
            mask = fields.checked("mask", within, mesh, timed=False)
            allowed = fields.sample("mask", mask, mesh, whole(mesh.shape)) != 0
        own = next(iter(self._search.aims), None) if within is None else None
        aim = own if near is None else np.array(checks.point("The aim", near, mesh.dim))
        self._search.warn_if_coarse(focus := self._search.focus(aim, allowed))
        return focus

    def figures(self) -> Figures:
        """Return the table of the peaks at each target and in each tissue.

        Each has its pressure, its offset from the target, its −6 dB size, its side lobe, its
        intensity and its mechanical index.

        Raises:
            InputError: There is no peak clear of the sources.
        """
        return self.known.get("figures") or find_figures(self.problem, self._search, self.frequency)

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
            "heating": self.heating and f"by up to {self.heating.rise.max():.3g} K",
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
        found |= self.heating.variables() if self.heating else {}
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
        found |= self.heating.pictures() if self.heating else {}
        return found | {"model": picture("pictures.plot_model", self.problem)}

    @property
    def _is_aimed(self) -> bool:
        return bool(self.known.get("focus")) or is_beam(self.problem)
