"""From the command's options to a survey's shots."""

from __future__ import annotations

import numpy as np

from ...errors import InputError
from ...imaging.time_reversal import band_of
from ...io.gathers import SeismicFile, seismic_format, shot_numbers
from ...io.segy import Layout
from ...io.text.columns import RECEIVER, SOURCE
from ...io.text.geometry import Geometry
from ...problem.receivers import moved
from ...problem.shots import Shot
from ...problem.sources import PointSource, Source
from ...problem.wavelets import TOP_OVER_PEAK, Ricker
from ...runtime import MPI, on_first_rank
from ...settings.table import Settings
from ...units import Units
from .data import DataReader
from .points import PointReader
from .transducers import SHAPES, SIGNAL_OPTIONS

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
    """Reads a survey's geometry and any -wave_data. The case gets the first shot's sources."""

    def __init__(self, settings: Settings, dim: int, units: Units | None, comm: MPI.Comm) -> None:
        super().__init__(settings, dim, units, comm)
        assert units is not None
        self._known_units, self.interval = units, settings.trace_interval
        self.numbers: list[int] = []
        self.data: DataReader | None = None
        if settings.data is not None:
            self.data = on_first_rank(comm, lambda: DataReader(settings, dim, units))
            self.interval, self.end_time = self.data.interval, self.data.end_time
            self.readings["data"] = self.data.reading
        settings.refuse(SHAPES, "in a survey, whose table has a column for the shapes")
        self.shots = self._read_shots()
        if self.data:
            self.data.match(self.layouts())

    def sources(self) -> list[Source]:
        return list(self.shots[0].sources)

    def receivers(self) -> np.ndarray:
        return np.empty((0, self._dim))

    def layouts(self) -> list[Layout]:
        return [
            Layout(number, shot.sources[0].position, shot.receivers)
            for number, shot in zip(self.numbers, self.shots, strict=True)
        ]

    def _read_shots(self) -> list[Shot]:
        path = str(self._settings.shots or self._settings.data)
        if form := on_first_rank(self._comm, lambda: seismic_format(path)):
            return self._from_headers(path, form)
        if self._settings.shots is None:
            raise InputError(f"{path} has no headers. Give its geometry: -wave_shots.")
        self._settings.refuse(_DEPTH_OPTIONS, "beside a table, which has its own depths")
        return self._from_table(path)

    def _from_headers(self, path: str, form: tuple[str, str]) -> list[Shot]:
        settings, wavelet = self._settings, self.wavelet()
        settings.refuse(_RECEIVER_OPTIONS, f"beside {path}, whose headers give the receivers")
        file = on_first_rank(
            self._comm, lambda: SeismicFile(path, form, self._dim, self._known_units)
        )
        layouts = file.layouts(settings.source_depth, settings.receiver_depth)
        self.numbers = [one.number for one in layouts]
        self.readings["shots"] = f"{path}: {form[1]} headers, in {file.length_unit}"
        if self.data is None and settings.end_time is None:
            self.end_time = file.interval() * (file.samples - 1)
            self.interval = self.interval or file.interval()
        return [
            Shot(self._fired(np.array([x.source]), wavelet, [0], [1]), self._directed(x.receivers))
            for x in layouts
        ]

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
            sources = self._fired(table.positions[some], wavelet, *firing)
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
        return [self._directed(table.positions[rows[name]]) for name in names]


class ReversalReader(ShotReader):
    """Reads the receivers for time reversal. A stand-in source gives the case the data's band."""

    def _read_shots(self) -> list[Shot]:
        settings, data = self._settings, self.data
        assert data is not None
        of_sources = "shots", "wavelet", "source_depth", "source_direction", "amplitude"
        settings.refuse((*of_sources, "streamer", *SIGNAL_OPTIONS), "in time reversal")
        receivers = PointReader.receivers(self)
        if not len(receivers):
            if not isinstance(data.file, SeismicFile):
                raise InputError(
                    "Give the traces' positions: -wave_receivers or -wave_receiver_line."
                )
            layouts = data.file.layouts(None, settings.receiver_depth)
            receivers = self._directed(np.vstack([x.receivers for x in layouts]))
        traces = on_first_rank(self._comm, lambda: data.file.read(np.arange(data.file.count)))
        peak = settings.frequency or band_of(traces, data.interval) / TOP_OVER_PEAK
        self.numbers = [1]
        return [Shot([PointSource(receivers[0], Ricker(peak))], receivers)]
