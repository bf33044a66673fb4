"""One call of the command or from Python, and the files that its options name."""

from __future__ import annotations

import contextlib
import glob
import os
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from ...errors import InputError
from ...io.models.opening import FORMATS, detect_format
from ...parallel.runtime import MPI
from ...settings import values
from ...settings.files import Options
from ...settings.table import OPTIONS, Settings

CHECKPOINT = "checkpoint.cwave"  # in the output folder


@dataclass(frozen=True)
class Job:
    command: str | None  # None stands for plain `cwave`
    settings: Settings
    options: Options  # as they were written, PETSc's included
    options_files: list[Path]  # nested ones included
    comm: MPI.Comm
    is_command: bool = True  # a call from Python prints no report

    def input_files(self) -> Iterator[tuple[str, Path]]:
        """Each file that may be read, with its option. The options' kinds say which name files."""
        yield from (("-options_file", file) for file in self.options_files)
        for name, option in OPTIONS.items():
            given = getattr(self.settings, name) if option.kind.reads else None
            for text in given if isinstance(given, tuple) else [given]:
                if text and isinstance(text, str):
                    files = self._files(text, option.kind.reads)
                    yield from ((f"-wave_{name}", _expanded(file)) for file in files)
        if self.settings.data and not self.settings.trace_interval:
            yield "-wave_data", times_beside(files_and_key(self.settings.data)[0][0])

    def _files(self, text: str, kind: str | None) -> Sequence[str | Path]:
        """The files in an option's value. A model's include those that an RSF header refers to."""
        if kind == "code":
            return list(filter(None, values.file_and_name(text)[:1]))
        if kind != "model":
            return files_and_key(text)[0] if kind == "traces" else [text]
        files = [path := _expanded(path_and_key(text)[0])]
        if os.path.isfile(path):
            with contextlib.suppress(InputError, OSError):  # the reader will refuse the file
                for name in FORMATS.keys() & {detect_format(path), self.settings.model_format}:
                    files += FORMATS[name].other_files(path)
        return files

    def viewer_files(self) -> Iterator[tuple[str, Path]]:
        """Each file that PETSc writes for a viewer TYPE:FILE:FORMAT, with its option."""
        for name, option in OPTIONS.items():
            if option.kind is values.VIEWER:
                kind, file, *_ = f"{self.options.get(f'wave_{name}') or ''}:".strip().split(":")
                file = file or "binaryoutput" * (kind == "binary")
                plain = file.removesuffix(".gz")  # which PETSc writes first, and then packs
                files = [file, plain, f"{plain}.info" * (kind == "binary")]
                yield from ((f"-wave_{name}", _expanded(one)) for one in files if one)


def _expanded(path: str | Path) -> Path:
    return Path(os.path.expanduser(path))


def path_and_key(text: str) -> tuple[str, str | None]:
    """Split FILE:NAME, which picks one array of a file."""
    path, _, key = text.rpartition(":")
    is_file, is_whole = (os.path.isfile(os.path.expanduser(name)) for name in (path, text))
    return (path, key) if is_file and not is_whole else (text, None)


def times_beside(path: str) -> Path:
    """The times.npy that a run writes beside its traces.npy."""
    return Path(os.path.expanduser(path)).parent / "times.npy"


def files_and_key(text: str) -> tuple[list[str], str | None]:
    """Split FILE:NAME, where FILE may be a list of patterns. Matches are sorted by number."""
    path, key = path_and_key(text)
    if os.path.exists(os.path.expanduser(path)):
        return [path], key
    if named := re.fullmatch(r"(.*\.\w+):([\w/.]+)", text):
        text, key = named.groups()

    def by_number(name: str) -> list[object]:
        return [int(x) if k % 2 else x for k, x in enumerate(re.split(r"([0-9]+)", name))]

    found = []
    for pattern in text.split(","):
        found += sorted(glob.glob(os.path.expanduser(pattern)), key=by_number) or [pattern]
    return found, key
