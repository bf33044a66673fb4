"""The order of an array's axes, from their names."""

import re
from collections.abc import Sequence

_NAMES = {
    "x": "x nx ix east easting distance dist lateral horizontal offset range cdp cmp midpoint "
    "position inline iline il",
    "y": "y ny iy north northing crossline xline xl",
    "z": "z nz iz depth depths tvd vertical axial",
    "up": "elevation elev height altitude",
}
_LETTERS = {word: letter for letter, words in _NAMES.items() for word in words.split()}


def axis_letter(name: object) -> str | None:
    """x, y or z; or `up`, for a z that points the other way."""
    words = re.findall(r"[a-z]+", str(name).lower())
    letters = [_LETTERS[word] for word in words if word in _LETTERS]
    return next((letter for letter in ("up", "z", "y", "x") if letter in letters), None)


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
