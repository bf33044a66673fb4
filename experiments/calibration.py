"""Fit the error model's factors to draws with exact solutions.

Each draw is run, and its error is measured. The model's error for that same mesh is split into the
parts that the factors multiply. The new factors come from a quantile regression of the logarithm:
they predict the least while they cover nearly every draw. The last few would halve every error,
so look for their causes. As the factors change the meshes, repeat this until they settle, and copy
them into cwave_petsc/accuracy/constants.py.
"""

import argparse
import dataclasses
import functools
import json
import math
import multiprocessing
from pathlib import Path
from unittest import mock

import numpy as np
from scipy.optimize import minimize

import cwave_petsc as cw
from cwave_petsc.accuracy.analysis import ProblemAnalysis
from cwave_petsc.accuracy.constants import FACTORS
from cwave_petsc.accuracy.surface_plan import SURFACE_SHARE
from cwave_petsc.explicit.discretization import Discretization
from cwave_petsc.explicit.stencil import speed_error

from .accuracy import CACHE, outcome
from .draws import draw

SEEDS = 0, 1200  # experiments/accuracy.py judges by others
NAMES = [field.name for field in dataclasses.fields(FACTORS)]
# The factors come in this order: the stencil's, the medium's, and the gains on each.
_ENDS = [NAMES.index(x) for x in ("lost_reflections_1d", "stencil_multipoles", "medium_few")]
_STENCIL, _MEDIUM, _STENCIL_GAINS, _MEDIUM_GAINS = map(slice, (0, *_ENDS), (*_ENDS, None))
# These terms are bounds, which a richer medium than any draw's may attain. So they keep their size.
_BOUNDS = "dispersion", "stray_waves", "cut"
# The benchmark's large shots, and the bodies of `density`, hold their accuracy with these values. A
# draw that needs more must get it from a gain.
_MOST = {
    "dispersion": 1.08,
    "phase_at_points": 26.0,
    "interpolation": 3.0,
    "stray_waves": 1.0,
    "lost_delay": 0.68,
    "lost_reflections": 0.3,
    "links": 0.85,
    "medium_angles": 1.0,
}
_MARGIN = 1.2  # by which the prediction is to exceed each draw's error
_MISSED, _ROUNDING = 0.012, 0.03  # the share of the draws that may lack it, and the loss's corner
_TRUST = 0.02  # the pull toward the old factors, which holds those that few draws depend on


def measured(most_work: float, seed: int) -> dict:
    """A draw's error, and the parts of its prediction as [axis, factor], over its accuracy.

    `others` is the error that no factor answers for.
    """
    one, planned = draw(seed), []
    found = outcome(one, "", CACHE, most_work, planned)
    row = {"seed": seed, "labels": one.labels, "accuracy": one.accuracy, "share": found.share}
    row |= {
        "warnings": found.warnings,
        "work": found.work,
        "seconds": found.seconds,
        "failure": found.failure,
    }
    if np.isnan(found.share) or found.warnings or not planned:
        return row
    analysis, chosen = planned[0].analysis, planned[0].discretization
    parts = [_parts(analysis, chosen, k) for k in range(len(chosen.axes))]
    theta = 2 * np.pi * min(x.spacing for x in chosen.axes) / analysis.wavelength
    misfit = chosen.relaxation.error / one.accuracy if chosen.relaxation else 0.0
    surface = SURFACE_SHARE * (chosen.surface_wavenumber is not None)
    return row | {"theta": theta, "parts": parts, "others": math.hypot(misfit, surface)}


def _parts(analysis: ProblemAnalysis, chosen: Discretization, k: int) -> dict[str, float]:
    """What each factor multiplies, along axis k."""
    axis, stencil = chosen.axes[k], functools.partial(speed_error, np.array(chosen.weights[k]))
    errors = []
    for kept in (NAMES[_STENCIL], *zip(NAMES[_STENCIL], strict=True)):
        with mock.patch.multiple(FACTORS, **{x: 0.0 for x in NAMES if x not in kept}):
            model = analysis.errors(k, axis.stretch, 1 + chosen.has_links)
            errors.append(model.error(axis.spacing, stencil))
    # The bound on a wave's error makes the whole less than its parts.
    whole, *each = errors
    parts = dict(zip(NAMES, whole / np.linalg.norm(each) * np.array(each), strict=False))
    parts |= model.medium.parts(axis.spacing, model.density_order) if model.medium else {}
    parts = {name: x / getattr(FACTORS, name) / analysis.accuracy for name, x in parts.items()}
    return parts | model.traits


def predicted(factors: np.ndarray, parts: np.ndarray) -> np.ndarray:
    stencil, medium, on_stencil, on_medium = (
        np.sum((factors * parts)[..., group] ** 2, axis=-1)
        for group in (_STENCIL, _MEDIUM, _STENCIL_GAINS, _MEDIUM_GAINS)
    )
    return np.sqrt(np.max(stencil * (1 + on_stencil) + medium * (1 + on_medium), axis=-1))


def as_table(rows: list[dict]) -> np.ndarray:
    """The rows' parts as [row, axis, factor]."""
    return np.array(
        [[[x.get(n, 0) for n in NAMES] for x in (row["parts"] * 3)[:3]] for row in rows]
    )


def fit(rows: list[dict]) -> np.ndarray:
    parts, old = as_table(rows), np.log([getattr(FACTORS, name) for name in NAMES])
    errors, others = (np.array([row[key] for row in rows]) for key in ("share", "others"))
    # The PML has a share of its own too, so a small error says nothing. Nor does a mesh that is
    # finer than the model has asked for.
    is_telling = (errors > np.maximum(0.6, 1.3 * others)) & (predicted(np.exp(old), parts) > 0.5)

    def loss(logs: np.ndarray) -> float:
        slack = np.log(np.hypot(predicted(np.exp(logs), parts), others) / (_MARGIN * errors))
        misses = _ROUNDING * np.logaddexp(0, -slack / _ROUNDING) * is_telling
        return np.mean(slack + misses / _MISSED) + _TRUST * np.sum((logs - old) ** 2)

    bounds = [(0 if x in _BOUNDS else None, math.log(_MOST.get(x, 1e3))) for x in NAMES]
    return np.exp(minimize(loss, old, method="L-BFGS-B", bounds=bounds).x)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, nargs=2, default=SEEDS, help="from, to before")
    parser.add_argument("--log", type=Path, default=CACHE.with_name("calibration.jsonl"))
    parser.add_argument("--most-work", type=float, default=1e9, help="in nodes × steps")
    arguments = parser.parse_args()
    arguments.log.parent.mkdir(parents=True, exist_ok=True)
    # Earlier rounds stay in the log: their meshes' errors are as true as this round's.
    measure = functools.partial(measured, arguments.most_work)
    with arguments.log.open("a") as log, multiprocessing.get_context("spawn").Pool() as pool:
        for row in pool.imap_unordered(measure, range(*arguments.seeds)):
            print(json.dumps(row), file=log, flush=True)
    rows = [x for x in map(json.loads, arguments.log.read_text().splitlines()) if "parts" in x]
    print(f"From {len(rows)} runs, in cwave-petsc {cw.__version__}:")
    for name, value in zip(NAMES, fit(rows), strict=True):
        print(f"{name:22}{getattr(FACTORS, name):8.3g} → {value:.3g}")


if __name__ == "__main__":
    main()
