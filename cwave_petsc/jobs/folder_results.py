"""What `load` returns for the folder of a survey, and for that of a comparison."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..io.hdf5 import Variable, Variables
from ..io.results import BaseResult, Pictures, picture
from ..problem.printing import Rows, counted
from ..problem.wavelets import SampledWavelet
from ..units import TIME, unit_labels


@dataclass(frozen=True, eq=False, repr=False)
class SurveyResult(BaseResult):
    """The traces that a survey or `cwave fit` has modelled. `plot` draws "shot N", by its number.

    Attributes:
        times: The times of the samples.
        traces: All shots' traces, as [trace, time].
        numbers: The shots' numbers.
        receiver_counts: The number of traces in each shot.
        estimates: Each shot's wavelet, if they were estimated.
    """

    times: np.ndarray
    traces: np.ndarray
    numbers: list[int]
    receiver_counts: list[int]
    estimates: list[SampledWavelet] | None = None

    @property
    def data(self) -> list[np.ndarray]:
        """The traces as [shot][receiver, time], as `Survey.record` returns them."""
        return np.split(self.traces, np.cumsum(self.receiver_counts)[:-1])

    def _rows(self) -> Rows:
        return {
            "shots": len(self.numbers),
            "traces": f"{len(self.traces):,}, of {counted(self.times.size, 'sample')} each",
        }

    def variables(self) -> Variables:
        return {
            "time": Variable(("time",), self.times, unit_labels(self.problem.units)[TIME]),
            "shot": Variable(("trace",), np.repeat(self.numbers, self.receiver_counts)),
            "traces": Variable(("trace", "time"), self.traces),
        }

    def pictures(self) -> Pictures:
        """The functions that draw this result, by the names that `plot` takes."""
        return {
            f"shot {number}": picture("pictures.plot_gather", self.problem, self.times, traces)
            for number, traces in zip(self.numbers, self.data, strict=True)
        }


@dataclass(frozen=True, eq=False, repr=False)
class ComparisonResult(BaseResult):
    """The tables of `cwave compare`. `plot` draws the error against the run's "seconds".

    Attributes:
        table: The columns of compare.csv, by their names. A figure that is missing is NaN.
        residuals: Likewise those of residuals.csv.
    """

    table: dict[str, np.ndarray]
    residuals: dict[str, np.ndarray]

    @property
    def _error(self) -> str:
        return next(name for name in ("error", "difference", "misfit") if name in self.table)

    def _rows(self) -> Rows:
        variants = ", ".join(dict.fromkeys(self.table["variant"]))
        return {"variants": variants, "table": ", ".join(self.table)}

    def variables(self) -> Variables:
        return {name: Variable(("trial",), values) for name, values in self.table.items()}

    def pictures(self) -> Pictures:
        """The functions that draw this result, by the names that `plot` takes."""
        variants, curves = self.table["variant"], dict[str, Any]()
        for name in dict.fromkeys(variants):
            own = (variants == name) & np.isfinite(self.table["seconds"])
            curves[str(name)] = [self.table[x][own].tolist() for x in ("seconds", self._error)]
        return {"seconds": picture("curves.plot_curves", {self._error: curves}, "run time (s)")}
