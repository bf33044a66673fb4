"""The tutorial's ultrasound model: water, a curved layer like bone, and soft tissue under it."""

import sys

import numpy as np


def arrays() -> dict[str, np.ndarray]:
    """In mm, mm/µs, kg/m³ and dB/(cm·MHzʸ)."""
    x, z = np.linspace(0, 60, 301), np.linspace(0, 70, 351)
    under = 55 - np.hypot(x[:, None] - 26, z - 68)  # the outer face
    kinds = (under > 0).astype(int) + (under > 5 + 0.04 * (x[:, None] - 30))
    values = {"speed": (1.5, 2.8, 1.55), "density": (1000, 1850, 1040), "alpha": (0, 8, 0.6)}
    return {"x": x, "z": z} | {name: np.array(some)[kinds] for name, some in values.items()}


if __name__ == "__main__":
    with open(sys.argv[1], "xb") as file:
        np.savez(file, **arrays())
