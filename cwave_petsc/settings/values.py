"""The kinds of value that an option takes."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

from ..units import LENGTH, PRESSURE, TIME, Measure, find_unit

_TRUTH = {"": True, "1": True, "true": True, "yes": True, "on": True}
_TRUTH |= {"0": False, "false": False, "no": False, "off": False}


@dataclass(frozen=True)
class Kind:
    """A type of option value: how it is parsed, and how it is described."""

    placeholder: str  # in -help
    meaning: str  # in an error
    parse: Callable[[str], Any]  # raises ValueError or KeyError
    choices: tuple[str, ...] = ()
    # Set if the value names input files, which the command then never overwrites. A model may be
    # given as FILE:NAME, and may keep its values in a second file. Traces may be in many files.
    # Code is FILE.py:NAME.
    reads: Literal["file", "model", "traces", "code"] | None = None


def is_on(text: str | None) -> bool:
    """Tell whether a flag with this value is set. None stands for a flag that is not given."""
    return text is not None and _TRUTH.get(text.lower(), True)


def _number(text: str) -> float:
    top, slash, bottom = text.partition("/")
    value = float(top) / (float(bottom) or math.nan) if slash else float(top)
    if not math.isfinite(value):
        raise ValueError(text)
    return value


def _positive(text: str) -> float:
    if _number(text) <= 0:
        raise ValueError(text)
    return _number(text)


def _count(text: str) -> int:
    if not _positive(text).is_integer():
        raise ValueError(text)
    return int(_positive(text))


def _bytes(text: str) -> float:
    if not (found := re.fullmatch(r"([\d.e+]+) *([kmgt])(i?)b?", text.lower())):
        raise ValueError(text)
    return _positive(found[1]) * (1024 if found[3] else 1000) ** ("kmgt".index(found[2]) + 1)


def _word(text: str) -> str:
    if not text:
        raise ValueError(text)
    return text


def _number_or_path(text: str) -> float | str:
    try:
        return _number(text)
    except ValueError:
        return _word(text)


def _several(parse: Callable[[str], Any], separator: str = ",") -> Callable[[str], tuple]:
    return lambda text: tuple(parse(piece.strip()) for piece in re.split(separator, text))


def _measured(parse: Callable[[str], float], kind: str) -> Callable[[str], float]:
    """The parser of a number that may have a unit after it, as in 40us."""

    def read(text: str) -> float:
        found = re.fullmatch(r"([-+]?[\d.]+(?:e[-+]?\d+)?) *([^\W\d].*)", text, re.I)
        if found is None or (unit := find_unit(found[2])) is None or unit.kind != kind:
            return parse(text)
        return Measure.of(parse(found[1]), unit)

    return read


def _several_measured(parse: Callable[[str], float], kind: str) -> Callable[[str], tuple]:
    """The parser of a list of numbers with units. A unit on the last alone applies to all."""

    def read(text: str) -> tuple:
        *others, last = _several(_measured(parse, kind))(text)
        if isinstance(last, Measure) and not any(isinstance(x, Measure) for x in others):
            others = [Measure.of(x, last.unit) for x in others]
        return (*others, last)

    return read


def measure(plain: Kind, kind: str) -> Kind:
    """The `plain` kind of numbers, extended to accept a unit of this `kind`, such as LENGTH."""
    number = _positive if plain in (POSITIVE, POSITIVES) else _number
    parse = (_measured if plain in (NUMBER, POSITIVE) else _several_measured)(number, kind)
    meaning = f"{plain.meaning}, with or without a unit of {kind}"
    return Kind(plain.placeholder, meaning, _several(parse, "[:;]") if plain is POINTS else parse)


def _seconds(text: str) -> float:
    minutes = re.fullmatch(r"(.*\d) *min", text)
    value = 60 * _number(minutes[1]) if minutes else _measured(_number, TIME)(text)
    if value < 0:
        raise ValueError(text)
    return value * value.unit.size if isinstance(value, Measure) else value


def _pascals(text: str) -> float:
    value = _measured(_number, PRESSURE)(text)
    return value * value.unit.size if isinstance(value, Measure) else value


def _share(text: str) -> float:
    if (share := _positive(text.removesuffix("%")) / (100 if text.endswith("%") else 1)) > 1:
        raise ValueError(text)
    return share


def _element(text: str) -> tuple:
    word, _, sizes = text.replace(":", ",").partition(",")
    return (_word(word), *_several_measured(_positive, LENGTH)(sizes))


def _mute(text: str) -> tuple:
    pairs = [pair.split(",") for pair in re.split("[:;]", text)]
    offset, time = _measured(_number, LENGTH), _measured(_number, TIME)
    return tuple((offset(x), time(t)) for x, t in (pairs if "," in text else [("0", text)]))


def _shot_ranges(text: str) -> tuple[range, ...]:
    found = []
    for piece in text.split(","):
        first, *others = map(int, re.split(r"(?<=\d)[:-]", piece))
        last, step, *rest = [*others, 1] if len(others) == 1 else others or (first, 1)
        if rest or step < 1 or last < first:
            raise ValueError(text)
        found.append(range(first, last + 1, step))
    return tuple(found)


def _truth_or_shared(text: str) -> bool | str:
    return "shared" if text.lower() == "shared" else _TRUTH[text.lower()]


def _sweep(text: str) -> tuple[str, tuple[str, ...]]:
    if not (found := re.fullmatch(r"(\w+)[=:](.+)", text, re.ASCII)):
        raise ValueError(text)
    return found[1].lower(), _several(_word, ";" if ";" in text else ",")(found[2])


def unit(kind: str, *examples: str) -> Kind:
    def parse(text: str) -> str:
        if (found := find_unit(text)) is None or found.kind != kind:
            raise ValueError(text)
        return found.symbol

    return Kind("UNIT", f"a unit of {kind}, such as {', '.join(examples)}", parse, examples)


def choice(*values: str | int) -> Kind:
    parse = {str(value): value for value in values}
    words = tuple(parse)
    return Kind("|".join(words), f"one of {', '.join(words)}", lambda t: parse[t.lower()], words)


def any_word(*examples: str) -> Kind:
    """Any word, in lower case. The code that uses the option checks it against its own list."""
    meaning = f"a name, such as {', '.join(examples)}"
    return Kind("|".join([*examples, "…"]), meaning, lambda text: _word(text).lower(), examples)


def file_and_name(text: str) -> tuple[str, str]:
    """Split FILE.py:NAME. A part that the text does not have is ""."""
    found = re.fullmatch(r"(.+\.py)(?::(\w+))?", text)
    return (found[1], found[2] or "") if found else ("", "")


def choice_or_code(*words: str) -> Kind:
    """One of the words, or a name in a Python file."""
    one = choice(*words)

    def parse(text: str) -> str:
        return text if file_and_name(text)[0] else one.parse(text)

    meaning = f"{one.meaning}, or FILE.py:NAME"
    return Kind(f"{one.placeholder}|FILE.py:NAME", meaning, parse, words, reads="code")


def choices(*words: str) -> Kind:
    one = choice(*words)
    return Kind(",".join(words), f"some of {', '.join(words)}", _several(one.parse), words)


FLAG = Kind("", "true, false or no value", lambda text: _TRUTH[text.lower()])
NUMBER = Kind("X", "a number with a decimal point, such as 0.25 or 1/12", _number)
POSITIVE = Kind("X", "a positive number with a decimal point, such as 0.25", _positive)
COUNT = Kind("N", "a positive whole number", _count)
NUMBERS = Kind("X,…", "numbers with commas and no spaces between", _several(_number))
POSITIVES = Kind("X,…", "positive numbers with commas and no spaces between", _several(_positive))
COUNTS = Kind("N,…", "positive whole numbers, such as 500,174", _several(_count, "[,x×]"))
POINTS = Kind("X,Z:…", "positions such as 100,40 or 100,40:300,40", _several(NUMBERS.parse, "[:;]"))
PASCALS = Kind("X", "a number, or a pressure with a unit such as kPa", _pascals)
SECONDS = Kind("SECONDS", "a time in seconds, or with a unit such as ms or min", _seconds)
SHARE = Kind("X", "a share up to 1, such as 0.1 or 10%", _share)
ELEMENT = Kind("SHAPE,X,…", "a shape and its sizes, such as disc,6 or rectangle,0.3,5", _element)
BYTES = Kind("SIZE", "a size with its unit, such as 4GiB or 500MB", _bytes)
WORD = Kind("NAME", "a name", _word)
WORDS = Kind("NAME,…", "names with commas between", _several(_word))
FORMULA = Kind("FORMULA", "a formula in quotes, such as '2 + sin(x)'", _word)
SWEEP = Kind("NAME=X,…", "an option's name and its values, such as cells=16,32,64", _sweep)
FOLDER = Kind("PATH", "a path", _word)
PATH = Kind("PATH", "a path", _word, reads="file")
PATHS = Kind("PATH,…", "paths with commas between", _several(_word), reads="file")
OPTIONAL_PATH = Kind("[PATH]", "a path or no value", str, reads="file")
MODEL = Kind("PATH", "the path of a model file", _word, reads="model")
NUMBER_OR_MODEL = Kind("X|PATH", "a number, or a model file", _number_or_path, reads="model")
VIEWER = Kind("[VIEWER]", "a PETSc viewer", str)
TRACES = Kind("PATH,…", "paths with commas between, or a pattern", _word, reads="traces")
MUTE = Kind("OFFSET,TIME:…", "one time, or pairs such as 0,0.3:2000,1.6", _mute)
SHOT_RANGES = Kind("N,FIRST:LAST,…", "shots' numbers or ranges, such as 3,10:40:5", _shot_ranges)
FLAG_OR_SHARED = Kind("", "true, false, shared or no value", _truth_or_shared)
