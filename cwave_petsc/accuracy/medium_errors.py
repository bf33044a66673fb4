"""The errors that the anti-aliasing filter leaves at a medium's interfaces, along one axis.

  - Scattering: the filter weakens reflections whose Bragg wavenumber 2k nears Nyquist. What it
    removes would also have delayed the wave, at second order.
  - Points beside an interface, where the field is not smooth.
  - Density interfaces, whose errors are of second order in the spacing with `explicit.links`, and
    of first order without.

Each is the first term of a series for waves along the axis, and has a factor in `constants`.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..discretization.bands import Band
from ..discretization.medium.filtering import lost_gain
from ..discretization.medium.profiles import Profiles, ProfilesAround
from .constants import (
    FACTORS,
    LAST_GOOD_THETA,
    MOST_BY_RIPPLES,
    RINGING,
    RINGING_REACH,
    SPEED_IMAGES,
)

_SLOWNESSES, _FREQUENCIES = 8, 20  # samples at which reflections are tabulated
_PATH_SPREAD = 0.1  # the share by which the lengths of neighbouring paths are taken to differ
_NEAR_SAMPLES = 48  # on each side of a point


class Near(NamedTuple):
    """The medium around the sources, or around the receivers."""

    profiles: ProfilesAround
    sizes: np.ndarray  # the relative cell size at each point
    is_directed: np.ndarray  # whether each is a force or a geophone


class Images(NamedTuple):
    """A shot's shortest paths to its receivers by way of an interface."""

    weights: np.ndarray  # of the receivers
    along: np.ndarray  # the offset along the axis
    across: np.ndarray  # the rest of the path's length

    def energy(self, spacing: float) -> float:
        """The energy of the near field's reflection that the mesh misses. The wavenumbers that the
        axis lacks decay across it, and ring along it for some cells."""
        decay, cells = 2 * LAST_GOOD_THETA * self.across / spacing, self.along / spacing
        return self.weights @ (
            np.exp(-decay - (cells / RINGING_REACH) ** 4) / (1 + (cells / RINGING) ** 4)
        )


class Exposure(NamedTuple):
    """How the traces meet the medium. Energies are relative to a trace's."""

    band: Band  # their own
    mirrored: Band  # what a perfect reflector would add
    duration: float  # for which they travel
    cancellation: float  # by how much their parts exceed their sum
    images: Sequence[Images]
    jump: float  # the greatest in the medium, along any axis
    echoes: Band | None  # the medium's own, if a window holds little else
    least_jump: float  # in ln(speed), to plan for anywhere
    meets_squarely: bool  # whether they may meet an interface as a wave in 1D does


class MediumErrors:
    """All errors that the anti-aliasing filter leaves along one axis, as functions of the spacing.

    The `pieces` are profiles with the relative cell size at each of their positions. No shot
    reaches more than one piece, so the worst one counts. `near` is for the sources, then the
    receivers.
    """

    def __init__(
        self,
        pieces: Sequence[tuple[Profiles, np.ndarray]],
        near: Sequence[Near],
        exposure: Exposure,
        a: float,
    ) -> None:
        band, lines = exposure.band, pieces[0][0]
        self._moments, self._echoes = (
            np.sqrt(x.power @ x.omega[:, None] ** [2, 4, 6]) for x in (band, exposure.mirrored)
        )
        if any(x.is_directed.any() for x in near):
            # The near field of a force or a geophone makes a wavelet's mean count as waves do.
            front = band.tilted(1).top(1e-2) / 3
            self._moments = np.maximum(self._moments, front ** np.arange(1, 4))
        self._dim, self._slowness = lines.across.shape[1] + 1, 1 / (a * lines.speeds.min())
        self._is_plane = self._dim == 1 or exposure.meets_squarely
        self._cancellation = min(exposure.cancellation, MOST_BY_RIPPLES)
        self._scattering = [ScatteringErrors(*piece, exposure, a) for piece in pieces]
        if echoes := exposure.echoes:
            # A gentle or a thin reflector sends back far less than a jump.
            moments = np.sqrt(echoes.power @ echoes.omega[:, None] ** [2, 4, 6])
            reflection = max(one.reflection(echoes) for one in self._scattering)
            self._echoes = np.maximum(
                self._echoes, moments / max(reflection, exposure.jump / 20, 1e-9)
            )
        self._points = [NearInterfaceErrors(x, x.profiles.rho / a**2, 2) for x in near]
        # At those wavenumbers a jump in the speed reflects far less than one in the density.
        reflection = exposure.jump / 2 * (SPEED_IMAGES if lines.densities is None else 1.0)
        self._images, self._image_size = exposure.images, reflection * exposure.cancellation
        self._density: list[DensityErrors] = []
        self._density_points: dict[int, list[NearInterfaceErrors]] = {1: [], 2: []}  # by order
        if lines.densities is not None:
            self._density = [
                DensityErrors(*piece, a, scattering.passes)
                for piece, scattering in zip(pieces, self._scattering, strict=True)
            ]
            self._density_points = {n: [_near_density(x, a, n) for x in near] for n in (1, 2)}

    def parts(self, spacing: float, order: int) -> dict[str, float]:
        """Each relative error of the traces, by the name of its factor in `constants`. The `order`
        is that of the method at a jump in the density."""
        second, fourth, sixth = self._moments

        def near(errors: Sequence[NearInterfaceErrors], of_slopes: bool = False) -> float:
            sizes = (one.size(spacing, of_slopes) for one in errors)
            return math.hypot(*sizes) * self._cancellation

        reflected, in_window, delay = np.max([x.errors(spacing) for x in self._scattering], axis=0)
        parts = {
            "lost_reflections_1d" if self._is_plane else "lost_reflections": reflected,
            "lost_window": in_window,
            "lost_delay": delay * math.hypot(sixth, self._echoes[2]),
            "near_interface": near(self._points) * fourth,
            "near_slopes": near(self._points + self._density_points[2], True) * fourth,
        }
        # A near field that the mesh lacks is added to the traces, but its reflection is not.
        images = max((some.energy(spacing) for some in self._images), default=0)
        if self._dim == 1:  # whose Green's function has only a kink
            images *= min(2 / np.pi * second * self._slowness * spacing, 1) ** 2
        parts["near_images"] = self._image_size * math.sqrt(images)
        if self._density:
            first, left, linked = np.max([one.delays(spacing) for one in self._density], axis=0)
            once, twice, _ = np.hypot(self._moments, self._echoes)
            at_points = near(self._density_points[order])
            if order == 1:
                parts |= {"density": first * once, "near_density": at_points * second}
            else:
                parts |= {"oblique_links": left * once, "links": linked * twice}
                parts["near_links"] = at_points * fourth
        return {name: getattr(FACTORS, name) * error for name, error in parts.items()}


def _size_at_contrasts(sizes: np.ndarray, changes: np.ndarray) -> float:
    return float(np.average(sizes[1:], weights=np.sum(changes**2, axis=0) + 1e-300))


class ScatteringErrors:
    """The scattering that the filter loses, from the Born series' first two terms on each profile.

    The first is the reflection Σ r·exp(2iωt), with r = ½Δln(impedance) at the one-way times t. The
    second is a delay of the transmitted wave.
    """

    def __init__(self, lines: Profiles, sizes: np.ndarray, exposure: Exposure, a: float) -> None:
        speeds, step = a * lines.speeds, lines.positions[1] - lines.positions[0]
        self._mirrored = exposure.mirrored
        self._echoes, self._least_reflection = exposure.echoes, exposure.least_jump / 2
        ends = self._mirrored.top(1 - 1e-3), self._mirrored.top(1e-6)
        self._omega = np.linspace(0.99 * ends[0], ends[1], _FREQUENCIES)
        # A tone's echoes may cancel on these few profiles, but not on all paths beside them.
        self._is_averaged = self._mirrored.omega.size == 1 and lines.across.shape[1] > 0
        seen = self._omega * np.linspace(1 - _PATH_SPREAD * self._is_averaged, 1, _FREQUENCIES)
        reflectivity = np.diff(np.log(speeds)) / 2
        slowness = sizes[1:] / np.minimum(speeds[:, 1:], speeds[:, :-1])  # θ/(ω·spacing)
        delays = np.cumsum(step / speeds, axis=1)
        self._slownesses = np.geomspace(slowness.min(), 1.001 * slowness.max(), _SLOWNESSES)
        # Waves that are not absorbed cross the profile this many times.
        self.passes = max(exposure.duration / delays[:, -1].mean(), 1.0)

        places = np.interp(slowness, self._slownesses, np.arange(_SLOWNESSES)).astype(np.float32)
        self._reflections = np.zeros((len(speeds), _FREQUENCIES, _SLOWNESSES), complex)
        in_density = 0.0 if lines.densities is None else np.diff(np.log(lines.densities)) / 2
        for reflection, coefficients, place, delay in zip(
            self._reflections, reflectivity + in_density, places, delays, strict=True
        ):
            rough = np.flatnonzero(coefficients)
            hats = np.maximum(1 - np.abs(place[rough, None] - np.arange(_SLOWNESSES)), 0)
            phases = np.outer(2 * seen, delay[rough]).astype(np.float32)
            shares = hats * coefficients[rough, None]
            reflection[...] = np.cos(phases) @ shares + 1j * (np.sin(phases) @ shares)

        changes = np.array([4 * reflectivity, 0 * reflectivity + 2 * in_density]) * slowness**1.5
        spectra = np.linalg.norm(np.fft.rfft(changes, 2 * reflectivity.shape[1]), axis=0)
        self._wavenumbers = np.linspace(0, np.pi / step, spectra.shape[1])[1:]
        tails = np.cumsum((spectra[:, 1:] ** 2 / self._wavenumbers**4)[:, ::-1], axis=1)[:, ::-1]
        self._tails = np.sqrt(np.mean(tails**2, axis=0)) * self._wavenumbers[0] / (2 * np.pi)
        self._mean_size = _size_at_contrasts(sizes, np.hypot(reflectivity, in_density))
        self._finest = 2 * step / self._mean_size

    def _reflected(self, gains: np.ndarray, band: Band) -> float:
        """The energy that the profiles reflect of a band, with gains as [frequency, slowness]."""
        power = np.mean(np.abs(np.sum(self._reflections * gains, axis=2)) ** 2, axis=0)
        power = np.full(power.size, power.mean()) if self._is_averaged else power
        return float(np.interp(band.omega, self._omega, power) @ band.power)

    def reflection(self, band: Band) -> float:
        """The share of a band's amplitude that the profiles reflect."""
        found = self._reflected(np.ones(self._reflections.shape[1:]), band) / band.power.sum()
        return max(math.sqrt(found), self._least_reflection)

    def errors(self, spacing: float) -> tuple[float, float, float]:
        """The error of the reflections, the same in a window that holds only them, and the error of
        the delay divided by ω³."""
        lost = math.sqrt(2) * lost_gain(2 * spacing * np.outer(self._omega, self._slownesses))
        reflected, in_window = self._reflected(lost, self._mirrored), 0.0
        if band := self._echoes:  # the share that is lost, however weak the echoes are
            planned = self._least_reflection**2 * band.power
            missed = self._reflected(lost, band)
            missed += planned @ np.interp(band.omega, self._omega, lost[:, -1] ** 2)
            whole = self._reflected(np.ones(lost.shape), band) + planned.sum()
            in_window = math.sqrt(band.power.sum() * missed / (whole + 1e-20))
        h = max(spacing, self._finest)  # under which the tail is extrapolated
        tail = np.interp(LAST_GOOD_THETA / h / self._mean_size, self._wavenumbers, self._tails)
        delay = self.passes * float(tail) * (spacing / h / self._mean_size) ** 3
        return math.sqrt(self.passes * reflected), in_window, delay


class DensityErrors:
    """The errors at a density interface. The filter removes a variance ε from ln(density), which
    delays a wave by ε/2c per length.

    Links leave a share of that at an oblique interface, which grows as the square of the jump. They
    also leave the next term, in which the lost ripples of the density meet those of the mass. At a
    flat interface that cancels, unless the jump is strong.
    """

    def __init__(self, lines: Profiles, sizes: np.ndarray, a: float, crossings: float) -> None:
        assert lines.densities is not None
        self._step = step = lines.positions[1] - lines.positions[0]
        changes, of_speed = np.diff(np.log([lines.densities, lines.speeds]))
        self._size = _size_at_contrasts(sizes, changes)
        slowness = 1 / (a * np.minimum(lines.speeds[:, 1:], lines.speeds[:, :-1]))

        def spectra(values: np.ndarray) -> np.ndarray:
            return np.fft.rfft(values, 2 * changes.shape[1])[:, 1:]

        def power(values: np.ndarray) -> np.ndarray:
            return np.mean(np.abs(spectra(values)) ** 2, axis=0)

        def oblique(values: np.ndarray) -> np.ndarray:
            return power(values - values.mean(axis=0))

        first, second, squared = changes * np.sqrt(slowness), changes * slowness, np.max(changes**2)
        of_density = oblique(second) + min(squared / 4, 1) ** 2 * power(second)
        of_mass = power(second) + power(2 * of_speed * slowness)
        powers = np.array([power(first), squared * oblique(first), np.sqrt(of_density * of_mass)])
        self._wavenumbers = np.linspace(0, np.pi / step, of_mass.size + 1)[1:]
        orders = np.array([[1], [1], [2]])
        terms = powers / self._wavenumbers ** (orders + 1) * self._wavenumbers[0]
        plateaus = powers[:, -of_mass.size // 4 :].mean(axis=1, keepdims=True)
        beyond = plateaus / orders / (np.pi / step) ** orders
        self._delays = crossings * (terms[:, ::-1].cumsum(axis=1)[:, ::-1] + beyond) / (2 * np.pi)

    def delays(self, spacing: float) -> np.ndarray:
        """The delay without links, what they leave of it, and the next term. These are to be
        multiplied by ω, ω and ω², and are extrapolated to spacings under the profiles' own."""
        h = max(spacing, 3 * self._step)
        least = 0.9 * np.pi / h / self._size
        found = np.array([np.interp(least, self._wavenumbers, x) for x in self._delays])
        return found * (spacing / h) ** np.array([1, 1, 2])


class NearInterfaceErrors:
    """The error at a source or receiver beside an interface. Where ρ jumps, so does ∂²u, and the
    point misses ω²·|Σ ρ̂(κ)/κ²| of the field, summed over the wavenumbers κ that the mesh lacks."""

    def __init__(self, near: Near, values: np.ndarray, power: int) -> None:
        """The `values` are at the profiles' samples. A `power` of 1 in place of κ² serves for a
        jump in ∂u."""
        self._offsets, (_, self._sizes, self._is_directed) = near.profiles.offsets, near
        self._values, self._power = values, power
        self._usual_size = float(np.median(self._sizes)) if self._sizes.size else 1.0
        self._tables: dict[int, np.ndarray] = {}

    def _table(self, level: int) -> np.ndarray:
        """The sums as [point, least κ], from samples that are 2^level apart."""
        places, step = np.arange(-_NEAR_SAMPLES, _NEAR_SAMPLES), 2.0**level
        lines = [np.interp(step * places, self._offsets, line) for line in self._values]
        window = np.exp(-0.5 * (4 * (places[1:] - 0.5) / _NEAR_SAMPLES) ** 2)
        spectra = np.fft.rfft(np.diff(lines) * window, 4 * _NEAR_SAMPLES)[:, 1:]
        thetas = np.linspace(0, np.pi, 2 * _NEAR_SAMPLES + 1)[1:]
        terms = spectra * np.exp(1j * (_NEAR_SAMPLES - 0.5) * thetas) / thetas ** (self._power + 1)
        # The sum swings with its lower end, and no spacing may count on one of its zeros.
        tails = np.maximum.accumulate(np.abs(np.cumsum(terms[:, ::-1], axis=1)), axis=1)
        return tails[:, ::-1] * thetas[0] / np.pi * step**self._power

    def size(self, spacing: float, of_slopes: bool) -> float:
        """The error's root mean square over the points, to be multiplied by ω^power. With
        `of_slopes`, only the forces and geophones err."""
        if not (weights := self._is_directed | (not of_slopes)).any():
            return 0.0
        # The profiles' window then spans as many cells as the filter's ripples do.
        level = round(math.log2(spacing * self._usual_size / 3))
        if level not in self._tables:
            self._tables[level] = self._table(level)
        shares = LAST_GOOD_THETA / np.pi * 2.0**level / (spacing * self._sizes)
        columns = (2 * _NEAR_SAMPLES * shares - 1).astype(int).clip(0, 2 * _NEAR_SAMPLES - 1)
        return math.sqrt(
            np.mean(weights * self._tables[level][np.arange(columns.size), columns] ** 2)
        )


def _near_density(near: Near, a: float, power: int) -> NearInterfaceErrors:
    """The errors of points beside a density interface, which are of this power of the spacing."""
    _, rho, density = near.profiles
    slowness = np.sqrt(rho[:, [rho.shape[1] // 2]]) / a
    return NearInterfaceErrors(near, np.log(density) * slowness**power, power)
