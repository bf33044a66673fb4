"""Random numbers and random words."""

import numpy as np


def log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def pick(rng: np.random.Generator, weights: dict):
    """One of the keys, as likely as its weight says."""
    shares = np.array(list(weights.values()), float)
    return list(weights)[rng.choice(len(weights), p=shares / shares.sum())]


def direction(rng: np.random.Generator, dim: int) -> np.ndarray:
    vector = rng.normal(size=dim)
    return vector / np.linalg.norm(vector)
