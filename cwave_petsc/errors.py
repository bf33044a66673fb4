"""What we raise and what we warn with."""

import difflib
import warnings
from collections.abc import Iterable


class WaveError(Exception):
    """Any error of ours. Under MPI it is raised on every rank."""


class InputError(WaveError, ValueError):
    """Bad input. The message names the cause and the remedy."""


class SolveError(WaveError, RuntimeError):
    """A run that cannot go on. The message names the step and the reason."""


class WaveWarning(UserWarning):
    """The run goes on, but its result may not be what was meant."""


def warn(message: str) -> None:
    warnings.warn(message, WaveWarning, stacklevel=3)


def suggestion(word: str, known: Iterable[str]) -> str:
    """The end of a message about an unknown word: the nearest known one, or nothing."""
    nearest = difflib.get_close_matches(word.lower(), list(known), n=1, cutoff=0.5)
    return f" Did you mean {nearest[0]}?" if nearest else ""


def one_of(name: str, word: str, known: Iterable[str]) -> str:
    """The word, if it is known."""
    known = list(known)
    if word not in known:
        raise InputError(
            f"{name} cannot be '{word}'.{suggestion(str(word), known)} "
            f"The choices are {', '.join(known)}."
        )
    return word
