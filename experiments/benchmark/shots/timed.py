"""The timed part: the contenders take turns, and each keeps its best time."""

import math
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from ...markdown import table
from .choices import NO_CHOICE
from .contenders import CONTENDERS, Contender
from .references import reference
from .settings import EXPERT
from .tasks import TARGETS, Task, available, gather_error

_MOST_TURNS = 25
_ENOUGH_SECONDS = 8.0  # a contender that has run for this long takes no more turns
_LEGEND = """
A sponge or perfectly matched layer (PML) is given in cells at the sides/below. The expert's Devito
and Deepwave have an anti-aliased medium and the time-dispersion transforms, which are not timed.
The usual Devito has point samples of the medium. Only a run that met the target has a time.
"""


@dataclass
class _Entry:
    contender: Contender
    description: str = NO_CHOICE
    error: float = math.nan
    seconds: float = math.inf
    spent: float = 0.0

    def take_turn(self, task: Task, target: float) -> None:
        traces, seconds, description = self.contender.run(task, target)
        self.spent += seconds
        if seconds < self.seconds:
            self.seconds, self.description = seconds, description
            self.error = gather_error(traces, reference(task))


def _figure(value: float) -> str:
    return f"{float(f'{value:.3g}'):,.10g}"


def _rows(task: Task, target: float, contenders: list[Contender]) -> list[list[str]]:
    print(f"Timing {task.name} to {target:g}", file=sys.stderr)
    entries = [_Entry(contender) for contender in contenders]
    running = [entry for entry in entries if entry.contender.has_settings(task, target)]
    for _ in range(_MOST_TURNS):
        for entry in running:
            if entry.spent < _ENOUGH_SECONDS:
                entry.take_turn(task, target)

    met = [entry for entry in running if entry.error <= target]
    expert = next((entry for entry in met if entry.contender.name == EXPERT), None)
    rows = []
    for entry in entries:
        if entry in met:
            ratio = _figure(entry.seconds / expert.seconds) if expert else "–"
            figures = [f"{entry.error:.2e}", _figure(entry.seconds), ratio]
        elif entry in running:
            figures = [f"{entry.error:.2e}, **misses the target**", "–", "–"]
        else:
            figures = ["–"] * 3
        rows.append([task.name, f"{target:.0e}", entry.contender.name, entry.description, *figures])
    return rows


def shots(names: Sequence[str], words: Sequence[str], data: Path | None) -> str:
    contenders = [contender for contender in CONTENDERS if contender.word in words]
    tasks = available(names, data)
    rows = [row for task in tasks for target in TARGETS for row in _rows(task, target, contenders)]
    header = ["task", "target", "code", "settings", "error", "seconds", "÷ expert"]
    return table(header, rows) + _LEGEND
