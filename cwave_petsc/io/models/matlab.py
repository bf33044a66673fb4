"""MATLAB's .mat: through SciPy up to version 7, and through h5py from 7.3 on.

Either way, the axes are in the order in which MATLAB indexes them.
"""

import functools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ...problem.boxes import Box
from ..libraries import reading_as
from . import hdf5
from .stored import Request, Stored
from .variables import Variable, as_text, from_variables, in_memory

MARK = b"MATLAB"


def _read_transposed(path: Path, name: str, box: Box) -> np.ndarray:
    return hdf5.read_part(path, name, box[::-1]).T


def _open_hdf5_kind(request: Request) -> Stored:
    variables, texts = {}, {}
    with hdf5.opened(request.path, "MATLAB 7.3") as file:
        for name, node in hdf5.datasets(file).items():
            if as_text(node.attrs.get("MATLAB_class")) == "char" and node.size < 100:
                texts[name.rpartition("/")[2]] = "".join(map(chr, node[()].ravel()))
            elif node.dtype.kind in "iuf" and not name.startswith("#"):
                read = functools.partial(_read_transposed, request.path, name)
                variables[name] = Variable(node.shape[::-1], read)
    return from_variables(request, variables, texts, "MATLAB 7.3")


def _members(contents: dict[str, Any], folder: str = "") -> Iterator[tuple[str, Any]]:
    for name, value in contents.items():
        if isinstance(value, dict):
            yield from _members(value, f"{folder}{name}/")
        elif not name.startswith("__"):
            yield folder + name, value


def open_matlab(request: Request) -> Stored:
    from scipy.io import loadmat

    with request.path.open("rb") as file:
        if file.read(516)[512:] == hdf5.MARK:
            return _open_hdf5_kind(request)
    with reading_as(request.path, "MATLAB"):
        members = dict(_members(loadmat(request.path, appendmat=False, simplify_cells=True)))
    texts = {name.rpartition("/")[2]: v for name, v in members.items() if isinstance(v, str)}
    variables = {
        name: in_memory(np.asarray(value))
        for name, value in members.items()
        if isinstance(value, np.ndarray | float | int) and np.asarray(value).dtype.kind in "iuf"
    }
    return from_variables(request, variables, texts, "MATLAB", is_loaded=True)
