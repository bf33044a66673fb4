"""What the names in a file mean: those of its columns, its arrays and their axes."""

import re
from collections.abc import Mapping, Sequence

import numpy as np

from ..units import find_unit

# The words for each meaning. A word may have several, so a reader asks for those that it can use.
_WORDS = {
    "x": "x east easting eastings",
    "y": "y north northing northings",
    "z": "z",
    "depth": "depth depths dep tvd tvdss",
    "elevation": "elevation elevations elev height altitude alt",
    "x axis": "nx ix distance dist lateral horizontal offset range cdp cmp midpoint position "
    "inline iline il",
    "y axis": "ny iy crossline xline xl",
    "z axis": "nz iz vertical axial",
    "time": "time times t twt",
    "delay": "delay delays lag t0 tdelay",
    "amplitude": "amplitude amplitudes amp ampl weight gain apodization apodisation strength value "
    "values w wavelet signal pressure",
    "speed": "vp v c c0 vel velocity velocities speed speeds sos soundspeed vint",
    "density": "density dens rho rho0 rhob",
    "quality": "q qp quality",
    "attenuation": "attenuation alpha alpha0 absorption",
    "power": "power exponent",
    "pressure": "pressure p p0 u0 initial",
    "topography": "topography topo elevation height depth",
    "label": "label labels mask seg segmentation tissue",
    "tissue label": "label labels id index value hu hounsfield",
    "conductivity": "conductivity",
    "specific_heat": "specific capacity",
    "perfusion": "perfusion",
    "phase": "phase phases",
    "tissue": "name tissue material medium",
    "other": "vs rho density q qp qs offset lon long longitude lat latitude slowness shear",
    "shot": "shot shots shotid shotno ffid fldr sp shotpoint",
    "name": "name id label index idx no nr num number n trace channel unnamed comment comments "
    "note notes remark remarks description",
    "source": "s src sou source sources shot tx transmitter emitter",
    "receiver": "r g rec rcv rcvr recv receiver receivers group geophone hydrophone rx sensor "
    "station",
    "filler": "coord coords coordinate coordinates pos position positions loc location point utm "
    "local in of the element elem axis sound wave p firing sample bsl msl below above sea level "
    "grid",
}
_WORD_SETS = {meaning: set(words.split()) for meaning, words in _WORDS.items()}
# The same for names that count only as a whole, as those of the arrays beside traces and of the
# columns of shapes do. Where a file has several names of one meaning, the first is taken.
_WHOLE_NAMES = {
    "traces": "traces data sensor_data signals gathers p pressure rf rf_data sinogram seis d u "
    "p_s u_s d_s data_s binary_time_series_data",
    "times": "time times t t_array twt",
    "interval": "dt interval sample_interval sampling_interval delta_t time_step",
    "rate": "fs sampling_rate sample_rate sampling_frequency sampling_freq",
    "delay": "t0 delay start_time time_offset t_start tstart",
    "shots": "shot shots ffid fldr record",
    "time axis": "time times t t_array twt sample samples nt",
    "shot axis": "shot shots ffid fldr record source sources src",
    "source": "source sources src s shot",
    "receiver": "receiver receivers rec r g group sensor sensors detector detectors element",
    "diameter": "diameter outer_diameter aperture",
    "inner diameter": "inner_diameter",
    "normal": "normal n",
    "direction": "direction dir",
    "focus": "focus f",
}
_LETTERS = {"elevation": "up", "depth": "z", "z": "z", "z axis": "z"}
_LETTERS |= {"y": "y", "y axis": "y", "x": "x", "x axis": "x"}
# Units that `find_unit` lacks. They must be objected to, and not taken for part of a name.
_OTHER_UNITS = re.compile(
    r"deg|degrees?|rad|radians?|px|pixels?|cells|nodes|samples|fathoms?|furlongs?|min|minutes|h|hours"
    r"|(db|np)([\W_].*)?|([kcmµun]?m|ft|yd|in)\^?[2²]",
    re.I,
)


def words_of(name: str) -> list[str]:
    """The words of a name such as `SourceX` or `src_x`, in small letters."""
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())


def meaning_of(name: str, *meanings: str) -> str | None:
    """The first of the `meanings` that any word of a name has, or None."""
    words = words_of(name)
    return next((one for one in meanings if not _WORD_SETS[one].isdisjoint(words)), None)


def names_for(meaning: str) -> list[str]:
    """The whole names that have a meaning. One that the table lacks has only its own name."""
    return _WHOLE_NAMES.get(meaning, meaning).split()


def whole_meaning_of(name: str, *meanings: str) -> str | None:
    """The first of these meanings that the whole name has."""
    return next((one for one in meanings if name in names_for(one)), None)


def axis_letter(name: object) -> str | None:
    """The axis that a name stands for: x, y, z (down) or `up`; or None."""
    return _LETTERS.get(meaning_of(re.sub(r"\d", " ", str(name).lower()), *_LETTERS) or "")


def unit_in(remark: str) -> str | None:
    """The unit in a remark such as `m below sea level`. An unknown one is returned as spelt."""
    text = re.sub(r"^[(\[{](.*)[)\]}]$", r"\1", remark.strip()).strip()
    # In `100 m` or `dB/(MHz cm)`, the length is only a part of the unit.
    if find_unit(text) or re.match(r"[x×]? ?\d[^,;]*$|(db|np)\b", text, re.I):
        return text
    words = [x for x in re.split(r"[\s,;:()\[\]]+", text) if x.lower() not in _WORD_SETS["filler"]]
    known = [word for word in words if find_unit(word)]
    return known[0] if len(known) == 1 else " ".join(words).strip("- ") or None


def split_name(name: str) -> tuple[str, str | None]:
    """A name such as `dx_ft`, `x/mm` or `Depth (km)` as the bare name and any unit, as spelt."""
    name = name.strip()[:200]
    if found := re.fullmatch(r"([^(\[{]*)[(\[{](.*)[)\]}](.*)", name):
        return f"{found[1]} {found[3]}".strip(), unit_in(found[2])
    for mark in re.finditer(r"[\s_/.,-]+|(?<=[a-z])(?=[A-Z])", name):
        bare, rest = name[: mark.start()], name[mark.end() :]
        is_unit = find_unit(rest) or _OTHER_UNITS.fullmatch(rest) or "/" in mark[0]
        # A last s is the second after a time, and the source after a coordinate.
        is_time = meaning_of(bare, "time", "delay") or whole_meaning_of(bare, "interval", "delay")
        if bare and is_unit and (rest.lower() != "s" or is_time):
            return bare, rest
    return name, None


def unit_of_axis(name: str) -> str | None:
    """The unit in an axis's name, if it is one we know or degrees: `x_nodes` states none."""
    unit = split_name(name)[1] or ""
    return unit if find_unit(unit) or unit.startswith("deg") else None


def attribute(attributes: Mapping[str, object], *names: str) -> object:
    """The value of the first of these attributes that exists, ignoring case; or None."""
    found = {str(name).lower(): name for name in attributes}
    return next((attributes[found[name]] for name in names if name in found), None)


def as_text(value: object) -> str | None:
    """An attribute as a string, however its library stores text; None if it is no text."""
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    value = value.decode("utf-8", "replace") if isinstance(value, bytes) else value
    return value.strip("\0 ") or None if isinstance(value, str) else None


def cf_name(name: str, attributes: Mapping[str, object]) -> str:
    """A coordinate's name, or its axis's letter if its CF attributes name another axis."""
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
    """The mesh's axis for each of an array's named axes, or None if the names do not tell. In 2D, a
    lone y may be either axis."""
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
