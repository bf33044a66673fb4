"""Tissues: their acoustic and thermal properties, and the map of where each one lies."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .mesh import Mesh, nearest_indices

THERMAL = ("conductivity", "specific_heat", "perfusion")


class Tissue(NamedTuple):
    name: str
    speed: float  # m/s
    density: float  # kg/m³
    attenuation: float = 0.0  # dB/(cm·MHzʸ)
    conductivity: float | None = None  # W/(m·K)
    specific_heat: float | None = None  # J/(kg·K)
    perfusion: float | None = None  # 1/s: the volume of blood in each second and volume of tissue


def per_second(perfusion: float, density: float) -> float:
    """A perfusion in mL/(min·kg) as one in 1/s."""
    return perfusion * density * 1e-6 / 60


# The speed, the density and the attenuation in dB/cm at 0.5 MHz are from Aubry et al., "Benchmark
# problems for transcranial ultrasound simulation" (2022). The conductivity, the specific heat and
# the perfusion in mL/(min·kg) are the IT'IS Foundation's, as BabelBrain tabulates them.
_NAMED = {
    "water": (1500, 1000, 0, 0.6, 4178, 0),
    "skin": (1610, 1090, 0.2, 0.37, 3391, 106),
    "brain": (1560, 1040, 0.3, 0.51, 3630, 559),
    "cortical": (2800, 1850, 4, 0.32, 1313, 10),
    "trabecular": (2300, 1700, 8, 0.31, 2274, 30),
}
NAMES = tuple(_NAMED)


def named_tissue(name: str, power: float = 1.0) -> Tissue:
    speed, density, loss, conductivity, heat, flow = _NAMED[name]
    return Tissue(
        name, speed, density, loss / 0.5**power, conductivity, heat, per_second(flow, density)
    )


@dataclass(frozen=True, eq=False)
class TissueMap:
    """Which tissue lies at each node of a scan. `LabelledModel.medium` gives it to a Problem."""

    mesh: Mesh
    numbers: np.ndarray  # [ix, iy, iz], into the `tissues`
    tissues: tuple[Tissue, ...]

    def numbers_on(self, nodes: list[np.ndarray] | tuple[np.ndarray, ...]) -> np.ndarray:
        """Those of the nearest voxels, on a tensor grid."""
        return self.numbers[np.ix_(*nearest_indices(self.mesh.nodes, nodes))]

    def names_at(self, points: np.ndarray) -> set[str]:
        """Those of the tissues at the points [point, axis]."""
        numbers = self.numbers[nearest_indices(self.mesh.nodes, points.T)]
        return {self.tissues[n].name for n in np.unique(numbers)}

    def regions(self, mesh: Mesh) -> dict[str, np.ndarray]:
        """A mask on the mesh for each name of a tissue that lies there."""
        numbers, names = self.numbers_on(mesh.nodes), np.array([x.name for x in self.tissues])
        masks = {name: (names == name)[numbers] for name in dict.fromkeys(names.tolist())}
        return {name: mask for name, mask in masks.items() if mask.any()}
