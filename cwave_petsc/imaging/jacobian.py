"""Born modelling and its adjoint, as SciPy's operator and as PETSc's matrix."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable

import numpy as np
from scipy.sparse.linalg import LinearOperator

from ..errors import InputError
from ..grid.vectors import gathered, put_own, reading, writing
from ..runtime import MPI, PETSc, keep_communicator
from ..surveys.groups import Groups
from .derivative import Derivative


class Jacobian(LinearOperator):
    """Its products take and give whole arrays on every rank. `mat` is distributed: a group's first
    rank owns the rows of the shots that the group computes."""

    def __init__(
        self,
        derivative: Callable[[], Derivative],
        groups: Groups,
        gathers: list[tuple[int, int]],
        nodes: tuple[int, ...],
    ) -> None:
        self._derivative, self._groups = derivative, groups
        self._gathers, self._nodes = gathers, nodes
        self._starts = np.append(0, np.cumsum([math.prod(shape) for shape in gathers]))
        self._own = groups.in_blocks(len(gathers))
        self.own_shots = self._own if groups.is_leader else range(0)  # whose rows this rank has
        self._rows = slice(*self._starts[[self._own.start, self._own.stop]].tolist())
        super().__init__(float, (int(self._starts[-1]), math.prod(nodes)))

    def _gather(self, rows: np.ndarray, number: int) -> np.ndarray:
        """A view of a shot's traces in the group's rows."""
        start, stop = self._starts[number : number + 2] - self._rows.start
        return rows[start:stop].reshape(self._gathers[number])

    def _scatter(self, change: np.ndarray) -> np.ndarray:
        rows = np.empty(self._rows.stop - self._rows.start)
        self._derivative().born(
            _real(change).reshape(self._nodes),
            self._own,
            lambda number, traces: np.copyto(self._gather(rows, number), traces),
        )
        return rows if self._groups.is_leader else rows[:0]

    def _image(self, rows: np.ndarray) -> np.ndarray:
        image = self._derivative().adjoint(self._own, lambda n, _: self._gather(rows, n))
        return image.ravel()

    def _matvec(self, change: np.ndarray) -> np.ndarray:
        rows, data = self._scatter(change), np.zeros(self.shape[0])
        data[self._rows][: rows.size] = rows
        self._groups.world.Allreduce(MPI.IN_PLACE, data)
        return data

    def _rmatvec(self, data: np.ndarray) -> np.ndarray:
        return self._image(_real(data).ravel()[self._rows])

    @functools.cached_property
    def mat(self) -> PETSc.Mat:
        """The same operator as a MatShell, for a KSP. The caller destroys it."""
        rows = (self._rows.stop - self._rows.start) * self._groups.is_leader
        sizes = (rows, self.shape[0]), (PETSc.DECIDE, self.shape[1])
        keep_communicator(self._groups.world)
        mat = PETSc.Mat().createPython(sizes, self, comm=self._groups.world)
        mat.setUp()
        return mat

    def mult(self, mat: PETSc.Mat, change: PETSc.Vec, data: PETSc.Vec) -> None:
        writing(data)[:] = self._scatter(gathered(change))

    def multTranspose(self, mat: PETSc.Mat, data: PETSc.Vec, image: PETSc.Vec) -> None:
        rows = np.empty(self._rows.stop - self._rows.start)
        rows[: data.getLocalSize()] = reading(data)
        self._groups.comm.Bcast(rows)
        put_own(self._image(rows), image)

    multHermitian = multTranspose


def _real(values: np.ndarray) -> np.ndarray:
    if np.iscomplexobj(values) or not np.isfinite(values).all():
        raise InputError("The Jacobian takes finite real numbers. Put zeros for what is missing.")
    return np.asarray(values, dtype=float)
