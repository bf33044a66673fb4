"""Checkpoints: a JSON header and arrays, in a file that is the same for any number of ranks.

This module saves and loads those of a run in time. docs/reference/formats.md has their layout.
"""

from __future__ import annotations

import dataclasses
import json
import math
import struct
import weakref
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..discretization.choices import Pinned
from ..discretization.medium.attenuation import Relaxation
from ..errors import InputError
from ..explicit.discretization import Discretization, as_tuples
from ..parallel.runtime import MPI, collective_errors
from ..problem.boxes import Box, Part, whole
from ..results.state import Record, RunState
from ..solver.explicit_run import ExplicitRun
from ..solver.solver import WaveSolver
from ..text import existing_file
from .blocks import Block, write_together
from .fingerprint import differences, fingerprint

FORMAT_VERSION = 1
_STEERING = "rays_from"
IN_TIME, STEADY = "run in time", "steady state"  # the kinds of checkpoint
_MAGIC = b"CWAVECKP"
_PREAMBLE = struct.Struct("<8sIII")  # the magic, the version, the header's length and its CRC-32
_fingerprints: weakref.WeakKeyDictionary[RunState, dict[str, list]] = weakref.WeakKeyDictionary()


def _checksum(comm: MPI.Comm, values: np.ndarray) -> int:
    """The sum of the bit patterns, which does not depend on how the ranks share them."""
    return comm.allreduce(int(values.view("<u8").sum(dtype=np.uint64))) % 2**64


def write_checkpoint(
    comm: MPI.Comm, path: str | Path, contents: dict[str, Any], parts: Mapping[str, Part]
) -> None:
    arrays, blocks, offset = {}, [], 0
    for name, (shape, box, values) in parts.items():
        values = values.astype("<f8", copy=False)
        arrays[name] = {"shape": shape, "offset": offset, "checksum": _checksum(comm, values)}
        blocks.append(Block(offset, shape, box, values))
        offset += 8 * math.prod(shape)
    header = comm.bcast(json.dumps(contents | {_STEERING: "surfaces", "arrays": arrays}).encode())
    head = _PREAMBLE.pack(_MAGIC, FORMAT_VERSION, len(header), zlib.crc32(header)) + header
    blocks = [block._replace(offset=block.offset + len(head)) for block in blocks]
    write_together(comm, Path(path), {0: head}, blocks)


def pinned_entries(pinned: Pinned) -> dict[str, Any]:
    return {name: value for name, value in dataclasses.asdict(pinned).items() if value}


class Checkpoint(NamedTuple):
    path: str | Path
    header: dict[str, Any]
    arrays: dict[str, np.ndarray]  # whole, and mapped from the file

    def relaxation(self) -> Relaxation | None:
        fit = self.header.get("relaxation")
        return fit and Relaxation(**{name: as_tuples(value) for name, value in fit.items()})

    def check_sums(self, comm: MPI.Comm, boxes: Mapping[str, Box]) -> None:
        """Verify the arrays. Each rank sums its box, and the first sums arrays without boxes."""
        for name, values in self.arrays.items():
            own = values[boxes[name]] if name in boxes else values[: 0 if comm.rank else None]
            if _checksum(comm, own) != self.header["arrays"][name]["checksum"]:
                raise _damaged(self.path, f"its array '{name}' fails its checksum")

    def of_another_problem(self, changed: list[str]) -> InputError:
        return InputError(
            f"The checkpoint {self.path} is of another problem: it differs in its "
            f"{', '.join(changed)}. Restart with the options of the first run, or start anew "
            "without -wave_restart."
        )


def open_checkpoint(comm: MPI.Comm, path: str | Path, kind: str) -> Checkpoint:
    with collective_errors(comm):
        found = Checkpoint(path, *_read(existing_file(path, "checkpoint")))
    if (stored := found.header.get("kind", IN_TIME)) != kind:
        raise InputError(
            f"The checkpoint {path} is of a {stored}, and this is a {kind}. Start anew, in "
            "another place."
        )
    return found


def steers_from_centres(path: str | Path) -> bool:
    """Whether this is a checkpoint whose -wave_focus took its rays from the elements' centres."""
    try:
        return _STEERING not in _read(existing_file(path, "checkpoint"))[0]
    except InputError:  # which its loading will tell
        return False


def _damaged(path: str | Path, how: str) -> InputError:
    return InputError(f"The checkpoint {path} is damaged: {how}. Use another, or start anew.")


def _read(path: Path) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    with path.open("rb") as file:
        magic, version, length, crc = _PREAMBLE.unpack(
            file.read(_PREAMBLE.size).ljust(_PREAMBLE.size)
        )
        if magic != _MAGIC:
            raise InputError(f"{path} is no checkpoint of cwave-petsc. Ours end in .cwave.")
        if version != FORMAT_VERSION:
            raise InputError(
                f"The checkpoint {path} has the format version {version}, and this cwave-petsc "
                f"reads up to {FORMAT_VERSION}. Upgrade it."
            )
        text = file.read(min(length, path.stat().st_size))
    if zlib.crc32(text) != crc:
        raise _damaged(path, "its header fails its checksum")
    header = json.loads(text)
    data = np.asarray(np.memmap(path, np.uint8, "r"))[_PREAMBLE.size + length :]
    arrays = {}
    for name, entry in header["arrays"].items():
        stop = entry["offset"] + 8 * math.prod(entry["shape"])
        if stop > data.size:
            raise _damaged(path, "it is cut short")
        arrays[name] = data[entry["offset"] : stop].view("<f8").reshape(entry["shape"], order="F")
    return header, arrays


def _fingerprint(state: RunState) -> dict[str, list]:
    if state not in _fingerprints:
        _fingerprints[state] = fingerprint(state)
    return _fingerprints[state]


def _maps(state: RunState) -> dict[str, Part]:
    return state.maps.checkpoint_arrays() if state.maps else {}


def save_checkpoint(solver: WaveSolver, path: str | Path) -> None:
    """Write the solver's state and its traces so far, for `load_checkpoint`. It is collective.

    Args:
        solver: A solver with a problem, at any step.
        path: The file, by custom ending in .cwave. An earlier one stays until this is complete.

    Raises:
        SolveError: The file cannot be written.
    """
    state = solver.getState()
    comm, parts = state.grid.comm, state.checkpoint_arrays() | _maps(state)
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
        except InputError:  # the checkpoint's choices do not fit, so it is of another problem
            state = state.start_with(None)
    if changed := differences(header["problem"], _fingerprint(state)):
        if pinned:
            state.start_with(None)
        raise checkpoint.of_another_problem(changed)
    if isinstance(state, ExplicitRun):
        state.adopt(Discretization.from_stored(header["design"]), header["steps"])
    boxes = {name: part.box for name, part in (state.checkpoint_arrays() | _maps(state)).items()}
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
    if stored["mesh"][0] != _fingerprint(state)["mesh"][0]:
        return None
    if "design" in header:
        return None if state.discretization() else Pinned((), is_explicit=True)
    pml_cells = json.loads(stored["absorbing sides"][0])
    fit = checkpoint.relaxation()
    steps = header.get("steps") or int(stored["time levels"][0]) - 1
    pinned = Pinned(as_tuples(pml_cells), as_tuples(header.get("cells")), steps, fit)
    pinned = dataclasses.replace(pinned, is_local=header.get("is_local", False))
    if state.discretization():  # -wave_accuracy may have taken an implicit scheme then
        return pinned if pinned.cells else None
    if state.plan.problem.absorb_cells is not None:
        pinned = dataclasses.replace(pinned, pml_cells=ours.pml_cells)
    is_alike = np.array_equal(np.sign(pml_cells), np.sign(ours.pml_cells))
    is_alike = is_alike and bool(fit) == bool(ours.relaxation)
    is_alike = is_alike and bool(pinned.cells) == bool(ours.cells)
    return pinned if is_alike and pinned != ours else None
