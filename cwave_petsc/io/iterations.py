"""The iterations of a full-waveform inversion (FWI), each in an .npz file, for a restart."""

from __future__ import annotations

import dataclasses
import json
import zipfile
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from ..problem.boxes import Box, Part
from ..runtime import MPI, on_first_rank
from .blocks import replacing, write_npy
from .models.npz import contents

FORMAT_VERSION = 1
PATTERN = "iteration-*[0-9].npz"


@dataclass(frozen=True)
class Iteration:
    band: int  # the frequency band's number, from 0
    step: int  # within the band, where 0 is the start
    evaluations: int  # within the band, so far
    misfit: float  # with any regularisation
    solves: float = 0.0  # wave solves for each shot, within the band; 0 in the first files
    first_misfit: float = 0.0  # the band's, of the data alone, by which a penalty is weighted


def _path(folder: Path, number: int) -> Path:
    return folder / f"iteration-{number:04}.npz"


def write_iteration(
    comm: MPI.Comm,
    folder: Path,
    number: int,
    iteration: Iteration,
    fields: Mapping[str, Part],
    inputs: dict[str, list],
) -> None:
    """All ranks write each field, and the first then streams those files into the archive."""
    values: dict[str, Any] = dataclasses.asdict(iteration) | {"inputs": json.dumps(inputs)}
    written = {name: folder / f"{name}.partial.npy" for name in fields if comm.size > 1}
    for name, path in written.items():
        write_npy(comm, path, *fields[name])
    values |= {name: part.values for name, part in fields.items() if name not in written}

    def pack() -> None:
        with replacing(_path(folder, number)) as path:
            np.savez(path, format_version=FORMAT_VERSION, **values)
            with zipfile.ZipFile(path, "a") as archive:
                for name, member in written.items():
                    archive.write(member, f"{name}.npy")
                    member.unlink()

    on_first_rank(comm, pack)


def read_iterations(folder: Path) -> tuple[list[Iteration], dict[str, list]]:
    """Every stored iteration, and the fingerprint of the last one's inputs."""
    found, inputs = [], {}
    for number in range(count := len(list(folder.glob(PATTERN)))):
        try:
            with np.load(path := _path(folder, number)) as stored:
                if (version := int(stored["format_version"])) > FORMAT_VERSION:
                    raise InputError(
                        f"{path} has the format version {version}. Update cwave-petsc."
                    )
                names = (x.name for x in dataclasses.fields(Iteration) if x.name in stored)
                found.append(Iteration(**{name: stored[name].item() for name in names}))
                if number == count - 1:
                    inputs = json.loads(stored["inputs"].item())
                    if stored.zip.testzip() or "speed" not in stored:
                        raise zipfile.BadZipFile
        except InputError:
            raise
        except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile):
            raise InputError(
                f"{path} is missing or damaged. Move the files from that one on away, to go on "
                "from the one before."
            ) from None
    return found, inputs


def read_field(folder: Path, number: int, name: str, box: Box) -> np.ndarray:
    """A box of an iteration's field. The rest of its file is not read."""
    return np.array(contents(_path(folder, number)).variables[name].read(box), float)
