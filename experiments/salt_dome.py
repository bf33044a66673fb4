"""The tutorial's model: water over folded sediments and a salt dome, as raw float32."""

import sys

import numpy as np

SHAPE, SPACING = (601, 251), 10.0


def speeds() -> np.ndarray:
    x, z = np.ix_(*(SPACING * np.arange(n) for n in SHAPE))
    dome = np.exp(-(((x - 3600) / 900) ** 2))
    level = z * (1 + 0.35 * dome) + 30 * np.sin(x / 700)  # the layers bend up over the salt
    tops = [350, 620, 900, 1250, 1600, 2000, 2400]
    layers = np.array([1500, 1850, 2150, 2000, 2600, 2950, 3300, 3700])
    speed = layers[np.searchsorted(tops, np.where(z < 280, 0, level))]
    in_salt = z > 2500 - 1500 * np.exp(-(((x - 3600) / 620) ** 4))
    return np.where(in_salt, 4400, speed).astype("<f4")


if __name__ == "__main__":
    with open(sys.argv[1], "xb") as file:
        speeds().tofile(file)
