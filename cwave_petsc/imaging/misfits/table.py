"""The misfits by name. To add one, write a file with its function, and list it here."""

from ...errors import InputError, one_of
from .correlation import correlation
from .envelope import envelope
from .huber import huber
from .l2 import least_squares
from .misfit import Misfit
from .traveltime import traveltime

MISFITS: dict[str, Misfit] = {
    "l2": least_squares,
    "huber": huber,
    "correlation": correlation,
    "envelope": envelope,
    "traveltime": traveltime,
}


def misfit_named(given: Misfit | str | None) -> Misfit:
    if given is None or isinstance(given, str):
        return MISFITS[one_of("The misfit", (given or "l2").lower(), MISFITS)]
    if not callable(given):
        raise InputError(f"A misfit is a function, or one of {', '.join(MISFITS)}.")
    return given
