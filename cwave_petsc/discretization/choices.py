"""What the user has asked of the method."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from numpy.typing import ArrayLike

from ..parallel.resources import thread_count
from ..problem.boxes import Box
from ..settings.table import SOLVER_OPTIONS, SolverSettings
from .medium.attenuation import Relaxation

# Of the explicit stencil in -wave_verify's reference. Its weights are Taylor's, and owe nothing to
# a fit. No option gives it.
REFERENCE_ORDER = 16


@dataclass(frozen=True)
class Pinned:
    """What a checkpoint's run was given by default, where today's defaults may differ."""

    pml_cells: tuple[tuple[int, int], ...]
    cells: tuple[int, ...] | None = None  # of a mesh that was chosen for an accuracy
    steps: int | None = None
    relaxation: Relaxation | None = None
    is_explicit: bool = False  # it took the explicit path, and the rest does not apply
    is_local: bool = False  # it took locally implicit steps


@dataclass(frozen=True)
class Refinement:
    """How much more than the accuracy a run is to be planned for."""

    share: float = 1.0  # of the accuracy
    widest: tuple[float, ...] = (math.inf,)  # bounds on each axis's least spacing
    finest: tuple[float, ...] = (0.0,)
    errors: tuple[float, ...] = ()  # that were measured in the runs before


@dataclass(frozen=True, eq=False)
class Choices(SolverSettings):
    """The settings as the planners and the solvers get them, with what follows from the program's
    arguments, from a checkpoint or from an earlier stage of the plan. None leaves a choice open."""

    threads: int = 1
    refinement: Refinement = Refinement()
    times: ArrayLike | None = None
    longest_step: float = math.inf  # a bound on a step that we choose
    warp_frequency: float | None = None  # the highest of the wavelets and the initial data
    pml_cells: ArrayLike | None = None  # a compact scheme's, as [axis, end]
    cells: tuple[int, ...] | None = None  # of a compact scheme's mesh, with an accuracy
    relaxation: Relaxation | None = None  # a checkpoint's fit to the attenuation
    omega: float | None = None  # of a steady state, whose `steps` are those of one period
    # The fields that are Vecs, each with this rank's box of its DMDA.
    coupled: Mapping[str, tuple[Any, Box]] = field(default_factory=dict)
    needs_scheme: bool = False  # whether something is asked that only the paper's schemes have

    @classmethod
    def of(cls, settings: SolverSettings, **changes: Any) -> "Choices":
        """Every option of the solver is taken over, unless it is among the `changes`."""
        given = {name: getattr(settings, name) for name in SOLVER_OPTIONS}
        given["threads"] = thread_count(settings.threads)
        return cls(**given | changes)

    @property
    def parameters(self) -> dict[str, float | None]:
        """The parameters of a compact scheme, by their names in the paper."""
        return {name: getattr(self, name) for name in ("sigma", "beta", "gamma", "theta", "kappa")}

    @property
    def planned_accuracy(self) -> float:
        assert self.accuracy is not None
        return max(self.accuracy * self.refinement.share, min(self.accuracy, 1e-6))

    @property
    def fixes_steps(self) -> bool:
        return self.steps is not None or self.times is not None
