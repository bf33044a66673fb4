"""Runs a peer in its own environment."""

import functools
import json
import subprocess
import tempfile
from dataclasses import asdict

import numpy as np

from ..environments import start_worker
from .serving import Shot
from .settings import DEEPWAVE, Settings
from .tasks import Task


@functools.cache
def _worker(library: str) -> subprocess.Popen[str]:
    return start_worker(library, "-m", f"{__package__}.{library}_worker")


def shoot(task: Task, settings: Settings, is_timed: bool = False) -> Shot:
    """Only a timed run pays for autotuning, which leaves the traces as they are."""
    worker = _worker("deepwave" if settings.peer == DEEPWAVE else "devito")
    assert worker.stdin and worker.stdout
    with tempfile.TemporaryDirectory() as folder:
        path = f"{folder}/traces.npy"
        request = {
            "task": task.name,
            "data": task.data and str(task.data),
            "settings": asdict(settings),
            "is_timed": is_timed,
            "path": path,
        }
        print(json.dumps(request), file=worker.stdin, flush=True)
        if not (reply := worker.stdout.readline()):
            raise RuntimeError(f"{settings.peer} stopped on {task.name} with {settings}")
        return Shot(np.load(path), **json.loads(reply))
