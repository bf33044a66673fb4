"""A whole draw from its seed."""

import dataclasses
import itertools
import math

import numpy as np

import cwave_petsc as cw

from ..exact.box import OPEN
from ..exact.synthesis import LEAST_WINDOW
from .boxes import ENCLOSURES, HALF_SPACES, draw_box
from .chance import log_uniform, pick
from .elements import outline
from .media import BODY, EXTREMES, LAYERS, SOFT_BALL, UNIFORM, draw_medium
from .points import ELEMENTS, PULSE_ECHO, TRANSDUCER, Setting, draw_layout, draw_probe
from .scene import SOLVE, STEADY, SURVEY, Draw, Exact, Scene
from .wavelets import draw_wavelet

# The units, a speed in them, and the range of the main frequency.
_SCALES = {
    ("m", "s"): (1500.0, (5, 500)),
    ("km", "s"): (2.0, (0.5, 30)),
    ("m", "ms"): (0.343, (0.1, 5)),
    ("mm", "us"): (1.5, (0.2, 5)),
}
_LONGEST = {1: 100, 2: 100, 3: 12}  # in periods
_LONGEST_OF_SHAPES, _LONGEST_WHEN_DIPPING = 30, 12  # which cost the exact sums, or a wide box
_MOST_WORK = 4e8  # in nodes × steps, by a rough estimate
_SHARE_OF_ACCURACY = 0.01  # the exact solution's tolerance


def draw(seed: int) -> Draw:
    """The same seed always gives the same draw. Its exact traces are good to 3% of its accuracy."""
    features = _features(np.random.default_rng(seed))
    # The features are kept while the rest is drawn again, so that their shares stay as they are.
    attempts = (_attempt(features, (seed, number)) for number in itertools.count(1))
    return next(filter(None, attempts))


def _features(rng: np.random.Generator) -> dict[str, str]:
    """Each is independent of the others, wherever that leaves an exact solution."""
    dim, run = pick(rng, {1: 22, 2: 63, 3: 15}), pick(rng, {SOLVE: 65, STEADY: 18, SURVEY: 17})
    may_echo = run == SOLVE or (run == SURVEY and dim > 1)
    sensor = pick(
        rng, {"points": 50, "geophones": 24, "surfaces": 16 * (dim > 1), PULSE_ECHO: 14 * may_echo}
    )
    is_echo = sensor == PULSE_ECHO
    firing = {TRANSDUCER: 4 * (not is_echo or run == SOLVE), ELEMENTS: 3 * (dim > 1)}
    if not is_echo:
        firing |= {
            "one": 7,
            "several": 2,
            "dipole": 1.5,
            "quadrupole": 1.2,
            "array": dim > 1,
            "force": 3.5,
        }
    family = pick(rng, {UNIFORM: 26 * (not is_echo), LAYERS: 44, BODY: 30 * (dim > 1)})
    surfaces = {"none": 6, SOFT_BALL: family == BODY}
    if dim > 1 and family != BODY and (family == UNIFORM or run != STEADY):
        surfaces |= {"topography": 2.2, "dipping": 1.2 * (family == LAYERS)}
    surface = pick(rng, surfaces)
    densities = {"none": 4, "uniform": 1}
    if family != UNIFORM and surface != SOFT_BALL:
        densities |= {"contrast": 5, "steel": 0.55, "foam": 0.45}
    window = "echoes" if is_echo else "whole"
    if run != STEADY and not is_echo:
        # A uniform medium under a topography has no echo but the ghost.
        has_echo = family != UNIFORM or surface == "none"
        muted = (run == SURVEY) * has_echo * 36
        window = pick(rng, {"whole": 87 - muted, "after": 13 * has_echo, "mute": muted})
    return {
        "dimension": f"{dim}D", "run": run, "medium": family, "surface": surface,
        "density": pick(rng, densities), "sources": pick(rng, firing), "receivers": sensor,
        "window": window,
    }  # fmt: skip


def _sides(features: dict[str, str]) -> dict[str, float]:
    """The kinds of box in which these features have an exact solution that is quick to find."""
    dim, is_steady = int(features["dimension"][0]), features["run"] == STEADY
    if features["medium"] == BODY or features["surface"] != "none":
        return {"free top" if features["surface"] == "topography" else "open": 1}
    has_transducers = features["sources"] in (TRANSDUCER, ELEMENTS)
    kinds = HALF_SPACES | ({"rigid top": 5} if has_transducers else {})
    has_shapes = has_transducers or features["receivers"] == "surfaces"
    if features["receivers"] == PULSE_ECHO or (dim == 3 and has_shapes):
        return kinds
    barred = ["duct", "mixed"] if dim == 1 or (is_steady and dim == 3) else ["mixed"] * is_steady
    return kinds | {kind: weight for kind, weight in ENCLOSURES.items() if kind not in barred}


def _attempt(features: dict[str, str], seed: tuple[int, int]) -> Draw | None:
    """None if the elements have no room, the run is too large, or its window holds too little."""
    # Each part has its own stream, so that a change to one leaves the others as they were.
    rng, for_box, for_medium, for_wavelet, for_points, for_run = (
        np.random.default_rng(stream) for stream in np.random.SeedSequence(seed).spawn(6)
    )
    dim, run, family, window = (
        int(features["dimension"][0]),
        *map(features.get, ("run", "medium", "window")),
    )
    units = pick(rng, dict.fromkeys(_SCALES, 1))
    speed, period = _SCALES[units][0], 1 / log_uniform(rng, *_SCALES[units][1])
    wavelength, shots = speed * period, int(rng.integers(2, 4)) if run == SURVEY else 1
    is_sloped = features["surface"] in ("topography", "dipping")
    slope = is_sloped * log_uniform(rng, 0.02, 0.3) * float(rng.choice([-1, 1]))
    box, sides = draw_box(for_box, dim, wavelength, _sides(features), family == LAYERS)
    medium, smallest, of_medium = draw_medium(for_medium, features, box, speed, period)
    wavelet, onset, pulse, of_wavelet = draw_wavelet(for_wavelet, period, window != "whole")
    if run == STEADY:
        wavelet = cw.Harmonic(1 / period, phase=for_wavelet.uniform(0, 2 * np.pi))
        of_wavelet = dict.fromkeys(of_wavelet, "Harmonic")
    setting = Setting(box, medium, wavelet, wavelength, period)
    if window == "echoes":
        probe = pulse < 9 * period and draw_probe(
            for_points, features["sources"], setting, shots, pulse
        )
        box, layout = probe or (box, None)
    else:
        layout = draw_layout(for_points, features, setting, shots)
    if layout is None or len(set(map(len, layout.shots))) > 1:
        return None

    spacing = np.full(dim, wavelength / for_run.uniform(5, 12 if dim < 3 else 8))
    across = slice(None) if family == BODY else -1
    spacing[across] = np.minimum(spacing[across], smallest / 1.5)
    cells = [int(np.ceil(axis.length / h)) for axis, h in zip(box, spacing, strict=True)]
    sources = list(itertools.chain(*layout.shots))
    scene = Scene(
        box, cells, None, medium, sources, layout.receivers, of_medium["form"], units, 1 / period,
        slope, run, shots,
    )  # fmt: skip
    length = STEADY
    if run != STEADY:
        scene, length = _timed(for_run, scene, features, onset, pulse)
    labels = features | of_wavelet | of_medium | layout.labels
    labels |= {"sides": sides, "length": length, "units": ",".join(units)}
    accuracy = float(f"{log_uniform(for_run, _tightest(labels), 3e-2):.2g}")
    if _work(scene) > _MOST_WORK or (window != "whole" and not _holds_echoes(scene, labels)):
        return None
    if window == "whole" and features["receivers"] == "geophones" and _reads_nothing(scene):
        return None
    return Draw(scene.problem(), accuracy, labels, Exact(scene, _SHARE_OF_ACCURACY * accuracy))


def _timed(
    rng: np.random.Generator, scene: Scene, features: dict[str, str], onset: float, pulse: float
) -> tuple[Scene, str]:
    """The scene with an end time and its window, and the word for its length."""
    period, arrivals, window = 1 / scene.frequency, _arrivals(scene), features["window"]
    longest = _LONGEST[len(scene.box)]
    if len(scene.box) > 1 and max(len(outline(x[0])) for x in (scene.sources, scene.receivers)) > 1:
        longest = min(longest, _LONGEST_OF_SHAPES)
    if scene.slope and scene.medium.interfaces:
        longest = min(longest, _LONGEST_WHEN_DIPPING)
    lasting = period * log_uniform(rng, 3, longest)
    end_time, first = onset + max(lasting, arrivals.max() + 2 * period), arrivals.min(axis=0)
    is_cut = window == "whole" and scene.shots == 1 and rng.random() < 0.14
    is_cut &= first.max() > first.min() + 1.5 * period
    passed, changes = pulse + period * rng.uniform(0.3, 1.5), {}
    if is_cut:
        end_time = first.max() + onset - period * rng.uniform(0, 1)
    elif window == "echoes":
        ball, top = scene.medium.ball, scene.sources[0].position[-1]
        depth = (ball.centre[-1] if ball else scene.medium.interfaces[0]) - top
        last = max(one.delay for one in scene.sources) + pulse
        end_time = last + 2 * depth / scene.medium.materials[0].speed + lasting / 3
    elif window == "after":
        changes["after"] = float(passed + arrivals.max())
    elif window == "mute":
        # The line runs at the top's speed, and so late that every direct wave has passed.
        firsts = np.array([one.sources[0].position for one in scene.each_shot()])
        offsets = np.linalg.norm(firsts[:, None] - [x.position for x in scene.receivers], axis=-1)
        slowness = 1 / scene.medium.materials[0].speed
        latest = arrivals.reshape(scene.shots, -1, len(scene.receivers)).max(axis=1)
        early, far = float(passed + (latest - slowness * offsets).max()), float(offsets.max())
        changes["mute"] = (0.0, early), (far, early + slowness * far)
    if changes:
        end_time = (changes.get("after") or changes["mute"][1][1]) + lasting
    periods = end_time / period
    length = "short" if periods < 15 else "medium" if periods < 40 else "long"
    scene = dataclasses.replace(scene, end_time=float(end_time), **changes)
    return scene, "ends on arrival" if is_cut else length


def _tightest(labels: dict[str, str]) -> float:
    """The tightest accuracy that is affordable, and that the wavelet and the losses allow."""
    dim = int(labels["dimension"][0])
    bounds = [1e-3 if dim == 3 else 1e-4]
    if dim > 1 and labels["density"] == "contrast":
        bounds.append({2: 1e-3, 3: 5e-3}[dim])
    if dim > 1 and labels["density"] in EXTREMES:
        bounds.append({2: 3e-3, 3: 1e-2}[dim])
    if labels["sources"] in (TRANSDUCER, ELEMENTS, "force") or labels["receivers"] != "points":
        bounds.append(1e-3 if labels["wavelet"] in ("Hann burst", "tone") else 3e-4)
    if labels["surface"] != "none" or labels["run"] == STEADY:
        bounds.append(3e-4)
    if labels["window"] != "whole":
        bounds.append(3e-3 if labels["wavelet"] == "Hann burst" else 1e-3)
    # These errors are of second order, and count in full in a weak trace.
    has_jumps = labels["density"] in ("contrast", *EXTREMES)
    is_weak = labels["window"] != "whole" or labels["geometry"] == "at an interface"
    if dim > 1 and is_weak and (has_jumps or dim == 3):
        bounds.append(1e-2)
    if (
        dim > 1
        and labels["density"] in EXTREMES
        and (labels["medium"], labels["surface"]) != (LAYERS, "none")
    ):
        bounds.append(1e-2)
    return max(bounds)


def _arrivals(scene: Scene) -> np.ndarray:
    """The times along straight rays, with the delays, as [source, receiver].

    A shape adds the time to cross half of it.
    """
    at, to = (np.array([x.position for x in some]) for some in (scene.sources, scene.receivers))
    offsets, shares = to - at[:, None], np.linspace(0, 1, 200)[:, None, None, None]
    numbers = scene.medium.numbers(*np.moveaxis(at[:, None] + shares * offsets, -1, 0))
    slowness = np.array([1 / one.speed for one in scene.medium.materials])[numbers].mean(axis=0)
    radii = (
        [np.linalg.norm(outline(x) - x.position, axis=1).max() for x in some]
        for some in (scene.sources, scene.receivers)
    )
    lengths = np.linalg.norm(offsets, axis=-1) + np.add.outer(*radii)
    return slowness * lengths + [[one.delay] for one in scene.sources]


def _work(scene: Scene) -> float:
    """Nodes × steps, with 8 nodes in the shortest wavelength at the main frequency, and a PML."""
    spacing, box = scene.wavelength / 8, scene.solver_box()
    duration = scene.end_time or 30 / scene.frequency
    steps = 2 * duration * max(one.speed for one in scene.medium.materials) / spacing
    return scene.shots * steps * math.prod(axis.length / spacing + 20 for axis in box)


def _reads_nothing(scene: Scene) -> bool:
    """Whether all geophones point across all direct waves, which leaves no trace to judge."""
    rays = np.array(
        [[np.subtract(x.position, y.position) for y in scene.sources] for x in scene.receivers]
    )
    along = np.einsum("rsk,rk->rs", rays, [x.direction for x in scene.receivers])
    return not along.any() and all(end == OPEN for axis in scene.box for end in axis.ends)


def _holds_echoes(scene: Scene, labels: dict[str, str]) -> bool:
    """Whether each shot's window holds enough to be judged, by a rough exact solution."""
    if labels["medium"] == UNIFORM and labels["sides"] == "open":
        return False
    times = np.linspace(0, scene.end_time, 1000)
    for shot in scene.each_shot():
        traces = Exact(shot, 0.1)(times) * shot.as_pressures()[:, None]
        late, whole = (
            np.linalg.norm(x, axis=1).max()
            for x in (traces * (times >= shot.window()[:, None]), traces)
        )
        if late < 2 * LEAST_WINDOW * whole:
            return False
    return True
