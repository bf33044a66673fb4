"""The table of options, written out for -help and for the docs."""

import textwrap

from .table import COMMAND_GROUPS, SOLVER_GROUPS, Option

EQUATION = "cwave-petsc solves ρ(x)u_tt − Σ a_k²∂_k²u = f, where ρ = 1/speed², in 1D, 2D and 3D."
_MARKDOWN_HEAD = """\
# Options

<!-- Generated: ./run python -m cwave_petsc.settings.reference > docs/options.md -->

A later option replaces an earlier one, and `-options_file` puts a file's options in its place on
the command line. A solver's prefix goes before ours and PETSc's alike: `-left_wave_scheme`,
`-left_ksp_type`. A flag takes no value, or `true` or `false`. PETSc's own options keep their
names; [solvers.md](solvers.md) gives the defaults that we set for them.
"""


def _text(option: Option) -> str:
    default = str(option.default).lower()
    return option.text + (f" Default: {default}." if option.default else "")


def help_text(groups: dict[str, list[Option]], prefix: str = "") -> str:
    lines = []
    for title, options in groups.items():
        lines += ["", f"{title}:"]
        for option in options:
            lines.append(f"  -{prefix}wave_{option.name} {option.kind.placeholder}".rstrip())
            lines.append(textwrap.indent(textwrap.fill(_text(option), 90), " " * 6))
    return "\n".join(lines)


def markdown() -> str:
    lines = [_MARKDOWN_HEAD]
    for reader, groups in (("Every solver", SOLVER_GROUPS), ("The command alone", COMMAND_GROUPS)):
        lines += [f"## {reader}", ""]
        for title, options in groups.items():
            lines += [f"### {title}", "", "| option | value | meaning |", "|---|---|---|"]
            for option in options:
                value = option.kind.placeholder.replace("|", " \\| ")
                lines.append(f"| `-wave_{option.name}` | {value} | {_text(option)} |")
            lines.append("")
    return "\n".join(lines)


if __name__ == "__main__":
    print(markdown(), end="")
