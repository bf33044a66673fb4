"""The power spectra of the sources and the initial data, and where and when they start waves."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from ..errors import InputError
from ..parallel.communicator import Communicator
from ..problem import fields
from ..problem.interpolation import interpolate_smoothly
from ..problem.problem import Problem, source_points
from ..problem.sides import BOTH_FIXED, FIXED, PERIODIC, Ends, fold
from .medium.probing import SpeedMap
from .wavelets import distinct_wavelets, tapered_wavelet

_FIRST_SAMPLES, _MOST_SAMPLES, _MOST_NODES = 256, 2**17, 2**25
_SHIFT = 0.382  # of the time between samples
_NEGLIGIBLE = 1e-3  # an amplitude that is ignored, as a share of the accuracy


@dataclass(frozen=True)
class Band:
    """A power spectrum: the `power` in each bin, at the increasing angular frequencies `omega`."""

    omega: np.ndarray
    power: np.ndarray

    def top(self, share: float) -> float:
        """The angular frequency above which lies this share of the L² norm."""
        tails = np.sqrt(np.cumsum(self.power[::-1]) / self.power.sum())
        return float(
            np.exp(np.interp(np.log(share), np.log(tails + 1e-300), np.log(self.omega[::-1])))
        )

    @property
    def middle(self) -> float:
        """The median angular frequency, with half of the power above it."""
        return self.top(math.sqrt(0.5))

    def coarse(self, count: int) -> "Band":
        """The spectrum in fewer than `count` logarithmic bins, with a total power of 1."""
        bins = np.searchsorted(np.geomspace(self.omega[0], self.omega[-1], count)[1:], self.omega)
        power = self.power / self.power.sum()
        totals, moments = np.bincount(bins, power), np.bincount(bins, power * self.omega)
        return Band(moments[totals > 0] / totals[totals > 0], totals[totals > 0])

    def tilted(self, exponent: float) -> "Band":
        """The spectrum with its amplitudes multiplied by ω^exponent, and a total power of 1."""
        power = self.power * (self.omega / self.omega[-1]) ** (2 * exponent)
        return Band(self.omega, power / power.sum())


def _is_resolved(power: np.ndarray, accuracy: float) -> bool:
    """Whether samples resolve a signal: the top quarter of their spectrum must be negligible."""
    return bool(power[3 * power.size // 4 :].sum() <= (0.1 * accuracy) ** 2 * power.sum())


@dataclass(frozen=True)
class Excitation:
    """Something that starts waves: the sources that share a signal, or an initial field. It has
    their spectra, their bounding box from `low` to `high`, and the time `onset` before which they
    are negligible."""

    bands: list[Band]  # the spectrum that each axis must resolve
    low: np.ndarray
    high: np.ndarray
    onset: float
    signal: int = -1  # the index of the sources' signal among the `distinct_wavelets`
    samples: np.ndarray = field(default_factory=lambda: np.zeros(0))  # the signal, to 1.5 end times

    @property
    def lasting_share(self) -> float:
        """The square of the signal's second integral at the end time, over its greatest."""
        squares = np.cumsum(np.cumsum(self.samples[: 2 * self.samples.size // 3])) ** 2
        return float(squares[-1] / squares.max()) if squares.any() else 0.0


def corners(excitations: Sequence[Excitation]) -> np.ndarray:
    """The two corners of every excitation's bounding box, as [corner, axis]."""
    return np.array([corner for one in excitations for corner in (one.low, one.high)])


def _wavelet_band(
    problem: Problem, number: int, accuracy: float
) -> tuple[Band, float, np.ndarray] | None:
    """A source's spectrum, onset and samples, or None if it is silent."""
    duration = 1.5 * problem.end_time
    hint = getattr(problem.sources[number].wavelet, "highest_frequency", 0)
    count = max(_FIRST_SAMPLES if hint else 8 * _FIRST_SAMPLES, math.ceil(6 * hint * duration))
    while True:
        times = np.arange(count) * (duration / count)
        values = tapered_wavelet(problem, number, times)
        if not values.any():
            return None
        # A weak, high tone may alias into the band. It then fails to move with the samples.
        later = tapered_wavelet(problem, number, times + _SHIFT * times[1])
        spectrum, moved = np.fft.rfft([values, later] / np.abs(values).max(), 2 * count)
        moved -= spectrum * np.exp(1j * _SHIFT * np.linspace(0, np.pi, count + 1))
        power = np.abs(spectrum) ** 2
        if _is_resolved(power, accuracy) and np.linalg.norm(moved) ** 2 < accuracy**2 * power.sum():
            break
        if (count := 2 * count) > _MOST_SAMPLES:
            start = abs(values[0]) / np.abs(values).max()
            raise InputError(
                f"The wavelet of source {number + 1} is not band-limited, so no mesh "
                f"reaches the accuracy {accuracy:g}. It is {start:.1g} of its peak at t = 0: let "
                "it start and end smoothly, as with a longer delay."
            )
    is_on = np.abs(values) > _NEGLIGIBLE * 0.1 * accuracy * np.abs(values).max()
    omega = np.pi / duration * np.arange(power.size).clip(1)
    return Band(omega, power), float(times[max(is_on.argmax() - 1, 0)]), values


def of_sources(problem: Problem, accuracy: float, comm: Communicator) -> list[Excitation]:
    """One excitation for each distinct signal of the sources that is not silent."""
    numbers, places = distinct_wavelets(problem)
    found = comm.each(lambda: [_wavelet_band(problem, number, accuracy) for number in numbers])
    outlines = [source.outline for source in problem.sources]
    positions, places = source_points(problem), places.repeat([len(x) for x in outlines])
    return [
        Excitation(
            [one[0]] * problem.mesh.dim, own.min(axis=0), own.max(axis=0), one[1], place, one[2]
        )
        for place, one in enumerate(found)
        if one is not None and len(own := positions[places == place])
    ]


def initial_values(problem: Problem, name: str, coordinates: Sequence[np.ndarray]) -> np.ndarray:
    """u0 or u1 on the tensor grid of any coordinates in the box."""
    given = getattr(problem, name)
    if callable(given):
        return fields.evaluate(name, given, coordinates)
    if isinstance(given, np.ndarray):
        return interpolate_smoothly(given, problem.mesh.nodes, coordinates)
    return np.broadcast_to(given or 0.0, [x.size for x in coordinates])


def _mode_power(lines: np.ndarray, ends: Ends) -> np.ndarray:
    """The power of the lines in each mode, at even steps of the wavenumber up to Nyquist. The last
    entry measures how far the lines violate the boundary conditions."""
    from scipy.fft import dst, rfft

    cells = lines.shape[1] - 1
    if ends == BOTH_FIXED:
        modes, mismatch = dst(lines[:, 1:-1], 1), lines[:, [0, -1]]
    else:
        numbers, signs = fold(np.arange(4 * cells), cells, ends)
        modes = np.abs(rfft(lines[:, numbers] * signs)) / 2
        modes[:, 1] += modes[:, 0]  # count the mean with the longest wave
        modes, mismatch = modes[:, 1:-1], lines[:, [0, -1]] * [end == FIXED for end in ends]
        mismatch = lines[:, 0] - lines[:, -1] if PERIODIC in ends else mismatch
    return np.append(np.square(modes).sum(axis=0), 2 * (cells + 1) * np.square(mismatch).sum())


def _axis_spectrum(
    problem: Problem, name: str, places: list[np.ndarray], axis: int, comm: Communicator
) -> tuple[np.ndarray, np.ndarray]:
    """The power of each mode along an axis, and the largest amplitude at each of its nodes."""

    count, other = places[axis].size, (axis + 1) % len(places)
    power, amplitudes = _mode_power(np.zeros((1, count)), problem.ends[axis]), np.zeros(count)

    def scan() -> np.ndarray:
        pieces = max(math.prod(x.size for x in places) // 2**21, comm.size) if other != axis else 1
        for number in comm.share(pieces):
            slab = [
                np.array_split(x, pieces)[number] if k == other else x for k, x in enumerate(places)
            ]
            if slab[other].size:
                values = initial_values(problem, name, slab)
                lines = np.moveaxis(values, axis, -1).reshape(-1, count)
                power[:] += _mode_power(lines.astype(float), problem.ends[axis])
                np.maximum(amplitudes, np.abs(lines).max(axis=0), out=amplitudes)
        return power

    return comm.total(scan), comm.greatest(lambda: amplitudes)


def of_initial_data(
    problem: Problem, name: str, speeds: SpeedMap, accuracy: float, comm: Communicator
) -> list[Excitation]:
    """The excitation by u0 or u1, if any. A wavenumber k counts as ω = a·c·k, for the greatest
    speed c where the field is large."""
    mesh, is_function = problem.mesh, callable(getattr(problem, name))
    if getattr(problem, name) is None:
        return []
    cells = [max(n, 32) if is_function else n for n in mesh.cells]
    while True:
        places = [np.linspace(x[0], x[-1], n + 1) for x, n in zip(mesh.nodes, cells, strict=True)]
        powers, amplitudes = zip(
            *(_axis_spectrum(problem, name, places, k, comm) for k in range(mesh.dim)), strict=True
        )
        if not amplitudes[0].any():
            return []
        is_resolved = [_is_resolved(power, accuracy) for power in powers]
        if all(is_resolved):
            break
        cells = [n if is_fine else 2 * n for n, is_fine in zip(cells, is_resolved, strict=True)]
        if not is_function or math.prod(cells) > _MOST_NODES or max(cells) > _MOST_SAMPLES:
            raise InputError(
                f"{name} is too rough to judge at the accuracy {accuracy:g}. It must be smooth, "
                "vanish on every free or open side and, as an array, be resolved by its mesh. "
                "Smooth it, or drop -wave_accuracy."
            )

    def support(share: float) -> np.ndarray:
        inside = [
            x[np.convolve(peak > share * peak.max(), np.ones(3), "same") > 0]
            for x, peak in zip(places, amplitudes, strict=True)
        ]
        return np.array([x[[0, -1]] for x in inside]).T

    speed = speeds.fastest[speeds.bins(*support(0.1))].max()
    bands = [
        Band(
            a * speed * np.pi / length * n / power.size * np.arange(1, power.size + 1), power
        ).tilted(-(name == "u1"))
        for a, length, n, power in zip(problem.a, mesh.lengths, cells, powers, strict=True)
    ]
    low, high = support(_NEGLIGIBLE * accuracy)
    return [Excitation(bands, low, high, 0.0)]
