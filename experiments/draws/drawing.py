"""A whole draw from its seed."""

import numpy as np

import cwave_petsc as cw

from .boxes import draw_box
from .chance import log_uniform, pick
from .media import BODY, LAYERS, UNIFORM, draw_medium
from .points import Layout, draw_layout
from .scene import Draw, Exact, Medium, Scene
from .wavelets import draw_wavelet

# The units, a speed in them, and the range of the main frequency.
_SCALES = {
    ("m", "s"): (1500.0, (5, 500)),
    ("km", "s"): (2.0, (0.5, 30)),
    ("m", "ms"): (0.343, (0.1, 5)),
    ("mm", "us"): (1.5, (0.2, 5)),
}
_LONGEST = {1: 100, 2: 100, 3: 12}  # in periods


def draw(seed: int) -> Draw:
    """The same seed always gives the same draw. Its exact traces are good to 1e-5."""
    # Each part has its own stream, so that a change to one leaves the others as they were.
    rng, for_box, for_medium, for_wavelet, for_points, for_run = (
        np.random.default_rng(stream) for stream in np.random.SeedSequence(seed).spawn(6)
    )
    dim = pick(rng, {1: 25, 2: 60, 3: 15})
    family = pick(
        rng, {UNIFORM: 38, LAYERS: 29, BODY: 33} if dim > 1 else {UNIFORM: 45, LAYERS: 55}
    )
    units = pick(rng, dict.fromkeys(_SCALES, 1))
    speed, period = _SCALES[units][0], 1 / log_uniform(rng, *_SCALES[units][1])
    wavelength = speed * period
    box, sides = draw_box(for_box, dim, wavelength, family == BODY, family == LAYERS)
    medium, smallest, of_medium = draw_medium(for_medium, family, box, speed, period)
    wavelet, onset, of_wavelet = draw_wavelet(for_wavelet, period)
    layout = draw_layout(for_points, box, medium.ball, wavelength)

    tightest = _tightest(dim, family, of_medium["density"] == "contrast")
    accuracy = float(f"{log_uniform(for_run, tightest, 3e-2):.2g}")
    arrivals = _arrivals(medium, layout, period)
    lasting = period * log_uniform(for_run, 3, _LONGEST[dim])
    end_time = onset + max(lasting, arrivals.max() + 2 * period)
    first = arrivals.min(axis=0)
    is_cut = for_run.random() < 0.12 and first.max() > first.min() + 1.5 * period
    if is_cut:
        end_time = first.max() + onset - period * for_run.uniform(0, 1)
    periods = end_time / period
    length = "short" if periods < 15 else "medium" if periods < 40 else "long"

    spacing = np.full(dim, wavelength / for_run.uniform(5, 12 if dim < 3 else 8))
    across = slice(None) if family == BODY else -1
    spacing[across] = np.minimum(spacing[across], smallest / 1.5)
    cells = [int(np.ceil(axis.length / h)) for axis, h in zip(box, spacing, strict=True)]
    sources = [
        cw.PointSource(position, wavelet, delay * period, amplitude)
        for position, amplitude, delay in zip(*layout[:3], strict=True)
    ]
    scene = Scene(
        box, cells, float(end_time), medium, sources, layout.receivers, of_medium["form"], units
    )
    labels = {"dimension": f"{dim}D", **of_wavelet, **of_medium, **layout.labels, "sides": sides}
    labels |= {"length": "ends on arrival" if is_cut else length, "units": ",".join(units)}
    return Draw(scene.problem(), accuracy, labels, Exact(scene))


def _tightest(dim: int, family: str, has_contrast: bool) -> float:
    """The tightest accuracy that is affordable. A jump in the density costs a fine mesh."""
    if dim > 1 and has_contrast:
        return {2: 3e-3, 3: 1e-2}[dim] if family == BODY else 1e-3
    return 1e-3 if dim == 3 else 1e-4


def _arrivals(medium: Medium, layout: Layout, period: float) -> np.ndarray:
    """The times along straight rays, with the delays, as [source, receiver]."""
    offsets = layout.receivers - layout.sources[:, None]
    shares = np.linspace(0, 1, 200)[:, None, None, None]
    numbers = medium.numbers(*np.moveaxis(layout.sources[:, None] + shares * offsets, -1, 0))
    slowness = np.array([1 / material.speed for material in medium.materials])[numbers].mean(axis=0)
    return slowness * np.linalg.norm(offsets, axis=-1) + period * layout.delays[:, None]
