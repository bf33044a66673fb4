"""The output folder. Every command prepares it in this one way, which never harms an input."""

from __future__ import annotations

import contextlib
import dataclasses
import fcntl
import fnmatch
import itertools
import os
import shutil
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ...errors import InputError, warn
from ...io.blocks import replacing
from ...parallel.runtime import on_first_rank
from ...settings.files import Options
from ..inputs.job import CHECKPOINT as CHECKPOINT
from ..inputs.job import Job

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SUMMARY = "summary.json"
_SET_ASIDE = ".cwave-old"  # ends the name of an earlier result until it is deleted


class Contents(NamedTuple):
    """The files that a command may write or delete in its folder, as glob patterns."""

    results: tuple[str, ...]
    progress: tuple[str, ...] = ()  # the files that -wave_restart goes on from
    default_folder: str | None = None  # None stands for a new cwave-output-N


class OutputFolder:
    """A command's output folder, which `take` creates. It refuses to replace an input.

    Earlier results are only set aside at first, as the library may yet refuse the job. They are put
    back if it does, and deleted at the end of the `with` block or once there is new work to keep.
    Until the block ends, a lock keeps out any other command that would write the same results.
    """

    def __init__(self, job: Job, contents: Contents) -> None:
        self._job, self._progress = job, contents.progress
        self._patterns = contents.progress + contents.results
        name = job.settings.output or contents.default_folder
        self.path = Path(os.path.expanduser(name or "cwave-output"))
        self._is_named, self.is_taken = name is not None, False
        # Only the first rank keeps track of the earlier results, and holds the lock.
        self._set_aside: list[Path] | None = None
        self._left_in_place: set[Path] = set()
        self._has_replaced = False
        self._lock_name, self._locks = f".{contents.results[0]}.lock", contextlib.ExitStack()
        self.protect_inputs(job)

    def protect_inputs(self, job: Job) -> None:
        """Refuse a job whose results or viewers would replace one of its inputs. Collective."""
        on_first_rank(job.comm, lambda: self._protect_inputs(job))

    def protect_variants(self, variants: Iterable[tuple[Options, list[Path]]]) -> None:
        """Protect the job's inputs under each variant's options, and its files too. Collective."""
        job, listed = self._job, [(self._job.options, self._job.options_files), *variants]
        files = [file for _, own in listed for file in own]
        for options, _ in listed:
            self.protect_inputs(dataclasses.replace(job, options=options, options_files=files))

    def _protect_inputs(self, job: Job) -> None:
        partial = (".partial".join(os.path.splitext(x)) for x in self._patterns)  # see `replacing`
        patterns = [*self._patterns, *partial, *(x + _SET_ASIDE for x in self._patterns)]
        written = [("-wave_output", file) for file in self.find(patterns)]
        viewed, resumed = list(job.viewer_files()), self.find(self._progress)
        inputs = [(option, path, _identity(path)) for option, path in job.input_files()]
        for writer, file in written + viewed:
            target = _identity(file)
            for option, path, identity in inputs:
                is_resumed = option == "-wave_restart" and file in resumed
                if target and target == identity and not is_resumed:
                    raise InputError(
                        f"Writing {file} would replace the input {path} of {option}. Choose "
                        f"another {writer}, or move the input."
                    )
        for viewer, file in viewed if self._is_named else ():
            name = os.path.relpath(_real(file), _real(self.path))
            if any(fnmatch.fnmatch(name, pattern) for pattern in patterns):
                raise InputError(f"{file} is the name of a result. Give {viewer} another file.")

    def find(self, patterns: Iterable[str]) -> list[Path]:
        """The files of the folder that match. A folder that is yet to get its name has none."""
        folder = _real(self.path)
        return [file for x in patterns if self._is_named for file in sorted(folder.glob(x))]

    def has_progress(self) -> bool:
        return bool(self.find(self._progress))

    def require_free(self, patterns: Iterable[str] | None = None) -> None:
        if found := self.find(patterns or self._patterns):
            can_resume = self.has_progress() and not self.find([SUMMARY])
            raise InputError(
                f"{self.path} holds earlier results, such as {found[0].name}. Choose another "
                "-wave_output, or replace them with -wave_overwrite"
                + (", or go on with -wave_restart." if can_resume else ".")
            )

    def take(self, size: float = 0, *, resumes: bool = False, overwrites: bool = False) -> None:
        """Make the folder ready for `size` bytes of results. Collective.

        A job that `resumes` keeps all earlier files but the summary. One that `overwrites` does not
        need -wave_overwrite.
        """

        def take() -> Path:
            replaced = [SUMMARY] if resumes else self._patterns
            try:
                self._make()
                self._lock()
                if not (overwrites or self._job.settings.overwrite):
                    self.require_free(replaced)
                self._make_room(self.find(replaced), size)
            except OSError as error:
                raise InputError(
                    f"Cannot write the output folder {self.path}: {error.strerror}. "
                    "Choose another -wave_output."
                ) from None
            return self.path

        self.path = on_first_rank(self._job.comm, take)
        self._is_named = self.is_taken = True

    def _make(self) -> None:
        for number in itertools.count(2):
            try:
                self.path.mkdir(parents=True, exist_ok=self._is_named)
                break
            except FileExistsError:
                if self._is_named:
                    raise
                self.path = Path(f"cwave-output-{number}")

    def _lock(self) -> None:
        """Refuse a folder that is in use. The system frees the lock of a command that is killed."""
        path = self.path / self._lock_name
        file = self._locks.enter_context(path.open("ab", buffering=0))
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            is_ours = path.exists() and os.path.samestat(os.fstat(file.fileno()), path.stat())
        except OSError as error:  # some of the clusters' file systems have no locks
            is_ours = not isinstance(error, BlockingIOError)
        if not is_ours:
            raise InputError(
                f"Another run is writing into {self.path}. Wait for it to end, or choose another "
                "-wave_output."
            )
        self._locks.callback(path.unlink, missing_ok=True)
        file.write(b"0")  # which fails on a full disk

    def _make_room(self, earlier: list[Path], size: float) -> None:
        if folder := next((x for x in earlier if x.is_dir() and not x.is_symlink()), None):
            raise InputError(f"{folder} is a folder, but a result has that name. Move it away.")
        free = shutil.disk_usage(self.path).free
        if size > free + sum(file.lstat().st_size for file in earlier):
            raise InputError(
                f"The results need about {size / 2**20:,.0f} MiB, and the disk of {self.path} has "
                f"{free / 2**20:,.0f} MiB free. Choose another -wave_output, or fewer snapshots."
            )
        self._set_aside, self._left_in_place = [], set(self.find(self._patterns))
        self._has_replaced = bool(earlier) and SUMMARY in self._patterns
        for file in earlier:
            file.replace(f"{file}{_SET_ASIDE}")
            self._set_aside.append(file)
            self._left_in_place.remove(file)
        if size > free:
            self.delete_earlier()

    def delete_earlier(self) -> None:
        """Delete what was set aside, by this job or by one that was killed. Not collective."""
        if self._set_aside is not None:
            self._set_aside = None
            for file in self.find(x + _SET_ASIDE for x in self._patterns):
                file.unlink()

    def __enter__(self) -> OutputFolder:
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        with self._locks:
            if error and self._set_aside:
                new = set(self.find(self._patterns)) - self._left_in_place
                if isinstance(error, InputError) or not new:
                    for file in new:
                        file.unlink()
                    for file in self._set_aside:
                        os.replace(f"{file}{_SET_ASIDE}", file)
                    return
            self.delete_earlier()

    def warn_of_leftovers(self, commands: Iterable[Contents]) -> None:
        """Name the results of another command whose summary this one has replaced. They are not
        deleted, as the user may keep files of such names, or need them as inputs. Not collective.
        """
        if not self._has_replaced:
            return
        known = {_identity(path) for _, path in self._job.input_files()}
        known |= set(map(_identity, self.find(self._patterns)))
        others = {
            x for one in commands if SUMMARY in one.results for x in one.results + one.progress
        }
        if left := sorted(x for x in others if set(map(_identity, self.find([x]))) - known):
            warn(
                f"{self.path} still holds results of another command, which its {SUMMARY} does not "
                f"describe: {', '.join(left)}. Delete them, or move them away."
            )

    @property
    def restart_hint(self) -> str:
        """The end of the message of a job that was stopped."""
        can_resume = self.is_taken and bool(self._progress)
        words = (
            f"-wave_restart -wave_output {self.path}" if self._job.is_command else "restart=True"
        )
        return f" To go on, add {words}" * can_resume

    def save_array(self, name: str, values: np.ndarray) -> None:
        with replacing(self.path / f"{name}.npy") as path:
            np.save(path, values)

    def save_figures(self, figures: Mapping[str, Figure]) -> None:
        from ...plots.figures import rendered

        for name, figure in figures.items():
            with replacing(self.path / f"{name}.png") as path:
                rendered(figure).save(path, "PNG", compress_level=2)


def _real(path: Path) -> Path:
    return Path(os.path.realpath(path))


def _identity(path: Path) -> tuple[int, int] | None:
    """A file's device and inode, which all its names share, links included."""
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_dev, status.st_ino
