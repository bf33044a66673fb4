"""The result of a convergence study: its errors and orders, as numbers, tables and figures."""

from __future__ import annotations

import dataclasses
import itertools
import math
import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import one_of
from ..io.blocks import make_folder, replacing
from ..io.hdf5 import SUFFIXES, Variable, Variables
from ..io.results import BaseResult, Pictures, picture
from ..io.tables import Column, Row, write_csv, write_latex
from ..parallel.runtime import MPI, on_first_rank
from ..units import LENGTH, unit_labels
from .levels import Level
from .norms import SYMBOLS

_AXES = {"h": "$h$", "seconds": "run time (s)"}
TABLES = ("converge.csv", "converge.tex")
FIGURES = tuple(f"converge_{axis}.{ending}" for axis in _AXES for ending in ("png", "pdf"))
_WIDTH = 10  # of a printed column


@dataclass(frozen=True, eq=False, repr=False)
class Convergence(BaseResult):
    """The errors and the orders that `converge` has measured. `print` shows them as a table.

    Each array runs from the coarsest level to the finest that has an error. With several variants,
    the arrays are those of the first, and `study["cg"]` is the study of another.

    Attributes:
        errors: For each norm, such as "l2", "max" and "energy", the errors e at the end time.
        orders: For each norm, log₂(e_k/e_{k+1}), so one fewer; NaN where an error is 0.
        h: The largest cell of each level, in the problem's unit of length.
        steps: The number of time steps of each level.
        iterations: The linear solver's greatest count in a step of each level.
        seconds: The wall-clock time of each level's steps, without the set-up.
        variants: The names in -wave_compare, or one empty name without that option.
        is_exact: True if the errors are against the exact solution, and not the next level.
    """

    _levels: dict[str, list[Level]]
    _norms: Sequence[str]
    is_exact: bool
    _comm: Any = field(default=None, metadata={"is_stored": False})

    @property
    def variants(self) -> tuple[str, ...]:
        return tuple(self._levels)

    def __getitem__(self, variant: str) -> Convergence:
        levels = self._levels[one_of("The variant", variant, self._levels)]
        return dataclasses.replace(self, _levels={variant: levels})

    @property
    def _first(self) -> list[Level]:
        return self._levels[self.variants[0]]

    @property
    def errors(self) -> dict[str, np.ndarray]:
        return {norm: np.array([x.errors[norm] for x in self._first]) for norm in self._norms}

    @property
    def orders(self) -> dict[str, np.ndarray]:
        return {
            norm: np.array([_order(*pair) for pair in itertools.pairwise(errors)])
            for norm, errors in self.errors.items()
        }

    @property
    def h(self) -> np.ndarray:
        return np.array([level.h for level in self._first])

    @property
    def steps(self) -> np.ndarray:
        return np.array([level.steps for level in self._first])

    @property
    def iterations(self) -> np.ndarray:
        return np.array([level.iterations for level in self._first])

    @property
    def seconds(self) -> np.ndarray:
        return np.array([level.seconds for level in self._first])

    def __repr__(self) -> str:
        tables = (table_lines(name, levels, self._norms) for name, levels in self._levels.items())
        return "\n\n".join("\n".join(lines) for lines in tables)

    def variables(self) -> Variables:
        studies, dims = list(map(self.__getitem__, self._levels)), ("variant", "level")
        length = self.problem and unit_labels(self.problem.units)[LENGTH]
        found = {
            "variant": Variable(dims[:1], np.array(self.variants)),
            "level": Variable(dims[1:], np.arange(1, len(self._first) + 1)),
        }
        for name, unit in {
            "h": length or "",
            "steps": "",
            "iterations": "",
            "seconds": "s",
        }.items():
            found[name] = Variable(dims, np.array([getattr(one, name) for one in studies]), unit)
        for norm in self._norms:
            orders = [np.append(np.nan, one.orders[norm]) for one in studies]
            found[f"{norm}_error"] = Variable(dims, np.array([x.errors[norm] for x in studies]))
            found[f"{norm}_order"] = Variable(dims, np.array(orders))
        return found

    def pictures(self) -> Pictures:
        """The errors against "h" and against the run's "seconds", with a panel for each norm."""
        what = "error" if self.is_exact else "difference from the next level"
        studies = list(map(self.__getitem__, self._levels))

        def panels(against: str) -> dict[str, Any]:
            return {
                f"{what}, $e_{{{SYMBOLS[norm]}}}$": {
                    one.variants[0]: (getattr(one, against).tolist(), one.errors[norm].tolist())
                    for one in studies
                }
                for norm in self._norms
            }

        return {
            name: picture("curves.plot_curves", panels(name), label, slopes=name == "h")
            for name, label in _AXES.items()
        }

    def save(self, path: str | os.PathLike[str], *, pictures: bool = True) -> None:
        """Write the study into one .h5 file, or its tables and figures into a folder. Collective.

        Args:
            path: A file that ends in .h5 or .hdf5; or the folder for converge.csv, converge.tex,
                converge_h.* and converge_seconds.*, which is made if need be. `load` opens both.
            pictures: False leaves the figures out of the folder.
        """
        target, comm = Path(path).expanduser(), self._comm or MPI.COMM_SELF
        if target.suffix.lower() in SUFFIXES:
            return super().save(target)
        on_first_rank(comm, lambda: self._save(target, pictures))

    def _save(self, folder: Path, pictures: bool) -> None:
        make_folder(folder)
        columns = _columns(self._norms)
        groups = {name: _rows(levels) for name, levels in self._levels.items()}
        more = {"against": "exact" if self.is_exact else "next level"}
        rows = [{"variant": name, **row, **more} for name, own in groups.items() for row in own]
        write_csv(folder / TABLES[0], ["variant", *(x.name for x in columns), "tau", *more], rows)
        write_latex(folder / TABLES[1], columns, groups)
        for axis, draw in self.pictures().items() if pictures else ():
            figure = draw()
            for ending in ("png", "pdf"):
                with replacing(folder / f"converge_{axis}.{ending}") as path:
                    figure.savefig(path, format=ending)


def read_study(rows: Sequence[dict[str, str]]) -> Convergence:
    """The study of converge.csv's rows."""
    norms, levels = tuple(x for x in rows[0] if x in SYMBOLS), dict[str, list[Level]]()
    for row in rows:
        cells, errors = tuple(map(int, row["cells"].split("×"))), {x: float(row[x]) for x in norms}
        costs = int(row["iterations"]), float(row["seconds"])
        level = Level(cells, float(row["h"]), int(row["steps"]), float(row["tau"]), *costs, errors)
        levels.setdefault(row["variant"], []).append(level)
    return Convergence(levels, norms, rows[0].get("against") != "next level")


def _order(coarse: float, fine: float) -> float:
    return math.log2(coarse / fine) if coarse > 0 and fine > 0 else math.nan


def _columns(norms: Sequence[str]) -> list[Column]:
    """The columns of the paper's Table 1, with the number of steps too."""
    columns = [Column("cells", "", "$N$"), Column("steps", "d", "$M$"), Column("h", ".4g", "$h$")]
    for norm in norms:
        columns.append(Column(norm, ".4e", f"$e_{{{SYMBOLS[norm]}}}$"))
        columns.append(Column(f"{norm}_order", ".3f", f"$p_{{{SYMBOLS[norm]}}}$"))
    costs = Column("iterations", "d", r"$N_{\mathrm{iter}}$"), Column("seconds", ".3f", "time (s)")
    return [*columns, *costs]


def _rows(levels: Sequence[Level]) -> list[Row]:
    rows: list[Row] = []
    for level in levels:
        cells = level.cells
        row: dict[str, Any] = {
            "cells": "×".join(map(str, cells)) if len(set(cells)) > 1 else cells[0],
            "steps": level.steps, "h": level.h, "tau": level.step,
            "iterations": level.iterations, "seconds": level.seconds, **level.errors,
        }  # fmt: skip
        for norm, error in level.errors.items() if rows else ():
            if not math.isnan(order := _order(rows[-1][norm], error)):
                row[f"{norm}_order"] = order
        rows.append(row)
    return rows


def table_lines(variant: str, levels: Sequence[Level], norms: Sequence[str]) -> list[str]:
    """A variant's table for the terminal. A further level only adds a line."""
    columns = _columns(norms)
    heads = ["order" if one.name.endswith("_order") else one.name for one in columns]
    widths = [6 if head in ("order", "steps") else _WIDTH for head in heads]
    table = [heads, *([one.text(row) for one in columns] for row in _rows(levels))]
    lines = ["  ".join(map(str.rjust, cells, widths)) for cells in table]
    return [variant, *lines] if variant else lines
