"""What every result can do: print itself, draw itself, become an xarray, and be saved."""

from __future__ import annotations

import dataclasses
import importlib
import json
import os
import uuid
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ..errors import InputError, KeywordError, one_of
from ..parallel.grid import reading
from ..parallel.runtime import importing, mpi_comm
from ..problem.boxes import Part, extent
from ..problem.fields import Unstored, is_vec
from ..problem.mesh import Mesh
from ..problem.printing import Rows, axis_titles, printed
from ..problem.problem import Problem
from ..results.resampling import gather_part
from .blocks import replacing
from .encoding import encoded, storable, stored_problem
from .formats import library
from .hdf5 import SUFFIXES, Variables, require_h5py, space_dims, write_hdf5

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Pictures = dict[str, Callable[..., "Figure"]]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class BaseResult:
    """The base class of the results. Two are equal if `save` would write the same for both.

    Attributes:
        problem: The problem that was solved, as the options have changed it.
        summary: For a folder that `load` has opened, its summary.json; otherwise None.
    """

    problem: Any = None
    summary: dict[str, Any] | None = None

    def __init_subclass__(cls) -> None:
        storable(cls)

    def _rows(self) -> Rows:
        """What `print` shows."""
        raise NotImplementedError

    def variables(self) -> Variables:
        """Private. The arrays with their axes and units, by their names in an HDF5 file."""
        raise NotImplementedError

    def _attributes(self) -> dict[str, Any]:
        """The single figures, for an xarray's attrs."""
        return {}

    def pictures(self) -> Pictures:
        """The functions that draw this result, by the names that `plot` takes."""
        raise NotImplementedError

    def _problem_on(self, mesh: Mesh | None) -> Problem:
        """The problem or, for a result that was made without one, a bare one on this mesh."""
        if self.problem is None and mesh is not None:
            return Problem(mesh, speed=Unstored("speed"), units=None)
        if self.problem is None:
            raise InputError(f"This {type(self).__name__} has no mesh. Make it with problem=.")
        return self.problem

    def _whole(self) -> Any:
        """This result with arrays in place of any Vecs, in which case it is collective."""
        vecs = {name: x for name, x in vars(self).items() if is_vec(x)}
        arrays: Any = {name: _gathered(x, self.problem.mesh) for name, x in vecs.items()}
        return dataclasses.replace(self, **arrays) if vecs else self

    def __repr__(self) -> str:
        return printed(type(self).__name__, self._rows())

    def plot(self, what: str | None = None, **view: Any) -> Figure:
        """Draw the result, in the problem's units. A notebook shows it, and so does `plt.show()`.

        Args:
            what: The picture's name, a key of `pictures()`. The default is the first of them.
            **view: ax, db, vmin, vmax, cmap, zoom, plane and through, as `help(cw.plots)` tells.

        Returns:
            The Matplotlib figure.
        """
        from ..plots.figures import in_pyplot

        for name in view.keys() & {"length_unit", "time_unit"}:
            raise KeywordError(f"plot takes no {name}. Its labels follow the problem's `units`.")
        pictures = self._whole().pictures()
        draw = pictures[one_of("The picture", what or next(iter(pictures)), pictures)]
        return in_pyplot(draw(**view)) if view.get("ax") is None else draw(**view)

    def to_xarray(self) -> Any:
        """Return the result as an xarray Dataset, with its coordinates. Each has its `units`."""
        xarray, variables = library("xarray", "to_xarray"), self._whole().variables()
        names = {"field": "u"}
        if self.problem is not None:
            names |= dict(zip(space_dims(self.problem), axis_titles(self.problem), strict=True))
        found, places = {}, {}
        for name, (dims, values, unit) in variables.items():
            attributes, values = {"units": unit} if unit else {}, np.asarray(values)
            if name == "coordinate":
                values = np.array([names.get(x, x) for x in values])
            if name == "receivers":
                axes = variables["coordinate"].values
                for axis, x in zip(axes, values.T, strict=True):
                    places[f"receiver_{names.get(axis, axis)}"] = dims[0], x, attributes
            found[names.get(name, name)] = [names.get(x, x) for x in dims], values, attributes
        attributes = {name: x for name, x in self._attributes().items() if x is not None}
        return xarray.Dataset(found, places, attributes)

    def _stored(self) -> BaseResult:
        problem = self.problem and stored_problem(self.problem)
        parts: Any = {  # such as a steady state's heating, which shares its problem
            name: dataclasses.replace(x, problem=problem)
            for name, x in vars(self).items()
            if isinstance(x, BaseResult)
        }
        return dataclasses.replace(self._whole(), problem=problem, **parts)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the result and its problem into one HDF5 file, which `load` opens.

        A field that is a function is stored by its values at the nodes. Functions of time, such as
        f or a wavelet of your own, are left out. Under MPI one rank is enough to call this, unless
        the result holds Vecs.

        Args:
            path: A file whose name ends in .h5 or .hdf5. One that exists is replaced.

        Raises:
            InputError: The name has another ending, its folder does not exist, or h5py is missing.
            SolveError: The file cannot be written.
        """
        require_h5py()
        stored, file = self._stored(), Path(path).expanduser()
        if file.suffix.lower() not in SUFFIXES:
            raise InputError(f"A result is saved as HDF5, so {path} must end in .h5 or .hdf5.")
        if not file.parent.is_dir():
            raise InputError(f"The folder {file.parent} does not exist. Make it first.")
        with replacing(file, f"-{uuid.uuid4().hex}") as partial:
            write_hdf5(partial, stored.variables(), stored)

    def _contents(self) -> tuple[str, list[np.ndarray]]:
        arrays: list[np.ndarray] = []
        return json.dumps(encoded(self._stored(), lambda x: arrays.append(np.asarray(x)))), arrays

    def __eq__(self, other: object) -> bool:
        if self is other or not isinstance(other, BaseResult):
            return self is other
        (own_text, own), (other_text, others) = self._contents(), other._contents()
        return own_text == other_text and all(
            np.array_equal(x, y, equal_nan=x.dtype.kind in "fc")
            for x, y in zip(own, others, strict=True)
        )

    def __hash__(self) -> int:
        return hash(type(self))


def picture(name: str, *arguments: Any, **more: Any) -> Callable[..., Figure]:
    """A function such as "pictures.plot_model" of `plots`, with its first arguments. Matplotlib is
    imported only when it is called."""

    def draw(**view: Any) -> Figure:
        module, function = name.split(".")
        with importing():
            found = importlib.import_module(f"..plots.{module}", __package__)
        return getattr(found, function)(*arguments, **more | view)

    return draw


def _gathered(vec: Any, mesh: Mesh) -> np.ndarray:
    if not vec:
        raise InputError("This result's Vec has been destroyed. Draw or save it before that.")
    box = vec.getAttr("box")
    own = reading(vec).reshape(extent(box), order="F")
    return gather_part(mpi_comm(vec.getComm()), Part(mesh.shape, box, own))
