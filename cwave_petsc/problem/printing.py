"""How a problem is shown: its rows for `print`, and the names and units of its axes and field."""

import collections
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from ..units import LENGTH, METRES, SPEED, TIME, unit_labels
from . import checks, fields
from .receivers import sensors_of
from .sides import side_name, side_names
from .voxels import Voxels

Rows = dict[str, object]  # a text by its label; a row whose value is false is left out
_LONGEST_NAME = 70
_SAMPLED_VALUES = 2**22  # a range over more would make printing slow
_SEISMIC_METRES = 20  # a smaller box is a room, a tank or a body


def voxels_of(problem: Any) -> Voxels | None:
    """Those of the NIfTI file that the problem's mesh or its medium comes from, if one does."""
    meshes = problem.mesh, getattr(problem.speed, "mesh", None)
    return next(filter(None, (getattr(mesh, "voxels", None) for mesh in meshes)), None)


def axis_titles(problem: Any) -> list[str]:
    """What pictures and xarrays call the axes. Only a seismic model's last one is a depth."""
    mesh, unit = problem.mesh, unit_labels(problem.units)[LENGTH]
    if mesh.dim == 1 or not unit:
        return list(checks.AXES[: mesh.dim])
    is_large = max(mesh.lengths) * METRES[unit] >= _SEISMIC_METRES
    return [
        *checks.AXES[: mesh.dim - 1],
        "depth" if is_large and not voxels_of(problem) else "z",
    ]


def field_unit(problem: Any) -> str:
    """The field of transducers or of Westervelt's equation is in Pa. No other has a known unit."""
    is_driven = problem.sources and all(one.sends_derivative for one in problem.sources)
    is_pressure = is_driven or problem.nonlinearity is not None
    return "Pa" if is_pressure and unit_labels(problem.units)[LENGTH] else ""


def printed(title: str, rows: Mapping[str, object]) -> str:
    shown = {label: str(text).strip() for label, text in rows.items() if text}
    width = max(map(len, shown), default=0)
    return "\n".join([title, *(f"  {label:{width}}  {text}" for label, text in shown.items())])


def table_text(rows: list[list[str]]) -> str:
    """Columns of text. The first is aligned to the left, and the others to the right."""
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    return "\n".join(
        "  ".join([name.ljust(first), *map(str.rjust, cells, widths)]) for name, *cells in rows
    )


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def tally(names: Iterable[str]) -> str:
    """Such as "3 PointSources, 1 Bowl"."""
    return ", ".join(counted(n, name) for name, n in collections.Counter(names).items())


def value_range(values: Any, unit: str = "") -> str:
    """An array's least and greatest value, or what else stands for a field."""
    if fields.is_vec(values):
        return "a Vec"
    if callable(values):
        return getattr(values, "description", "a function")
    if not np.size(values):
        return ""
    is_sampled = np.size(values) > _SAMPLED_VALUES and isinstance(values, np.memmap)
    values = values[len(values) // 2] if is_sampled else values
    ends = dict.fromkeys(f"{float(x):.4g}" for x in (np.min(values), np.max(values)))
    return f"{' to '.join(ends)} {unit}".strip() + " in its middle plane" * is_sampled


def mesh_words(mesh: Any, unit: str) -> str:
    box = " × ".join(f"{x[0]:g} to {x[-1]:g}".join("[]") for x in mesh.nodes)
    uneven = ", uneven" * (not mesh.is_uniform)
    return f"{checks.format_shape(mesh.shape)} nodes{uneven}, over {box} {unit}".strip()


def source_words(sources: Iterable[Any]) -> str:
    sources = list(sources)
    wavelets = {id(one.wavelet): one.wavelet for one in sources}.values()
    names = list(dict.fromkeys(map(_wavelet_name, wavelets)))
    kinds = tally(type(one.support or one).__name__ for one in sources)
    return kinds and f"{kinds}; {names[0] if len(names) == 1 else counted(len(names), 'wavelet')}"


def _wavelet_name(wavelet: Any) -> str:
    is_short = type(wavelet).__repr__ is not object.__repr__ and not hasattr(wavelet, "__code__")
    name = repr(wavelet) if is_short else getattr(wavelet, "__name__", type(wavelet).__name__)
    return name if len(name) <= _LONGEST_NAME else name[:_LONGEST_NAME] + "…"


def problem_rows(problem: Any) -> Rows:
    units, dim = unit_labels(problem.units), problem.mesh.dim
    of_fields = {"speed": units[SPEED]}
    of_fields["attenuation"] = f"dB/(cm·MHz^{problem.attenuation_power or 1:g})"
    given = {name: getattr(problem, name) for name in (*fields.FIELDS, "topography", "reaction")}
    sensors = sensors_of(problem.receivers).values()
    kinds = ["geophone" if one.direction else type(one).__name__ for one in sensors]

    def sides(names: Iterable[str]) -> str:
        return ", ".join(side_name(side_names(dim)[name], dim) for name in names)

    return {
        "mesh": mesh_words(problem.mesh, units[LENGTH]),
        "end time": problem.end_time and f"{problem.end_time:g} {units[TIME]}",
        **{n: value_range(x, of_fields.get(n, "")) for n, x in given.items() if x is not None},
        "a": set(problem.a) != {1} and checks.format_point(problem.a),
        "tissues": problem.tissues
        and ", ".join(dict.fromkeys(x.name for x in problem.tissues.tissues[:8])),
        "targets": ", ".join(map(checks.format_point, problem.targets[:8])),
        "sources": source_words(problem.sources),
        "receivers": tally(["point"] * (len(problem.receivers) - len(kinds)) + kinds),
        "absorbing": sides(problem.absorb),
        "rigid": sides(problem.rigid),
        "periodic": ", ".join(problem.periodic),
        "exact": problem.exact is not None and "known",
    }
