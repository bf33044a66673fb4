"""Problems on which a plan for an accuracy is apt to fail, each with its exact traces.

In `hard_cases`, the speed and the frequency are 1, and the sides are open, unless a case says
otherwise. Each asks for 0.001, and its exact traces are good enough to judge 1e-4.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.special import erfc

import cwave_petsc as cw

from .draws.scene import FUNCTION, NUMBER, STEADY, SURVEY, Draw, Exact, Medium, Scene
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
        run=run,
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


_SEA, _FAT, _FLOOR = Material(1.5, 1000.0), Material(1.45, 950.0), Material(1.7, 2000.0)
_BONE, _STEEL, _FOAM = Material(2.8, 1850.0), Material(5.9, 7800.0), Material(0.9, 120.0)
_BURST, _LONG_BURST, _DOWN = cw.ToneBurst(0.5, 3), cw.ToneBurst(0.5, 8), (0, 1)


def _combined(
    lengths: Sequence[float],
    end_time: float | None,
    medium: Medium,
    sources: Sequence[Any],
    receivers: Any,
    *,
    top: str = OPEN,
    accuracy: float = 0.01,
    spacing: float = 0.25,
    frequency: float = 0.5,
    **more: Any,
) -> Draw:
    box = (*(Axis(0.0, length) for length in lengths[:-1]), Axis(0.0, lengths[-1], (top, OPEN)))
    cells = [round(length / spacing) for length in lengths]
    scene = Scene(
        box, cells, end_time, medium, sources, receivers, FUNCTION, ("mm", "us"), frequency, **more
    )
    labels = {"dimension": f"{len(lengths)}D", "run": scene.run}
    return Draw(scene.problem(), accuracy, labels, Exact(scene, accuracy / 300))


def _pulse_echo_cases() -> dict[str, Draw]:
    strips = [cw.Disc((2.75 + 0.3 * n, 1), _DOWN, 0.27) for n in range(16)]
    probe = [cw.Transducer(strip, cw.ToneBurst(3, 3)) for strip in strips], strips
    rod = Medium([Material(1.54), Material(1.84)], ball=Ball(np.array([5.0, 8.0]), 0.08))
    # Thin random layers stand for a speckle, which has no exact solution.
    speeds = 1.54 * (1 + 0.01 * np.array([0, *np.random.default_rng(0).normal(size=29), 0]))
    speckle = Medium(list(map(Material, speeds.tolist())), np.linspace(5, 8.48, 30).tolist())
    fine = {"spacing": 0.05, "frequency": 3.0}
    return {
        "pulse-echo of a rod": _combined((10, 10), 12, rod, *probe, **fine),
        "pulse-echo of a rod in a survey": _combined((10, 10), 12, rod, *probe, **fine, run=SURVEY),
        "pulse-echo of a speckle": _combined((10, 10), 12, speckle, *probe, **fine),
    }


def _slope_cases() -> dict[str, Draw]:
    layered = (24, 8), 22, Medium([_SEA, _FLOOR], [4.0])
    source, line = [cw.PointSource((3, 0.6), _BURST)], [(3 + x, 0.4) for x in (11, 13, 15.5, 18)]
    force = [cw.PointSource((3, 0.1), _BURST, direction=_DOWN)]
    return {
        **{
            f"layer under a slope of {slope}": _combined(
                *layered, source, line, top=FREE, slope=slope
            )
            for slope in (0.03, 0.1, 0.2)
        },
        "layer under a slope, at 0.002": _combined(
            *layered, source, line, top=FREE, slope=0.1, accuracy=0.002
        ),
        "force under a slope": _combined(*layered, force, line, top=FREE, slope=0.1),
    }


def _beam_cases() -> dict[str, Draw]:
    def beam(
        depth: float, shapes: Sequence[Any], receivers: Any, sine: float = 0.0, **more: Any
    ) -> Draw:
        delays = [sine * (one.position[0] - shapes[0].position[0]) / 1.5 for one in shapes]
        sources = [
            cw.Transducer(x, _LONG_BURST, delay) for x, delay in zip(shapes, delays, strict=True)
        ]
        lengths = (30, 28) if len(receivers[0]) == 2 else (14, 14, 16)
        return _combined(lengths, 40, Medium([_SEA, _FAT], [depth]), sources, receivers, **more)

    below, above = [(15, 24), (12, 20)], [(15, 1), (13, 7)]
    array = [cw.Disc((7.5 + n, 0), _DOWN, 0.9) for n in range(16)]
    disc = [cw.Disc((7, 7, 0), (0, 0, 1), 12)], [(7, 7, 15), (6, 7, 12)]
    return {
        "strip on a rigid top": beam(8.5, [cw.Disc((15, 0), _DOWN, 24)], below, top=RIGID),
        "array on a rigid top": beam(8.5, array, below, top=RIGID),
        "steered array on a rigid top": beam(8.5, array, below, 0.1, top=RIGID),
        "disc on a rigid top": beam(8.5, *disc, top=RIGID, spacing=0.5),
        "strip in the open": beam(14, [cw.Disc((15, 4), _DOWN, 12)], above),
        "arc in the open": beam(14, [cw.Bowl((15, 4), (15, 24), 12)], above),
    }


def _jump_cases() -> dict[str, Draw]:
    def ball(inside: Material, radius: float, core: float = 0.0, at: Any = (15.0, 15.0)) -> Medium:
        return Medium([_SEA, inside], ball=Ball(np.array(at), radius, core))

    def plate(inside: Material, thickness: float) -> Medium:
        return Medium([_SEA, inside, _SEA], [12.0, 12 + thickness])

    square, source = ((30, 30), 30), [cw.PointSource((9, 4), _BURST)]
    around = [(22, 5), (25, 9), (20, 25), (12, 26)]
    floor, law = Medium([_SEA, _FLOOR], [15.0]), Law(np.pi)
    lossy = Medium([_SEA._replace(loss=200, law=law), _STEEL._replace(loss=50, law=law)], [12.0])
    strip = [cw.Transducer(cw.Disc((15, 11.6), _DOWN, 8), _BURST)]
    poles = {(9, 14.75): 1, (9, 14.85): -2, (9, 14.95): 1}
    quadrupole = [cw.PointSource(at, _BURST, amplitude=size) for at, size in poles.items()]
    steady = [cw.PointSource((9, 14.9), cw.Harmonic(0.5))]
    on, over = ([cw.Receiver((x, z), _DOWN) for x in (10, 15, 20, 25)] for z in (15, 14.8))
    sphere = ball(_BONE, 2.5, at=(6.0, 6.0, 7.0)), [cw.PointSource((4, 5, 1.5), _BURST)]
    return {
        "strip above steel": _combined(*square, lossy, strip, [(15, 4), (13, 8), (15, 20)]),
        "coated soft disc": _combined(
            *square, ball(Material(2.0, 1200.0), 5, 4), source, [(15, 9.7), (20.3, 15), (15, 20.4)]
        ),
        "receivers in a light disc": _combined(
            *square, ball(Material(0.65, 400.0), 4), source, [(15.5, 14), (13, 16), (17, 17.5)]
        ),
        "quadrupole beside a jump": _combined(*square, floor, quadrupole, around),
        "steady source beside a jump": _combined((30, 30), None, floor, steady, around, run=STEADY),
        "geophones on a sea floor": _combined(*square, floor, source, on),
        "geophones just over a sea floor": _combined(*square, floor, source, over),
        "rod of bone": _combined(*square, ball(_BONE, 5), source, around, accuracy=0.003),
        "sphere of bone": _combined((12,) * 3, 16, *sphere, [(9, 7, 2), (7, 6, 11), (10.5, 4, 8)]),
        "rod of steel": _combined(*square, ball(_STEEL, 6), source, around),
        "plate of foam": _combined(*square, plate(_FOAM, 6.5), source, around),
        "plate of steel": _combined(
            *square, plate(_STEEL, 0.3), source, around, accuracy=0.003, spacing=0.15
        ),
    }


def combined_cases() -> dict[str, Draw]:
    """Cases that combine features, by name. They are in mm and µs, and most ask for 0.01."""
    return _pulse_echo_cases() | _slope_cases() | _beam_cases() | _jump_cases()
