"""HDF5, through h5py. The file is open only while a part of it is read."""

import contextlib
import functools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ...problem.boxes import Box
from ..libraries import library, reading_as
from .stored import Request, Stored
from .variables import Variable, as_text, from_variables

MARK = b"\x89HDF"


@contextlib.contextmanager
def opened(path: Path, kind: str = "HDF5") -> Iterator[Any]:
    h5py = library("h5py", f"The {kind} file {path}")
    with reading_as(path, kind), h5py.File(path, "r") as file:
        yield file


def read_part(path: Path, name: str, box: Box) -> np.ndarray:
    """Packed values are unpacked, and those that stand for a gap are masked."""
    with opened(path) as file:
        values, told = np.asarray(file[name][box]), file[name].attrs
        for gap in {"_FillValue", "missing_value"} & told.keys():
            values = np.ma.masked_equal(values, np.ravel(told[gap])[0])
        if {"scale_factor", "add_offset"} & told.keys():
            values = values * float(np.ravel(told.get("scale_factor", 1))[0])
            values += float(np.ravel(told.get("add_offset", 0))[0])
        return values


def datasets(file: Any) -> dict[str, Any]:
    found: dict[str, Any] = {}
    file.visititems(lambda name, node: found.update({name: node} if hasattr(node, "dtype") else {}))
    return {name: node for name, node in found.items() if node.shape is not None}


def _attributes(node: Any) -> dict[str, Any]:
    return {name: node.attrs[name] for name in node.attrs if not name.endswith("_LIST")}


def open_hdf5(request: Request) -> Stored:
    variables = {}
    with opened(request.path) as file:
        shared = _attributes(file)
        for name, node in datasets(file).items():
            if node.dtype.kind not in "iuf":
                shared[name.rpartition("/")[2]] = as_text(node[()]) if node.size == 1 else None
                continue
            inherited = _attributes(node.parent) if node.parent.name != "/" else {}
            variables[name] = Variable(
                node.shape,
                functools.partial(read_part, request.path, name),
                tuple(axis.label for axis in node.dims),
                inherited | _attributes(node),
                {k: axis[0].name.strip("/") for k, axis in enumerate(node.dims) if len(axis)},
            )
    return from_variables(request, variables, shared, "HDF5")
