"""The energy that a surrogate shot's waves bring to its receivers.

The direct waves and their ghosts are added with their phases, by the method of images. That shows
beams, sources that cancel, ghosts, and traces that end as their wave arrives.

The diffuse waves, reverberation and scattering, come from all directions. They are too many to add
with their phases, so their energies are added. The sources' radiation and the receivers' ghosts are
averaged over the directions.
"""

import dataclasses
import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..discretization.points import directions
from .constants import ANISOTROPY
from .surrogate_shot import SPHERE, Mirror, Sketch, SurrogateShot

_DIRECTIONS = {1: 2, 2: 16, 3: 24}
_TRAVEL_TIMES = 10
_SOURCES_AT_ONCE = 256

_TERMS_AT_ONCE = 2**17


class DirectWaves(NamedTuple):
    """The direct waves' energies at each receiver. Those of the shape [receiver, frequency] are
    what can carry an error into the record."""

    recorded: np.ndarray  # of the trace, in its window
    whole: np.ndarray  # of the trace at all times
    ringing: np.ndarray  # [receiver, frequency]: what a sharp filter would spread into the window
    unmixed: np.ndarray  # [receiver, frequency]: the sum of the waves' own, none cancelling another
    energy: np.ndarray  # [receiver, frequency]
    drift: np.ndarray  # [receiver, frequency]: the energy times the square of its travel time
    cosines: np.ndarray  # [receiver, axis]: the greatest of the waves' direction cosines
    shares: np.ndarray  # [receiver, axis]: the mean of their squares


class _Image(NamedTuple):
    """Some points, or their images in some mirrors."""

    signs: np.ndarray
    points: np.ndarray
    directions: np.ndarray  # of the geophones
    mirrors: tuple[int, ...] = ()  # their axes

    def mirrored(self, mirror: Mirror, planes: np.ndarray, axis: int = -1) -> "_Image":
        """The image in a mirror, whose planes are where normal·x has the value `planes`."""
        normals = mirror.normals
        depths = np.sum(self.points * normals, axis=1) - planes
        along = np.sum(self.directions * normals, axis=1)
        return _Image(
            self.signs * mirror.signs,
            self.points - 2 * depths[:, None] * normals,
            self.directions - 2 * along[:, None] * normals,
            (*self.mirrors, axis),
        )


def _planes(points: np.ndarray, mirror: Mirror) -> np.ndarray:
    return np.sum(points * mirror.normals, axis=1) - mirror.depths


def _with_ghosts(own: _Image, mirrors: list[Mirror]) -> list[_Image]:
    found = [own]
    for k, mirror in enumerate(mirrors):
        if mirror.signs.any():
            found += [one.mirrored(mirror, _planes(own.points, mirror), k) for one in found]
    return found


def _waves(
    shot: SurrogateShot, via: Mirror | None
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]]:
    """In batches: the waves' signals, their strengths, the shares of them that are read, and their
    offsets. The last three are [receiver's point, wave(, axis)]."""
    fired, heard = shot.fired, shot.heard
    at_sources = shot.mirrors(fired, shot.centre)
    at_receivers = shot.mirrors(heard, shot.receivers[heard.owners])
    # If both ends of a path lie at one wall, they share one ghost, unless the path turns back.
    are_shared = []
    for own, theirs in zip(at_sources, at_receivers, strict=True):
        is_same = (theirs.normals @ own.normals.mean(axis=0) > 0) | (theirs is heard.surface)
        turns = np.abs(np.sum(via.normals * theirs.normals, axis=1)) > 0.7 if via else False
        are_shared.append(is_same & own.signs.any() & np.logical_not(turns))
    apart = [x._replace(signs=x.signs * ~y) for x, y in zip(at_receivers, are_shared, strict=True)]
    stops = _with_ghosts(_Image(heard.weights, heard.points, heard.directions), apart)
    stops = [one.mirrored(via, _planes(heard.points, via)) for one in stops] if via else stops
    periods = np.array([axis.length * axis.is_periodic for axis in shot.walls])
    batch = max(_TERMS_AT_ONCE // (len(heard.points) * shot.emissions.omega.size * 4), 1)
    for some in np.split(np.arange(len(fired.points)), range(batch, len(fired.points), batch)):
        mirrors = [mirror.taken(some) for mirror in at_sources]
        plain = _Image(fired.weights[some], fired.points[some], fired.directions[some])
        parts = []
        for start, stop in itertools.product(_with_ghosts(plain, mirrors), stops):
            offsets = stop.points[:, None] - start.points
            offsets -= periods * np.rint(offsets / np.where(periods, periods, 1))
            signs = np.outer(stop.signs, start.signs)
            for k in (k for k in start.mirrors if at_sources[k] is fired.surface):
                curved = _under_curve(offsets, mirrors[k], at_receivers[k])
                offsets = np.where(are_shared[k][:, None, None], curved, offsets)
                signs *= np.where(are_shared[k], np.abs(at_receivers[k].signs), 1)[:, None]
            read = np.einsum("rwk,rk->rw", offsets, stop.directions)
            read /= np.linalg.norm(offsets, axis=-1).clip(1e-300)
            parts.append((signs, read + ~stop.directions.any(axis=1)[:, None], offsets))
        signs, read, offsets = map(np.hstack, zip(*parts, strict=True))
        yield np.tile(fired.owners[some], len(parts)), signs, read, offsets


def _under_curve(offsets: np.ndarray, at_sources: Mirror, at_receivers: Mirror) -> np.ndarray:
    """The offsets of a surface's ghosts, at the lengths that the depths of both ends give them.

    Under a plane that changes nothing. Under a curved surface, the sources' plane is far from it.
    """
    direct = offsets - 2 * at_sources.depths[:, None] * at_sources.normals
    squares = np.sum(direct**2, axis=-1) + 4 * np.outer(at_receivers.depths, at_sources.depths)
    return offsets * np.sqrt(squares.clip(0) / np.sum(offsets**2, axis=-1).clip(1e-300))[..., None]


def _phasors(phases: np.ndarray) -> np.ndarray:
    """exp(i·phases) to seven digits, in a tenth of the time."""
    reduced = (phases - 2 * np.pi * np.rint(phases / (2 * np.pi))).astype(np.float32)
    found = np.empty(phases.shape, complex)
    found.real, found.imag = np.cos(reduced), np.sin(reduced)
    return found


def _summed(weights: np.ndarray, waves: np.ndarray) -> np.ndarray:
    """Real weights [receiver, sum, wave] times complex waves [receiver, wave, frequency]."""
    return (weights @ np.ascontiguousarray(waves).view(float)).view(complex)


def direct_waves(shot: SurrogateShot, via: Mirror | None = None) -> DirectWaves:
    """The direct waves and their ghosts or, with a mirror for each of the receivers' points, the
    waves that it would send back."""
    emissions, owners = shot.emissions, shot.heard.owners
    omega, slowness, count = emissions.omega, shot.slowness[owners, None], owners.size
    is_open = np.array([not axis.is_closed for axis in shot.walls])
    fading = np.sqrt(np.maximum(shot.cutoff**2 - (slowness * omega) ** 2, 0))[:, None]
    sums, turned = (np.zeros((count, n, omega.size), complex) for n in (5, shot.dim))
    unmixed, moments = np.zeros((count, 2, omega.size)), np.zeros((count, 2, shot.dim))
    cosines, (starts, ends) = np.zeros((count, shot.dim)), shot.window[:, owners, None]
    for signals, signs, read, offsets in _waves(shot, via):
        distances = np.linalg.norm(offsets, axis=-1)
        times, along = distances * slowness, np.linalg.norm(offsets * is_open, axis=-1)
        sizes = np.sqrt(shot.spreading(distances)) * signs[..., None]
        if shot.decay.any() or fading.any():
            sizes = sizes * np.exp(-times[..., None] * shot.decay - along[..., None] * fading)
        waves = _phasors(times[..., None] * -omega) * sizes * emissions.amplitudes[signals]
        sent = emissions.sent_between(signals, starts - times, ends - times)
        sharp, blurred, ringing = map(np.sqrt, sent)
        erring = waves * blurred
        terms = (sharp, waves), (1, waves), (1, waves * ringing), (1, erring), (times, erring)
        for total, (weights, values) in zip(sums.swapaxes(0, 1), terms, strict=True):
            total += _summed((read * weights)[:, None], values)[:, 0]
        energies = erring.real**2 + erring.imag**2
        unmixed[:, 0] += energies.sum(axis=1)
        unmixed[:, 1] += np.einsum("rw,rwf->rf", times**2, energies)
        squares = (offsets / distances[..., None].clip(1e-300)) ** 2
        weights = (energies.sum(axis=-1) + 1e-300)[..., None] * (signs != 0)[..., None]
        moments += np.stack([np.sum(weights * squares**power, 1) for power in (0, 1)], 1)
        turned += _summed((squares * (read * times)[..., None]).swapaxes(1, 2), erring)
        cosines = np.maximum(cosines, np.sqrt(squares * (signs != 0)[..., None]).max(axis=1))
    sums, turned, unmixed, moments = (
        shot.by_receiver(x).swapaxes(0, 1) for x in (sums, turned, unmixed, moments)
    )
    recorded, whole, ringing, energy, drift = np.abs(sums) ** 2
    shares, cosines = moments[1] / moments[0], shot.by_receiver(cosines, np.maximum)
    # The errors of waves from different directions do not cancel, even where the waves do.
    leaks = np.abs(turned - shares.T[..., None] * sums[4]).max(axis=0)
    drift = np.maximum(drift, np.minimum((ANISOTROPY * leaks) ** 2, unmixed[1]))
    energy = np.maximum(energy, drift * (unmixed[0] / unmixed[1].clip(1e-300)))
    totals = recorded.sum(axis=1), whole.sum(axis=1)
    return DirectWaves(*totals, ringing, unmixed[0], energy, drift, cosines, shares)


class DiffuseWaves(NamedTuple):
    """The diffuse waves' energies at each receiver, with the meanings of `DirectWaves`."""

    recorded: np.ndarray
    energy: np.ndarray
    drift: np.ndarray


def _plane_waves(shot: SurrogateShot, own: Sketch, mirrors: list[Mirror]) -> np.ndarray:
    """Plane waves with their ghosts, as [point, direction, frequency]. Their mean square is 1."""
    wavenumbers, rays = (
        np.median(shot.slowness) * shot.emissions.omega,
        directions(shot.dim, _DIRECTIONS[shot.dim]),
    )
    waves = np.zeros((len(own.points), len(rays), wavenumbers.size), complex)
    for image in _with_ghosts(_Image(own.weights, own.points, own.directions), mirrors):
        read = image.directions @ rays.T + ~image.directions.any(axis=1)[:, None]
        phases = np.multiply.outer((image.points - shot.centre) @ rays.T, wavenumbers)
        waves += (image.signs[:, None] * read)[..., None] * _phasors(phases)
    return waves / np.sqrt(np.prod([1 + x.signs**2 for x in mirrors], axis=0))[:, None, None]


def radiated(shot: SurrogateShot) -> np.ndarray:
    """The energy by frequency that the sources send through a unit of area, on the mean over all
    directions. A surface's beam may pass between those, but its points' energies then add."""
    fired, mirrors = shot.fired, shot.mirrors(shot.fired, shot.centre)
    together, apart = np.zeros(1, complex), np.zeros(1)
    for start in range(0, len(fired.points), _SOURCES_AT_ONCE):
        some = np.arange(start, min(start + _SOURCES_AT_ONCE, len(fired.points)))
        own = fired.taken(some)
        waves = _plane_waves(shot, own, [mirror.taken(some) for mirror in mirrors])
        waves *= shot.emissions.amplitudes[own.owners, None]
        together = together + waves.sum(axis=0)
        apart = apart + np.sum(np.abs(waves[own.is_spread]) ** 2, axis=0)
    pairs = zip(mirrors, shot.walls, strict=True)
    halves = sum(mirror.signs.any() and not axis.is_closed for mirror, axis in pairs)
    return 2**halves * np.maximum(np.mean(np.abs(together) ** 2, axis=0), apart.mean(axis=0))


def sensitivities(shot: SurrogateShot) -> np.ndarray:
    """The share that each receiver reads of the energy of waves from all directions, as [receiver,
    frequency]."""
    heard = shot.heard
    waves = _plane_waves(shot, heard, shot.mirrors(heard, shot.receivers[heard.owners]))
    together, apart = np.abs(shot.by_receiver(waves)) ** 2, shot.by_receiver(np.abs(waves) ** 2)
    return np.maximum(together.mean(axis=1), apart.mean(axis=1))


def source_cancellation(shot: SurrogateShot) -> float:
    """The factor by which the sources' own amplitudes exceed that of their sum, as in a dipole."""
    if len((fired := shot.fired._replace(surface=None)).points) == 1:
        return 1.0
    open_space = [dataclasses.replace(axis, signs=np.zeros(2)) for axis in shot.walls]
    together = radiated(dataclasses.replace(shot, walls=open_space, fired=fired))
    apart = np.sum(np.abs(shot.emissions.amplitudes) ** 2, axis=1)[fired.owners]
    return math.sqrt(max(apart @ fired.weights**2 / (together.sum() + 1e-300), 1))


def _travel_times(shot: SurrogateShot, earliest: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The edges and the middles of intervals from the earliest arrivals on, as [receiver, time]."""
    spans = np.maximum(shot.window[1] - earliest, 0.05 * shot.window[1].max())
    edges = earliest[:, None] + np.outer(spans, np.linspace(0, 1, _TRAVEL_TIMES + 1) ** 2)
    return edges, (edges[:, 1:] + edges[:, :-1]) / 2


def _summed_over_times(
    shot: SurrogateShot, times: np.ndarray, energies: np.ndarray
) -> DiffuseWaves:
    """Sum energies [receiver, travel time, frequency] over the travel times, as far as the earliest
    signal, number 0, then falls into the window."""
    sharp, blurred, _ = shot.emissions.sent_between(0, *(shot.window[..., None] - times))
    energies = energies * np.exp(-2 * times[..., None] * shot.decay)
    return DiffuseWaves(
        np.einsum("rt,rtf->r", sharp, energies),
        np.sum(blurred * energies, axis=1),
        np.einsum("rt,rtf->rf", times**2, blurred * energies),
    )


def reverberation(shot: SurrogateShot, power: np.ndarray, distances: np.ndarray) -> DiffuseWaves:
    """The waves that the walls of a room or a waveguide bring to receivers at these distances.
    `power` is the product of `radiated` and `sensitivities`."""
    closed, slowness = [axis for axis in shot.walls if axis.is_closed], shot.slowness[:, None]
    width = min(axis.length for axis in closed)
    edges, times = _travel_times(shot, np.hypot(distances, width / 2) * shot.slowness)
    # There is one image source in each box's volume.
    radii = np.sqrt(np.maximum((edges / slowness) ** 2 - distances[:, None] ** 2, 0))
    images = np.diff(SPHERE[len(closed)] / len(closed) * radii ** len(closed))
    images /= math.prod(axis.length for axis in closed)
    travels = slowness * shot.emissions.omega >= 0.97 * shot.cutoff
    energies = images[..., None] * shot.spreading(times / slowness) * (power * travels)[:, None]
    return _summed_over_times(shot, times, energies)


def scattering(
    shot: SurrogateShot,
    power: np.ndarray,
    distances: np.ndarray,
    earliest: np.ndarray,
    lifetime: float,
) -> DiffuseWaves:
    """The waves that a perfect reflector would bring by paths of these lengths, if its echoes began
    at the `earliest` times and died away in the `lifetime`."""
    edges, times = _travel_times(shot, earliest)
    shares = -np.diff(np.exp((earliest[:, None] - edges) / lifetime))
    shares /= shares.sum(axis=1, keepdims=True)
    energies = shares[..., None] * (power * shot.spreading(distances))[:, None]
    return _summed_over_times(shot, times, energies)


def modes_in_band(shot: SurrogateShot, power: np.ndarray) -> float:
    """How many of a closed room's modes share the energy of this spectrum, by Weyl's law."""
    slowness, emissions = float(np.median(shot.slowness)), shot.emissions
    volume = math.prod(axis.length for axis in shot.walls) * (slowness / (2 * np.pi)) ** shot.dim
    counts = volume * SPHERE[shot.dim] * emissions.omega ** (shot.dim - 1) * emissions.widths
    return float(power.sum() ** 2 / (np.sum(power**2 / counts) + 1e-300))
