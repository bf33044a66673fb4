"""From the lines of a table to its cells, and from cells to numbers."""

import csv
import re

from ...errors import InputError
from ...units import Unit, find_unit

NUMBER = re.compile(r"[-+]?((\d+([.,]\d*)?|[.,]\d+)([eEdD][-+]?\d+)?|nan|inf(inity)?)", re.I | re.A)
_WITH_UNIT = re.compile(r"(?<![^\s,;|\"])([-+]?[\d.,]{1,30}(?:[eE][-+]?\d+)?) ?([^\W\d][\w/]*)")
_AS_PYTHON = str.maketrans(",dD", ".ee")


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


def split_cells(text: str, delimiter: str | None) -> list[str]:
    """A delimiter of None stands for any run of blanks."""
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


def find_delimiter(lines: list[str]) -> str | None:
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


class DecimalMarks:
    """Refuses a table whose points or commas could be thousands separators."""

    _GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")

    def __init__(self, name: str, delimiter: str | None) -> None:
        self._name, self._delimiter = name, delimiter
        self._first: dict[str, tuple[int, str]] = {}
        self._is_decimal: set[str] = set()

    def see(self, line: int, cells: list[str]) -> None:
        joined = "".join(cells)
        for mark in {".", ","} - self._is_decimal:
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
