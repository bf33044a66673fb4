"""Atomic writing: a file appears whole or not at all, even if many MPI ranks write parts of it."""

from __future__ import annotations

import contextlib
import io
import math
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..errors import InputError, SolveError
from ..parallel.runtime import MPI, collective_errors, on_first_rank
from ..problem.boxes import Box


def make_folder(folder: Path) -> None:
    """Make a folder that the user has named, unless it exists."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"Cannot make the folder {folder}: {error.strerror}. Choose another."
        ) from None


class Block(NamedTuple):
    """This rank's box of an array that lies at `offset` in a file, x running fastest."""

    offset: int
    shape: tuple[int, ...]
    box: Box
    values: np.ndarray  # [ix, iy, iz], in the file's type


@contextlib.contextmanager
def _write_errors(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise SolveError(
            f"Cannot write {path}: {error.strerror or error}. Earlier files are as they were; "
            "free some space or choose another folder."
        ) from None


def _partial(path: Path, writer: str = "") -> Path:
    return path.with_name(f"{path.stem}.partial{writer}{path.suffix}")


def _sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


@contextlib.contextmanager
def replacing(path: Path, writer: str = "") -> Iterator[Path]:
    """A temporary path for one rank to write, which then takes the place of `path`. Several that
    write the same file need a `writer` each."""
    partial = _partial(path, writer)
    with _write_errors(path):
        try:
            yield partial
            _sync(partial)
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)
        with contextlib.suppress(OSError):  # not every file system can sync a folder
            _sync(path.parent)


def write_together(
    comm: MPI.Comm, path: Path, pieces: dict[int, bytes], blocks: Sequence[Block]
) -> None:
    """Write the first rank's `pieces` at their offsets, and every rank's blocks.

    The hosts take turns, and each closes the file before the next opens it. Over NFS, hosts that
    write into one page at the same time may undo each other's bytes.
    """
    own_host = host_name()
    hosts = dict.fromkeys(comm.allgather(own_host))
    with collective_errors(comm), contextlib.ExitStack() as stack:

        def begin() -> None:
            stack.enter_context(replacing(path)).write_bytes(b"")

        with _write_errors(path):
            on_first_rank(comm, begin)
            for host in hosts:
                with collective_errors(comm):
                    if host == own_host:
                        _write_share(_partial(path), pieces if comm.rank == 0 else {}, blocks)


def host_name() -> str:
    return str(MPI.Get_processor_name())


def _write_share(path: Path, pieces: dict[int, bytes], blocks: Sequence[Block]) -> None:
    with path.open("r+b") as file:
        for offset, piece in pieces.items():
            file.seek(offset)
            file.write(piece)
        for block in blocks:
            _write_block(file, block)
        file.flush()
        os.fsync(file.fileno())


def _write_block(file: io.BufferedRandom, block: Block) -> None:
    offset, shape, box, values = block
    if not values.size:
        return
    # The leading axes that the box spans whole, and the next one, are contiguous in the file.
    joined = next((k for k, n in enumerate(shape) if values.shape[k] != n), len(shape)) + 1
    joined = min(joined, max(len(shape) - 1, 1))  # a slab at a time bounds the copies
    for index in np.ndindex(values.shape[joined:]):
        corner = [part.start + i for part, i in zip(box, (0,) * joined + index, strict=True)]
        first = sum(i * math.prod(shape[:axis]) for axis, i in enumerate(corner))
        file.seek(offset + first * values.itemsize)
        file.write(values.T[index[::-1]].tobytes())


def write_npy(
    comm: MPI.Comm, path: Path, shape: tuple[int, ...], box: Box, values: np.ndarray
) -> None:
    header = io.BytesIO()
    description = {"descr": values.dtype.str, "fortran_order": True, "shape": shape}
    np.lib.format.write_array_header_1_0(header, description)
    write_together(comm, path, {0: header.getvalue()}, [Block(header.tell(), shape, box, values)])
