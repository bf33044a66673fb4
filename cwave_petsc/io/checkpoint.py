"""Checkpoints of a run in time. docs/reference/formats.md has their contents."""

from __future__ import annotations

import dataclasses
import json
import weakref
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from ..planning.choices import Pinned
from ..planning.explicit.discretization import Discretization, as_tuples
from ..problem.boxes import Part, whole
from ..solver.explicit.run import ExplicitRun
from ..solver.results.state import Record, RunState
from ..solver.solver import WaveSolver
from .checkpoint_file import IN_TIME, Checkpoint, open_checkpoint, pinned_entries, write_checkpoint
from .fingerprint import differences, fingerprint

_fingerprints: weakref.WeakKeyDictionary[RunState, dict[str, list]] = weakref.WeakKeyDictionary()


def _fingerprint(state: RunState) -> dict[str, list]:
    if state not in _fingerprints:
        _fingerprints[state] = fingerprint(state)
    return _fingerprints[state]


def _maps(state: RunState) -> dict[str, Part]:
    return state.maps.kept() if state.maps else {}


def save_checkpoint(solver: WaveSolver, path: str | Path) -> None:
    """Write the solver's state and its traces so far, for `load_checkpoint`. It is collective.

    Args:
        solver: A solver with a problem, at any step.
        path: The file, by custom ending in .cwave. An earlier one stays until this is complete.

    Raises:
        SolveError: The file cannot be written.
    """
    state = solver.getState()
    comm, parts = state.grid.comm, state.kept() | _maps(state)
    records = {
        "times": solver.getTimes(),
        "iterations": solver.getIterations(),
        "traces": state.recorded(),
    }
    for name, values in records.items():
        box = whole(values.shape if comm.rank == 0 else (0,) * values.ndim)
        parts[name] = Part(values.shape, box, values[box])

    contents: dict[str, Any] = {"problem": _fingerprint(state), "last_step": state.record.last_size}
    if discretization := state.discretization():
        contents |= {"design": discretization.to_stored(), "steps": state.plan.schedule.steps}
    else:  # the fingerprint has the PML
        contents |= pinned_entries(dataclasses.replace(state.pinned(), pml_cells=()))
    write_checkpoint(comm, path, contents, parts)


def load_checkpoint(solver: WaveSolver, path: str | Path) -> None:
    """Restore a solver to the step at which a checkpoint was written. It is collective.

    Args:
        solver: A solver with the same problem and scheme. Its ranks and its KSP may differ.
        path: A file from `save_checkpoint`.

    Raises:
        InputError: The file is missing, damaged, of a newer version, or of another problem.
    """
    state = solver.getState()
    comm = state.grid.comm
    _, header, stored = checkpoint = open_checkpoint(comm, path, IN_TIME)
    if pinned := _other_defaults(checkpoint, state):
        try:
            state = state.start_with(pinned)
        except InputError:  # they do not suit this problem, so it is another
            state = state.start_with(None)
    if changed := differences(header["problem"], _fingerprint(state)):
        if pinned:
            state.start_with(None)
        raise checkpoint.of_another_problem(changed)
    if isinstance(state, ExplicitRun):
        state.adopt(Discretization.from_stored(header["design"]), header["steps"])
    boxes = {name: part.box for name, part in (state.kept() | _maps(state)).items()}
    checkpoint.check_sums(comm, boxes)

    state.restore(stored, is_whole=True)
    for name, part in _maps(state).items():
        part.values[...] = stored[name][part.box]
    iterations = stored["iterations"].astype(int).tolist()
    state.resume(
        Record(stored["times"].tolist(), iterations, header["last_step"]), stored["traces"]
    )


def _other_defaults(checkpoint: Checkpoint, state: RunState) -> Pinned | None:
    """The checkpoint's PML, mesh, steps and loss fit, if they are not today's defaults."""
    header = checkpoint.header
    stored, ours = header["problem"], state.pinned()
    if (
        "design" in header
        or state.discretization()
        or stored["mesh"][0] != _fingerprint(state)["mesh"][0]
    ):
        return None
    pml_cells = json.loads(stored["absorbing sides"][0])
    fit = checkpoint.relaxation()
    steps = header.get("steps") or int(stored["time levels"][0]) - 1
    pinned = Pinned(as_tuples(pml_cells), as_tuples(header.get("cells")), steps, fit)
    if state.plan.problem.absorb_cells is not None:
        pinned = dataclasses.replace(pinned, pml_cells=ours.pml_cells)
    is_alike = np.array_equal(np.sign(pml_cells), np.sign(ours.pml_cells))
    is_alike = is_alike and bool(fit) == bool(ours.relaxation)
    return (
        pinned if is_alike and bool(pinned.cells) == bool(ours.cells) and pinned != ours else None
    )
