"""Problems on which a plan for an accuracy is apt to fail, each with its exact traces.

The speed and the frequency are 1, and the sides are open, unless a case says otherwise. Each asks
for 0.001, and its exact traces are good enough to judge 1e-4.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.special import erfc

import cwave_petsc as cw

from .draws.scene import FUNCTION, NUMBER, Draw, Exact, Medium, Scene
from .exact.box import FREE, OPEN, RIGID, Axis
from .exact.materials import Law, Material
from .exact.series import Ball

_RICKER, _WATER = cw.Ricker(1.0), Medium([Material(1.0)])


def _burst(t: Any) -> Any:
    return np.sin(2 * np.pi * t) * np.exp(-(((t - 12) / 3) ** 2))


def _tone(t: Any) -> Any:
    return np.sin(2 * np.pi * 4.05 * t) * erfc(4.4 - t) / 2


def _step(t: Any) -> Any:
    return erfc(4.4 - t / 0.3) / 2


def _case(
    lengths: Sequence[float],
    end_time: float,
    sources: dict[tuple[float, ...], float],  # the amplitude at each position
    receivers: Any,
    *,
    wavelet: Any = _RICKER,
    medium: Medium = _WATER,
    ends: Sequence[tuple[str, str]] = ((OPEN, OPEN),) * 2,
    spacing: float = 0.1,
    run: str = "solve",
) -> Draw:
    scene = Scene(
        tuple(Axis(0.0, length, pair) for length, pair in zip(lengths, ends, strict=False)),
        [round(length / spacing) for length in lengths],
        end_time,
        medium,
        [cw.PointSource(at, wavelet, amplitude=amplitude) for at, amplitude in sources.items()],
        np.array(receivers, float).reshape(-1, len(lengths)),
        FUNCTION if medium.ball else NUMBER,
    )
    labels = {"dimension": f"{len(lengths)}D", "run": run}
    return Draw(scene.problem(), 1e-3, labels, Exact(scene))


def _disc(centre: tuple[float, float], radius: float, speed: float) -> Medium:
    return Medium([Material(1.0), Material(speed)], ball=Ball(np.array(centre), radius))


def hard_cases() -> dict[str, Draw]:
    """The cases by name. The label `run` is "survey" where a `Survey` is to record the traces."""
    square = (14, 14), 35, {(2, 2): 1}, [(9, 9), (11, 5)]
    room = (1.3, 0.8), 100, {(0.21, 0.33): 1}, [(0.83, 0.47), (1.1, 0.2)]
    lossy = Medium([Material(1.0, loss=150, law=Law(2 * np.pi * 4.05))])
    ringing = {"wavelet": _tone, "medium": lossy, "spacing": 0.025}
    rigid, free = [(RIGID, RIGID)] * 2, [(FREE, FREE)] * 2
    quadrupole = {(3, 3): 1, (3.05, 3): -1, (3, 3.05): -1, (3.05, 3.05): 1}
    return {
        "tone burst": _case(*square, wavelet=_burst),
        "tone burst in a rigid room": _case(*square, wavelet=_burst, ends=rigid),
        "tone burst in a survey": _case(*square, wavelet=_burst, run="survey"),
        "long tone in a rigid room": _case(*room, **ringing, ends=rigid),
        "long tone in a free room": _case(*room, **ringing, ends=free),
        "centred disc": _case(
            (10, 10), 18, {(1.5, 4): 1}, [(8.5, 5), (8, 8), (5, 9), (2, 7)],
            medium=_disc((5, 5), 1.5, 0.6),
        ),
        "small disc": _case(
            (8, 8), 14, {(2, 3): 1}, [(6.5, 4.5), (5.5, 6), (3, 6), (6, 2)],
            medium=_disc((4.9, 3.4), 0.1, 0.25), spacing=0.05,
        ),
        "dipole in 1D": _case((20,), 20, {(3,): 1, (3.05,): -1}, [10, 17]),
        "quadrupole in 2D": _case((12, 12), 14, quadrupole, [(9, 9), (11, 4), (4, 8)]),
        "just under a free surface": _case(
            (12, 4), 13, {(2, 0.01): 1}, [(x, 0.01) for x in (4, 7, 10)],
            ends=[(OPEN, OPEN), (FREE, OPEN)],
        ),
        "near the source": _case((4, 4), 5, {(2.03, 1.98): 1}, [(2.13, 1.98), (2.15, 2.14)]),
        "duct": _case(
            (40, 1.5), 100, {(2, 0.6): 1}, [(10, 0.9), (20, 0.5), (38, 0.4)],
            ends=[(OPEN, OPEN), (FREE, FREE)],
        ),
        "step in 1D": _case((30,), 30, {(2,): 1}, [10, 20, 28], wavelet=_step),
        "record that ends on arrival": _case(
            (16, 4), 13.2, {(1, 2): 1}, [(x, 2.5) for x in np.linspace(3, 13.5, 15)]
        ),
    }  # fmt: skip
