"""The cheapest settings of a peer with the anti-aliased medium: the expert's Devito, or Deepwave.

The search is a coordinate descent, which changes one setting at a time.
"""

from collections.abc import Iterator
from dataclasses import replace

from .choices import Choice
from .settings import DEEPWAVE, EXPERT, Settings
from .tasks import Task
from .trials import Trial, Trials

_ALLOWED = 0.99  # of the target, which leaves room for another compiler's rounding
_LIKE_WORK = 1.2  # counted work cannot rank stencils that are closer than this
_ERROR_PRICE = 0.4  # near the best settings, work grows about as error^(−0.4)


def _first_guess(task: Task, peer: str, target: float) -> Settings:
    wavelength = task.speeds.min() / task.frequency
    if peer == DEEPWAVE:
        nodes, pml_cells = (11, 6) if target > 3e-3 else (15, 8)
        return Settings(DEEPWAVE, round(wavelength / nodes, 1), 4, 8, pml_cells, pml_cells)
    if target > 3e-3:
        layers = (20, 50) if task.dim == 2 else (20, 20)
        return Settings(EXPERT, round(wavelength / 6.8, 1), 7, 3, *layers, 4.5, 2.15)
    layers = (45, 90) if task.dim == 2 else (45, 38)
    return Settings(EXPERT, round(wavelength / 8.6, 1), 8, 6, *layers, 5.0, 1.9)


def _finer(settings: Settings, factor: float) -> Settings:
    return replace(settings, spacing=round(settings.spacing / factor, 2))


def _safer(settings: Settings, excess: float) -> Settings:
    """The error may be the mesh's or the absorbing boundary's, so both give way."""
    excess = min(max(excess, 1.1), 2)
    side, floor = (round(n * excess**0.5) for n in (settings.side_cells, settings.floor_cells))
    return _finer(replace(settings, side_cells=side, floor_cells=floor), excess**0.1)


def _deepwave_neighbours(at: Settings) -> Iterator[Settings]:
    for sign in (-1, 1):
        for factor in (1.04, 1.015, 1.005):
            yield _finer(at, factor**sign)
        yield replace(at, side_cells=max(at.side_cells + sign, 1))
        yield replace(at, floor_cells=max(at.floor_cells + sign, 1))
        if 3 <= at.point_radius + sign <= 10:
            yield replace(at, point_radius=at.point_radius + sign)
        if 1 <= at.radius + sign <= 4:  # its highest order is 8
            yield _finer(replace(at, radius=at.radius + sign), 1.2**-sign)


def _expert_neighbours(at: Settings) -> Iterator[Settings]:
    for sign in (-1, 1):
        yield replace(at, side_cells=round(at.side_cells * 1.35**sign))
        yield replace(at, floor_cells=round(at.floor_cells * 1.3**sign))
        yield replace(at, damping=round(at.damping * 1.25**sign, 1))
        yield replace(at, band=round(at.band + 0.1 * sign, 2))
        yield _finer(at, 1.04**sign)
        yield _finer(at, 1.015**sign)  # the error jumps with where the interfaces fall
        if 3 <= at.point_radius + sign <= 10:
            yield replace(at, point_radius=at.point_radius + sign)
        if 3 <= at.radius - sign <= 10:  # a wider stencil pays only on a wider band
            wider = replace(at, radius=at.radius - sign, band=round(at.band - 0.15 * sign, 2))
            yield _finer(wider, 1.03**sign)


def search_filtered(trials: Trials, peer: str, target: float, most_runs: int) -> list[Choice]:
    """The cheapest settings that meet the target, for up to three stencils of like work.

    It goes on from the logged trials, so that a second search improves on the first.
    """
    task, allowed = trials.task, _ALLOWED * target
    neighbours = _deepwave_neighbours if peer == DEEPWAVE else _expert_neighbours

    def price(trial: Trial) -> float:
        """The work that the trial would need, were it tuned to the target."""
        excess = trial.error / allowed
        return trial.work * excess ** (_ERROR_PRICE * (1.5 if excess > 1 else 0.6))

    def made() -> list[Trial]:
        return [trial for trial in trials.made.values() if trial.settings.peer == peer]

    def near() -> list[Trial]:
        return [trial for trial in made() if 1 / 3 < trial.error / target < 3]

    if not near():
        trials.run(_first_guess(task, peer, target))
    best, tried_moves = min(near() or made(), key=price), 0
    for _ in range(most_runs):
        # Going on round the moves, not back to the first, gives each one its turn in few runs.
        moves = list(neighbours(best.settings))
        order = [(tried_moves + k) % len(moves) for k in range(len(moves))]
        move = next((k for k in order if moves[k] not in trials.made), None)
        if move is None:
            break
        trial = trials.run(moves[move])
        best, tried_moves = (trial, move) if price(trial) < price(best) else (best, move + 1)

    for _ in range(4):
        if any(t.error <= allowed and t.work < _LIKE_WORK * price(best) for t in made()):
            break
        best = trials.run(_safer(best.settings, best.error / allowed))
    passing = sorted((trial for trial in made() if trial.error <= allowed), key=lambda t: t.work)
    by_radius: dict[int, Trial] = {}
    for trial in passing:
        if trial.work < _LIKE_WORK * passing[0].work:
            by_radius.setdefault(trial.settings.radius, trial)
    return [trials.choice(trial, target) for trial in by_radius.values()][:3]
