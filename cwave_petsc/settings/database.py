"""Reading PETSc's options database, and lending it options for a while."""

import contextlib
import ctypes
from collections.abc import Iterable, Iterator
from typing import Any

from ..errors import InputError, suggestion
from ..runtime import PETSc, call_petsc
from . import values
from .files import Options
from .table import OPTIONS

_LONGEST_VALUE = 1023  # petsc4py cuts off what is longer


class Database:
    """The options under one prefix."""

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

    def read(self, names: Iterable[str]) -> dict[str, Any]:
        """Those of the named -wave_ options that are set."""
        found = {name: self._parsed(f"wave_{name}", OPTIONS[name].kind, None) for name in names}
        return {name: value for name, value in found.items() if value is not None}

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

    def names(self, start: str) -> list[str]:
        """What follows the prefix and `start` in each name that begins with them."""
        start = (self.prefix + start).lower()
        keys = (key.lower() for key in PETSc.Options().getAll())
        return [key.removeprefix(start) for key in keys if key.startswith(start)]

    def refuse_misspelt(self) -> None:
        start = f"-{self.prefix}wave_"
        for name in self.names("wave_"):
            if name not in OPTIONS:
                hint = suggestion(name, OPTIONS).replace("mean ", f"mean {start}")
                raise InputError(f"There is no option {start}{name}.{hint} -help lists them all.")


@contextlib.contextmanager
def lent(options: Options) -> Iterator[None]:
    """Put the options into the database, and afterwards leave it as it was."""
    database = PETSc.Options()
    before = {name: Database().text(name) for name in options}
    try:
        for name, value in options.items():
            database.setValue(name, value)
        yield
    finally:
        for name, value in before.items():
            if value is None:
                database.delValue(name)
            else:
                database.setValue(name, value or None)


def unused(names: Iterable[str]) -> list[str]:
    """Those of the options that nothing has read."""

    def is_used(name: str) -> bool:
        used = ctypes.c_int(0)
        call_petsc("PetscOptionsUsed", None, name.encode(), ctypes.byref(used))
        return bool(used.value)

    return [name for name in names if not is_used(name)]


def unused_message(names: list[str]) -> str:
    common = ["-ksp_type", "-ksp_rtol", "-ksp_max_it", "-ksp_monitor", "-pc_type", "-options_file"]
    known = [f"-wave_{name}" for name in OPTIONS] + common
    hint = "" if f"-{names[0]}" in known else suggestion(f"-{names[0]}", known)
    return f"Nothing in this run has read {', '.join('-' + name for name in names)}.{hint}"
