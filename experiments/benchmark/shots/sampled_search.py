"""The cheapest mesh for a peer that samples the medium at its nodes.

Its error is mostly the medium's aliasing, which jumps from one mesh to the next. So the search
climbs a ladder of meshes, and extrapolates where the ladder gets too dear.
"""

from dataclasses import replace

import numpy as np

from .choices import Choice, chosen
from .peers import shoot
from .settings import DEEPWAVE, EXPERT, Settings
from .tasks import TARGETS, Task, gather_error
from .trials import Trial, Trials, scaled_work

_RUNG = 1.2
_LADDER_WORK = 1.7e11  # the dearest run that is made only to extrapolate from
_MOST_WORK = 6e11  # most of a minute
_THICKER = 1.5  # in 2D only, where the sponge is a small share of the nodes
_NEAR = 1.3
_BESIDE = (1.002, 0.998, 1.004, 0.996, 1.007, 0.993)
_PML_CELLS = (6, 10, 16)


def _on_mesh(settings: Settings, spacing: float) -> Settings:
    """A sponge keeps its thickness in metres, and a PML in cells."""
    scale = 1 if settings.peer == DEEPWAVE else settings.spacing / spacing
    side, floor = round(scale * settings.side_cells), round(scale * settings.floor_cells)
    return replace(settings, spacing=round(spacing, 2), side_cells=side, floor_cells=floor)


def _with_thinnest_pml(task: Task, settings: Settings, target: float) -> Settings:
    """Judged against a thick PML on one coarse mesh, where the mesh's own error cancels."""
    coarse = _on_mesh(settings, _RUNG**2 * settings.spacing)
    *thinner, thickest = (replace(coarse, side_cells=n, floor_cells=n) for n in _PML_CELLS)
    quiet = shoot(task, thickest).traces
    enough = (s for s in thinner if gather_error(shoot(task, s).traces, quiet) < target / 4)
    return _on_mesh(next(enough, thickest), settings.spacing)


def _first_rung(task: Task, peer: str) -> Settings:
    """The expert's mesh and sponge for the looser target, at order 8."""
    target = max(TARGETS)
    if not (experts := chosen(task.name, target, EXPERT)):
        raise SystemExit(f"Search the expert's settings for {task.name} first.")
    settings = replace(experts[0].settings, peer=peer, radius=4, point_radius=4, band=0.0)
    if peer == DEEPWAVE:
        return _with_thinnest_pml(task, replace(settings, damping=0.0), target)
    # The mesh's error is far dearer to lower than the expert's, so the sponge must leave it more.
    side, floor = (round(_THICKER * n) for n in (settings.side_cells, settings.floor_cells))
    return replace(settings, side_cells=side, floor_cells=floor) if task.dim == 2 else settings


def _needed_spacing(ladder: list[Trial], target: float) -> float:
    """By a power law through the last rungs, from the luckiest of them: this favours the peer."""
    spacings, errors = np.array([(t.settings.spacing, t.error) for t in ladder[-4:]]).T
    order = max(np.polyfit(np.log(spacings), np.log(errors), 1)[0], 2) if len(errors) > 1 else 2
    return float(np.max(spacings * (target / errors) ** (1 / order)))


def _luckiest(trials: Trials, ladder: list[Trial], target: float) -> Trial:
    """A rung that nearly passes may lie beside a mesh that does, long before the ladder's end."""
    near = next(trial for trial in ladder if trial.error < _NEAR * target)
    if near is ladder[-1]:
        return near
    beside = (trials.run(_on_mesh(near.settings, k * near.settings.spacing)) for k in _BESIDE)
    return next((trial for trial in beside if trial.error <= target), ladder[-1])


def _lower_orders(trials: Trials, passing: Trial, target: float) -> list[Trial]:
    """On a mesh that the medium has made fine, a narrower stencil may do as well."""
    found = [passing]
    while passing.settings.peer == DEEPWAVE and (radius := found[0].settings.radius) > 1:
        trial = trials.run(replace(passing.settings, radius=radius - 1))
        if trial.error > target:
            break
        found.insert(0, trial)
    return found[:2]


def search_sampled(trials: Trials, peer: str) -> list[list[Choice]]:
    """The candidates for each target."""
    task = trials.task
    first = _first_rung(task, peer)
    ladder, outcome = [trials.run(first)], []
    for target in sorted(TARGETS, reverse=True):
        while ladder[-1].error > target:
            last = ladder[-1]
            needed = _on_mesh(first, _needed_spacing(ladder, target))
            rung = _on_mesh(first, last.settings.spacing / _RUNG)
            if scaled_work(task, last, rung) > _LADDER_WORK:
                rung = _on_mesh(first, min(needed.spacing, last.settings.spacing / 1.1))
                if scaled_work(task, last, rung) > _MOST_WORK:
                    break
            ladder.append(trials.run(rung))
        if ladder[-1].error <= target:
            found = _lower_orders(trials, _luckiest(trials, ladder, target), target)
            outcome.append(
                [Choice(task.name, target, t.settings, round(t.error, 6)) for t in found]
            )
        else:
            base = [ladder[0], *(trial for trial in ladder if trial.work <= _LADDER_WORK)][-1]
            factor = float(f"{scaled_work(task, base, rung) / base.work:.3g}")
            error = round(base.error, 6)
            outcome.append([Choice(task.name, target, base.settings, error, rung.spacing, factor)])
    return outcome
