"""The error model: the relative L² error of the traces that the spacing along one axis causes.

These parts add in squares, over what the receivers will record (`recording`):

  - Dispersion: the stencil's phase speed is wrong, so the phase drifts with the travel time.
  - Interpolation: the windowed sinc of sources and receivers misses the shortest waves.
  - The anti-aliasing filter's errors at interfaces, which `medium_errors` has.

θ = kh is the wavenumber along the axis in radians per cell, and Nyquist is θ = π. A wave that turns
away from the axis, or enters a faster medium, has a smaller θ. So each wave is judged by the
stencil's greatest error at any θ up to its own. The phase speed's error in a direction n is the
mean of the axes' errors with the weights n_k², so no oblique wave errs more than the worst axis.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...schemes.explicit import fitted_weights, speed_error, taylor_weights
from ..mesh.sinc import window_errors
from .constants import FACTORS, LOST_WAVE
from .medium_errors import MediumErrors
from .wavenumbers import Spectrum

_THETAS = np.linspace(0, np.pi, 129)
# A fit also keeps the speed within about 5% up to this θ, since the field at an interface holds it.
_GUARDED_THETA, _GUARD_ERROR = 2.8, 0.05
_MOST_FACTORS_THETA = 2.6


@dataclass(frozen=True)
class AxisErrors:
    """The whole error model of one axis, from which its spacing and its stencil are chosen."""

    waves: Spectrum  # by θ over the spacing, with the drift of the phase
    stray: Spectrum  # those that only an error brings to the receivers
    medium: MediumErrors | None
    window_errors: np.ndarray  # mean squares, at the `_THETAS`
    traits: dict[str, float]  # of the problem, by the names of their gains in `constants`

    def _stencil_squares(self, spacing: float, speed_errors: np.ndarray) -> float:
        """`speed_errors` are at the `_THETAS`."""
        worst = np.maximum.accumulate(np.abs(speed_errors))
        # A wave that the stencil slows is shorter on the mesh, until the mesh cannot carry it.
        true = np.maximum.accumulate(_THETAS * (1 + speed_errors))
        thetas, (_, energy, drift) = spacing * self.waves.places, self.waves
        at_points = functools.partial(np.interp, xp=true, fp=self.window_errors, right=1.0)
        squares = drift * np.interp(thetas, true, worst**2, right=1.0)
        squares += FACTORS.interpolation**2 * energy * at_points(thetas)
        stray = FACTORS.stray_waves**2 * self.stray.energy @ at_points(spacing * self.stray.places)
        total = float(np.minimum(squares, LOST_WAVE**2 * energy).sum() + stray)
        return FACTORS.gain(self.traits, "stencil") ** 2 * total

    def medium_error(self, spacing: float) -> float:
        parts = self.medium.parts(spacing) if self.medium else {}
        return FACTORS.gain(self.traits, "medium") * math.hypot(*parts.values())

    def error(self, spacing: float, speed_errors: Callable[[np.ndarray], np.ndarray]) -> float:
        """The predicted error. `speed_errors` gives the relative error of the phase speed at θ."""
        squares = self._stencil_squares(spacing, speed_errors(_THETAS.clip(1e-3)))
        return math.hypot(math.sqrt(squares), self.medium_error(spacing))

    def best_fit(self, spacing: float, radius: int, budget: float) -> tuple[float, np.ndarray]:
        """The error and the weights of the better of two least-squares stencils. Each ignores the
        top of the band, up to a different share of the error `budget`."""
        thetas, drift, fits = spacing * self.waves.places, self.waves.drift, []
        guard = (_THETAS <= _GUARDED_THETA) * (budget / _GUARD_ERROR) ** 2 / _THETAS.size
        for share in (0.2, 0.5):
            top = min(spacing * self.waves.top(share * budget), _MOST_FACTORS_THETA)
            nearest = np.ceil(thetas[thetas <= top * (1 + 1e-12)] / _THETAS[1]).astype(int)
            own = np.bincount(nearest, drift[: nearest.size], _THETAS.size)
            if own.any():
                # Each wave also stands for all of a smaller θ.
                smaller = np.cumsum((own / np.arange(_THETAS.size).clip(1))[::-1])[::-1]
                weights = fitted_weights(radius, _THETAS, own + 2 * smaller + guard)
                fits.append(
                    (self._stencil_squares(spacing, speed_error(weights, _THETAS)), weights)
                )
        fits = fits or [(math.inf, taylor_weights(radius))]
        squares, weights = min(fits, key=lambda fit: fit[0])
        return math.hypot(math.sqrt(squares), self.medium_error(spacing)), weights

    def widest_spacing(self, error_at: Callable[[float], float], budget: float) -> float:
        """The greatest spacing, within 0.7%, whose error stays in the budget."""
        # No spacing removes the window's ripple, which is chosen as a small part of the accuracy.
        budget = max(budget, 1.3 * math.sqrt(self._stencil_squares(0.0, 0 * _THETAS)))
        high = low = np.pi / self.waves.top(budget)
        while error_at(low := low / 1.5) > budget and low > 1e-6 * high:
            pass
        high = 1.5 * low
        for _ in range(6):
            middle = math.sqrt(low * high)
            low, high = (middle, high) if error_at(middle) <= budget else (low, middle)
        return low


def interpolation_errors(shape: float) -> np.ndarray:
    """The mean square error of a point's weights at any θ up to each, for Kaiser's β = `shape`."""
    return np.maximum.accumulate(window_errors(shape)(_THETAS))
