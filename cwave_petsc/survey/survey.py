"""The public survey: forward modelling, with its gradient and its Jacobian (Born modelling)."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ..errors import InputError, warn
from ..parallel.progress import watched, working
from ..parallel.runtime import AnyComm, PETSc, mpi_comm
from ..problem.printing import counted, printed, problem_rows, source_words
from ..problem.problem import Problem
from ..problem.shots import Shot
from ..problem.wavelets import DelayedWavelet, sample_wavelet
from ..settings.database import applied_options, wants_progress
from ..settings.keywords import GivenOptions, with_keywords
from ..units import TIME, unit_labels
from .arguments import (
    FOR_IMAGING,
    SURVEY_KEYWORDS,
    SurveyOptions,
    checked_settings,
    has_scheme,
    read_interval,
    read_settings,
    require_one_wavelet,
)
from .comparison import Comparison
from .engine import Engine
from .misfits import Misfit, least_squares, misfit_named
from .model_grid import ModelLayout
from .observed import Data, Observed, Weights
from .parameters import FIELDS, Given, Law, is_distributed
from .preparation import Preparation
from .scheduling import Progress

if TYPE_CHECKING:
    from .jacobian import Hessian, Jacobian

_MOST_CUT = 1e-3  # of a wavelet's peak


@with_keywords(SURVEY_KEYWORDS)
class Survey:
    """Many shots in one medium, with traces at equal intervals from 0 to the problem's end time.

    By default a survey runs on the explicit stencil, which is not the paper's, at an accuracy of
    0.01. With options that name one of the paper's schemes, such as `-wave_scheme product
    -ksp_type cg`, it records each shot as `solve` would, and has no derivatives.

    All methods are collective. Their `speed`, `density` and `quality` are each a number, an array
    of the mesh's shape (or that array raveled), or a function of the coordinates, and every rank
    then gets the whole result. If one is a Vec of the survey's `dm`, no rank holds the whole model,
    and results on the mesh are such Vecs too. Call `destroy`, or use the survey in a `with` block.

    Args:
        problem: The mesh, the medium, the sides and the end time, without sources or initial data.
        shots: The shots, each with its sources and receivers.
        interval: The time between samples; by default a round one that does not alias the wavelets.
        speed_bounds: The least and the greatest speed that any method will be given. One plan
            then serves them all, so that a misfit is smooth in the speed. Without them, a speed
            that is over 10% faster or 5% slower than the problem's gets a plan of its own.
        density_bounds: The same for the density. Without them, one plan serves the densities within
            25% of the first that is given.
        quality_bounds: The same for Q, from 2 on. Without them, one plan serves a Q within a factor
            of 1.5 of the first one's range.
        density_law: "gardner", for 310·c^¼ in kg/m³ and m/s, or a function of an array of speeds.
            The density then follows every speed, and so do the derivatives.
        options: A command line, such as "-wave_accuracy 0.001 -wave_shot_ranks 2", or a dict. With
            -wave_mute or -wave_mute_after, the accuracy refers to what those mutes keep, and they
            apply to all observed data whose preparation has none of its own.
        comm: An mpi4py or PETSc communicator; by default the world.
        trace_interval: The `interval`, by the name of the command's option.

    Attributes:
        times: The times of the samples, which are `interval` apart.
        problem: The problem as the options have changed it.
        shots: The shots, with their receivers as arrays [receiver, axis].
        engine: What does the work. It is for the package's own use, and may change.

    Raises:
        InputError: A shot, an option or the interval cannot be used, or memory is short.
    """

    def __init__(
        self,
        problem: Problem,
        shots: Sequence[Shot],
        *,
        interval: float | None = None,
        speed_bounds: Sequence[float] | None = None,
        density_bounds: Sequence[float] | None = None,
        quality_bounds: Sequence[float] | None = None,
        density_law: Law | str | None = None,
        options: GivenOptions = "",
        comm: AnyComm = None,
        trace_interval: float | None = None,
        **keywords: Any,
    ) -> None:
        if not isinstance(problem, Problem):
            raise InputError(
                f"A survey's first argument is a Problem, not {type(problem).__name__}."
            )
        self.comm, self.options = mpi_comm(comm), options
        keywords["trace_interval"] = trace_interval
        with applied_options(options, keywords, self.comm, FOR_IMAGING) as given:
            settings = checked_settings(read_settings(problem))
            settings = dataclasses.replace(settings, progress=wants_progress())
            read = SurveyOptions(settings, has_scheme(settings), given)
            interval = read_interval(interval, problem, given)
        bounds = {"speed": speed_bounds, "density": density_bounds, "quality": quality_bounds}
        with watched(settings.progress), working("planning"):
            self.engine = engine = Engine(
                problem, shots, read, self.comm, interval, bounds, density_law
            )
        self.problem, self.shots = engine.problem, engine.shots
        self.interval, self.times = engine.interval, engine.times
        self.speed_bounds, self.density_bounds, self.quality_bounds = map(engine.bounds.get, FIELDS)

    def __repr__(self) -> str:
        traces = counted(sum(len(shot.receivers) for shot in self.shots), "trace")
        apart = f"{self.interval:g} {unit_labels(self.problem.units)[TIME]}".strip()
        accuracy = self.engine.options.settings.accuracy
        own = {
            "sources": source_words(source for shot in self.shots for source in shot.sources),
            "traces": f"{traces} of {self.times.size:,} samples, {apart} apart",
            "accuracy": accuracy and f"{accuracy:g}",
        }
        return printed(
            f"Survey of {counted(len(self.shots), 'shot')}", problem_rows(self.problem) | own
        )

    def __enter__(self) -> Survey:
        return self

    def __exit__(self, *details: object) -> None:
        self.destroy()

    @property
    def dm(self) -> PETSc.DMDA:
        """The DMDA of the problem's nodes over all ranks, whose Vecs can stand for any field."""
        return self.engine.grid.dm

    def nodal(self, speed: Given = None) -> np.ndarray:
        """Any Vec of `dm` or a speed, by default the problem's, as an array of the mesh's shape."""
        engine = self.engine
        if is_distributed(speed):
            return engine.grid.thinned(engine.grid.own(speed), 1)
        layout = ModelLayout(self.problem.mesh.shape, self.comm)
        return np.array(engine.parameters(speed, layout=layout).nodal("speed"))

    def vec(self, values: Given = None) -> PETSc.Vec:
        """A field as a new Vec of `dm`, which the caller destroys.

        Args:
            values: A number, an array, a model from `read_model` or another function of the
                coordinates; by default the problem's speed. Each rank reads only its own nodes.
        """
        return self.engine.vec(values)

    @property
    def wavelets(self) -> np.ndarray:
        """The wavelet of each shot's sources at the `times`, as [shot, time]. That is without their
        delays and their amplitudes."""
        require_one_wavelet(self.shots)
        own = (DelayedWavelet(shot.sources[0].wavelet, 0.0, 1.0) for shot in self.shots)
        times = np.concatenate([-self.times[:0:-1], self.times])
        both = np.array([sample_wavelet(x, times, n) for n, x in enumerate(own, 1)])
        before, samples = np.split(both, [self.times.size - 1], axis=1)
        if (np.abs(before).max(axis=1) > _MOST_CUT * np.abs(both).max(axis=1)).any():
            warn("A wavelet begins before t = 0, and its samples lack that part. Delay it.")
        return samples

    def record(
        self,
        speed: Given = None,
        *,
        density: Given = None,
        quality: Given = None,
        wavelets: Any = None,
    ) -> list[np.ndarray]:
        """Model all shots.

        Args:
            speed: The speed to model them in; by default the problem's.
            density: Likewise the density.
            quality: Likewise Q.
            wavelets: Samples at the survey's `times`, as [shot, time], in place of the wavelets of
                each shot's sources, which keep their delays and amplitudes. They must lie within
                the band of those.

        Returns:
            For each shot an array [receiver, time] of u at the survey's `times`.

        Raises:
            InputError: A field is outside its bounds, or the data would not fit in memory.
            SolveError: A shot blows up, or a scheme's KSP does not converge.
        """
        given = self.engine.parameters(speed, density, quality, wavelets)
        return self.engine.record(given, range(len(self.shots)))

    def stream(
        self,
        take: Callable[[int, np.ndarray], object],
        speed: Given = None,
        *,
        density: Given = None,
        quality: Given = None,
        wavelets: Any = None,
        numbers: Sequence[int] | None = None,
        progress: Progress | None = None,
    ) -> None:
        """Model shots as `record` does, and hand each over as soon as it is done.

        Args:
            take: Called as take(number, traces) on one of the ranks that computed the shot. The
                traces are [receiver, time].
            speed, density, quality, wavelets: As for `record`.
            numbers: The shots to model, counted from 0; by default all.
            progress: Called on every rank with the count of shots that are done.
        """
        given = self.engine.parameters(speed, density, quality, wavelets)
        self.engine.stream(take, given, numbers, progress)

    def checked(
        self, data: Data, *, preparation: Preparation | None = None, weights: Weights | None = None
    ) -> Observed:
        """Check observed data against the survey, once for all later calls that are given it.

        Args:
            data: An array [receiver, time] for each shot, in a sequence that may read lazily.
            preparation: Mutes and filters that go with it from now on.
            weights: Likewise; see `gradient`.

        Returns:
            The data as a misfit sees it. Traces that hold NaN or are dead are left out, with a
            warning.

        Raises:
            InputError: The shapes do not fit the shots and the `times`, or no trace is left.
        """
        return self.engine.observed(data, preparation, weights)

    def gradient(
        self,
        data: Data,
        speed: Given = None,
        *,
        density: Given = None,
        quality: Given = None,
        wavelets: Any = None,
        of: str | Sequence[str] = "speed",
        misfit: Misfit | str = least_squares,
        weights: Weights | None = None,
        preparation: Preparation | None = None,
        layers: bool = True,
        progress: Progress | None = None,
    ) -> tuple[float, Any]:
        """The misfit of observed data and its gradient, by the adjoint-state method.

        Args:
            data: An array [receiver, time] for each shot, at the survey's `times`.
            speed: The speed at which to take them; by default the problem's.
            density, quality, wavelets: Likewise, as for `record`.
            of: The unknown: "speed", "density", "quality" (Q), "inverse_quality" (1/Q) or
                "wavelets". A tuple of them gives a tuple of gradients, from the same two runs.
            misfit: "l2", which is ½Σ(recorded − observed)², "huber", "correlation", "envelope" or
                "traveltime". Or a function (recorded, observed) → (value, adjoint source) of one
                shot's two prepared arrays [receiver, time]. The adjoint source is the value's
                derivative by `recorded`. A trace that is left out comes as zeros in both arrays. A
                third argument gets the shot's `number`, `shot`, `offsets`, `times` and `weights`.
            weights: Factors on both sets of traces: for each shot an array [receiver, time] or
                [receiver]; or a function of the shot's number that returns one; or a function of
                the offsets, as a column, and the times.
            preparation: The mutes and the filters for both.
            layers: Whether the nodes on an absorbing side carry the share of the PML, into which
                their speed is continued. The gradient is exact only with it.
            progress: Called on every rank with the count of shots that are done.

        Returns:
            The sum of the shots' values, and its derivative by the unknown: at each node of the
            mesh or, for the wavelets, as [shot, time].

        Raises:
            InputError: The data does not fit the survey, or the misfit returns something else.
        """
        engine = self.engine
        observed = engine.observed(data, preparation, weights)
        comparison = Comparison(misfit_named(misfit))
        given = engine.parameters(speed, density, quality, wavelets)
        unknowns = engine.unknowns(of, given)
        value, found = comparison.gradient(engine, observed, given, unknowns, layers, progress)
        parts = [found[n] if n == "wavelets" else given.result(found[n]) for n in unknowns]
        return value, parts[0] if isinstance(of, str) else tuple(parts)

    def jacobian(
        self,
        speed: Given = None,
        *,
        density: Given = None,
        quality: Given = None,
        wavelets: Any = None,
        of: str | Sequence[str] = "speed",
        layers: bool = True,
    ) -> Jacobian:
        """Born modelling: the derivative J of the traces by the unknowns, with its exact transpose.

        Args:
            speed: The speed at which to take it; by default the problem's.
            density, quality, wavelets, of, layers: As for `gradient`.

        Returns:
            A SciPy LinearOperator from the raveled changes of the unknowns, one after the other, to
            that of all samples, shot after shot. `J @ x` and `J.T @ y` take whole arrays, and
            `J.mat` is a PETSc MatShell. At a Vec, that takes Vecs of the survey's `dm`; for several
            unknowns, each rank's values of one follow those of another.
        """
        from .jacobian import Jacobian  # SciPy is slow to import

        given = self.engine.parameters(speed, density, quality, wavelets)
        return Jacobian(self.engine, given, of, layers)

    def hessian(
        self,
        speed: Given = None,
        *,
        density: Given = None,
        quality: Given = None,
        wavelets: Any = None,
        of: str | Sequence[str] = "speed",
        weights: Weights | None = None,
        preparation: Preparation | None = None,
        layers: bool = True,
    ) -> Hessian:
        """Gauss–Newton's Hessian of the l2 misfit, JᵀPᵀPJ, for the traces' preparation P.

        A product takes three runs of each shot, and holds one shot's traces at a time.

        Args:
            speed: The speed at which to take it; by default the problem's.
            density, quality, wavelets, of, weights, preparation, layers: As for `gradient`.

        Returns:
            A symmetric SciPy LinearOperator on the columns of the `jacobian`. `H @ x` takes whole
            arrays, and `H.mat` is a PETSc MatShell, for a KSP or for TAO's `setHessian`.
        """
        from .jacobian import Hessian

        engine, observed = self.engine, None
        if weights is not None or preparation is not None or engine.is_muted:
            silent = [np.broadcast_to(0.0, (len(x.receivers), self.times.size)) for x in self.shots]
            observed = engine.observed(silent, preparation, weights)
        given = engine.parameters(speed, density, quality, wavelets)
        return Hessian(engine, given, of, layers, observed)

    def illumination(self, speed: Given = None) -> Any:
        """The sum over the shots of ∫u_tt² dt at each node, in a speed or else the problem's."""
        given = self.engine.parameters(speed)
        return given.result(self.engine.shot_pass(given).illumination())

    def plan(self) -> dict[str, Any]:
        """What was chosen, by these keys.

        For `record`: the `scheme`, its KSP as `solver` if it has one, the `accuracy`, what it
        refers to as `measure`, the `computed_nodes`,
        the `precision`, the PML's cells as `layers` [axis][end], the `time_step`,
        the `steps` of a shot, and each rank's `array_bytes`. The ranks form `groups`, with
        `ranks_per_shot` in each, and `steps_taken` counts this rank's steps so far.

        For the derivatives, if the survey has them: the explicit stencil's `radius`, the
        `steps_per_record` of the stored wavefield, and each rank's `budget_bytes`. The shots are
        computed in `windows`, of up to `window_nodes`, and the `aperture` cuts `cut_shots` of them.
        """
        return self.engine.description()

    def expected_seconds(self) -> float:
        """A rough bound on the seconds that `record` will step for, from a few timed steps."""
        return self.engine.expected_seconds()

    def destroy(self) -> None:
        """Free the survey's MPI and PETSc objects. The end of a `with` block does so too."""
        self.engine.destroy()


def engine_of(survey: Survey | Engine) -> Engine:
    """The engine of a user's survey. The commands have no `Survey`, and pass their own engine."""
    return survey if isinstance(survey, Engine) else survey.engine
