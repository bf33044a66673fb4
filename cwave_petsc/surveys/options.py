"""A survey's options: those that it reads, and those that it refuses."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator

from ..errors import InputError, warn
from ..runtime import MPI
from ..settings.database import Database, lent, parsed_line, unused, unused_message
from ..settings.files import Options
from ..settings.table import SOLVER_OPTIONS, SurveySettings

USUAL_ACCURACY = 0.01
_READ = ("accuracy", "order", "steps", "end_time", "absorb", "absorb_cells", "rigid", "periodic")
_IMPLIED = {"stepping": "leapfrog", "sampling": "filtered"}
FOR_LATER = ("tao_", "ksp_", "pc_")  # which migration and inversion read


def read_settings() -> SurveySettings:
    database = Database()
    database.refuse_misspelt()
    settings = database.read(SurveySettings(accuracy=USUAL_ACCURACY))
    for name in SOLVER_OPTIONS:
        is_implied = name in _IMPLIED and getattr(settings, name) == _IMPLIED[name]
        if name not in _READ and database.has(f"wave_{name}") and not is_implied:
            words = f"-wave_{name} {database.text(f'wave_{name}') or ''}".rstrip()
            raise InputError(
                f"A survey runs on the fast path alone, and has no use for {words}. Drop it, or "
                "run one shot at a time."
            )
    return settings


@contextlib.contextmanager
def applied(text: str, comm: MPI.Comm, spared: tuple[str, ...] = ()) -> Iterator[Options]:
    """A command line, lent to PETSc's database. What nothing reads of it gets a warning."""
    given = parsed_line(text, comm)
    with lent(given):
        yield given
        if names := unused(name for name in given if not name.startswith(spared)):
            warn(unused_message(names))
