"""`Result`, which is what a run in time gives, and `gather`, which collects it from a solver."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..io.hdf5 import Variable, Variables, axis_variables, space_dims, trace_variables
from ..io.results import BaseResult, Pictures, picture
from ..io.traces import resample
from ..problem.mesh import Mesh
from ..problem.printing import Rows, counted, field_unit, mesh_words, value_range
from ..results.resampling import gather_field, gather_part
from ..solver.solver import WaveSolver
from ..units import LENGTH, TIME, unit_labels

_MAP_TITLES = {"peak": "Peak of |u|", "rms": "Root mean square of u"}


@dataclass(frozen=True, eq=False, repr=False)
class Result(BaseResult):
    """The result of a run, whole on every rank, as `solve`, `gather` and `load` return it.

    `plot` draws its "gather", "wavefield", "model", "peak", "rms", or "snapshot 0" and so on.

    Attributes:
        mesh: The problem's mesh, without the perfectly matched layers (PML).
        u: The field at the last time, of shape `mesh.shape` as [ix, iy, iz], boundary included.
        times: The time levels from 0 or, with a `trace_interval`, its multiples.
        traces: The field at the receivers, as [receiver, time], at the `times`.
        iterations: The linear solver's count in each step, of shape (steps,); 0 if there is none.
            It is empty for a folder, whose summary has their mean.
        error: The relative error that -wave_verify measured, or None.
        peak: With -wave_maps, the greatest |u| over the run at each node, shaped as `u`; or None.
        rms: With -wave_maps, the root mean square of u over the run, shaped as `u`; or None.
        time: The time of `u`.
        snapshots: With -wave_snapshots, the fields as [snapshot, ix, iy, iz], in float32; or None.
        snapshot_times: Their times, or None.
        problem: The problem, as the options have changed it.
    """

    mesh: Mesh
    u: np.ndarray
    times: np.ndarray
    traces: np.ndarray
    iterations: np.ndarray
    error: float | None = None
    peak: np.ndarray | None = None
    rms: np.ndarray | None = None
    time: float | None = None
    snapshots: Any = None
    snapshot_times: Any = None

    @property
    def _maps(self) -> dict[str, np.ndarray]:
        return {name: x for name in _MAP_TITLES if (x := getattr(self, name)) is not None}

    def _rows(self) -> Rows:
        problem = self._problem_on(self.mesh)
        units, unit = unit_labels(problem.units), field_unit(problem)
        when = "" if self.time is None else f", at t = {self.time:g} {units[TIME]}"
        return {
            "mesh": mesh_words(self.mesh, units[LENGTH]),
            "u": value_range(self.u, unit) + when,
            "traces": len(self.traces)
            and f"{counted(len(self.traces), 'receiver')} × {counted(self.times.size, 'sample')}",
            **{name: value_range(values, unit) for name, values in self._maps.items()},
            "snapshots": self.snapshots is not None and len(self.snapshots),
            "steps": self.iterations.size and f"{self.iterations.size:,}",
            "iterations": self.iterations.any() and f"{self.iterations.mean():.1f} a step",
            "error": self.error is not None and f"{self.error:.2g}, as measured",
        }

    def variables(self) -> Variables:
        problem = self._problem_on(self.mesh)
        found, unit = trace_variables(problem, self.times, self.traces), field_unit(problem)
        found, dims = found | axis_variables(problem), space_dims(problem)
        for name, values in {"field": self.u, **self._maps}.items():
            found[name] = Variable(dims, values, unit)
        if self.snapshots is not None:
            time_unit = unit_labels(problem.units)[TIME]
            found["snapshot_time"] = Variable(("snapshot_time",), self.snapshot_times, time_unit)
            found["snapshots"] = Variable(("snapshot_time", *dims), self.snapshots, unit)
        return found

    def _attributes(self) -> dict[str, Any]:
        return {"time_of_u": self.time, "measured_error": self.error}

    def pictures(self) -> Pictures:
        """The functions that draw this result, by the names that `plot` takes."""
        problem, found = self._problem_on(self.mesh), Pictures()
        if len(self.traces):
            found["gather"] = picture("pictures.plot_gather", problem, self.times, self.traces)
        time = self.times[-1] if self.time is None else self.time
        found["wavefield"] = picture("pictures.plot_field", problem, self.u, time)
        found["model"] = picture("pictures.plot_model", problem)
        for name, values in self._maps.items():
            found[name] = picture("pictures.plot_map", problem, values, _MAP_TITLES[name])
        for n, time in enumerate(() if self.snapshots is None else self.snapshot_times):
            found[f"snapshot {n}"] = picture(
                "pictures.plot_field", problem, self.snapshots[n], time
            )
        return found


def result_of(solver: WaveSolver, fields: dict[str, Any]) -> Result:
    """A solver's result, given its whole `u` and any maps. Collective."""
    problem, error = solver.getProblem(), solver.getState().measured_error
    return Result(
        mesh=problem.mesh, times=solver.getTimes(), traces=solver.getTraces(), error=error,
        iterations=solver.getIterations(), time=solver.getTime(), problem=problem, **fields,
    )  # fmt: skip


def resampled(result: Result, interval: float | None) -> Result:
    if interval is None:
        return result
    times, traces = resample(result.times, result.traces, interval)
    return dataclasses.replace(result, times=times, traces=traces)


def gather(solver: WaveSolver) -> Result:
    """Collect a solver's result so far on every rank. Collective.

    Args:
        solver: A WaveSolver at any step, which can go on afterwards.

    Returns:
        The Result, whose `u` is the field at the solver's present time.
    """
    fields = {"u": gather_field(state := solver.getState())}
    fields |= {name: gather_part(state.grid.comm, x) for name, x in state.map_parts().items()}
    return result_of(solver, fields)
