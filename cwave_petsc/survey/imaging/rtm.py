"""Reverse-time migration (RTM), and least-squares RTM (LSRTM)."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ...errors import InputError, one_of, warn
from ...io.hdf5 import Variable, Variables, axis_variables, space_dims
from ...io.results import BaseResult, Pictures, picture
from ...parallel.grid import reading, writing
from ...parallel.progress import counting
from ...parallel.runtime import PETSc, collective_errors, petsc_errors_as
from ...problem.printing import Rows, counted, mesh_words, value_range
from ...problem.wavelets import SampledWavelet
from ...settings.database import Database, applied_options, temporary_options
from ...settings.keywords import GivenOptions, with_keywords
from ...units import LENGTH, SPEED, unit_labels
from ..arguments import LEAST_SQUARES_KSPS
from ..comparison import Comparison, Figures, warn_of_scale
from ..engine import Engine
from ..misfits import least_squares
from ..observed import Data, Observed, Weights
from ..parameters import Given, Parameters, is_distributed
from ..preparation import Preparation
from ..scheduling import Progress
from ..survey import Survey, engine_of
from .preconditioning import KINDS, checked_mask, diagonal

_LEAST_SQUARES = "LSRTM image"
_ITERATIONS = 10
_BACKSCATTER = 1 / 6  # wavelengths; such a Gaussian passes a tenth of a flat reflector's image
_UNEXPLAINED = 0.97  # of the data's norm


class RowMap(NamedTuple):
    """A linear map on a rank's own rows, with its transpose."""

    apply: Callable[[np.ndarray], np.ndarray]
    transposed: Callable[[np.ndarray], np.ndarray]


class _Scaled:
    """The MatShell rows·A·diag(columns), given this rank's parts of the rows and the columns."""

    def __init__(self, mat: PETSc.Mat, rows: RowMap, columns: np.ndarray) -> None:
        self._mat, self._rows, self._columns = mat, rows, columns
        self.x, self.y = mat.createVecs()
        self.norms: list[float] = []  # of what the transpose was applied to

    def mult(self, mat: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        writing(self.x)[:] = reading(x) * self._columns
        self._mat.mult(self.x, y)
        writing(y)[:] = self._rows.apply(reading(y))

    def multTranspose(self, mat: PETSc.Mat, y: PETSc.Vec, x: PETSc.Vec) -> None:
        self.norms.append(y.norm())
        writing(self.y)[:] = self._rows.transposed(reading(y))
        self._mat.multTranspose(self.y, x)
        writing(x)[:] *= self._columns

    multHermitian = multTranspose


def wants_iterations() -> bool:
    return Database().has("ksp_type") or Database().has("ksp_max_it")


def solve_least_squares(
    mat: PETSc.Mat, data: np.ndarray, rows: RowMap, columns: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The least |rows·Ax − data|, with x scaled by the columns, and the residual's norms.

    The arrays are this rank's parts. Without a -ksp_ option that asks for more, it takes one step.
    """
    scaled, comm, norms = _Scaled(mat, rows, columns), mat.getComm(), []
    shell = PETSc.Mat().createPython(mat.getSizes(), scaled, comm=comm)
    ksp = PETSc.KSP().create(comm)
    solution, right_side = mat.createVecs()
    try:
        shell.setUp()
        writing(right_side)[:] = data
        ksp.setOperators(shell)
        ksp.setType("lsqr")
        ksp.getPC().setType("none")
        ksp.setTolerances(1e-6, 0.0, max_it=_ITERATIONS if wants_iterations() else 1)
        ksp.setConvergenceTest(_by_residual)
        ksp.setMonitor(lambda ksp, iteration, norm: norms.append(norm))
        with petsc_errors_as(InputError, "Least squares takes -ksp_type lsqr or cgls, with no PC"):
            ksp.setFromOptions()
            if ksp.getType() not in LEAST_SQUARES_KSPS:
                raise InputError(
                    f"The Jacobian is not square, which -ksp_type {ksp.getType()} needs. Use lsqr."
                )
            with counting("iteration", ksp.getTolerances()[3], lambda: max(len(norms) - 1, 0)):
                ksp.solve(right_side, solution)
        # CGLS tells its monitor |Aᵀr|, which it finds once in each iteration.
        residuals = norms if ksp.getType() == "lsqr" else scaled.norms
        return reading(solution) * columns, np.array(residuals)
    finally:
        for owned in (ksp, shell, solution, right_side, scaled.x, scaled.y):
            owned.destroy()


def _by_residual(ksp: PETSc.KSP, iteration: int, norm: float) -> int:
    """A convergence test on the relative residual, as PETSc's for LSQR depends on the units."""
    if not iteration:
        ksp.setAttr("first", norm)
    rtol, atol, *_ = ksp.getTolerances()
    is_small = norm <= max(rtol * ksp.getAttr("first"), atol)
    return PETSc.KSP.ConvergedReason.CONVERGED_RTOL if is_small else 0


@dataclass(frozen=True, eq=False, repr=False)
class Image(BaseResult):
    """What `migrate` and `reverse_time` return. `plot` draws the "image" or the "model".

    Attributes:
        values: The image, of the mesh's shape; or a Vec, if the speed was one.
        residuals: The norm of the data's residual at the start and after each iteration of least
            squares; empty for a plain RTM.
        estimates: Each shot's wavelet, if they were estimated.
        title: What kind of image it is.
    """

    values: Any
    residuals: np.ndarray
    estimates: list[SampledWavelet] | None = None
    title: str = "Image"

    def _rows(self) -> Rows:
        problem, norms = self.problem, self.residuals
        return {
            "kind": self.title,
            "mesh": problem and mesh_words(problem.mesh, unit_labels(problem.units)[LENGTH]),
            "values": value_range(self.values),
            "residual": norms.size
            and f"{norms[-1] / (norms[0] or 1):.3g} of the first, after iteration {norms.size - 1}",
            "estimates": self.estimates and counted(len(self.estimates), "wavelet"),
        }

    def variables(self) -> Variables:
        problem = self._problem_on(None)
        unit = unit_labels(problem.units)[SPEED] if self.title == _LEAST_SQUARES else ""
        found = axis_variables(problem) | {
            "image": Variable(space_dims(problem), self.values, unit)
        }
        return found | (
            {"residuals": Variable(("iteration",), self.residuals)} if self.residuals.size else {}
        )

    def pictures(self) -> Pictures:
        """The functions that draw this result, by the names that `plot` takes."""
        problem = self._problem_on(None)
        return {
            "image": picture("imaging.plot_image", problem, self.values, self.title),
            "model": picture("pictures.plot_model", problem),
        }


def image_title(residuals: np.ndarray, is_time_reversal: bool = False) -> str:
    if is_time_reversal:
        return "Initial pressure by time reversal"
    return _LEAST_SQUARES if residuals.size else "RTM image"


@with_keywords([])
def migrate(
    survey: Survey | Engine,
    data: Data,
    speed: Given = None,
    *,
    mask: Given = None,
    precondition: str = "illumination",
    subtract: bool = True,
    estimate_wavelet: bool | str = False,
    wavelet_length: float | None = None,
    weights: Weights | None = None,
    preparation: Preparation | None = None,
    remove_backscatter: bool = False,
    progress: Progress | bool | None = None,
    options: GivenOptions = "",
    **keywords: Any,
) -> Image:
    """Reverse-time migration (RTM) or, with `-ksp_type lsqr`, least-squares RTM.

    For the residual r and the survey's Jacobian J, RTM's image is the preconditioned Jᵀr: the
    change of the speed, up to a factor. Least squares gives the change δc that minimises |Jδc − r|.

    Args:
        survey: The shots, on the explicit path.
        data: An array [receiver, time] for each shot, at the survey's `times`.
        speed: The smooth speed to migrate in; by default the problem's. From a Vec of the survey's
            `dm`, no rank holds the whole model, and the image is a Vec, which the caller destroys.
        mask: True at the nodes where the image is to be 0, such as in the water.
        precondition: What evens out the image: "illumination", "depth" or "none".
        subtract: Whether r is the data less the speed's own traces, such as the direct wave, or
            the data as it is.
        estimate_wavelet: First fit each shot's wavelet or, with "shared", one for all. The speed
            must then give an arrival that the mutes keep, such as the direct wave.
        wavelet_length: As for `invert`.
        weights: Factors on the traces, as for `Survey.gradient`.
        preparation: The mutes and the filters for the data and for the modelled traces.
        remove_backscatter: Take out the image's long waves, which sharp contrasts and diving waves
            leave along their paths: subtract its mean under a Gaussian of a sixth of a wavelength.
        progress: Called with the count of shots that are done, in a plain RTM. False hides
            the progress line.
        options: A command line, such as "-ksp_type lsqr -ksp_max_it 10", or a dict. The
            -wave_ options are the survey's.

    Returns:
        The `Image`, on every rank.

    Raises:
        InputError: The data does not fit the survey, or the KSP is not lsqr or cgls.
    """
    if isinstance(progress, bool):
        keywords["progress"], progress = progress, None
    engine = engine_of(survey)
    given = speed if isinstance(speed, Parameters) else engine.parameters(speed)
    layout, kind = given.layout, one_of("precondition", precondition, KINDS)
    if is_distributed(mask) and not given.is_distributed:
        mask = engine.grid.thinned(engine.grid.own(mask), 1)
    free = checked_mask(engine.problem, mask, layout)
    observed = engine.observed(data, preparation, weights)
    observed, estimates = observed.for_imaging(min(engine.problem.mesh.spacing)), None
    comparison = Comparison.of(engine, least_squares, estimate_wavelet, wavelet_length)
    matching = comparison.matching
    with (
        temporary_options(engine.options.given),
        applied_options(options, keywords, engine.comm),
        engine.derived(comparison.pads) as own,
    ):
        observed, norms = observed.padded(*comparison.pads), np.zeros(0)
        scales = free * diagonal(own, given, free, kind, observed.period)
        if matching:
            matching.warn_of_narrow_guess(observed)
            _warn_if_unexplained(comparison.measure(own, observed, given).residual)
            estimates, comparison.is_held = comparison.estimates(), True
        if wants_iterations():
            values, norms = _least_squares_image(
                own, observed, given, np.sqrt(scales), subtract, comparison
            )
        else:
            comparison.misfit = least_squares if subtract else _without_subtraction
            comparison.start_figures(counts_skips=False)
            found = comparison.gradient(own, observed, given, ["speed"], False, progress)
            values = -scales * found[1].pop("speed")
            figures = comparison.take_figures(engine.comm)
            if subtract and not matching:
                _warn_of_subtraction(figures, observed)
    if remove_backscatter:
        wavelength = observed.period * layout.median(given.nodal("speed"), free)
        cells = wavelength * np.divide(engine.problem.a, engine.problem.mesh.spacing)
        smooth, shares = (layout.smoothed(x, _BACKSCATTER * cells) for x in (values, 1.0 * free))
        values = free * (values - smooth / shares.clip(1e-9))
    return Image(given.result(values), norms, estimates, image_title(norms), problem=engine.problem)


def _without_subtraction(recorded: np.ndarray, observed: np.ndarray) -> tuple[float, np.ndarray]:
    """The misfit whose adjoint source is the data alone, with no modelled traces subtracted."""
    return least_squares(0 * recorded, observed)


def _warn_of_subtraction(figures: Figures, observed: Observed) -> None:
    if figures.ratio < 1 or not observed.is_muted:
        warn_of_scale(figures, "so subtracting those cannot take out its direct wave")


def _warn_if_unexplained(residual: float) -> None:
    if residual > _UNEXPLAINED:
        warn(
            f"The estimated wavelet explains {1 - residual**2:.1%} of the data's energy, so it "
            "may be wrong. Estimate it from a window that the model can fit, with cwave fit, and "
            "give that as -wave_wavelet."
        )


def _least_squares_image(
    engine: Engine,
    observed: Observed,
    given: Parameters,
    columns: np.ndarray,
    subtract: bool,
    comparison: Comparison,
) -> tuple[np.ndarray, np.ndarray]:
    """Least-squares migration: the image, and the norms of the residual."""
    from ..jacobian import Jacobian  # SciPy is slow to import

    jacobian = Jacobian(engine, given, "speed", with_pml=False)
    numbers = jacobian.own_shots
    own_traces = engine.record(given, range(len(engine.shots))) if subtract else None
    if own_traces and not comparison.matching:
        comparison.start_figures(counts_skips=False)
        with collective_errors(engine.comm):
            for number in numbers:
                comparison(observed, number, own_traces[number])
        _warn_of_subtraction(comparison.take_figures(engine.comm), observed)
    with collective_errors(engine.comm):
        preparations = {number: observed.preparing(number) for number in numbers}

    def by_shot(action: Callable[..., np.ndarray], rows: np.ndarray) -> np.ndarray:
        stops = np.cumsum([len(engine.shots[number].receivers) for number in numbers], dtype=int)
        parts = zip(numbers, np.split(rows.reshape(-1, engine.times.size), stops), strict=False)
        return np.concatenate([[], *(action(preparations[n], n, x).ravel() for n, x in parts)])

    with collective_errors(engine.comm):
        data = [
            prepare(observed[n])
            - (comparison.prepared(prepare, n, own_traces[n]) if own_traces else 0)
            for n, prepare in preparations.items()
        ]
    rows = RowMap(
        *(functools.partial(by_shot, x) for x in (comparison.prepared, comparison.transposed))
    )
    mat, is_on_grid = jacobian.mat, given.is_distributed
    try:
        owned = slice(*mat.getOwnershipRangeColumn())
        own = columns.ravel("F") if is_on_grid else columns.ravel()[owned]
        part, norms = solve_least_squares(
            mat, np.concatenate([[], *map(np.ravel, data)]), rows, own
        )
    finally:
        mat.destroy()
    if is_on_grid:
        return part.reshape(columns.shape, order="F"), norms
    return np.concatenate(engine.comm.allgather(part)).reshape(columns.shape), norms
