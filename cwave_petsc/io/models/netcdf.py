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
from .stored import Request, Stored
from .variables import Variable, from_variables

MARKS = (b"CDF\x01", b"CDF\x02", b"CDF\x05")


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[Any]:
    netcdf = library("netCDF4", f"The NetCDF file {path}")
    with reading_as(path, "NetCDF"), netcdf.Dataset(path.resolve()) as file:
        yield file


def _read_part(path: Path, name: str, box: Box) -> np.ndarray:
    with _opened(path) as file:
        return file[name][box or ...]


def _variables(path: Path, group: Any) -> Iterator[tuple[str, Variable]]:
    folder = group.path.rstrip("/")
    for name, one in group.variables.items():
        if getattr(one.dtype, "kind", "") in ("i", "u", "f"):
            key = f"{folder}/{name}".strip("/")
            scales = {
                axis: f"{dim.group().path}/{dim.name}".strip("/")
                for axis, dim in enumerate(one.get_dims())
                if dim.name in dim.group().variables
            }
            read = functools.partial(_read_part, path, key)
            yield key, Variable(one.shape, read, one.dimensions, vars(one), scales)
    for inner in group.groups.values():
        yield from _variables(path, inner)


def open_netcdf(request: Request) -> Stored:
    path = request.path
    with _opened(path) as file:
        variables, attributes = dict(_variables(path, file)), vars(file)
        sizes = sum(one.size * np.dtype(one.dtype).itemsize for one in file.variables.values())
        if file.disk_format == "NETCDF3" and sizes > path.stat().st_size:
            raise InputError(f"{path} is cut short: its arrays need {sizes:,} bytes.")
    variables = {
        name: Variable(
            one.shape, one.read, one.dims, one.attributes,
            {axis: scale for axis, scale in one.scales.items() if scale in variables},
        )
        for name, one in variables.items()
    }  # fmt: skip
    return from_variables(request, variables, attributes, "NetCDF")
