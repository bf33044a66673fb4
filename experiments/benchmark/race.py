"""Time to a given error, with each contender on its own cheapest mesh and step."""

import math
import sys
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from ..markdown import table
from .contenders import CONTENDERS, Contender, devito_replies
from .problems import TASKS, reference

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


def _time_in_turns(name: str, results: dict[str, list[Entry]]) -> None:
    """Run the short ones again and again, so that a slow spell of the machine favours nobody."""
    for _ in range(4):
        for contender in CONTENDERS:
            for entry in results[contender.name]:
                if entry.is_measured and entry.seconds < 4:
                    seconds = contender.run(name, entry.cells, entry.steps)[1]
                    entry.seconds = min(entry.seconds, seconds)


def _cell(entry: Entry, fast: Entry) -> list[str]:
    mark = "" if entry.is_measured else "≈ "
    ratio = entry.seconds / fast.seconds
    return [
        f"{mark}{entry.cells}",
        f"{entry.courant:.2f}",
        f"{mark}{entry.seconds:.3g}",
        f"{mark}{ratio:.3g}",
    ]


def race(folder: Path, names: list[str]) -> str:
    figure = Figure(figsize=(4.4 * len(names), 4), dpi=100, layout="constrained")
    text = ""
    for panel, name in zip(figure.subplots(1, len(names), squeeze=False)[0], names, strict=True):
        searches = {contender.name: Search(contender, name) for contender in CONTENDERS}
        results = {who: [search.cheapest(t) for t in TARGETS] for who, search in searches.items()}
        _time_in_turns(name, results)
        for who, search in searches.items():
            # The runs that no other of that contender beats in both time and error.
            runs = search.tried.values()
            front = sorted(
                (e.seconds, e.error) for e in runs
                if not any(o.seconds < e.seconds and o.error <= e.error for o in runs)
            )  # fmt: skip
            panel.loglog(*zip(*front, strict=True), "o-", ms=3, lw=1, label=who)
        for target in TARGETS:
            panel.axhline(target, color="0.8", lw=0.8, zorder=0)
        panel.set(title=name, xlabel="seconds on one core", ylabel="relative L² error")
        panel.legend(fontsize=8)
        header = [
            text
            for t in TARGETS
            for text in (f"N for {t:.0e}", "Courant", "seconds", "/ fast.opts")
        ]
        rows = [
            [
                who,
                *(
                    text
                    for pair in zip(entries, results["fast.opts"], strict=True)
                    for text in _cell(*pair)
                ),
            ]
            for who, entries in results.items()
        ]
        text += table([name, *header], rows) + "\n"
    figure.savefig(folder / "error_against_time.png")
    version = devito_replies[0]["version"]
    compiling = np.median([reply["compile_seconds"] for reply in devito_replies])
    return text + f"Devito {version} compiles an operator in {compiling:.1f} s (median).\n"
