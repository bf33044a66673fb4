"""Parsing a column's title into its role (x, depth, …), its owner (source, receiver) and unit."""

import re
from dataclasses import dataclass

from ...units import find_unit

SOURCE, RECEIVER = "source", "receiver"
LABEL, SOURCE_NUMBER = LABELS = "label", "source number"
_ROLES = {
    "x": "x east easting eastings",
    "y": "y north northing northings",
    "z": "z",
    "depth": "depth depths dep tvd tvdss",
    "elevation": "elevation elevations elev height altitude alt",
    "time": "time times t twt",
    "delay": "delay delays lag t0 tdelay",
    "amplitude": "amplitude amplitudes amp ampl weight gain apodization apodisation strength value "
    "values w wavelet signal pressure",
    "speed": "vp v c c0 vel velocity velocities speed speeds sos soundspeed vint",
    "other": "vs rho density q qp qs offset lon long longitude lat latitude slowness shear",
    "shot": "shot shots shotid shotno ffid fldr sp shotpoint",
    LABEL: "name id label index idx no nr num number n trace channel unnamed comment comments "
    "note notes remark remarks description",
}
_OWNERS = {
    SOURCE: "s src sou source sources shot tx transmitter emitter",
    RECEIVER: "r g rec rcv rcvr recv receiver receivers group geophone hydrophone rx sensor "
    "station",
}
_ROLE_OF = {word: role for role, words in _ROLES.items() for word in words.split()}
_OWNER_OF = {word: owner for owner, words in _OWNERS.items() for word in words.split()}
COORDINATES = ("x", "y", "z", "depth", "elevation")
_FILLERS = {
    "coord", "coords", "coordinate", "coordinates", "pos", "position", "positions", "loc",
    "location", "point", "utm", "local", "in", "of", "the", "element", "elem", "axis", "sound",
    "wave", "p", "firing", "sample", "bsl", "msl", "below", "above", "sea", "level", "grid",
}  # fmt: skip
# Units that we cannot convert. They must be refused, and not taken for part of a name.
_FOREIGN_UNITS = {
    "deg", "degree", "degrees", "rad", "px", "pixel", "pixels", "cells", "nodes", "samples", "db",
    "fathom", "fathoms", "furlong", "furlongs", "min", "minutes", "h", "hours",
}  # fmt: skip


@dataclass(frozen=True)
class Column:
    place: int
    title: str = ""  # as the file has it
    role: str | None = None
    owner: str | None = None
    unit: str | None = None  # as the file spells it; it may be none that we know
    strange: tuple[str, ...] = ()  # the title's words that we do not know

    def __str__(self) -> str:
        return f"'{self.title}'" if self.title else f"column {self.place + 1}"


def words_of(text: str) -> list[str]:
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text).lower())


def unit_in(text: str) -> str | None:
    """The unit in a remark such as `m below sea level`; the remark, if it names none we know."""
    text = text.strip(" ()[]{}")
    if find_unit(text):
        return text
    words = [word for word in re.split(r"[\s,;:]+", text) if word.lower() not in _FILLERS]
    known = [word for word in words if find_unit(word)]
    return known[0] if len(known) == 1 else " ".join(words).strip("-") or None


def _split_title(title: str) -> tuple[str, str | None]:
    if found := re.fullmatch(r"([^(\[{]*)[(\[{](.*)[)\]}](.*)", title):
        return f"{found[1]} {found[3]}", unit_in(found[2])
    for mark in re.finditer(r"[\s_/.,-]+|(?<=[a-z])(?=[A-Z])", title):
        name, rest = title[: mark.start()], title[mark.end() :]
        is_unit = find_unit(rest) or rest.lower() in _FOREIGN_UNITS or "/" in mark[0]
        if name and is_unit and (rest.lower() != "s" or _is_timed(name)):
            return name, rest
    return title, None


def bare_words(title: str) -> list[str]:
    """A title's words, without its unit."""
    return words_of(re.sub(r"[ _][a-zµ]{1,2}\^?[2²]$", "", _split_title(title.strip()[:200])[0]))


def _is_timed(name: str) -> bool:
    """A last `s` is the second after a time, and the source after a coordinate."""
    return any(_ROLE_OF.get(word) in ("time", "delay") for word in words_of(name))


def _parts(word: str) -> list[str]:
    """Split a word such as `sx` or `zrec` into its owner and its coordinate."""
    if word not in _ROLE_OF:
        for cut in range(1, len(word)):
            for owner, name in ((word[:cut], word[cut:]), (word[cut:], word[:cut])):
                if owner in _OWNER_OF and _ROLE_OF.get(name) in COORDINATES:
                    return [owner, name]
    return [word]


def read_title(place: int, title: str, unit: str | None = None) -> Column:
    """The column with this title. `unit` is from a row of units, and the title's own wins."""
    name, own_unit = _split_title(title.strip()[:200])
    words = words_of(name)
    if not any(_ROLE_OF.get(word) in COORDINATES for word in words):
        words = [part for word in words for part in _parts(word)]
    roles = [_ROLE_OF[word] for word in words if word in _ROLE_OF]
    owners = [_OWNER_OF[word] for word in words if word in _OWNER_OF]
    if "speed" in roles and "s" in words:  # v_s
        roles = ["other"]
    ranked = ("other", "elevation", "depth", *COORDINATES, "delay", "speed", "shot", LABEL, "time")
    role = next((role for role in (*ranked, "amplitude") if role in roles), None)
    if owners[:1] == [SOURCE] and role in (None, LABEL) and "name" not in words:
        role = SOURCE_NUMBER
    elif role is None and all(word in _OWNER_OF or word in _FILLERS for word in words):
        role = LABEL
    known = _ROLE_OF.keys() | _OWNER_OF.keys() | _FILLERS
    strange = tuple(word for word in words if word not in known)
    return Column(place, title, role, owners[0] if owners else None, own_unit or unit, strange)
