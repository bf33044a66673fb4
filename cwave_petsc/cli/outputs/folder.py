"""The output folder: finding it free and writable, before any long work."""

import itertools
import shutil
import tempfile
from pathlib import Path

from ...errors import InputError

CHECKPOINT, SUMMARY, HDF5 = "checkpoint.cwave", "summary.json", "results.h5"
RUN_FILES = (
    SUMMARY, CHECKPOINT, "field.npy", "times.npy", "traces.npy", "traces.csv", "traces.sgy",
    "peak.npy", "rms.npy", "peak.png", "rms.png",
    "model.png", "wavefield.png", "gather.png", "wavefield.gif", "snapshots.pvd",
    "snapshots/u_*.vtr", HDF5,
)  # fmt: skip


def earlier_files(folder: Path, patterns: tuple[str, ...]) -> list[Path]:
    return [file for pattern in patterns for file in sorted(folder.glob(pattern))]


def refuse_earlier(
    folder: Path, patterns: tuple[str, ...], resumable: tuple[str, ...] = (CHECKPOINT,)
) -> None:
    if found := earlier_files(folder, patterns):
        restart = ", or go on with -wave_restart" if any(map(found[0].match, resumable)) else ""
        raise InputError(
            f"{folder} holds earlier results, such as {found[0].name}. Choose another "
            f"-wave_output, or replace them with -wave_overwrite{restart}."
        )


def make_folder(name: str | None, needed_bytes: float = 0) -> Path:
    """The named folder or, without a name, a new one."""
    folder = Path(name or "cwave-output").expanduser()
    try:
        for number in itertools.count(2):
            try:
                folder.mkdir(parents=True, exist_ok=name is not None)
                break
            except FileExistsError:
                if name is not None:
                    raise
                folder = Path(f"cwave-output-{number}")
        with tempfile.TemporaryFile(dir=folder) as probe:
            probe.write(b"0")
        free = shutil.disk_usage(folder).free
    except OSError as error:
        raise InputError(
            f"Cannot write the output folder {folder}: {error.strerror}. "
            "Choose another -wave_output."
        ) from None
    if needed_bytes > free:
        raise InputError(
            f"The results need about {needed_bytes / 2**20:,.0f} MiB, and the disk of {folder} has "
            f"{free / 2**20:,.0f} MiB free. Choose another -wave_output, or fewer snapshots."
        )
    return folder
