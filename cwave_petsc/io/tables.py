"""Tables of numbers in text files, as people and spreadsheets save them."""

import csv
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ..errors import InputError
from ..text import read_lines

MOST_BYTES = 2**30
_NUMBER = re.compile(r"[-+]?((\d+[.,]?\d*|[.,]\d+)([eEdD][-+]?\d+)?|nan|inf(inity)?)", re.I | re.A)
_COMMENT = re.compile(r"^\s*(?:%|//)|#(?!N/A|[A-Z/0]+[!?])")  # #N/A and #REF! are cells
_AS_PYTHON = str.maketrans(",dD", ".ee")


class Table:
    """Rows of equal length. Titles, comments and blank rows are dropped, and `header` is kept.

    Cells are parted by semicolons, tabs, bars, commas or spaces. A decimal comma is understood
    wherever commas do not part the cells.
    """

    def __init__(self, path: str | Path, what: str) -> None:
        self.name = f"the {what} {path}"
        parted = [_COMMENT.split(line, maxsplit=1) for line in read_lines(path, what, MOST_BYTES)]
        rows = [(n, parts[0]) for n, parts in enumerate(parted, 1) if parts[0].strip(' \t;,|"')]
        if not rows:
            raise InputError(f"There are no numbers in {self.name}.")
        self._delimiter = _find_delimiter([text for _, text in rows[-200:]])
        self.width = len(self._cells(rows[-1][1]))
        start = next((i for i, (_, text) in enumerate(rows) if self._is_data(text)), None)
        if start is None:
            number, text = rows[-1]
            raise InputError(
                f"There are no rows of numbers in {self.name}: line {number} is '{text[:60]}'."
            )
        self._rows = rows[start:]
        self.width = len(self._cells(self._rows[0][1]))
        # A comment may be the header, as numpy.savetxt writes it.
        above = [" ".join(parts) for parts in parted[: self._rows[0][0] - 1]]
        self.header = self._find_header(above)

    def _cells(self, text: str) -> list[str]:
        if self._delimiter is None:
            return [cell.strip("\"'") for cell in text.split()]
        cells = text.split(self._delimiter)
        if '"' in text:
            cells = next(csv.reader([text], delimiter=self._delimiter, skipinitialspace=True))
        cells = [cell.strip(" \t'") for cell in cells]
        while cells and not cells[-1]:
            cells.pop()
        return cells

    def _is_data(self, text: str) -> bool:
        """A row with a typing error counts, so that it is reported and not taken for a title."""
        cells = self._cells(text)
        numbers = sum(bool(_NUMBER.fullmatch(cell)) for cell in cells)
        if len(cells) == self.width and (numbers or re.fullmatch(r"[-+.]?\d\S*", cells[0])):
            return True
        return 2 * numbers > len(cells)

    def _find_header(self, above: list[str]) -> list[str]:
        for text in reversed(above):
            # A unit may stand apart from its name: x (m).
            cells = self._cells(re.sub(r" +(?=[(\[])", "", text))
            cells = cells if len(cells) == self.width else re.findall(r"[^\s,;]+", text)
            if (
                len(cells) == self.width
                and re.search(r"(?<![(\[])\b[A-Za-z]", " ".join(cells))
                and not cells[0].startswith(("(", "["))
            ):
                return [cell.lower() for cell in cells]
        return []

    def numbers(self, columns: Sequence[int] | None = None) -> np.ndarray:
        """The chosen columns, or all, as [row, column]."""
        columns = range(self.width) if columns is None else columns
        values = np.empty((len(self._rows), len(columns)))
        marks = _DecimalMarks(self.name, self._delimiter)
        for row, (number, text) in enumerate(self._rows):
            cells = self._cells(text)
            if len(cells) != self.width:
                raise InputError(
                    f"Line {number} of {self.name} has {len(cells)} values, and line "
                    f"{self._rows[0][0]} has {self.width}. Fill every cell, use no thousands "
                    "separator, and begin a line of text with #."
                )
            cells = [cells[column] for column in columns]
            for cell in cells:
                if not _NUMBER.fullmatch(cell):
                    raise InputError(
                        f"Line {number} of {self.name} has '{cell[:40]}', which is no plain "
                        "number. Use no units or thousands separators, and begin a line of text "
                        "with #."
                    )
            marks.see(number, cells)
            values[row] = [float(cell.translate(_AS_PYTHON)) for cell in cells]
            if not np.isfinite(values[row]).all():
                column = int(np.argmin(np.isfinite(values[row])))
                raise InputError(
                    f"Line {number} of {self.name} has '{cells[column]}' in column "
                    f"{columns[column] + 1}. Every value must be finite."
                )
        marks.check()
        return values


def _find_delimiter(lines: list[str]) -> str | None:
    """None stands for any run of blanks."""
    lines = [line.strip() for line in lines if not re.search(r"[A-Za-z]{2}", line)] or lines[-1:]
    text = "\n".join(lines)
    unquoted = re.sub(r'"[^"]*"', "0", text)
    for delimiter in ";|":
        if delimiter in unquoted:
            return delimiter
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
        for mark in {".", ","} - self._is_decimal:
            for cell in cells:
                if mark in cell:
                    self._first.setdefault(mark, (line, cell))
                    if not self._GROUPED.fullmatch(cell):
                        self._is_decimal.add(mark)
                        break

    def check(self) -> None:
        remedy = "Save it with decimal points, no thousands separators, and commas between cells."
        if len(self._first) == 2:
            found = " and ".join(f"'{cell}' on line {line}" for line, cell in self._first.values())
            raise InputError(f"Points and commas are mixed in {self._name}: {found}. {remedy}")
        for mark, (line, cell) in self._first.items():
            if mark not in self._is_decimal and (mark == "," or self._delimiter == ";"):
                raise InputError(
                    f"Line {line} of {self._name} has '{cell}', which could be "
                    f"{cell.replace(mark, '')} or {cell.replace(mark, '.')}. {remedy}"
                )
