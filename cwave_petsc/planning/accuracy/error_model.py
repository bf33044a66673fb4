"""The error model: the relative L² error of a trace that the spacing along one axis causes.

These parts add in squares at each frequency, and are averaged over the power spectrum:

  - Dispersion: the stencil's phase speed is wrong, so the phase drifts with the travel time.
  - Interpolation: the windowed sinc of sources and receivers misses the shortest waves.
  - Scattering (`Roughness`): the anti-aliasing filter weakens reflections whose Bragg wavenumber 2k
    nears Nyquist. What it removes would also have delayed the wave, at second order.
  - Points beside an interface (`Kinks`): the field there is not smooth.
  - Density interfaces (`DensityErrors`), whose errors are of first order in the spacing.

θ = kh is the wavenumber in radians per cell, and Nyquist is θ = π. A slowness here is the relative
cell size over the speed, so that θ = slowness·ω·spacing. The constants are empirical.
"""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...problem.boxes import Box
from ...schemes.explicit import fitted_weights, speed_error, taylor_weights
from ..medium.filtering import lost_gain
from ..medium.probing import Probes
from ..signals.bands import Band

# A fit also keeps the speed within about 5% at these θ, since the field at an interface holds them.
_GUARD_THETAS, _GUARD_ERROR = np.linspace(0.2, 2.8, 14), 0.05
_SLOWNESSES, _FREQUENCIES = 8, 20  # samples at which reflections are tabulated
# The weight in a trace of a profile's reflections, relative to the direct wave, by the dimension.
_REFLECTED_SHARE = {1: 2.2, 2: 0.75, 3: 0.35}
_SHARE_AT_JUMPS_IN_1D = 1.2  # lower, as a jump's reflection is predicted better than a ramp's
# Those weights were measured with speed contrasts, whose reflections grow with the angle. A density
# contrast's do not, so they count by this factor.
_DENSITY_SHARE = 0.5
_LEFT_BY_SOFTENING = 0.1  # of a flat density interface's error, after the `softness` correction
# The least path share of a slow region outside the survey, and of one that no direct ray meets.
_LEAST_PATH_SHARE, _STRAY_PATH_SHARE = 0.25, 0.14


def reflected_share(dim: int, accuracy: float, has_jumps: bool) -> float:
    """The weight of reflections in a trace. It falls at loose accuracies, where a few strong
    reflections set the spacing."""
    share = _SHARE_AT_JUMPS_IN_1D if dim == 1 and has_jumps else _REFLECTED_SHARE[dim]
    return share * min(1e-3 / accuracy, 1) ** 0.15


class Media(NamedTuple):
    """Sample slownesses at which the dispersion error is evaluated, largest first."""

    slowness: np.ndarray
    path_share: np.ndarray  # the share of a trace's path that may be this slow; it scales the error
    fit_weight: np.ndarray  # in the least-squares fit of the stencil

    @classmethod
    def of(cls, slowness: np.ndarray, survey: Box, least: float) -> "Media":
        """Choose them from the greatest slowness in each bin of the speed map. A slow region
        outside the bins of the `survey` holds only some waves for some time, so it counts by its
        volume."""
        surveyed = slowness[survey].max()
        slow = np.geomspace(slowness.max(), surveyed, 3 if slowness.max() > surveyed else 1)
        shares = np.array([np.mean(slowness > bound) for bound in slow[1:]])
        return cls._with_faster(slow, np.clip(2 * np.sqrt(shares), _LEAST_PATH_SHARE, 1), least)

    @classmethod
    def along_paths(cls, greatest: float, met: np.ndarray, least: float) -> "Media":
        """Choose them from the greatest slowness that each direct ray has `met`. Scattered waves
        may still reach the `greatest` of the whole medium."""
        slow = np.append(greatest, np.quantile(met, [1, 0.9, 0.6]))
        shares = np.array([np.mean(met > bound) for bound in slow[1:]])
        return cls._with_faster(slow, np.maximum(np.sqrt(shares), _STRAY_PATH_SHARE), least)

    @classmethod
    def _with_faster(cls, slow: np.ndarray, slow_shares: np.ndarray, least: float) -> "Media":
        """Add samples down to the `least` slowness. These and the last of `slow` count in full."""
        path_share = np.append(slow_shares, np.ones(4))
        importance = path_share**2 * np.where(np.arange(path_share.size) > slow_shares.size, 0.3, 1)
        faster = np.geomspace(slow[-1], min(least, slow[-1]), 4)
        return cls(np.append(slow[:-1], faster), path_share, importance)


def _size_at_contrasts(sizes: np.ndarray, changes: np.ndarray) -> float:
    return float(np.average(sizes[1:], weights=np.sum(changes**2, axis=0) + 1e-300))


class Roughness:
    """The scattering that the filter loses, from the Born series' first two terms on each profile.

    The first is the reflection Σ r·exp(2iωt), with r = ½Δln(impedance) at the one-way times t. The
    second is a delay of the transmitted wave. `sizes` has the relative cell size at each position,
    and `share` is the `reflected_share`.
    """

    def __init__(
        self, probes: Probes, sizes: np.ndarray, band: Band, a: float, end_time: float,
        share: float, dim: int,
    ) -> None:  # fmt: skip
        speeds, step = a * probes.speeds, probes.positions[1] - probes.positions[0]
        self._band = band
        self._omega = np.linspace(band.omega[0], band.omega[-1], _FREQUENCIES)
        reflectivity = np.diff(np.log(speeds)) / 2
        slowness = sizes[1:] / np.minimum(speeds[:, 1:], speeds[:, :-1])  # θ/(ω·spacing)
        delays = np.cumsum(step / speeds, axis=1)
        self._slownesses = np.geomspace(slowness.min(), 1.001 * slowness.max(), _SLOWNESSES)
        # Waves that are not absorbed cross the profile this many times.
        self.passes = max(end_time / delays[:, -1].mean(), 1.0)
        self._share = share

        places = np.interp(slowness, self._slownesses, np.arange(_SLOWNESSES)).astype(np.float32)
        self._reflections = np.zeros((len(speeds), _FREQUENCIES, _SLOWNESSES), complex)
        in_density = 0.0 if probes.densities is None else np.diff(np.log(probes.densities)) / 2
        in_density *= 1 if dim == 1 else _DENSITY_SHARE
        for reflection, coefficients, place, delay in zip(
            self._reflections, reflectivity + in_density, places, delays, strict=True
        ):
            rough = np.flatnonzero(coefficients)
            hats = np.maximum(1 - np.abs(place[rough, None] - np.arange(_SLOWNESSES)), 0)
            phases = np.outer(2 * self._omega, delay[rough]).astype(np.float32)
            shares = hats * coefficients[rough, None]
            reflection[...] = np.cos(phases) @ shares + 1j * (np.sin(phases) @ shares)

        spectra = np.abs(np.fft.rfft(4 * reflectivity * slowness**1.5, 2 * reflectivity.shape[1]))
        self._wavenumbers = np.linspace(0, np.pi / step, spectra.shape[1])[1:]
        density = np.mean(spectra[:, 1:] ** 2, axis=0) / self._wavenumbers**4
        self._tails = np.cumsum(density[::-1])[::-1] * self._wavenumbers[0] / (2 * np.pi)
        self._mean_size = _size_at_contrasts(sizes, reflectivity)

    def squared_errors(self, spacing: float) -> np.ndarray:
        """The squared relative error at each frequency of the band."""
        lost = math.sqrt(2) * lost_gain(2 * spacing * np.outer(self._omega, self._slownesses))
        power = np.mean(np.abs(np.sum(self._reflections * lost, axis=2)) ** 2, axis=0)
        reflected = np.interp(self._band.omega, self._omega, power) * self._share**2
        tail = np.interp(np.pi / spacing / self._mean_size, self._wavenumbers, self._tails)
        delayed = (self._band.omega / self._mean_size) ** 3 * tail
        return self.passes * reflected + (self.passes * delayed) ** 2


class DensityErrors:
    """The first-order errors at a density interface. The filter removes a variance ε from
    ln(density), which delays a wave by ε/2c per length. Also ∂u jumps there, which a nearby point
    misses."""

    def __init__(
        self, probes: Probes, around: Sequence[tuple[np.ndarray, np.ndarray]], sizes: np.ndarray,
        a: float, crossings: float, is_softened: bool,
    ) -> None:  # fmt: skip
        """`around` has the profiles of `probe_around` and the relative cell sizes, for the sources
        and for the receivers. If the axis `is_softened` (see `medium.discrete`), the interfaces
        that all profiles share leave far less error."""
        assert probes.densities is not None
        self._step = step = probes.positions[1] - probes.positions[0]
        changes = np.diff(np.log(probes.densities))
        self._size = _size_at_contrasts(sizes, changes)
        weighted = changes / np.sqrt(a * probes.speeds[:, 1:])
        spectra = np.fft.rfft(weighted, 2 * changes.shape[1])[:, 1:]
        power = np.mean(np.abs(spectra) ** 2, axis=0)
        if is_softened:
            left = _LEFT_BY_SOFTENING * (1 + float(np.abs(changes).max()) ** 2)
            power -= np.abs(spectra.mean(axis=0)) ** 2 * (1 - min(left, 1))
        self._wavenumbers = np.linspace(0, np.pi / step, power.size + 1)[1:]
        terms = power / self._wavenumbers**2 * self._wavenumbers[0]
        beyond = power[-power.size // 4 :].mean() / self._wavenumbers[-1]
        self._delays = crossings * (np.cumsum(terms[::-1])[::-1] + beyond) / (2 * np.pi)
        self._kinks = [
            Kinks(np.log(density) * np.sqrt(rho[:, [rho.shape[1] // 2]]) / a, step, cells, 1)
            for (rho, density), cells in around
        ]

    def delay(self, spacing: float) -> float:
        """The error as a time, to be multiplied by ω. It is extrapolated linearly to spacings that
        the profiles do not resolve."""
        h = max(spacing, 3 * self._step)
        delay = np.interp(0.9 * np.pi / h / self._size, self._wavenumbers, self._delays)
        return math.hypot(delay, *(kinks.size(h) for kinks in self._kinks)) * spacing / h


class Kinks:
    """The error at a source or receiver beside an interface. Where ρ jumps, so does ∂²u, and the
    point misses ω²·|Σ ρ̂(κ)/κ²| of the field, summed over the wavenumbers κ above Nyquist."""

    def __init__(self, rho: np.ndarray, step: float, sizes: np.ndarray, power: int = 2) -> None:
        """`rho` is [point, position], centred on the points, where the relative cell sizes are
        `sizes`. A `power` of 1 in place of κ² serves for a jump in ∂u."""
        count, self._sizes = rho.shape[1], sizes
        window = np.exp(-0.5 * (8 * (np.arange(count - 1) + 0.5) / count - 4) ** 2)
        spectra = np.fft.rfft(np.diff(rho) * window, 4 * count)[:, 1:]
        self._wavenumbers = np.linspace(0, np.pi / step, 2 * count + 1)[1:]
        terms = (
            spectra
            * np.exp(0.5j * (count - 1) * step * self._wavenumbers)
            / self._wavenumbers ** (power + 1)
        )
        self._tails = (
            np.abs(np.cumsum(terms[:, ::-1], axis=1))[:, ::-1] * self._wavenumbers[0] / np.pi
        )

    def size(self, spacing: float) -> float:
        """The root mean square over the points, to be multiplied by ω²."""
        columns = np.searchsorted(self._wavenumbers[:-1], np.pi / spacing / self._sizes)
        found = self._tails[np.arange(columns.size), columns]
        return math.sqrt(found @ found / max(found.size, 1))


@dataclass(frozen=True)
class AxisErrors:
    """The whole error model of one axis, from which its spacing and its stencil are chosen."""

    band: Band
    media: Media
    duration: float  # the travel time over which the phase drifts
    roughness: Roughness
    kinks: tuple[Kinks, Kinks]  # at the sources, and at the receivers
    window_errors: Callable[[np.ndarray], np.ndarray]
    density: DensityErrors | None

    def _thetas(self, spacing: float) -> np.ndarray:
        """θ as [slowness, frequency]."""
        return spacing * np.outer(self.media.slowness, self.band.omega)

    def _top_wavenumber(self, error: float) -> float:
        """The θ/spacing above which all waves together amount to less than this error."""
        media = self.media
        tops = [self.band.top(min(error / path_share, 0.5)) for path_share in media.path_share[:-3]]
        return float((media.slowness[:-3] * tops).max())

    def error(self, spacing: float, speed_errors: Callable[[np.ndarray], np.ndarray]) -> float:
        """The predicted error. `speed_errors` gives the relative error of the phase speed at θ."""
        thetas = self._thetas(spacing)
        phases = self.band.omega * self.duration * speed_errors(np.minimum(thetas, np.pi))
        squares = np.where(thetas < np.pi, phases**2, np.inf) + 4 * self.window_errors(thetas)
        squares = np.minimum(squares, 2) * self.media.path_share[:, None] ** 2
        squares += self.roughness.squared_errors(spacing)
        squares += self.band.omega**4 * sum(kinks.size(spacing) ** 2 for kinks in self.kinks)
        if self.density:
            squares += (self.band.omega * self.density.delay(spacing)) ** 2
        return math.sqrt((np.minimum(squares, 2) @ self.band.power).max())

    def best_fit(self, spacing: float, radius: int, budget: float) -> tuple[float, np.ndarray]:
        """The error and the weights of the best of three least-squares stencils. Each ignores the
        top of the band, up to a different share of the error `budget`."""
        thetas, fits = self._thetas(spacing), []
        importance = self.band.power * self.band.omega**2 * self.media.fit_weight[:, None]
        guard = (
            self.band.power.sum()
            * (budget / self.duration / _GUARD_ERROR) ** 2
            / _GUARD_THETAS.size
        )
        for share in (0.15, 0.35, 0.55):
            is_kept = thetas <= min(spacing * self._top_wavenumber(share * budget), 2.6)
            if is_kept.any():
                weights = fitted_weights(
                    radius,
                    np.append(thetas[is_kept], _GUARD_THETAS),
                    np.append(importance[is_kept], np.full(_GUARD_THETAS.size, guard)),
                )
                fits.append((self.error(spacing, functools.partial(speed_error, weights)), weights))
        return min(fits, key=lambda fit: fit[0], default=(math.inf, taylor_weights(radius)))

    def widest_spacing(self, error_at: Callable[[float], float], budget: float) -> float:
        """The greatest spacing, within 1%, whose error stays in the budget."""
        high = low = np.pi / self._top_wavenumber(budget)
        while error_at(low := low / 1.5) > budget and low > 1e-6 * high:
            pass
        high = 1.5 * low
        for _ in range(5):
            middle = math.sqrt(low * high)
            low, high = (middle, high) if error_at(middle) <= budget else (low, middle)
        return low
