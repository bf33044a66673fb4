"""What the receivers will record, as far as the error depends on it, from a surrogate of each shot.

Energies here are relative to a trace's own, and averaged over the receivers as the accuracy's
measure does. They add up to more than 1 where errors reach a trace more fully than the wave does.
"""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..problem.sides import Side
from .constants import (
    LEAST_DIFFUSE,
    MANY_MODES,
    MOST_BY_GHOSTS,
    SURE_ECHOES,
    UNSEEN_WAVES,
    WIDE_ANGLE_ECHOES,
)
from .measure import FLOOR, WINDOW_FLOOR
from .surrogate_shot import Mirror, SurrogateShot
from .surrogate_waves import (
    DiffuseWaves,
    direct_waves,
    modes_in_band,
    radiated,
    reverberation,
    scattering,
    sensitivities,
    source_cancellation,
)

_MOST_TURNS = 3.0


class Reflectors(NamedTuple):
    """The medium's reflectors, which the surrogate shot leaves out."""

    jump: float  # the greatest jump, in ln(speed) or ln(density)
    detours: np.ndarray  # the length of the shortest path to each receiver by way of a reflector
    own_detours: np.ndarray  # the same, by way of the medium's real reflectors alone
    least_slowness: float
    lifetime: float  # the time in which the echoes die away
    planes: Mirror  # for each of the receivers' points, the tangent plane on that shortest path
    size: float  # the extent of the largest
    longest: np.ndarray  # the longest path to each receiver that turns once, as at a mirror


class Waves(NamedTuple):
    """Energy, and energy times the square of its travel time, with the frequency last."""

    energy: np.ndarray
    drift: np.ndarray


class LateWindow(NamedTuple):
    """What a window that starts late adds to a `Recording`."""

    echoes: np.ndarray  # the part of the energy that the medium has reflected
    ringing: np.ndarray  # the energy that is lost, or rings, if the wavelet is cut at a frequency
    loudness: float  # the greatest factor by which the whole traces may exceed their windows
    is_empty: bool  # whether no echo is expected in it


@dataclass(frozen=True)
class Recording:
    """The predicted energies in one shot's traces, at the angular frequencies `omega`."""

    omega: np.ndarray
    direct: Waves  # with a row for each of the surrogate shot's receivers
    cosines: np.ndarray  # of those rows, as in `DirectWaves`
    shares: np.ndarray
    diffuse: Waves  # whose directions are not known
    is_isotropic: bool  # whether those directions are many, and evenly spread
    mirrored: np.ndarray  # the energy that a perfect reflector in the medium would bring
    from_sides: dict[Side, np.ndarray]  # the same for each absorbing side
    unmixed: np.ndarray  # the waves' own energies, where they cancel or the record cuts them short
    weights: np.ndarray  # of the rows, in the mean over the receivers
    detours: np.ndarray  # of the rows, as the `own_detours` of `Reflectors`
    offsets: np.ndarray  # of the rows from the sources, as [row, axis]
    narrowness: float  # of the band, from 0 to 1, beside the spread of the echoes' times
    source_cancellation: float  # the part of the `cancellation` that needs no ghosts
    caution: float = 1.0  # the factor on the energy that comes of not counting on the echoes
    late: LateWindow | None = None

    @property
    def cancellation(self) -> float:
        """The factor by which the waves' amplitudes exceed that of their sum."""
        return math.sqrt(max(self.unmixed.sum(), 1))

    @property
    def energy(self) -> np.ndarray:
        return self.direct.energy.sum(axis=0) + self.diffuse.energy

    @property
    def drift(self) -> np.ndarray:
        return self.direct.drift.sum(axis=0) + self.diffuse.drift


def _capped(waves: Waves, most: float) -> Waves:
    """The waves cut to a total energy of `most`. The highest frequencies stay, as they err most."""
    tails = np.cumsum(waves.energy[::-1])[::-1]
    shares = np.clip(1 - (tails - most) / (waves.energy + 1e-300), 0, 1)
    return Waves(waves.energy * shares, waves.drift * shares)


def _side_mirror(shot: SurrogateShot, side: Side) -> Mirror:
    (k, end), points = side, shot.heard.points
    normals = np.broadcast_to(np.eye(shot.dim)[k], points.shape)
    return Mirror(np.ones(len(points)), points[:, k] - shot.walls[k].ends[end], normals)


def _mirrored(
    shot: SurrogateShot, power: np.ndarray, reflectors: Reflectors, distances: np.ndarray
) -> DiffuseWaves:
    """The waves that perfect reflectors in the places of the medium's would bring."""
    detours = np.maximum(reflectors.detours, distances)
    earliest = distances * reflectors.least_slowness
    if shot.starts_late:  # whose traces are these echoes, and not the wave that comes before them
        earliest = np.maximum(earliest, detours * shot.slowness)
    found = scattering(shot, power, detours, earliest, reflectors.lifetime)
    if reflectors.jump and max(len(shot.fired.points), len(shot.heard.points) / len(detours)) > 1:
        # A beam's echo is a beam, which does not spread as the mean over all directions does.
        beam = direct_waves(shot, reflectors.planes)
        parts = zip(found, (beam.recorded, beam.energy, beam.drift), strict=True)
        found = DiffuseWaves(*(np.maximum(diffuse, specular) for diffuse, specular in parts))
    if shot.starts_late:
        tilt = _filled(shot, reflectors)
        tilt = tilt * found.energy.sum() / (np.sum(found.energy * tilt) + 1e-300)
        found = found._replace(energy=found.energy * tilt, drift=found.drift * tilt)
    return found


def _filled(shot: SurrogateShot, reflectors: Reflectors) -> np.ndarray:
    """The share of the Fresnel zone that a reflector fills, as [receiver, frequency]. A small body
    sends back only that share of a plane's energy."""
    wavelengths = 2 * np.pi / np.outer(shot.slowness, shot.emissions.omega)
    zones = wavelengths * np.maximum(reflectors.detours[:, None], wavelengths) / 4
    return np.minimum(reflectors.size**2 / zones, 1) ** (shot.dim - 1)


class _Echoes(NamedTuple):
    """The echoes that each receiver is expected to record, from the medium and from the walls."""

    recorded: np.ndarray  # their energy in each trace
    waves: Waves  # as [receiver, frequency]
    sure: np.ndarray  # the part of `recorded` that is counted on
    sure_of_primaries: np.ndarray  # the same, if a late window should hold no multiples
    reflected: np.ndarray  # the part of the `waves` that is the medium's, times its turns squared
    mirrored: np.ndarray  # the same if the medium's reflectors were perfect, with the walls' echoes
    trust: float  # from 0 to 1, in the mean over a room's modes


def _echoes(
    shot: SurrogateShot, power: np.ndarray, weights: np.ndarray, reflectors: Reflectors
) -> _Echoes:
    distances = np.linalg.norm(shot.receivers - shot.centre, axis=1)
    detours = np.maximum(reflectors.detours, distances)
    mirrored = _mirrored(shot, power, reflectors, distances)
    # The reflection coefficient is half the jump, over the square of the incidence's cosine.
    slants = 1 / np.maximum(1 - (distances / detours.clip(1e-300)) ** 2, 0.5 / WIDE_ANGLE_ECHOES)
    shares = np.minimum(reflectors.jump * slants / 2, 1) ** 2
    recorded = shares * mirrored.recorded
    energy, drift = (shares[:, None] * some for some in mirrored[1:])
    sure, reflected, primaries = SURE_ECHOES * recorded, energy, np.ones(1)
    if shot.starts_late:
        # A window that begins after the last echo holds multiples, which are weaker, and which
        # gather errors at each turn.
        latest = reflectors.longest * shot.slowness
        turns = (shot.window[0] - shot.emissions.onset) / (latest + 1e-300)
        reflected = turns.clip(1, _MOST_TURNS)[:, None] ** 2 * energy
        primaries = shot.emissions.sent_between(0, shot.window[0] - latest, latest + np.inf)[0]
        primaries = primaries.clip(SURE_ECHOES, 1)
        filled = np.average(_filled(shot, reflectors), axis=1, weights=weights @ power + 1e-300)
        sure *= filled * primaries
    trust, perfect, closed = 1.0, mirrored.energy, sum(axis.is_closed for axis in shot.walls)
    if closed:
        of_walls = reverberation(shot, power, distances)
        if closed == shot.dim:
            trust = min(modes_in_band(shot, weights @ of_walls.energy) / MANY_MODES, 1.0)
        recorded, energy, drift = map(np.add, (recorded, energy, drift), of_walls)
        perfect = perfect + of_walls.energy
        sure = recorded if closed == shot.dim else sure + SURE_ECHOES * of_walls.recorded
    waves = Waves(energy, drift)
    return _Echoes(recorded, waves, sure, sure * primaries, reflected, perfect, trust)


def _echoes_from_a_wall(shot: SurrogateShot) -> bool:
    """Whether the direct waves include a ghost that comes later than its source's own wave."""
    ghosts = shot.mirrors(shot.fired, shot.centre)
    return any((np.abs(x.signs * x.depths) > shot.blur).any() for x in ghosts)


def record(
    shot: SurrogateShot, weights: np.ndarray, reflectors: Reflectors, sides: Sequence[Side]
) -> Recording | None:
    """Predict what a surrogate shot records, or None if no wave reaches a receiver. `weights` are
    the receivers' shares in the mean, and `sides` are the absorbing ones."""
    direct, power = direct_waves(shot), radiated(shot) * sensitivities(shot)
    echoes = _echoes(shot, power, weights, reflectors)
    offsets, spectrum = shot.receivers - shot.centre, weights @ power
    empty = WINDOW_FLOOR**2 * direct.whole.max() * shot.starts_late

    def per_energy(energies: np.ndarray) -> np.ndarray:
        """Only a trace that is cut short counts on the measure's floor: weak ones matter too."""
        floor = max(FLOOR**2 * energies.max(), empty)
        return weights / np.maximum(energies, np.clip(direct.whole, 0.01 * floor, floor))

    if not max((direct.recorded + echoes.recorded).max(), empty) > 1e-12 * direct.whole.max():
        return None
    # A room's few modes may miss the wavelet's main band, or have nodes at the points. The band's
    # tail then counts for more, up to the whole trace.
    expected, scales = (
        per_energy(direct.recorded + share * echoes.recorded) for share in (1, echoes.trust**2)
    )
    most = float(expected @ echoes.waves.energy.sum(axis=1))
    most = most if echoes.trust == 1 else max(most, 1.0)
    scattered = _capped(Waves(*(scales @ some for some in echoes.waves)), most)
    # Outside a room the echoes may well be weaker than this, and leave the direct waves alone.
    # Nor is a late window sure to hold a direct wave's faint tail, which is known only roughly.
    sure = (direct.recorded - FLOOR**2 * direct.whole * shot.starts_late).clip(0)
    alone = per_energy(sure + echoes.sure)
    own = Waves(alone[:, None] * direct.energy, alone[:, None] * direct.drift)
    unmixed = alone @ direct.unmixed
    among_sources = source_cancellation(shot)
    unmixed *= min((MOST_BY_GHOSTS * among_sources) ** 2 / (unmixed.sum() or 1), 1)
    bandwidth = spectrum.sum() ** 2 / (np.sum(spectrum**2 / shot.emissions.widths) + 1e-300)
    late, for_sides = None, expected
    if shot.starts_late:
        # What the surrogate lacks may fill the window.
        unknown = max(1 - own.energy.sum() - scattered.energy.sum(), 0) * spectrum / spectrum.sum()
        scattered = Waves(
            scattered.energy + unknown, scattered.drift + unknown * shot.window.max() ** 2
        )
        late = LateWindow(
            expected @ echoes.reflected,
            alone @ direct.ringing + scattered.energy,
            math.sqrt(max(alone @ (direct.whole + echoes.recorded), 1)),
            bool((_echoes_from_a_wall(shot) * direct.recorded + echoes.recorded).max() < empty),
        )
        # A PML's echo is later than a mirror's, and so may come in the window.
        shot = dataclasses.replace(shot, window=shot.window - [[np.inf], [0]])
        # A thicker PML costs little, so it allows for a window without any multiples.
        for_sides = per_energy(sure + echoes.sure_of_primaries)
    echoes_total = scattered.energy.sum() + 1e-300
    from_sides = {x: for_sides @ direct_waves(shot, _side_mirror(shot, x)).energy for x in sides}
    is_room = all(axis.is_closed for axis in shot.walls)
    return Recording(
        shot.emissions.omega,
        own,
        direct.cosines,
        direct.shares,
        Waves(*(x + LEAST_DIFFUSE**2 * y.sum(axis=0) for x, y in zip(scattered, own, strict=True))),
        is_room and echoes.trust == 1 and len(shot.fired.points) == 1,  # an array has a beam
        expected @ echoes.mirrored,
        {side: some + scattered.energy for side, some in from_sides.items()},
        unmixed,
        weights,
        np.maximum(reflectors.own_detours, np.linalg.norm(offsets, axis=1)),
        offsets,
        1 / math.sqrt(1 + bandwidth * reflectors.lifetime / (2 * np.pi)),
        among_sources,
        (own.energy.sum() + echoes_total) / (expected @ direct.energy.sum(axis=1) + echoes_total),
        late,
    )


def everywhere(
    omega: np.ndarray, power: np.ndarray, time: float, dim: int, amplitude: float = UNSEEN_WAVES
) -> Recording:
    """A recording of waves of this spectrum that may have travelled all the time, in any
    direction."""
    energy, none = amplitude**2 * power / power.sum(), np.zeros((0, omega.size))
    sides = dict.fromkeys(((k, end) for k in range(dim) for end in (0, 1)), energy)
    no_rows, waves = np.zeros((0, dim)), Waves(energy, energy * time**2)
    return Recording(
        omega,
        Waves(none, none),
        no_rows,
        no_rows,
        waves,
        False,
        energy,
        sides,
        energy,
        np.zeros(0),
        np.zeros(0),
        no_rows,
        0.0,
        1.0,
    )
