"""Watches on the time levels: for blow-up, and for waves that the steps cannot follow."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ...errors import SolveError, warn
from ..plan.step_coefficients import StepCoefficients, StepTimes, later_step
from ..terms.term import RunSetup, Term
from .state import CompactState

_ALLOWANCE = 100.0  # the factor by which the field may outgrow the bound from its data
# One jump to a step at the CFL limit makes the shortest waves some tens of times as strong.
_HARMLESS_GAIN = 100.0
_DIFFERENCES, _UNRESOLVED_SHARE = 8, 0.01
_FEWEST_MODES, _MOST_MODES = 512, 8192


class GrowthWatch:
    """Stops a run whose field outgrows its data, long before it overflows.

    A stable run has ‖v‖ ≲ ‖v⁰‖ + t‖u1‖ + ∫∫‖f/ρ‖ + Σ‖g‖, up to the spread of ρ and of the cells.
    """

    def __init__(self, setup: RunSetup, terms: Sequence[Term]) -> None:
        self._setup, self._terms = setup, terms
        mesh, (least, most) = setup.system.grid.mesh, setup.plan.rho_range
        cells = math.prod(mesh.steps(k).max() / mesh.steps(k).min() for k in range(mesh.dim))
        self._allowance = _ALLOWANCE * math.sqrt(cells * most / least)
        self._bound = self._slope = 0.0
        self._versions: tuple[int, int] | None = None

    def before(self) -> None:
        """Before a step, add to the bound any state that the user has set by hand."""
        levels = self._setup.levels
        if self._setup.system.grid.on_any_rank(self._versions != levels.versions()):
            self._bound = max(self._bound, levels.field.norm())
            self._slope = max(self._slope, levels.velocity.norm())

    def after(self, step: StepCoefficients, norm: float) -> None:
        inputs = [term.input_bound() for term in self._terms]
        self._slope += step.kick * sum(s.force for s in inputs) / self._setup.plan.rho_range[0]
        self._bound += step.size * self._slope + sum(s.jump for s in inputs)
        self._versions = self._setup.levels.versions()
        if norm > self._allowance * self._bound + 1e-100:
            raise SolveError(
                f"{step.where}, the run blows up: the field's norm is {norm:.3g}, and its "
                f"data explain {self._bound:.3g}. The scheme is unstable here; take a smaller step "
                "or a smoother mesh, or solve more exactly."
            )


class StartWatch:
    """Warns if the initial data hold waves that are far too fast for steps past the explicit limit.

    Such waves stay bounded, and change their sign in nearly every step. The 8th difference of the
    first levels keeps them, and hardly anything of the waves that the steps resolve.
    """

    def __init__(self, setup: RunSetup) -> None:
        self._setup, self._sum, self._largest = setup, setup.vectors.new(), 0.0

    def take(self, level: int) -> None:
        if level > _DIFFERENCES:
            return
        field, accuracy = self._setup.levels.field, self._setup.plan.choices.accuracy
        self._sum.axpby(math.comb(_DIFFERENCES, level) * (-1) ** level, float(level > 0), field)
        self._largest = max(self._largest, field.norm())
        if level < _DIFFERENCES or not self._largest:
            return
        # A difference doubles such a wave. In a local step, it turns by less than half a period.
        gain = 2 if self._setup.plan.scheme.sigma else 2 * math.sqrt(2 / 3)
        share = self._sum.norm() / gain**_DIFFERENCES / self._largest
        if share > (accuracy or _UNRESOLVED_SHARE):
            warn(
                f"About {100 * min(share, 1):.2g}% of the initial data are waves too fast for this "
                "time step, and the run does not follow them. Smooth the data, make them flat in "
                "fast bodies, or take more steps."
            )


class ResonanceWatch:
    """Warns if a sequence of unequal steps amplifies a wave, though each is under the CFL limit.

    That is parametric resonance. A mode of ρ⁻¹B⁻¹A with the eigenvalue ω² obeys a scalar form of
    the step, so we take such modes from all of the spectrum through the steps themselves. Each
    starts as e^(iθn), whose modulus equal steps of the `size` would keep at 1.
    """

    def __init__(self, state: CompactState, size: float) -> None:
        plan, self._factor = state.plan, state.integrator.solution_factor
        self._sigma, self._last_size = plan.scheme.sigma, size
        self._is_done = not plan.choices.check_stability
        # A resonance that needs n steps to show is about 1/n wide in θ.
        count = min(max(plan.schedule.steps, _FEWEST_MODES), _MOST_MODES)
        highest, upper = plan.scheme.largest_ratio(1, 0), plan.scheme.largest_ratio(0, 1)
        # The modes are nearly even in θ, also where long steps turn most of them by almost π.
        half_step = plan.schedule.largest_step / 2
        last_angle = math.atan(math.sqrt(highest / plan.least_rho) * half_step)
        squares = (np.tan(np.linspace(0, last_angle, count + 1)[1:]) / half_step) ** 2
        # Where A′ is not A, they agree for long waves and part toward the end of the spectrum.
        self._uppers = squares * (upper / highest) ** (squares / squares[-1])
        self._squares = squares
        mu = self._mu(size)
        self._field = np.ones(count, complex)
        self._velocity = (mu / 2 + 1j * np.sqrt(np.maximum(mu - mu * mu / 4, 0))) / size
        if math.isfinite(plan.limit):  # the limit is exact, so a mode that breaks it cannot exist
            is_real = np.abs(self._mu(plan.limit) - 2) <= 2 + 1e-9
            self._field, self._velocity = self._field * is_real, self._velocity * is_real

    def _mu(self, size: float) -> np.ndarray:
        """2 − 2·cos θ of each mode under equal steps of this size. From 0 to 4, it is stable."""
        return self._squares * size**2 * self._factor(self._sigma * self._uppers * size**2)

    def take(self, size: float, new_time: float) -> None:
        """Take the modes through one more step."""
        if self._is_done:
            return
        step = later_step(StepTimes(2, (0, 0, 0), self._last_size, size), self._sigma)
        force = self._squares * self._field + step.lag * self._uppers * self._velocity
        self._velocity -= step.kick * self._factor(step.shift * self._uppers) * force
        self._field += size * self._velocity
        self._last_size, gains = size, np.abs(self._field)
        if not gains.max() <= _HARMLESS_GAIN:
            self._is_done = True
            period = 2 * math.pi / math.sqrt(self._squares[gains.argmax()])
            warn(
                "These unequal time steps are unstable, though each is under the CFL limit "
                f"(parametric resonance). By t = {new_time:.3g} they amplify waves of the period "
                f"{period:.3g} over {_HARMLESS_GAIN:g} times. Take steps that are equal, that vary "
                "smoothly, or that are shorter."
            )
