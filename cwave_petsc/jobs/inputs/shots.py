"""From the command's options to a survey's shots."""

from __future__ import annotations

import contextlib
from typing import Any

import numpy as np

from ...errors import InputError, warn
from ...io.gathers.gathers import Gathers, shot_numbers
from ...io.gathers.geometry import as_receivers
from ...io.segy import ShotGeometry
from ...io.text.geometry import Geometry
from ...io.text.table import RECEIVER, SOURCE
from ...parallel.runtime import MPI, on_first_rank
from ...problem.mesh import Mesh, box_corners
from ...problem.problem import Problem
from ...problem.receivers import joined, moved, sensors_of
from ...problem.shots import Shot
from ...problem.sources import PointSource, Source
from ...problem.topography import Topography
from ...problem.wavelets import TOP_OVER_PEAK, Ricker
from ...settings.table import DATA_OPTIONS, HEADER_OPTIONS, Settings
from ...survey.imaging.time_reversal import band_of
from ...survey.preparation import is_in_range
from ...units import Units
from .data import DataReader, has_headers, open_gathers, preparation_of
from .points import ARRAYS, SHAPES, SIGNAL_OPTIONS, PointReader

_RECEIVER_OPTIONS = ("receivers", "receiver_line", "streamer")
_DEPTH_OPTIONS = ("source_depth", "receiver_depth")


def _rows_by_shot(names: np.ndarray) -> dict[str, np.ndarray]:
    """Each shot's rows of a table. Numbered shots are sorted, and others keep their order."""
    distinct, firsts, slots = np.unique(names, return_index=True, return_inverse=True)
    rows = np.split(np.argsort(slots, kind="stable"), np.bincount(slots).cumsum()[:-1])
    order = np.argsort(firsts)
    order = order[np.argsort(shot_numbers(distinct[order].tolist()))]
    return {str(distinct[k]): rows[k] for k in order}


class ShotReader(PointReader):
    """Reads a survey's geometry and any -wave_data. Its `shots` are final after `place`."""

    is_of_survey = True

    def __init__(self, settings: Settings, dim: int, units: Units | None, comm: MPI.Comm) -> None:
        super().__init__(settings, dim, units, comm)
        assert units is not None
        self._known_units, self.interval = units, settings.trace_interval
        self.numbers: list[int] = []
        self.data: DataReader | None = None
        self._headers: Gathers | None = None  # if they give the geometry
        if settings.data is None:
            settings.refuse(DATA_OPTIONS, "without -wave_data")
        else:
            self.data = on_first_rank(comm, lambda: DataReader(settings, dim, units))
            self.interval, self.end_time = self.data.gathers.interval, self.data.gathers.end_time
            self.readings["data"] = self.data.reading
        settings.refuse([*SHAPES, *ARRAYS], "in a survey, whose table has a column for the shapes")
        self.shots = self._read_shots()

    def sources(self) -> list[Source]:
        return list(self.shots[0].sources)

    def sources_within(self, mesh: Mesh) -> list[Source]:
        """A placeholder source. The true ones are placed once the topography is known."""
        middle = np.add(mesh.origin, np.divide(mesh.lengths, 2))
        return [PointSource(middle, self.shots[0].sources[0].wavelet)]

    def receivers(self) -> np.ndarray:
        return np.empty((0, self._dim))

    def layouts(self) -> list[ShotGeometry]:
        return [
            ShotGeometry(number, shot.sources[0].position, shot.receivers)
            for number, shot in zip(self.numbers, self.shots, strict=True)
        ]

    def _read_shots(self) -> list[Shot]:
        settings, path = self._settings, str(self._settings.shots or self._settings.data)
        if settings.shots and not on_first_rank(self._comm, lambda: has_headers(path)):
            settings.refuse(_DEPTH_OPTIONS, "beside a table, which has its own depths")
            settings.refuse(HEADER_OPTIONS * (self.data is None), "beside a table")
            return self._from_table(path)
        if self.data and not settings.shots:
            self._headers = self.data.gathers
        else:
            given = path, settings, self._dim, self._known_units
            self._headers = on_first_rank(self._comm, lambda: open_gathers(*given))
        self.readings["shots"] = str(self._headers)
        shots, self.numbers = self._from_headers(self._headers), list(self._headers.numbers)
        settings.refuse(_RECEIVER_OPTIONS, f"beside {path}, which gives the receivers")
        if self.data is None and settings.end_time is None:
            self.end_time = self._headers.end_time
            self.interval = self.interval or self._headers.interval
        return shots

    def _from_headers(self, headers: Gathers, **ground: Any) -> list[Shot]:
        settings, wavelet, shots = self._settings, self.wavelet(), []
        depths = {name: getattr(settings, name) for name in _DEPTH_OPTIONS}
        for shot in headers.shots(wavelet, **depths, **ground):
            direction = settings.source_direction or shot.sources[0].direction
            source = PointSource(
                shot.sources[0].position, wavelet, 0, settings.amplitude, direction
            )
            is_directed = settings.receiver_direction is not None
            receivers = (
                self._with_geophones(np.array(shot.receivers)) if is_directed else shot.receivers
            )
            shots.append(Shot(source, receivers))
        return shots

    def place(self, problem: Problem, datum: float | None) -> None:
        """Put the points on the problem's ground, find their traces, and keep those to use."""
        settings, data = self._settings, self.data
        if self._headers and problem.topography is not None:
            surface = Topography(problem.topography, problem.mesh)
            self.shots = self._from_headers(self._headers, topography=surface, datum=datum or 0.0)
        if self._headers and not settings.source_direction and self.shots[0].sources[0].direction:
            self.readings["sources"] = "vertical forces, as they lie on the surface over geophones"
        is_whole = data is not None and data.count == sum(len(x.receivers) for x in self.shots)
        if settings.streamer and not is_whole:  # our surveys record no such receivers
            self._trim_streamers(problem.mesh, has_traces=False)
        if data and data.gathers is not self._headers:
            data.match(self.shots, self._stated_shots(data.gathers))
            self._take_sensors(data)
        if settings.streamer and is_whole:
            self._trim_streamers(problem.mesh, has_traces=True)
        if ranges := settings.use_shots:
            self._use_shots(ranges)
        if settings.offsets:  # so that the others need not lie in the model
            preparation = preparation_of(settings)
            distances = (
                np.linalg.norm(x.receivers - x.sources[0].position, axis=1) for x in self.shots
            )
            kept = [is_in_range(preparation, some) for some in distances]
            self._keep(kept, True, "No trace lies within -wave_offsets. Check its unit.")

    def _stated_shots(self, gathers: Gathers) -> list[Shot] | None:
        if not (gathers.has_positions and self._settings.data_positions):
            return None
        wavelet = self.shots[0].sources[0].wavelet
        depths = {name: getattr(self._settings, name) for name in _DEPTH_OPTIONS}
        with contextlib.suppress(InputError):
            return gathers.shots(wavelet, **depths)
        with contextlib.suppress(InputError):
            return [Shot(PointSource([0] * self._dim, wavelet), x) for x in gathers.receivers()]
        warn(
            f"The positions in {self._settings.data} cannot be compared with the geometry. We take "
            "its traces shot by shot."
        )
        return None

    def _take_sensors(self, data: DataReader) -> None:
        """Take the data's geophones as the receivers, if the geometry has only plain points."""
        if any(sensors_of(shot.receivers) for shot in self.shots):
            return
        for number, (shot, rows) in enumerate(zip(self.shots, data.traces.rows, strict=True)):
            if (kinds := data.traces.kinds[rows]).any():
                self.shots[number] = Shot(shot.sources, as_receivers(shot.receivers, kinds))

    def _keep(self, kept: list[np.ndarray], has_traces: bool, complaint: str) -> None:
        """Keep some receivers of each shot, and the shots that then have any."""
        if not (places := [place for place, some in enumerate(kept) if some.any()]):
            raise InputError(complaint)
        if self.data and has_traces:
            rows = self.data.traces.rows
            self.data.traces = self.data.traces.regrouped([rows[k][kept[k]] for k in places])
        self.numbers = [self.numbers[k] for k in places]
        self.shots = [Shot(self.shots[k].sources, self.shots[k].receivers[kept[k]]) for k in places]

    def _trace_numbers(self) -> list[np.ndarray]:
        """The number by which -wave_use_shots picks each trace, as [shot][receiver]."""
        pairs = zip(self.numbers, self.shots, strict=True)
        return [np.full(len(shot.receivers), number) for number, shot in pairs]

    def _use_shots(self, ranges: tuple[range, ...]) -> None:
        by_trace = self._trace_numbers()
        numbers = np.unique(np.concatenate(by_trace)).tolist()
        for some in ranges:
            if not any(number in some for number in numbers):
                raise InputError(
                    f"There is no shot {some[0]}{f' to {some[-1]}' * (len(some) > 1)} for "
                    f"-wave_use_shots. Their numbers run from {numbers[0]} to {numbers[-1]}."
                )
        wanted = [number for number in numbers if any(number in some for some in ranges)]
        self._keep([np.isin(own, wanted) for own in by_trace], True, "")

    def _trim_streamers(self, mesh: Mesh, has_traces: bool) -> None:
        low, high = box_corners(mesh)
        low, high, numbers = low - 1e-9 * (high - low), high + 1e-9 * (high - low), self.numbers
        kept = [np.all((x.receivers >= low) & (x.receivers <= high), axis=1) for x in self.shots]
        complaint = (
            "The streamer is outside the model in every shot. Its horizontal positions are offsets "
            "from the source, and its last one is the depth."
        )
        self._keep(kept, has_traces, complaint)
        if lost := sum(int(np.sum(~some)) for some in kept):
            warn(f"We leave out the {lost:,} receivers that the streamer has outside the model.")
        if empty := sorted(set(numbers) - set(self.numbers)):
            warn(f"We leave out the shots that then have none: {', '.join(map(str, empty))}.")

    def _from_table(self, path: str) -> list[Shot]:
        """The shots of a table. Without a column of shots, each source is a shot."""
        table, wavelet = self._table(path, SOURCE), self.wavelet()
        assert table is not None
        self.readings["shots"] = self.readings.pop("sources")
        counted = np.arange(1, len(table.positions) + 1).astype(str)
        rows = _rows_by_shot(counted if table.shots is None else table.shots)
        self.numbers = shot_numbers(list(rows))
        spreads = self._spreads(table, list(rows), path)
        shots = []
        for some, receivers in zip(rows.values(), spreads, strict=True):
            firing = table.delays[some], table.amplitudes[some]
            sources = self._sources_at(table.positions[some], wavelet, *firing)
            if self._settings.streamer:
                across = sources[0].position[: max(self._dim - 1, 1)]
                receivers = moved(receivers, np.pad(across, (0, int(self._dim > 1))))
            shots.append(Shot(sources, receivers))
        return shots

    def _spreads(self, sources: Geometry, names: list[str], path: str) -> list[np.ndarray]:
        table = self._receivers
        if sources.is_of_traces:
            self._settings.refuse(_RECEIVER_OPTIONS, f"beside {path}, which gives the receivers")
            table = self._table(path, RECEIVER)
        if table is None or table.shots is None:
            if not len(shared := super().receivers()):
                raise InputError(
                    f"{path} has sources alone. Add -wave_receivers or -wave_receiver_line."
                )
            return [shared] * len(names)
        self._settings.refuse(["receiver_line"], "beside a table with each shot's receivers")
        rows = _rows_by_shot(table.shots)
        if lone := sorted(set(rows) ^ set(names)):
            raise InputError(
                f"Shot {lone[0]} is in only one of the tables of sources and receivers. Make them "
                "agree."
            )
        return [self._with_geophones(table.positions[rows[name]]) for name in names]


class ReversalReader(ShotReader):
    """Reads the receivers for time reversal. A placeholder source has the data's band."""

    def _read_shots(self) -> list[Shot]:
        settings, data = self._settings, self.data
        assert data is not None
        of_sources = "shots", "wavelet", "source_depth", "source_direction", "amplitude"
        others = "streamer", "estimate_wavelet", "wavelet_length", "remove_backscatter"
        settings.refuse((*of_sources, *others, *SIGNAL_OPTIONS), "in time reversal")
        receivers = PointReader.receivers(self)
        if not len(receivers):
            receivers = joined(data.gathers.receivers(depth=settings.receiver_depth))
            if settings.receiver_direction:
                receivers = self._with_geophones(np.array(receivers))
        is_repeated = len(data.traces) > 1 and len(np.unique(receivers, axis=0)) < len(receivers)
        if is_repeated and not settings.use_shots:
            warn(
                f"{settings.data} has {len(data.traces):,} gathers, such as frames or wavelengths, "
                "that share receivers. Time reversal images their mean. Choose among them with "
                "-wave_use_shots."
            )
        whole = data.traces.regrouped([np.concatenate(data.traces.rows)])
        given = data.gathers.interval, preparation_of(settings)
        top = on_first_rank(self._comm, lambda: band_of(whole[0], *given))
        self.numbers, peak = [1], settings.frequency or top / TOP_OVER_PEAK
        return [Shot([PointSource(receivers[0], Ricker(peak))], receivers)]

    def _trace_numbers(self) -> list[np.ndarray]:
        """Each trace's gather number, as time reversal joins all gathers into one shot."""
        assert self.data is not None
        gathers, numbers = self.data.gathers, np.zeros(self.data.traces.files.size, int)
        for number, rows in zip(gathers.numbers, gathers.data.rows, strict=True):
            numbers[rows] = number
        return [numbers[self.data.traces.rows[0]]]
