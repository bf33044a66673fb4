"""The eigenpairs of A u = λ·M u about one point of the spectrum, by SLEPc, with none left out.

A Krylov space holds only one vector of a multiple eigenvalue, until round-off brings in others. So
the search is repeated from new random vectors, with all that was found deflated, until it finds
nothing more in the wanted range.
"""

from __future__ import annotations

import contextlib
import importlib
import math
from collections.abc import Callable, Iterator
from types import ModuleType
from typing import NamedTuple

import numpy as np
import scipy

from ..errors import InputError, SolveError
from ..parallel.grid import reading, writing
from ..parallel.runtime import PETSC_LOCK, PETSc, petsc_errors_as
from ..settings.database import Database

_TOLERANCE, _INNER_TOLERANCE = 1e-11, 1e-12
_INDEPENDENT = 1e-3  # of a unit eigenvector must lie outside the basis, for it to be a new one
_LATER_COUNT = 4  # the eigenpairs that each further search asks for
_FEWEST_LEFT = 30  # dimensions, under which the rest of the space is taken whole
_WORST_RESIDUAL = 1e-3
_DIRECT_PCS = ("lu", "cholesky", "redundant", "svd", "qr")
_PRECONDITIONED = ("gd", "jd", "lobpcg", "rqcg")  # the EPS types that take no shift-and-invert
_SYMMETRIC_ONLY = ("lanczos", "lobpcg", "rqcg", "cg", "minres", "cholesky", "icc")
_SELECTING = (
    "eps_largest_", "eps_smallest_imaginary", "eps_target_imaginary", "eps_all", "eps_interval",
    "eps_threshold_", "eps_hermitian", "eps_non_hermitian", "st_shift", "rg_",
)  # fmt: skip


def slepc() -> ModuleType:
    """SLEPc, which is optional, and is started at its first use."""
    PETSc.Sys.getVersion()  # starts PETSc with the command line, which SLEPc's import would lose
    try:
        with PETSC_LOCK:
            return importlib.import_module("slepc4py.SLEPc")
    except ImportError as error:
        raise InputError(
            f"Modes need SLEPc, and slepc4py cannot be imported: {error}. Install it with "
            "`pip install .[modes]` or conda-forge's slepc4py. With Debian's "
            "python3-slepc4py-real, set SLEPC_DIR too."
        ) from None


@contextlib.contextmanager
def _errors_as(kind: type[Exception], context: str) -> Iterator[None]:
    """`petsc_errors_as` for slepc4py, whose version 3.26 wraps PETSc's error in a SystemError."""
    with petsc_errors_as(kind, context):
        try:
            yield
        except SystemError as error:
            raise error.__cause__ or error from None


def factors_by_default() -> bool:
    """True unless the options choose another preconditioner, or an EPS type that has its own."""
    given = Database().peek("eps_type", "st_pc_type")
    is_direct = given.get("st_pc_type", "lu") in _DIRECT_PCS
    return is_direct and given.get("eps_type") not in _PRECONDITIONED


class Pencil(NamedTuple):
    """Assembled matrices A and M, where M is not singular."""

    stiffness: PETSc.Mat
    mass: PETSc.Mat
    is_symmetric: bool
    largest: float  # about the largest eigenvalue, which sets the round-off


class Eigenpairs(NamedTuple):
    values: np.ndarray  # rising. A complex pair has the real and the imaginary part of its vector.
    vectors: np.ndarray  # this rank's part, as [pair, row]
    residuals: np.ndarray  # ‖Au − λMu‖ relative to ‖λMu‖, or to ‖σMu‖ if that is more


class Eigensolver:
    """An EPS with its options, and the orthonormal basis of what it has found. It is collective."""

    def __init__(self, pencil: Pencil, shift: float) -> None:
        self._pencil, self._shift = pencil, shift
        self._comm = pencil.mass.getComm().tompi4py()
        self._eps = slepc().EPS().create(pencil.mass.getComm())
        self._x, self._y = pencil.mass.createVecs()
        self._basis = np.empty((0, self._x.getLocalSize()))
        self._random = np.random.default_rng(self._comm.rank)

    def destroy(self) -> None:
        for made in (self._eps, self._x, self._y):
            made.destroy()

    def solve(self, count: int, reach: Callable[[np.ndarray], float]) -> Eigenpairs:
        """Find `count` eigenpairs or more, and all that lie within `reach` of the shift.

        `reach` gives that distance from the eigenvalues that are known so far.
        """
        with _errors_as(InputError, "SLEPc cannot take these -eps_ and -st_ options"):
            self._configure(count)
        self._search()
        size, later = self._x.getSize(), min(count, _LATER_COUNT)
        while size - len(self._basis) >= _FEWEST_LEFT:
            known, values = len(self._basis), self._project()[0].real
            wanted = later if self._deflates() else known + later
            keeps_ncv = self._deflates() and Database().has("eps_ncv")
            self._eps.setDimensions(wanted, *[None if keeps_ncv else PETSc.DECIDE] * 2)
            nearest = self._search()
            if known >= count and (nearest > reach(values) or len(self._basis) == known):
                return self._eigenpairs()
            if len(self._basis) == known:
                raise SolveError(self._failure(f"found only {known} of {count} modes"))
        self._basis = np.eye(self._x.getLocalSize(), size, self._x.getOwnershipRange()[0]).T
        return self._eigenpairs()

    def _configure(self, count: int) -> None:
        eps, pencil, kinds = self._eps, self._pencil, slepc().EPS
        given = Database().peek("eps_", "st_", "rg_")
        if name := next((name for name in given if name.startswith(_SELECTING)), None):
            raise InputError(
                f"-{name} would select other eigenvalues than the modes that are asked for. Drop "
                "it, and choose them by their count and by `near` (-wave_modes and -wave_near)."
            )
        eps.setOperators(pencil.stiffness, pencil.mass)
        eps.setProblemType(
            kinds.ProblemType.GHEP if pencil.is_symmetric else kinds.ProblemType.GNHEP
        )
        eps.setDimensions(count)
        eps.setTolerances(_TOLERANCE)
        eps.setWhichEigenpairs(kinds.Which.TARGET_MAGNITUDE)
        if given.get("eps_type") not in _PRECONDITIONED:
            eps.getST().setType("sinvert")
            self._configure_ksp(eps.getST().getKSP())
        is_inverted = given.get("st_type", "sinvert") in ("sinvert", "cayley")
        if self._shift < 0 and (not is_inverted or given.get("eps_type") in ("lobpcg", "rqcg")):
            eps.setWhichEigenpairs(kinds.Which.SMALLEST_REAL)
        if not is_inverted or given.get("eps_type") in _PRECONDITIONED:
            eps.setConvergenceTest(kinds.Conv.NORM)  # a zero mode has no relative error
        eps.setFromOptions()
        eps.setTarget(self._shift)
        which = kinds.Which.SMALLEST_REAL, kinds.Which.SMALLEST_MAGNITUDE
        if eps.getWhichEigenpairs() in which and self._shift > 0:
            raise InputError("-eps_smallest_… finds the lowest modes. Drop it, or `near`.")
        if eps.getWhichEigenpairs() in which and eps.getST().getType() == "sinvert":
            eps.setWhichEigenpairs(kinds.Which.TARGET_MAGNITUDE)  # the same, as the shift is lower
        unfit = [f"-{name} {value}" for name, value in given.items() if value in _SYMMETRIC_ONLY]
        unfit += ["-eps_gen_hermitian"] * eps.isHermitian()
        if unfit and not pencil.is_symmetric:
            raise InputError(
                f"{unfit[0]} needs symmetric matrices, and these are not symmetric, as the medium "
                "or the mesh varies. Drop it."
            )

    def _configure_ksp(self, ksp: PETSc.KSP) -> None:
        ksp.setType("preonly" if factors_by_default() else "gmres")
        ksp.setTolerances(rtol=_INNER_TOLERANCE)
        pc, is_named = ksp.getPC(), bool(Database().peek("st_pc_factor_mat_solver_type"))
        if PETSc.Sys.hasExternalPackage("mumps"):
            pc.setType("lu")
            pc.setFactorSolverType("mumps")
        else:  # PETSc's own LU is serial
            pc.setType("lu" if self._comm.size == 1 or is_named else "redundant")

    def _deflates(self) -> bool:
        """Other methods cannot all deflate, and are asked for more eigenpairs each time."""
        return self._eps.getType() in ("krylovschur", "arnoldi", "lanczos", "arpack")

    def _failure(self, what: str) -> str:
        return (
            f"SLEPc's {self._eps.getType()} {what}. Raise -eps_max_it or -eps_ncv, or drop the "
            "other -eps_ and -st_ options."
        )

    def _search(self) -> float:
        """Solve outside the basis, and extend it. Returns the least distance of a new eigenvalue
        from the shift."""
        eps = self._eps
        deflated = [self._x.duplicate() for _ in self._basis if self._deflates()]
        try:
            for vector, values in zip(deflated, self._basis, strict=False):
                writing(vector)[:] = values
            writing(self._x)[:] = self._random.standard_normal(self._basis.shape[1])
            if deflated:
                eps.setDeflationSpace(deflated)
            eps.setInitialSpace([self._x])
            has_options = bool(Database().peek("eps_", "st_"))
            advice = "Check the -eps_ and -st_ options" if has_options else "Move `near` a little"
            with _errors_as(SolveError, f"SLEPc has failed. {advice}"):
                eps.solve()
        finally:
            for vector in deflated:
                vector.destroy()
        if eps.getConvergedReason() <= 0:
            raise SolveError(self._failure(f"did not converge in {eps.getIterationNumber()} steps"))
        nearest = math.inf
        for number in range(eps.getConverged()):
            value, known = eps.getEigenpair(number, self._x, self._y), len(self._basis)
            size = math.hypot(self._x.norm(), self._y.norm())
            for part in (self._x, self._y):
                self._extend(reading(part) / size)
            if len(self._basis) > known:
                nearest = min(nearest, abs(value - self._shift))
        return nearest

    def _extend(self, vector: np.ndarray) -> None:
        for _ in range(2):  # Gram–Schmidt needs a second pass to be exact
            vector = vector - self._comm.allreduce(self._basis @ vector) @ self._basis
        if (size := math.sqrt(self._comm.allreduce(vector @ vector))) > _INDEPENDENT:
            self._basis = np.vstack([self._basis, vector / size])

    def _times(self, mat: PETSc.Mat, vectors: np.ndarray) -> np.ndarray:
        images = np.empty(vectors.shape)
        for vector, image in zip(vectors, images, strict=True):
            writing(self._x)[:] = vector
            mat.mult(self._x, self._y)
            image[:] = reading(self._y)
        return images

    def _project(self) -> tuple[np.ndarray, np.ndarray]:
        """The eigenvalues within the basis, and their coefficients as [pair, vector of the basis].

        The vectors of a deflated search are eigenvectors only together with those found before.
        """
        small = [
            self._comm.allreduce(self._basis @ self._times(mat, self._basis).T)
            for mat in (self._pencil.stiffness, self._pencil.mass)
        ]
        solve = scipy.linalg.eigh if self._pencil.is_symmetric else scipy.linalg.eig
        # One rank solves, so that all agree on the vectors of a multiple eigenvalue.
        values, vectors = self._comm.bcast(solve(*small) if self._comm.rank == 0 else None)
        order = np.argsort(values.real, kind="stable")
        return values[order], vectors.T[order]

    def _eigenpairs(self) -> Eigenpairs:
        values, coefficients = self._project()
        vectors = coefficients @ self._basis
        stiff, heavy = (
            coefficients @ self._times(mat, self._basis)
            for mat in (self._pencil.stiffness, self._pencil.mass)
        )
        errors, sizes = (
            np.sqrt(self._comm.allreduce(np.square(np.abs(rows)).sum(axis=1)))
            for rows in (stiff - values[:, None] * heavy, heavy)
        )
        scales = np.maximum(np.abs(values), max(abs(self._shift), 1e-9 * self._pencil.largest))
        vectors = np.where(values.imag[:, None] < 0, vectors.imag, vectors.real)
        return Eigenpairs(values, vectors, errors / (scales * sizes))

    def require_accurate(self, residuals: np.ndarray) -> None:
        """SLEPc's own estimates take each solve with A − σM to be exact, and so can be wrong."""
        allowed = max(_WORST_RESIDUAL, 10 * math.sqrt(self._eps.getTolerances()[0]))
        if not residuals.max() <= allowed:
            raise SolveError(
                f"A mode has the relative residual {residuals.max():.1e}, so the solves with the "
                "shifted matrix were not accurate. Lower -st_ksp_rtol, drop the other -st_ "
                "options, or move `near` a little."
            )
