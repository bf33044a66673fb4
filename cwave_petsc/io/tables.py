"""Tables of results, as CSV with every digit and as LaTeX for a paper."""

import csv
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from .blocks import replacing

Row = Mapping[str, Any]  # by the columns' names; a cell that is missing is left empty
_ESCAPES = {char: "\\" + char for char in "&%$#_{}"} | {
    "\\": r"\textbackslash{}", "^": r"\^{}", "~": r"\~{}", "×": r"$\times$",
    "<": "$<$", ">": "$>$", "|": "$|$",
}  # fmt: skip


class Column(NamedTuple):
    name: str
    form: str  # for `format`
    symbol: str = ""  # the heading in LaTeX, if that is not the name

    def text(self, row: Row) -> str:
        return format(row[self.name], self.form) if self.name in row else ""


def write_csv(path: Path, names: Sequence[str], rows: Iterable[Row]) -> None:
    with replacing(path) as new, new.open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, names, extrasaction="ignore")
        writer.writeheader()
        writer.writerows(rows)


def write_latex(path: Path, columns: Sequence[Column], groups: Mapping[str, Sequence[Row]]) -> None:
    """Write a tabular that needs no package. A group of rows is headed by its title, if any."""

    def line(cells: Iterable[str]) -> str:
        return " & ".join(cells) + r" \\"

    alignment = "".join("l" if column.form == "s" else "r" for column in columns)
    lines = [rf"\begin{{tabular}}{{{alignment}}}", r"\hline"]
    lines.append(line(one.symbol or _escaped(one.name.replace("_", " ")) for one in columns))
    for title, rows in groups.items():
        lines.append(r"\hline")
        if title:
            lines.append(line([rf"\multicolumn{{{len(columns)}}}{{l}}{{{_escaped(title)}}}"]))
        lines += [line(_cell(column.text(row)) for column in columns) for row in rows]
    with replacing(path) as new:
        new.write_text("\n".join([*lines, r"\hline", r"\end{tabular}", ""]), encoding="utf-8")


def _escaped(text: str) -> str:
    return text.translate(str.maketrans(_ESCAPES))


def _cell(text: str) -> str:
    if found := re.fullmatch(r"(-?[\d.]+)e([-+]\d+)", text):
        return rf"${found[1]}\cdot 10^{{{int(found[2])}}}$"
    return f"${text}$" if re.fullmatch(r"-[\d.]+", text) else _escaped(text) or "--"
