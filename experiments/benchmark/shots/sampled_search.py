"""The cheapest mesh for the usual Devito, which samples the medium at its nodes.

Its error is mostly the medium's aliasing, which jumps from one mesh to the next. So the search
refines the mesh until the error meets the target, and gives up where a run would cost too much.
"""

from dataclasses import replace

from .choices import Choice, chosen
from .settings import EXPERT, USUAL, Settings
from .tasks import TARGETS, Task
from .trials import Trials, scaled_work

_REFINEMENT = 1.1
_MOST_WORK = 6e11  # of one run, which then takes most of a minute
_THICKER = 1.5  # in 2D only, where the sponge is a small share of the nodes
_NEAR = 1.3  # times the target; a mesh that misses by less may lie beside one that passes
_BESIDE = (1.002, 0.998, 1.004, 0.996, 1.007, 0.993)


def _on_mesh(settings: Settings, spacing: float) -> Settings:
    """The sponge keeps its thickness in metres."""
    scale = settings.spacing / spacing
    side, floor = round(scale * settings.side_cells), round(scale * settings.floor_cells)
    return replace(settings, spacing=round(spacing, 2), side_cells=side, floor_cells=floor)


def _coarsest(task: Task) -> Settings:
    """The expert's mesh and sponge for the looser target, at order 8."""
    if not (experts := chosen(task.name, max(TARGETS), EXPERT)):
        raise SystemExit(f"Search the expert's settings for {task.name} first.")
    settings = replace(experts[0].settings, peer=USUAL, radius=4, point_radius=4, band=0.0)
    # The mesh's error is far dearer to lower than the expert's, so the sponge must leave it more.
    side, floor = (round(_THICKER * n) for n in (settings.side_cells, settings.floor_cells))
    return replace(settings, side_cells=side, floor_cells=floor) if task.dim == 2 else settings


def search_sampled(trials: Trials, target: float) -> list[Choice]:
    """The first settings that meet the target, or none."""
    task = trials.task
    coarsest = _coarsest(task)
    trial = trials.run(coarsest)
    while trial.error > target:
        spacing = trial.settings.spacing
        if trial.error < _NEAR * target:
            beside = (trials.run(_on_mesh(coarsest, k * spacing)) for k in _BESIDE)
            if trial_beside := next((one for one in beside if one.error <= target), None):
                return [trials.choice(trial_beside, target)]
        finer = _on_mesh(coarsest, spacing / _REFINEMENT)
        if scaled_work(task, trial, finer) > _MOST_WORK:
            return []
        trial = trials.run(finer)
    return [trials.choice(trial, target)]
