"""`cwave modes`: the resonant frequencies of a closed box, as a table, and its modes."""

from __future__ import annotations

import csv
import dataclasses
import math
from typing import Any

from ...compact.krylov.split_matrices import SPACE_OPTIONS, space_choices, split_operators
from ...errors import InputError, warn
from ...io.blocks import replacing
from ...io.hdf5 import require_h5py
from ...jobs.inputs.case import Case, make_case
from ...jobs.inputs.job import Job
from ...jobs.inputs.points import PointReader
from ...jobs.outputs import report
from ...jobs.outputs.folder import SUMMARY, Contents, OutputFolder
from ...jobs.outputs.report import Clock
from ...jobs.outputs.results import HDF5, save_beside
from ...parallel.runtime import importing, on_first_rank
from ...problem.checks import AXES, axis_name
from ...problem.fields import DATA_NAMES
from ...problem.mesh import Mesh
from ...problem.sides import side_name, side_names
from ...problem.sources import PointSource, Source
from ...settings.table import COMMAND_GROUPS, OPTIONS
from ...studies.eigensolver import slepc
from ...studies.modes import Modes, find_modes, ignored_data
from ...units import FREQUENCY, Measure

_TABLE = "modes.csv"
FILES = Contents((SUMMARY, _TABLE, "frequencies.npy", "modes.npy", HDF5, "modes.png", "model.png"))
# The command's options that bear on modes: whole groups, each named by one member, and single ones.
_GROUPS = {"problem", "model", "density", "length_unit", "modes"}
_SINGLE = ("cells", "refine", "grading", "nodes", "output", "overwrite", "hdf5", "pictures")
_USED = {*SPACE_OPTIONS, *_SINGLE}.union(
    *(
        names - {"initial", "initial_smoothing"}
        for names in ({one.name for one in group} for group in COMMAND_GROUPS.values())
        if names & _GROUPS
    )
)


class _Silence:
    """The wavelet of the source without which `make_case` reads no medium."""

    highest_frequency = None

    def __call__(self, time: float) -> float:
        return 0.0


class _NoPoints(PointReader):
    end_time = 1.0

    @property
    def _is_needed(self) -> bool:
        return not (self._settings.problem or self._settings.exact)

    def sources(self) -> list[Source]:
        return [PointSource((0.0,) * self._dim, _Silence())] * self._is_needed

    def sources_within(self, mesh: Mesh) -> list[Source]:
        return [PointSource(mesh.origin, _Silence())] * self._is_needed


def _case(job: Job) -> Case:
    """The medium that the options state, without the data of a built-in problem."""
    settings = job.settings
    for name in OPTIONS:
        if f"wave_{name}" in job.options and name not in _USED:
            raise InputError(
                f"-wave_{name} has no use for modes, which depend on the medium, its sides and the "
                "mesh (-wave_cells) alone. Drop it."
            )
    if settings.speed is not None and not (settings.cells or settings.nodes):
        raise InputError("A uniform medium needs a mesh. Give -wave_cells.")
    # A unit on -wave_near suggests the run's units, as one on a wavelet's frequency does.
    hint = settings.near if isinstance(settings.near, Measure) else None
    case = make_case(dataclasses.replace(settings, frequency=hint), job.comm, _NoPoints)
    if (settings.labels or settings.ct) and case.problem.is_lossy:
        raise InputError(
            "Modes need a medium without losses, and these tissues attenuate. Give -wave_tissues "
            "their speeds and densities alone, as in 0=1500/1000,1=2800/1850."
        )
    if (settings.problem or settings.exact) and (ignored := ignored_data(case.problem)):
        case.readings["left out"] = f"{', '.join(ignored)}, on which modes do not depend"
    case.problem = case.problem.replace(sources=(), receivers=(), **dict.fromkeys(DATA_NAMES))
    return case


def modes(job: Job, folder: OutputFolder) -> int:
    clock, comm = Clock(), job.comm
    slepc()
    case, choices = _case(job), space_choices(job.settings, job.options)
    settings = case.settings
    if settings.hdf5:
        require_h5py()
    with split_operators(case.problem, choices, comm) as operators:
        problem, size = operators.domain.problem, math.prod(case.problem.mesh.shape)
        folder.take(8 * min(settings.modes, size) * size * (1 + settings.hdf5))
        clock.begin_steps()
        found = find_modes(operators, settings.modes, settings.near)
    mesh = problem.mesh
    summary = case.summary(mesh) | {
        "nodes": None if mesh.is_uniform else [x.tolist() for x in mesh.nodes],
        "rigid_sides": problem.rigid,
        "periodic_axes": problem.periodic,
        "scheme": operators.scheme.name,
        "sampling": choices.sampling or "point",
        "seconds": clock.seconds(),
        "modes": {
            "unknowns": operators.free_count,
            "near": settings.near,
            "frequency_unit": _frequency_unit(case),
            "frequencies": found.frequencies.tolist(),
        },
    }
    found = dataclasses.replace(found, problem=case.labelled(problem))
    on_first_rank(comm, lambda: _write_results(found, case, folder))
    report.finish(job, folder, found.problem, summary, _rows(summary, report.count_ranks(comm)))
    return 0


def _frequency_unit(case: Case) -> str:
    return case.units.of(FREQUENCY).symbol if case.units else ""


def _write_results(found: Modes, case: Case, folder: OutputFolder) -> None:
    """Write the files, on one rank."""
    numbered = list(enumerate(found.frequencies.tolist(), 1))
    folder.save_array("frequencies", found.frequencies)
    folder.save_array("modes", found.u)
    with replacing(folder.path / _TABLE) as path, path.open("w", newline="") as file:
        csv.writer(file).writerows([("mode", "frequency"), *numbered])
    if case.settings.hdf5:
        save_beside(folder, found)
    if case.settings.pictures:
        with importing():
            from ...plots.modes import MOST_MODES

        if len(numbered) > MOST_MODES:
            warn(f"modes.png shows the first {MOST_MODES} modes. All are in modes.npy.")
        folder.save_figures({name: found.pictures()[name]() for name in ("modes", "model")})


def _rows(s: dict[str, Any], ranks: str) -> report.Rows:
    own, dim = s["modes"], len(s["cells"])
    unit = own["frequency_unit"] or "cycles per unit of time"
    which = f"nearest to {own['near']:g}" if own["near"] else "lowest"
    rigid = (side_name(side_names(dim)[name], dim) for name in s["rigid_sides"])
    return report.case_rows(s) | {
        "medium": s["sampling"] == "filtered" and "filtered to what the mesh can resolve",
        "rigid sides": ", ".join(rigid),
        "periodic axes": ", ".join(axis_name(AXES.index(name), dim) for name in s["periodic_axes"]),
        "scheme": f"{s['scheme']}, with {own['unknowns']} unknowns",
        "time": "{steps:.3g} s, after {set_up:.2g} s of set-up".format(**s["seconds"])
        + f", on {ranks}",
        "frequencies": f"the {len(own['frequencies'])} {which}, in {unit}",
        **{f"  mode {n}": f"{x:.9g}" for n, x in enumerate(own["frequencies"], 1)},
    }
