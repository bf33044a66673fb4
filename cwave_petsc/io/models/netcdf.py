"""NetCDF of every version, through netCDF4, which unpacks values and masks gaps."""

import contextlib
import functools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError
from ...problem.boxes import Box
from ..libraries import library, reading_as
from . import hdf5
from .stored import FileStart, Format, Request, Stored
from .variables import Contents, Variable, from_contents


def _is_netcdf(start: FileStart) -> bool:
    if start.data.startswith(hdf5.MARK):  # version 4
        return any(x in start.data for x in (b"_NCProperties", b"_Netcdf4", b"netCDF dimension"))
    return start.data.startswith((b"CDF\x01", b"CDF\x02", b"CDF\x05"))


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[Any]:
    netcdf = library("netCDF4", f"The NetCDF file {path}")
    with reading_as(path, "NetCDF"), netcdf.Dataset(path.resolve()) as file:
        yield file


def _read_part(path: Path, name: str, box: Box) -> np.ndarray:
    with _opened(path) as file:
        return file[name][box or ...]


def _is_numeric(variable: Any) -> bool:
    return getattr(getattr(variable, "dtype", None), "kind", "") in ("i", "u", "f")


def _variables(path: Path, group: Any) -> Iterator[tuple[str, Variable]]:
    folder = group.path.rstrip("/")
    for name, one in group.variables.items():
        if _is_numeric(one):
            key = f"{folder}/{name}".strip("/")
            scales = {
                axis: f"{dim.group().path}/{dim.name}".strip("/")
                for axis, dim in enumerate(one.get_dims())
                if _is_numeric(dim.group().variables.get(dim.name))
            }
            read = functools.partial(_read_part, path, key)
            yield key, Variable(one.shape, read, one.dimensions, vars(one), scales)
    for inner in group.groups.values():
        yield from _variables(path, inner)


def contents(path: Path) -> Contents:
    with _opened(path) as file:
        variables, attributes = dict(_variables(path, file)), vars(file)
        sizes = sum(one.size * np.dtype(one.dtype).itemsize for one in file.variables.values())
        if file.disk_format == "NETCDF3" and sizes > path.stat().st_size:
            raise InputError(f"{path} is cut short: its arrays need {sizes:,} bytes.")
    return Contents(variables, attributes, "NetCDF")


def _open(request: Request) -> Stored:
    return from_contents(request, contents(request.path))


FORMAT = Format(_open, _is_netcdf, (".nc",), ("key",))
