"""`Model`, which stays in its file until a part is asked for, and `read_model`'s subclass."""

from __future__ import annotations

import dataclasses
import math
import zlib
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from ...errors import InputError, warn
from ...parallel.runtime import AnyComm, collective_errors, mpi_comm
from ...problem import checks
from ...problem.boxes import Box, whole
from ...problem.interpolation import interpolate_linearly
from ...problem.mesh import Mesh
from ...problem.voxels import Voxels
from ...units import Unit, Units, find_unit, ratio
from .layout import FileLayout
from .stored import SPEEDS, LazyArray, ModelRequest, Stored

_PIECES, _PIECE_BYTES = 4, 1024

_SCAN_NODES = 2**22  # read at a time


class Model:
    """A velocity model, or another gridded quantity. `read_model` makes one.

    It is a function of the coordinates that interpolates linearly, and reads only the nodes that
    it needs. So it serves as a `Problem`'s `speed` on its own `mesh`, or on any mesh inside that.

    Args:
        name: What messages call it.
        stored: The values in the file's order: an array, or anything that takes a tuple of slices.
        order: The mesh's axis for each axis of `stored`.
        mesh: The nodes of the values. It is also an attribute.
        factor: What the values are multiplied by, to convert their unit.
    """

    _quantity = SPEEDS

    def __init__(
        self, name: str, stored: LazyArray, order: list[int], mesh: Mesh, factor: float
    ) -> None:
        self._name, self._stored, self._order, self._factor = name, stored, order, factor
        self.mesh = mesh

    def _block(self, box: Box) -> np.ndarray:
        values = np.asarray(self._stored[tuple(box[axis] for axis in self._order)])
        values = values.transpose(np.argsort(self._order))
        least, most = self._quantity.bounds
        if not (float(values.min()) > least and float(values.max()) < most):
            index = np.unravel_index(np.argmin((values > least) & (values < most)), values.shape)
            node = [int(i) + part.start for i, part in zip(index, box, strict=True)]
            position = checks.format_point(x[i] for x, i in zip(self.mesh.nodes, node, strict=True))
            raise InputError(
                f"The {self._quantity.name} in {self._name} is {values[index]:g} at node {node}, "
                f"position {position}. Every value must be {self._quantity.rule}: fill in gaps and "
                "air, or check the file's format."
            )
        return values

    def __call__(self, *coordinates: ArrayLike) -> np.ndarray:
        """Interpolate the values on the tensor product of the coordinates.

        Args:
            coordinates: One array for each of x, (y,) depth: flat, or as `numpy.ix_` shapes it.

        Returns:
            The values, as [ix, iy, iz].

        Raises:
            InputError: A point is outside the model, a value is invalid, or the file has changed.
        """
        if len(coordinates) != self.mesh.dim:
            raise InputError(f"{self._name} is {self.mesh.dim}D, and the mesh {len(coordinates)}D.")
        if any(np.size(x) != np.shape(x)[k] for k, x in enumerate(coordinates) if np.ndim(x) > 1):
            raise InputError("A Model takes one array for each axis, as numpy.ix_ makes them.")
        return self._interpolated([self._places(k, np.ravel(x)) for k, x in enumerate(coordinates)])

    def _interpolated(self, places: Sequence[np.ndarray]) -> np.ndarray:
        return interpolate_linearly(
            lambda box: np.multiply(self._block(box), self._factor, dtype=float), places
        )

    def _places(self, axis: int, x: np.ndarray) -> np.ndarray:
        nodes = self.mesh.nodes[axis]
        places = (x - nodes[0]) / self.mesh.spacing[axis]
        if not self.mesh.is_uniform:
            inside = np.interp(x, nodes, np.arange(nodes.size))
            places = np.where((x > nodes[0]) & (x < nodes[-1]), inside, places)
        places = np.where(np.abs(places - np.rint(places)) < 1e-6, np.rint(places), places)
        if places.min() < 0 or places.max() > self.mesh.cells[axis]:
            name = checks.axis_name(axis, self.mesh.dim)
            raise InputError(
                f"The mesh reaches past {self._name}, whose {name} runs from "
                f"{nodes[0]:.12g} to {nodes[-1]:.12g}. Keep it inside."
            )
        return places

    def speed_range(self, comm: AnyComm = None) -> tuple[float, float]:
        """Read and check every value. The call is collective, and the ranks share the reading.

        Args:
            comm: A PETSc or mpi4py communicator; by default, the world.

        Returns:
            The least and the greatest value.

        Raises:
            InputError: A value is invalid, such as a speed that is not positive and finite.
        """
        comm, box, slowest = mpi_comm(comm), list(whole(self.mesh.shape)), self._order[0]
        slabs = self.mesh.shape[slowest]
        first, stop = (slabs * rank // comm.size for rank in (comm.rank, comm.rank + 1))
        step = max(1, _SCAN_NODES * slabs // math.prod(self.mesh.shape))
        found = []
        with collective_errors(comm):
            for start in range(first, stop, step):
                box[slowest] = slice(start, min(start + step, stop))
                values = self._block(tuple(box))
                found += [float(values.min()), float(values.max())]
        found = comm.allreduce(found)
        return min(found) * self._factor, max(found) * self._factor


class _FileWatch:
    """Detects that a file has changed. One that `is_mapped` may safely be removed or replaced."""

    def __init__(self, path: Path, is_mapped: bool) -> None:
        self._path, self._is_mapped = path.absolute(), is_mapped
        self._state = self._signature()

    def _signature(self) -> tuple[int, ...]:
        """The inode, the size, the time and, as that is coarse, a checksum of a few pieces."""
        try:
            with self._path.open("rb") as file:
                status, digest = self._path.stat(), 0
                for piece in range(_PIECES):
                    file.seek(max(status.st_size - _PIECE_BYTES, 0) * piece // (_PIECES - 1))
                    digest = zlib.crc32(file.read(_PIECE_BYTES), digest)
        except OSError:
            return (-1,)
        return status.st_ino, status.st_size, status.st_mtime_ns, digest

    def check(self) -> None:
        state = self._signature()
        if state != self._state and (state[0] == self._state[0] or not self._is_mapped):
            raise InputError(
                f"{self._path} has changed since it was opened as a model. Open it again with "
                "read_model, or write the new values to another file."
            )


class _Oriented:
    """The stored values, with every axis running forwards."""

    def __init__(self, request: ModelRequest, stored: Stored, layout: FileLayout) -> None:
        self._values, self.shape = stored.values, stored.values.shape
        path = stored.data_path or request.path
        self._watch = None if stored.is_loaded else _FileWatch(path, stored.is_mapped)
        self._backwards = tuple(map(layout.order.index, layout.reversed_axes))

    def __getitem__(self, box: Box) -> np.ndarray:
        if self._watch:
            self._watch.check()
        own = tuple(
            slice(n - part.stop, n - part.start) if axis in self._backwards else part
            for axis, (part, n) in enumerate(zip(box, self.shape, strict=True))
        )
        return np.flip(self._values[own], self._backwards)


def _voxels(header: bytes, affine: np.ndarray, unit: str | None, layout: FileLayout) -> Voxels:
    mesh, own = layout.mesh, find_unit(unit or "")
    factor = ratio(own, layout.length_unit) if own and layout.length_unit else 1
    return Voxels(
        header.hex(), tuple(layout.order), layout.reversed_axes, mesh.shape, mesh.origin,
        mesh.spacing, tuple(map(tuple, (affine[:3] * factor).tolist())),
    )  # fmt: skip


class OpenedModel(Model):
    """A `Model` from `read_model`. Printing it tells how its file was read.

    Attributes:
        mesh: The model's own nodes.
        length_unit: The symbol of the mesh's unit, or None if nothing states it.
        speed_unit: The unit of the file's numbers, or None. The speeds that the model returns
            are converted from it.
        stated_unit: The unit of the numbers as the file spells it, or None.
        layout: Private. How the file's array lies on the mesh.
    """

    def __init__(
        self, request: ModelRequest, stored: Stored, layout: FileLayout, speed_unit: Unit | None
    ) -> None:
        values = _Oriented(request, stored, layout)
        super().__init__(request.name, values, layout.order, layout.mesh, 1.0)
        self._quantity = request.quantity
        if stored.scan:
            self.mesh.voxels = _voxels(*stored.scan, stored.axes[0].unit, layout)
        self.length_unit = layout.length_unit.symbol if layout.length_unit else None
        self.speed_unit, self.stated_unit = speed_unit, stored.unit
        self.layout, self._request, self._file = layout, request, stored

    def use_time_unit(self, time_unit: str) -> None:
        """Return speeds per this unit of time, such as "us", if the file's unit is known."""
        if self.speed_unit:
            self._factor = Units.named(self.length_unit, time_unit).factor(self.speed_unit)

    def beside(self, speed: FileLayout) -> OpenedModel:
        """Private. This model in the layout of the speed's file, if its own file states none."""
        own, shape = self.layout, self._file.values.shape
        if own.is_stated or not speed.is_stated or own.mesh.dim != speed.mesh.dim:
            return self
        # A file without a shape of its own is in its format's order, whatever the speed's.
        is_alike = shape == tuple(speed.mesh.shape[axis] for axis in speed.order)
        if not (is_alike and (self._file.has_shape or own.order == speed.order)):
            if own.mesh.shape != speed.mesh.shape:
                return self
            speed = dataclasses.replace(own, mesh=speed.mesh)  # whose nodes may be uneven
        if speed.reversed_axes or speed.order != own.order:
            warn(
                f"{self._name} states no axes, so we take it to be stored as the speed is. If it "
                "is in the mesh's order and directions instead, save it as .npz with coordinates."
            )
        return OpenedModel(self._request, self._file, speed, self.speed_unit)

    def __str__(self) -> str:
        mesh = self.mesh
        names = [checks.axis_name(axis, mesh.dim) for axis in range(mesh.dim)]
        apart = f"{checks.format_shape(mesh.spacing)} {self.length_unit or ''}".strip()
        parts = [
            f"{self._name}: {self._file.description}",
            f"{checks.format_shape(mesh.shape)} nodes, {apart} apart"
            + " on average" * (not mesh.is_uniform)
            + f", from {checks.format_point(mesh.origin)}",
            f"stored as [{', '.join(names[axis] for axis in self._order)}]",
            *(f"{names[axis]} reversed" for axis in self.layout.reversed_axes),
            *([f"speeds in {self.speed_unit.symbol}"] if self.speed_unit else []),
        ]
        return "; ".join(parts + self._file.notes)
