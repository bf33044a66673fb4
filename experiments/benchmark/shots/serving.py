"""A worker's side of the pipe: one JSON request in, one JSON reply out, per line."""

import json
import sys
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from .settings import Settings
from .tasks import Task, load


@dataclass(frozen=True)
class Shot:
    traces: np.ndarray  # [receiver, time], at the task's times
    seconds: float
    nodes: int
    steps: int


def serve(shoot: Callable[[Task, Settings, bool], Shot]) -> None:
    for line in sys.stdin:
        request = json.loads(line)
        task = load(request["task"], request["data"] and Path(request["data"]))
        assert task
        shot = shoot(task, Settings(**request["settings"]), request["is_timed"])
        np.save(request["path"], shot.traces)
        reply = {"seconds": shot.seconds, "nodes": shot.nodes, "steps": shot.steps}
        print(json.dumps(reply), flush=True)
