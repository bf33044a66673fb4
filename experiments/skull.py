"""The ultrasound tutorial's models, which are made up: a curved layer like bone, in water.

python -m experiments.skull head.nii.gz     # labels in 3D
python -m experiments.skull head.npz        # a speed, a density and an attenuation in 2D
"""

import sys

import nibabel
import numpy as np

VOXEL = 0.5  # mm


def labels() -> nibabel.Nifti1Image:
    """0 is water, 1 skin, 2 cortical bone, 3 trabecular bone and 4 brain."""
    x, y, z = np.ix_(*(np.arange(0, size + 0.1, VOXEL) for size in (50, 50, 70)))
    under = 70 - np.sqrt((x - 17) ** 2 + (y - 25) ** 2 + (z - 86) ** 2)  # the skin's outer face
    bone = 6 + 0.06 * (x - 25)
    faces = (0, 3, 4.5, 2 + bone, 3 + bone)
    values = np.array([0, 1, 2, 3, 2, 4], np.uint8)[sum(under > face for face in faces)]
    image = nibabel.Nifti1Image(values, np.diag([VOXEL, VOXEL, VOXEL, 1]))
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
            labels().to_filename(file.name)
        else:
            np.savez(file, **arrays())
