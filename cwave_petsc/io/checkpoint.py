"""Checkpoints: one file, the same for any number of ranks. docs/files.md has the format."""

from __future__ import annotations

import json
import math
import struct
import weakref
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from ..linalg.grid import reading, writing
from ..problem.domain import extent, relative, whole
from ..problem.fields import Box
from ..runtime import MPI, together
from ..stepping.run import Run
from ..stepping.solver import WaveSolver
from ..text import existing_file
from .blocks import Block, write_together
from .fingerprint import differences, fingerprint

FORMAT_VERSION = 1
_MAGIC = b"CWAVECKP"
_PREAMBLE = struct.Struct("<8sIII")  # the magic, the version, the header's length and its CRC-32
_FIELDS = ("field", "velocity", "change")
_fingerprints: weakref.WeakKeyDictionary[Run, dict[str, list]] = weakref.WeakKeyDictionary()

Part = tuple[tuple[int, ...], Box, np.ndarray]  # an array's shape, and this rank's box and values


def _fingerprint(run: Run) -> dict[str, list]:
    if run not in _fingerprints:
        _fingerprints[run] = fingerprint(run)
    return _fingerprints[run]


def _distributed(run: Run) -> dict[str, Part]:
    grid, state = run.system.grid, run.stepper.state
    parts = {
        name: (grid.mesh.shape, grid.box, grid.nodal(reading(getattr(state, name))))
        for name in _FIELDS
    }
    for name, layer in zip(
        run.domain.problem.absorb, run.stepper.right_side.layers.layers, strict=True
    ):
        box = (*relative(layer.box, layer.whole), slice(0, 3))
        parts[f"layer {name}"] = (
            (*extent(layer.whole), 3),
            box,
            layer.memory.reshape(extent(box), order="F"),
        )
    return parts


def _checksum(values: np.ndarray) -> int:
    """The sum of the bit patterns, which does not depend on how the ranks share them."""
    return int(values.view("<u8").sum(dtype=np.uint64))


def save_checkpoint(solver: WaveSolver, path: str | Path) -> None:
    """Write the solver's state and its traces so far. An earlier file stays until this is whole."""
    run = solver._ready
    comm, parts = run.system.grid.comm, _distributed(run)
    records = {
        "times": solver.getTimes(),
        "iterations": solver.getIterations(),
        "traces": solver.getTraces(),
    }
    for name, values in records.items():
        box = whole(values.shape if comm.rank == 0 else (0,) * values.ndim)
        parts[name] = (values.shape, box, values[box])

    arrays, blocks, offset = {}, [], 0
    for name, (shape, box, values) in parts.items():
        values = values.astype("<f8", copy=False)
        checksum = comm.allreduce(_checksum(values)) % 2**64
        arrays[name] = {"shape": shape, "offset": offset, "checksum": checksum}
        blocks.append(Block(offset, shape, box, values))
        offset += 8 * math.prod(shape)
    contents = {"problem": _fingerprint(run), "last_step": run.history.last_size, "arrays": arrays}
    header = comm.bcast(json.dumps(contents).encode())
    head = _PREAMBLE.pack(_MAGIC, FORMAT_VERSION, len(header), zlib.crc32(header)) + header
    blocks = [block._replace(offset=block.offset + len(head)) for block in blocks]
    write_together(comm, Path(path), {0: head}, blocks)


def load_checkpoint(solver: WaveSolver, path: str | Path) -> None:
    """Put the solver where the checkpoint was written, on however many ranks."""
    run = solver._ready
    grid = run.system.grid
    with together(grid.comm):
        header, stored = _open(existing_file(path, "checkpoint"))
    if changed := differences(header["problem"], _fingerprint(run)):
        raise InputError(
            f"The checkpoint {path} is of another problem: it differs in its {', '.join(changed)}. "
            "Restart with the options of the first run, or start anew without -wave_restart."
        )
    boxes = {name: box for name, (_, box, _) in _distributed(run).items()}
    _verify(grid.comm, path, header, stored, boxes)

    for name in _FIELDS:
        grid.nodal(writing(getattr(run.stepper.state, name)))[...] = stored[name][boxes[name]]
    for name, (_, box, memory) in _distributed(run).items():
        if name not in _FIELDS:
            memory[...] = stored[name][box]
    # Each rank records its share of a trace, so the earlier ones go to the first alone.
    traces = np.array(stored["traces"].T) * (grid.comm.rank == 0)
    iterations = stored["iterations"].astype(int).tolist()
    run.resume(stored["times"].tolist(), iterations, list(traces), header["last_step"])


def _damaged(path: str | Path, how: str) -> InputError:
    return InputError(f"The checkpoint {path} is damaged: {how}. Use another, or start anew.")


def _open(path: Path) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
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


def _verify(
    comm: MPI.Comm, path: str | Path, header: dict[str, Any], stored: dict[str, np.ndarray],
    boxes: dict[str, Box],
) -> None:  # fmt: skip
    for name, values in stored.items():
        own = (
            _checksum(values[boxes[name]])
            if name in boxes
            else _checksum(values) * (comm.rank == 0)
        )
        if comm.allreduce(own) % 2**64 != header["arrays"][name]["checksum"]:
            raise _damaged(path, f"its array '{name}' fails its checksum")
