"""The analysis of a problem: its medium and what it will record, before any mesh is chosen."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ..discretization.axis import Axis, Stretch, window_shape
from ..discretization.bands import Band, Excitation, corners, of_initial_data, of_sources
from ..discretization.medium.attenuation import LossTarget, target_for
from ..discretization.medium.discrete import require_moderate
from ..discretization.medium.probing import SpeedMap, map_losses, map_speeds
from ..discretization.medium.profiles import (
    JumpSizes,
    Profiles,
    profiles_around,
    take_profiles,
    warn_of_oblique_jumps,
)
from ..discretization.resolution import check_units
from ..discretization.wavelets import CUT_RADIANS, distinct_wavelets, early_start, started_early
from ..errors import InputError, warn
from ..parallel.communicator import Communicator
from ..problem.boxes import Box, whole
from ..problem.medium import Medium
from ..problem.problem import Problem, absorbing_sides, require_linear
from ..problem.receivers import receiver_points, sensors_of
from ..problem.sides import FIXED, Side
from .constants import COUNTED_DECAY, ROOM_TAILS
from .error_model import (
    AxisErrors,
    Spectrum,
    binned,
    by_frequency,
    by_wavenumber,
    interpolation_errors,
    stray_waves,
    worst_of,
)
from .measure import Window, echoing_sources, end_of_pulse
from .medium_errors import Exposure, Images, MediumErrors, Near
from .recording import LateWindow, Recording, everywhere
from .shots import MOST_RECEIVERS, Forecast, ShotPoints, Surroundings, forecast, without_paths
from .surrogate_shot import Emissions

_SAMPLES_PER_WAVELENGTH, _MOST_POINTS = 16, 24
BEST_ACCURACY, _WORST_ACCURACY = 1e-6, 0.3
_DRIFT_ALLOWANCE = 3.0  # since a phase error that only delays a pulse changes no map


@dataclass(frozen=True)
class ProblemAnalysis:
    """What the planners know of a problem: its spectra, its medium and each axis's error model."""

    given: Problem
    early_start: float  # the time by which the run begins before t = 0
    problem: Problem  # `given`, with its time axis shifted by the early start
    accuracy: float
    medium: Medium
    speeds: SpeedMap
    excitations: list[Excitation]
    profiles: list[Profiles]
    comm: Communicator
    shots: Sequence[ShotPoints]  # a few shots that represent all
    window: Window  # that the user has asked for

    @property
    def least_jump(self) -> float:
        """The jump in ln(speed) to plan for anywhere, even if this medium has none."""
        return 0.0

    @property
    def felt_lengths(self) -> np.ndarray:
        """Along each axis, the extent of the medium that one shot's waves can reach."""
        return np.array(self.problem.mesh.lengths)

    @property
    def runs(self) -> int:
        """The number of runs that the plan is for."""
        return 1

    @property
    def meets_squarely(self) -> bool:
        """Whether one reflection may count in full, and not only on the mean over the angles."""
        return any(one.support for one in self.problem.sources)

    def _felt_profiles(self, axis: int) -> list[Profiles]:
        """The profiles along an axis, in the pieces that single shots' waves can reach."""
        return [self.profiles[axis]]

    @property
    def wavelength(self) -> float:
        """The wavelength in the middle of the emitted band, in the slowest medium."""
        slowest = min(self.problem.a) * self.speeds.range[0]
        return 2 * np.pi * slowest / max(b.middle for one in self.excitations for b in one.bands)

    @functools.cached_property
    def _jumps(self) -> list[JumpSizes]:
        return [lines.jumps_at(self.wavelength) for lines in self.profiles]

    @property
    def _greatest_jump(self) -> float:
        return max(float(some.sizes.max()) for some in self._jumps)

    def _emissions(self, fired: Sequence[Excitation]) -> Emissions:
        duration, dim = 1.5 * self.problem.end_time, self.problem.mesh.dim
        return Emissions([one.samples for one in fired], duration, dim, self.accuracy)

    def _forecast_shots(self, fired: Sequence[Excitation]) -> list[Forecast]:
        around = Surroundings(
            self.problem,
            self.medium,
            self._emissions,
            self.speeds,
            self.profiles,
            self._jumps,
            self._least_loss,
            self.least_jump,
            self.felt_lengths,
        )
        found, keeps_any = [], False
        for shot in self.shots:
            times = self.window.times(self.problem.sources[shot.sources], shot.receivers)
            times += self.early_start
            is_kept = (times[0] < np.minimum(times[1], self.problem.end_time)) & (times[1] > 0)
            if is_kept.any():
                keeps_any = True
                shot = ShotPoints(shot.sources, shot.receivers[is_kept], times[:, is_kept])
            found.append(forecast(around, shot, fired))
            # A pulse-echo is planned for its echoes as well, if there are any.
            if shot.window is not None and (after := self._echo_time(shot)):
                late = shot._replace(window=np.maximum(shot.window, [[after], [-np.inf]]))
                one = forecast(around, late, fired)
                if one and one.recording.late and not one.recording.late.is_empty:
                    found.append(one)
        if not keeps_any and (self.window.mute or self.window.mute_after):
            warn(
                "The mutes keep nothing of the shots that are planned for, so the plan is for the "
                "whole record. Check their times and units."
            )
        return [one for one in found if one]

    def _end_of_pulses(self, shot: ShotPoints, numbers: Sequence[int]) -> float:
        """The time after the pulses of some of a shot's sources."""
        problem, sent = self.problem, {one.signal: one for one in self.excitations}
        sources, places = problem.sources[shot.sources], distinct_wavelets(problem)[1][shot.sources]
        last = {places[n]: sources[n] for n in numbers if places[n] in sent}
        return max(
            (end_of_pulse(x, sent[n], problem, self.medium) for n, x in last.items()), default=0
        )

    def _echo_time(self, shot: ShotPoints) -> float | None:
        """The time from which a pulse-echo's traces count by default; None if it is not one."""
        if self.window.starts_late or not all(one.samples.size for one in self.excitations):
            return None
        numbers = echoing_sources(self.problem, self.problem.sources[shot.sources], shot.receivers)
        after = self._end_of_pulses(shot, numbers) if numbers else math.inf
        return after if after < self.problem.end_time else None

    @property
    def _late(self) -> list[tuple[np.ndarray, LateWindow]]:
        """The windows that start late, each with its angular frequencies."""
        recordings = (one.recording for one in self._forecasts[0])
        return [(one.omega, one.late) for one in recordings if one.late]

    @property
    def after(self) -> float | None:
        """The time from which the traces count, if one time holds for all. A survey's pulse-echo
        has one for each shot, and this is the latest."""
        if self.window.starts_late or not self._late:
            return self.window.accuracy_after
        return max(self._echo_time(shot) or 0 for shot in self.shots) - self.early_start

    @property
    def skips_own_pulse(self) -> bool:
        """Whether the traces count only after an element that receives has ceased to send."""
        if (after := self.after) is None or not self.window.starts_late:
            return after is not None
        shot, sources = self.shots[0], self.problem.sources
        numbers = echoing_sources(self.problem, sources, shot.receivers) or range(len(sources))
        period = 2 * np.pi / max(band.middle for one in self.excitations for band in one.bands)
        return after + self.early_start >= self._end_of_pulses(shot, numbers) - 2 * period

    @property
    def loudness(self) -> float:
        """The factor by which the whole traces may exceed the part of them that counts."""
        return max((late.loudness for _, late in self._late), default=1.0)

    @functools.cached_property
    def _forecasts(self) -> list[list[Forecast]]:
        """For each axis, the forecasts of what each shot and the initial data will record."""
        problem, dim = self.problem, self.problem.mesh.dim
        shots = self._forecast_shots([one for one in self.excitations if one.samples.size])
        started = [one.bands for one in self.excitations if not one.samples.size]
        return [
            shots
            + [
                without_paths(everywhere(b[k].omega, b[k].power, problem.end_time, dim), dim)
                for b in started
            ]
            for k in range(dim)
        ]

    @functools.cached_property
    def spectra(self) -> list[Spectrum]:
        """For each axis, the spectrum of the results by frequency."""
        return [worst_of(by_frequency(x.recording) for x in some) for some in self._forecasts]

    @property
    def bands(self) -> list[Band]:
        return [spectrum.band for spectrum in self.spectra]

    @property
    def main_band(self) -> Band:
        """The band of the axis whose frequencies are the highest."""
        return max(self.bands, key=lambda band: band.middle)

    @property
    def least_frequency(self) -> float:
        """The least angular frequency by which the waves may be judged. A wavelet's mean may hold
        most of the traces' energy, but their errors come with its pulse."""
        return max(spectrum.top(0.01) for spectrum in self.spectra) / 3

    @property
    def top_frequency(self) -> float:
        """The angular frequency above which nothing matters."""
        tops = [spectrum.top(0.05 * self.accuracy) for spectrum in self.spectra]
        has_initial_data = self.problem.u0 is not None or self.problem.u1 is not None
        return math.hypot(*tops) if has_initial_data else max(tops)

    @property
    def cancellation(self) -> float:
        """The factor by which the waves' amplitudes may exceed that of their sum, the trace."""
        return max(one.recording.cancellation for one in self._forecasts[0])

    @property
    def source_cancellation(self) -> float:
        """The same for the sources alone, as in a dipole."""
        return max(one.recording.source_cancellation for one in self._forecasts[0])

    @property
    def traits(self) -> dict[str, float]:
        """The problem's traits, from 0 to 1, by the names of their gains in `constants`."""
        recordings = [one.recording for one in self._forecasts[0]]
        is_1d = self.problem.mesh.dim == 1
        narrowness = max(one.narrowness for one in recordings)
        directivity = 1 - 1 / self.source_cancellation
        heaviest = max(one.weights.max(initial=0) for one in recordings)
        few = math.sqrt(max(heaviest - 1 / MOST_RECEIVERS, 0))
        return {
            "stencil_multipoles": directivity,
            "stencil_1d": float(is_1d),
            "stencil_few": few,
            "medium_few": few,
            "medium_multipoles": directivity,
            "medium_angles": float(not is_1d),
            "medium_late": float(bool(self._late)),
            "medium_fading": narrowness,
        }

    @property
    def window_shape(self) -> float:
        size = max(self.cancellation, *(math.sqrt(one.energy.sum()) for one in self.spectra))
        if not any(FIXED in ends for ends in self.problem.ends) and self.source_cancellation > 2:
            size *= self.top_frequency * self.duration  # what the sources leak stays in the mean
        return window_shape(max(self.accuracy / size, 1e-8))

    def sent_back_by(self, side: Side) -> Band:
        """The energy that an absorbing side would bring into a trace if it were a mirror."""
        recordings = (one.recording for one in self._forecasts[side[0]])
        return worst_of(
            by_frequency(x, np.maximum(x.from_sides[side], x.energy / 4)) for x in recordings
        ).band

    def _bins_in_use(self) -> Box:
        """The bins of `speeds` that lie around all sources, initial data and receivers."""
        if not len(self.problem.receivers):
            return whole(self.speeds.slowest.shape)
        points = np.vstack([corners(self.excitations), receiver_points(self.problem.receivers)])
        return self.speeds.bins(points.min(axis=0), points.max(axis=0))

    def loss_target(self, is_warped: bool) -> LossTarget | None:
        if self.medium.law is None:
            return None
        omega, energy, drift = worst_of(self.spectra)
        if not absorbing_sides(self.problem):
            # A room rings at its modes, which may lie anywhere in the band's tails.
            tails = ROOM_TAILS * np.sqrt(energy) / np.sqrt(energy).sum()
            energy, drift = energy + tails, drift + tails * (omega * self.duration) ** 2
        if not any(FIXED in ends for ends in self.problem.ends):
            # No side holds the field's mean, so what a wavelet leaves of it is recorded for good.
            slow = np.array([0.3, 1, 3]) / self.problem.end_time
            left = max(one.lasting_share for one in self.excitations) * energy.sum() / slow.size
            lowest = Spectrum(slow, np.full(slow.size, left), np.full(slow.size, left))
            is_above = omega > slow[-1]
            omega, energy, drift = map(
                np.append, lowest, (x[is_above] for x in (omega, energy, drift))
            )
        times = np.sqrt(drift / energy) / omega * np.array([[0.5], [1]])
        band = Band(omega, energy)
        jump = max(self._greatest_jump, self.least_jump)
        accuracy = self.accuracy / (2 if self._late else 1)  # the echoes' paths are less well known
        target = target_for(self.medium, band, times, accuracy, is_warped, self.comm, jump)
        return target and target._replace(counted=COUNTED_DECAY * self._least_loss)

    @functools.cached_property
    def _least_loss(self) -> float:
        medium = self.medium
        return map_losses(medium, self.comm).range[0] if medium.law else 0.0

    @property
    def duration(self) -> float:
        """The time for which the recorded waves may have travelled."""
        run = self.problem.end_time - min(one.onset for one in self.excitations)
        return min(1.5 * max(spectrum.duration for spectrum in self.spectra), run)

    def errors(self, axis: int, stretch: Stretch, order: int) -> AxisErrors:
        """The error model of one axis, for a method of this order at a jump in the density."""
        edges, a = self.speeds.edges[axis], self.problem.a[axis]
        shape = Axis(edges[0], edges[-1] - edges[0], 256, stretch=stretch)
        nodes = np.arange(shape.cells + 1.0)
        sizes_at = functools.partial(np.interp, xp=shape.position(nodes), fp=shape.size(nodes))
        sizes, slowest = sizes_at(edges), np.moveaxis(self.speeds.slowest, axis, -1) * a
        slowness: np.ndarray = np.moveaxis(np.maximum(sizes[1:], sizes[:-1]) / slowest, -1, axis)
        forecasts, survey = self._forecasts[axis], self._bins_in_use()
        waves = worst_of(
            by_wavenumber(one.recording, axis, slowness, slowness[one.paths], survey)
            for one in forecasts
        )
        boxes = (self.speeds.bins(one.low, one.high) for one in self.excitations)
        at_sources = max(slowness[box].max() for box in boxes)
        stray = worst_of(stray_waves(one.recording, at_sources) for one in forecasts)
        windows = interpolation_errors(self.window_shape)
        cuts = [binned(slowness.max() * w, x.ringing, 0 * w) for w, x in self._late]
        cut = worst_of(cuts) if cuts else None
        model = AxisErrors(waves, stray, None, windows, self.traits, cut, slowness.max(), order)
        if self.medium.is_uniform and not self.least_jump:
            return model
        return dataclasses.replace(model, medium=self._medium_errors(axis, sizes_at))

    def _medium_errors(
        self, axis: int, sizes_at: Callable[[np.ndarray], np.ndarray]
    ) -> MediumErrors:
        """The medium's part of an axis's model, whose relative cell size is `sizes_at` a place."""
        problem, a, forecasts = self.problem, self.problem.a[axis], self._forecasts[axis]
        reach = 8 * problem.a[axis] / min(problem.a) * self.wavelength

        def around(outlines: Sequence[np.ndarray], are_directed: Sequence[bool]) -> Near:
            points = np.vstack([np.zeros((0, problem.mesh.dim)), *outlines])
            is_directed = np.repeat(np.array(are_directed, bool), [len(x) for x in outlines])
            points, is_directed = (
                x[:: len(points) // _MOST_POINTS + 1] for x in (points, is_directed)
            )
            found = self.comm.each(lambda: profiles_around(self.medium, points, axis, reach))
            return Near(found, sizes_at(points[:, axis]), is_directed)

        mirrored = worst_of(by_frequency(x.recording, x.recording.mirrored) for x in forecasts)
        recordings = [one.recording for one in forecasts]

        def images(one: Recording) -> Images:
            along = np.abs(one.offsets[:, axis])
            paths = one.detours.clip(0.1 * self.wavelength / min(problem.a))
            return Images(one.weights, a * along, a * np.sqrt((paths**2 - along**2).clip(0)))

        # The medium errs only where it makes echoes, so there they can be counted on.
        band, caution = self.bands[axis], min(one.caution for one in recordings)
        echoes = [binned(w, x.echoes, 0 * w) for w, x in self._late if x.echoes.sum() > 1e-12]
        exposure = Exposure(
            Band(band.omega, band.power / caution),
            mirrored.band,
            self.duration,
            max(self.cancellation / math.sqrt(caution), 1.0),
            list(map(images, recordings)),
            self._greatest_jump,
            worst_of(echoes).band if echoes else None,
            self.least_jump,
            self.meets_squarely,
        )
        sensors = sensors_of(problem.receivers)
        plain = np.delete(np.asarray(problem.receivers), list(sensors), axis=0)
        near = [
            around(
                [*others, *(x.outline for x in some)],
                [False] * len(others) + [bool(x.direction) for x in some],
            )
            for others, some in (([], problem.sources), ([plain], sensors.values()))
        ]
        pieces = [(lines, sizes_at(lines.positions)) for lines in self._felt_profiles(axis)]
        return MediumErrors(pieces, near, exposure, a)


def analyse_problem(
    problem: Problem,
    accuracy: float,
    comm: Communicator,
    insists: bool = False,
    shots: Sequence[ShotPoints] = (),
    excitations: list[Excitation] | None = None,
    seen: Medium | None = None,
    window: Window = Window(),  # noqa: B008
) -> ProblemAnalysis:
    """Study a problem's wavelets and medium for an accuracy. This is collective.

    Units that look mixed are refused, but only warned of if the user `insists`. Without `shots`,
    all sources fire together. The `excitations` are found from the problem, unless they are given.
    The speeds are mapped, and the profiles taken, in the part of the medium that is `seen`. The
    accuracy refers to the `window` of the record.
    """
    if not BEST_ACCURACY <= accuracy <= _WORST_ACCURACY:
        raise InputError(
            f"-wave_accuracy takes a relative error from {BEST_ACCURACY:g} to "
            f"{_WORST_ACCURACY:g}, not {accuracy:g}. For 1%, give 0.01."
        )
    remedy = "Choose the mesh yourself, and measure the error with -wave_verify."
    require_linear(problem, "-wave_accuracy, which plans for the wavelets' own band,", remedy)
    if problem.f is not None or problem.g is not None:
        raise InputError(
            "-wave_accuracy cannot judge a problem with a forcing f or boundary data g, whose "
            "frequencies it cannot know. Use point sources, or choose the mesh yourself and "
            "measure the error with -wave_verify."
        )
    window.check(problem)
    given, early = problem, comm.each(lambda: early_start(problem, accuracy))
    problem = started_early(given, early)
    medium = Medium(problem)
    speeds = map_speeds(seen := seen or medium, comm)
    check_units(problem, speeds.range[0], insists, mesh_matters=medium.kinks is not None)
    excitations = excitations or of_sources(problem, accuracy, comm) + [
        one
        for name in ("u0", "u1")
        for one in of_initial_data(problem, name, speeds, accuracy, comm)
    ]
    if not excitations:
        raise InputError(
            "Nothing makes a wave before the end time, so there is no accuracy to plan for. Give a "
            "source or initial data."
        )
    top = max(band.top(accuracy) for one in excitations for band in one.bands)
    shots = shots or [ShotPoints(slice(None), problem.receivers)]
    echoes = (echoing_sources(problem, problem.sources[x.sources], x.receivers) for x in shots)
    if all(one.samples.size for one in excitations) and (window.starts_late or any(echoes)):
        # The wavelets will be low-passed, which makes them start earlier.
        lead = CUT_RADIANS / top
        early += max(lead - min(one.onset for one in excitations), 0)
        problem = started_early(given, early)
        sent = of_sources(problem, accuracy, comm)
        excitations = [dataclasses.replace(x, onset=max(x.onset - lead, 0)) for x in sent]

    def spacing() -> float:
        return 2 * np.pi * min(problem.a) * speeds.range[0] / top / _SAMPLES_PER_WAVELENGTH

    if not (medium.kinks or medium.is_uniform):  # a function may hide details between the nodes
        speeds = map_speeds(seen, comm, 3 * spacing())
    profiles = take_profiles(seen, spacing(), comm)
    require_moderate(profiles)
    warn_of_oblique_jumps(profiles, accuracy)
    return ProblemAnalysis(
        given, early, problem, accuracy, medium, speeds, excitations, profiles, comm, shots, window
    )


def _moment(analysis: ProblemAnalysis, power: int) -> float:
    """The root mean square of ω^power over the spectrum, for the axis where it is greatest."""
    return max(
        math.sqrt(np.average(b.omega ** (2 * power), weights=b.power)) for b in analysis.bands
    )


def map_step(analysis: ProblemAnalysis) -> float:
    """The time step for peak and RMS maps, at which leapfrog's phase error ω³τ²t/24 stays within
    the accuracy. Maps are taken from the raw time levels, so the time warp does not correct
    them."""
    drift = (
        _DRIFT_ALLOWANCE * analysis.accuracy / (_moment(analysis, 3) * analysis.problem.end_time)
    )
    return min(math.sqrt(24 * drift), map_interval(analysis))


def map_interval(analysis: ProblemAnalysis) -> float:
    """The time between the samples of a map, which may miss a peak by (ω·interval)²/8."""
    return math.sqrt(4 * analysis.accuracy) / _moment(analysis, 1)
