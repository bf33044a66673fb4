"""Tables of numbers in text files, as people and spreadsheets save them.

A column's title is parsed into its role (x, depth, …), its owner (source, receiver) and its unit.
"""

import csv
import functools
import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain, repeat
from pathlib import Path

import numpy as np

from ...errors import InputError, warn
from ...problem.axis_names import meaning_of, split_name, unit_in, words_of
from ...text import read_lines
from ...units import LENGTH, PRESSURE, SPEED, TIME, Unit, find_unit, is_unit_of, ratio, require_unit

SOURCE, RECEIVER = OWNERS = "source", "receiver"
LABEL, SOURCE_NUMBER = LABELS = "name", "source number"
COORDINATES = ("x", "y", "z", "depth", "elevation")
# A title with words for several roles has the first.
_ROLES = (
    "other", "elevation", "depth", "x", "y", "z", "delay", "speed", "shot", LABEL, "time",
    "amplitude", "phase",
)  # fmt: skip

NUMBER = re.compile(r"[-+]?((\d+([.,]\d*)?|[.,]\d+)([eEdD][-+]?\d+)?|nan|inf(inity)?)", re.I | re.A)
_WITH_UNIT = re.compile(r"(?<![^\s,;|\"])([-+]?[\d.,]{1,30}(?:[eE][-+]?\d+)?) ?([^\W\d][\w/]*)")
_AS_PYTHON = str.maketrans(",dD", ".ee")
_STATED_UNIT = re.compile(r"\b(?:(\w+) (?:are |is )?in|(?:(\w+) )?units?\s*[:=]) *([\w/^]+)", re.I)
_ATTENUATION_UNIT = re.compile(r"\b(?:dB|Np) ?/ ?(?:\(.*?\)|[^\s,;)\]]+)")
_MOST_LINES, _LONGEST_REMARK, _LONGEST_UNIT = 50, 500, 12
_MOST_BYTES = 2**30
_HUGE = 1e100
_COMMENT = re.compile(r"^\s*(?:%|//|```)|#(?!N/A|[A-Z/0]+[!?])")  # #N/A and #REF! are cells
_NO_UNIT = re.compile(
    r"(0\D+)?1|a\.? ?u\.?|(arb|norm|rel|dimensionless|unit|linear|factor).*", re.I
)
_SUMMARY = re.compile(
    r"\W*((grand |sub-?)?totals?|sum|summe|gesamt|mean|average|avg|count|end|eof)\b(?![-_])", re.I
)


@dataclass(frozen=True)
class Column:
    place: int
    title: str = ""  # as the file has it
    role: str | None = None
    owner: str | None = None
    unit: str | None = None  # as the file spells it; it may be none that we know
    unknown_words: tuple[str, ...] = ()  # the title's words that we do not know

    def __str__(self) -> str:
        return f"'{self.title}'" if self.title else f"column {self.place + 1}"


def _split_compound(word: str) -> list[str]:
    """Split a word such as `sx` or `zrec` into its owner and its coordinate."""
    if not meaning_of(word, *_ROLES):
        for cut in range(1, len(word)):
            for owner, name in ((word[:cut], word[cut:]), (word[cut:], word[:cut])):
                if meaning_of(owner, *OWNERS) and meaning_of(name, *COORDINATES):
                    return [owner, name]
    return [word]


def read_title(place: int, title: str, unit: str | None = None) -> Column:
    """Parse a column's title. `unit` is from a row of units, and one in the title wins."""
    name, own_unit = split_name(title)
    words = words_of(name)
    if not meaning_of(name, *COORDINATES):
        words = [part for word in words for part in _split_compound(word)]
    owner = next(filter(None, (meaning_of(word, *OWNERS) for word in words)), None)
    unknown_words = tuple(
        word for word in words if not meaning_of(word, *_ROLES, *OWNERS, "filler")
    )
    role = meaning_of(" ".join(words), *_ROLES)
    if "s" in words and meaning_of(name, "speed"):  # v_s
        role = "other"
    elif owner == SOURCE and role in (None, LABEL) and "name" not in words:
        role = SOURCE_NUMBER
    elif role is None and not unknown_words:
        role = LABEL
    return Column(place, title, role, owner, own_unit or unit, unknown_words)


def _split_joined_unit(column: Column, others: Sequence[Column]) -> Column:
    """Read a title such as `Xkm` or `timems`, unless one of the `others` plainly has that role."""
    title, vertical = column.title, {"z", "depth", "elevation"}
    if column.role or not title[:1].isalpha():
        return column
    for cut in range(max(len(title) - _LONGEST_UNIT, 1), len(title)):
        found, unit = read_title(column.place, title[:cut]), title[cut:]
        kind = LENGTH if found.role in COORDINATES else TIME * (found.role in ("time", "delay"))
        # `xin` may as well be an input as a length in inches.
        if is_unit_of(kind, unit) and unit.lower() != "in" and not found.unknown_words:
            taken = {one.role for one in others if one.owner == found.owner}
            if taken.isdisjoint(vertical if found.role in vertical else {found.role}):
                return replace(found, title=title, unit=unit)
    return column


def as_float(cell: str) -> float:
    return float(cell.translate(_AS_PYTHON))


def split_unit(cell: str) -> tuple[str, Unit | None]:
    """Split a cell such as `12.5 m` into its number and its unit. Any other has no unit."""
    found = None if NUMBER.fullmatch(cell) else _WITH_UNIT.fullmatch(cell)
    unit = find_unit(found[2]) if found else None
    return (found[1], unit) if found and unit else (cell, None)


def is_number(cell: str) -> bool:
    return bool(NUMBER.fullmatch(split_unit(cell)[0]))


def _join_units(line: str) -> str:
    return _WITH_UNIT.sub(lambda one: one[1] + one[2] if find_unit(one[2]) else one[0], line)


def _split_cells(text: str, delimiter: str | None) -> list[str]:
    """Split a line into cells. A delimiter of None stands for any run of blanks."""
    if delimiter is None:
        text = _join_units(text) if re.search(r"\d [^\W\d]", text) else text
        if '"' not in text and "'" not in text:
            return text.split()
        return [cell.strip("\"'") for cell in re.findall(r'"[^"]*"|\S+', text)]
    cells = text.split(delimiter)
    if '"' in text and len(text) < csv.field_size_limit():
        cells = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True))
    cells = [cell.strip(" \t'") for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _find_delimiter(lines: list[str]) -> str | None:
    plain = [line for line in lines if not re.search(r"[A-Za-z]{2}", line)]
    text = "\n".join(line.strip() for line in plain or lines[-2:])
    unquoted = re.sub(r'"[^"]*"', "0", text)
    for delimiter in ";|":
        if delimiter in unquoted:
            return delimiter
    if not plain:  # every row has a name or a unit, which may have blanks in it
        if "\t" in unquoted and not re.search(r"\t\s| \t", unquoted):
            return "\t"
        if re.search(r"[^\W\d],|,\s*[^\W\d]", unquoted):
            return ","
    if not re.search(r"[\d.][ \t]+[-+.\d]", unquoted) and "," in unquoted:
        return ","
    # Tabs that align columns come in runs; single ones may enclose a name with spaces.
    return "\t" if "\t" in unquoted and not re.search(r"\t\s| \t|\d +[-+.\d]", unquoted) else None


class _DecimalMarks:
    """Refuses a table whose points or commas could be thousands separators."""

    _GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")

    def __init__(self, name: str, delimiter: str | None) -> None:
        self._name, self._delimiter = name, delimiter
        self._first: dict[str, tuple[int, str]] = {}
        self._is_decimal: set[str] = set()

    def see(self, line: int, cells: list[str]) -> None:
        joined = "".join(cells)
        for mark in sorted({".", ","} - self._is_decimal):
            for cell in cells if mark in joined else ():
                if mark in cell:
                    self._first.setdefault(mark, (line, cell))
                    if not self._GROUPED.fullmatch(cell):
                        self._is_decimal.add(mark)
                        break

    @property
    def is_in_doubt(self) -> bool:
        return any(self._may_group(mark) for mark in self._first)

    def _may_group(self, mark: str) -> bool:
        return mark not in self._is_decimal and (mark == "," or self._delimiter == ";")

    def check(self) -> None:
        remedy = "Save it with decimal points, no thousands separators, and commas between cells."
        if len(self._first) == 2:
            found = " and ".join(f"'{cell}' on line {line}" for line, cell in self._first.values())
            raise InputError(f"Points and commas are mixed in {self._name}: {found}. {remedy}")
        for mark, (line, cell) in self._first.items():
            if self._may_group(mark):
                raise InputError(
                    f"Line {line} of {self._name} has '{cell}', which could be "
                    f"{cell.replace(mark, '')} or {cell.replace(mark, '.')}. {remedy}"
                )


def _is_owner(cell: str) -> bool:
    column = read_title(0, cell)
    return bool(column.owner and not column.unknown_words)


class _Header:
    """The lines above a table's numbers: its titles, any row of units, and remarks."""

    def __init__(
        self, above: list[list[str]], delimiter: str | None, width: int, blanks: int
    ) -> None:
        """Each line `above` is split at its comment mark, as NumPy writes titles as a comment.

        A row of the table has `width` cells, and then `blanks` empty ones.
        """
        self._delimiter, self._width, self._blanks = delimiter, width, blanks
        worded = [p for p in reversed(above) if re.search(r"[^\W\d_]|^[,;\t]\d", " ".join(p))]
        lines = [" ".join(parts) for parts in worded[:_MOST_LINES]]
        units = self._units(lines[0]) if lines else None
        lines = lines[units is not None :]
        place, titles = self._header(lines)
        if place == 1 and units is None and len(worded[0]) == 1:
            cells = _split_cells(lines[0], delimiter)  # presumably units that we do not know
            units = list(map(unit_in, cells)) if len(cells) == width > 1 else None
        # A line between the header and the numbers is a damaged row, if it has digits.
        lines_parts = worded[len(worded[:_MOST_LINES]) - len(lines) :]
        between = zip(lines[: place or 0], lines_parts, strict=False)
        self.stray = next((t for t, p in between if len(p) == 1 and re.search(r"\d|^#", t)), None)
        over = self._titles(lines[place + 1]) if place is not None and lines[place + 1 :] else None
        if over and all(map(_is_owner, over)):
            titles = [f"{owner} {title}" for owner, title in zip(over, titles, strict=False)]
        self.has_header = place is not None
        titled = enumerate(zip(titles, chain(units or [], repeat(None)), strict=False))
        columns = [
            read_title(k, title, unit) if self.has_header else Column(k, unit=unit)
            for k, (title, unit) in titled
        ]
        named = [column for column in columns if column.role]
        columns = [_split_joined_unit(column, named) for column in columns]
        self.columns, self.empty_columns = columns[:width], columns[width:]
        self.remarks = [text[:_LONGEST_REMARK] for k, text in enumerate(lines) if k != place]

    @property
    def advice(self) -> str:
        """A sentence on why a column may be missing, or "" if the header shows no reason."""
        if self.empty_columns:
            return f" Its column {self.empty_columns[0]} is empty: fill it in, or remove it."
        for line in self.remarks[:1]:
            names = _split_cells(re.sub(r" *[(\[].*?[)\]]", "", line), self._delimiter)
            known = sum(bool(read_title(0, name).role) for name in names)
            if known > 1 and len(names) != self._width:
                return (
                    f" '{line.strip()[:80]}' looks like its header, but has {len(names)} names "
                    f"for {self._width} columns. Give each column one name, separated as the "
                    "numbers are, and write a name with blanks as x_back or in quotes."
                )
        return ""

    def _header(self, lines: list[str]) -> tuple[int | None, list[str]]:
        """The nearest line with a title for each column, preferring one with known titles."""
        fitting = [(k, cells) for k, text in enumerate(lines) if (cells := self._titles(text))]
        named = [one for one in fitting if any(read_title(0, c).role for c in one[1] if c)]
        plain = [one for one in fitting if not _STATED_UNIT.search(lines[one[0]][:_LONGEST_REMARK])]
        return next(iter(named or plain), (None, [""] * self._width))

    def _titles(self, text: str) -> list[str] | None:
        text = text.strip(" " if self._delimiter == "\t" else " \t")
        # A unit may stand apart from its name: x (m).
        joined = re.sub(r"(?<=\w) +(?=[(\[])", "\0", text)
        joined = re.sub(r"[(\[][^()\[\]]*[)\]]", lambda one: one[0].replace(" ", "\0"), joined)
        ways = (
            _split_cells(joined, self._delimiter),
            re.findall(r"[^\s,;]+", joined),
            [*filter(None, re.split(r"\s*[\t,;]\s*|  +", joined))],
        )
        for way, cells in enumerate(ways):
            cells = [cell.replace("\0", " ") for cell in cells]
            # Words that are not separated as the numbers are, or that outnumber them, may as well
            # be a sentence.
            columns = (read_title(0, cell) for cell in cells)
            if len(cells) == self._width and not (
                way and any(one.unknown_words for one in columns)
            ):
                return cells
            is_over_blanks = not way and 0 < len(cells) - self._width <= self._blanks
            if is_over_blanks and sum(bool(one.role) for one in columns) > 1:
                return cells
        return self._with_second_coordinates(ways[0])

    def _with_second_coordinates(self, words: list[str]) -> list[str] | None:
        """The titles of `X Y Z X back Y back Z back`, where a blank also lies within a title."""
        titles, rest = list[str](), iter(words)
        for word in rest:
            is_second = word.lower() in ("x", "y", "z") and word in titles
            titles.append(f"{word} {next(rest, '')}" if is_second else word.replace("\0", " "))
        return titles if len(titles) == self._width < len(words) else None

    def _units(self, text: str) -> list[str | None] | None:
        """Each column's unit, if the line holds only units and blanks."""
        cells = self._titles(text) or _split_cells(text, self._delimiter) * bool(self._delimiter)
        if not any(cells) or len(cells) > self._width + self._blanks:
            return None
        is_bracketed = all(cell[0] in "([" for cell in cells if cell)
        is_known = any(find_unit(cell.strip("()[] ")) for cell in cells)
        is_named = any(read_title(0, cell).role not in (None, *LABELS) for cell in cells)
        if not (is_bracketed or (is_known and not is_named and not _STATED_UNIT.search(text))):
            return None
        return [unit_in(cell) for cell in cells] + [None] * (self._width - len(cells))

    def remarked_unit(self, column: Column, kind: str) -> str | None:
        """A column's unit from a remark: `units: km`, `depths in feet` or `Receivers (mm)`."""
        if kind == "attenuation":
            return next(iter(_ATTENUATION_UNIT.findall("\n".join(self.remarks))), None)
        for subject, text, is_sure in self._remarked():
            role, unit = read_title(0, subject).role, find_unit(text)
            vertical = {role, column.role} <= {"z", "depth", "elevation", None}
            is_vertical = vertical and (column.role or column.place == self._width - 1)
            if unit is None and is_sure and kind in (LENGTH, TIME, SPEED):
                return text  # to be refused
            if unit and unit.kind == kind and (role in (None, *LABELS, column.role) or is_vertical):
                return text
        return None

    def _remarked(self) -> Iterator[tuple[str, str, bool]]:
        for remark in self.remarks:
            for before_in, before_units, text in _STATED_UNIT.findall(remark):
                yield before_in or before_units, text, not (before_in or before_units)
            for subject, text in re.findall(r"(\w*) *[(\[]([\w/^]+)[)\]]", remark):
                yield subject, text, False


class Table:
    """Rows of equal length, under `columns`. `notes` lists what was skipped, for the report.

    Cells are separated by semicolons, tabs, bars, commas or spaces. A decimal comma is understood
    wherever commas do not separate cells. In a `matrix`, titles after the first may be numbers.
    """

    def __init__(self, path: str | Path, what: str, matrix: bool = False) -> None:
        self.name, self.notes = f"the {what} {path}", list[str]()
        parted = [_COMMENT.split(line, maxsplit=1) for line in read_lines(path, what, _MOST_BYTES)]
        rows = [(n, parts[0]) for n, parts in enumerate(parted, 1) if parts[0].strip(' \t;,|"')]
        if not rows:
            raise InputError(f"There are no numbers in {self.name}.")
        plain = [row for row in rows if not _SUMMARY.match(row[1])] or rows
        self._delimiter = _find_delimiter([text for _, text in plain[-200:]])
        self.width = len(self._cells(plain[-1][1]))
        start = next((i for i, (_, text) in enumerate(plain) if self._is_data(text)), None)
        if start is None:
            number, text = rows[-1]
            raise InputError(
                f"There are no rows of numbers in {self.name}: line {number} is '{text[:60]}'."
            )
        self._rows = plain[start:]
        counts = self._take_counts()
        if matrix and len(self._rows) > 1 and self._has_corner():
            self._require_same_width(self._rows.pop(0), self._rows[0])
        first = self._rows[0][0]
        self.width = len(self._cells(self._rows[0][1]))
        for number, text in rows if len(plain) < len(rows) else ():
            if number > first and (word := _SUMMARY.match(text)):
                self.notes.append(f"skipped line {number} ({word[1]})")
        self._drop_unnamed_total()
        self._check_counts(counts)
        blanks = self._rows[0][1].count(self._delimiter) + 1 - self.width if self._delimiter else 0
        self._head = _Header(parted[: first - 1], self._delimiter, self.width, blanks)
        if self._head.stray and self.width == 1:
            raise InputError(
                f"'{self._head.stray[:40]}' in {self.name} is no plain number. Correct it, or "
                "begin its line with #."
            )
        self._warn_of_gaps(parted)
        self._take_late_units(parted)
        self.columns, self.has_header = self._head.columns, self._head.has_header
        self.empty_columns, self.advice = self._head.empty_columns, self._head.advice
        self.remarked_unit = self._head.remarked_unit
        self.remarks, self._marks = self._head.remarks, _DecimalMarks(self.name, self._delimiter)

    @property
    def title(self) -> str:
        return "T" + self.name[1:]

    def __len__(self) -> int:
        return len(self._rows)

    def _cells(self, text: str) -> list[str]:
        return _split_cells(text, self._delimiter)

    def _is_data(self, text: str) -> bool:
        """Whether a line is a row. One with a typing error counts, so that it is reported."""
        cells = self._cells(text)
        numbers = sum(map(is_number, cells))
        if len(cells) == self.width > 0 and (numbers or re.fullmatch(r"[-+.]?\d\S*|#.*", cells[0])):
            return True
        return 2 * numbers > len(cells)

    def _warn_of_gaps(self, parted: list[list[str]]) -> None:
        """Warn of a blank line in a table of one column, where it may be an empty cell."""
        first, last = self._rows[0][0], self._rows[-1][0]
        blanks = [
            n for n in range(first, last) if self.width == 1 and not "#".join(parted[n]).strip()
        ]
        if 0 < len(blanks) < len(self) - 1 and not (blanks[1:] and np.ptp(np.diff(blanks)) == 0):
            warn(
                f"Line {blanks[0] + 1} of {self.name} is blank. If a value is missing, fill it in."
            )

    def _take_late_units(self, parted: list[list[str]]) -> None:
        """Take a `units: km` under the last row as a remark, and warn of other late units."""
        first, last, remarks = self._rows[0][0], self._rows[-1][0], self._head.remarks
        stated = {find_unit(one[2]) for text in remarks for one in _STATED_UNIT.findall(text)}
        for number, parts in enumerate(parted[first - 1 :], first):
            for found in _STATED_UNIT.finditer(parts[1][:_LONGEST_REMARK]) if parts[1:] else ():
                unit, is_labelled = find_unit(found[3]), not found[1]
                if unit in stated - {None} or not (unit or is_labelled):
                    continue
                if not (number > last and is_labelled and unit) or any(
                    one and one.kind == unit.kind for one in stated
                ):
                    warn(
                        f"We skip '{found[0]}' on line {number} of {self.name}, which is not above "
                        "the rows. If it gives the unit of a column, put that into its title."
                    )
                    return
                remarks.append(found[0])
                stated.add(unit)

    def _require_same_width(self, row: tuple[int, str], other: tuple[int, str]) -> None:
        counts = [len(self._cells(text)) for _, text in (row, other)]
        if counts[0] != counts[1]:
            raise InputError(
                f"Line {row[0]} of {self.name} has {counts[0]} values, and line {other[0]} has "
                f"{counts[1]}. Fill every cell, use no thousands separator, and begin a line of "
                "text with #."
            )

    def _has_corner(self) -> bool:
        first, second = (self._cells(text) for _, text in self._rows[:2])
        has_name = len(first) > 2 and not re.search(r"\d|^(nan|inf|#)", first[0], re.I)
        return has_name and is_number(second[0] if second else "")

    def _take_counts(self) -> tuple[int, list[int]] | None:
        """Remove a first row of counts, narrower than the rest. Return its line and the counts."""
        number, text = self._rows[0]
        cells = self._cells(text)
        if not (len(cells) < self.width and all(re.fullmatch(r"[0-9]{1,12}", c) for c in cells)):
            return None
        start = next((i for i, row in enumerate(self._rows) if i and self._is_data(row[1])), None)
        if start is None:
            return None
        self._rows = self._rows[start:]
        return number, list(map(int, cells))

    def _check_counts(self, found: tuple[int, list[int]] | None) -> None:
        if found is None:
            if self.width == 1 and len(self) > 2 and self._rows[0][1].strip() == str(len(self) - 1):
                warn(
                    f"The first value in {self.name} is the count of the others, and is read as "
                    "one of them. If it is that count, begin its line with #."
                )
            return
        number, counts = found
        if len(self) not in counts[:1] and math.prod(counts) != len(self) * self.width:
            raise InputError(
                f"Line {number} of {self.name} has {len(counts)} values, {counts}, above "
                f"{len(self)} rows of {self.width}. If it counts them, rows are missing or extra; "
                "otherwise fill it, or begin it with #."
            )
        self.notes.append(f"skipped line {number} (the count)")

    def _drop_unnamed_total(self) -> None:
        cells = self._cells(self._rows[-1][1])
        if len(self) > 2 and len(cells) == self.width > 1 and not cells[0]:
            rows = [self._cells(text)[1:] for _, text in self._rows]
            if all(len(row) == self.width - 1 and all(map(NUMBER.fullmatch, row)) for row in rows):
                values = np.array([list(map(as_float, row)) for row in rows])
                if np.isfinite(values).all() and np.allclose(values[:-1].sum(axis=0), values[-1]):
                    self.notes.append(f"skipped line {self._rows.pop()[0]} (the sums)")

    def unit(self, column: Column, kind: str) -> Unit | None:
        """A column's unit: from its title, the row under that, or a remark."""
        text = column.unit or self.remarked_unit(column, kind)
        return require_unit(text, kind, f"{column} of {self.name}") if text else None

    def factors(self, column: Column) -> np.ndarray:
        """A column of amplitudes or other plain factors. Pressures are converted to Pa."""
        if not column.unit or is_unit_of(PRESSURE, column.unit):
            values, unit = self.measured(column, PRESSURE)
            return values * (unit.size if unit else 1)
        if column.unit.lower().startswith("db"):
            raise InputError(f"{column} of {self.name} must hold linear factors. Convert it.")
        if column.unit != "%" and not _NO_UNIT.fullmatch(column.unit):
            warn(
                f"We cannot convert the {column.unit} of {column} in {self.name}, and take its "
                "numbers as they are. If that is what you mean, remove the unit."
            )
        return self.numbers([column.place])[:, 0] / (100 if column.unit == "%" else 1)

    def measured(self, column: Column, kind: str) -> tuple[np.ndarray, Unit | None]:
        """A column's numbers, and their unit if that is stated anywhere, the cells included."""
        unit, own = self.unit(column, kind), list[Unit | None]()
        if (values := self._plain(column)) is not None:
            return values, unit
        values = self._read([column.place], own)[:, 0]
        if not any(own):
            return values, unit
        if unit is None and not all(own):
            number = self._rows[own.index(None)][0]
            raise InputError(
                f"Line {number} of {self.name} has no unit in {column}, where others have one. "
                "Give each a unit, or put it into the header."
            )
        unit = unit or own[0]
        assert unit is not None
        for one in {*filter(None, own)}:
            require_unit(one.symbol, kind, f"A cell in {column} of {self.name}")
        return values * [ratio(one or unit, unit) for one in own], unit

    def _plain(self, column: Column) -> np.ndarray | None:
        """Parse a column quickly, if it holds only plain and unambiguous numbers."""
        cells = self.texts(column)
        if self._delimiter == ";" or re.search(r"[^-+.\deE ]", " ".join(cells), re.A):
            return None
        try:
            values = np.array(list(map(float, cells)))
        except ValueError:
            return None
        if (row := next((k for k, cell in enumerate(cells) if "." in cell), None)) is not None:
            self._marks.see(self._rows[row][0], cells[row:])
        self._marks.check()
        return values if (np.abs(values) < _HUGE).all() else None

    def texts(self, column: Column) -> list[str]:
        return [cells[column.place] for cells in self._split_rows]

    @functools.cached_property
    def _split_rows(self) -> list[list[str]]:
        return [self._row(number, text) for number, text in self._rows]

    def numbers(self, places: Sequence[int] | None = None) -> np.ndarray:
        """The chosen columns, or all, as [row, column]."""
        return self._read(range(self.width) if places is None else places, None)

    def _row(self, number: int, text: str) -> list[str]:
        cells = self._cells(text)
        if len(cells) != self.width:
            self._require_same_width((number, text), self._rows[0])
        return cells

    def _read(self, places: Sequence[int], units: list[Unit | None] | None) -> np.ndarray:
        """Parse some columns. If `units` is a list, a single column's units are appended to it."""
        if len(self) * len(places) > sum(len(text) for _, text in self._rows):
            for number, text in self._rows:  # some are short, and the array could be huge
                self._row(number, text)
        values = np.empty((len(self), len(places)))
        for row, (number, text) in enumerate(self._rows):
            whole = self._row(number, text)
            cells = [whole[place] for place in places]
            if units is not None:
                cells[0], unit = split_unit(cells[0])
                units.append(unit)
            if not all(map(NUMBER.fullmatch, cells)):
                k = next(k for k, cell in enumerate(cells) if not NUMBER.fullmatch(cell))
                remedy = "Use no thousands separators" if cells[k] else "Fill the empty cell"
                raise InputError(
                    f"Line {number} of {self.name} has '{cells[k][:40]}' in "
                    f"{self.columns[places[k]]}, which is no plain number. {remedy}, and begin a "
                    "line of text with #."
                )
            self._marks.see(number, cells)
            values[row] = list(map(as_float, cells))
        if not (is_sound := np.abs(values) < _HUGE).all():
            row, column = np.argwhere(~is_sound)[0]
            number, text = self._rows[row]
            raise InputError(
                f"Line {number} of {self.name} has '{self._cells(text)[places[column]]}' in column "
                f"{places[column] + 1}. Every value must be finite, and under {_HUGE:g}."
            )
        if self._marks.is_in_doubt:  # which the other columns may settle
            for number, text in self._rows:
                self._marks.see(number, list(filter(NUMBER.fullmatch, self._cells(text))))
        self._marks.check()
        return values

    def named(self, *roles: str) -> list[Column]:
        """The columns that have these roles, in their order."""
        return [column for role in roles for column in self.columns if column.role == role]

    def warn_of_unknown_titles(self, used: Sequence[Column]) -> None:
        """Warn of columns that are taken by their place, as their titles mean nothing to us."""
        titled = list(used)
        for remark in self.remarks[:1] * (not self.has_header):  # not separated as the numbers are
            words = re.split(r"\s*[,;|\t]\s*", remark.strip())
            if len(words) == self.width and all(word.isalnum() for word in words):
                titled = [Column(one.place, words[one.place]) for one in used]
        known = "x axis", "z axis", "topography", "pressure"
        unknown = [c for c in titled if re.search(r"[^\W\d]", c.title) and not c.role]
        if len(used) > 1 and (unknown := [c for c in unknown if not meaning_of(c.title, *known)]):
            warn(
                f"We do not understand {listed(unknown)} in the header of {self.name}, and take "
                "the columns by their order. Give each a title that we know, with any unit in "
                "brackets, as in x (km) or time (ms). If the line is no header, remove it."
            )

    def skip_others(self, used: Sequence[Column], expected: Sequence[Column] = ()) -> None:
        """Note the unused columns, and warn of those that are neither labels nor `expected`."""
        places = {column.place for column in used}
        others = [column for column in self.columns if column.place not in places]
        others += self.empty_columns
        if others:
            self.notes.append(f"skipped {listed(others)}")
        if unexpected := [c for c in others if c.role not in LABELS and c not in expected]:
            advice = self.advice if self.empty_columns else ""
            warn(f"We have no use for {listed(unexpected)} of {self.name}, and skip that.{advice}")
        for column in used:
            if column.unknown_words and column.role:
                warn(
                    f"{column} of {self.name} is read as {column.role}, though "
                    f"'{column.unknown_words[0]}' means nothing to us. Put a unit in brackets."
                )


def listed(columns: Sequence[Column]) -> str:
    return ", ".join(map(str, columns[:8])) + ", …" * (len(columns) > 8)
