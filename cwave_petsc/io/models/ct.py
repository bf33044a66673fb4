"""`read_ct`: a medium from a CT in Hounsfield units (HU), by a published mapping or your own."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError, warn
from ...problem import checks
from ...problem.boxes import Box
from ...problem.labels import Labels
from ...problem.medium import piecewise_linear
from ...problem.mesh import Mesh
from ...problem.tissues import THERMAL, Tissue, named_tissue
from .labels import Cut, LabelledModel, read_tissues
from .model import OpenedModel
from .opening import read_model

Mapping = str | Path | Callable[[np.ndarray], Any] | None
_PROPERTIES = ("speed", "density", "attenuation")
_KNOTS = np.arange(-1024.0, 4096.0)  # at which a function is tabulated
_SOFT, _BONE, _CORTICAL = -100, 300, 700  # the HU at which each begins
# Schneider, Pedroni and Lomax (1996), as k-Wave's hounsfield2density fits it: the HU from which
# each line holds, and its slope and its intercept for the density at HU + 1000.
_DENSITY_LINES = ((-70, 0.90827, 103.615), (99, 0.51084, 539.998), (260, 0.66254, 348.856))
_DENSEST, _SOFT_LOSS, _BONE_LOSS = 2100.0, 0.6, 13.3  # kg/m³, and dB/(cm·MHz)
_LEAST_SPEED, _LEAST_DENSITY, _PADDING = 20, 20, -1100  # m/s, kg/m³ and HU
_VOXELS_AT_ONCE = 2**22


def published_mapping(hu: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The speed, the density and the attenuation. Nothing is lighter or slower than water."""
    water, density = named_tissue("water"), np.zeros(hu.shape)
    for start, slope, intercept in _DENSITY_LINES:
        density = np.where(hu >= start, slope * (hu + 1000) + intercept, density)
    density = density.clip(water.density, _DENSEST)
    loss = np.select([hu >= _BONE, hu >= _SOFT], [_BONE_LOSS, _SOFT_LOSS])
    return np.maximum(1.33 * density + 167, water.speed), density, loss


def _usual_tissues() -> dict[int, Tissue]:
    """By the HU at which each begins. A CT does not tell the scalp from the brain, so both get the
    skin's thermal properties, which make them the warmer."""
    return {
        int(_KNOTS[0]): named_tissue("water"),
        _SOFT: named_tissue("skin")._replace(name="soft tissue"),
        _BONE: named_tissue("trabecular"),
        _CORTICAL: named_tissue("cortical"),
    }


def _tabulated(function: Callable[[np.ndarray], Any]) -> dict[str, np.ndarray]:
    given = checks.as_tuple(function(_KNOTS.copy()))
    if len(given) not in (2, 3):
        raise InputError("A mapping returns the speed, the density and perhaps the attenuation.")
    columns = (np.broadcast_to(np.asarray(x, float), _KNOTS.shape) for x in (*given, 0))
    found = dict(zip(_PROPERTIES, columns, strict=False))
    if not (found["speed"].max() > _LEAST_SPEED and found["density"].max() > _LEAST_DENSITY):
        raise InputError(
            "A mapping returns a finite speed in m/s and density in kg/m³. Convert them."
        )
    return found


def _whole(volume: OpenedModel) -> np.ndarray:
    values, (along, *others) = np.empty(volume.mesh.shape, np.float32), volume.mesh.nodes[::-1]
    thickness = max(_VOXELS_AT_ONCE * along.size // values.size, 1)
    for some in (slice(n, n + thickness) for n in range(0, along.size, thickness)):
        values[..., some] = volume(*others[::-1], along[some])
    return values


class ScannedModel(LabelledModel):
    """A CT with its mapping, from `read_ct`. Printing it tells how it was read."""

    def __init__(self, volume: OpenedModel, mapping: Mapping, power: float | None) -> None:
        self.mesh, self.length_unit, self.layout = volume.mesh, volume.length_unit, volume.layout
        power = None if power is None else checks.positive("attenuation_power", power)
        if mapping is None and power not in (None, 1):
            raise InputError("The built-in mapping's attenuation has the power 1. Drop the power.")
        tissues, self._power, self._knots = _usual_tissues(), power or 1.0, _KNOTS
        if mapping is None or callable(mapping):
            self._columns = _tabulated(mapping or published_mapping)
        else:
            listed, self._power = read_tissues(Path(mapping), power)
            rows = dict(sorted(dict(listed).items()))  # type: ignore[arg-type]
            self._knots = np.array(list(rows), float)
            self._columns = {
                x: np.array([getattr(y, x) for y in rows.values()]) for x in _PROPERTIES
            }
            is_named = any("/" not in x.name for x in rows.values())
            if not is_named and any(
                getattr(x, y) is not None for x in rows.values() for y in THERMAL
            ):
                raise InputError(
                    f"{mapping} has thermal properties, which belong to tissues and are not "
                    "interpolated. Add a column name, and a row at the HU where each tissue begins."
                )
            tissues = rows if is_named else tissues
        self._hu, self._tissues = _whole(volume), list(tissues.values())
        numbers = np.zeros(self.mesh.shape, np.min_scalar_type(len(tissues)))
        for start in list(tissues)[1:]:
            numbers += self._hu >= start
        self._numbers = Labels(self.mesh, numbers, len(tissues))
        least, greatest = float(self._hu.min()), float(self._hu.max())
        name = "your mapping" if callable(mapping) else mapping or "the built-in mapping"
        self._reading = f"{volume}; {least:g} to {greatest:g} HU, by {name}"
        if mapping is None:
            self._require_hounsfield(least, greatest)

    def _require_hounsfield(self, least: float, greatest: float) -> None:
        if greatest < _BONE:
            raise InputError(
                f"The CT runs from {least:g} to {greatest:g}, so it has no bone, which begins at "
                f"{_BONE} HU. Give a mask as labels (-wave_labels), or else a mapping of your own."
            )
        sample = self._hu.ravel()[:: self._hu.size // 10**6 + 1]
        sample = sample[sample > _PADDING]  # scanners fill the corners with -2000 or less
        if np.mean(sample < _SOFT) < 0.01 and np.mean(np.abs(sample - 1030) < 50) > 0.2:
            warn(
                "Much of the CT lies near 1040 and none of it at air's -1000, as if 1000 had been "
                "added to its HU. Then soft tissue counts as bone. Subtract that first."
            )

    def _values(self, quantity: str, hu: np.ndarray) -> np.ndarray:
        values = np.interp(hu, self._knots, self._columns[quantity])
        values[np.isnan(hu)] = getattr(named_tissue("water"), quantity)  # the padding
        return values

    def _field(self, quantity: str, factor: float = 1.0) -> Any:
        def read(box: Box) -> np.ndarray:
            return factor * self._values(quantity, self._hu[box])

        return piecewise_linear(self.mesh, read)

    def speed_range(self) -> tuple[float, float]:
        """The least and the greatest speed, in m/s."""
        low, high = np.nanmin(self._hu), np.nanmax(self._hu)
        speeds = self._values("speed", np.r_[self._knots.clip(low, high), self._hu.min()])
        return float(speeds.min()), float(speeds.max())

    @property
    def _is_lossy(self) -> bool:
        return bool(self._columns["attenuation"].any())

    def _cut(self, mesh: Mesh, cut: Cut, is_padded: bool) -> dict[str, Any]:
        return super()._cut(mesh, cut, is_padded) | {"_hu": cut(self._hu, np.nan)}

    def __str__(self) -> str:
        return self._reading + self._cropping


def read_ct(
    path: str | Path, mapping: Mapping = None, *, attenuation_power: float | None = None,
    **layout: Any,
) -> LabelledModel:  # fmt: skip
    """Open a CT in Hounsfield units (HU) as a medium: `Problem(x.mesh, **x.medium("us"))`.

    By default the density d follows Schneider, Pedroni and Lomax (1996), from 1000 to 2100 kg/m³.
    As in k-Plan, the speed is 1.33·d + 167 m/s, and bone attenuates by 13.3 dB/(cm·MHz). Bone
    begins at 300 HU, soft tissue has 0.6 dB/(cm·MHz), and air, under -100 HU, becomes water.

    Args:
        path: The CT, in any format of `read_model`, such as NIfTI.
        mapping: Your own: the path of a table with the columns HU, speed, density and perhaps
            attenuation, which is interpolated linearly; or a function from an array of HU to those
            three, in m/s, kg/m³ and dB/(cm·MHzʸ).
        attenuation_power: The y of your mapping's attenuation; by default the table's, or 1.
        **layout: Arguments of `read_model`, such as `spacing`, `key` and `length_unit`.

    Returns:
        A LabelledModel, whose tissues are water, soft tissue, and trabecular and cortical bone. If
        a table names its rows, each of those holds from its HU to the next row's.

    Raises:
        InputError: The file cannot be read, or its values are no Hounsfield units.
    """
    return ScannedModel(
        read_model(path, quantity="CT number", **layout), mapping, attenuation_power
    )
