"""Options as Python's keywords and dicts: `accuracy=0.01` stands for -wave_accuracy 0.01."""

import dataclasses
import functools
import inspect
import numbers
import os
import textwrap
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any, TypeVar

import numpy as np

from ..errors import InputError, KeywordError, suggestion
from . import values
from .files import split_words
from .table import COMMAND_GROUPS, OPTIONS

GivenOptions = str | Mapping[str, Any]  # a command line, or values by the options' names
Function = TypeVar("Function", bound=Callable[..., Any])
_OF_PETSC = ("ksp_", "pc_", "mg_", "snes_", "steady_", "heating_", "tao_", "eps_", "st_", "da_")
_HEADING = """
    Keywords:
        Each is the -wave_ option of its name, and overrides `options`. Give a list for numbers with
        commas between, True for a flag, and a string for a number with its unit, such as "40us".
        PETSc's options are keywords too, as in ksp_type="cg".

"""
_OF_PROBLEM = "In Python that belongs to the Problem"
_OF_SHOTS = "In Python, give the Survey its Shots, such as those of read_gathers"
_OF_IMAGING = "In Python, see the arguments of migrate and invert, such as `mask` and `of`"
# What Python has in place of a group of the command's options, by one of its members.
_COUNTERPARTS = {
    "problem": f"{_OF_PROBLEM}, which `manufactured` makes from formulas",
    "model": f"{_OF_PROBLEM}, whose medium may come from read_model, read_labels or read_ct",
    "density": f"{_OF_PROBLEM}: change it with problem.replace(…)",
    "length_unit": f'{_OF_PROBLEM}, as in units="mm,us"',
    "source": f"{_OF_PROBLEM}, as its sources and receivers",
    "frequency": "In Python that belongs to a source's wavelet, such as Ricker(10)",
    "shots": _OF_SHOTS,
    "data_axes": "In Python that is an argument of read_gathers",
    "data": "In Python, see read_gathers and Preparation",
    "precondition": _OF_IMAGING,
    "unknowns": _OF_IMAGING,
    "heating": "That is for solve_steady, or see solve_heating",
    "output": "To keep a result, call its save(…)",
}


def names_in(settings: type) -> list[str]:
    """The names of the options that a class of settings holds."""
    return [field.name for field in dataclasses.fields(settings)]


def _text(name: str, value: object, separators: str = ",:") -> str:
    if isinstance(value, bool | np.bool_):
        return str(value).lower()
    if isinstance(value, str | os.PathLike):
        return os.fspath(value)
    if isinstance(value, np.ndarray):
        return _text(name, value.tolist(), separators)
    if isinstance(value, numbers.Real):
        return str(value) if isinstance(value, numbers.Integral) else repr(float(value))
    if not isinstance(value, Iterable) or isinstance(value, Mapping) or not separators:
        raise InputError(
            f"The option {name} cannot be a {type(value).__name__}. Give a number, a string, True "
            "or False, or a list."
        )
    items = list(value)
    is_nested = any(np.iterable(item) and not isinstance(item, str) for item in items)
    joint, inner = (separators[1:], separators[0]) if is_nested else (separators[0], "")
    return joint.join(_text(name, item, inner) for item in items)


def _words(given: Mapping[str, Any]) -> list[str]:
    """A command line. As in petsc4py, a value of None stands for an option that has none."""
    words = []
    for key, value in given.items():
        name = str(key).lstrip("-")
        name = f"wave_{name}" if name in OPTIONS else name
        option = OPTIONS.get(name.removeprefix("wave_"))
        may_be_bare = option is not None and option.kind in (values.OPTIONAL_PATH, values.VIEWER)
        if value is None or value is True:
            words.append(f"-{name}")
        elif not (value is False and may_be_bare):
            words.append(f"-{name}={_text(str(key), value)}")
    return words


def option_words(options: GivenOptions, keywords: Mapping[str, Any]) -> list[str]:
    """A call's `options` and then its keywords, as a command line, less those that are None."""
    if isinstance(options, Mapping):
        words = _words(options)
    elif isinstance(options, str):
        lines = options.splitlines()
        words = [word for line in lines for word in split_words(line, "The options string")]
    else:
        raise InputError(
            'options must be a string, such as "-ksp_type cg", or a dict, such as '
            '{"ksp_type": "cg"}.'
        )
    return words + _words({name: value for name, value in keywords.items() if value is not None})


def _refusal(owner: str, name: str, known: Collection[str]) -> KeywordError:
    bare = name.removeprefix("wave_")
    hint = suggestion(bare, known) if bare not in OPTIONS or bare in known else ""
    for group in COMMAND_GROUPS.values():
        names = {option.name for option in group}
        for member in names & _COUNTERPARTS.keys() if bare in names and not hint else ():
            hint = f" {_COUNTERPARTS[member]}."
    return KeywordError(f"{owner} takes no keyword {name}.{hint} help(cw.{owner}) lists them.")


@functools.cache
def _help(name: str) -> str:
    option = OPTIONS[name]
    choices = option.kind.choices and f" ({', '.join(option.kind.choices)})"
    default = f" The default is {option.default}." if option.default else ""
    text = f"{name}{choices or ''}: {option.text}{default}"
    return textwrap.fill(text, 100, initial_indent=" " * 8, subsequent_indent=" " * 12)


def with_keywords(names: Iterable[str]) -> Callable[[Function], Function]:
    """Let a function or a class with `**keywords` take these -wave_ options and PETSc's, and no
    others. They are added to its signature and to its docstring."""

    def decorate(thing: Any) -> Any:
        function = vars(thing)["__init__"] if isinstance(thing, type) else thing
        signature = inspect.signature(function)
        *own, rest = signature.parameters.values()
        added = [name for name in dict.fromkeys(names) if name not in signature.parameters]
        known = {*added, *(one.name for one in own)}

        @functools.wraps(function)
        def checked(*arguments: Any, **keywords: Any) -> Any:
            for name in keywords.keys() - known - {"options_file"}:
                if not name.startswith(_OF_PETSC):
                    raise _refusal(thing.__name__, name, known)
            return function(*arguments, **keywords)

        more = [inspect.Parameter(name, own[0].KEYWORD_ONLY, default=None) for name in added]
        vars(checked)["__signature__"] = signature.replace(parameters=[*own, *more, rest])
        if isinstance(thing, type):
            thing.__init__ = checked  # type: ignore[misc]
        found = thing if isinstance(thing, type) else checked
        section = _HEADING + "\n".join(map(_help, added))
        found.__doc__ = "\n\n".join(map(inspect.cleandoc, (found.__doc__ or "", section)))
        return found

    return decorate
