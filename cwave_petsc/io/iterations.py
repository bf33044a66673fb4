"""The iterations of a full-waveform inversion (FWI), each in an .npz file, for a restart."""

import dataclasses
import json
import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from .blocks import replacing

FORMAT_VERSION = 1
PATTERN = "iteration-*[0-9].npz"


@dataclass(frozen=True)
class Iteration:
    band: int  # the frequency band's number, from 0
    step: int  # within the band, where 0 is the start
    evaluations: int  # within the band, so far
    misfit: float


def _path(folder: Path, number: int) -> Path:
    return folder / f"iteration-{number:04}.npz"


def write_iteration(
    folder: Path, number: int, iteration: Iteration, speed: np.ndarray, inputs: dict[str, list]
) -> None:
    with replacing(_path(folder, number)) as path:
        contents: dict[str, Any] = dataclasses.asdict(iteration)
        np.savez(
            path, format_version=FORMAT_VERSION, speed=speed, inputs=json.dumps(inputs), **contents
        )


def read_iterations(folder: Path) -> tuple[list[Iteration], np.ndarray | None, dict[str, list]]:
    """Every stored iteration, the last one's speed, and the fingerprint of its inputs."""
    found, speed, inputs = [], None, {}
    for number in range(count := len(list(folder.glob(PATTERN)))):
        try:
            with np.load(path := _path(folder, number)) as stored:
                if (version := int(stored["format_version"])) > FORMAT_VERSION:
                    raise InputError(
                        f"{path} has the format version {version}. Update cwave-petsc."
                    )
                found.append(
                    Iteration(*(stored[x.name].item() for x in dataclasses.fields(Iteration)))
                )
                if number == count - 1:
                    speed, inputs = stored["speed"], json.loads(stored["inputs"].item())
        except InputError:
            raise
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
            raise InputError(
                f"{path} is missing or damaged. Move the files from that one on away, to go on "
                "from the one before."
            ) from None
    return found, speed, inputs
