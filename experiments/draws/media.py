"""Uniform media, layers and balls, with their densities and losses."""

import numpy as np

from ..exact.box import PERIODIC, Box
from ..exact.materials import Law, Material
from ..exact.series import Ball
from .boxes import corners
from .chance import log_uniform, pick
from .scene import ARRAY, FUNCTION, NUMBER, STEADY, Medium

UNIFORM, LAYERS, BODY = "uniform", "layers", "body"
SOFT_BALL = "soft ball"
EXTREMES = {"steel": (3.9, 7.8), "foam": (0.6, 0.12)}  # factors on the speed and on the density


def draw_medium(
    rng: np.random.Generator, features: dict[str, str], box: Box, speed: float, period: float
) -> tuple[Medium, float, dict[str, str]]:
    """A medium with those features around that speed, the size of its smallest part, and labels."""
    family, surface, density = (features[name] for name in ("medium", "surface", "density"))
    wavelength, interfaces, ball = speed * period, [], None
    if family == UNIFORM:
        kind, speeds, smallest = UNIFORM, [1.0], np.inf
        form = pick(rng, {NUMBER: 6, FUNCTION: 1, ARRAY: 1})
    elif family == LAYERS:
        kind, speeds, interfaces = _layers(rng, box, wavelength, density in EXTREMES)
        smallest = np.diff([box[-1].low, *interfaces, box[-1].high]).min()
        form = pick(rng, {FUNCTION: 3, ARRAY: 2})
    else:
        kind, speeds, ball = _ball(rng, box, wavelength)
        form, smallest = FUNCTION, ball.radius
    if surface == SOFT_BALL:
        kind, speeds, ball = SOFT_BALL, [1.0], ball._replace(core=ball.radius)
    elif surface != "none":
        form = FUNCTION
    speeds, densities = np.array(speeds, float), _densities(rng, density, len(speeds))
    if density in EXTREMES:
        share = min(rng.uniform(0.5, 1.3), 1)  # of the way to that material
        speeds[1], densities[1] = [speeds[0], densities[0]] * np.power(EXTREMES[density], share)
    speeds *= speed
    # A steady state between walls needs losses, or it may take minutes to settle.
    must_lose = features["run"] == STEADY and any(axis.is_closed for axis in box)
    word, law, losses = _losses(rng, speeds, period, must_lose)
    materials = [
        Material(*map(float, one), law) for one in zip(speeds, densities, losses, strict=True)
    ]
    if PERIODIC in box[-1].ends:
        materials[-1] = materials[0]  # no jump at the seam, where an array has but one value
    labels = {"structure": kind, "form": form, "losses": word}
    return Medium(materials, interfaces, ball), smallest, labels


def _layers(
    rng: np.random.Generator, box: Box, wavelength: float, is_extreme: bool
) -> tuple[str, list, list]:
    depth, dim = box[-1], len(box)
    kind = pick(rng, {"weak layers": 1, "strong layers": 2, "slow channel": 1, "thin layer": 1})
    if is_extreme:
        kind = pick(rng, {"weak layers": 1, "thin layer": 1})
    if kind in ("slow channel", "thin layer"):
        is_thin = kind == "thin layer"
        thickness = wavelength * log_uniform(rng, *((0.08, 0.3) if is_thin else (0.5, 2)))
        thickness = min(thickness, 0.4 * depth.length)
        top = depth.low + rng.uniform(0.2, 0.8) * (depth.length - thickness)
        speeds = [1, log_uniform(rng, 0.5, 2.5), 1] if is_thin else [1.3, rng.uniform(0.6, 1), 1.3]
        return kind, speeds, [top, top + thickness]
    count = int(rng.integers(2 if PERIODIC in depth.ends else 1, {1: 8, 2: 5, 3: 3}[dim]))
    shares = np.cumsum(rng.uniform(0.3, 1, count + 1))
    contrast = log_uniform(rng, *((1.02, 1.25) if kind == "weak layers" else (1.25, 3)))
    powers = rng.permutation([0, 1, *rng.random(count - 1)])
    if rng.random() < 0.4 and PERIODIC not in depth.ends:
        powers.sort()
    interfaces = depth.low + depth.length * shares[:-1] / shares[-1]
    return kind, list(contrast**powers), interfaces.tolist()


def _ball(rng: np.random.Generator, box: Box, wavelength: float) -> tuple[str, list, Ball]:
    low, high = corners(box)
    room, is_small = (high - low).min() / 2, rng.random() < 0.4
    least = 0.1 if len(box) == 2 else 0.2
    radius = wavelength * log_uniform(rng, least, 0.4) if is_small else room * rng.uniform(0.3, 0.7)
    is_centred, is_slow = rng.random() < 0.4, rng.random() < 0.5
    play = (high - low) / 2 - radius - 0.2 * room
    centre = (low + high) / 2 + (not is_centred) * rng.uniform(-play, play)
    slowest = 0.4 if len(box) == 2 else 0.6
    inside = log_uniform(rng, *((slowest, 0.95) if is_slow else (1.05, 2.5)))
    words = ["small" if is_small else "large", "slow" if is_slow else "fast"]
    words += ["centred"] * is_centred + ["disc" if len(box) == 2 else "sphere"]
    return " ".join(words), [1, inside], Ball(centre, radius)


def _densities(rng: np.random.Generator, word: str, count: int) -> np.ndarray:
    level = 1.0 if word == "none" else pick(rng, {1000.0: 2, 1.2: 1})
    if word != "contrast":
        return np.full(count, level)
    powers = np.array([*rng.permutation(2), *rng.random(count - 2)])
    return level * log_uniform(rng, 1.1, 3) ** powers


def _losses(
    rng: np.random.Generator, speeds: np.ndarray, period: float, must_lose: bool
) -> tuple[str, Law | None, np.ndarray]:
    word = pick(rng, {"none": 13 * (not must_lose), "Q": 4, "power law": 3})
    if word == "none":
        return word, None, np.zeros(speeds.size)
    reference = 2 * np.pi / period * pick(rng, {1.0: 2, log_uniform(rng, 0.5, 2): 1})
    varies = rng.random() < 0.5
    qualities = np.array([log_uniform(rng, 20, 300) for _ in speeds])
    if word == "Q":
        return word, Law(reference), qualities if varies else np.full(speeds.size, qualities[0])
    power = pick(rng, {1.0: 1, 2.0: 0.5, round(rng.uniform(1.05, 1.9), 2): 4, 0.7: 0.5})
    # α = ω/(2Qc) at the wavelet's main frequency.
    losses = (2 * np.pi / period) ** (1 - power) / (2 * qualities * speeds)
    return word, Law(reference, power), losses if varies else np.full(speeds.size, losses[0])
