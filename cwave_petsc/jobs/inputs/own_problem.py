"""The user's own problem: a `Problem` in a Python file, or one made from formulas."""

from __future__ import annotations

import dataclasses
import functools
import runpy
import sys
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import Any

from ...errors import InputError, WaveError
from ...problem import checks
from ...problem.formulas import parse_formula
from ...problem.manufactured import manufactured
from ...problem.mesh import Mesh
from ...problem.problem import Problem
from ...settings.table import Settings
from ...settings.values import file_and_name
from ...text import existing_file
from .media import one_or_all

_MODULE = "cwave_problem"  # not "__main__", so that a script's main block does not run
_PACKAGE = __name__.partition(".")[0]
_CELLS, _END_TIME = 8, 1.0  # of a formula's problem, unless options give them


def load_problem(text: str) -> Problem:
    """Run the file of FILE.py:NAME, and return its Problem. Every rank must call it."""
    path, name = file_and_name(text)
    file = existing_file(path, "problem's file")
    if (folder := str(file.resolve().parent)) not in sys.path:
        sys.path.append(folder)  # for the modules beside it
    try:
        names = runpy.run_path(str(file), run_name=_MODULE)
    except (Exception, SystemExit) as error:
        raise _located(error, file) or InputError(f"Cannot run {file}: {error}") from None
    problems = [key for key, value in names.items() if isinstance(value, Problem)]
    if not name and len(problems) == 1:
        name = problems[0]
    if name not in problems:
        if name in names:
            cause = f"{name} in {path} is a {type(names[name]).__name__}, not a Problem."
        else:
            cause = f"{path} has no {name}." if name else f"{path} has {len(problems)} Problems."
        remedy = f"Give {' or '.join(f'{path}:{key}' for key in problems)}."
        raise InputError(
            f"{cause} {remedy if problems else 'Assign a cw.Problem to a name at its top level.'}"
        )
    return _with_located_errors(names[name], file)


def _located(error: BaseException, file: Path) -> InputError | None:
    """The error as one line, with the last line of the file that led to it; None if none did."""
    frames = traceback.extract_tb(error.__traceback__)
    lines = [frame.lineno for frame in frames if frame.filename == str(file)]
    text = str(error)
    if isinstance(error, SyntaxError) and error.filename == str(file):
        lines, text = [error.lineno], error.msg
    if not lines:
        return None
    kind = "" if isinstance(error, WaveError) else f"{type(error).__name__}: "
    return InputError(f"{file}, line {lines[-1]}: {kind}{' '.join(text.split())}")


class _UsersFunction:
    """A function from the user's file, whose errors name their line when a run calls it."""

    def __init__(self, function: Callable[..., Any], file: Path) -> None:
        self.__wrapped__, self._file = function, file  # `inspect` finds the signature there

    def __getattr__(self, name: str) -> Any:  # such as a wavelet's highest_frequency
        return getattr(object.__getattribute__(self, "__wrapped__"), name)

    def __call__(self, *arguments: Any) -> Any:
        try:
            return self.__wrapped__(*arguments)
        except (Exception, SystemExit) as error:
            raise _located(error, self._file) or error from None


def _with_located_errors(problem: Problem, file: Path) -> Problem:
    wrapped: dict[int, _UsersFunction] = {}  # sources that share a wavelet must go on sharing it

    def changes(owner: Any) -> dict[str, _UsersFunction]:
        values = {field.name: getattr(owner, field.name) for field in dataclasses.fields(owner)}
        return {
            name: wrapped.setdefault(id(value), _UsersFunction(value, file))
            for name, value in values.items()
            if callable(value) and not type(value).__module__.startswith(f"{_PACKAGE}.")
        }

    sources = [
        dataclasses.replace(one, **changes(one)) if dataclasses.is_dataclass(one) else one  # type: ignore[type-var]
        for one in problem.sources
    ]
    return problem.replace(sources=sources, **changes(problem))


def formula_problem(settings: Settings) -> Problem:
    """The manufactured problem of -wave_exact, on a coarse mesh of its box."""
    exact, rho = str(settings.exact), settings.rho or 1.0
    given = {"-wave_exact": exact, "-wave_rho": rho, "-wave_density": settings.density or 1.0}
    read = functools.partial(parse_formula, variables=[*checks.AXES, "t"])
    used = {str(x) for option, text in given.items() for x in read(option, text).free_symbols}
    # The box gives the dimension. Without one, it is the least that the other options allow.
    counts = [len(x or ()) for x in (settings.cells, settings.nodes, settings.a, settings.grading)]
    counts += [k + 1 for k, axis in enumerate(checks.AXES) if axis in used]
    lengths = settings.lengths or (1.0,)
    lengths = lengths * max(1, *counts) if len(lengths) == 1 else lengths
    cells = [max(2, round(_CELLS * length / max(lengths))) for length in lengths]
    mesh = Mesh(lengths, cells, one_or_all(settings.model_origin) or 0.0)
    return manufactured(
        exact, mesh, settings.end_time or _END_TIME, rho, a=one_or_all(settings.a) or 1.0,
        density=settings.density, rigid=settings.rigid or (), periodic=settings.periodic or (),
    )  # fmt: skip
