"""The variants of -wave_compare: options files and solvers' types, with + between them."""

from collections.abc import Collection
from pathlib import Path

from ..errors import InputError
from ..parallel.runtime import PETSc
from .files import Options, options_folder, parse_options
from .table import OPTIONS, SOLVER_OPTIONS


def variant_options(
    variant: str, prefix: str = "", optimizers: Collection[str] = ()
) -> tuple[Options, list[Path]]:
    """A variant's options and files. Each part is an options file, or a KSP's type.

    `prefix` is that of the KSP and of its shipped files. With `optimizers`, which are TAO's types,
    a part is one of those in place of a KSP's type.
    """
    kinds = {value for name, value in vars(PETSc.KSP.Type).items() if name.isupper()}
    option, shared = f"-{prefix}ksp_type", OPTIONS.keys() - SOLVER_OPTIONS.keys() - {"periods"}
    if optimizers:
        kinds, option, shared = set(optimizers), "-tao_type", set(OPTIONS)
    words = []
    for part in variant.split("+"):
        if prefix and (options_folder() / f"{prefix}{part}.opts").is_file():
            part = prefix + part
        is_file = Path(part).is_file() or (options_folder() / f"{part}.opts").is_file()
        is_type = part in kinds and (prefix or not is_file)
        if optimizers and not (is_type or is_file):
            raise InputError(
                f"-wave_compare names {part}, which is no optimizer and no options file. The "
                "optimizers are lbfgs, cg, newton, and TAO's types, such as bqnls and bntr."
            )
        words += [option if is_type else "-options_file", part]
    files: list[Path] = []
    options = parse_options(words, "-wave_compare", files)
    for name in options:
        if name.startswith("wave_") and name[5:] in shared:
            raise InputError(f"{variant} sets -{name}, but the variants must share one problem.")
    return options, files
