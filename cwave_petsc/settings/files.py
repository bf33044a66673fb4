"""Command lines and options files, read into one ordered set of options."""

import re
import shlex
from collections.abc import Iterable
from pathlib import Path

from ..errors import InputError, suggestion
from ..text import read_lines
from ..units import find_unit

Options = dict[str, str | None]  # the names have no dash
MOST_BYTES = 2**20
_DEEPEST_NESTING = 16
_AWAIT_FORMULAS = (("wave_exact", None), ("wave_rho", None))


def options_folder() -> Path:
    """Return the folder of the options files that come with the package, such as paper.opts.

    `-options_file NAME` finds them there by name, from any working directory.
    """
    package = Path(__file__).parents[1]
    installed = package / "options_files"
    return installed if installed.is_dir() else package.parent / "options"


def split_words(line: str, where: str) -> list[str]:
    line = re.sub(r"""("[^"]*"|'[^']*')|(?:^|\s)#.*""", lambda found: found[1] or "", line)
    lexer = shlex.shlex(line, posix=True)
    lexer.whitespace_split, lexer.escape, lexer.commenters = True, "", ""
    try:
        return list(lexer)
    except ValueError:
        raise InputError(f"{where} has a quote that is not closed.") from None


def parse_options(words: Iterable[str], where: str, files: list[Path] | None = None) -> Options:
    """Parse a command line. A later option replaces an earlier one of the same name.

    Each -options_file is read in its place, and added to `files`. Errors begin with `where`.
    """
    return _combine([(list(words), where)], 0, [] if files is None else files)


def _combine(lines: list[tuple[list[str], str]], depth: int, files: list[Path]) -> Options:
    options: Options = {}
    prefixes: list[str] = []
    for words, where in lines:
        for name, value in _pairs(words, where):
            if name == "options_file":
                included = _read(value, depth, files)
                options |= {"".join(prefixes) + k: v for k, v in included.items()}
            elif name == "prefix_push":
                prefixes.append(value or "")
            elif name == "prefix_pop":
                prefixes = prefixes[:-1]
            else:
                options["".join(prefixes) + name] = value
    return options


def _pairs(words: list[str], where: str) -> list[tuple[str, str | None]]:
    pairs: list[tuple[str, str | None]] = []
    for word in words:
        if pairs and pairs[-1] in _AWAIT_FORMULAS and re.fullmatch(r"-[^_]+", word):
            pairs[-1] = (pairs[-1][0], f"({word})")  # or PETSc would take -sin(x) for an option
        elif re.match(r"--?[A-Za-z_]", word) and word.lower() not in ("-inf", "-nan"):
            name, equals, value = word.lstrip("-").partition("=")
            if not re.fullmatch(r"[\w-]+", name, flags=re.ASCII):
                raise InputError(f"{where} has '{word}'. Put a space between a name and its value.")
            pairs.append((name.lower(), value if equals else None))
        elif pairs and pairs[-1][1] is None:
            pairs[-1] = (pairs[-1][0], word)
        elif pairs and (pairs[-1][1] or " ")[-1].isdigit() and find_unit(word):
            pairs[-1] = (pairs[-1][0], f"{pairs[-1][1]}{word}")
        else:
            raise InputError(
                f"{where} has '{word}' where an option should begin. An option begins with a dash "
                "and takes one value: join numbers with commas, quote a path that has spaces, and "
                "begin a comment with #."
            )
    return pairs


def _read(name: str | None, depth: int, files: list[Path]) -> Options:
    if not name:
        raise InputError("-options_file needs the path of a file.")
    if depth >= _DEEPEST_NESTING:
        raise InputError(f"The options file {name} includes itself. Remove that -options_file.")
    files.append(path := _locate(name))
    lines = read_lines(path, "options file", MOST_BYTES)
    if not "".join(lines).strip():
        raise InputError(f"The options file {name} is empty. Save it again, or leave it out.")
    places = [f"Line {number} of {name}" for number in range(1, len(lines) + 1)]
    words = [(split_words(line, place), place) for line, place in zip(lines, places, strict=True)]
    return _combine(words, depth + 1, files)


def _locate(name: str) -> Path:
    """Find a file. If it does not exist, `x`, `x.opts` and `options/x.opts` mean a shipped one."""
    path = Path(name).expanduser()
    if path.is_file() or str(path.parent) not in (".", "options"):
        return path
    shipped = {file.stem: file for file in options_folder().glob("*.opts")}
    stem = path.name.removesuffix(".opts")
    if stem not in shipped:
        raise InputError(
            f"The options file {name} does not exist in {Path.cwd()}, nor among ours in "
            f"{options_folder()}.{suggestion(stem, shipped)}"
        )
    return shipped[stem]


def as_words(options: Options) -> list[str]:
    return [word for name, value in options.items() for word in (f"-{name}", value) if word]
