"""The sides of the box, and how the field goes on past each kind of end."""

from typing import Any

import numpy as np

from ..errors import InputError, one_of
from . import checks

Side = tuple[int, int]  # the axis, and 0 for its lower end or 1 for its upper
FIXED, RIGID, PERIODIC = "fixed", "rigid", "periodic"  # odd, even, repeating
Ends = tuple[str, str]  # of an axis; an absorbing layer ends fixed
BOTH_FIXED: Ends = (FIXED, FIXED)


def side_names(dim: int) -> dict[str, Side]:
    """The names of the sides. The last axis is depth, or z, so `top` is its lower end."""
    pairs = [(f"{checks.AXES[axis]}min", f"{checks.AXES[axis]}max", axis) for axis in range(dim)]
    pairs += [("left", "right", 0), ("top", "bottom", dim - 1)]
    pairs += [("front", "back", 1)] if dim == 3 else [("zmin", "zmax", dim - 1)]
    return {name: (axis, end) for *names, axis in pairs for end, name in enumerate(names)}  # type: ignore[misc]


def side_name(side: Side, dim: int) -> str:
    """The one that messages and reports use."""
    axis, end = side
    pair = (
        ("top", "bottom") if 0 < axis == dim - 1 else (("left", "right"), ("front", "back"))[axis]
    )
    return pair[end]


def _words(given: Any) -> tuple[Any, ...]:
    if given is None or isinstance(given, int | np.bool_):
        return ("all",) * bool(given)
    return (
        tuple(given.replace(",", " ").split()) if isinstance(given, str) else checks.as_tuple(given)
    )


def checked_sides(dim: int, **given: Any) -> dict[str, tuple[str, ...]]:
    """`absorb`, `rigid` and `periodic` by their plain names. `all` is all that the others leave."""
    axes = {name: axis for axis, name in enumerate(checks.AXES[:dim])} | {"z": dim - 1}
    sides = {name: [side] for name, side in side_names(dim).items()}
    tables = {
        "absorb": ("An absorbing side", sides),
        "rigid": ("A rigid side", sides),
        "periodic": (
            "A periodic axis",
            {n: [(k, 0), (k, 1)] for n, k in (axes | {"depth": dim - 1}).items()},
        ),
    }
    words, owners = {kind: _words(value) for kind, value in given.items()}, dict[Side, str]()

    def give(side: Side, kind: str) -> None:
        if owners.setdefault(side, kind) != kind:
            raise InputError(
                f"The side at the {side_name(side, dim)} is named by both {owners[side]} and "
                f"{kind}. Keep one."
            )

    for kind, some in words.items():
        what, table = tables[kind]
        for word in some:
            for side in table.get(one_of(f"{what} in {dim}D", word, [*table, "all", "none"]), ()):
                give(side, kind)
    free = [(axis, end) for axis in range(dim) for end in (0, 1) if (axis, end) not in owners]
    for kind in (kind for kind, some in words.items() if "all" in some):
        for axis, end in free:
            if kind != "periodic" or (axis, 1 - end) in free:
                give((axis, end), kind)
    found = {kind: sorted(side for side in owners if owners[side] == kind) for kind in given}
    return {
        kind: tuple(checks.AXES[axis] for axis, end in some if not end)
        if kind == "periodic"
        else tuple(checks.AXES[axis] + ("min", "max")[end] for axis, end in some)
        for kind, some in found.items()
    }


def ends_of(dim: int, rigid: tuple[str, ...], periodic: tuple[str, ...]) -> tuple[Ends, ...]:
    return tuple(
        (PERIODIC, PERIODIC)
        if x in periodic
        else (RIGID if f"{x}min" in rigid else FIXED, RIGID if f"{x}max" in rigid else FIXED)
        for x in checks.AXES[:dim]
    )


def mirrored(ends: Ends) -> Ends:
    """Those of a medium, which is even across every wall."""
    return ends if PERIODIC in ends else (RIGID, RIGID)


def node_count(cells: int, ends: Ends) -> int:
    """A periodic axis's last node is its first."""
    return cells + (PERIODIC not in ends)


def free_nodes(cells: int, ends: Ends) -> slice:
    return slice(int(ends[0] == FIXED), cells + (ends[1] == RIGID))


def fold(numbers: np.ndarray, cells: int, ends: Ends) -> tuple[np.ndarray, np.ndarray]:
    """The nodes whose values nodes past the ends have, and the signs that they have them with."""
    if PERIODIC in ends:
        return numbers % cells, np.ones(numbers.shape)
    low, high = (1.0 if end == RIGID else -1.0 for end in ends)
    turns, within = np.divmod(numbers, 2 * cells)
    signs = np.where(turns % 2, low * high, 1.0) * np.where(within > cells, high, 1.0)
    return cells - np.abs(cells - within), signs


def volume_shares(numbers: np.ndarray, cells: int, ends: Ends) -> np.ndarray:
    """A node on a rigid wall has half a cell."""
    is_half = (numbers == 0) & (ends[0] == RIGID) | (numbers == cells) & (ends[1] == RIGID)
    return np.where(is_half, 0.5, 1.0)


def mode_angles(cells: int, ends: Ends) -> np.ndarray:
    """θ = kh of each mode, at the place of the node that stores it."""
    numbers = np.arange(node_count(cells, ends))
    if PERIODIC in ends:
        return 2 * np.pi * np.minimum(numbers, cells - numbers) / cells
    shift = {(FIXED, RIGID): -0.5, (RIGID, FIXED): 0.5}.get(ends, 0)
    return np.pi * (numbers + shift) / cells
