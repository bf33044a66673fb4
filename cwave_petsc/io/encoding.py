"""A result with its problem as JSON, and back. Nothing in a file is ever run as code.

An object is {"type": its class, "fields": its attributes}, for the classes that `storable` has
marked. An array is {"array": a reference}, whose meaning is up to the caller.
"""

import copy
import dataclasses
import inspect
import json
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from ..errors import InputError, warn
from ..problem import fields
from ..problem.boxes import whole
from ..problem.fields import SampledFunction, Unstored
from ..problem.mesh import Mesh
from ..problem.printing import voxels_of
from ..problem.problem import Problem
from ..problem.receivers import Receiver, SensorArray, with_sensors
from ..problem.shapes import Bowl, Disc, Rectangle, Ring, Surface
from ..problem.sources import PointSource, Source, Transducer
from ..problem.tissues import Tissue, TissueMap
from ..problem.topography import Topography
from ..problem.voxels import Voxels
from ..problem.wavelets import Harmonic, Ricker, SampledWavelet, Sweep, ToneBurst
from ..units import NO_UNITS, Dimensionless

Class = TypeVar("Class", bound=type)
_CLASSES: dict[str, Any] = {
    one.__name__: one
    for one in (
        Problem, Unstored, PointSource, Transducer, Receiver, Bowl, Disc, Rectangle, Ring, Surface,
        Harmonic, Ricker, Sweep, ToneBurst, Tissue, TissueMap, Voxels,
    )
}  # fmt: skip


def storable(kind: Class) -> Class:
    """Mark a dataclass or a NamedTuple. Its name and those of its fields become part of files."""
    _CLASSES[kind.__name__] = kind
    return kind


def stored_problem(problem: Problem, with_arrays: bool = True) -> Problem:
    """The problem as a file can hold it. A function of space becomes its values at the nodes or,
    like any array if not `with_arrays`, `Unstored`. So does a function of time."""
    found = copy.copy(problem)
    vars(found)["mesh"] = mesh = copy.copy(problem.mesh)
    mesh.voxels = voxels_of(problem)
    vars(found)["tissues"] = problem.tissues if with_arrays else None
    for name in (*fields.FIELDS, "topography", "reaction", "exact"):
        if isinstance(field := getattr(problem, name), float | Unstored | None):
            continue
        is_timed = callable(field) and name in ("f", "g", "reaction", "exact")
        vars(found)[name] = Unstored(name)
        if with_arrays and not (is_timed or fields.is_vec(field)):
            try:
                vars(found)[name] = _at_nodes(name, field, mesh)
            except InputError as error:
                warn(f"The result is stored without its {name}. {error}")
    return found


def _at_nodes(name: str, field: Any, mesh: Mesh) -> np.ndarray | float:
    if name != "topography":
        values = fields.sample(name, field, mesh, whole(mesh.shape))
        loses = callable(field) and getattr(field, "mesh", None) != mesh
        return values.view(SampledFunction) if loses or type(field) is SampledFunction else values
    depths = Topography(field, mesh)(*np.ix_(*mesh.nodes[:-1])) if callable(field) else field
    return depths if depths.ndim else float(depths)


def _attributes(value: Any) -> dict[str, Any]:
    if isinstance(value, tuple):
        return dict(zip(inspect.signature(type(value)).parameters, value, strict=True))
    names = (x.name for x in dataclasses.fields(value) if x.metadata.get("is_stored", True))
    return {name: getattr(value, name) for name in names}


def encoded(value: Any, store: Callable[[Any], Any]) -> Any:
    """JSON's values. `store` takes each array, and returns the reference to it."""

    def inner(part: Any) -> Any:
        return encoded(part, store)

    if isinstance(value, np.generic):
        return value.item()
    if value is None or isinstance(value, str | int | float):
        return value
    if _CLASSES.get(name := type(value).__name__) is type(value):
        return {"type": name, "fields": {k: inner(x) for k, x in _attributes(value).items()}}
    if isinstance(value, Dimensionless):
        return {"no units": []}
    if isinstance(value, list | tuple):
        items = list(map(inner, value))
        return items if isinstance(value, list) else {"tuple": items}
    if isinstance(value, dict):
        return {"dict": {key: inner(x) for key, x in value.items()}}
    if isinstance(value, Mesh):
        even = value.lengths, value.cells, value.origin
        form = {"even": even} if Mesh(*even) == value else {"nodes": inner(value.nodes)}
        return {"mesh": form | {"voxels": inner(value.voxels)}}
    if isinstance(value, SampledWavelet):
        return {"samples": inner([value.times, value.values])}
    if isinstance(value, SensorArray) and value.sensors:
        return {"sensors": inner([np.array(value), value.sensors])}
    if hasattr(value, "__array__"):
        return {"array": store(value)} | (
            {"sampled": True} if type(value) is SampledFunction else {}
        )
    if isinstance(value, Source):  # of the user's own class
        return inner(PointSource(value.position, Unstored("source")))
    return inner(Unstored("wavelet")) if callable(value) else None


def decoded(tree: Any, read: Callable[[Any], np.ndarray]) -> Any:
    """The inverse of `encoded`. `read` returns the array of a reference."""
    wavelets: dict[str, SampledWavelet] = {}  # sources that shared one go on sharing it

    def inner(node: Any) -> Any:
        match node:
            case list():
                return list(map(inner, node))
            case {"type": name, "fields": given}:
                return _made(_CLASSES[name], {key: inner(x) for key, x in given.items()})
            case {"no units": _}:
                return NO_UNITS
            case {"tuple": items}:
                return tuple(inner(items))
            case {"dict": items}:
                return {key: inner(x) for key, x in items.items()}
            case {"mesh": own}:
                mesh = (
                    Mesh(*own["even"]) if "even" in own else Mesh.from_nodes(*inner(own["nodes"]))
                )
                mesh.voxels = inner(own["voxels"])
                return mesh
            case {"samples": arrays}:
                if (key := json.dumps(arrays)) not in wavelets:
                    wavelets[key] = SampledWavelet(*inner(arrays))
                return wavelets[key]
            case {"sensors": parts}:
                return with_sensors(*inner(parts))
            case {"array": reference}:
                return read(reference).view(SampledFunction if "sampled" in node else np.ndarray)
        return node

    return inner(tree)


def _made(kind: Any, attributes: dict[str, Any]) -> Any:
    if issubclass(kind, tuple):
        return kind(**attributes)
    made = object.__new__(kind)  # its checks would normalize a direction again, and round it
    vars(made).update(attributes)
    return made


def inline(values: Any) -> list[Any]:
    """A small array as its own reference."""
    return np.asarray(values).tolist()
