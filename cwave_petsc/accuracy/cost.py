"""The warning before a run that is planned at many times its usual cost, with the cause.

A usual run has 6 nodes in the wavelength at twice its main frequency, or at the top of its band if
that is lower. The slowest and the fastest tenth of the medium do not count for it.
"""

import math
from collections.abc import Sequence

import numpy as np

from ..discretization.axis import Axis
from ..errors import warn
from .analysis import ProblemAnalysis

MANY_TIMES = 10.0
_LEAST_WORK = 5e9  # nodes times steps of the explicit path, which take several seconds
_USUAL_THETA, _TENTH = 1.0, 0.1
_COMPACT_THETA, _COMPACT_WORK = 0.5, 30.0  # a compact scheme's usual θ, and its cost of a node
_LARGER_ERROR = "Allow a larger error"
# The causes, by a word in the name of the error model's greatest part.
_OF_MEDIUM = {
    "density": (
        "jumps in the density, at which this method is of first order",
        f"{_LARGER_ERROR}, or smooth the density. The explicit path is of second order for jumps "
        "by a factor of up to 20",
    ),
    "near": (
        "sources or receivers that lie at a jump in the medium",
        f"{_LARGER_ERROR}, or move them a wavelength away",
    ),
    "": (
        "sharp jumps in the medium",
        f"{_LARGER_ERROR}: four times the error allows about twice the spacing. Or smooth the "
        "medium. If the jump is to a gas, a mask can stand for it",
    ),
}


def say_dear(times: float, cause: str, remedy: str) -> None:
    warn(
        f"This run is planned at about {float(f'{times:.2g}'):,.0f} times its usual cost, for "
        f"{cause}. {remedy}."
    )


def warn_if_dear(
    analysis: ProblemAnalysis,
    axes: Sequence[Axis],
    order: int,
    is_compact: bool,
    has_long_steps: bool = False,
) -> None:
    """Warn if a mesh is dear. `order` is the method's at a jump in the density. Long steps do not
    follow the greatest speed."""
    problem, speeds, dim = analysis.problem, analysis.speeds, len(axes)
    band = analysis.main_band
    omega = min(band.top(analysis.accuracy), 2 * band.middle)
    slow, fast = np.quantile(speeds.slowest, _TENTH), np.quantile(speeds.fastest, 1 - _TENTH)
    usual = (_COMPACT_THETA if is_compact else _USUAL_THETA) * slow / omega
    lengths = analysis.felt_lengths / problem.a

    def work(cells: np.ndarray, least: np.ndarray, speed: float) -> float:
        return math.prod(lengths / cells) * 1.5 * problem.end_time * speed * math.hypot(*1 / least)

    cells, least = np.array([(x.length / x.cells, x.least_cell) for x in axes]).T / problem.a
    fastest = fast if has_long_steps else speeds.range[1]
    planned = work(cells, least, fastest)
    times = planned / work(np.full(dim, usual), np.full(dim, usual), fast)
    if times < MANY_TIMES or planned * analysis.runs * _COMPACT_WORK**is_compact < _LEAST_WORK:
        return
    by_slow, by_fast = (slow / speeds.range[0]) ** (dim + 1), fastest / fast
    if max(by_slow, by_fast) < times / by_slow / by_fast:
        say_dear(times, *_cause_of_spacing(analysis, axes, order))
    elif by_slow > by_fast:
        cause = f"a small part of the medium whose speed is only {speeds.range[0]:.3g}"
        say_dear(times, cause, "Raise that speed or, if it is air, hold it at zero with a mask")
    else:
        cause = f"a small part of the medium whose speed is up to {speeds.range[1]:.3g}"
        say_dear(times, cause, "Lower that speed, which sets the time step")


def _cause_of_spacing(
    analysis: ProblemAnalysis, axes: Sequence[Axis], order: int
) -> tuple[str, str]:
    """What makes the mesh finer than usual, and the remedy."""
    parts: dict[str, float] = {"": 0.0}
    for k, axis in enumerate(axes):
        model = analysis.errors(k, axis.stretch, order)
        if model.medium and model.medium_error(axis.spacing) > 0.3 * analysis.accuracy:
            parts |= {
                name: max(x, parts.get(name, 0))
                for name, x in model.medium.parts(axis.spacing, order).items()
            }
    if greatest := max(parts, key=parts.__getitem__):
        return next(text for word, text in _OF_MEDIUM.items() if word in greatest)
    band = analysis.main_band
    if analysis.window.starts_late and band.power.sum() > MANY_TIMES**3:
        return (
            "a window that begins before a much stronger wave has died away",
            "Give -wave_accuracy_after, or the mute, a later time",
        )
    if band.top(analysis.accuracy) < 4 * band.middle:
        if analysis.problem.mask is not None:
            return "the free surface", f"{_LARGER_ERROR}, or smooth the surface"
        if not analysis.medium.is_uniform:  # whose points have needed room for their lines
            return _OF_MEDIUM["near"]
    top, main = band.top(analysis.accuracy) / (2 * np.pi), band.middle / (2 * np.pi)
    return (
        f"weak frequencies of up to {top:.3g}, far above the main one of {main:.3g}",
        f"{_LARGER_ERROR}. Or low-pass the wavelet or the initial data, and let them start and end "
        "more smoothly",
    )
