"""Reading PETSc's options database, and setting options in it temporarily."""

from __future__ import annotations

import contextlib
import ctypes
import dataclasses
import re
import sys
from collections.abc import Collection, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, TypeVar

from ..errors import InputError, suggestion, warn
from ..parallel.progress import watched
from ..parallel.runtime import MPI, PETSC_LOCK, PETSc, call_petsc, on_first_rank
from . import values
from .files import Options, parse_options
from .keywords import GivenOptions, option_words
from .table import OPTIONS, SolverSettings

AnySettings = TypeVar("AnySettings", bound=SolverSettings)
_LONGEST_VALUE = 1023  # petsc4py cuts off what is longer


class Database:
    """The options in PETSc's database under one prefix."""

    def __init__(self, prefix: str | None = None) -> None:
        self.prefix = prefix or ""

    def has(self, name: str) -> bool:
        return bool(PETSc.Options().hasName(self.prefix + name))

    def text(self, name: str) -> str | None:
        if not self.has(name):
            return None
        text = PETSc.Options().getString(self.prefix + name, "")
        if len(text.encode()) >= _LONGEST_VALUE:
            raise InputError(f"The value of -{self.prefix}{name} is too long. Put it in a file.")
        return text

    def number(self, name: str, default: float | None) -> float | None:
        return self._parsed(name, values.NUMBER, default)

    def count(self, name: str) -> int | None:
        return self._parsed(name, values.COUNT, None)

    def read(self, settings: AnySettings, only: Collection[str] = OPTIONS) -> AnySettings:
        """A copy of the settings with the values of those -wave_ options that are set."""
        changes = {
            field.name: self._parsed(f"wave_{field.name}", OPTIONS[field.name].kind, None)
            for field in dataclasses.fields(settings)
            if field.name in only and self.has(f"wave_{field.name}")
        }
        return dataclasses.replace(settings, **changes)

    def peek(self, *starts: str) -> dict[str, str]:
        """The options whose names begin with one of `starts`, without marking them as used."""
        prefix = self.prefix.lower()
        wanted = tuple(prefix + start for start in starts)
        found = {name.lower(): value or "" for name, value in PETSc.Options().getAll().items()}
        return {n.removeprefix(prefix): v for n, v in found.items() if n.startswith(wanted)}

    def _parsed(self, name: str, kind: values.Kind, default: Any) -> Any:
        text = self.text(name)
        try:
            return default if text is None else kind.parse(text.strip())
        except (ValueError, KeyError):
            given = f"cannot be '{text}'" if text else "has no value"
            hint = suggestion(text or "", kind.choices)
            raise InputError(
                f"-{self.prefix}{name} {given}.{hint} It takes {kind.meaning}."
            ) from None

    def refuse_misspelt(self) -> None:
        """Raise an InputError for any -wave_ option that is not in the table."""
        start = f"-{self.prefix}wave_"
        for name in (key.removeprefix("wave_") for key in self.peek("wave_")):
            if name not in OPTIONS:
                hint = suggestion(name, OPTIONS).replace("mean ", f"mean {start}")
                raise InputError(f"There is no option {start}{name}.{hint} -help lists them all.")


def parsed_options(options: GivenOptions, keywords: Mapping[str, Any], comm: MPI.Comm) -> Options:
    """Parse the `options` and the keywords of a call. Rank 0 reads any files. Collective."""
    words = option_words(options, keywords)
    with PETSC_LOCK:
        return on_first_rank(comm, lambda: parse_options(words, "The options string"))


def wants_progress(prefix: str = "") -> bool:
    """False with -wave_progress false, and beside the lines of PETSc's monitors and ours."""
    given = Database(prefix).peek("")
    is_off = "wave_progress" in given and not values.is_on(given["wave_progress"])
    return not (is_off or any("monitor" in name or "reason" in name for name in given))


@contextlib.contextmanager
def applied_options(
    options: GivenOptions, keywords: Mapping[str, Any], comm: MPI.Comm, spared: tuple[str, ...] = ()
) -> Iterator[Options]:
    """Set a call's options for the `with` block, and show its progress. Then warn of the options
    that nothing has read, except those that begin as one of the `spared`. Collective."""
    given = parsed_options(options, keywords, comm)
    with temporary_options(given), watched(wants_progress()):
        yield given
        if names := unused(x for x in given if not x.startswith((*spared, "wave_progress"))):
            warn(unused_message(names))


def find_users_modules() -> None:
    """Add the working directory to `sys.path` if a -…_python_type option names a module there.

    Python searches only the program's folder, which for the command is in the installation.
    """
    for name, value in Database().peek("").items():
        if name.endswith("_python_type") and (module := value.partition(".")[0]):
            is_here = Path(f"{module}.py").is_file() or Path(module).is_dir()
            if is_here and str(Path.cwd()) not in sys.path:
                sys.path.append(str(Path.cwd()))


@contextlib.contextmanager
def temporary_options(options: Options, hidden: Iterable[str] = ()) -> Iterator[None]:
    """Set these options for the `with` block, and take out those that are `hidden`. Then restore
    the database.

    Other threads wait meanwhile, since the process has only one database.
    """
    with PETSC_LOCK:
        database = PETSc.Options()
        before = {name: Database().text(name) for name in options}
        gone = {name: Database().text(name) for name in hidden if Database().has(name)}
        try:
            for name in gone:
                database.delValue(name)
            for name, value in options.items():
                database.setValue(name, value)
            find_users_modules()
            yield
        finally:
            for name, value in before.items():
                if value is None:
                    database.delValue(name)
                else:
                    database.setValue(name, value or None)
            for name, value in gone.items():
                database.setValue(name, value or None)
                database.hasName(name)  # which marks it as read again


def unused(names: Iterable[str]) -> list[str]:
    """The names of the options that nothing has read."""

    def is_used(name: str) -> bool:
        used = ctypes.c_int(0)
        call_petsc("PetscOptionsUsed", None, name.encode(), ctypes.byref(used))
        return bool(used.value)

    return [name for name in names if not is_used(name)]


def unused_message(names: list[str]) -> str:
    """The message for options that nothing has read, with a guess at what was meant."""
    common = ["-ksp_type", "-ksp_rtol", "-ksp_max_it", "-ksp_monitor", "-pc_type", "-options_file"]
    known = [f"-wave_{name}" for name in OPTIONS] + common
    known += [f"-steady_{name[1:]}" for name in common[:4] if names[0].startswith("st")]
    hint = "" if f"-{names[0]}" in known else suggestion(f"-{names[0]}", known)
    if names[0].startswith("tao_"):
        hint = " Check its spelling, and that it is an option of this -tao_type."
    return f"Nothing in this run has read {', '.join('-' + name for name in names)}.{hint}"


def warn_of_lost_command_line() -> None:
    """Warn if the command line has our options, but PETSc was started without it.

    `from petsc4py import PETSc` does that. A program may also withhold its command line on purpose,
    so we do not add it to the database.
    """
    count, arguments = ctypes.c_int(0), ctypes.c_void_p()
    call_petsc("PetscGetArgs", ctypes.byref(count), ctypes.byref(arguments))
    meant = [w for w in sys.argv[1:] if re.match(r"-(\w*_)?(wave|ksp|pc|ts|options)_\w+$", w)]
    known = Database().peek("")
    lost = [word for word in meant if word[1:].lower() not in known]
    if lost and count.value <= 1:
        warn(
            f"PETSc was started without the command line, so {lost[0]} has no effect. Call "
            "petsc4py.init(sys.argv) before `from petsc4py import PETSc`."
        )
