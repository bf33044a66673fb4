"""`-wave_stepping local`: leapfrog that is implicit on the stiff nodes alone. Not the paper's."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import ClassVar

import numpy as np

from ...errors import InputError, warn
from ...parallel.grid import reading, writing
from ...parallel.runtime import PETSc
from ...problem.problem import peak_frequency
from ..krylov.large_step_pc import Costs, Solves, SparseInverse
from ..krylov.second_order import SecondOrder
from ..operators.operators import System
from ..plan.features import Feature
from ..plan.step_coefficients import StepCoefficients
from ..schemes.scheme import Scheme
from .integrator import Outcome
from .leapfrog import Leapfrog

_EXPLICIT_SHARE = 0.95  # of the CFL limit's τ², up to which an edge stays explicit
_DENSITY_MARGIN = 1.3  # on L ≤ 1.5·K, which no theorem gives where the density varies
_RUNG = 0.85  # the ratio of the steps that are tried in turn
_USUAL_STEPS = 1000
_NOTABLE_ERROR = 0.1


def _stiff_edges(system: System, size: float) -> tuple[SecondOrder, np.ndarray]:
    """K for a step of this size, and for each axis the stiffness that leapfrog can bear.

    The axes share that as they do in the coarsest cell.
    """
    margin = 1.0 if system.potential is None else _DENSITY_MARGIN
    shares = np.array([sizes.max() ** -2 for sizes in system.cell_sizes()])
    return SecondOrder(system, margin * size**2 / 4), _EXPLICIT_SHARE * shares / shares.sum()


def cheapest_step(system: System) -> tuple[float, float]:
    """The step with which a unit of time costs least, and that cost in nanoseconds. Collective.

    A longer step has more stiff nodes to solve on. The first that is tried is the CFL limit of the
    slowest medium in the coarsest cell.
    """
    operator, thresholds = _stiff_edges(system, 1.0)
    costs, best = Costs(system, 1, Solves(_USUAL_STEPS, 0.0)), (math.inf, 0.0)
    size = 0.99 / math.sqrt(operator.least_stiffness(system.rho_range[1]) / _EXPLICIT_SHARE)
    while costs.of_explicit_step / size < best[0]:
        region = operator.region(thresholds / size**2)
        best = min(best, (costs.of_local_step(region) / size, size))
        size *= _RUNG
    return best[::-1]


class LocallyImplicit(Leapfrog):
    """Steps with (D_ρ + (3τ²/8)·K_stiff)·w = r, which are stable at any length.

    K_stiff is the part of the 2nd-order operator by which each edge of the mesh is past its own CFL
    limit. So the system is diagonal but for the nodes in a fast body or in thin cells, where a
    direct solve is made. There, the time warp leaves a relative error of up to 3(ωτ)²/8 in L.
    """

    name = "local"
    refused: ClassVar[Mapping[Feature, str]] = {
        **Leapfrog.refused,
        **{
            feature: f"Locally implicit steps cannot have {feature.value}. Use -wave_sigma 1/4 in "
            "place of -wave_stepping local."
            for feature in (
                Feature.BOUNDARY_DATA,
                Feature.UNEVEN_STEPS,
                Feature.ENERGY,
                Feature.COUPLED_MEDIUM,
            )
        },
    }
    _size: float | None = None  # of the step that the stiff nodes were found for
    _inverse: SparseInverse | None = None

    def limit(self, scheme: Scheme, least_rho: float) -> float:
        return math.inf

    @property
    def is_proven(self) -> bool:
        return False

    @property
    def label(self) -> str:
        return self.name

    @property
    def description(self) -> str:
        return f"explicit, with a direct solve on {self._count:,} stiff nodes"

    def _bind(self, assembled: bool) -> None:
        if self.plan.choices.omega:
            raise InputError(
                "Locally implicit steps would leave a time error in a steady state. Use "
                "-wave_sigma 1/4 in place of -wave_stepping local."
            )
        super()._bind(assembled)
        operator, thresholds = _stiff_edges(self.system, self.plan.schedule.largest_step)
        self._count = round(operator.region(thresholds).nodes)
        self._warn_of_time_error()

    def _warn_of_time_error(self) -> None:
        """Estimate it from the share of the run that waves spend on the stiff nodes."""
        problem, step = self.plan.problem, self.plan.schedule.largest_step
        omega, share = (
            2 * math.pi * peak_frequency(problem),
            self._count / math.prod(self.system.grid.sizes),
        )
        drift = share * omega * problem.end_time / 2 if self.plan.choices.fixes_steps else 0
        if (error := 3 / 8 * (omega * step) ** 2 * (bool(share) + drift)) > _NOTABLE_ERROR:
            warn(
                f"Steps of {step:.3g} make {share:.0%} of the nodes stiff, where they may leave a "
                f"time error of {min(error, 1):.0%}. Take more steps, or use -wave_sigma 1/4 "
                "-wave_time_warp."
            )

    def _set_step(self, size: float) -> None:
        """Find the stiff nodes, and factor their matrix. Collective."""
        operator, thresholds = _stiff_edges(self.system, size)
        self._nodes, rows = operator.rows(thresholds, is_excess=True)
        self._size, self._mass = size, self.system.mass()[self._nodes]
        self._count, self._inverse = self.system.grid.comm.allreduce(self._mass.size), None
        if self._count:
            shift = np.array([[operator.ratio * operator.shift]])
            self._inverse = self.setup.vectors.keep(SparseInverse(self.system, rows, shift))

    def _solve(self, force: np.ndarray) -> np.ndarray:
        return self._inverse.of_values(force) if self._inverse else force

    def advance(self, step: StepCoefficients) -> Outcome:
        if step.size != self._size:
            self.medium.set_step(step.shift, step.size)
            self._set_step(step.size)
        return super().advance(step)

    def _divide_by_mass(self, force: PETSc.Vec, out: PETSc.Vec) -> None:
        super()._divide_by_mass(force, out)
        writing(out)[self._nodes] = self._solve(reading(force)[self._nodes])

    def _step(self, step: StepCoefficients) -> Outcome:
        """Take leapfrog's step, whose change of z gives r, and take it again on the stiff nodes."""
        levels, nodes = self.levels, self._nodes
        field, velocity = reading(levels.field)[nodes], reading(levels.velocity)[nodes]
        squares = super()._step(step).squares
        velocity += self._solve(self._mass * (reading(levels.velocity)[nodes] - velocity))
        field += step.size * velocity
        squares += np.square(field).sum() - np.square(reading(levels.field)[nodes]).sum()
        writing(levels.field)[nodes], writing(levels.velocity)[nodes] = field, velocity
        return Outcome(abs(squares), 0)
