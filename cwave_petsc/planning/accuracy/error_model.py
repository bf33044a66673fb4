"""The error that one axis's spacing causes, from the band, the medium and the end time.

Its parts are all relative to a trace. The stencil gives each frequency a wrong phase. The
windows of sources and receivers miss the shortest waves. The filter weakens reflections whose
wavenumber, twice the wave's, nears the mesh's limit. And what the filter drops would have delayed
the wave, in proportion to its square, and would have shown at a point beside an interface.
"""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ...problem.boxes import Box
from ...schemes.explicit import fitted_weights, speed_error, taylor_weights
from ..medium.filtering import lost_gain
from ..medium.probing import Probes
from ..signals.bands import Band

# Past the band, the stencil must still be roughly right, as the field at an interface lives there.
_BEYOND, _ERROR_BEYOND = np.linspace(0.2, 2.8, 14), 0.05
_SLOWNESSES, _FREQUENCIES = 8, 20
# How much of the reflections along a line reaches a trace, beside its direct wave, by dimension.
_REFLECTED_SHARE = {1: 2.2, 2: 0.75, 3: 0.35}
_SHARE_AT_JUMPS_IN_1D = 1.2  # whose echoes are predicted well, where a ramp's are not
# Beside the speed's, whose echoes grow with the angle, and which the shares were measured with.
_DENSITY_SHARE = 0.5
_LEFT_BY_SOFTENING = 0.1
_LEAST_EXPOSURE, _STRAY_EXPOSURE = 0.25, 0.14


def reflected_share(dim: int, accuracy: float, has_jumps: bool) -> float:
    """As measured, it falls at loose accuracies, where a few strong reflections set the spacing."""
    share = _SHARE_AT_JUMPS_IN_1D if dim == 1 and has_jumps else _REFLECTED_SHARE[dim]
    return share * min(1e-3 / accuracy, 1) ** 0.15


class Media(NamedTuple):
    """A few media that stand for all, from the slowest on."""

    slowness: np.ndarray  # θ/(ω·spacing)
    exposure: np.ndarray  # how much of a trace's path may lie in each
    importance: np.ndarray  # in a fit

    @classmethod
    def of(cls, slowness: np.ndarray, survey: Box, least: float) -> "Media":
        """From the greatest slowness in each of some boxes. A pocket that lies outside the survey
        holds only some of the waves, for some of the time."""
        surveyed = slowness[survey].max()
        pockets = np.geomspace(slowness.max(), surveyed, 3 if slowness.max() > surveyed else 1)
        shares = np.array([np.mean(slowness > bound) for bound in pockets[1:]])
        return cls._ranked(pockets, np.clip(2 * np.sqrt(shares), _LEAST_EXPOSURE, 1), least)

    @classmethod
    def along_paths(cls, greatest: float, met: np.ndarray, least: float) -> "Media":
        """From the greatest slowness that each path has met. Stray waves may meet any."""
        pockets = np.append(greatest, np.quantile(met, [1, 0.9, 0.6]))
        shares = np.array([np.mean(met > bound) for bound in pockets[1:]])
        return cls._ranked(pockets, np.maximum(np.sqrt(shares), _STRAY_EXPOSURE), least)

    @classmethod
    def _ranked(cls, pockets: np.ndarray, exposures: np.ndarray, least: float) -> "Media":
        """The last of the pockets, and all that is faster, is exposed in full."""
        exposure = np.append(exposures, np.ones(4))
        importance = exposure**2 * np.where(np.arange(exposure.size) > exposures.size, 0.3, 1)
        faster = np.geomspace(pockets[-1], min(least, pockets[-1]), 4)
        return cls(np.append(pockets[:-1], faster), exposure, importance)


class Roughness:
    """Born's first two terms on the probes of an axis, whose cells have the relative `sizes`."""

    def __init__(
        self, probes: Probes, sizes: np.ndarray, band: Band, a: float, end_time: float,
        share: float, dim: int,
    ) -> None:  # fmt: skip
        speeds, step = a * probes.speeds, probes.positions[1] - probes.positions[0]
        self._band = band
        self._omega = np.linspace(band.omega[0], band.omega[-1], _FREQUENCIES)
        ratios = np.diff(np.log(speeds)) / 2
        slowness = sizes[1:] / np.minimum(speeds[:, 1:], speeds[:, :-1])  # θ/(ω·spacing)
        delays = np.cumsum(step / speeds, axis=1)
        self._slownesses = np.geomspace(slowness.min(), 1.001 * slowness.max(), _SLOWNESSES)
        # Waves that stay cross a line again and again.
        self.passes = max(end_time / delays[:, -1].mean(), 1.0)
        self._share = share

        places = np.interp(slowness, self._slownesses, np.arange(_SLOWNESSES)).astype(np.float32)
        self._echoes = np.zeros((len(speeds), _FREQUENCIES, _SLOWNESSES), complex)
        in_density: Any = 0 if probes.densities is None else np.diff(np.log(probes.densities)) / 2
        in_density *= 1 if dim == 1 else _DENSITY_SHARE
        for echo, ratio, place, delay in zip(
            self._echoes, ratios + in_density, places, delays, strict=True
        ):
            rough = np.flatnonzero(ratio)
            hats = np.maximum(1 - np.abs(place[rough, None] - np.arange(_SLOWNESSES)), 0)
            phases = np.outer(2 * self._omega, delay[rough]).astype(np.float32)
            shares = hats * ratio[rough, None]
            echo[...] = np.cos(phases) @ shares + 1j * (np.sin(phases) @ shares)

        spectra = np.abs(np.fft.rfft(4 * ratios * slowness**1.5, 2 * ratios.shape[1]))
        self._wavenumbers = np.linspace(0, np.pi / step, spectra.shape[1])[1:]
        density = np.mean(spectra[:, 1:] ** 2, axis=0) / self._wavenumbers**4
        self._tails = np.cumsum(density[::-1])[::-1] * self._wavenumbers[0] / (2 * np.pi)
        self._mean_size = float(np.average(sizes[1:], weights=np.sum(ratios**2, axis=0) + 1e-300))

    def squared_errors(self, spacing: float) -> np.ndarray:
        """At each frequency of the band."""
        lost = math.sqrt(2) * lost_gain(2 * spacing * np.outer(self._omega, self._slownesses))
        echoes = np.mean(np.abs(np.sum(self._echoes * lost, axis=2)) ** 2, axis=0)
        reflected = np.interp(self._band.omega, self._omega, echoes) * self._share**2
        tail = np.interp(np.pi / spacing / self._mean_size, self._wavenumbers, self._tails)
        delayed = (self._band.omega / self._mean_size) ** 3 * tail
        return self.passes * reflected + (self.passes * delayed) ** 2


class DensityErrors:
    """A density's interface costs errors of the first order. The filter takes a variance ε from its
    logarithm, which delays a wave by ε/2c. And ∂u jumps there, which a point beside it misses."""

    def __init__(
        self, probes: Probes, around: Sequence[tuple[np.ndarray, np.ndarray]], sizes: np.ndarray,
        a: float, crossings: float, is_softened: bool,
    ) -> None:  # fmt: skip
        """`around` has the lines of `probe_around` and the cells' sizes, for each kind of point.
        If the axis `is_softened`, what all its probes share leaves far less."""
        assert probes.densities is not None
        self._step = step = probes.positions[1] - probes.positions[0]
        changes = np.diff(np.log(probes.densities))
        self._size = float(np.average(sizes[1:], weights=np.sum(changes**2, axis=0) + 1e-300))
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
        """To be multiplied by ω. Past what the probes resolve, it goes as the spacing."""
        seen = max(spacing, 3 * self._step)
        late = np.interp(0.9 * np.pi / seen / self._size, self._wavenumbers, self._delays)
        return math.hypot(late, *(kinks.size(seen) for kinks in self._kinks)) * spacing / seen


class Kinks:
    """Where ρ jumps, so does ∂²u, and a point beside the jump misses what the mesh cannot carry
    of that: ω²·|Σ ρ̂(κ)/κ²| over the wavenumbers κ past the mesh's limit."""

    def __init__(self, rho: np.ndarray, step: float, sizes: np.ndarray, power: int = 2) -> None:
        """ρ is on lines with the points in their middles, where cells have the sizes."""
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
    band: Band
    media: Media
    duration: float
    roughness: Roughness
    kinks: tuple[Kinks, Kinks]  # at the sources and at the receivers
    window_errors: Callable[[np.ndarray], np.ndarray]
    density: DensityErrors | None

    def _thetas(self, spacing: float) -> np.ndarray:
        """As [speed, frequency], from the slowest medium on."""
        return spacing * np.outer(self.media.slowness, self.band.omega)

    def _top_wavenumber(self, error: float) -> float:
        """Above which the waves make up less than this error."""
        media = self.media
        tops = [self.band.top(min(error / exposure, 0.5)) for exposure in media.exposure[:-3]]
        return float((media.slowness[:-3] * tops).max())

    def error(self, spacing: float, speed_errors: Callable[[np.ndarray], np.ndarray]) -> float:
        """`speed_errors` gives the relative error of the phase speed at each θ."""
        thetas = self._thetas(spacing)
        phases = self.band.omega * self.duration * speed_errors(np.minimum(thetas, np.pi))
        squares = np.where(thetas < np.pi, phases**2, np.inf) + 4 * self.window_errors(thetas)
        squares = np.minimum(squares, 2) * self.media.exposure[:, None] ** 2
        squares += self.roughness.squared_errors(spacing)
        squares += self.band.omega**4 * sum(kinks.size(spacing) ** 2 for kinks in self.kinks)
        if self.density:
            squares += (self.band.omega * self.density.delay(spacing)) ** 2
        return math.sqrt((np.minimum(squares, 2) @ self.band.power).max())

    def best_fit(self, spacing: float, radius: int, budget: float) -> tuple[float, np.ndarray]:
        """The least error of a fitted stencil, and its weights. The top of the band is given up."""
        thetas, fits = self._thetas(spacing), []
        importance = self.band.power * self.band.omega**2 * self.media.importance[:, None]
        beyond = (
            self.band.power.sum() * (budget / self.duration / _ERROR_BEYOND) ** 2 / _BEYOND.size
        )
        for share in (0.15, 0.35, 0.55):
            is_kept = thetas <= min(spacing * self._top_wavenumber(share * budget), 2.6)
            if is_kept.any():
                weights = fitted_weights(
                    radius,
                    np.append(thetas[is_kept], _BEYOND),
                    np.append(importance[is_kept], np.full(_BEYOND.size, beyond)),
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
