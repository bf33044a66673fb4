"""The files and the report of a steady state, with its beam's figures and its heating."""

from __future__ import annotations

import contextlib
import csv
import dataclasses
import math
from typing import Any

import numpy as np

from ...errors import InputError
from ...io.blocks import replacing
from ...io.tables import write_csv
from ...problem.checks import AXES, axis_name, format_point
from ...problem.printing import voxels_of
from ...steady.figures import Figures, Peak
from ...steady.focus import Focus
from ...steady.heating import Heating
from ...steady.solver import SteadySolver
from ...steady.state import SteadyState, is_beam
from ..inputs.case import Case
from . import report
from .folder import CHECKPOINT, SUMMARY, Contents, OutputFolder
from .results import HDF5, save_beside, save_on_voxels

_MAPS = ("amplitude", "phase", "intensity", "heat")
_PEAK_KEYS = tuple(Peak.__annotations__)
_RECEIVERS, _FIGURES, _ELEMENTS = "at_receivers.csv", "figures.csv", "elements.csv"
FILES = Contents(
    (
        SUMMARY, "field.npy", _RECEIVERS, _FIGURES, _ELEMENTS, HDF5, "model.png", "final.npy",
        "history.png", "temperature.nii.gz",
        *(f"{name}.{x}" for name in (*_MAPS, "rise", "dose") for x in ("npy", "png", "nii.gz")),
    ),
    progress=(CHECKPOINT,),
)  # fmt: skip


def result_bytes(case: Case) -> float:
    maps = len(_MAPS) + 3 * bool(case.settings.heating)
    return math.prod(case.problem.mesh.shape) * (16 + maps * (12 + 8 * case.settings.hdf5))


def write_results(
    state: SteadyState, case: Case, folder: OutputFolder
) -> tuple[dict[str, Any], str]:
    """Write the files, on one rank. Returns the summary's entries, and the tables to print."""
    problem, settings, figures = state.problem, case.settings, None
    with contextlib.suppress(InputError):  # there may be no peak clear of the sources
        figures = state.figures() if is_beam(problem) else None
    maps = {name: getattr(state, name) for name in _MAPS if name in state.pictures()}
    known = {name: maps[name] for name in _MAPS[2:] if name in maps}
    found: dict[str, Any] = {"focus": None, **{name: float(x.max()) for name, x in known.items()}}
    found |= {"targets": []} if is_beam(problem) else {}
    if figures:
        known["focus"] = Focus(*figures.targets[0][:3])
        found |= _summarised(figures)
        _write_figures(figures, state, folder)
    if state.heating:
        maps |= {"rise": state.heating.rise, "dose": state.heating.dose}
        found["heating"] = _write_heating(state.heating, case, folder)
    folder.save_array("field", state.u)
    for name, values in maps.items():
        folder.save_array(name, values)
        save_on_voxels(folder, settings, problem, name, values)
    if len(problem.receivers):
        _write_receivers(state, folder)
    if len(problem.sources) > 1:
        _write_elements(state, settings.scanner, folder)
    state = dataclasses.replace(state, known=known)
    if settings.hdf5:
        save_beside(folder, state)
    if settings.pictures:
        folder.save_figures({name: draw() for name, draw in state.pictures().items()})
    if figures and settings.scanner and (voxels := voxels_of(problem)):
        found["focus_in_scanner"] = voxels.to_scanner(figures.targets[0].position).tolist()
    return found, "".join(f"\n{table!r}\n" for table in (figures, state.heating) if table)


def _entry(peak: Peak) -> dict[str, Any]:
    size = [None if math.isnan(x) else x for x in peak.size]
    return dict(zip(_PEAK_KEYS, peak, strict=True)) | {"size": size}


def _summarised(figures: Figures) -> dict[str, Any]:
    targets = list(map(_entry, figures.targets))
    return {
        "focus": {key: targets[0][key] for key in _PEAK_KEYS[:3]},
        "targets": targets,
        "tissues": {name: _entry(peak) for name, peak in figures.tissues.items()},
    }


def _write_figures(figures: Figures, state: SteadyState, folder: OutputFolder) -> None:
    axes, rows = AXES[: state.mesh.dim], []
    for name, peak in figures.named().items():
        row = {
            "name": name,
            **dict(zip(axes, peak.position, strict=True)),
            "pressure": peak.pressure,
        }
        row |= dict(zip([f"offset_{x}" for x in axes], peak.offset or [None] * 3, strict=False))
        row |= dict(zip(("length", "width", "second_width"), peak.size, strict=False))
        rows.append(row | {key: getattr(peak, key) for key in _PEAK_KEYS[4:]})
    write_csv(folder.path / _FIGURES, list(rows[0]), rows)


def _write_heating(heating: Heating, case: Case, folder: OutputFolder) -> dict[str, Any]:
    folder.save_array("final", heating.final)
    whole = "temperature", heating.temperature, heating.baseline
    save_on_voxels(folder, case.settings, heating.problem, *whole)
    return {
        "baseline": heating.baseline,
        "tissues": {
            name: {"rise": x.rise, "position": x.position, "dose": x.dose}
            for name, x in heating.by_tissue.items()
        },
        "times": heating.times.tolist(),
        "hottest": heating.hottest.tolist(),
    }


def _write_elements(state: SteadyState, in_scanner: bool, folder: OutputFolder) -> None:
    """Each source's phase and amplitude, as a driver needs them, beside its given position."""
    rows, voxels = [], voxels_of(state.problem)
    for one in state.problem.sources:
        wavelet: Any = one.wavelet
        phase = wavelet.phase - 2 * np.pi * state.frequency * one.delay
        position = (
            voxels.to_scanner(one.position).tolist() if in_scanner and voxels else one.position
        )
        row = dict(zip(AXES, position, strict=False)) | {"phase (deg)": math.degrees(phase) % 360}
        rows.append(row | {"amplitude": one.amplitude * wavelet.amplitude})
    write_csv(folder.path / _ELEMENTS, list(rows[0]), rows)


def _write_receivers(state: SteadyState, folder: OutputFolder) -> None:
    values, dim = state.at_receivers, state.mesh.dim
    titles = [*(axis_name(k, dim) for k in range(dim)), "real", "imaginary", "amplitude", "phase"]
    columns = state.problem.receivers, values.real, values.imag, np.abs(values), np.angle(values)
    with replacing(folder.path / _RECEIVERS) as path, path.open("w", newline="") as file:
        csv.writer(file).writerows([titles, *np.column_stack(columns).tolist()])


def summarise_plan(solver: SteadySolver, case: Case) -> dict[str, Any]:
    """The part of summary.json that is known before the solve. Its steps are those of a period."""
    own = {
        "frequency": solver.problem.highest_frequency,
        "ksp": solver.krylov.kind,
        "periods_per_iteration": solver.periods,
        "blur": solver.blur,
    }
    return report.summarise_plan(solver.stepper, solver.given, case) | {"steady": own}


def plan_rows(s: dict[str, Any], solver: SteadySolver) -> report.Rows:
    rows, own = report.plan_rows(s, solver.stepper), s["steady"]
    rows["time step"] = str(rows["time step"]).partition(" steps to")[0] + " steps in a period"
    return rows | {
        "steady state": "by WaveHoltz, which is not the paper's, with "
        f"{own['periods_per_iteration']} period{'s' * (own['periods_per_iteration'] > 1)} "
        "in an iteration",
        "near the sources": f"the field is smoothed within {own['blur']:.2g} {s['length_unit']}",
        "KSP": own["ksp"],
    }


def result_rows(s: dict[str, Any]) -> report.Rows:
    own, unit, rows = s["steady"], s["length_unit"], report.Rows()
    if focus := own["focus"]:
        place = ", ".join(f"{round(x, _decimals(s)) + 0:.12g}" for x in focus["position"])
        widths = " × ".join("(past the box)" if x is None else f"{x:.3g}" for x in focus["size"])
        rows["focus"] = f"at ({place}) {unit}, with the amplitude {focus['pressure']:.4g}"
        across = " and across it" * (len(focus["size"]) > 1)
        rows["−6 dB size"] = f"{widths} {unit}, along the beam{across}"
    elif "targets" in own:
        rows["focus"] = "none: the amplitude has no peak clear of the sources"
    if "focus_in_scanner" in own:
        rows["in the scanner"] = format_point(np.round(own["focus_in_scanner"], _decimals(s)) + 0)
    if "intensity" not in own:
        return rows | {"intensity": "needs -wave_density, in kg/m³"}
    rows["intensity"] = (
        f"up to {own['intensity'] / 1e4:.4g} W/cm², at the sources too, if the field is in Pa"
    )
    return rows | {"heat": "heat" in own and f"up to {own['heat'] / 1e6:.4g} W/cm³"}


def _decimals(s: dict[str, Any]) -> int:
    """Enough for a tenth of a cell."""
    cell = min(size / count for size, count in zip(s["lengths"], s["cells"], strict=True))
    return max(math.ceil(-math.log10(cell / 10)), 0)
