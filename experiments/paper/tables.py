"""The seven tables, in Markdown. The quick mode keeps the coarse rows."""

import math
from collections.abc import Callable, Iterator

from ..markdown import table
from . import published, runs
from .runs import Errors

_ERROR_HEADER = [
    "N", "L², ours", "paper", "difference", "order", "L∞, ours", "paper", "difference", "order",
]  # fmt: skip


def _error_rows(ours: dict[int, Errors], paper: dict[int, Errors]) -> Iterator[list[object]]:
    for n, errors in ours.items():
        row: list[object] = [n]
        for k, error in enumerate(errors):
            order = f"{math.log2(ours[n // 2][k] / error):.3f}" if n // 2 in ours else ""
            row += [f"{error:.4e}", f"{paper[n][k]:.4e}", f"{error / paper[n][k] - 1:+.2%}", order]
        yield row


def table_1(quick: bool) -> str:
    sizes = list(published.TABLE_1)[: 2 if quick else None]
    found = {n: runs.smooth_run("example1", n, 4 * n) for n in sizes}
    rows = _error_rows({n: errors for n, (errors, _) in found.items()}, published.TABLE_1)
    counts = ([found[n][1], published.TABLE_1_ITERATIONS[n]] for n in sizes)
    header = [*_ERROR_HEADER, "iterations", "paper"]
    return table(header, (row + count for row, count in zip(rows, counts, strict=True)))


def table_2(quick: bool) -> str:
    rows = []
    for steps, paper in list(published.TABLE_2.items())[: 1 if quick else None]:
        row: list[object] = [steps]
        for (top, bottom), counts in zip(published.TABLE_2_THETAS, paper, strict=True):
            options = f"{runs.PAPER} -ksp_richardson_scale {top / bottom} -wave_guess "
            ours = [
                runs.smooth_run("example1", 64, steps, options + g)[1]
                for g in ("sigma0", "previous_w")
            ]
            row += ["{} ({})".format(*ours), "{} ({})".format(*counts)]
        rows.append(row)
    header = [
        text for t in published.TABLE_2_THETAS for text in ("θ = {}/{}, ours".format(*t), "paper")
    ]
    return table(["M", *header], rows)


def _example_2(paper: dict[int, Errors], scheme: str, quick: bool) -> str:
    options = f"{runs.PAPER} -wave_scheme {scheme}"
    ours = {
        n: runs.smooth_run("example2", n, 8 * n, options)[0]
        for n in list(paper)[: 2 if quick else None]
    }
    return table(_ERROR_HEADER, _error_rows(ours, paper))


def table_5(quick: bool) -> str:
    rows = []
    for speed, (end, step) in list(published.TABLE_5.items())[: 1 if quick else None]:
        steps = round(end / step)
        ours = [
            runs.layered_iterations(speed, 200 * k, end, steps * k) for k in (1, 2)[: 2 - quick]
        ]
        rows.append([f"{1000 * speed:g}", end, *ours, *[""] * quick, published.TABLE_5_ITERATIONS])
    for speed in () if quick else (0.1, 0.01, 0.001):  # contrasts that the paper does not try
        ours = [runs.layered_iterations(speed, cells, 1.0, cells) for cells in (200, 400)]
        rows.append([f"{1000 * speed:g}", 1.0, *ours, ""])
    return table(["s₁ (m/s)", "T", "h = 15, ours", "h = 7.5, ours", "paper"], rows)


def table_6(quick: bool) -> str:
    rows = []
    for speed, paper in published.TABLE_6.items():
        sizes = list(paper)[: 1 if quick else None]
        ours = {n: runs.layered_errors(speed, n, "additive", 2 * n) for n in sizes}
        rows += [[f"{1000 * speed:g}", *row] for row in _error_rows(ours, paper)]
    return table(["s₁ (m/s)", *_ERROR_HEADER], rows)


def table_7(quick: bool) -> str:
    if quick:
        mean, most = runs.layered_errors(1.0, 200, "explicit2", 200)
        return f"For N = 200 against S₀ on that same mesh: L² {mean:.4e}, L∞ {most:.4e}.\n"
    ours = {n: runs.layered_errors(1.0, n, "explicit2", 800) for n in published.TABLE_7}
    return table(_ERROR_HEADER, _error_rows(ours, published.TABLE_7))


TABLES: dict[str, Callable[[bool], str]] = {
    "Table 1: Example 1, scheme S₀": table_1,
    "Table 2: Example 1, iterations for N = 64 (in brackets, from the previous w)": table_2,
    "Table 3: Example 2, scheme S₀": lambda quick: _example_2(published.TABLE_3, "additive", quick),
    "Table 4: Example 2, product scheme": lambda quick: _example_2(
        published.TABLE_4, "product", quick
    ),
    "Table 5: Example 3, iterations": table_5,
    "Table 6: Example 3, scheme S₀ against itself on half the step": table_6,
    "Table 7: Example 3, the explicit scheme against S₀ for N = 800": table_7,
}
