"""What a recording puts on one axis of the mesh: its energy by frequency, and by wavenumber."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ...problem.boxes import Box
from ..signals.bands import Band
from .constants import FACTORS, LEAST_COSINE, LEAST_PATH_SHARE
from .recording import Recording

_BIN = 0.01  # the width of a spectrum's bins, in the logarithm
_CLASSES = 12  # of the directions of isotropic waves
_LEAST_SHARE = 0.05  # of the direct waves' energy that is taken to travel along any axis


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
    """From arrays of one shape, in any order. The bins do not depend on the units."""
    bins = np.rint(np.log((places / places.max()).ravel().clip(1e-6)) / _BIN).astype(int)
    sums = [np.bincount(bins - bins.min(), some.ravel()) for some in (energy, drift)]
    used = np.flatnonzero(sums[0] > 1e-20)
    return Spectrum(places.max() * np.exp(_BIN * (used + bins.min())), sums[0][used], sums[1][used])


def worst_of(spectra: Iterable[Spectrum]) -> Spectrum:
    """The spectrum that has as much above every place as any of these, so that no error is less."""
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
    """The recording's own energy, or another at its frequencies."""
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
    """`slowness` has the greatest in each bin of the speed map, times the relative cell size
    there. The direct waves have `met` some of those, as [point, receiver], and the bins of the
    `survey` lie around all sources and receivers."""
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
    factor = FACTORS.dispersion if is_uniform else FACTORS.bent_dispersion

    if is_uniform and recording.is_isotropic and dim > 1:
        edges = np.linspace(0, 1, _CLASSES + 1)
        edges = np.sin(np.pi / 2 * edges) if dim == 2 else edges
        others, parts = slowness.max() * edges[1:], edges[1:] ** 2 / np.sum(edges**2)
    else:
        others, parts = _slow_regions(slowness, survey)
    # Leaving a source and meeting a receiver costs some phase too, in every direction.
    at_points = (FACTORS.phase_at_points / omega) ** 2 * energy.sum(axis=0)
    echo_energy = np.outer(parts, recording.diffuse.energy)
    echo_drift = np.outer(
        parts, recording.diffuse.drift * FACTORS.diffuse_dispersion**2 + at_points
    )
    return binned(
        np.outer(np.append(unit * np.exp(_BIN * classes), others), omega),
        np.vstack([shares @ energy, echo_energy]),
        np.vstack([shares @ drift * factor**2, echo_drift]) * omega**2,
    )


def _slow_regions(slowness: np.ndarray, survey: Box) -> tuple[np.ndarray, np.ndarray]:
    """Slownesses, and the share of the diffuse energy that each holds. The survey's greatest holds
    all. A slower region outside it holds only some waves for some time, and counts by volume."""
    slow = np.geomspace(slowness.max(), slowness[survey].max(), 3)
    # Sorted, since bounds that are equal but for rounding may come in any order.
    volumes = np.sort([np.mean(slowness > bound) for bound in slow[1:]])
    paths = np.clip(2 * np.sqrt(volumes), LEAST_PATH_SHARE, 1)
    return slow, np.diff([0, *paths**2, 1])
