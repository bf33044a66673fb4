"""Results in one HDF5 file, with their axes and units. docs/reference/formats.md has the layout."""

import contextlib
import io
import json
import math
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError
from ..problem import checks
from ..problem.printing import field_unit
from ..problem.problem import Problem, source_positions
from ..problem.receivers import geophones_of
from ..units import LENGTH, TIME, unit_labels
from .encoding import decoded, encoded
from .formats import library, reading_as

FORMAT_VERSION = 1
CREATOR = "cwave-petsc"
RESULT = "result"
_DESCRIPTION = f"{RESULT}/description"
SUFFIXES = (".h5", ".hdf5")


def require_h5py() -> ModuleType:
    return library("h5py", "Writing HDF5")


class _DeferringFile(io.FileIO):
    """A file that notes a failed write and does not raise it, as HDF5 would then crash."""

    error: OSError | None = None

    def write(self, data: Any) -> int:
        rest = memoryview(data)
        try:
            while rest and not self.error:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.error = error
        return len(data)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.error = error
            return 0


@contextlib.contextmanager
def _created(path: Path) -> Iterator[Any]:
    """A new HDF5 file. If the disk is full, that is raised once the file is closed."""
    with _DeferringFile(path, "w+") as raw:
        try:
            with require_h5py().File(raw, "w") as file:
                yield file
        finally:
            if raw.error:
                raise raw.error


class Variable(NamedTuple):
    """An array with the names of its axes. One whose only axis has its own name is a coordinate."""

    dims: tuple[str, ...]
    values: Any
    unit: str = ""


Variables = dict[str, Variable]


def space_dims(problem: Problem) -> tuple[str, ...]:
    return tuple(checks.axis_name(k, problem.mesh.dim) for k in range(problem.mesh.dim))


def axis_variables(problem: Problem) -> Variables:
    pairs, unit = (
        zip(space_dims(problem), problem.mesh.nodes, strict=True),
        unit_labels(problem.units),
    )
    return {name: Variable((name,), nodes, unit[LENGTH]) for name, nodes in pairs}


def point_variables(problem: Problem) -> Variables:
    """The positions of the sources and the receivers, which are numbered from 1."""
    found = {"coordinate": Variable(("coordinate",), np.array(space_dims(problem)))}
    for owner, points in (("source", source_positions(problem)), ("receiver", problem.receivers)):
        if len(points):
            found[owner] = Variable((owner,), np.arange(1, len(points) + 1))
            unit = unit_labels(problem.units)[LENGTH]
            found[f"{owner}s"] = Variable((owner, "coordinate"), np.array(points), unit)
    return found


def trace_variables(problem: Problem, times: np.ndarray, traces: np.ndarray) -> Variables:
    found, unit = (
        point_variables(problem),
        "" if geophones_of(problem.receivers) else field_unit(problem),
    )
    if len(traces):
        found["time"] = Variable(("time",), times, unit_labels(problem.units)[TIME])
        found["traces"] = Variable(("receiver", "time"), traces, unit)
    return found


def write_hdf5(path: Path, variables: Variables, result: object = None) -> None:
    """Write the real variables, each with its dimension scales. A `result` is described in the
    group of that name, which also has those of its arrays that are no variables."""
    variables = {name: x for name, x in variables.items() if x.values.dtype.kind != "c"}
    with _created(path) as file:
        file.attrs.update(format_version=FORMAT_VERSION, creator=CREATOR)
        for name, (dims, values, unit) in variables.items():
            _fill(file, name, values).attrs.update({"units": unit} if unit else {})
            if dims == (name,):
                file[name].make_scale(name)
        for name, (dims, _, _) in variables.items():
            for axis, dim in zip(file[name].dims, dims, strict=True) if dims != (name,) else ():
                axis.label = dim
                if dim in variables:
                    axis.attach_scale(file[dim])
        if result is None:
            return
        known = {id(one.values): (name, one.values) for name, one in variables.items()}

        def store(values: Any) -> str:
            if id(values) not in known:
                known[id(values)] = f"{RESULT}/array_{len(known)}", values
                _fill(file, *known[id(values)])
            return known[id(values)][0]

        file[_DESCRIPTION] = json.dumps(encoded(result, store))


def read_hdf5(path: Path) -> tuple[Variables, Any]:
    """A file of `write_hdf5`: its result or, if it has none, its variables."""
    with reading_as(path, "HDF5"), library("h5py", "Reading HDF5").File(path, "r") as file:
        if file.attrs.get("creator") != CREATOR:
            raise InputError(
                f"{path} holds no result of ours. For a model use read_model, and for measured "
                "traces read_gathers."
            )
        require_known_version(path, file.attrs["format_version"])
        if _DESCRIPTION in file:
            return {}, decoded(json.loads(file[_DESCRIPTION][()]), lambda name: _read(file[name]))
        return {
            name: Variable(tuple(x.label for x in one.dims), _read(one), one.attrs.get("units", ""))
            for name, one in file.items()
        }, None


def _read(dataset: Any) -> np.ndarray:
    return np.char.decode(dataset[()]) if dataset.dtype.kind == "S" else dataset[()]


def require_known_version(path: Path, version: int) -> None:
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, from a later release. Upgrade cwave-petsc."
        )


def _fill(file: Any, name: str, values: Any) -> Any:
    """Copy in slabs, as the values may be a mapped file that is larger than the memory."""
    if values.dtype.kind == "U":
        return file.create_dataset(name, data=np.char.encode(values))
    dataset = file.create_dataset(name, values.shape, values.dtype)
    thickness = max(2**24 // max(math.prod(values.shape[1:]), 1), 1)
    for start in range(0, values.shape[0], thickness):
        dataset[start : start + thickness] = values[start : start + thickness]
    return dataset
