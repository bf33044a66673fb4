"""Time to a given error, with each contender on its own cheapest mesh and step."""

import dataclasses
import functools
import math
import sys
import time
from dataclasses import dataclass

import numpy as np

import cwave_petsc as cw

from ..markdown import table
from .contenders import CONTENDERS, Contender, devito_replies, our_problem, set_up
from .problems import TASKS, reference
from .shots.ours import warp_seconds

TARGETS = (1e-2, 1e-3)
_MOST_SECONDS = 45.0  # of one run; a contender that needs more is marked as such
_MOST_NODES = 8e7


@dataclass
class Entry:
    cells: int
    steps: int
    courant: float
    error: float
    seconds: float
    is_measured: bool = True


class Search:
    """The error field is a·hᵖ + b·τ^q. Two runs on one mesh give a and b, and so the cheapest
    Courant number, cancellation included. Real runs then settle the mesh."""

    def __init__(self, contender: Contender, name: str) -> None:
        self.contender, self.name, self.task = contender, name, TASKS[name]
        self.top = contender.largest_courant(self.task.dim)
        self.tried: dict[tuple[int, int], Entry] = {}

    def _steps(self, cells: int, courant: float) -> int:
        return math.ceil(self.task.end_time * self.task.fastest * cells / courant)

    def run(self, cells: int, courant: float) -> tuple[Entry, np.ndarray]:
        steps, exact = self._steps(cells, courant), reference(self.name, cells)
        field, seconds = self.contender.run(self.name, cells, steps)
        error = (field - exact) / np.linalg.norm(exact)
        courant = self.task.end_time * self.task.fastest * cells / steps
        entry = Entry(cells, steps, courant, float(np.linalg.norm(error)), seconds)
        entry = self.tried.setdefault((cells, steps), entry)
        print(f"{self.name}, {self.contender.name}: {entry}", file=sys.stderr)
        return entry, error

    def repeat(self, entry: Entry) -> Entry:
        seconds = self.contender.run(self.name, entry.cells, entry.steps)[1]
        return dataclasses.replace(entry, seconds=seconds)

    def predict(self, cells: int, courant: float, target: float) -> tuple[float, float]:
        """The cheapest cells and Courant number, from runs at and near the given ones."""
        p, q = self.contender.space_order, self.contender.time_order
        (one, first), (other, second) = (self.run(cells, c) for c in (courant, 0.8 * courant))
        in_time = (first - second) / (one.courant**q - other.courant**q)
        in_space = first - one.courant**q * in_time
        scale, courants = np.meshgrid(
            np.geomspace(0.2, 60, 3000), np.geomspace(0.01, self.top, 200)
        )
        a, b = scale**-p, (courants / scale) ** q
        square = a * a * np.vdot(in_space, in_space) + b * b * np.vdot(in_time, in_time)
        square += 2 * a * b * np.vdot(in_space, in_time)
        cost = np.where(square <= target**2, scale ** (self.task.dim + 1) / courants, np.inf)
        return cells * scale.flat[cost.argmin()], courants.flat[cost.argmin()]

    def _guess(self, cells: int, courant: float) -> Entry:
        """A run's cost, at the rate of the largest one so far."""
        last, steps = max(self.tried.values(), key=lambda e: e.cells), self._steps(cells, courant)
        seconds = last.seconds * (cells / last.cells) ** self.task.dim * steps / last.steps
        return Entry(cells, steps, courant, math.nan, seconds, is_measured=False)

    def cheapest(self, target: float) -> Entry:
        def even(cells: float) -> int:
            return 2 * math.ceil(cells / 2)  # so that the source is on a node

        cells, courant = self.task.first_cells, self.top
        for _ in range(4):
            wanted, better = self.predict(cells, courant, target)
            is_near = 0.85 < wanted / cells < 1.18 and 0.75 < better / courant < 1.33
            cells, courant = even(wanted), better
            if is_near or self._guess(cells, courant).seconds > _MOST_SECONDS / 10:
                break
        order = min(self.contender.space_order, 4)
        for attempt in range(8):
            guess = self._guess(cells, courant)
            if guess.seconds > _MOST_SECONDS or cells**self.task.dim > _MOST_NODES:
                return guess
            entry, _ = self.run(cells, courant)
            if entry.error <= target and (entry.error > 0.96 * target or attempt > 2):
                break
            wanted = cells * (entry.error / (0.995 * target)) ** (1 / order)
            cells = even(wanted) if entry.error <= target else max(even(wanted), cells + 2)
        reached = [e for e in self.tried.values() if e.error <= target]
        return min(reached, key=lambda e: e.cells**self.task.dim * e.steps)


def _run_fast_path(name: str, accuracy: float) -> Entry:
    """On the mesh that the reference has, where the field is then compared."""
    cells = TASKS[name].reference_cells
    exact, before = reference(name, cells), warp_seconds()
    with set_up(our_problem(name, cells), f"-wave_accuracy {accuracy}") as solver:
        start = before - warp_seconds() + time.perf_counter()
        solver.solve()
        seconds, state = time.perf_counter() - start, solver.getState()
        error = np.linalg.norm(cw.gather(solver).u - exact) / np.linalg.norm(exact)
        plan, cells = state.plan, state.discretization().axes[0].cells
        return Entry(cells, plan.schedule.steps, plan.courant_number, float(error), seconds)


def _loosest_accuracy(name: str, target: float) -> float:
    """The others are tuned until they just meet the target, and so is this."""
    asked = (float(f"{target * 1.5**k:.2g}") for k in range(6, -9, -1))
    return next(accuracy for accuracy in asked if _run_fast_path(name, accuracy).error <= target)


def _rows(name: str, target: float, searches: list[Search]) -> list[list[object]]:
    accuracy = _loosest_accuracy(name, target)
    runs = {f"-wave_accuracy {accuracy:g}": functools.partial(_run_fast_path, name, accuracy)}
    entries = {who: run() for who, run in runs.items()}
    for search in searches:
        entries[search.contender.name] = entry = search.cheapest(target)
        if entry.is_measured and entry.seconds < 4:
            runs[search.contender.name] = functools.partial(search.repeat, entry)
    for _ in range(6):  # in turns, so that a slow spell of the machine favours nobody
        for who, run in runs.items():
            entries[who].seconds = min(entries[who].seconds, run().seconds)
    ours, rows = next(iter(entries.values())), []
    for who, entry in entries.items():
        mark = "" if entry.is_measured else "≈ "
        times = (f"{mark}{value:.3g}" for value in (entry.seconds, entry.seconds / ours.seconds))
        rows.append([name, f"{target:.0e}", who, f"{mark}{entry.cells}", entry.steps, *times])
    return rows


def race(names: list[str], rivals: list[str]) -> str:
    rows = []
    for name in names:
        searches = [Search(contender, name) for contender in CONTENDERS if contender.name in rivals]
        rows += [row for target in TARGETS for row in _rows(name, target, searches)]
    text = table(["problem", "error", "code", "cells a side", "steps", "seconds", "÷ ours"], rows)
    if not devito_replies:
        return text
    version = devito_replies[0]["version"]
    compiling = np.median([reply["compile_seconds"] for reply in devito_replies])
    return f"{text}\nDevito {version} compiles an operator in {compiling:.1f} s (median).\n"
