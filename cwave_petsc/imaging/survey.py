"""The public survey: forward modelling, with its gradient and its Jacobian (Born modelling)."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ..problem.fields import Field
from ..runtime import MPI, together
from ..surveys.observed import Data, Weights
from ..surveys.preparation import Preparation
from ..surveys.survey import ForwardSurvey, Progress
from .comparison import Comparison
from .derivative import Derivative, illumination
from .misfits.l2 import least_squares
from .misfits.misfit import Misfit
from .misfits.table import misfit_named

if TYPE_CHECKING:
    from .jacobian import Jacobian


class Survey(ForwardSurvey):
    """Many shots in one medium, with traces at equal intervals from 0 to the problem's end time.

    By default a survey runs on the explicit stencil, which is not the paper's, at an accuracy of
    0.01. With options that name one of the paper's schemes, such as `-wave_scheme product
    -ksp_type cg`, it records each shot as `solve` would, and has no derivatives.

    All methods are collective, and give every rank the whole result. Their `speed` is a number, an
    array of the mesh's shape (or that array raveled), or a function of the coordinates. Call
    `destroy`, or use the survey in a `with` block.

    Args:
        problem: The mesh, the medium, the sides and the end time, without sources or initial data.
        shots: The shots, each with its sources and receivers.
        interval: The time between samples; by default a round one that does not alias the wavelets.
        speed_bounds: The least and the greatest speed that any method will be given. One plan
            then serves them all, so that a misfit is smooth in the speed. Without them, a speed
            that is over 10% faster or 5% slower than the problem's gets a plan of its own.
        options: A command line, such as "-wave_accuracy 0.001 -wave_shot_ranks 2".
        comm: An mpi4py or PETSc communicator; by default the world.

    Attributes:
        times: The times of the samples, which are `interval` apart.
        problem: The problem as the options have changed it.
        shots: The shots, with their receivers as arrays [receiver, axis].

    Raises:
        InputError: A shot, an option or the interval cannot be used, or memory is short.
    """

    def gradient(
        self,
        data: Data,
        speed: Field = None,
        *,
        misfit: Misfit | str = least_squares,
        weights: Weights | None = None,
        preparation: Preparation | None = None,
        layers: bool = True,
        progress: Progress | None = None,
    ) -> tuple[float, np.ndarray]:
        """The misfit of observed data and its gradient, by the adjoint-state method.

        Args:
            data: An array [receiver, time] for each shot, at the survey's `times`.
            speed: The speed at which to take them; by default the problem's.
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
            The sum of the shots' values, and its derivative by the speed at each node of the mesh.

        Raises:
            InputError: The data does not fit the survey, or the misfit returns something else.
        """
        observed = self.checked(data, preparation=preparation, weights=weights)
        compare = misfit if isinstance(misfit, Comparison) else Comparison(misfit_named(misfit))
        groups, values = self._groups, np.zeros(len(self.shots))

        def adjoint_source(number: int, recorded: np.ndarray) -> np.ndarray:
            with together(groups.comm):
                value, source = compare(observed, number, recorded)
            values[number] = value * groups.is_leader
            return source

        compare.begin(self, observed, speed, derives=True)
        propagator = self._propagators.loaded_with(self._propagators.with_speed(speed), True)
        own = groups.in_turns(range(len(self.shots)))
        gradient = Derivative(propagator, self.shots, layers).adjoint(own, adjoint_source, progress)
        self.comm.Allreduce(MPI.IN_PLACE, values)
        return float(values.sum()), gradient

    def jacobian(self, speed: Field = None, *, layers: bool = True) -> Jacobian:
        """Born modelling: the derivative J of the traces by the speed, with its exact transpose.

        Args:
            speed: The speed at which to take it; by default the problem's.
            layers: As for `gradient`.

        Returns:
            A SciPy LinearOperator from a change of speed.ravel() to that of all samples, shot
            after shot. `J @ x` and `J.T @ y` take whole arrays, and `J.mat` is a PETSc MatShell.
        """
        from .jacobian import Jacobian

        problem = self._propagators.with_speed(speed)
        self._propagators.loaded_with(problem, True)

        def derivative() -> Derivative:
            return Derivative(self._propagators.loaded_with(problem), self.shots, layers)

        shapes = [(len(shot.receivers), self.times.size) for shot in self.shots]
        return Jacobian(derivative, self._groups, shapes, self.problem.mesh.shape)

    def illumination(self, speed: Field = None) -> np.ndarray:
        """The sum over the shots of ∫u_tt² dt at each node, in a speed or else the problem's."""
        propagators = self._propagators
        return illumination(propagators.loaded_with(propagators.with_speed(speed)), self.shots)
