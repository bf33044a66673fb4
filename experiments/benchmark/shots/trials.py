"""Untimed runs of a peer, judged by their error and counted work, and logged for a later search."""

import json
import math
import sys
from dataclasses import asdict, dataclass

import numpy as np

from ..environments import ROOT
from .choices import Choice
from .peers import shoot
from .references import reference
from .settings import DEEPWAVE, USUAL, Settings
from .tasks import Task, gather_error

_UPDATE_COST = 8  # in reads of a stencil's neighbour, like all work here
_POINT_COST = 64  # of one node under a sinc, whose loop is scalar and branches
_DEEPWAVE_POINT_COST = 8  # its loop only copies such a node, and the sinc is applied afterwards


@dataclass(frozen=True)
class Trial:
    settings: Settings
    error: float
    work: float


def step_work(task: Task, settings: Settings) -> float:
    *across, depth = np.ceil(task.extents / settings.spacing) + 1
    nodes = math.prod(n + 2 * settings.side_cells for n in across) * (depth + settings.floor_cells)
    sweeps = 2 if settings.peer == USUAL else 1
    sinc_nodes = (len(task.receivers) + 2) * (2 * settings.point_radius) ** task.dim
    node_cost = sweeps * (2 * task.dim * settings.radius + _UPDATE_COST)
    point_cost = _DEEPWAVE_POINT_COST if settings.peer == DEEPWAVE else _POINT_COST
    return float(nodes * node_cost + sinc_nodes * point_cost)


def scaled_work(task: Task, known: Trial, settings: Settings) -> float:
    """The work of a run that was not made, at the Courant number of one that was."""
    more_steps = known.settings.spacing / settings.spacing
    return known.work * more_steps * step_work(task, settings) / step_work(task, known.settings)


class Trials:
    def __init__(self, task: Task) -> None:
        self.task, self.log = task, ROOT / f"results/benchmark/{task.name}-trials.jsonl"
        self.log.parent.mkdir(parents=True, exist_ok=True)
        self.made: dict[Settings, Trial] = {}
        for line in self.log.read_text().splitlines() if self.log.exists() else []:
            settings, error, steps = json.loads(line)
            self._keep(Settings(**settings), error, steps)

    def _keep(self, settings: Settings, error: float, steps: int) -> None:
        self.made[settings] = Trial(settings, error, steps * step_work(self.task, settings))

    def choice(self, trial: Trial, target: float) -> Choice:
        return Choice(self.task.name, target, trial.settings, round(trial.error, 6))

    def run(self, settings: Settings) -> Trial:
        if settings not in self.made:
            shot = shoot(self.task, settings)
            error = gather_error(shot.traces, reference(self.task))
            error = error if math.isfinite(error) else math.inf
            with self.log.open("a") as log:
                print(json.dumps([asdict(settings), error, shot.steps]), file=log)
            self._keep(settings, error, shot.steps)
            outcome = f"error {error:.3g}, work {self.made[settings].work:.3g}"
            print(f"{self.task.name}, {settings.peer}, {settings}: {outcome}", file=sys.stderr)
        return self.made[settings]
