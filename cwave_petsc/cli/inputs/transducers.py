"""From the command's options to the shapes of transducers, and to the signal that sources send."""

from collections.abc import Callable

import numpy as np

from ...errors import InputError
from ...problem.receivers import with_sensors
from ...problem.shapes.bowl import Bowl
from ...problem.shapes.disc import Disc
from ...problem.shapes.rectangle import Rectangle
from ...problem.shapes.ring import Ring
from ...problem.shapes.shape import Shape
from ...problem.wavelets import Harmonic, Ricker, Sweep, ToneBurst, Wavelet
from ...settings.table import Settings

# By option: the class, how many sizes it takes, and its form.
SHAPES: dict[str, tuple[Callable[..., Shape], tuple[int, ...], str]] = {
    "bowl": (Bowl, (1, 2), "APEX:FOCUS:DIAMETER"),
    "disc": (Disc, (1,), "CENTER:NORMAL:DIAMETER"),
    "ring": (Ring, (2,), "CENTER:NORMAL:OUTER,INNER"),
    "rectangle": (Rectangle, (1, 2), "CENTER:NORMAL:WIDTH,LENGTH"),
}
# By -wave_signal: the options that it needs, and those that it may have.
_SIGNALS = {
    "ricker": ((), ("delay",)),
    "harmonic": ((), ("phase", "ramp")),
    "burst": (("cycles",), ("envelope",)),
    "sweep": (("last_frequency", "duration"), ()),
}
SIGNAL_OPTIONS = ("signal", *(name for one in _SIGNALS.values() for some in one for name in some))


def shapes_of_options(settings: Settings, dim: int) -> np.ndarray:
    """As positions that remember them."""
    shapes = []
    for name, (make, counts, form) in SHAPES.items():
        parts = getattr(settings, name) or ()
        for one in (parts[start : start + 3] for start in range(0, len(parts), 3)):
            if list(map(len, one)) not in ([dim, dim, count] for count in counts):
                raise InputError(
                    f"-wave_{name} takes {form}, with {dim} coordinates in each of the first two."
                )
            shapes.append(make(one[0], one[1], *one[2]))
    return with_sensors(np.reshape([one.position for one in shapes], (-1, dim)), shapes)


def named_wavelet(settings: Settings) -> Wavelet:
    """That of -wave_frequency. Without -wave_signal, the other options tell which it is."""
    implied = [kind for kind, names in _SIGNALS.items() if any(map(settings.has, sum(names, ())))]
    kind = settings.signal or ("harmonic" if settings.steady else ["ricker", *implied][-1])
    if kind != "ricker":
        settings.refuse(["delay"], f"with -wave_signal {kind}, which -wave_source_delays delays")
    needed, optional = _SIGNALS[kind]
    others = [name for name in SIGNAL_OPTIONS[1:] if name not in needed + optional]
    settings.refuse(others, f"with -wave_signal {kind}")
    if missing := next((name for name in needed if not settings.has(name)), None):
        raise InputError(f"-wave_signal {kind} needs -wave_{missing}. See cwave -help.")
    given = [getattr(settings, name) for name in ("frequency", *needed)]
    more = {name: getattr(settings, name) for name in optional if settings.has(name)}
    makers: dict[str, Callable[..., Wavelet]] = {
        "ricker": Ricker, "harmonic": Harmonic, "burst": ToneBurst, "sweep": Sweep,
    }  # fmt: skip
    return makers[kind](*given, **more)
