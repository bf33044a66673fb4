"""The error model: the relative L² error of the traces that the spacing along one axis causes.

These parts add in squares, over what the receivers will record (`recording`):

  - Dispersion: the stencil's phase speed is wrong, so the phase drifts with the travel time.
  - Interpolation: the windowed sinc of sources and receivers misses the shortest waves.
  - The cut of the wavelets' highest frequencies, for a window that starts late.
  - The anti-aliasing filter's errors at interfaces, which `medium_errors` has.

θ = kh is the wavenumber along the axis in radians per cell, and Nyquist is θ = π. A wave that turns
away from the axis, or enters a faster medium, has a smaller θ. So each wave is judged by the
stencil's greatest error at any θ up to its own. The phase speed's error in a direction n is the
mean of the axes' errors with the weights n_k², so no oblique wave errs more than the worst axis.
"""

import functools
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..discretization.axis import window_errors
from ..discretization.bands import Band
from ..discretization.wavelets import low_pass
from ..explicit.stencil import fitted_weights, speed_error, taylor_weights
from ..problem.boxes import Box
from .constants import FACTORS, LEAST_COSINE, LEAST_PATH_SHARE, LOST_WAVE
from .medium_errors import MediumErrors
from .recording import Recording

_BIN = 0.01  # the width of a spectrum's bins, in the logarithm
_CLASSES = 12  # of the directions of isotropic waves
_LEAST_SHARE = 0.05  # of the direct waves' energy that is taken to travel along any axis
_THETAS = np.linspace(0, np.pi, 129)
# A fit also keeps the speed within about 5% up to this θ, since the field at an interface holds it.
_GUARDED_THETA, _GUARD_ERROR = 2.8, 0.05
_MOST_FACTORS_THETA = 2.6
# For a window that starts late, the wavelets are cut at this θ. Waves nearer to Nyquist hardly
# travel, so they would stay at the source and outlast its echoes.
CUT_THETA = 2.1


class Spectrum(NamedTuple):
    """The energy at increasing `places`, which are frequencies or wavenumbers. The `drift` is the
    energy times the square of the phase ωt that it has gathered on its way."""

    places: np.ndarray
    energy: np.ndarray
    drift: np.ndarray

    @property
    def band(self) -> Band:
        return Band(self.places, self.energy)

    @property
    def duration(self) -> float:
        """The root mean square of the travel time, if the places are frequencies."""
        return math.sqrt(self.drift.sum() / (self.energy @ self.places**2))

    def top(self, amplitude: float) -> float:
        """The place above which all waves together have this amplitude, relative to a trace."""
        return self.band.top(min(amplitude / math.sqrt(self.energy.sum()), 0.5))


def binned(places: np.ndarray, energy: np.ndarray, drift: np.ndarray) -> Spectrum:
    """A spectrum from arrays of one shape, in any order. Its bins do not depend on the units."""
    bins = np.rint(np.log((places / places.max()).ravel().clip(1e-6)) / _BIN).astype(int)
    sums = [np.bincount(bins - bins.min(), some.ravel()) for some in (energy, drift)]
    used = np.flatnonzero(sums[0] > 1e-20)
    return Spectrum(places.max() * np.exp(_BIN * (used + bins.min())), sums[0][used], sums[1][used])


def worst_of(spectra: Iterable[Spectrum]) -> Spectrum:
    """The envelope of spectra: above every place it has as much as any, so no error is less."""
    spectra = list(spectra)
    if len(spectra) == 1:
        return spectra[0]
    places = np.unique(np.concatenate([one.places for one in spectra]))
    tails = np.zeros((2, places.size + 1))
    for own, *weights in spectra:
        above = np.pad(np.cumsum(np.array(weights)[:, ::-1], axis=1)[:, ::-1], [(0, 0), (0, 1)])
        tails[:, :-1] = np.maximum(tails[:, :-1], above[:, np.searchsorted(own, places)])
    energy, drift = -np.diff(tails)
    # Where only the drift falls, it still needs some energy to ride on.
    energy = np.maximum(energy, drift * tails[0, :-1] / tails[1, :-1].clip(1e-300) / 4)
    return Spectrum(places[energy > 0], energy[energy > 0], drift[energy > 0])


def by_frequency(recording: Recording, energy: np.ndarray | None = None) -> Spectrum:
    """A recording's spectrum by frequency, with its own energy or with the one given."""
    omega, energy = recording.omega, recording.energy if energy is None else energy
    return binned(omega, energy + 1e-18 * recording.energy, recording.drift * omega**2)


def stray_waves(recording: Recording, slowness: float) -> Spectrum:
    """The sources' waves along an axis, by wavenumber. Near Nyquist the mesh aliases them, and then
    they reach any receiver, and cancel nothing."""
    energy = recording.unmixed + 1e-18 * recording.energy
    return binned(slowness * recording.omega, energy, 0 * energy)


def by_wavenumber(
    recording: Recording, axis: int, slowness: np.ndarray, met: np.ndarray, survey: Box
) -> Spectrum:
    """A recording's spectrum by wavenumber along an axis.

    `slowness` has the greatest slowness in each bin of the speed map, times the relative cell size
    there. `met` has those that the direct waves meet, as [point, receiver]. The bins `survey` lie
    around all sources and receivers.
    """
    omega, (energy, drift), dim = recording.omega, recording.direct, slowness.ndim
    cosines, weights = recording.cosines[:, axis], np.ones(len(energy))
    is_uniform = slowness.min() == slowness.max()
    if not is_uniform:
        cosines = np.hypot(LEAST_COSINE, cosines * math.sqrt(1 - LEAST_COSINE**2))
    elif drift.any():  # each axis answers for the share of the waves that travels along it
        weights = recording.shares[:, axis]
        weights = weights / max(np.average(weights, weights=drift.sum(axis=1)), _LEAST_SHARE)
    unit = slowness.max() * math.exp(_BIN / 2)
    classes = np.ceil(np.log(met * cosines.clip(0.1) / unit) / _BIN)
    classes, slots = np.unique(classes, return_inverse=True)
    shares = np.zeros((classes.size, len(energy)))
    np.add.at(shares, (slots.reshape(met.shape), np.arange(len(energy))), weights / len(met))

    if is_uniform and recording.is_isotropic and dim > 1:
        edges = np.linspace(0, 1, _CLASSES + 1)
        edges = np.sin(np.pi / 2 * edges) if dim == 2 else edges
        others, parts = slowness.max() * edges[1:], edges[1:] ** 2 / np.sum(edges**2)
    else:
        others, parts = _slow_regions(slowness, survey)
    # Leaving a source and meeting a receiver costs some phase too, in every direction.
    at_points = (FACTORS.phase_at_points / omega) ** 2 * energy.sum(axis=0)
    echo_energy = np.outer(parts, recording.diffuse.energy)
    echo_drift = np.outer(parts, recording.diffuse.drift * FACTORS.dispersion**2 + at_points)
    return binned(
        np.outer(np.append(unit * np.exp(_BIN * classes), others), omega),
        np.vstack([shares @ energy, echo_energy]),
        np.vstack([shares @ drift * FACTORS.dispersion**2, echo_drift]) * omega**2,
    )


def _slow_regions(slowness: np.ndarray, survey: Box) -> tuple[np.ndarray, np.ndarray]:
    """Slownesses, and the share of the diffuse energy that each holds. The survey's greatest holds
    all. A slower region outside it holds only some waves for some time, and counts by volume."""
    slow = np.geomspace(slowness.max(), slowness[survey].max(), 3)
    # Sorted, since bounds that are equal but for rounding may come in any order.
    volumes = np.sort([np.mean(slowness > bound) for bound in slow[1:]])
    paths = np.clip(2 * np.sqrt(volumes), LEAST_PATH_SHARE, 1)
    return slow, np.diff([0, *paths**2, 1])


@dataclass(frozen=True)
class AxisErrors:
    """The whole error model of one axis, from which its spacing and its stencil are chosen."""

    waves: Spectrum  # by θ over the spacing, with the drift of the phase
    stray: Spectrum  # those that only an error brings to the receivers
    medium: MediumErrors | None
    window_errors: np.ndarray  # mean squares, at the `_THETAS`
    traits: dict[str, float]  # of the problem, by the names of their gains in `constants`
    cut: Spectrum | None  # by the greatest θ over the spacing: what a cut of the wavelets spoils
    slowness: float  # the greatest, times the relative cell size
    density_order: int  # of the method at a jump in the density

    def _stencil_squares(self, spacing: float, speed_errors: np.ndarray) -> float:
        """The squared error of dispersion and interpolation, for `speed_errors` at `_THETAS`."""
        worst = np.maximum.accumulate(np.abs(speed_errors))
        # A wave that the stencil slows is shorter on the mesh, until the mesh cannot carry it.
        true = np.maximum.accumulate(_THETAS * (1 + speed_errors))
        thetas, (_, energy, drift) = spacing * self.waves.places, self.waves
        at_points = functools.partial(np.interp, xp=true, fp=self.window_errors, right=1.0)
        squares = drift * np.interp(thetas, true, worst**2, right=1.0)
        squares += FACTORS.interpolation**2 * energy * at_points(thetas)
        stray = FACTORS.stray_waves**2 * self.stray.energy @ at_points(spacing * self.stray.places)
        total = float(np.minimum(squares, LOST_WAVE**2 * energy).sum() + stray)
        if self.cut:
            lost = 1 - low_pass(spacing * self.cut.places / CUT_THETA)
            total += FACTORS.cut**2 * self.cut.energy @ lost**2
        return FACTORS.gain(self.traits, "stencil") ** 2 * total

    def medium_error(self, spacing: float) -> float:
        parts = self.medium.parts(spacing, self.density_order) if self.medium else {}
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
