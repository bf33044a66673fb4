"""From the command's options to the models: speed, density, losses and initial pressure."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from ...errors import InputError, warn
from ...io.models.ct import read_ct
from ...io.models.labels import LabelledModel, read_labels
from ...io.models.layout import FileLayout
from ...io.models.model import Model, OpenedModel
from ...io.models.opening import read_model
from ...io.topography import read_topography
from ...parallel.runtime import MPI, collective_errors
from ...problem.fields import OPTIONAL_MATERIALS, Field, sample
from ...problem.interpolation import interpolate_smoothly
from ...problem.medium import piecewise_linear
from ...problem.mesh import Mesh
from ...problem.problem import Problem
from ...settings.table import Settings
from ...units import Units, chosen_power, converted, power_in
from .job import path_and_key
from .units import stated_length_unit


def one_or_all(values: tuple[float, ...] | None) -> float | tuple[float, ...] | None:
    """Unwrap a single number, which serves every axis."""
    return values[0] if values and len(values) == 1 else values


def _layout_arguments(settings: Settings, unit: str | None) -> dict[str, Any]:
    spacing, origin = converted((settings.model_spacing, settings.model_origin), Units(unit or "m"))
    return {
        "spacing": one_or_all(spacing),
        "shape": settings.model_shape,
        "origin": one_or_all(origin),
        "axes": settings.model_axes,
        "dtype": settings.model_dtype,
        "byte_order": settings.model_byte_order,
        "length_unit": unit,
    }


def read_speeds(text: str, settings: Settings) -> OpenedModel:
    path, key = path_and_key(text)
    if key and settings.model_key:
        raise InputError("-wave_model names its array already. Drop -wave_model_key.")
    layout = _layout_arguments(settings, stated_length_unit(settings))
    layout |= {"format": settings.model_format, "key": key or settings.model_key}
    return read_model(path, speed_unit=settings.speed_unit, **layout)


def read_scan(settings: Settings) -> LabelledModel:
    """The volume of -wave_labels or -wave_ct."""
    option = "-wave_ct" if settings.ct else "-wave_labels"
    settings.refuse(("density", "quality", "attenuation", "speed_unit"), f"beside {option}")
    path, key = path_and_key(str(settings.ct or settings.labels))
    layout = _layout_arguments(settings, stated_length_unit(settings))
    layout |= {"format": settings.model_format, "key": key or settings.model_key}
    power = settings.attenuation_power
    if settings.ct:
        return read_ct(path, settings.ct_mapping, attenuation_power=power, **layout)
    return read_labels(path, str(settings.tissues), attenuation_power=power, **layout)


class MediaReader:
    """Reads the models beside the speed.

    A file that does not state its layout has that of the -wave_model_ options, or else that of
    `like`: the speed's file, or a built-in problem's mesh.
    """

    def __init__(
        self,
        settings: Settings,
        units: Units | None,
        like: FileLayout | Mesh | None,
        comm: MPI.Comm,
    ) -> None:
        self._settings, self._units, self._comm = settings, units, comm
        self._speed = like if isinstance(like, FileLayout) else None
        self._like = like.mesh if isinstance(like, FileLayout) else like
        self.readings: dict[str, str] = {}
        self.datum: float | None = None
        self._topography: Field = None
        self.initial = self._model(settings.initial, "pressure") if settings.initial else None

    def _model(self, text: str, quantity: str) -> OpenedModel:
        given = _layout_arguments(self._settings, self._units.length if self._units else None)
        bare = {name: given[name] for name in ("spacing", "shape", "origin", "axes", "length_unit")}
        own = {"length_unit": given["length_unit"]}
        tries = [given, bare] if self._settings.model is None else [own, given, bare]
        if self._speed and given["origin"] is not None:  # the speed's voxels move with the speed
            tries.insert(0, own | {"origin": given["origin"], "shape": self._speed.mesh.shape})
        if like := self._like:
            shared = {"spacing": like.spacing, "origin": like.origin, "shape": like.shape}
            tries += [layout | shared for layout in (given, bare)]
            if self._speed and not given["axes"]:  # an array that fits only in the speed's order
                axes = "".join("xyz"[axis] for axis in self._speed.order)
                tries += [bare | shared | {"axes": axes}] * (axes != "xyz"[: like.dim])
        with collective_errors(self._comm):
            model = _read_in_first_layout(*path_and_key(text), quantity, tries)
        model = model.beside(self._speed) if self._speed else model
        model.speed_range(self._comm)  # which checks every value
        self.readings[quantity] = str(model)
        return model

    def prior(self, text: str, mesh: Mesh) -> OpenedModel:
        """Read an inversion's prior model of the speed, which must have the mesh's box."""
        model = self._model(text, "speed")
        if self._units:
            model.use_time_unit(self._units.time)
        ends = [np.array([x[[0, -1]] for x in one.nodes]) for one in (model.mesh, mesh)]
        slack = 1e-6 * max(mesh.lengths)
        if ends[0].shape != ends[1].shape or not np.allclose(ends[0], ends[1], 0, slack):
            raise InputError(f"The prior lies on {model.mesh}, and must have the box of {mesh}.")
        return model

    def _field(self, name: str) -> OpenedModel | float | None:
        given = getattr(self._settings, name)
        return self._model(given, name) if isinstance(given, str) else given

    def read_topography(self, mesh: Mesh) -> None:
        """Read any -wave_topography. It fixes the `datum`, which tables of elevations share."""
        if (settings := self._settings).topography is None:
            return
        path, key = path_and_key(settings.topography)
        with collective_errors(self._comm):
            self._topography, self.readings["topography"], self.datum = read_topography(
                path, key, mesh, self._units, settings.topography_datum
            )
        if self.datum and self._speed and self._speed.has_elevations:
            warn(
                f"The model has depth 0 at its elevation 0, and the topography at {self.datum:g}. "
                "If they share a datum, give -wave_topography_datum 0."
            )

    def added_to(self, problem: Problem) -> Problem:
        settings, units = self._settings, self._units
        changes: dict[str, object] = {name: self._field(name) for name in OPTIONAL_MATERIALS}
        changes |= {
            name: getattr(settings, name) for name in ("reference_frequency", "attenuation_power")
        }
        if settings.attenuation is not None:
            if units is None:
                raise InputError("This problem has no units, so dB/(cm·MHzʸ) mean nothing. Use Q.")
            changes["units"] = units.length, units.time
            if unit := getattr(changes["attenuation"], "stated_unit", None):
                name, given = str(settings.attenuation), settings.attenuation_power
                changes["attenuation_power"] = chosen_power(given, power_in(unit, name), name)
        if settings.nonlinearity is not None and units is not None:
            changes["units"] = units.length, units.time
        if settings.air is not None:
            settings.refuse(["ct"], "beside -wave_air, as a CT's air becomes water")
            if not callable(speed := problem.speed):
                raise InputError("-wave_air needs a model of the speed.")
            least = speed.speed_range(self._comm)[0] if isinstance(speed, Model) else -np.inf
            if settings.air <= least:
                warn(f"-wave_air {settings.air:g} masks nothing, as the least speed is {least:g}.")
            changes["mask"] = (_VoxelAirMask if settings.labels else _AirMask)(speed, settings.air)
        changes["topography"] = self._topography
        if self.initial:
            changes["u0"] = self._initial_field(self.initial, problem.mesh)
        return problem.replace(
            **{name: value for name, value in changes.items() if value is not None}
        )

    def _initial_field(self, model: OpenedModel, mesh: Mesh) -> np.ndarray:
        """The initial pressure on the mesh: interpolated smoothly, and zero outside its model."""
        values, own = model(*model.mesh.nodes), model.mesh
        if own.dim != mesh.dim or any(
            x[0] < y[0] - 1e-6 * h or x[-1] > y[-1] + 1e-6 * h
            for x, y, h in zip(own.nodes, mesh.nodes, own.spacing, strict=False)
        ):
            raise InputError(f"The initial pressure lies on {own}, which is not inside {mesh}.")
        if width := self._settings.initial_smoothing:
            from scipy.ndimage import gaussian_filter

            values = gaussian_filter(values, width / np.array(own.spacing), truncate=6)
        inside = [
            (x >= y[0] - 1e-6 * h) & (x <= y[-1] + 1e-6 * h)
            for x, y, h in zip(mesh.nodes, own.nodes, own.spacing, strict=True)
        ]
        field = np.zeros(mesh.shape)
        places = [x[some] for x, some in zip(mesh.nodes, inside, strict=True)]
        field[np.ix_(*inside)] = interpolate_smoothly(values, own.nodes, places)
        return field


def _read_in_first_layout(
    path: str, key: str | None, quantity: str, layouts: list[dict[str, Any]]
) -> OpenedModel:
    """Read a model in the first layout that fits. Only that layout's warnings are shown."""
    errors = []
    for layout in layouts:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                read_model(path, **layout, key=key, quantity=quantity)
        except InputError as error:
            errors.append(error)
        else:
            return read_model(path, **layout, key=key, quantity=quantity)
    raise errors[-1]


class _AirMask:
    """The mask of -wave_air: true where the speed is under the limit."""

    def __init__(self, speed: Callable[..., np.ndarray], limit: float) -> None:
        self._speed, self._limit = speed, limit
        self.mesh: Any = getattr(speed, "mesh", None)  # a model's nodes, whose steps are smoothed

    def __call__(self, *coordinates: np.ndarray) -> np.ndarray:
        return self._speed(*coordinates) < self._limit


class _VoxelAirMask(_AirMask):
    """The mask of -wave_air for labels. Its edge lies halfway between voxels, as a label's does."""

    is_of_voxels = True

    def __call__(self, *coordinates: np.ndarray) -> np.ndarray:
        mesh, is_air = self.mesh, super().__call__
        shares = piecewise_linear(mesh, lambda box: 1.0 * sample("mask", is_air, mesh, box))
        return shares(*coordinates) > 0.5 - 1e-6
