"""The ultrasound tutorials' models, which are made up.

python -m experiments.skull ct.nii.gz     # a CT of the top of a head, in Hounsfield units
python -m experiments.skull head.npz      # a speed, a density and an attenuation in 2D
"""

import sys

import nibabel
import numpy as np

VOXEL = 0.75  # mm


def ct() -> nibabel.Nifti1Image:
    """It ends at the scalp, at z = 0, and is stored from right to left, as scanners often do."""
    corner, shape = np.array([75, -75, -81]), (201, 201, 109)
    steps = VOXEL * np.array([-1, 1, 1])
    x, y, z = np.ix_(*(a + h * np.arange(n) for a, h, n in zip(corner, steps, shape, strict=True)))
    under = 85 - np.sqrt((1.1 * x) ** 2 + y**2 + (z + 85) ** 2)  # the scalp's outer face
    bone = 6.5 + 1.5 * np.sin(x / 9) * np.cos(y / 12) + x / 40
    faces = (0, 4, 5.5, 2.8 + bone, 4 + bone)
    layers = np.array([-1000, 50, 1500, 600, 1500, 35])  # air, scalp, bone's three, and brain
    values = layers[0] + sum(
        jump * np.clip((under - face) / VOXEL + 0.5, 0, 1)
        for jump, face in zip(np.diff(layers), faces, strict=True)
    )
    values += np.random.default_rng(1).normal(0, 8, shape)
    affine = nibabel.affines.from_matvec(np.diag(steps), corner)
    image = nibabel.Nifti1Image(np.rint(values).astype(np.int16), affine)
    image.header.set_xyzt_units("mm")
    return image


def arrays() -> dict[str, np.ndarray]:
    """In mm, mm/µs, kg/m³ and dB/(cm·MHzʸ)."""
    x, z = np.linspace(0, 60, 301), np.linspace(0, 70, 351)
    under = 55 - np.hypot(x[:, None] - 26, z - 68)  # the outer face
    kinds = (under > 0).astype(int) + (under > 5 + 0.04 * (x[:, None] - 30))
    values = {"speed": (1.5, 2.8, 1.55), "density": (1000, 1850, 1040), "alpha": (0, 8, 0.6)}
    return {"x": x, "z": z} | {name: np.array(some)[kinds] for name, some in values.items()}


if __name__ == "__main__":
    with open(sys.argv[1], "xb") as file:
        if ".nii" in file.name:
            ct().to_filename(file.name)
        else:
            np.savez(file, **arrays())
