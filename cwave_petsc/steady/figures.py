"""The figures of a beam that are reported: for each target, and for each tissue."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..errors import warn
from ..io.encoding import storable
from ..problem.arrays import natural_foci
from ..problem.checks import format_point
from ..problem.medium import Medium
from ..problem.mesh import box_corners, nearest_indices
from ..problem.printing import field_unit, table_text
from ..problem.problem import Problem, source_positions
from ..units import LENGTH, METRES, SECONDS, unit_labels
from .focus import Focus, FocusSearch, Peaks

_BONE = 1.25  # without tissues, a speed over so many times the sources' is reported as bone
# β = 1 + B/2A of water and of air. Over this shock parameter, a peak is some 10% off.
_LIQUID, _GAS, _MOST_SHOCK = 3.5, 1.2, 0.3
_SLOWEST, _FASTEST_GAS, _WATER_DENSITY = 200, 1100, 1000  # m/s, m/s and kg/m³
_POINTS_ON_A_LINE = 200


@storable
class Peak(NamedTuple):
    """The greatest pressure near a target or in a tissue. Lengths are in the problem's unit.

    Attributes:
        position, pressure, size: As for a `Focus`.
        offset: Its position less that of the nearest target, or None without one.
        side_lobe: In dB, the greatest other peak outside its −6 dB volume: for a target, in sight
            of it; for a tissue, in that tissue. None if there is none.
        intensity: pressure²/(2·density·speed) in W/m², during a pulse; None without a density.
        mechanical_index: The pressure in MPa over the root of the frequency in MHz. It is not
            derated, as the field has its losses already. None unless the field is in Pa.
        on_target: For a target in the box, the pressure at that very point; or None.
    """

    position: tuple[float, ...]
    pressure: float
    size: tuple[float, ...]
    offset: tuple[float, ...] | None
    side_lobe: float | None
    intensity: float | None
    mechanical_index: float | None
    on_target: float | None = None


@storable
@dataclass(frozen=True, repr=False)
class Figures:
    """A beam's figures, which print as a table.

    Attributes:
        targets: The `Peak` at each of the problem's targets or, without any, at the beam's foci.
        tissues: The `Peak` in each tissue, by its name. Without tissues, that in any bone.
        units: Those of the lengths and of the pressures, or "".
    """

    targets: list[Peak]
    tissues: dict[str, Peak]
    units: tuple[str, str]

    def named(self) -> dict[str, Peak]:
        """All peaks, by the names of their rows in the table."""
        return {f"target {n}": peak for n, peak in enumerate(self.targets, 1)} | self.tissues

    def __repr__(self) -> str:
        length, pressure = (f" ({x})" * bool(x) for x in (self.units[0], self.units[1] and "kPa"))
        titles = "offset", "−6 dB size", "side lobe (dB)", "W/cm²", "MI"
        rows = [["", f"peak{pressure}", "on target", f"at{length}", *titles]]

        def text(value: float | None, form: str, unit: float = 1) -> str:
            return "-" if value is None or math.isnan(value) else format(value / unit, form)

        for name, peak in self.named().items():
            width = np.nanmin([*peak.size, np.abs(peak.position).max() or 1])
            places = max(1 - math.floor(math.log10(width)), 0)
            rows.append([
                name,
                *(text(x, ".4g", 1e3 if pressure else 1) for x in (peak.pressure, peak.on_target)),
                ", ".join(f"{round(x, places) + 0:.12g}" for x in peak.position),
                text(peak.offset and math.hypot(*peak.offset), f".{places}f"),  # type: ignore[arg-type]
                " × ".join(text(x, ".3g") for x in peak.size), text(peak.side_lobe, ".1f"),
                text(peak.intensity, ".3g", 1e4), text(peak.mechanical_index, ".2f"),
            ])  # fmt: skip
        return table_text(rows)


def _metres_per_second(problem: Problem) -> float:
    return METRES[problem.units[0]] / SECONDS[problem.units[1]]


def find_figures(problem: Problem, search: FocusSearch, frequency: float) -> Figures:
    medium, unit = Medium(problem), field_unit(problem)

    def peak(focus: Focus, others: Peaks, mains: list[Focus], aims: list[np.ndarray]) -> Peak:
        position = np.array(focus.position)
        offsets = sorted((tuple((position - aim).tolist()) for aim in aims), key=np.linalg.norm)
        (speed,), (density,) = medium.at(position[None])
        intensity = focus.pressure**2 / (2 * density * speed * _metres_per_second(problem))
        index = focus.pressure / 1e6 / math.sqrt(frequency / SECONDS[problem.units[1]] / 1e6)
        return Peak(
            *focus, offsets[0] if offsets else None, search.side_lobe(focus, others, mains),
            float(intensity) if unit and problem.density is not None else None,
            index if unit else None,
        )  # fmt: skip

    aims = search.aims
    foci = [search.focus(aim) for aim in aims] or [search.focus(None)]
    search.warn_if_coarse(foci[0])
    targets = [
        peak(focus, search.in_sight(np.array(focus.position)), foci, aims[n : n + 1])
        for n, focus in enumerate(foci)
    ]
    for n, aim in enumerate(aims):
        if np.allclose(aim, aim.clip(*box_corners(problem.mesh))):
            targets[n] = targets[n]._replace(on_target=search.pressure_at(aim))
        elif problem.targets:
            warn(
                f"The target {format_point(aim)} lies outside the box, so its figures are those of "
                "the nearest peak inside. Widen the box, or check the target."
            )
    if problem.tissues:
        regions = problem.tissues.regions(problem.mesh)
    else:
        regions = {"bone": search.speeds > _BONE * medium.speed_at(source_positions(problem)).max()}
    tissues = {}
    for name, region in regions.items():
        if region.any() and len((own := search.peaks(region)).values):
            focus = search.measured(own.points[0], region, problem.sources)
            tissues[name] = peak(focus, own, [focus], aims)
    return Figures(targets, tissues, (unit_labels(problem.units)[LENGTH], unit))


def _shock_parameter(
    problem: Problem, amplitude: np.ndarray, frequency: float, start: np.ndarray, end: np.ndarray
) -> float:
    """σ = ∫βω|p|/(dc³) ds along a straight line."""
    points = np.linspace(start, end, _POINTS_ON_A_LINE)
    speed, density = Medium(problem).at(points)
    if (speed := speed * _metres_per_second(problem)).min() < _SLOWEST:
        return 0.0  # the problem is not in the units that it states
    if problem.density is None:
        density = np.where(speed > _FASTEST_GAS, _WATER_DENSITY, 1.2)
    beta = np.where(speed > _FASTEST_GAS, _LIQUID, _GAS)
    rates = beta * amplitude[nearest_indices(problem.mesh.nodes, points.T)] / (density * speed**3)
    way = math.dist(points[0], points[-1]) * METRES[problem.units[0]]
    return float(rates.mean() * way * 2 * np.pi * frequency / SECONDS[problem.units[1]])


def warn_if_nonlinear(problem: Problem, u: np.ndarray, frequency: float) -> None:
    """Estimate the shock parameter from the sources to the greatest peak, and to each aim."""
    if not field_unit(problem):
        return
    amplitude, positions, shock = np.abs(u), source_positions(problem), 0.0
    node = np.unravel_index(amplitude.argmax(), u.shape)
    peak = [x[i] for x, i in zip(problem.mesh.nodes, node, strict=True)]
    aims = problem.targets or natural_foci(problem.sources)
    for end in np.clip([peak, *aims], *box_corners(problem.mesh)):
        nearest = positions[np.linalg.norm(positions - end, axis=1).argmin()]
        for start in (positions.mean(axis=0), nearest):  # the first may be the focus, as in a ring
            shock = max(shock, _shock_parameter(problem, amplitude, frequency, start, end))
    if shock > _MOST_SHOCK:
        warn(
            f"At {amplitude[node] / 1e6:.3g} MPa the wave steepens (its shock parameter is about "
            f"{shock:.2g}), so this linear field is wrong: the true peak and the heating are "
            "higher. Lower the amplitude, or run it in time with -wave_nonlinearity."
        )
