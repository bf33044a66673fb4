"""What tells one survey from another, so that stored work goes on only with its own inputs."""

from __future__ import annotations

import math
from pathlib import Path

import numpy as np

from ..accuracy.survey_analysis import with_all_shots
from ..discretization.wavelets import distinct_wavelets, tapered_wavelet
from ..errors import InputError
from ..io.fingerprint import differing_parts, digest, kinds_digests, topography_digest
from ..parallel.communicator import MPICommunicator
from ..parallel.runtime import collective_errors
from ..problem import fields
from ..problem.boxes import whole
from ..problem.medium import law_of
from ..problem.problem import Problem, source_positions
from .engine import Engine

_WAVELET_SAMPLES, _NODES_AT_ONCE = 2000, 2**21


def _field_digest(problem: Problem, name: str, ranks: MPICommunicator) -> list[float]:
    """The digest of a medium's field, summed slab by slab so that no rank holds all of it."""
    others, own = problem.mesh.shape[1:], ranks.share(problem.mesh.shape[0])
    thickness = _NODES_AT_ONCE // math.prod(others) + 1

    def add_up() -> np.ndarray:
        total = digest([0.0])
        for start in own[::thickness]:
            box = (slice(start, min(start + thickness, own.stop)), *whole(others))
            values = fields.sample(name, getattr(problem, name), problem.mesh, box)
            total += digest(values, (start, *[0] * len(others)))
        return total

    return ranks.total(add_up).tolist()


def identity(engine: Engine) -> dict[str, list]:
    """Digests of the inputs, in the form of `io.fingerprint`. The plan is no part of them, as a
    later release may choose another."""
    problem, shots = with_all_shots(engine.problem, engine.shots), engine.shots
    mesh, times = problem.mesh, np.linspace(0, problem.end_time, _WAVELET_SAMPLES)
    numbers, places = distinct_wavelets(problem)
    with collective_errors(engine.comm):
        wavelets = [digest(tapered_wavelet(problem, number, times)) for number in numbers]
        surface = {} if problem.topography is None else {"topography": [topography_digest(problem)]}
    names = [name for name in fields.MEDIUM_NAMES if getattr(problem, name) is not None]
    medium = [_field_digest(problem, name, MPICommunicator(engine.comm)) for name in names]
    law, plan = law_of(problem), engine.description()
    method = [plan["scheme"], str(plan["accuracy"] or plan["steps"])] if "solver" in plan else []
    after = engine.options.settings.accuracy_after
    counts = [(len(shot.sources), len(shot.receivers)) for shot in shots]
    return {
        "mesh": [str(mesh.shape), *(digest(x).tolist() for x in mesh.nodes)],
        "medium": [
            *medium,
            digest([*problem.a, *([law.reference, law.power or 0] if law else [])]).tolist(),
        ],
        **surface,
        **kinds_digests(problem, [shot.receivers for shot in shots]),
        "sides": [str((problem.absorb, problem.absorb_cells, problem.ends))],
        "accuracy": [str(plan["accuracy"])],
        **({"accuracy's window": [repr(after)]} if after is not None else {}),
        **({"aperture": [repr(float(plan["aperture"]))]} if plan.get("aperture") else {}),
        **({"scheme": method} if method else {}),
        "times": [str(engine.times.size), digest(engine.times).tolist()],
        "geometry": [
            digest(values).tolist()
            for values in (counts, source_positions(problem), [digest(x.receivers) for x in shots])
        ],
        "wavelets": [digest(np.array(wavelets)[places]).tolist()],
    }


def require_same(stored: dict[str, list], own: dict[str, list], folder: Path) -> None:
    if parts := differing_parts(stored, own):
        raise InputError(
            f"What {folder} holds was begun with other inputs: it differs in the "
            f"{' and the '.join(parts)}. Give the same ones again, or choose another folder."
        )
