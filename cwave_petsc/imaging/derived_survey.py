"""A survey like another, with other shots, bounds or times."""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..planning.accuracy.survey_analysis import Bounds, with_all_shots
from ..problem.losses import law_of
from ..problem.shots import Shot
from .internals import internals
from .survey import Survey


def derived_survey(
    survey: Survey,
    pads: tuple[int, int] = (0, 0),
    shots: Sequence[Shot] | None = None,
    bounds: Mapping[str, Bounds] | None = None,
    **changes: Any,
) -> contextlib.AbstractContextManager[Survey]:
    """Its traces have `pads` more samples before and after. The `changes` are the problem's."""
    bounds = internals(survey).bounds | dict(bounds or {})
    if not (any(pads) or shots or changes) and bounds == internals(survey).bounds:
        return contextlib.nullcontext(survey)
    problem = survey.problem.replace(
        **changes, **({"density": None} if internals(survey).law else {})
    )
    if law := law_of(with_all_shots(problem, survey.shots)):  # or it would follow the shots
        problem = problem.replace(reference_frequency=law.reference / (2 * np.pi))
    early, options = pads[0] * survey.interval, survey.options
    shots = [
        Shot([dataclasses.replace(x, delay=x.delay + early) for x in shot.sources], shot.receivers)
        for shot in shots or survey.shots
    ]
    if any(pads):  # as an option, it wins over one on the command line
        options += f" -wave_end_time {float(survey.times[-1] + sum(pads) * survey.interval)!r}"
    return Survey(
        problem.replace(sources=(), receivers=()),
        shots,
        interval=survey.interval,
        speed_bounds=bounds.get("speed"),
        density_bounds=bounds.get("density"),
        quality_bounds=bounds.get("quality"),
        density_law=internals(survey).law,
        options=options,
        comm=survey.comm,
    )
