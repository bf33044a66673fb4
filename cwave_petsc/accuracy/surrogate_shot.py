"""The surrogate shot: a shot's box, points and signals, in a medium that is uniform on each path.

Its waves are known in closed form, so it predicts what the real shot will record. Lengths along
axis k are divided by a_k, which makes the medium isotropic.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..problem.problem import Problem, absorbing_sides
from ..problem.sides import FIXED, PERIODIC
from .constants import ERROR_LEAD

# The band-pass filters that tell when a frequency is sent: their count, and their width in ln ω.
_BANDS, _BAND_WIDTH = 10, 0.1
_DEEPEST_TAIL = 1e-4  # of the accuracy; the last frequency stands for all that is weaker

Numbers = int | np.ndarray  # of one signal, or of the signal along the last axis of some times
SPHERE = {0: 1.0, 1: 2.0, 2: 2 * math.pi, 3: 4 * math.pi}  # the unit sphere's area, by dimension


class Emissions:
    """The sources' signals as a far receiver gets them: their spectra, and their energy over time.

    They are given at about a hundred angular frequencies `omega`, each of which stands for a bin of
    some `widths`. The `amplitudes` are [signal, frequency], with the phase at that frequency and
    the energy of the whole bin. They include the far field's factor ω^((dim − 3)/2), by which a
    trace is the wavelet in 3D, and its integral in 1D.
    """

    def __init__(
        self, signals: Sequence[np.ndarray], duration: float, dim: int, accuracy: float
    ) -> None:
        """Each signal is sampled at equal steps from 0 to before `duration`."""
        scale = max(np.abs(samples).max() for samples in signals)
        self._signals, self._duration = [samples / scale for samples in signals], duration
        self._order = (3 - dim) / 2  # of the integral
        omega = np.pi / duration * np.arange(max(map(len, signals)) + 1.0)
        # A run of finite length cannot tell the lowest frequencies apart.
        self._tilt = np.hypot(omega, omega[1]) ** -self._order
        total = np.zeros(omega.size)
        for power in (np.abs(self._spectrum(number)) ** 2 for number in range(len(signals))):
            total += power / power.sum()
        bins = _bins(total / total.sum(), _DEEPEST_TAIL * accuracy)
        total += 1e-300
        middles = np.bincount(bins, total * np.arange(omega.size)) / np.bincount(bins, total)
        self.omega = omega[1] * np.maximum(np.rint(middles), 0.5)
        self.widths = omega[1] * np.bincount(bins)
        self.amplitudes = np.array(
            [
                np.sqrt(np.bincount(bins, np.abs(spectrum) ** 2) / duration)
                * np.exp(1j * np.angle(spectrum[np.rint(middles).astype(int)]))
                for spectrum in map(self._spectrum, range(len(signals)))
            ]
        )
        self._centres = np.quantile(np.log(self.omega), np.linspace(0.05, 0.95, _BANDS))
        self._bands = np.abs(np.log(self.omega)[:, None] - self._centres).argmin(axis=1)
        self._middle = float(np.average(omega, weights=total))

    @property
    def onset(self) -> float:
        """The time by which the earliest signal, number 0, has sent a tenth of its energy."""
        sent = np.cumsum(self._signals[0] ** 2)
        return float(np.searchsorted(sent, sent[-1] / 10) * self._duration / sent.size)

    def _spectrum(self, number: int) -> np.ndarray:
        samples, spectrum = self._signals[number], np.zeros(self._tilt.size, complex)
        spectrum[: samples.size + 1] = np.fft.rfft(samples, 2 * samples.size)
        return spectrum * self._tilt * (self._duration / samples.size)

    def _energies(self, number: int) -> np.ndarray:
        """The shares of the energy that are sent up to each sample: of all, then of each band."""
        samples = self._signals[number]
        count, step = samples.size, self._duration / samples.size
        spectrum, places = np.fft.rfft(samples, 2 * count), np.arange(1, count)
        # Grünwald's weights keep the integral causal, so that a leading edge stays small.
        weights = np.cumprod(np.append(1, (places - 1 + self._order) / places)) * step**self._order
        pulse = np.fft.irfft(spectrum * np.fft.rfft(weights, 2 * count))[:count]
        sent = np.cumsum(pulse**2) * step / np.sum(np.abs(self.amplitudes[number]) ** 2)
        logs = np.log(np.pi / self._duration * np.arange(count + 1).clip(0.5))
        filters = np.exp(-0.5 * ((logs - self._centres[:, None]) / _BAND_WIDTH) ** 2)
        filters = filters * np.exp(1j * ERROR_LEAD * np.exp(logs - self._centres[:, None]))
        powers = np.abs(np.fft.ifft(spectrum * filters, 2 * count)) ** 2 + 1e-300
        # A filter spreads a signal both ways, and what it puts before t = 0 has wrapped around.
        sums = np.roll(powers, count // 2, axis=1).cumsum(axis=1)
        return np.vstack([sent, sums[:, count // 2 :][:, :count] / sums[:, -1:]])

    @functools.cached_property
    def _tables(self) -> tuple[np.ndarray, np.ndarray]:
        """All signals' `_energies` side by side, and the column at which each starts or ends."""
        tables = list(map(self._energies, range(len(self._signals))))
        return np.hstack(tables), np.cumsum([0, *(table.shape[1] for table in tables)])

    def _sent(self, numbers: Numbers, times: np.ndarray, rows: int | slice) -> np.ndarray:
        """Some rows of the `_energies`, at these times."""
        table, starts = self._tables
        table, counts = table[rows], np.diff(starts)[numbers]
        places = np.clip(times / self._duration * counts, 0, counts - 1.001) + starts[numbers]
        below = places.astype(int)
        shares, after = table.take(below, -1), table.take(below + 1, -1)
        shares += (places - below) * (after - shares)
        return shares * np.exp(np.minimum(times * self.omega[self.omega.size // 2], 0))

    def sent_by(self, numbers: Numbers, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The share of a signal's energy that is sent by each time. The second array has the share
        of each frequency along one more axis, and is blurred over about a period."""
        shares = self._sent(numbers, times, slice(None))
        return shares[0], np.moveaxis(shares[1:], 0, -1).take(self._bands, -1)

    def sent_between(
        self, numbers: Numbers, starts: np.ndarray, ends: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The shares of a signal's energy that matter to a trace between two times: what it holds,
        what may bring it an error, and what may ring into it. The last two are by frequency."""
        sharp, blurred = self.sent_by(numbers, ends)
        if not np.isfinite(starts).any():
            return sharp, blurred, blurred
        before = self._sent(numbers, starts, 0)
        # An error of the waves that the mesh carries lags them no more than it may lead them.
        early = self._sent(numbers, starts - ERROR_LEAD / self._middle, 0)
        lasting = (1 - early / self._sent(numbers, np.array(np.inf), 0)).clip(0)
        # Each band's table leads its signal, and here it is to lag it.
        lagging = [
            1 - self._sent(numbers, starts - ERROR_LEAD / np.exp(centre), n)
            for n, centre in enumerate(self._centres, 1)
        ]
        ringing = np.minimum(blurred, np.stack(lagging, axis=-1).clip(0).take(self._bands, -1))
        # The end of a signal, such as a sweep's, may hold only some of its frequencies.
        power = np.abs(self.amplitudes[numbers]) ** 2
        power /= power.sum(axis=-1, keepdims=True)
        shape = ringing / np.sum(ringing * power, axis=-1, keepdims=True).clip(1e-300)
        return (
            (sharp - before).clip(0),
            np.minimum(blurred, lasting[..., None] * shape.clip(1)),
            ringing,
        )


def _bins(power: np.ndarray, deepest: float) -> np.ndarray:
    """Each frequency's bin. Bins are narrow where the power lies, and where its tail falls."""
    tail = np.cumsum(power[::-1])[::-1].clip(deepest**2)
    last = max(np.count_nonzero(tail > deepest**2), 2)
    numbers = np.arange(power.size).clip(0, last)
    measure = 40 * np.log(tail) / np.log(deepest**2) + 24 * (1 - tail)
    measure += 16 * numbers / last + 16 * np.log1p(numbers) / np.log1p(last)
    return np.unique(measure.astype(int), return_inverse=True)[1]


class HarmonicEmissions(Emissions):
    """Signals of one frequency, which have been sent for as long as the waves stay."""

    onset = 0.0

    def __init__(self, omega: float, signals: np.ndarray, dwell: float) -> None:
        self.omega, self.widths = np.array([omega]), np.array([np.pi / dwell])
        self.amplitudes = signals[:, None] / np.abs(signals).max()

    def sent_by(self, numbers: Numbers, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return np.ones(times.shape), np.ones((*times.shape, 1))


@dataclass(frozen=True)
class Walls:
    """The two sides of the box along one axis, as reflectors."""

    ends: np.ndarray  # the two sides' positions
    signs: np.ndarray  # of a wave that each sends back: −1, 1, or 0 if it absorbs or is periodic
    is_periodic: bool

    @classmethod
    def of(cls, problem: Problem) -> list["Walls"]:
        absorbing = absorbing_sides(problem)

        def sign(axis: int, end: int) -> int:
            kind = problem.ends[axis][end]
            return 0 if kind == PERIODIC or (axis, end) in absorbing else -1 if kind == FIXED else 1

        return [
            cls(x[[0, -1]] / a, np.array([sign(k, 0), sign(k, 1)]), PERIODIC in problem.ends[k])
            for k, (x, a) in enumerate(zip(problem.mesh.nodes, problem.a, strict=True))
        ]

    @property
    def length(self) -> float:
        return float(self.ends[1] - self.ends[0])

    @property
    def is_closed(self) -> bool:
        return self.is_periodic or bool(self.signs.all())

    @property
    def cutoff(self) -> float:
        """The least wavenumber that fits between the walls."""
        return np.pi / 2 * np.count_nonzero(self.signs < 0) / self.length * self.is_closed

    def nearest(self, x: np.ndarray) -> np.ndarray:
        """For each position, the end (0 or 1) with the nearest wall; either if there is none."""
        return np.where(self.signs != 0, np.abs(x[..., None] - self.ends), np.inf).argmin(axis=-1)


class Mirror(NamedTuple):
    """A plane for each of some points, which gives it an image."""

    signs: np.ndarray  # of the images; 0 where there is none
    depths: np.ndarray  # of the points, along the normals
    normals: np.ndarray  # [point, axis]

    def taken(self, which: np.ndarray) -> "Mirror":
        return Mirror(*(values[which] for values in self))


class Sketch(NamedTuple):
    """The points that stand for a shot's sources, or for its receivers."""

    points: np.ndarray  # [point, axis]
    weights: np.ndarray
    owners: np.ndarray  # a source's signal in the `Emissions`, or the number of a receiver
    is_spread: np.ndarray  # whether a point is one of a surface's many
    directions: np.ndarray  # [point, axis]: a geophone's, and else 0
    surface: Mirror | None = None  # the free surface of a topography or a mask

    def taken(self, which: np.ndarray) -> "Sketch":
        """Some of the points, without their surface."""
        points, weights, owners, is_spread, directions = (values[which] for values in self[:-1])
        return Sketch(points, weights, owners, is_spread, directions)


@dataclass(frozen=True)
class SurrogateShot:
    walls: Sequence[Walls]
    emissions: Emissions
    fired: Sketch
    heard: Sketch  # sorted by receiver
    receivers: np.ndarray  # [receiver, axis]
    slowness: np.ndarray  # the mean slowness on the way to each receiver
    decay: np.ndarray  # the least attenuation, in nepers per unit of time at each frequency
    window: np.ndarray  # [end, receiver]: the times between which each trace counts
    blur: float  # the distance under which two points of surfaces cannot be told apart

    @property
    def centre(self) -> np.ndarray:
        """The middle of the sources."""
        return self.fired.points.mean(axis=0)

    @property
    def starts_late(self) -> bool:
        return bool(np.isfinite(self.window[0]).any())

    def by_receiver(self, values: np.ndarray, combine: Any = np.add) -> np.ndarray:
        """Sum values whose first axis runs over the receivers' points."""
        firsts = np.searchsorted(self.heard.owners, np.arange(len(self.receivers)))
        return combine.reduceat(values, firsts)

    def mirrors(self, own: Sketch, near: np.ndarray) -> list[Mirror]:
        """For each axis, the mirror that gives these points their ghosts: the wall that is nearest
        to the points `near`, or a free surface that faces along that axis."""
        found, surface = [], self.fired.surface or self.heard.surface
        facing = surface and np.abs(surface.normals).sum(axis=0).argmax()
        for k, (walls, normal) in enumerate(zip(self.walls, np.eye(self.dim), strict=True)):
            ends = np.broadcast_to(walls.nearest(near[..., k]), own.weights.shape)
            inward = 1 - 2 * ends
            depths = inward * (own.points[:, k] - walls.ends[ends])
            wall = Mirror(walls.signs[ends], depths, np.outer(inward, normal))
            found.append(own.surface if own.surface and k == facing else wall)
        return found

    @property
    def dim(self) -> int:
        return len(self.walls)

    @property
    def cutoff(self) -> float:
        """The least wavenumber that travels along a waveguide."""
        return math.hypot(*(axis.cutoff for axis in self.walls))

    def spreading(self, distances: np.ndarray) -> np.ndarray:
        """A wave's share of its energy per area, with the frequency along one more axis."""
        omega, distances = self.emissions.omega, np.maximum(distances[..., None], self.blur)
        wavenumbers = np.median(self.slowness) * omega
        # In 2D, the far field's formula would overstate the near field.
        distances = distances + (0.3 if self.dim == 2 else 1e-3 * omega / omega[-1]) / wavenumbers
        return 1 / (SPHERE[self.dim] * distances ** (self.dim - 1))
