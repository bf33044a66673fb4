"""`load`, which opens a saved result, or a folder that the command wrote in any release."""

from __future__ import annotations

import contextlib
import copy
import csv
import json
import math
import os
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from ..io.encoding import decoded
from ..io.gathers.gathers import read_gathers
from ..io.hdf5 import Variables, read_hdf5, require_known_version
from ..io.snapshots import read_series
from ..problem.fields import Unstored
from ..problem.mesh import Mesh
from ..problem.printing import field_unit
from ..problem.problem import Problem
from ..problem.sources import PointSource
from ..problem.wavelets import SampledWavelet
from ..steady.figures import Figures, Peak
from ..steady.focus import Focus
from ..steady.heating import Heating, TissueHeating
from ..steady.state import SteadyState
from ..studies.convergence import TABLES, read_study
from ..studies.modes import Modes
from ..survey.imaging.fwi import Inversion
from ..survey.imaging.rtm import Image, image_title
from ..text import existing_file
from ..units import FREQUENCY, SECONDS, Units
from .folder_results import ComparisonResult, SurveyResult
from .outputs.folder import SUMMARY
from .outputs.results import HDF5, with_frames
from .result import Result

Summary = dict[str, Any]
_NO_STEPS = np.empty(0, int)


def load(path: str | os.PathLike[str]) -> Any:
    """Open a result that `save` wrote, or any output folder of the command.

    A folder does not hold the medium. Its result draws without it, and its `problem` has the mesh,
    the units, the sources and the receivers. Its `summary` is the folder's summary.json.

    Args:
        path: An .h5 file, or a folder.

    Returns:
        A `Result`, `SteadyState`, `Modes`, `Convergence`, `Image`, `Inversion` or `Heating`. A
        survey's folder gives its `times` and `data`, and a comparison's its `table`.

    Raises:
        InputError: The path holds no finished result, or a file of it is missing or damaged.
    """
    own = Path(path).expanduser()
    own = own.parent if own.name == SUMMARY and own.is_file() else own
    try:
        return _from_folder(own) if own.is_dir() else _from_file(existing_file(own, "result"))
    except InputError:
        raise
    except FileNotFoundError as error:
        raise InputError(
            f"The result in {path} lacks {error.filename or error}. Restore it."
        ) from None
    except (OSError, EOFError, ValueError, LookupError, TypeError) as error:
        raise InputError(
            f"Cannot read the result in {path}, as a file of it is damaged or cut short "
            f"({type(error).__name__}: {error}). Copy it again, or run the job again."
        ) from None


def _from_folder(folder: Path) -> Any:
    if not (folder / SUMMARY).is_file():
        if (folder / TABLES[0]).is_file():
            return read_study(_rows(folder / TABLES[0]))
        if (folder / "compare.csv").is_file():
            return ComparisonResult(
                *(_columns(folder / f"{x}.csv") for x in ("compare", "residuals"))
            )
        raise InputError(
            f"{folder} has no {SUMMARY}, so it holds no finished result. If its job was stopped, "
            "go on with -wave_restart. cwave check and the `folder` of invert keep no result."
        )
    summary = json.loads((folder / SUMMARY).read_text("utf-8-sig"))
    require_known_version(folder / SUMMARY, summary["format_version"])
    kind = summary.get("kind") or next((x for x in ("steady", "modes") if x in summary), "run")
    return _READERS[kind](folder, summary, problem=_problem(summary), summary=summary)


def _rows(path: Path) -> list[dict[str, str]]:
    with path.open(newline="", encoding="utf-8-sig") as file:
        return list(csv.DictReader(file))


def _columns(path: Path) -> dict[str, np.ndarray]:
    rows = _rows(path)
    found = {name: np.array([row[name] for row in rows]) for name in (rows or [{}])[0]}
    for name in found.keys() - {"variant", "failure"}:
        with contextlib.suppress(ValueError):
            found[name] = np.array([float(x or "nan") for x in found[name]])
    return found


def _array(folder: Path, name: str) -> Any:
    """An array that the folder may lack."""
    return np.load(path) if (path := folder / f"{name}.npy").exists() else None


def _bare_problem(
    mesh: Mesh, units: tuple[str, str], sources: Any, receivers: Any, **more: Any
) -> Problem:
    """A problem of which only the geometry is known."""
    points = [PointSource(x, Unstored("wavelet")) for x in sources]
    given = {"sources": points, "receivers": receivers, "units": units if units[0] else None}
    return Problem(mesh, speed=Unstored("speed"), **given, **more)


def _problem(s: Summary) -> Problem:
    if "stated_problem" in s:
        problem = copy.copy(decoded(s["stated_problem"], np.array))
        if problem.receivers is None:
            vars(problem)["receivers"] = np.reshape(s.get("receivers", []), (-1, problem.mesh.dim))
        return problem
    mesh = (
        Mesh.from_nodes(*s["nodes"])
        if s.get("nodes")
        else Mesh(s["lengths"], s["cells"], s.get("origin", 0))
    )
    units = s["length_unit"], s.get("time_unit", "s")
    sides = {"absorb": "absorbing_sides", "rigid": "rigid_sides", "periodic": "periodic_axes"}
    return _bare_problem(
        mesh, units, s.get("sources", ()), s.get("receivers", ()),
        end_time=s.get("end_time"), **{name: s.get(key, ()) for name, key in sides.items()},
    )  # fmt: skip


def _traces(folder: Path, problem: Problem) -> tuple[np.ndarray, np.ndarray]:
    """The times and the traces, from the most exact of the files that the run was asked for."""
    times = np.load(folder / "times.npy")
    if (traces := _array(folder, "traces")) is not None:
        return times, traces
    if (folder / "traces.csv").exists():
        return times, np.loadtxt(folder / "traces.csv", delimiter=",", skiprows=1, ndmin=2).T[1:]
    file = folder / HDF5 if (folder / HDF5).exists() else folder / "traces.sgy"
    gathers = read_gathers(file, length_unit=problem.units[0], time_unit=problem.units[1])
    return gathers.times, np.vstack(list(gathers.data))


def _run(folder: Path, s: Summary, **common: Any) -> Result:
    problem, maps = common["problem"], {name: _array(folder, name) for name in ("peak", "rms")}
    times, traces = _traces(folder, problem)
    result = Result(
        problem.mesh, np.load(folder / "field.npy"), times, traces, _NO_STEPS,
        s.get("measured_error"), time=s["end_time"], **maps, **common,
    )  # fmt: skip
    return with_frames(result, read_series(folder, problem.mesh))


def _with_tuples(entry: dict[str, Any]) -> dict[str, Any]:
    """A summary's lists as tuples, in which null stands for NaN."""
    return {
        key: tuple(math.nan if x is None else x for x in value)
        if isinstance(value, list)
        else value
        for key, value in entry.items()
    }


def _steady(folder: Path, s: Summary, problem: Problem, **common: Any) -> SteadyState:
    own, values = s["steady"], np.empty(0, complex)
    if len(problem.receivers):
        columns = _columns(folder / "at_receivers.csv")
        values = columns["real"] + 1j * columns["imaginary"]
    known = {name: np.load(folder / f"{name}.npy") for name in ("intensity", "heat") if name in own}
    if focus := own["focus"]:
        known["focus"] = Focus(**_with_tuples(focus))
    if own.get("targets"):
        targets = [Peak(**_with_tuples(x)) for x in own["targets"]]
        tissues = {name: Peak(**_with_tuples(x)) for name, x in own["tissues"].items()}
        known["figures"] = Figures(targets, tissues, (s["length_unit"], field_unit(problem)))
    if heated := own.get("heating"):
        rise, dose, final = (np.load(folder / f"{x}.npy") for x in ("rise", "dose", "final"))
        common["heating"] = Heating(
            rise, dose, final, np.array(heated["times"]), np.array(heated["hottest"]),
            heated["baseline"],
            {name: TissueHeating(**_with_tuples(x)) for name, x in heated["tissues"].items()},
            problem=problem,
        )  # fmt: skip
    return SteadyState(
        problem, own["frequency"], np.load(folder / "field.npy"), values, own["iterations"],
        own["steps"], own["blur"], s["measured_error"], known=known, **common,
    )  # fmt: skip


def _modes(folder: Path, s: Summary, **common: Any) -> Modes:
    frequencies, modes = (np.load(folder / f"{name}.npy") for name in ("frequencies", "modes"))
    return Modes(frequencies, modes, common["problem"].mesh, **common)


def _estimates(folder: Path, s: Summary) -> list[SampledWavelet] | None:
    if not (folder / "wavelet.csv").exists():
        return None
    own = (folder / f"wavelets/shot-{number}.csv" for number in s["shots"])
    files = [file if file.exists() else folder / "wavelet.csv" for file in own]
    return [SampledWavelet(*np.loadtxt(x, delimiter=",", skiprows=1).T) for x in files]


def _survey(folder: Path, s: Summary, **common: Any) -> SurveyResult:
    recorded, shots = _traces(folder, common["problem"]), (s["shots"], s["receiver_counts"])
    return SurveyResult(*recorded, *shots, _estimates(folder, s), **common)


def _image(folder: Path, s: Summary, **common: Any) -> Image:
    residuals = np.array(s["residuals"])
    title = image_title(residuals, is_time_reversal="wave_time_reversal" in s["options"])
    return Image(np.load(folder / "image.npy"), residuals, _estimates(folder, s), title, **common)


def _inversion(folder: Path, s: Summary, **common: Any) -> Inversion:
    fields = {name: _array(folder, name) for name in ("density", "quality", "wavelets")}
    counts = {name: s[name] for name in ("skipped", "skipped_at_start", "traces") if name in s}
    return Inversion(
        np.load(folder / "speed.npy"), np.array(s["misfits"]), np.array(s["bands"]),
        s["evaluations"], estimates=_estimates(folder, s), reasons=tuple(s.get("reasons", ())),
        solves=np.array(s["solves"]) if "solves" in s else None, **fields, **counts, **common,
    )  # fmt: skip


_READERS: dict[str, Any] = {
    "run": _run, "steady": _steady, "modes": _modes, "survey": _survey, "fit": _survey,
    "migrate": _image, "invert": _inversion,
}  # fmt: skip


def _from_file(path: Path) -> Any:
    variables, result = read_hdf5(path)
    if result is None and path.name == HDF5 and path.with_name("field.npy").exists():
        return _from_folder(path.parent)  # which tells more of its problem
    return _from_variables(variables, path) if result is None else result


def _from_variables(variables: Variables, path: Path) -> Result | SteadyState | Modes:
    """The result in a results.h5 of the command. The figures that only its folder has are NaN."""
    found: dict[str, Any] = {name: one.values for name, one in variables.items()}
    if not found.keys() & {"field", "amplitude"}:
        raise InputError(f"{path} holds traces alone. Open it with read_gathers.")
    mesh = Mesh.from_nodes(*(found[x] for x in ("x", "y", "depth") if x in found))
    length = variables["x"].unit
    time = next((variables[x].unit for x in ("time", "snapshot_time") if x in found), "s")
    problem = _bare_problem(
        mesh, (length, time), found.get("sources", ()), found.get("receivers", ())
    )
    if "frequencies" in found:
        unit = variables["frequencies"].unit
        time = next((x for x in SECONDS if Units(time=x).of(FREQUENCY).symbol == unit), "s")
        return Modes(
            found["frequencies"],
            found["field"],
            mesh,
            problem=_bare_problem(mesh, (length, time), (), ()),
        )
    if "amplitude" in found:
        known: dict[str, Any] = {
            name: found[name] for name in ("intensity", "heat") if name in found
        }
        u = found["amplitude"] * np.exp(1j * found["phase"])
        return SteadyState(problem, math.nan, u, np.empty(0, complex), 0, 0, math.nan, known=known)
    times, more = found.get("time", np.empty(0)), ("peak", "rms", "snapshots")
    return Result(
        mesh, found["field"], times, found.get("traces", np.empty((0, 0))), _NO_STEPS,
        time=float(times[-1]) if times.size else math.nan, problem=problem,
        snapshot_times=found.get("snapshot_time"), **{name: found.get(name) for name in more},
    )  # fmt: skip
