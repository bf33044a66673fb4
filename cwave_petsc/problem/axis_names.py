"""The order of an array's axes, from their names and their CF (Climate and Forecast) attributes."""

import re
from collections.abc import Mapping, Sequence

import numpy as np

_NAMES = {
    "x": "x nx ix east easting distance dist lateral horizontal offset range cdp cmp midpoint "
    "position inline iline il",
    "y": "y ny iy north northing crossline xline xl",
    "z": "z nz iz depth depths tvd vertical axial",
    "up": "elevation elev height altitude",
}
_LETTERS = {word: letter for letter, words in _NAMES.items() for word in words.split()}


def axis_letter(name: object) -> str | None:
    """The axis that a name stands for: x, y, z (down) or `up`; or None."""
    words = re.findall(r"[a-z]+", str(name).lower())
    letters = [_LETTERS[word] for word in words if word in _LETTERS]
    return next((letter for letter in ("up", "z", "y", "x") if letter in letters), None)


def attribute(attributes: Mapping[str, object], *names: str) -> object:
    """The first of these attributes, in any case of letters; or None."""
    found = {str(name).lower(): name for name in attributes}
    return next((attributes[found[name]] for name in names if name in found), None)


def as_text(value: object) -> str | None:
    """An attribute as a string, however its library stores text; None if it is no text."""
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    value = value.decode("utf-8", "replace") if isinstance(value, bytes) else value
    return value.strip("\0 ") or None if isinstance(value, str) else None


def cf_name(name: str, attributes: Mapping[str, object]) -> str:
    """A coordinate's name, or a plain one if its `axis`, `positive` or `standard_name` differs."""
    axis, positive, standard = (
        (as_text(attribute(attributes, key)) or "").lower()
        for key in ("axis", "positive", "standard_name")
    )
    standard = standard.replace("longitude", "x").replace("latitude", "y")
    letter = {"up": "up", "down": "z"}.get(positive) or axis_letter(standard) or axis_letter(name)
    if axis in ("x", "y") or (axis == "z" and letter != "up"):
        letter = axis
    return name if letter in (None, axis_letter(name)) else str(letter).replace("up", "elevation")


def order_by_names(names: Sequence[object]) -> list[int] | None:
    """The mesh's axis for each of the array's, if the names tell. In 2D, a y may be either."""
    letters = [axis_letter(name) for name in names]
    letters = ["z" if letter == "up" else letter for letter in letters]
    known = [letter for letter in letters if letter]
    if not known or len(set(known)) < len(known):
        return None
    if len(letters) == 2 and known == ["y"]:
        return None
    spare = [letter for letter in ("xz" if len(letters) == 2 else "xyz") if letter not in known]
    filled = [letter or spare.pop(0) for letter in letters]
    return [sorted(filled).index(letter) for letter in filled]
