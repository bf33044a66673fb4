"""The exceptions and the warning category of the package, and helpers for their messages."""

import difflib
import warnings
from collections.abc import Iterable


class WaveError(Exception):
    """The base class of `InputError` and `SolveError`; catch it to catch both.

    A collective call under MPI raises it on every rank, so all ranks can handle it alike.
    """


class InputError(WaveError, ValueError):
    """An argument, option or file is invalid, or asks for features that do not go together.

    The message names the cause and the remedy. It is also a `ValueError`.
    """


class KeywordError(InputError, TypeError):
    """A call has a keyword that it does not take, which Python reports as a `TypeError`."""


class SolveError(WaveError, RuntimeError):
    """A run cannot go on, as when the KSP does not converge or the field blows up.

    The message names the time step and the reason. It is also a `RuntimeError`.
    """


class WaveWarning(UserWarning):
    """The run goes on, but its result may not be what was meant, as on too coarse a mesh.

    `warnings.simplefilter("error", WaveWarning)` turns these warnings into exceptions.
    """


def warn(message: str) -> None:
    """Issue a `WaveWarning`."""
    warnings.warn(message, WaveWarning, stacklevel=3)


def suggestion(word: str, known: Iterable[str]) -> str:
    """The sentence " Did you mean …?" with the closest known word, or "" if none is close."""
    nearest = difflib.get_close_matches(word.lower(), list(known), n=1, cutoff=0.5)
    return f" Did you mean {nearest[0]}?" if nearest else ""


def one_of(name: str, word: str, known: Iterable[str]) -> str:
    """Return the word if it is known, or raise an InputError that lists the choices."""
    known = list(known)
    if word not in known:
        raise InputError(
            f"{name} cannot be '{word}'.{suggestion(str(word), known)} "
            f"The choices are {', '.join(known)}."
        )
    return word
