"""The files of a steady state."""

from __future__ import annotations

import contextlib
import csv
import math
from typing import Any

import numpy as np

from ...errors import InputError
from ...io.blocks import replacing
from ...io.hdf5 import write_hdf5
from ...lazy import importing
from ...problem.checks import axis_name
from ...problem.sources import Transducer
from ...steady.focus import Focus
from ...steady.state import SteadyState
from ..inputs.case import Case
from .folder import SUMMARY, Contents, OutputFolder
from .results import CHECKPOINT

_MAPS = ("amplitude", "phase", "intensity", "heat")
_RECEIVERS, _HDF5 = "at_receivers.csv", "results.h5"
FILES = Contents(
    (
        SUMMARY, "field.npy", _RECEIVERS, _HDF5, "model.png",
        *(f"{name}.{ending}" for name in _MAPS for ending in ("npy", "png")),
    ),
    progress=(CHECKPOINT,),
)  # fmt: skip


def result_bytes(case: Case) -> float:
    return math.prod(case.problem.mesh.shape) * (16 + 8 * len(_MAPS) * (1 + case.settings.hdf5))


def _focus(state: SteadyState, case: Case) -> Focus | None:
    """That of a transducer or of a steered array, if it has one."""
    if case.settings.focus or any(isinstance(one, Transducer) for one in state.problem.sources):
        with contextlib.suppress(InputError):
            return state.focus(case.settings.focus)
    return None


def read_off(state: SteadyState, case: Case, folder: OutputFolder) -> dict[str, Any]:
    """Write the files, on one rank. Returns the figures for the summary."""
    problem, focus = state.problem, _focus(state, case)
    count = 2 if problem.density is None or not case.units else 3 + problem.is_lossy
    maps = {name: getattr(state, name) for name in _MAPS[:count]}
    for name, values in (maps | {"field": state.u}).items():
        folder.save_array(name, values)
    if len(problem.receivers):
        _write_receivers(state, folder)
    if case.settings.hdf5:
        with replacing(folder.path / _HDF5) as path:
            write_hdf5(path, problem, case.units, np.empty(0), np.empty(0), maps)
    if case.settings.pictures:
        with importing():
            from ...plots import pictures

        through, unit = focus and focus.position, case.labels[0]
        figures = {
            name: pictures.plot_steady(problem, values, name, unit, through)
            for name, values in maps.items()
        }
        folder.save_figures(figures | {"model": pictures.plot_model(problem, *case.labels)})
    found = focus and {
        "position": focus.position,
        "pressure": focus.pressure,
        "size": [None if np.isnan(x) else x for x in focus.size],
    }
    greatest = {name: float(maps[name].max()) for name in _MAPS[2:count]}
    return {"focus": found, **greatest}


def _write_receivers(state: SteadyState, folder: OutputFolder) -> None:
    values, dim = state.at_receivers, state.mesh.dim
    titles = [*(axis_name(k, dim) for k in range(dim)), "real", "imaginary", "amplitude", "phase"]
    columns = state.problem.receivers, values.real, values.imag, np.abs(values), np.angle(values)
    with replacing(folder.path / _RECEIVERS) as path, path.open("w", newline="") as file:
        csv.writer(file).writerows([titles, *np.column_stack(columns).tolist()])
